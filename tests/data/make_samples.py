"""Writes a sample of the present checkpoint format for every algorithm, and one with its log.

Run `python tests/data/make_samples.py` only for a format that is not released yet.
A released sample never changes.
"""

import tempfile
import zipfile
from pathlib import Path

import numpy as np

import fwax
from fwax._storage.checkpoint import FORMAT_VERSION

SMALL = {"sparks": 10, "particles": 6, "archive": 6, "greedy_steps": 2}


def sample_algorithms():
    makers = {**fwax.ALGORITHMS, "guided-descent": fwax.GuidedDescent, "mofoa": fwax.MOFOA, "pareto": fwax.ParetoFWA}
    return {name: make(**{k: v for k, v in SMALL.items() if hasattr(make(), k)}) for name, make in makers.items()}


def values_for(name, points):
    values = np.sum((points - 1.5) ** 2, axis=1)
    return np.stack([values, points[:, 0]], axis=1) if name in ("mofoa", "pareto") else values


def sample_search(name, algorithm):
    """A search of two variables, with some points of its fifth batch told and the others pending."""
    search = fwax.AskTell([(-5, 5)] * 2, algorithm, budget=2_000)
    for _ in range(4):
        search.tell(values_for(name, search.ask()))
    points = search.ask()
    search.tell(values_for(name, points[1:3]), points=points[1:3])
    return search


def write_campaign(folder):
    """A search that is saved with one point told and three pending. Then two of those are told, and a new one."""
    search = fwax.AskTell([(-5, 5)] * 2, fwax.BBFWA(sparks=10), budget=100, log=folder / "log.csv")
    search.tell(search.ask(), [1.0])
    points = search.ask(3)
    search.save(folder / "search.npz")
    search.tell(points[1:], [-1.0, np.nan])
    search.tell(search.ask(1), [-2.0])


def write_searches(folder):
    for name, algorithm in sample_algorithms().items():
        sample_search(name, algorithm).save(folder / name)


if __name__ == "__main__":
    for stem, write in (("checkpoints", write_searches), ("campaign", write_campaign)):
        target = Path(__file__).with_name(f"{stem}_v{FORMAT_VERSION}.zip")
        with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            write(Path(folder))
            for path in sorted(Path(folder).iterdir()):
                archive.write(path, path.name)
