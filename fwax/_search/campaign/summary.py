"""Turns a campaign's device arrays into a Result of NumPy arrays and Python numbers."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Answer, answer
from fwax._algorithms.interface.archive import Archive
from fwax._algorithms.interface.covariance import Errors
from fwax._algorithms.interface.fits import fit_of
from fwax._base.programs import bounded_jit
from fwax._base.pytrees import map_in_order
from fwax._problems.models import with_held
from fwax._problems.outcomes import Outcome
from fwax._problems.task import Task
from fwax._runs.generations import RunState
from fwax._runs.result import Optima, Result, Status, status_of, with_fit
from fwax._search.campaign.ledger import Ledger, ToldPoints
from fwax._search.campaign.ranking import front_rows
from fwax._search.stepping.search import Search

_fit_of = bounded_jit(fit_of)


class Summary(NamedTuple):
    """A result, and its answer as positions and values with a row per point."""

    result: Result
    x: np.ndarray
    fun: np.ndarray


def summarize(search: Search, ledger: Ledger, unfinished: Status, is_to_be_polished: bool) -> Summary:
    run, task = search.snapshot(), search.task
    progress, history = jax.device_get((run.progress, run.history))
    common: dict[str, Any] = {"compiled": False, "precision": task.space.dtype.name, "nfailed": ledger.nfailed}
    if not (progress.nfev or progress.skipped) or (task.noisy and run.swarm is None and np.isinf(progress.fun)):
        common |= {"history": np.zeros(0), "history_nfev": np.zeros(0, int)}
        nothing = Result(None, float(progress.fun), 0.0, int(progress.nfev), 0, unfinished, **common)  # type: ignore[arg-type]
        return Summary(nothing, np.zeros((0, task.space.dim)), np.zeros(0))

    status = Status(int(status_of(RunState(None, progress, history), task, unfinished, np)))
    if (status == Status.BUDGET and is_to_be_polished) or (status == Status.ONLY_NAN and unfinished == Status.FAILED):
        status = unfinished
    common["first_error"] = ledger.first_error if status in (Status.FAILED, Status.ONLY_NAN) else ""
    moments, first = np.unique(np.append(progress.nfev, history.nfev), return_index=True)
    values = np.append(progress.fun, history.fun)[first]

    best = Answer(progress.position, progress.fun, progress.violation, np.float64(np.inf) if task.noisy else None)  # type: ignore[arg-type]
    if run.swarm is not None:
        best = jax.device_get(answer(search.algorithm, search.task, run.swarm, progress))
    former = ledger.former
    if former is not None and not (np.array_equal(former.x, best.position) and former.value == best.fun):
        former = None
    if former is not None and task.noisy:
        best = best._replace(fun_error=former.value_error)
    if search.has_several_objectives:
        position, fun, violation = _with_uninjected(None if run.swarm is None else best, ledger.to_inject, task.sign)
        _, rows = np.unique(fun, axis=0, return_index=True)
        table = position[rows], fun[rows]
        x, fun, violation = task.space.decode_batch(position[rows]), fun[rows], violation[rows]
    else:
        table = np.asarray(best.position)[None], np.asarray(best.fun)[None]
        x, fun, violation = task.space.decode_each(table[0])[0], float(best.fun), float(best.violation)  # type: ignore[assignment]
    common["fun_error"] = None if best.fun_error is None else float(best.fun_error)
    common["converged"] = bool(best.converged) and status != Status.UNBOUNDED
    if task.noisy:
        common |= {"nfailed": max(ledger.nfailed, int(progress.nfailed)), "failure_rate": float(progress.failure_rate)}
    common["missed_target"] = bool(progress.has_goal and not progress.on_target)
    common["optima"] = None if task.optima is None else _optima_in(best.optima, task)
    x = task.space.for_user(x)
    result = Result(x, fun, violation, int(progress.nfev), int(progress.nit), status, values, moments, **common)  # type: ignore[arg-type]
    fit = None
    if task.is_fit and run.swarm is not None:
        fit = jax.device_get(_fit_of(task, run.swarm._replace(inner=None), progress))
    if task.is_fit and former is not None and (fit is None or not np.any(fit[1].errors > 0)):
        fit = former.residuals, Errors(former.errors, former.covariance, np.any(np.asarray(former.errors) > 0))
    if fit is not None:
        residuals, errors = fit
        x_error = map_in_order(lambda leaf: leaf if leaf.ndim else float(leaf), task.space.unravel(errors.errors))
        x_error = with_held(x_error) if task.space.has_held else x_error
        result = with_fit(result, residuals, errors._replace(errors=x_error), np)
        result = replace(result, status=Status(int(result.status)), converged=bool(result.converged))
    return Summary(result, *table)


def _optima_in(archive: Archive | None, task: Task) -> Optima:
    x, value = np.zeros((0, task.space.dim)), np.zeros(0)
    if archive is not None:
        rows = np.argsort(archive.value, kind="stable")[: np.count_nonzero(archive.is_filled)]
        x, value = np.asarray(archive.x)[rows], np.asarray(archive.value)[rows]
    return Optima(task.space.for_user(task.space.decode_batch(x)), value * task.sign)


def _with_uninjected(front: Answer | None, to_inject: ToldPoints, sign: np.ndarray) -> tuple[np.ndarray, ...]:
    """The front, with the told points that the algorithm has not seen yet."""
    (x, _, outcome), tables = to_inject, [] if front is None else [tuple(map(np.asarray, front[:3]))]
    if len(x) and outcome.fun.ndim > 1:
        tables.append((x, outcome.fun, np.zeros(len(x)) if outcome.violation is None else outcome.violation))
    if not tables:
        return x[:1], np.full((1, max(2, sign.size)), np.inf) * sign, np.zeros(1)
    position, fun, violation = map(np.concatenate, zip(*tables, strict=True))
    rows = front_rows(Outcome(fun, violation), sign) if len(x) else slice(None)
    return position[rows], fun[rows], violation[rows]
