"""The folder that `bench` writes. docs/formats.md describes it."""

import csv
import hashlib
import json
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._base.version import VERSION
from fwax._storage.descriptions import describe, same_algorithm
from fwax._storage.files import write_atomically
from fwax._storage.fingerprint import fingerprint
from fwax._storage.spreadsheets import csv_text
from fwax.experiments._results import Cell, Results, cell_of_runs

FORMAT, FORMAT_VERSION = "fwax results", 1
Curves = list[tuple[np.ndarray, np.ndarray]]


class Store:
    """`settings.json` and the files in `cells/` are the record; `results.csv` is rebuilt from them."""

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self.folder, self.header = folder, header
        self._cells: dict[tuple[str, str], Cell] = {}
        for label in header["algorithms"]:
            paths = {
                int(path.stem.rpartition("-f")[2]): path for path in folder.glob(f"cells/{_slug(label)}-f*[0-9].csv")
            }
            for number in sorted(paths):
                self._remember(label, number, _read_curves(paths[number], header["settings"]["runs"]))

    @classmethod
    def open(cls, folder: Path) -> "Store":
        return cls(folder, _read_header(folder))

    @classmethod
    def prepare(cls, folder: Path, settings: dict[str, Any], algorithms: dict[str, Algorithm]) -> "Store":
        """Open or make the folder for this experiment, refusing one that holds another."""
        if (folder / "settings.json").exists():
            header = _read_header(folder)
        elif (folder / "results.csv").exists() or (folder / "cells").exists():
            raise ValueError(f"{folder} holds results with no settings.json; choose another folder")
        else:
            header = {
                "format": FORMAT,
                "version": FORMAT_VERSION,
                "settings": settings,
                "algorithms": {},
                "versions": [],
            }
        for name, value in settings.items():
            if (saved := header["settings"].get(name)) != value:
                raise ValueError(f"{folder} holds results with {name} {saved}, not {value}; choose another folder")
        for label, algorithm in algorithms.items():
            entry = {"description": describe(algorithm), "own code": _own_code(algorithm)}
            saved = header["algorithms"].setdefault(label, entry)
            if not same_algorithm(saved["description"], algorithm) or saved["own code"] != entry["own code"]:
                if any(folder.glob(f"cells/{_slug(label)}-f*.csv")):
                    raise ValueError(
                        f"{folder} holds results of {label} with other settings or code; give this one a new "
                        "label, as in label=name, or choose another folder"
                    )
                header["algorithms"][label] = entry
        versions = {"fwax": VERSION, "python": platform.python_version(), "device": jax.devices()[0].device_kind}
        versions |= {name: version(name) for name in ("jax", "jaxlib", "numpy")}
        header["versions"] += [] if versions in header["versions"] else [versions]
        write_atomically(folder / "settings.json", json.dumps(header, indent=1).encode())
        return cls(folder, header)

    def has(self, label: str, number: int) -> bool:
        return (label, str(number)) in self._cells

    def add(self, label: str, number: int, curves: Curves) -> None:
        rows = [(run, int(n), float(e)) for run, curve in enumerate(curves) for n, e in zip(*curve, strict=True)]
        text = csv_text([("run", "evaluations", "error"), *rows])
        write_atomically(self.folder / "cells" / f"{_slug(label)}-f{number}.csv", text.encode())
        self._remember(label, number, curves)
        self.write_summary()

    def write_summary(self) -> None:
        rows: list[tuple[Any, ...]] = [("function", "algorithm", "run", "error", "evaluations", "dim", "seed")]
        dim, seed = (self.header["settings"][name] for name in ("dim", "seed"))
        for (label, number), cell in self.results().cells.items():
            for run, (counts, errors) in enumerate(cell.curves):
                rows.append((int(number), label, run, float(errors[-1]), int(counts[-1]), dim or "", seed))
        write_atomically(self.folder / "results.csv", csv_text(rows).encode())

    def results(self) -> Results:
        labels, settings = list(self.header["algorithms"]), self.header["settings"]
        order = sorted(self._cells, key=lambda key: (labels.index(key[0]), int(key[1])))
        known = {
            name: settings[name] for name in ("suite", "dim", "budget", "shift_index") if settings[name] is not None
        }
        return Results({key: self._cells[key] for key in order}, known)

    def _remember(self, label: str, number: int, curves: Curves) -> None:
        self._cells[label, str(number)] = cell_of_runs([errors[-1] for _, errors in curves], curves)


def _slug(label: str) -> str:
    """A file name that is safe everywhere, and distinct even where letter case is ignored."""
    return f"{re.sub('[^a-z0-9]+', '_', label.lower())[:40]}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"


def _own_code(algorithm: Algorithm) -> str:
    """Changes when the user edits a method of their algorithm."""
    own = [cls for cls in type(algorithm).__mro__[:-1] if not cls.__module__.startswith("fwax.")]
    methods = [member for cls in own for name, member in vars(cls).items() if callable(member) and name[:2] != "__"]
    return fingerprint(methods, with_code=True) if own else ""


def _read_header(folder: Path) -> dict[str, Any]:
    path = folder / "settings.json"
    try:
        header = json.loads(path.read_text("utf-8-sig"))
        known, newer = header["format"] == FORMAT, header["version"] > FORMAT_VERSION
        known &= newer or {"settings", "algorithms", "versions"} <= header.keys()
    except (ValueError, KeyError, TypeError):
        known = newer = False
    if not known:
        raise ValueError(f"{path} is damaged or not from fwax bench; restore it, or report a CSV file by name")
    if newer:
        raise ValueError(f"{folder} comes from a newer fwax; upgrade fwax")
    return header


def _read_curves(path: Path, runs: int) -> Curves:
    try:
        text = path.read_text("utf-8-sig")
        table = np.array(list(csv.reader(text.splitlines()))[1:], float).reshape(-1, 3)
        whole = text.endswith("\n") and set(table[:, 0]) == set(range(runs))
    except ValueError:
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged; delete it, and fwax bench will make it again")
    return [(table[table[:, 0] == run, 1].astype(int), table[table[:, 0] == run, 2]) for run in range(runs)]
