"""Brings earlier evaluations into a campaign: those of `known=`, and those in a log that a checkpoint missed."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fwax._algorithms.interface.algorithm import traits
from fwax._base.checks import warn
from fwax._base.types import Numbers
from fwax._evaluators.calls import constraints_at
from fwax._evaluators.compilation import agree
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.constraints import constrained, told_outcome
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, parts_of
from fwax._problems.task import Task
from fwax._search.campaign import Campaign
from fwax._search.known import best_rows
from fwax._search.outstanding import loose_job
from fwax._search.points import inside, numbers_of, positions_of
from fwax._storage.checkpoint import Checkpoint
from fwax._storage.evaluations import Evaluations, read_evaluations, read_frame
from fwax._storage.log import Log


class Earlier(NamedTuple):
    """What `known=` holds. Without an `outcome`, the positions are still to be evaluated."""

    x: np.ndarray
    outcome: Outcome | None
    path: Path | None = None

    def is_file(self, path: Path | None) -> bool:
        return path is not None and self.path is not None and path.resolve() == self.path.resolve()


def read_known(known: Numbers, task: Task, several: bool, log: Path | None) -> Earlier | None:
    if known is None:
        return None
    space, path, outcome = task.space, None, None
    if isinstance(known, str | os.PathLike):
        path = Path(known).expanduser()
        nothing = Earlier(np.zeros((0, space.dim), space.dtype), None, path)
        if nothing.is_file(log) and not (path.exists() and path.stat().st_size):
            return nothing  # a campaign's first call names the log that it is about to begin
        table = read_evaluations(path, space)
        outcome = _outcome_of(table, task, several, str(path))
    elif hasattr(known, "columns"):
        table = read_frame(known.columns, list(known.itertuples(index=False)), space, needs_values=True)
        outcome = _outcome_of(table, task, several, "known")
    elif isinstance(known, tuple | list) and 2 <= len(known) <= 4 and not isinstance(known[0], str | os.PathLike):
        points, values, constraints, equalities = (*known, None, None)[:4]
        table = Evaluations(numbers_of(space, points, "known points"), None)
        if values is not None and len(table.numbers):
            count = len(table.numbers)
            outcome = told_outcome(count, values, constraints, equalities, several, task.tolerance, source="known")
    else:
        raise ValueError(f"known must be one file's path, a DataFrame or (points, values), not {known!r:.200}")
    fits = inside(space, table.numbers, f"known ({path})" if path else "known", table.lines)
    return Earlier(positions_of(space, table.numbers[fits]), outcome and outcome.take(fits), path)


def bring_in(earlier: Earlier, campaign: Campaign, problem: Problem | None) -> None:
    x, outcome, _ = earlier
    if not len(x):
        return
    if outcome is None:
        campaign.add_queued(x)
        return
    if problem is not None and not parts_of(problem).constraints:
        outcome = Outcome(outcome.fun)
    elif problem is not None and (outcome.violation is None or _has_other_constraints(problem, x, outcome)):
        outcome = constraints_at(problem, x)._replace(fun=outcome.fun, skipped=None)
    campaign.add_known(x, outcome)


def _has_other_constraints(problem: Problem, x: np.ndarray, outcome: Outcome) -> bool:
    """A limit may have been moved since a log was written. The constraints at the best point tell."""
    best = best_rows(outcome, parts_of(problem).task.sign)[:1]
    now, then = constraints_at(problem, x[best])._replace(fun=None), outcome.take(best)
    if is_other := not agree(now, then, then, float(np.finfo(np.float32).eps)):
        warn("known: the constraints do not give the values that came with these points, so they are called at each")
    return is_other


def keep_log(
    campaign: Campaign, path: Path, saved: Checkpoint | None, any_point: bool, pending: Job | None = None
) -> Job | None:
    """Open the log, and tell the campaign what it holds beyond the checkpoint. Returns what is still pending.

    Args:
        any_point: The run may have handed out points that it would not make again, as an asynchronous one does.
    """
    several = traits(campaign.algorithm).several_objectives
    log, entry = Log(path, campaign.task.space, several), saved and saved.header.get("log")
    if entry and Path(entry["path"]).name == path.name and log.rows > entry["rows before"] + campaign.nfev:
        table = read_evaluations(path, campaign.task.space)
        outcome = _outcome_of(table, campaign.task, several, str(path))
        assert table.blank is not None
        own = {numbers.tobytes(): row for row, numbers in enumerate(table.numbers) if row >= entry["rows before"]}
        for row in range(entry["rows before"] + campaign.nfev, log.rows):
            job, pending = _job_for(campaign, table.numbers[row], pending, any_point)
            if job is None and (found := _next_in(campaign, own)) is not None:  # the lines have been sorted
                row, (job, pending) = found, _job_for(campaign, table.numbers[found], pending, any_point)
            if job is not None:
                failure = "noted in the log" if table.blank[row] else ""
                campaign.tell(Finished(job, outcome.take(slice(row, row + 1)), failure=failure))
            elif any_point:
                campaign.add_known(positions_of(campaign.task.space, table.numbers[[row]]), outcome.take([row]))
            else:
                warn(f"log {path} has been rounded or added to since its checkpoint, so its last lines cannot be used")
                break
    log.before, campaign.log = log.rows - campaign.nfev, log
    return pending


def _next_in(campaign: Campaign, rows: dict[bytes, int]) -> int | None:
    """The row of a log that holds one of the points that the campaign would ask for next."""
    if campaign.done:
        return None
    batch = campaign.search.batch
    wanted = campaign.task.space.numbers(batch.x[batch.fresh()]).astype(float)
    return next((rows[numbers.tobytes()] for numbers in wanted if numbers.tobytes() in rows), None)


def _job_for(
    campaign: Campaign, numbers: np.ndarray, pending: Job | None, any_point: bool
) -> tuple[Job | None, Job | None]:
    """The point with these numbers, handed out if it was not; and what else is pending."""
    space = campaign.task.space

    def rows_among(x: np.ndarray) -> np.ndarray:
        return np.flatnonzero((space.numbers(x) == numbers).all(axis=1))[:1]

    if pending is not None and len(rows := rows_among(pending.x)):
        return pending.take(rows), pending.take(np.arange(len(pending.x)) != rows[0])
    campaign.settle_unless_queued()
    x = campaign.queued[rows_among(campaign.queued)]
    if not len(x):
        if campaign.settle():
            return None, pending
        fresh = campaign.search.batch.fresh()
        if len(rows := rows_among(campaign.search.batch.x[fresh])):
            return campaign.hand_out(fresh[rows]), pending
        x = positions_of(space, numbers[None])[: int(any_point and traits(campaign.algorithm).learns_from_any_point)]
    return campaign.outstanding.add(loose_job(x)) if len(x) else None, pending


def _outcome_of(table: Evaluations, task: Task, several: bool, source: str) -> Outcome:
    assert table.values is not None
    count = table.values.shape[1]
    if (count > 1) != several:
        wanted = "value[0], value[1] and so on, one for each objective" if several else "value, for one objective"
        raise ValueError(f"{source} has {count} columns of values; it needs {wanted}")
    return constrained(
        table.values if several else table.values[:, 0], table.constraints, table.equalities, task.tolerance
    )
