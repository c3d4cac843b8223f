"""Holds an outside solver to the budget and the box, and records its progress as fwax records its own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fwax._problems.outcomes import Outcome

# A solver sees this in place of NaN. Its square does not overflow.
_UNUSABLE = 1e150
# In place of an infeasible point's value, it sees the violation times this.
_PENALTY_PER_VIOLATION = 1e80
# That penalty stays in this range, which is above any feasible value and below that of NaN.
_PENALTY_RANGE = 1e40, 1e140

# A row for each change of the best point: evaluations so far, its value, and its violation.
Trace = np.ndarray


class BudgetSpent(BaseException):
    """Ends a solver from inside its objective. It is no Exception, so that a solver's own `except` lets it pass."""


class Meter:
    """The objective as a solver gets it: one number to minimize, in which feasible points beat infeasible ones."""

    def __init__(self, evaluate: Callable[[np.ndarray], Outcome], bounds: np.ndarray, budget: int, sign: int) -> None:
        self._evaluate, self._bounds, self._budget, self._sign = evaluate, bounds, budget, sign
        self._best = (np.inf, np.inf)
        self._rows = [(1.0, sign * np.inf, np.inf)]
        self.count = 0
        self.best_point: np.ndarray | None = None

    def __call__(self, x: ArrayLike) -> np.ndarray | float:
        """The value at a point, or at each row. A stray point is evaluated at the nearest place in the box."""
        points = np.asarray(x, float)
        if points.ndim > 2 or points.shape[-1:] != (len(self._bounds),):
            raise ValueError(f"fun takes {len(self._bounds)} numbers, or rows of as many, not shape {points.shape}")
        values = self.at_rows(np.atleast_2d(points))
        return values if points.ndim == 2 else float(values[0])

    def at_rows(self, points: np.ndarray) -> np.ndarray:
        if self.count >= self._budget:
            raise BudgetSpent
        if not len(points):
            return np.empty(0)
        low, high = self._bounds.T
        allowed = np.fmin(np.fmax(points[: self._budget - self.count], low), high)
        outcome = self._evaluate(allowed)
        values = self._sign * np.asarray(outcome.fun, float)
        values[np.isnan(values)] = np.inf
        shown = np.minimum(np.maximum(values, -_UNUSABLE), _UNUSABLE)
        violations = np.zeros(len(values))
        if outcome.violation is not None:
            violations = np.where(np.isnan(outcome.violation), np.inf, np.asarray(outcome.violation, float))
            penalties = np.clip(_PENALTY_PER_VIOLATION * np.minimum(violations, 1e100), *_PENALTY_RANGE)
            shown = np.where(violations > 0, penalties, np.where(values < np.inf, np.minimum(shown, 1e39), shown))
        self._record(allowed, values, violations)
        if len(allowed) < len(points):
            raise BudgetSpent
        return shown

    def _record(self, points: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        violation, value = self._best
        for place in np.flatnonzero((violations < violation) | ((violations == violation) & (values < value))):
            if (point := (violations[place], values[place])) < self._best:
                self._best, self.best_point = point, points[place]
                self._rows.append((self.count + int(place) + 1, self._sign * point[1], point[0]))
        self.count += len(values)

    def trace(self) -> Trace:
        return np.array([*self._rows, (self.count, *self._rows[-1][1:])], float)


def thinned(trace: Trace, budget: int) -> Trace:
    """The best point at the 128 moments of `Result.history`, as far as the run went, and only where it changed."""
    moments = np.unique(np.clip(np.ceil(np.linspace(0, 1, 128) ** 3 * budget), trace[0, 0], trace[-1, 0]))
    rows = trace[np.searchsorted(trace[:, 0], moments, "right") - 1]
    return without_repeats(np.column_stack([moments, rows[:, 1:]]))


def without_repeats(trace: Trace) -> Trace:
    news = np.append(True, np.any(trace[1:, 1:] != trace[:-1, 1:], axis=1))
    news[np.argmax(trace[:, 0])] = True
    return trace[news]
