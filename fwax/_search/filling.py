"""Gives a batch the values that need no call of the objective: known ones, and none where `keep_feasible` fails."""

from collections.abc import Callable

import numpy as np

from fwax._algorithms.interface.algorithm import traits
from fwax._problems.outcomes import Outcome
from fwax._search.known import Known
from fwax._search.search import Search


class Filler:
    """Attributes:
    guard: Measures the `keep_feasible` constraints at some positions.
    """

    def __init__(self, known: Known) -> None:
        self._known, self._seen = known, (0, 0)
        self.guard: Callable[[np.ndarray], Outcome] | None = None

    @property
    def has_work(self) -> bool:
        return bool(len(self._known) or self.guard)

    def fill(self, search: Search) -> bool:
        """Returns whether the open batch has changed."""
        known, before = self._known, search.batch
        is_new, has_learnt = self._seen[0] != before.number, self._seen[1] != len(known)
        self._seen = before.number, len(known)
        # Under noise one value settles nothing, but for the known point that the search starts from.
        if (is_new or has_learnt) and len(known) and (not search.task.noisy or search.at_first_batch):
            rows = before.open_rows()
            places = known.find(before.x[rows])
            if (found := places >= 0).any():
                _skip(search, rows[found], known.take(places[found])[1])
                known.unshown = known.unshown[~np.isin(known.unshown, places)]
        if len(known.unshown):
            self._show_known(search)
        if is_new and self.guard is not None and len(rows := search.batch.open_rows()):
            outcome = self._guarded(before.x[rows])
            if outcome.skipped.any():
                _skip(search, rows[outcome.skipped], outcome.take(outcome.skipped))
        return search.batch is not before

    def need_calls(self, x: np.ndarray, look_up: bool = True) -> np.ndarray:
        """The rows that are neither known nor barred."""
        rows = np.flatnonzero(self._known.find(x) < 0) if look_up else np.arange(len(x))
        return rows if self.guard is None or not len(rows) else rows[~self._guarded(x[rows]).skipped]

    def _guarded(self, x: np.ndarray) -> Outcome:
        assert self.guard is not None
        outcome = self.guard(x)
        self._known.remember(x[outcome.skipped], outcome.take(outcome.skipped))
        return outcome

    def _show_known(self, search: Search) -> None:
        """Known points take the places of the algorithm's own, but for `x0`. Any algorithm allows that at first."""
        batch, known = search.batch, self._known
        if not (search.at_first_batch or traits(search.algorithm).learns_from_any_point):
            known.unshown = known.unshown[:0]
        first = int(search.at_first_batch and search.task.x0 is not None)
        rows = (first + np.flatnonzero(~(batch.handed | batch.told)[first:]))[: len(known.unshown)]
        if len(rows):
            x, outcome = known.take(known.unshown[: len(rows)])
            _skip(search, rows, outcome, x)
            known.unshown = known.unshown[len(rows) :]


def _skip(search: Search, rows: np.ndarray, outcome: Outcome, x: np.ndarray | None = None) -> None:
    search.tell(rows, outcome, x)
    search.batch = search.batch.with_handed(rows)
