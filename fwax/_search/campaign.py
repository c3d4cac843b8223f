"""Hands out points and takes back their values, in any order. `minimize`, `pareto` and `AskTell` all stand on it."""

import collections
import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, traits
from fwax._algorithms.polish import Polish
from fwax._base.types import PyTree
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._problems.task import Task
from fwax._runs.result import Result, Status, status_of
from fwax._search.known import Known, best_rows
from fwax._search.search import Search
from fwax._search.summary import summarize
from fwax._search.untried import untried
from fwax._storage.log import Log

_POLISH_SHARE, _POLISH_GRADIENTS = 0.1, 300
_SPARE_TRIES, _MOST_AUX = 20, 16
# After this many batches of known points, a discrete search is given untried ones, and then ever more.
_PATIENCE, _MOST_UNTRIED = 8, 1_024
# A ticket is a batch's number and a row of it, or this for a point that belongs to no batch.
LOOSE, _ROW_BITS = -1, 32


class Campaign:
    """A user's whole effort on one problem.

    Attributes:
        searches: The algorithm's, and then the polish once it has begun. Each goes on from the one before.
        queued: Positions to evaluate before the algorithm's own, until they have values.
        outstanding: How many points have gone out and not come back.
        remembers: Every evaluation becomes known, since the space has so few points that they come up again.
        idle: Batches in a row that needed no call.
        spares: How many spare batches have been made.
        first: The first call that gave a value, by which a checkpoint knows its problem.
        guard: Measures the `keep_feasible` constraints at some positions.
    """

    def __init__(self, algorithm: Algorithm, task: Task, key: jax.Array, polish: bool, searches: list[Search]) -> None:
        self.algorithm, self.task, self.key, self.polish = algorithm, task, key, polish
        self.searches = searches or [Search.begin(algorithm, self._first_task(), key)]
        self.known = Known(task)
        self.queued = np.zeros((0, task.space.dim), task.space.dtype)
        self.outstanding = self.spares = self.nfailed = self.idle = self._aux_kept = 0
        self._size = task.space.size
        self.remembers = self._size < math.inf and not (task.noisy or task.stochastic)
        self.aux: dict[bytes, PyTree] = {}
        self.first_error = ""
        self.first: Finished | None = None
        self.guard: Callable[[np.ndarray], Outcome] | None = None
        self.log: Log | None = None
        self._away: collections.Counter[bytes] = collections.Counter()
        self._spare: tuple[int, Job] | None = None
        self._screened = 0, 0

    @property
    def search(self) -> Search:
        return self.searches[-1]

    @property
    def nfev(self) -> int:
        return self.search.nfev

    @property
    def is_exhausted(self) -> bool:
        return self.remembers and self.known.distinct >= self._size

    @property
    def done(self) -> bool:
        return bool(self.search.counts.done) or self.is_exhausted

    @property
    def needs_no_host(self) -> bool:
        """Whether whole generations may run compiled, because Python has nothing to do at each point."""
        between = self.search.counts.turn <= 0 and self.search.counts.told == 0
        return between and not (len(self.queued) or self.log or self.guard or self.remembers or self.known.was_given)

    def ask(self, count: int | None = None) -> Job | None:
        """Points that have not gone out yet: at most `count`, or else the rest of the batch. None if there are none."""
        if len(self.queued) and (job := self._from_queue(count)):
            return job
        if (count is None and self.outstanding and len(self.queued)) or self.settle():
            return None
        search = self.search
        batch, room = search.batch, search.counts.budget - search.nfev - self.outstanding
        if len(self.queued) and (job := self._from_queue(count)):
            return job
        rows = batch.fresh()
        rows = rows[self._firsts(batch.x[rows])] if self.remembers else rows
        if len(rows := rows[: max(0, room if count is None else min(room, count))]):
            return self.hand_out(rows, watched=count is not None or self.remembers)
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
        job, outcome, _, failure, _ = finished
        admitted = self.search.admit(outcome)
        try:
            if self.log is not None and not logged:
                self.log.write(job.x, outcome, finished.seconds, bool(failure))
        finally:  # a full disk loses no value
            self._take(finished, admitted)

    def _take(self, finished: Finished, admitted: Outcome) -> None:
        job, outcome, _, failure, aux = finished
        search, rows = self.search, self.rows_of(job)
        self.outstanding -= len(job.x)
        if rows.min() >= 0 and not np.count_nonzero(search.batch.told[rows]):
            search.tell(rows, admitted)
        else:
            for row in range(len(rows)):
                self._tell_one(job.take(slice(row, row + 1)), outcome.take(slice(row, row + 1)))
        if self.remembers:
            new = self.known.find(job.x) < 0
            self.known.add(job.x[new], outcome.take(new), show=False)
        if aux:
            self.aux = dict(zip(self.aux_names(job.x, outcome.fun), aux, strict=True)) | self.aux
            if len(self.aux) > self._aux_kept + _MOST_AUX:
                self._forget_aux()
        if self._away:
            self._away -= collections.Counter(self.known.names(job.x))
        if self.first is None and not failure:
            self.first = finished if job.keys is not None else Finished(job.take(slice(1)), outcome.take(slice(1)))
        if failure:
            self.nfailed, self.first_error = self.nfailed + len(job.x), self.first_error or failure

    def add_known(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take in evaluations that cost no budget."""
        new = (self.known.find(x) < 0) | self.task.noisy
        if new.any():
            x, outcome = x[new], outcome.take(new)
            self.search.admit(outcome)
            self.known.add(x, outcome)
            best = best_rows(outcome, self.task.sign)[:1]
            self.search.note(x[best], outcome.take(best)._replace(skipped=np.ones(1, bool)))

    def add_queued(self, x: np.ndarray) -> None:
        """Have these points evaluated first, each once."""
        x = np.concatenate([self.queued, x])
        rows = self._firsts(x)
        x = x[rows[(rows >= len(self.queued)) & (self.known.find(x[rows]) < 0)]]
        if self.guard is not None and len(x):
            x = x[~self._barred(x).skipped]
        self.queued = np.concatenate([self.queued, x])

    def settle(self) -> bool:
        """Go on until some point needs a value. Returns whether the campaign is done instead."""
        while True:
            search = self.search
            if search.counts.done:
                if not self.begin_polish():
                    return True
            elif self.is_exhausted:
                return True
            elif search.batch.is_full or self._is_cut_short():
                self.idle = 0 if search.batch.nfev else self.idle + 1
                search.close_batch()
                if self.remembers and self.idle and self.idle % _PATIENCE == 0:
                    self._queue_untried()
            elif (len(self.queued) and self.idle) or not ((len(self.known) or self.guard) and self._fill_in()):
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
        if progress.nfev >= self.task.budget or status_of(progress, self.task, Status.RUNNING, np) != Status.BUDGET:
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
        result, best = self.summary(unfinished)
        if self.aux and best is not None:
            aux = [self.aux.get(name) for name in self.aux_names(*best)]
            result = replace(result, aux=aux if np.ndim(result.fun) else aux[0])
        first_error = self.first_error if result.status in (Status.FAILED, Status.ONLY_NAN) else ""
        return replace(result, compiled=compiled, nfailed=self.nfailed, first_error=first_error)

    def summary(self, unfinished: Status = Status.RUNNING) -> tuple[Result, tuple[np.ndarray, np.ndarray] | None]:
        more_to_come = self.search.counts.budget < self.task.budget and len(self.searches) == 1 and self.polish
        return summarize(self.search, self.known, Status.EXHAUSTED if self.is_exhausted else unfinished, more_to_come)

    def _forget_aux(self) -> None:
        """Keep only the answer's `aux`, as each may be as large as a trained model."""
        best = self.summary()[1]
        keep = [] if best is None else self.aux_names(*best)
        self.aux = {name: self.aux[name] for name in keep if name in self.aux}
        self._aux_kept = len(self.aux)

    def aux_names(self, x: np.ndarray, fun: np.ndarray) -> list[bytes]:
        """A point can be evaluated twice, with two values and two `aux`."""
        with np.errstate(over="ignore"):
            values = np.where(np.isfinite(fun) & (not self.task.noisy), fun, 0).astype(x.dtype)
        return [name + value.tobytes() for name, value in zip(self.known.names(x), values, strict=True)]

    def _firsts(self, x: np.ndarray) -> np.ndarray:
        """The rows that repeat neither an earlier row nor a point that is away."""
        rows = {name: row for row, name in reversed(list(enumerate(self.known.names(x)))) if not self._away[name]}
        return np.array(sorted(rows.values()), int)

    def _queue_untried(self) -> None:
        count = min(_MOST_UNTRIED, 2 ** min(self.idle // _PATIENCE + 1, 30))
        rng = np.random.default_rng([*np.asarray(self.search.state.key_words), self.nfev, self.idle])
        self.add_queued(
            untried(self.task.space, self.known, np.asarray(self.search.state.run.progress.position), count, rng)
        )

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
        if not self._is_unbegun() and (self.search.batch_if_open is None or self.search.batch.is_full):
            self.settle()
        search, rows = self.search, self.rows_of(job)
        was_queued = len(self.queued) and not (others := (self.queued != job.x).any(axis=1)).all()
        if was_queued:
            self.queued = self.queued[others]
        if rows[0] >= 0 and not search.batch.told[rows[0]]:
            search.tell(rows, outcome)
        elif (
            was_queued or search.counts.done or self._is_unbegun() or not traits(search.algorithm).learns_from_any_point
        ):
            record = search.state.run.progress.score
            search.note(job.x, outcome)
            self.known.add(job.x, outcome, show=not self.idle or bool(search.state.run.progress.score < record))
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
        if len(known.unshown) and self.search.task.x0 is None and self._is_unbegun():
            task, shape = replace(self.search.task, x0=known.take(known.unshown[:1])[0][0]), self.search.shape
            self.searches[0] = Search.begin(self.algorithm, task, self.key, self.search.state.run)
            self.search.shape = shape
        search, before = self.search, self.search.batch
        is_new, has_learnt = self._screened[0] != before.number, self._screened[1] != len(known)
        self._screened = before.number, len(known)
        # Under noise one value settles nothing, but for the known point that the search starts from.
        if (is_new or has_learnt) and len(known) and (not self.task.noisy or search.at_first_batch):
            rows = before.open_rows()
            places = known.find(before.x[rows])
            if (found := places >= 0).any():
                self._skip(rows[found], known.take(places[found])[1])
                known.unshown = known.unshown[~np.isin(known.unshown, places)]
        if len(known.unshown):
            self._show_known()
        rows = search.batch.open_rows() if is_new and self.guard is not None else np.zeros(0, int)
        if len(rows) and (outcome := self._barred(before.x[rows])).skipped.any():
            self._skip(rows[outcome.skipped], outcome.take(outcome.skipped))
        return search.batch is not before

    def _barred(self, x: np.ndarray) -> Outcome:
        assert self.guard is not None
        outcome = self.guard(x)
        if self.remembers:
            self.known.add(x[outcome.skipped], outcome.take(outcome.skipped), show=False)
        return outcome

    def _show_known(self) -> None:
        """Known points take the places of the algorithm's own, but for `x0`. Any algorithm allows that at first."""
        search, batch, known = self.search, self.search.batch, self.known
        if not (search.at_first_batch or traits(search.algorithm).learns_from_any_point):
            known.unshown = known.unshown[:0]
        first = int(search.at_first_batch and search.task.x0 is not None)
        rows = (first + np.flatnonzero(~(batch.handed | batch.told)[first:]))[: len(known.unshown)]
        if len(rows):
            x, outcome = known.take(known.unshown[: len(rows)])
            self._skip(rows, outcome, x)
            known.unshown = known.unshown[len(rows) :]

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
            job = self._spare[1]
            if not self.task.noisy:
                own = search.batch.x[search.batch.handed]
                rows = self._firsts(np.concatenate([own, job.x])) - len(own)
                # A repeat is better than an idle worker, unless the same value would come back.
                job = job.take(rows[rows >= 0]) if (rows >= 0).any() or tries_left or self.remembers else job
                job = job.take(self.known.find(job.x) < 0)
            if self.guard is not None and len(job.x):
                job = job.take(~self._barred(job.x).skipped)
            self._spare = search.batch.number, job.take(slice(count, None))
            if len(job.x):
                return self.leaving(job.take(slice(count)))
        return None
