"""Works out which points a user's `tell` is about."""

import itertools

import numpy as np

from fwax._base.checks import warn
from fwax._base.types import Numbers
from fwax._evaluators.evaluator import Finished
from fwax._problems.outcomes import Outcome, real_array
from fwax._search.campaign import points
from fwax._search.campaign.campaign import Campaign
from fwax._search.campaign.ledger import OUT

_UNASKED, _TOLD_BEFORE = -1, -2
_NEAR = 0.1  # of a variable's width


def come_points_first(campaign: Campaign, first: Numbers, second: Numbers) -> bool:
    """Whether two arguments are points and values, and not values and constraints. Mostly their shapes tell."""
    space, ledger, shape = campaign.task.space, campaign.ledger, campaign.search.shape
    try:
        numbers = points.numbers_of(space, first, "points")
    except (TypeError, ValueError):
        return False
    if not _are_values(campaign, first, len(numbers)):
        return _are_values(campaign, second, len(numbers))
    if not _are_values(campaign, second, len(numbers)) or (space.is_one_array and np.ndim(first) <= 1):
        return False
    # With one variable, or as many as objectives, points have the shape of values.
    pending = space.numbers(ledger.rows.x[ledger.places(OUT)])
    if (points.recognised(space, numbers, pending, points.COARSEST) >= 0).all():
        return True
    if not space.holds(numbers).all() or (shape is not None and shape.constrained):
        return False
    if campaign.search.has_values() or np.ndim(first) > np.ndim(second):
        return True
    warn("tell: the arguments are taken for values and constraints; to be clear, pass constraints= or points=")
    return False


def tell_points(campaign: Campaign, numbers: np.ndarray, outcome: Outcome, may_be_queued: bool) -> None:
    """Each point is pending, or has been told before, or else becomes known.

    Args:
        may_be_queued: The search has been loaded, and so may have handed out points since it was saved.
    """
    space, ledger, places = campaign.task.space, campaign.ledger, np.full(len(numbers), _UNASKED)
    out, queued = ledger.places(OUT), ledger.ready()[: campaign.room * may_be_queued]
    for coarsest, waiting in itertools.product((0, points.COARSEST), (out, queued)):
        if not len(rows := np.flatnonzero(places == _UNASKED)):
            break
        left = waiting[~np.isin(waiting, places)]
        found = points.recognised(space, numbers[rows], space.numbers(ledger.rows.x[left]), coarsest)
        places[rows[found >= 0]] = left[found[found >= 0]]
        # An algorithm may have queued a told point again, so the told ones are looked through first.
        if waiting is out and (found < 0).any() and not (campaign.task.noisy or campaign.task.stochastic):
            places[_told_before(campaign, numbers, outcome, places, coarsest)] = _TOLD_BEFORE
    asked, unasked = np.flatnonzero(places >= 0), np.flatnonzero(places == _UNASKED)
    if len(unasked):
        pending = space.numbers(ledger.rows.x[np.setdiff1d(out, places)])
        if (points.recognised(space, numbers[unasked], pending, _NEAR) >= 0).any():
            warn(
                "tell: a point is near a pending one, but too coarsely rounded to be taken for it. It becomes known, "
                "and the other stays pending; give more digits, or give the variable a step"
            )
        unasked = unasked[points.inside(space, numbers[unasked], "tell")]
    try:
        if len(asked):
            ledger.hand_out(np.setdiff1d(places[asked], out))
            campaign.tell(Finished(ledger.job(places[asked]), outcome.take(asked)))
    finally:  # even if the log is full
        if len(unasked):
            campaign.tell_unasked(points.positions_of(space, numbers[unasked]), outcome.take(unasked))


def _are_values(campaign: Campaign, given: Numbers, count: int) -> bool:
    """Whether this has the shape of the values of `count` points."""
    if campaign.task.residuals:
        return count == 1 or isinstance(given, dict) or (hasattr(given, "__len__") and len(given) == count)
    try:
        shape = real_array(given, np).shape
    except TypeError:
        return False
    if campaign.search.has_several_objectives:
        return bool(shape) and shape[-1] > 1 and shape[:-1] in ((count,), () if count == 1 else None)
    return int(np.prod(shape)) == count and shape[:1] in ((count,), ())


def _told_before(
    campaign: Campaign, numbers: np.ndarray, outcome: Outcome, places: np.ndarray, coarsest: float
) -> list[int]:
    """The unasked rows that repeat a told point, or another row. One that brings another value is refused."""
    space, told, again = campaign.task.space, campaign.ledger.told, []
    rows = np.flatnonzero(places == _UNASKED)
    first_rows = {numbers[row].tobytes(): row for row in np.argsort(places == _UNASKED, kind="stable")[::-1]}
    for row, near in zip(rows, points.candidates(space, numbers[rows], space.numbers(told.x), coarsest), strict=True):
        twin = first_rows[numbers[row].tobytes()]
        before = told.outcome.fun[near] if twin == row else outcome.fun[[twin]]
        if any(np.allclose(value, outcome.fun[row], rtol=1e-9, atol=0, equal_nan=True) for value in before[:64]):
            again.append(int(row))
        # A point with few digits, as on a grid, is taken for a new one. So is one that is near many told points.
        elif len(before) and (not coarsest or (len(before) == 1 and points.has_fine_digits(space, numbers[row]))):
            raise ValueError(
                f"tell: point {row} has been told the value {before[0]}, which cannot be taken back; to correct it, "
                "edit the log and begin a search with that as known=. If it is another point, give it more digits"
            )
    return again
