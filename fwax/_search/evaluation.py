"""Gets values for a walk's waiting points, in this thread or on workers."""

import concurrent.futures
import contextlib
import functools
import time
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from fwax._base.checks import whole_number
from fwax._base.processes import process_pool, usable_cores
from fwax._problems.outcomes import Outcome
from fwax._search.calls import Caller, stack
from fwax._search.monitor import Monitor
from fwax._search.walk import Walk


@contextlib.contextmanager
def open_workers(workers: Any) -> Iterator[Any]:
    """An executor for `workers=`, or None to work in this thread. Only a pool made here is shut down."""
    if hasattr(workers, "get_executor"):  # a Dask client
        workers = workers.get_executor()
    if workers is None or hasattr(workers, "submit"):
        yield workers
        return
    if not isinstance(workers, int | float | np.number):
        raise ValueError(f"workers must be a number of processes or a concurrent.futures executor, not {workers!r}")
    count = usable_cores() if workers == -1 else whole_number("workers (or -1 for every core)", workers)
    if count == 1:
        yield None
        return
    with process_pool(count) as pool:
        yield pool


def evaluate_here(walk: Walk, rows: np.ndarray, caller: Caller, monitor: Monitor) -> None:
    """Evaluate the rows in order, until the monitor is due. Values are stored even if a later call raises."""
    x, keys, space = walk.batch().inside[rows], walk.batch().keys, walk.plan.space
    if caller.batched:
        walk.store(rows, Outcome(*caller(space.decode_batch(x), None if keys is None else keys[0], (len(rows),))))
        return
    results, due, clock = [], monitor.due, time.monotonic
    try:
        for row, point in zip(rows, space.decode_each(x), strict=True):
            results.append(caller(point, None if keys is None else keys[row]))
            if clock() >= due:
                break
    finally:
        if results:
            walk.store(rows[: len(results)], stack(results))


def evaluate_on(executor: Any, walk: Walk, caller: Caller, monitor: Monitor) -> None:
    """Evaluate the whole batch. On a stop, calls that have begun are awaited and count; the rest are cancelled."""
    running: dict[concurrent.futures.Future[Any], np.ndarray] = {}

    def collect(futures: Any) -> None:
        for future in futures:
            rows = running.pop(future)
            if not future.cancelled():
                walk.store(rows, Outcome(*future.result()) if caller.batched else stack([future.result()]))

    try:
        for rows, point, key, batch in _tasks(walk, caller.batched):
            running[executor.submit(functools.partial(caller.elsewhere, point, key, batch, uuid.uuid4().hex))] = rows
        while running:
            collect(concurrent.futures.wait(running, 0.2, concurrent.futures.FIRST_EXCEPTION).done)
            if monitor.check():
                running = {future: rows for future, rows in running.items() if not future.cancel()}
    finally:
        collect([future for future in running if not future.cancel() and future.done() and not future.exception()])


def _tasks(walk: Walk, batched: bool) -> Iterator[tuple[np.ndarray, Any, Any, tuple[int, ...]]]:
    rows, (_, x, _, keys), space = walk.waiting(), walk.batch(), walk.plan.space
    if not batched:
        for row, point in zip(rows, space.decode_each(x[rows]), strict=True):
            yield row[None], point, None if keys is None else keys[row], ()
        return
    # A stochastic batch has one key, so cutting it up would change its values.
    for part in np.array_split(rows, min(len(rows), usable_cores()) if keys is None else 1):
        yield part, space.decode_batch(x[part]), None if keys is None else keys[0], (len(part),)
