"""The points that a user has been handed, and which of them a `tell` is about."""

import numpy as np

from fwax._base.checks import warn
from fwax._base.types import Numbers
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._search.campaign import Campaign
from fwax._search.points import inside, numbers_of, positions_of, recognised

UNASKED, TOLD_BEFORE = -1, -2
_MOST_REMEMBERED = 10**6  # coordinates of told points, by which a second tell of one is known


class Pending:
    """Attributes:
    job: The points, oldest first.
    last_asked: How many at its end come from the last `ask`.
    """

    def __init__(self, campaign: Campaign, job: Job | None = None, last_asked: int = 0) -> None:
        self._campaign, self._space = campaign, campaign.task.space
        self.job = job or Job(np.zeros((0, self._space.dim), self._space.dtype), None, np.zeros(0, int))
        self.last_asked = min(last_asked, len(self))
        self._told: dict[bytes, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.job.x)

    def ask(self, count: int | None) -> np.ndarray:
        """Up to `count` new positions; or with None, those that are pending, or else the next batch."""
        first = 0 if count is None else len(self)
        self._campaign.search.expects_foreign |= count is not None
        while len(self) < (1 if count is None else first + count):
            if (job := self._campaign.ask(count and first + count - len(self))) is None:
                break
            self.job = self.job.join(job)
        self.last_asked = len(self) - first
        return self.job.x[first:]

    def meant_by(self, values: Numbers) -> np.ndarray:
        """The rows that values with no points are for: the last ask's, or all if they are that many."""
        if not len(self):
            raise RuntimeError("tell: no points are waiting for values; call ask before each tell")
        is_for_all = not self.last_asked or (
            hasattr(values, "__len__") and np.ndim(values) and len(values) == len(self)
        )
        return np.arange(0 if is_for_all else len(self) - self.last_asked, len(self))

    def include(self, given: Numbers, values: Numbers) -> bool:
        """Whether the first of `tell`'s two arguments is pending points, and so the second their `values`."""
        try:
            is_flat = self._space.is_one_array and np.ndim(given) <= 1 and np.size(given) == np.size(values)
            if is_flat or hasattr(given, "__next__"):
                return False
            rows = self._find(numbers_of(self._space, given, "points"))
        except (TypeError, ValueError):
            return False
        return bool(2 * np.count_nonzero(rows >= 0) > len(rows))

    def tell_rows(self, rows: np.ndarray, outcome: Outcome) -> None:
        job, left = self.job.take(rows), ~np.isin(np.arange(len(self)), rows)
        self.last_asked, self.job = int(left[len(left) - self.last_asked :].sum()), self.job.take(left)
        self._campaign.tell(Finished(job, outcome))
        self._remember(job.x, outcome.fun)

    def tell_points(self, numbers: np.ndarray, outcome: Outcome) -> None:
        rows = self._find(numbers)
        for row in np.flatnonzero(rows == UNASKED) if not self._campaign.task.noisy else ():
            if (before := self._told.get(numbers[row].tobytes())) is not None:
                rows[row] = TOLD_BEFORE
                if not np.array_equal(before, outcome.fun[row], equal_nan=True):
                    raise ValueError(
                        f"tell: point {row} has been told the value {before}, which cannot be taken back; to correct "
                        "it, edit the log and begin a search with that as known="
                    )
        if (rows == UNASKED).any() and not self._campaign.done:
            rows[rows == UNASKED] = self._hand_out_again(numbers[rows == UNASKED])
        if (rows >= 0).any():
            self.tell_rows(rows[rows >= 0], outcome.take(rows >= 0))
        if (rows == UNASKED).any():
            self._take_unasked(numbers[rows == UNASKED], outcome.take(rows == UNASKED))

    def _find(self, numbers: np.ndarray, **limit: float) -> np.ndarray:
        return recognised(self._space, numbers, self._space.numbers(self.job.x), **limit)

    def _hand_out_again(self, numbers: np.ndarray) -> np.ndarray:
        """Points may have been asked for after the last save. Those that were become pending; returns their rows."""
        campaign = self._campaign
        batch, room = campaign.search.batch, campaign.search.counts.budget - campaign.nfev - len(self)
        fresh = batch.fresh()[: max(0, room)]
        found = recognised(self._space, numbers, self._space.numbers(batch.x[fresh]))
        rows = np.where(found >= 0, len(self) + np.cumsum(found >= 0) - 1, UNASKED)
        if (found >= 0).any():
            self.job, self.last_asked = self.job.join(campaign.hand_out(fresh[found[found >= 0]])), 0
        return rows

    def _take_unasked(self, numbers: np.ndarray, outcome: Outcome) -> None:
        if (self._find(numbers, coarsest=0.1) >= 0).any():
            warn(
                "tell: a point is near a pending one, but too coarsely rounded to be taken for it. It becomes known, "
                "and the other stays pending; give more digits, or give the variable a step"
            )
        if (fits := inside(self._space, numbers, "tell")).any():
            x, outcome, log = positions_of(self._space, numbers[fits]), outcome.take(fits), self._campaign.log
            if log is not None:
                log.write(x, outcome, np.nan, failed=False)
                log.before += len(x)
            self._campaign.add_known(x, outcome)
            self._remember(x, outcome.fun)

    def _remember(self, x: np.ndarray, values: np.ndarray) -> None:
        if len(self._told) * x.shape[1] < _MOST_REMEMBERED:
            self._told.update(zip((row.tobytes() for row in self._space.numbers(x).astype(float)), values, strict=True))
