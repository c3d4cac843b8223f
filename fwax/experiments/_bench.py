"""Runs algorithms by functions by runs."""

import concurrent.futures
import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fwax import suites
from fwax._algorithms.interface.algorithm import Algorithm, traits
from fwax._algorithms.registry import resolve
from fwax._base.checks import checked_budget, one_of, whole_number
from fwax._base.processes import process_pool, usable_cores
from fwax._base.progress_bar import progress_bar
from fwax._problems.problem import Problem
from fwax._runs.run_many import run_many
from fwax.experiments._results import Results
from fwax.experiments._store import Curves, Store

# Per suite: the number of functions, the usual dimension, and the usual budget (None for 10,000 per variable).
SUITES = {"cec2013": (28, 30, None), "cec2010": (20, 1000, 3_000_000), "classic": (13, None, 300_000)}


def bench(
    suite: str,
    algorithms: Iterable[Algorithm | str] | Mapping[str, Algorithm | str],
    out: str | os.PathLike[str],
    *,
    functions: Iterable[int] | None = None,
    dim: int | None = None,
    runs: int = 51,
    budget: float | None = None,
    seed: int = 0,
    shift_index: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Run each algorithm on each function in float64, save every cell in the folder `out`, and return all it holds.

    Cells that the folder has are skipped, so the same call resumes, and a call with more algorithms or functions
    extends it. A folder with other settings is refused. On function n, every algorithm's runs are those of
    `run_many` with the key `jax.random.fold_in(jax.random.key(seed), n)`.

    Args:
        suite: "cec2013", "cec2010" or "classic".
        algorithms: Names or objects, or a dict that gives them labels.
        dim: For cec2013; by default 30.
        budget: By default the suite's own.
        shift_index: For classic; by default 0.
        workers: Processes, each running one cell at a time. By default one per core, or with an accelerator
            or several devices, a single one that shares the runs among them.
    """
    count, usual_dim, usual_budget = SUITES[one_of("suite", str(suite).lower(), SUITES)]
    suite = suite.lower()
    if (suite != "cec2013" and dim not in (None, usual_dim)) or (suite != "classic" and shift_index is not None):
        raise ValueError("dim is for the suite cec2013 only, and shift_index for classic only")
    dim = usual_dim if dim is None else whole_number("dim", dim)
    settings = {
        "suite": suite,
        "dim": dim,
        "shift_index": whole_number("shift_index", shift_index or 0, least=0) if suite == "classic" else None,
        "budget": checked_budget(usual_budget or 10_000 * (dim or 0) if budget is None else budget),
        "runs": whole_number("runs", runs),
        "seed": whole_number("seed", seed, least=0, most=2**32 - 1),
        "dtype": "float32" if jax.default_backend() == "tpu" else "float64",
    }
    numbers = sorted({whole_number("each of functions", n, most=count) for n in functions or range(1, count + 1)})
    labelled = _labelled(algorithms)
    _problem(settings, numbers[0])  # bad settings and missing data should fail before anything is written
    workers = None if workers is None else whole_number("workers", workers)

    store = Store.prepare(Path(out).expanduser(), settings, labelled)
    todo = [(label, number) for number in numbers for label in labelled if not store.has(label, number)]
    total = len(numbers) * len(labelled)
    bar = progress_bar(total, progress, " cells", initial=total - len(todo))
    try:
        for (label, number), curves in _run_cells(
            {cell: (settings, labelled[cell[0]], cell[1]) for cell in todo}, workers
        ):
            store.add(label, number, curves)
            if bar is not None:
                bar.update()
    finally:
        if bar is not None:
            bar.close()
    store.write_summary()
    return store.results()


def _labelled(algorithms: Any) -> dict[str, Algorithm]:
    if isinstance(algorithms, str | Algorithm):
        algorithms = [algorithms]
    if isinstance(algorithms, Mapping):
        pairs = [(" ".join(str(label).split()), algorithm) for label, algorithm in algorithms.items()]
    else:
        pairs = [(a.lower() if isinstance(a, str) else type(resolve(a)).__name__, a) for a in algorithms]
    labels = [label.casefold() for label, _ in pairs]
    if not labels or not all(labels) or len(set(labels)) < len(labels):
        raise ValueError(f"algorithms must be one or more with distinct labels, not {labels}; label them in a dict")
    labelled = {label: resolve(algorithm) for label, algorithm in pairs}
    if unfit := [label for label, algorithm in labelled.items() if traits(algorithm).several_objectives]:
        raise ValueError(f"{unfit[0]} is for several objectives, and the suites have one; leave it out")
    return labelled


def _problem(settings: dict[str, Any], number: int) -> Problem:
    extra = {"cec2013": [settings["dim"]], "classic": [settings["shift_index"]]}.get(settings["suite"], [])
    return getattr(suites, settings["suite"])(number, *extra)


def _run_cells(jobs: dict[Any, tuple[Any, ...]], workers: int | None) -> Iterator[tuple[Any, Curves]]:
    one_cpu_device = jax.default_backend() == "cpu" and jax.device_count() == 1
    count = min(len(jobs), workers or (usable_cores() if one_cpu_device else 1))
    if count <= 1:
        yield from ((cell, _run_cell(*job)) for cell, job in jobs.items())
        return
    # One thread each, or the processes' thread pools would fight over the cores.
    with process_pool(count, {"PJRT_NPROC": "1", "NPROC": "1", "OMP_NUM_THREADS": "1"}) as pool:
        futures = {pool.submit(functools.partial(_run_cell, *job)): cell for cell, job in jobs.items()}
        yield from ((futures[future], future.result()) for future in concurrent.futures.as_completed(futures))


def _run_cell(settings: dict[str, Any], algorithm: Algorithm, number: int) -> Curves:
    with jax.enable_x64(settings["dtype"] == "float64"):
        key = jax.random.fold_in(jax.random.key(settings["seed"]), number)
        result = run_many(key, _problem(settings, number), algorithm, settings["budget"], settings["runs"])
        counts, errors = np.asarray(result.history_nfev), np.asarray(result.history, float)
    curves = []
    for run_counts, run_errors in zip(counts, errors, strict=True):
        news = np.append(True, run_errors[1:] != run_errors[:-1])
        news[np.argmax(run_counts)] = True
        curves.append((run_counts[news], run_errors[news]))
    return curves
