"""A checkpoint knows its problem by a few evaluated points that lie far apart: its witnesses."""

import numpy as np

from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.task import Task
from fwax._search.campaign.ledger import joined

# Resuming costs a call at each of this many.
_WITNESSES = 4
# Witnesses are chosen among so many of a run's first points, which are the most widely spread.
CANDIDATES = 100


def spread_points(task: Task) -> np.ndarray:
    """Positions in the box, or near `x0` where it is open, with one in each part of every coordinate's range."""
    space, rng = task.space, np.random.default_rng(0)
    low, high = space.position(np.asarray(space.walls(), float))
    if task.x0 is not None:
        reach = np.where(space.open_variables(), 1, np.inf) if task.scale is None else np.asarray(task.scale)
        low, high = np.maximum(low, task.x0 - reach), np.minimum(high, task.x0 + reach)
    parts = rng.permuted(np.broadcast_to(np.arange(_WITNESSES)[:, None], (_WITNESSES, space.dim)), axis=0)
    return low + (high - low) * (parts + rng.uniform(0.1, 0.9, parts.shape)) / _WITNESSES


def farthest_apart(old: Finished | None, new: Finished) -> Finished | None:
    """The best witnesses of both. A point that gave NaN is none, since a repair may give it a value."""
    job, outcome = new.job, new.outcome._replace(skipped=None, residuals=None)
    if old is not None:
        job, outcome = old.job.join(job), joined(old.outcome._replace(residuals=None), outcome)
    rows = np.flatnonzero(~np.isnan(outcome.fun).reshape(len(job.x), -1).any(axis=1))
    if not len(rows):
        return None
    widths = np.ptp(job.x[rows], axis=0)
    x, chosen = job.x[rows] / np.where(widths > 0, widths, 1), list[int]()
    distances = np.abs(x - x.mean(axis=0)).sum(axis=1)
    for _ in range(_WITNESSES):
        chosen.append(int(distances.argmax()))
        to_latest = np.abs(x - x[chosen[-1]]).sum(axis=1)
        distances = np.minimum(distances, to_latest) if len(chosen) > 1 else to_latest
    rows = rows[np.unique(chosen)]
    return Finished(Job(job.x, job.keys, np.arange(len(job.x))).take(rows), outcome.take(rows))
