"""Works out which points a user's `tell` is about."""

import itertools
import math

import numpy as np

from fwax._base.checks import warn
from fwax._evaluators.evaluator import Finished
from fwax._problems.outcomes import Outcome
from fwax._search.campaign import points
from fwax._search.campaign.campaign import Campaign

# What a told point is, if it is not one that waits for a value.
_UNASKED, _TOLD_BEFORE, _FAILED_BEFORE = -1, -2, -3
# A new point within this share of each variable's width from a pending one may have been meant for it.
_NEAR = 0.1


def tell_points(campaign: Campaign, numbers: np.ndarray, outcome: Outcome, may_be_queued: bool) -> None:
    """Each point is pending, or has been told before, or else becomes known.

    Args:
        may_be_queued: The search has been loaded, and so may have handed out points since it was saved.
    """
    space, pending, places = campaign.task.space, campaign.pending, np.full(len(numbers), _UNASKED)
    waiting = pending.join(campaign.queued) if may_be_queued else pending
    asked_for, (out, queued) = space.numbers(waiting.x), np.split(np.arange(len(waiting.x)), [len(pending.x)])
    for coarsest, group in itertools.product((0, points.COARSEST), (out, queued)):
        if not len(rows := np.flatnonzero(places == _UNASKED)):
            break
        left = np.setdiff1d(group, places)
        found = points.recognised(space, numbers[rows], asked_for[left], coarsest)
        places[rows[found >= 0]] = left[found[found >= 0]]
        # An algorithm may have queued a told point again, so the told ones are looked through first.
        if group is out and (found < 0).any() and not (campaign.task.noisy or campaign.task.stochastic):
            # Rounding may make a pending point look just like a told one, and it must not stay pending for that.
            rows, left = rows[found < 0], np.setdiff1d(out, places)
            rows = rows[points.recognised(space, numbers[rows], asked_for[left], points.COARSEST) < 0]
            places = _with_repeats(campaign, numbers, outcome, places, rows, coarsest)
    asked, unasked = places >= 0, np.isin(places, (_UNASKED, _FAILED_BEFORE))
    may_be_swapped = space.dim == 1 and math.isinf(space.size) and len(numbers) and unasked.all()
    if may_be_swapped and np.isin(outcome.fun, asked_for).all():
        raise ValueError("tell takes the points and then their values, but these values are the pending points")
    if (points.recognised(space, numbers[places == _UNASKED], asked_for[np.setdiff1d(out, places)], _NEAR) >= 0).any():
        warn(
            "tell: a point is near a pending one, but too coarsely rounded to be taken for it. It becomes known, "
            "and the other stays pending; give more digits, or give the variable a step"
        )
    is_inside = points.inside(space, numbers[unasked], "tell") if unasked.any() else None
    try:
        if asked.any():
            campaign.tell(Finished(waiting.take(places[asked]), outcome.take(asked)))
    finally:  # even if the log is full
        if is_inside is not None:
            campaign.tell_unasked(numbers[unasked], outcome.take(unasked), is_inside)


def _with_repeats(
    campaign: Campaign, numbers: np.ndarray, outcome: Outcome, places: np.ndarray, rows: np.ndarray, coarsest: float
) -> np.ndarray:
    """Mark those of the `rows` that repeat a told point, or another row. Only a failure may be given another value."""
    space, told, places = campaign.task.space, campaign.ledger.told, places.copy()
    earlier, now = _verdicts(told.outcome), _verdicts(outcome)
    first_rows = {numbers[row].tobytes(): row for row in np.argsort(places == _UNASKED, kind="stable")[::-1]}
    for row, near in zip(rows, points.candidates(space, numbers[rows], space.numbers(told.x), coarsest), strict=True):
        twin = first_rows[numbers[row].tobytes()]
        before = earlier[near] if twin == row else now[[twin]]
        if not len(before):
            continue
        settled = before[~np.isnan(before).any(axis=1)]
        if np.isclose(before, now[row], rtol=1e-9, atol=0, equal_nan=True).all(axis=1).any():
            places[row] = _TOLD_BEFORE
        elif not len(settled):
            places[row] = _UNASKED if coarsest else _FAILED_BEFORE
        # A point with few digits, as on a grid, is taken for a new one. So is one that is near many told points.
        elif not coarsest or (len(before) == 1 and points.has_fine_digits(space, numbers[row])):
            raise ValueError(
                f"tell: point {row} has been told the value {settled[0, :-1].squeeze()}, which cannot be taken back, "
                "nor can its constraints; to correct it, edit the log and begin a search with that as known=. If it "
                "is another point, give it more digits"
            )
    return places


def _verdicts(outcome: Outcome) -> np.ndarray:
    """For each point its values, and then its violation if it has values."""
    values = np.column_stack([outcome.fun])
    violation = 0 if outcome.violation is None else outcome.violation
    return np.column_stack([values, np.where(np.isnan(values).any(axis=1), 0, violation)])
