"""Which of some evaluated points are the best."""

import numpy as np

from fwax._problems.outcomes import Outcome

# Of many known points, an algorithm is shown this many of the best.
_MOST_TO_SHOW = 200
# Of their front, it is shown at most this many.
_LONGEST_FRONT = 1_000


def best_rows(outcome: Outcome, sign: np.ndarray) -> np.ndarray:
    """The best rows, best first; or with several objectives, the front."""
    if outcome.fun.ndim > 1:
        return front_rows(outcome, sign)
    violation = np.zeros(len(outcome.fun)) if outcome.violation is None else outcome.violation
    lost = np.isnan(violation) | (np.isnan(outcome.fun) & (violation == 0))
    return np.lexsort((sign.flat[0] * outcome.fun, violation, lost))[:_MOST_TO_SHOW]


def front_rows(outcome: Outcome, sign: np.ndarray) -> np.ndarray:
    """The rows that no other dominates. If none is feasible and has all its values, the one that comes nearest."""
    violation = np.zeros(len(outcome.fun)) if outcome.violation is None else outcome.violation
    values = sign * outcome.fun
    left = np.flatnonzero((violation == 0) & np.isfinite(values).all(axis=1))
    if not len(left):
        return np.argsort(violation, kind="stable")[:1]
    # In this order no row is dominated by a later one.
    ranks = sum(np.unique(column, return_inverse=True)[1] for column in values[left].T)
    left, front = left[np.argsort(ranks, kind="stable")], list[int]()
    while len(left) and len(front) < _LONGEST_FRONT:
        front.append(left[0])
        left = left[(values[left] < values[left[0]]).any(axis=1)]
    return np.array(front)
