"""The objective's second returns, kept for the points that can be the answer."""

from collections.abc import Sequence

import numpy as np

from fwax._base.types import PyTree
from fwax._problems.task import Task
from fwax._search.known import names_of

# Each may be as large as a trained model.
_MOST_SPARE = 16


class Auxes:
    def __init__(self, task: Task) -> None:
        self._task, self._needed = task, 0
        self._by_name: dict[bytes, PyTree] = {}

    @property
    def is_crowded(self) -> bool:
        return len(self._by_name) > self._needed + _MOST_SPARE

    def add(self, x: np.ndarray, fun: np.ndarray, aux: Sequence[PyTree]) -> None:
        self._by_name = dict(zip(self._names(x, fun), aux, strict=True)) | self._by_name

    def keep_only(self, x: np.ndarray, fun: np.ndarray) -> None:
        self._by_name = {name: self._by_name[name] for name in self._names(x, fun) if name in self._by_name}
        self._needed = len(self._by_name)

    def find(self, x: np.ndarray, fun: np.ndarray) -> dict[int, PyTree]:
        """By row, for those that are kept."""
        names = self._names(x, fun) if self._by_name else []
        return {row: self._by_name[name] for row, name in enumerate(names) if name in self._by_name}

    def _names(self, x: np.ndarray, fun: np.ndarray) -> list[bytes]:
        """A point can be evaluated twice, with two values and two `aux`. Under noise, any call's will do."""
        with np.errstate(over="ignore"):
            values = np.where(np.isfinite(fun) & (not self._task.noisy), fun, 0).astype(x.dtype)
        return [name + value.tobytes() for name, value in zip(names_of(self._task.space, x), values, strict=True)]
