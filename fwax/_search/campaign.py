"""Hands out points and takes back their values, in any order. `minimize`, `pareto` and `AskTell` all stand on it."""

import collections
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, traits
from fwax._algorithms.polish import Polish
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._problems.task import Task
from fwax._runs.result import Result, Status, status_of
from fwax._search.known import Known
from fwax._search.search import Search
from fwax._search.summary import summarize
from fwax._storage.log import Log

_POLISH_SHARE, _POLISH_GRADIENTS = 0.1, 300
_SPARE_TRIES = 20
# A ticket is a batch's number and a row of it, or this for a point that belongs to no batch.
LOOSE, _ROW_BITS = -1, 32


class Campaign:
    """A user's whole effort on one problem.

    Attributes:
        searches: The algorithm's, and then the polish once it has begun. Each goes on from the one before.
        queued: Positions to evaluate before the algorithm's own, until they have values.
        outstanding: How many points have gone out and not come back.
        spares: How many spare batches have been made.
        first: The first call that gave a value, by which a checkpoint knows its problem.
        guard: Measures the `keep_feasible` constraints at some positions.
    """

    def __init__(self, algorithm: Algorithm, task: Task, key: jax.Array, polish: bool, searches: list[Search]) -> None:
        self.algorithm, self.task, self.key, self.polish = algorithm, task, key, polish
        self.searches = searches or [Search.begin(algorithm, self._first_task(), key)]
        self.known = Known(task)
        self.queued = np.zeros((0, task.space.dim), task.space.dtype)
        self.outstanding = self.spares = self.nfailed = 0
        self.first_error = ""
        self.first: Finished | None = None
        self.guard: Callable[[np.ndarray], Outcome] | None = None
        self.log: Log | None = None
        self._away: collections.Counter[bytes] = collections.Counter()
        self._spare: tuple[int, Job] | None = None
        self._screened = 0

    @property
    def search(self) -> Search:
        return self.searches[-1]

    @property
    def nfev(self) -> int:
        return self.search.nfev

    @property
    def needs_no_host(self) -> bool:
        """Whether whole generations may run compiled, because Python has nothing to do at each point."""
        between = self.search.counts.turn <= 0 and self.search.counts.told == 0
        return between and not (len(self.known) or len(self.queued) or self.log or self.guard)

    def ask(self, count: int | None = None) -> Job | None:
        """Points that have not gone out yet: at most `count`, or else the rest of the batch. None if there are none."""
        if len(self.queued) and (job := self._from_queue(count)):
            return job
        if (count is None and self.outstanding and len(self.queued)) or self.settle():
            return None
        search = self.search
        batch, room = search.batch, search.counts.budget - search.nfev - self.outstanding
        rows = batch.fresh()[: max(0, room if count is None else min(room, count))]
        if len(rows):
            return self.hand_out(rows, watched=count is not None)
        if count is None or room <= 0 or not traits(search.algorithm).learns_from_any_point:
            return None
        return self._spares(min(room, count))

    def hand_out(self, rows: np.ndarray, watched: bool = True) -> Job:
        """Give out rows of the open batch. While `watched` ones are away, no spare point repeats them."""
        batch = self.search.batch
        self.search.batch = batch.with_handed(rows)
        job = Job(batch.x[rows], None if batch.keys is None else batch.keys[rows], rows + (batch.number << _ROW_BITS))
        return self.leaving(job, watched)

    def leaving(self, job: Job, watched: bool = True) -> Job:
        self.outstanding += len(job.x)
        if watched:
            self._away.update(self.known.names(job.x))
        return job

    def rows_of(self, job: Job) -> np.ndarray:
        """Each point's row in the open batch, or `LOOSE`. Earlier batches have lower numbers."""
        batch = self.search.batch_if_open
        number = 0 if batch is None else batch.number
        rows = job.tickets - (number << _ROW_BITS)
        return np.maximum(rows, LOOSE, out=rows) if number else np.full(len(rows), LOOSE)

    def tell(self, finished: Finished, logged: bool = False) -> None:
        """Take the values of points that went out."""
        job, outcome, _, failure = finished
        admitted = self.search.admit(outcome)
        try:
            if self.log is not None and not logged:
                self.log.write(job.x, outcome, finished.seconds, bool(failure))
        finally:  # a full disk loses no value
            self._take(finished, admitted)

    def _take(self, finished: Finished, admitted: Outcome) -> None:
        job, outcome, _, failure = finished
        search, rows = self.search, self.rows_of(job)
        self.outstanding -= len(job.x)
        if rows.min() >= 0 and not np.count_nonzero(search.batch.told[rows]):
            search.tell(rows, admitted)
        else:
            for row in range(len(rows)):
                self._tell_one(job.take(slice(row, row + 1)), outcome.take(slice(row, row + 1)))
        if self._away:
            self._away -= collections.Counter(self.known.names(job.x))
        if self.first is None and not failure:
            self.first = finished if job.keys is not None else Finished(job.take(slice(1)), outcome.take(slice(1)))
        if failure:
            self.nfailed, self.first_error = self.nfailed + len(job.x), self.first_error or failure

    def add_known(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take in evaluations that cost no budget."""
        new = np.array([place is None for place in self.known.find(x)], bool)
        if new.any():
            x, outcome = x[new], outcome.take(new)
            self.search.admit(outcome)
            best = self.known.add(x, outcome)[:1]
            self.search.note(x[best], outcome.take(best)._replace(skipped=np.ones(1, bool)))

    def add_queued(self, x: np.ndarray) -> None:
        """Have these points evaluated first, each once."""
        names, taken = self.known.names(x), set(self.known.names(self.queued))
        rows = {
            name: row
            for row, (name, place) in enumerate(zip(names, self.known.find(x), strict=True))
            if place is None and name not in taken
        }
        x = x[list(rows.values())]
        if self.guard is not None and len(x):
            x = x[~self.guard(x).skipped]
        self.queued = np.concatenate([self.queued, x])

    def settle(self) -> bool:
        """Go on until some point needs a value. Returns whether the campaign is done instead."""
        while True:
            search = self.search
            if search.counts.done:
                if not self.begin_polish():
                    return True
            elif search.batch.is_full or self._is_cut_short():
                search.close_batch()
            elif not ((len(self.known) or self.guard) and self._fill_in()):
                return False

    def settle_unless_queued(self) -> bool:
        """`settle`, but an algorithm is not begun before the points that are to guide it have their values."""
        if len(self.queued) and self._is_unbegun() and not self._is_cut_short():
            return False
        return self.settle()

    def begin_polish(self) -> bool:
        """If a polish is to follow the search that has ended, begin it."""
        if len(self.searches) > 1 or not self.polish:
            return False
        run = self.search.snapshot()
        progress = jax.device_get(run.progress)
        if progress.nfev >= self.task.budget or status_of(progress, Status.RUNNING, np) != Status.BUDGET:
            return False
        self.searches.append(Search.begin(Polish(), replace(self.task, x0=progress.position), self.key, run))
        return True

    def extend(self, budget: int, target: float | None) -> None:
        """Let the algorithm go on from where the campaign stands."""
        self.task, first = replace(self.task, budget=budget, target=target), self.searches[0]
        first.extend(self._first_task().budget, target, None if self.search is first else self.search.snapshot())
        del self.searches[1:]

    def drop_polish(self) -> None:
        """Leave the polish's share of the budget unspent, but keep what it has found."""
        self.polish = False
        self.extend(max(self.searches[0].task.budget, self.nfev), self.task.target)

    def result(self, unfinished: Status = Status.RUNNING, compiled: bool = False) -> Result:
        """The result so far. `unfinished` is its status if it has not reached its end."""
        more_to_come = self.search.counts.budget < self.task.budget and len(self.searches) == 1 and self.polish
        result = summarize(self.search, self.known, unfinished, more_to_come)
        first_error = self.first_error if result.status in (Status.FAILED, Status.ONLY_NAN) else ""
        return replace(result, compiled=compiled, nfailed=self.nfailed, first_error=first_error)

    def _first_task(self) -> Task:
        budget, dim = self.task.budget, self.task.space.dim
        reserve = min(int(_POLISH_SHARE * budget), _POLISH_GRADIENTS * (dim + 1)) if self.polish else 0
        return replace(self.task, budget=budget - reserve)

    def _is_cut_short(self) -> bool:
        """Whether points from outside the open batch have spent the budget or met the target."""
        search = self.search
        if search.nfev >= search.counts.budget:
            return True
        return bool(self.task.target is not None and len(self.known) and jax.device_get(search.state.run.progress).done)

    def _tell_one(self, job: Job, outcome: Outcome) -> None:
        if not self._is_unbegun():
            self.settle()
        search, rows = self.search, self.rows_of(job)
        if len(self.queued):
            self.queued = self.queued[(self.queued != job.x).any(axis=1)]
        if rows[0] >= 0 and not search.batch.told[rows[0]]:
            search.tell(rows, outcome)
        elif search.counts.done or self._is_unbegun() or not traits(search.algorithm).learns_from_any_point:
            search.note(job.x, outcome)
            self.known.add(job.x, outcome)
        else:
            # A late result takes a slot whose own point has not gone out, if there is one.
            batch = search.batch
            free = np.flatnonzero(batch.wanted & ~batch.told)
            search.tell(free[np.lexsort((-free, batch.handed[free]))[:1]], outcome, job.x)

    def _is_unbegun(self) -> bool:
        batch = self.search.batch_if_open
        untouched = batch is not None and batch.outcome is None and not batch.handed.any()
        return untouched and len(self.searches) == 1 and self.search.at_first_batch

    def _fill_in(self) -> bool:
        """Give the open batch what needs no call of the objective. Returns whether that changed anything."""
        known = self.known
        if known.unshown and self.search.task.x0 is None and self._is_unbegun():
            task, shape = replace(self.search.task, x0=known.take(known.unshown[:1])[0][0]), self.search.shape
            self.searches[0] = Search.begin(self.algorithm, task, self.key, self.search.state.run)
            self.search.shape = shape
        search = self.search
        if self._screened == search.batch.number and not known.unshown:
            return False
        self._screened, before = search.batch.number, search.batch
        rows = np.flatnonzero(before.wanted & ~before.handed & ~before.told)
        found = {row: place for row, place in zip(rows, known.find(before.x[rows]), strict=True) if place is not None}
        if found:
            self._skip(np.array(list(found)), known.take(list(found.values()))[1])
            known.unshown = [place for place in known.unshown if place not in found.values()]
        if known.unshown:
            self._show_known()
        rows = np.flatnonzero(search.batch.wanted & ~search.batch.handed & ~search.batch.told)
        if self.guard is not None and len(rows) and (outcome := self.guard(before.x[rows])).skipped.any():
            self._skip(rows[outcome.skipped], outcome.take(outcome.skipped))
        return search.batch is not before

    def _show_known(self) -> None:
        """Known points take the places of the algorithm's own, but for `x0`. Any algorithm allows that at first."""
        search, batch = self.search, self.search.batch
        if not (search.at_first_batch or traits(search.algorithm).learns_from_any_point):
            self.known.unshown = []
        first = int(search.at_first_batch and search.task.x0 is not None)
        rows = (first + np.flatnonzero(~(batch.handed | batch.told)[first:]))[: len(self.known.unshown)]
        if len(rows):
            x, outcome = self.known.take(self.known.unshown[: len(rows)])
            self._skip(rows, outcome, x)
            del self.known.unshown[: len(rows)]

    def _skip(self, rows: np.ndarray, outcome: Outcome, x: np.ndarray | None = None) -> None:
        self.search.tell(rows, outcome, x)
        self.search.batch = self.search.batch.with_handed(rows)

    def _from_queue(self, count: int | None) -> Job | None:
        room = 0 if self.search.counts.done else self.search.counts.budget - self.nfev - self.outstanding
        here = [not self._away[name] for name in self.known.names(self.queued)]
        x = self.queued[here][: max(0, room if count is None else min(room, count))]
        if not len(x):
            return None
        keys = None
        if self.task.stochastic:
            seeds = [*np.asarray(self.search.state.key_words), self.nfev + self.outstanding]
            keys = np.random.default_rng(seeds).integers(2**32, size=(len(x), 2), dtype=np.uint32)
        return self.leaving(Job(x, keys, np.full(len(x), LOOSE)))

    def _spares(self, count: int) -> Job | None:
        """More points like those of the open batch, all of whose own have gone out."""
        search = self.search
        for tries_left in reversed(range(_SPARE_TRIES)):
            if self._spare is None or self._spare[0] != search.batch.number or not len(self._spare[1].x):
                self.spares += 1
                batch = search.spare_batch(self.spares)
                rows = np.argsort(~batch.wanted, kind="stable")
                self._spare = search.batch.number, Job(batch.x, batch.keys, np.full(len(batch.x), LOOSE)).take(rows)
            job, own = self._spare[1], set(self.known.names(search.batch.x[search.batch.handed]))
            new = {name: row for row, name in reversed(list(enumerate(self.known.names(job.x))))}
            rows = np.array(sorted(row for name, row in new.items() if name not in own and not self._away[name]), int)
            job = job.take(rows) if len(rows) or tries_left else job  # a repeat is better than an idle worker
            job = job.take(np.array([place is None for place in self.known.find(job.x)], bool))
            if self.guard is not None and len(job.x):
                job = job.take(~self.guard(job.x).skipped)
            self._spare = search.batch.number, job.take(slice(count, None))
            if len(job.x):
                return self.leaving(job.take(slice(count)))
        return None
