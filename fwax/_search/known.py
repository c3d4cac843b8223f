"""Points whose values are known without a call."""

import numpy as np

from fwax._problems.outcomes import Outcome, joined
from fwax._problems.task import Task

# Of many known points, an algorithm is shown the best so many, and a front keeps at most so many.
_MOST_TO_SHOW, _LONGEST_FRONT = 200, 1_000


class Known:
    """Attributes:
    unshown: The rows that the algorithm is still to see, best first.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._parts: list[tuple[np.ndarray, Outcome]] = []
        self._rows: dict[bytes, tuple[int, int]] = {}
        self._count = 0
        self.unshown: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return self._count

    @property
    def has_unjudged(self) -> bool:
        """Whether some points came without constraints."""
        return any(outcome.violation is None for _, outcome in self._parts)

    def names(self, x: np.ndarray) -> list[bytes]:
        """Positions that stand for the same point have the same name."""
        return [row.tobytes() for row in self._task.space.numbers(x) + 0.0]  # adding 0 turns -0 into 0

    def add(self, x: np.ndarray, outcome: Outcome, show: bool = True) -> np.ndarray:
        """Take in points, and return the rows among them that are worth showing, best first."""
        part, order = len(self._parts), self._worth_showing(outcome) if show else np.zeros(0, int)
        self._parts.append((x, outcome._replace(skipped=None)))
        self._count += len(x)
        names = self.names(x)
        # Of a point that was measured twice, the value that is shown is the one to look up.
        for row in (*range(len(x)), *order[::-1]):
            self._rows[names[row]] = part, row
        self.unshown += [(part, row) for row in order if self._rows[names[row]] == (part, row)]
        if show and part:
            self.unshown = (
                [self.unshown[i] for i in self._worth_showing(self.take(self.unshown)[1])] if self.unshown else []
            )
        return order

    def find(self, x: np.ndarray) -> list[tuple[int, int] | None]:
        return [self._rows.get(name) for name in self.names(x)]

    def take(self, places: list[tuple[int, int]]) -> tuple[np.ndarray, Outcome]:
        """The positions at these places, and their values, marked as costing nothing."""
        x = np.array([self._parts[part][0][row] for part, row in places])
        outcome = joined([self._parts[part][1].take(slice(row, row + 1)) for part, row in places])
        return x, outcome._replace(skipped=np.ones(len(x), bool))

    def table(self) -> tuple[np.ndarray, Outcome, np.ndarray]:
        """All positions and values, and the rows of those that are unshown."""
        starts = np.cumsum([0, *(len(x) for x, _ in self._parts)])
        unshown = np.array([starts[part] + row for part, row in self.unshown], int)
        return np.concatenate([x for x, _ in self._parts]), joined([outcome for _, outcome in self._parts]), unshown

    def _worth_showing(self, outcome: Outcome) -> np.ndarray:
        if outcome.fun.ndim > 1:
            return front_rows(outcome, self._task.sign)[:_LONGEST_FRONT]
        violation = np.zeros(len(outcome.fun)) if outcome.violation is None else outcome.violation
        lost = np.isnan(violation) | (np.isnan(outcome.fun) & (violation == 0))
        return np.lexsort((self._task.sign.flat[0] * outcome.fun, violation, lost))[:_MOST_TO_SHOW]


def front_rows(outcome: Outcome, sign: np.ndarray) -> np.ndarray:
    """The rows that no other dominates. If none is feasible and has all its values, the one that comes nearest."""
    violation = np.zeros(len(outcome.fun)) if outcome.violation is None else outcome.violation
    values = sign * outcome.fun
    left = np.flatnonzero((violation == 0) & np.isfinite(values).all(axis=1))
    if not len(left):
        return np.argsort(violation, kind="stable")[:1]
    left, front = left[np.lexsort(values[left].T[::-1])], list[int]()
    while len(left) and len(front) < _LONGEST_FRONT:
        front.append(left[0])
        left = left[(values[left] < values[left[0]]).any(axis=1)]
    return np.array(front)
