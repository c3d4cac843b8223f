"""Turns a search's device arrays into a Result of NumPy arrays and Python numbers."""

from typing import NamedTuple

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Answer, answer, traits
from fwax._evaluators.precision import calling_precision
from fwax._problems.outcomes import Outcome
from fwax._runs.pausing import START
from fwax._runs.result import Result, Status, status_of
from fwax._search.known import Known, front_rows
from fwax._search.search import Search


class Summary(NamedTuple):
    """A result, and its answer as positions and values with a row per point."""

    result: Result
    x: np.ndarray
    fun: np.ndarray


def summarize(search: Search, known: Known, unfinished: Status, more_to_come: bool) -> Summary:
    """`unfinished` is the status if the search is cut short, or if it has ended and there is `more_to_come`."""
    run, task = search.snapshot(), search.task
    progress, history = jax.device_get((run.progress, run.history))
    precision = calling_precision(task.space.dtype)
    if (progress.nfev == 0 and progress.skipped == 0) or (
        task.noisy and search.counts.turn == START and run.swarm is None
    ):
        nothing = Result(
            None, float(progress.fun), 0.0, 0, 0, unfinished, np.zeros(0), np.zeros(0, int), False, precision=precision
        )
        return Summary(nothing, np.zeros((0, task.space.dim)), np.zeros(0))

    status = Status(int(status_of(progress, task, unfinished, np)))
    if (status == Status.BUDGET and more_to_come) or (status == Status.ONLY_NAN and unfinished == Status.FAILED):
        status = unfinished
    moments, first = np.unique(np.append(progress.nfev, history.nfev), return_index=True)
    values = np.append(progress.fun, history.fun)[first]

    best = Answer(progress.position, progress.fun, progress.violation)
    if run.swarm is not None:
        best = jax.device_get(answer(search.algorithm, run.swarm, progress))
    if traits(search.algorithm).several_objectives:
        position, fun, violation = _with_known(best if run.swarm is not None else None, known, task.sign)
        _, rows = np.unique(fun, axis=0, return_index=True)
        table = position[rows], fun[rows]
        x, fun, violation = task.space.decode_batch(position[rows]), fun[rows], violation[rows]
    else:
        table = np.asarray(best.position)[None], np.asarray(best.fun)[None]
        x, fun, violation = task.space.decode_each(table[0])[0], float(best.fun), float(best.violation)  # type: ignore[assignment]
    error = None if best.fun_error is None else float(best.fun_error)
    counts = int(progress.nfev), int(progress.nit)
    return Summary(
        Result(x, fun, violation, *counts, status, values, moments, False, error, precision=precision), *table
    )


def _with_known(front: Answer | None, known: Known, sign: np.ndarray) -> tuple[np.ndarray, ...]:
    """The front, with the known points that the algorithm has not seen yet."""
    tables = [] if front is None else [tuple(map(np.asarray, front[:3]))]
    if len(known.unshown):
        x, outcome = known.take(known.unshown)
        if outcome.fun.ndim > 1:
            tables.append((x, outcome.fun, np.zeros(len(x)) if outcome.violation is None else outcome.violation))
    if not tables:
        return known.take(known.unshown[:1])[0], np.full((1, max(2, sign.size)), np.inf) * sign, np.zeros(1)
    position, fun, violation = map(np.concatenate, zip(*tables, strict=True))
    rows = front_rows(Outcome(fun, violation), sign) if len(known.unshown) else slice(None)
    return position[rows], fun[rows], violation[rows]
