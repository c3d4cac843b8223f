"""The batch that a search is waiting for, on the host."""

from typing import NamedTuple

import numpy as np

from fwax._base.types import DType
from fwax._problems.outcomes import Outcome, OutcomeShape, in_shape


class OpenBatch(NamedTuple):
    """It is replaced whole, so an interruption never finds it half changed. Arrays have a row per slot.

    Attributes:
        x, keys: The positions that the algorithm asked for, moved into the box, and their keys' words.
        wanted: The live rows.
        told: The rows that have values.
        foreign, foreign_x: The rows whose values are another point's, and those points.
    """

    x: np.ndarray
    keys: np.ndarray | None
    wanted: np.ndarray
    told: np.ndarray
    outcome: Outcome | None = None
    foreign: np.ndarray | None = None
    foreign_x: np.ndarray | None = None

    @classmethod
    def of(cls, x: np.ndarray, keys: np.ndarray | None, wanted: np.ndarray) -> "OpenBatch":
        return cls(x, keys, wanted, np.zeros(len(wanted), bool))

    @property
    def nfev(self) -> int:
        if self.outcome is None:
            return 0
        return int(np.count_nonzero(self.told if self.outcome.skipped is None else self.told & ~self.outcome.skipped))

    @property
    def is_full(self) -> bool:
        return not np.count_nonzero(self.wanted > self.told)

    def free_slots(self) -> np.ndarray:
        return (self.wanted > self.told).nonzero()[0]

    def with_values(
        self, rows: np.ndarray, outcome: Outcome, shape: OutcomeShape, dtype: DType, x: np.ndarray | None = None
    ) -> "OpenBatch":
        """Note the values of some rows, or put other points `x` with their values in those rows."""
        size = len(self.told)
        is_every_row = len(rows) == size and rows.tolist() == list(range(size))
        if is_every_row and self.outcome is None and x is None and outcome.fun.dtype == dtype:
            return self._replace(told=~self.told, outcome=outcome)
        before = self.outcome or shape.blank(size, dtype)
        before = before if OutcomeShape.of(before) == shape else in_shape(before, shape, dtype)
        if outcome.skipped is not None and before.skipped is None:
            before = before._replace(skipped=np.zeros(size, bool))
        with np.errstate(over="ignore"):
            pairs = zip(before, outcome, strict=True)
            outcome = Outcome(*(old if old is None or new is None else _with(old, rows, new) for old, new in pairs))
        batch = self._replace(told=_with(self.told, rows, True), outcome=outcome)
        if x is None:
            return batch
        foreign = np.zeros(size, bool) if self.foreign is None else self.foreign
        foreign_x = self.x if self.foreign_x is None else self.foreign_x
        return batch._replace(foreign=_with(foreign, rows, True), foreign_x=_with(foreign_x, rows, x))


def _with(table: np.ndarray, rows: np.ndarray, values: np.ndarray | bool) -> np.ndarray:
    table = table.copy()
    table[rows] = values
    return table
