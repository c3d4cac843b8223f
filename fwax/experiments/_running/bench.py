"""Runs algorithms by functions by runs."""

import concurrent.futures
import functools
import itertools
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import jax

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._base.checks import whole_number
from fwax._base.processes import process_pool, usable_cores
from fwax._base.progress_bar import progress_bar
from fwax._problems.problem import task_of
from fwax.experiments._results import OWN, Results
from fwax.experiments._running.benchmarks import OwnProblems, problem_entry, read_benchmark
from fwax.experiments._running.cell import run_cell
from fwax.experiments._running.entrants import Entrants, algorithm_entry, is_described, labelled
from fwax.experiments._store import Runs, Store

# One thread each, or the processes' thread pools would fight over the cores.
_ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

Jobs = dict[tuple[str, str], Callable[[], Runs]]


def bench(
    suite: str | OwnProblems,
    algorithms: Entrants,
    out: str | os.PathLike[str],
    *,
    functions: Iterable[int | str] | None = None,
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
    extends it. A folder with other settings is refused. On a suite's function n, a fwax algorithm's runs are those
    of `run_many` with the key `jax.random.fold_in(jax.random.key(seed), n)`.

    Args:
        suite: "cec2013", "cec2010", "classic" or "bbob"; or a dict of your own `Problem`s by name, or "module:name"
            for such a dict. Give `(problem, its optimal value)` to have errors reported in place of values.
        algorithms: A list, or a dict that gives them labels. Each is a fwax algorithm or its name; a `Baseline` or
            the name of a `Baseline`, such as "cma-es"; or a function `solve(fun, bounds, budget, seed)`.
        functions: Their numbers, or the names of your own. By default all.
        dim: For cec2013 and classic, by default 30; for bbob, by default 10.
        budget: By default the suite's own, or 10,000 per variable.
        shift_index: For classic; by default 0.
        workers: Processes, each running one cell at a time. By default one per core, or with an accelerator
            or several devices, a single one that shares the runs among them.

    Example:
        >>> import tempfile
        >>> mine = {"bowl": fwax.Problem(lambda x: float((x**2).sum()) + 7, [(-5, 5)] * 2)}
        >>> results = fwax.experiments.bench(mine, ["de"], tempfile.mkdtemp(), runs=2, budget=1_000)
        >>> round(results.cells["de", "bowl"].mean, 4)
        7.0
    """
    (settings, cases), entrants = read_benchmark(suite, functions, dim, shift_index, budget), labelled(algorithms)
    own = cases if settings["suite"] == OWN else {}
    for label, name in itertools.product(entrants, own):
        if not isinstance(entrants[label], Algorithm) and task_of(own[name].problem(0)).space.is_open:
            raise ValueError(f"{label} needs finite bounds, and {name} has an open side; give it limits")
    runs, seed = whole_number("runs", runs), whole_number("seed", seed, least=0, most=2**32 - 1)
    workers = None if workers is None else whole_number("workers", workers)
    float64 = jax.default_backend() != "tpu"
    settings |= {"runs": runs, "seed": seed, "dtype": "float64" if float64 else "float32"}

    store = Store(Path(out).expanduser(), settings)
    jobs: Jobs = {
        (label, function): functools.partial(run_cell, entrant, case, runs, seed, float64)
        for function, case in cases.items()
        for label, entrant in entrants.items()
        if (label, function) not in store.cells
    }
    for name, case in own.items():
        store.enter_problem(name, problem_entry(case))
    for label, entrant in entrants.items():
        is_finished = all(label != owner for owner, _ in jobs)
        store.enter_algorithm(label, algorithm_entry(entrant), functools.partial(is_described, entrant), is_finished)
    store.write_header()
    bar = progress_bar(total := len(cases) * len(entrants), progress, " cells", initial=total - len(jobs))
    try:
        for (label, function), done in _finished(jobs, workers):
            store.add(label, function, done)
            if bar is not None:
                bar.update()
    finally:
        if bar is not None:
            bar.close()
        for name, case in own.items():
            store.forget_changes("problems", name, problem_entry(case))
        for label, entrant in entrants.items():
            store.forget_changes("algorithms", label, algorithm_entry(entrant))
        store.write_header()
    store.write_summary()
    return store.results()


def _finished(jobs: Jobs, workers: int | None) -> Iterator[tuple[tuple[str, str], Runs]]:
    one_cpu_device = jax.default_backend() == "cpu" and jax.device_count() == 1
    count = min(len(jobs), workers or (usable_cores() if one_cpu_device else 1))
    if count <= 1:
        yield from (_outcome(cell, job) for cell, job in jobs.items())
        return
    with process_pool(count, _ONE_THREAD) as pool:
        futures = {pool.submit(job): cell for cell, job in jobs.items()}
        yield from (_outcome(futures[future], future.result) for future in concurrent.futures.as_completed(futures))


def _outcome(cell: tuple[str, str], job: Callable[[], Runs]) -> tuple[tuple[str, str], Runs]:
    try:
        return cell, job()
    except Exception as error:
        error.add_note(f"This happened as {cell[0]} ran on function {cell[1]}. Finished cells are saved.")
        if isinstance(error, pickle.PicklingError | concurrent.futures.BrokenExecutor):
            error.add_note("With one worker, everything runs in this process, and nothing needs to be pickled.")
        raise
