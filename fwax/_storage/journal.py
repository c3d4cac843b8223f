"""A campaign's log, together with the receipts by which a checkpoint knows how much of it is taken into account."""

import contextlib
import time
from collections.abc import Iterator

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

    @contextlib.contextmanager
    def entry(
        self, x: np.ndarray, outcome: Outcome, failed: bool, seconds: float, sent: np.ndarray | None = None
    ) -> Iterator[None]:
        """Log evaluations, which the block takes into account. It runs even if the disk is full.

        Args:
            seconds, sent: How long each call took, or else when its point went out.
        """
        times = np.full(len(x), seconds) if sent is None else np.maximum(time.time() - sent, 0)
        lines = lines_of(self._space.numbers(x), outcome, times, failed)
        try:
            self.log.write(lines)
        except OSError as error:
            error.add_note(f"fwax has kept the values, and adds them to {self.log.path} with the next ones")
            raise
        finally:
            yield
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
