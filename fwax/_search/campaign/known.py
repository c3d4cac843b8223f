"""Reads `known=`, and brings its points into a campaign."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fwax._base.checks import warn
from fwax._base.types import Numbers
from fwax._evaluators.calls import Catch, constraints_at
from fwax._evaluators.compilation import agree
from fwax._problems.constraints import constrained, told_outcome
from fwax._problems.outcomes import Outcome, OutcomeShape, in_shape
from fwax._problems.problem import Problem, parts_of
from fwax._problems.task import Task
from fwax._search.campaign.campaign import Campaign
from fwax._search.campaign.points import inside, numbers_of, positions_of
from fwax._search.campaign.ranking import best_rows
from fwax._storage.evaluations import Evaluations, read_evaluations, read_frame


class Known(NamedTuple):
    """Some known points. Without an `outcome`, they are still to be evaluated."""

    x: np.ndarray
    outcome: Outcome | None


def read_known(known: Numbers, task: Task, several: bool, own_run: int | None = None) -> Iterable[Known]:
    """A file is read as it is needed, since it may be long. Its rows of `own_run` are in a checkpoint already."""
    if isinstance(known, str | os.PathLike):
        return _blocks_in(Path(known).expanduser(), task, several, own_run)
    if hasattr(known, "columns"):
        table = read_frame(known, task.space, needs_values=True)
        return [_block(table, outcome_in(table, task, several, "known"), task, "known")]
    if isinstance(known, tuple | list) and 2 <= len(known) <= 4 and not isinstance(known[0], str | os.PathLike):
        points, values, constraints, equalities = (*known, None, None)[:4]
        table, outcome = Evaluations(numbers_of(task.space, points, "known points"), None), None
        if values is not None and (count := len(table.numbers)):
            # One number for each point is its sum of squares, as in a log.
            has_rows = task.residuals and not (len(values) == count and all(np.isscalar(each) for each in values))
            terms = replace(task, residuals=has_rows)
            outcome = told_outcome(count, values, constraints, equalities, several, terms, source="known")
        return [_block(table, outcome, task, "known")]
    if known is not None:
        raise ValueError(f"known must be one file's path, a DataFrame or (points, values), not {known!r:.200}")
    return []


def bring_in(known: Iterable[Known], campaign: Campaign, problem: Problem | None = None, catch: Catch = ()) -> None:
    """A resumed campaign passes over the tables that it has taken in before."""
    sources = campaign.ledger.sources
    for x, outcome in known:
        digest = hashlib.sha256(x.tobytes() + (outcome.fun.tobytes() if outcome else b"")).hexdigest()[:16]
        if not len(x) or digest in sources:
            continue
        if outcome is None:
            campaign.add_wanted(x)
        elif len((judged := _judged(x, outcome, problem, catch))[0]):
            campaign.add_known(*judged)
        sources.add(digest)


def outcome_in(table: Evaluations, task: Task, several: bool, source: str) -> Outcome:
    assert table.values is not None
    count = table.values.shape[1]
    if (count > 1) != several:
        wanted = "value[0], value[1] and so on, one for each objective" if several else "value, for one objective"
        raise ValueError(f"{source} has {count} columns of values; it needs {wanted}")
    values = table.values if several else table.values[:, 0]
    return constrained(values, table.constraints, table.equalities, task.tolerance)


def _blocks_in(path: Path, task: Task, several: bool, own_run: int | None) -> Iterator[Known]:
    for table in read_evaluations(path, task.space):
        if own_run is not None:
            table = table.take(np.zeros(0, int) if table.run is None else np.flatnonzero(table.run != own_run))
        yield _block(table, outcome_in(table, task, several, str(path)), task, f"known ({path})")


def _block(table: Evaluations, outcome: Outcome | None, task: Task, name: str) -> Known:
    kept = inside(task.space, table.numbers, name, table.lines)
    return Known(positions_of(task.space, table.numbers[kept]), outcome and outcome.take(kept))


def _judged(x: np.ndarray, outcome: Outcome, problem: Problem | None, catch: Catch) -> tuple[np.ndarray, Outcome]:
    """The points, with what the constraints give there now."""
    has_value = ~np.isnan(outcome.fun).reshape(len(x), -1).all(axis=1)
    is_blank = has_value & (True if outcome.violation is None else np.isnan(outcome.violation))
    if problem is None:
        if outcome.violation is None or not is_blank.any():
            return x, outcome
        warn(f"known: {is_blank.sum():,} rows have a value but no constraints, so those rows are left out")
        return x[~is_blank], outcome.take(~is_blank)
    if not parts_of(problem).constraints:
        return x, Outcome(outcome.fun)
    rows = np.flatnonzero(has_value & ~is_blank)
    if len(rows) and _are_outdated(problem, x[rows], outcome.take(rows), catch):
        warn("known: the constraints do not give the values that came with these points, so they are called at each")
    elif len(rows):
        if is_blank.any():
            now = in_shape(constraints_at(problem, x[is_blank], catch=catch), OutcomeShape.of(outcome), float)
            for table, measured in zip(outcome[1:4], now[1:4], strict=True):
                if table is not None:
                    table[is_blank] = measured
        return x, outcome
    return x, constraints_at(problem, x, catch=catch)._replace(fun=outcome.fun, skipped=None)


def _are_outdated(problem: Problem, x: np.ndarray, outcome: Outcome, catch: Catch) -> bool:
    """A limit may have been moved since a log was written. The points that are or would be the answer tell."""
    sign, count = parts_of(problem).task.sign, None if outcome.fun.ndim > 1 else 1
    rows = np.union1d(best_rows(outcome, sign)[:count], best_rows(Outcome(outcome.fun), sign)[:count])
    now, then = constraints_at(problem, x[rows], catch=catch)._replace(fun=None), outcome.take(rows)
    is_alike = agree(now, then, outcome, float(np.finfo(np.float32).eps), least_scale=0)
    return not is_alike or bool(((now.violation > 0) != (then.violation > 0)).any())
