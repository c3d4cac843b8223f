"""A campaign's log, together with the receipts by which a checkpoint knows how much of it is taken into account."""

from collections.abc import Callable

import numpy as np

from fwax._problems.outcomes import Outcome
from fwax._problems.space import Space
from fwax._storage.log import Line, Log, lines_of
from fwax._storage.receipts import receipts_of

# Receipts are made for many lines at a time, which is quicker.
_MOST_NUMBERS_WAITING = 2**16


class Journal:
    """`receipts` are those of the rows that the log has so far, or None if no checkpoint will want them."""

    def __init__(self, log: Log, space: Space, receipts: np.ndarray | None) -> None:
        self.log, self._space = log, space
        self._receipts, self._waiting = None if receipts is None else [receipts], list[Line]()

    def enter(
        self, x: np.ndarray, outcome: Outcome, failed: bool, seconds: list[float], take: Callable[[], None]
    ) -> None:
        """Log evaluations, and then `take` them into account, even if the disk is full."""
        lines = lines_of(self._space.numbers(x), outcome, seconds, failed)
        try:
            self.log.write(lines)
        except OSError as error:
            error.add_note(f"fwax has kept the values, and adds them to {self.log.path} with the next ones")
            raise
        finally:
            take()
            self.add_receipts(lines)

    def add_receipts(self, lines: list[Line]) -> None:
        if self._receipts is not None:
            self._waiting += lines
            if len(self._waiting) * self._space.dim > _MOST_NUMBERS_WAITING:
                self._receipts, self._waiting = [*self._receipts, receipts_for(self._waiting)], []

    def receipts(self) -> np.ndarray:
        assert self._receipts is not None
        return np.concatenate([*self._receipts, *([receipts_for(self._waiting)] if self._waiting else [])])


def receipts_for(lines: list[Line]) -> np.ndarray:
    values = [line.measured[0][0] if line.measured[0] else np.nan for line in lines]
    return receipts_of(np.array([line.numbers for line in lines], float), np.array(values))
