"""Points whose values are known without a call."""

import math

import numpy as np

from fwax._problems.outcomes import Outcome, OutcomeShape, fitted
from fwax._problems.space import Space
from fwax._problems.task import Task

# Of many known points, an algorithm is shown the best so many, and a front keeps at most so many.
_MOST_TO_SHOW, _LONGEST_FRONT = 200, 1_000


class Known:
    """A growing table of positions and outcomes.

    Attributes:
        unshown: The rows that the algorithm is still to see, best first.
        remembers: The space is discrete and values are exact, so every evaluation is kept.
        was_given: Whether any came from outside the run.
        has_unjudged: Whether some points came without constraints.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._count = task, 0
        self._x, self._outcome = np.zeros((0, task.space.dim), task.space.dtype), Outcome(np.zeros(0))
        self._rows: dict[bytes, int] = {}
        self._size = task.space.size
        self.remembers = self._size < math.inf and not (task.noisy or task.stochastic)
        self.unshown = np.zeros(0, int)
        self.was_given = self.has_unjudged = False

    def __len__(self) -> int:
        return self._count

    @property
    def distinct(self) -> int:
        return len(self._rows)

    @property
    def is_whole_space(self) -> bool:
        return self.remembers and len(self._rows) >= self._size

    @property
    def is_needed(self) -> bool:
        """Whether points must be looked up here even if the objective is compiled, and so cheap to call."""
        return self.was_given or (self.remembers and self._size <= self._task.budget)

    def remember(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take in a run's own evaluations, if they are likely to come up again."""
        if self.remembers and (new := self.find(x) < 0).any():
            self.add(x[new], outcome.take(new), show=False)

    def add(self, x: np.ndarray, outcome: Outcome, show: bool = True) -> None:
        rows = self._count + np.arange(len(x))
        self._make_room(len(x), max(OutcomeShape.of(outcome), OutcomeShape.of(self._outcome)))
        self._x[rows] = x
        for mine, theirs in zip(
            self._outcome[:4], fitted(outcome, OutcomeShape.of(self._outcome), float), strict=False
        ):
            if mine is not None:
                mine[rows] = theirs
        self._count += len(x)
        self._rows.update(zip(names_of(self._task.space, x), rows.tolist(), strict=True))
        if show:
            self.was_given = True
            self.has_unjudged |= outcome.violation is None
            rows = np.append(self.unshown, rows)
            self.unshown = rows[best_rows(self._outcome.take(rows), self._task.sign)]
            # Of a point that was measured twice, the better value is the one to look up.
            self._rows.update(
                zip(names_of(self._task.space, self._x[self.unshown[::-1]]), self.unshown[::-1].tolist(), strict=True)
            )

    def find(self, x: np.ndarray) -> np.ndarray:
        """Each position's row, or -1."""
        return np.array([self._rows.get(name, -1) for name in names_of(self._task.space, x)], int)

    def take(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, Outcome]:
        """The positions in these rows, and their values, marked as costing nothing."""
        x, outcome = self._x[: self._count][rows], self._outcome.take(slice(self._count)).take(rows)
        return x, outcome._replace(skipped=np.ones(len(x), bool))

    def _make_room(self, more: int, shape: OutcomeShape) -> None:
        self._outcome = fitted(self._outcome, shape, float)
        if self._count + more > len(self._x):
            size = self._count + max(more, self._count)
            tables = (
                table if table is None else np.resize(table, (size, *table.shape[1:]))
                for table in (self._x, *self._outcome)
            )
            self._x, *parts = tables  # type: ignore[assignment]
            self._outcome = Outcome(*parts)


def names_of(space: Space, x: np.ndarray) -> list[bytes]:
    """Positions that stand for the same point have the same name."""
    return [row.tobytes() for row in space.numbers(x) + 0.0]  # adding 0 turns -0 into 0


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
