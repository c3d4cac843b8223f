"""Hands out points and takes back their values, in any order. `minimize`, `pareto` and `AskTell` all stand on it."""

from dataclasses import replace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, traits
from fwax._algorithms.polish import Polish
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._problems.task import Task
from fwax._runs.result import Result, Status, status_of
from fwax._search.auxes import Auxes
from fwax._search.filling import Filler
from fwax._search.known import Known, best_rows, names_of
from fwax._search.outstanding import Outstanding, job_of, loose_job, rows_in
from fwax._search.search import Search
from fwax._search.spares import Spares
from fwax._search.summary import Summary, summarize
from fwax._search.untried import untried
from fwax._storage.log import Log

_POLISH_SHARE, _POLISH_GRADIENTS = 0.1, 300
# After this many batches of known points, a discrete search is given untried ones, and then ever more.
_PATIENCE, _MOST_UNTRIED = 8, 1_024


class Campaign:
    """A user's whole effort on one problem.

    Attributes:
        searches: The algorithm's, and then the polish once it has begun. Each goes on from the one before.
        queued: Positions to evaluate before the algorithm's own, until they have values.
        idle: Batches in a row that needed no call.
        first: The first call that gave a value, by which a checkpoint knows its problem.
    """

    def __init__(self, algorithm: Algorithm, task: Task, key: jax.Array, polish: bool, searches: list[Search]) -> None:
        self.algorithm, self.task, self.key, self.polish = algorithm, task, key, polish
        self.searches = searches or [Search.begin(algorithm, self._first_task(), key)]
        self.known, self.outstanding, self.auxes = Known(task), Outstanding(task.space), Auxes(task)
        self.filler = Filler(self.known)
        self.spares = Spares(self.outstanding, self.filler, may_repeat=not self.known.remembers)
        self.queued = np.zeros((0, task.space.dim), task.space.dtype)
        self.idle, self.nfailed, self.first_error = 0, 0, ""
        self.first: Finished | None = None
        self.log: Log | None = None

    @property
    def search(self) -> Search:
        return self.searches[-1]

    @property
    def nfev(self) -> int:
        return self.search.nfev

    @property
    def done(self) -> bool:
        return bool(self.search.counts.done) or self.known.is_whole_space

    @property
    def needs_no_host(self) -> bool:
        """Whether whole generations may run compiled, because Python has nothing to do at each point."""
        between = self.search.counts.turn <= 0 and self.search.counts.told == 0
        return between and not (len(self.queued) or self.log or self.filler.guard or self.known.is_needed)

    def ask(self, count: int | None = None) -> Job | None:
        """Points that have not gone out yet: at most `count`, or else the rest of the batch. None if there are none."""
        done = self.settle_unless_queued()
        search, remembers = self.search, self.known.remembers
        room = 0 if done else search.counts.budget - search.nfev - self.outstanding.count
        if (room := room if count is None else min(room, count)) <= 0:
            return None
        if len(self.queued):
            if len(rows := self.outstanding.novel(self.queued)):
                return self.outstanding.add(loose_job(self.queued[rows[:room]], self._own_keys(len(rows[:room]))))
            if count is None or self.settle():
                return None
        batch = self.search.batch
        rows = batch.fresh()
        if len(rows := rows[self.outstanding.novel(batch.x[rows])] if remembers else rows):
            return self.hand_out(rows[:room], watched=count is not None or remembers)
        if count is None or not traits(search.algorithm).learns_from_any_point:
            return None
        job = self.spares.take(self.search, room)
        return job and self.outstanding.add(job)

    def hand_out(self, rows: np.ndarray, watched: bool = True) -> Job:
        """Give out rows of the open batch."""
        batch = self.search.batch
        self.search.batch = batch.with_handed(rows)
        return self.outstanding.add(job_of(batch, rows), watched)

    def tell(self, finished: Finished) -> None:
        """Take the values of points that went out."""
        admitted = self.search.admit(finished.outcome)
        try:
            if self.log is not None:
                self.log.write(finished.job.x, finished.outcome, finished.seconds, bool(finished.failure))
        finally:  # a full disk loses no value
            self._take(finished, admitted)

    def add_known(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take in evaluations that cost no budget."""
        if (new := (self.known.find(x) < 0) | self.task.noisy).any():
            x, outcome = x[new], outcome.take(new)
            self.search.admit(outcome)
            self.known.add(x, outcome)
            self.search.expects_foreign = True
            best = best_rows(outcome, self.task.sign)[:1]
            self.search.note(x[best], outcome.take(best)._replace(skipped=np.ones(1, bool)))

    def add_queued(self, x: np.ndarray) -> None:
        """Have these points evaluated first, each once."""
        rows = self.outstanding.novel(np.concatenate([self.queued, x])) - len(self.queued)
        x = x[rows[rows >= 0]]
        self.queued = np.concatenate([self.queued, x[self.filler.need_calls(x)]])

    def settle(self) -> bool:
        """Go on until some point needs a value. Returns whether the campaign is done instead."""
        while True:
            search = self.search
            if search.counts.done:
                if not self.begin_polish():
                    return True
            elif self.known.is_whole_space:
                return True
            elif search.batch.is_full or self._is_cut_short():
                self.idle = 0 if search.batch.nfev else self.idle + 1
                search.close_batch()
                if self.known.remembers and self.idle and self.idle % _PATIENCE == 0:
                    self._queue_untried()
            elif not self.filler.has_work or (len(self.queued) and self.idle):
                return False
            elif len(self.known.unshown) and search.task.x0 is None and self._is_unbegun():
                self._begin_at(self.known.take(self.known.unshown[:1])[0][0])
            elif not self.filler.fill(search):
                return False

    def settle_unless_queued(self) -> bool:
        """`settle`, but an algorithm is not begun before the points that are to guide it have their values."""
        return False if len(self.queued) and self._is_unbegun() and not self._is_cut_short() else self.settle()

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

    def summary(self, unfinished: Status = Status.RUNNING) -> Summary:
        more_to_come = self.search.counts.budget < self.task.budget and len(self.searches) == 1 and self.polish
        unfinished = Status.EXHAUSTED if self.known.is_whole_space else unfinished
        return summarize(self.search, self.known, unfinished, more_to_come)

    def result(self, unfinished: Status = Status.RUNNING, compiled: bool = False) -> Result:
        """The result so far. `unfinished` is its status if it has not reached its end."""
        result, x, fun = self.summary(unfinished)
        if found := self.auxes.find(x, fun):
            result = replace(result, aux=[found.get(row) for row in range(len(x))] if fun.ndim > 1 else found[0])
        first_error = self.first_error if result.status in (Status.FAILED, Status.ONLY_NAN) else ""
        return replace(result, compiled=compiled, nfailed=self.nfailed, first_error=first_error)

    def _take(self, finished: Finished, admitted: Outcome) -> None:
        (job, outcome, _, failure, aux), batch = finished, self.search.batch_if_open
        self.outstanding.remove(job)
        rows = rows_in(batch, job)
        if batch is not None and rows.min() >= 0 and not np.count_nonzero(batch.told[rows]):
            self.search.tell(rows, admitted)
        else:
            for row in range(len(rows)):
                self._take_one(job.take(slice(row, row + 1)), outcome.take(slice(row, row + 1)))
        self.known.remember(job.x, outcome)
        if len(self.queued):
            told = set(names_of(self.task.space, job.x))
            self.queued = self.queued[[name not in told for name in names_of(self.task.space, self.queued)]]
        if aux:
            self.auxes.add(job.x, outcome.fun, aux)
            if self.auxes.is_crowded:
                self.auxes.keep_only(*self.summary()[1:])
        if failure:
            self.nfailed, self.first_error = self.nfailed + len(job.x), self.first_error or failure
        elif self.first is None:  # a stochastic batch can only be repeated whole
            self.first = Finished(*(part.take(slice(None if self.task.stochastic else 1)) for part in (job, outcome)))  # type: ignore[arg-type]

    def _take_one(self, job: Job, outcome: Outcome) -> None:
        """Find a place for a value that may be late, or be of a point that the algorithm did not ask for."""
        if self.search.batch_if_open is None or self.search.batch.is_full:
            self.settle()
        search = self.search
        rows, was_queued = rows_in(search.batch_if_open, job), (self.queued == job.x).all(axis=1).any()
        if rows[0] >= 0 and not search.batch.told[rows[0]]:
            search.tell(rows, outcome)
        elif was_queued or self.done or self._is_unbegun() or not traits(search.algorithm).learns_from_any_point:
            record = search.state.run.progress.score
            search.note(job.x, outcome)
            self.known.add(job.x, outcome, show=not self.idle or bool(search.state.run.progress.score < record))
        else:  # it takes a slot whose own point has not gone out, if there is one
            free = np.flatnonzero(search.batch.wanted & ~search.batch.told)
            search.tell(free[np.lexsort((-free, search.batch.handed[free]))[:1]], outcome, job.x)

    def _first_task(self) -> Task:
        budget, dim = self.task.budget, self.task.space.dim
        reserve = min(int(_POLISH_SHARE * budget), _POLISH_GRADIENTS * (dim + 1)) if self.polish else 0
        return replace(self.task, budget=budget - reserve)

    def _is_unbegun(self) -> bool:
        batch = self.search.batch_if_open
        untouched = batch is not None and batch.outcome is None and not batch.handed.any()
        return untouched and len(self.searches) == 1 and self.search.at_first_batch

    def _begin_at(self, x0: np.ndarray) -> None:
        old = self.search
        self.searches[0] = Search.begin(self.algorithm, replace(old.task, x0=x0), self.key, old.state.run)
        self.search.shape, self.search.expects_foreign = old.shape, old.expects_foreign

    def _is_cut_short(self) -> bool:
        """Whether points from outside the open batch have spent the budget or met the target."""
        search = self.search
        if search.nfev >= search.counts.budget:
            return True
        return bool(self.task.target is not None and len(self.known) and jax.device_get(search.state.run.progress).done)

    def _random(self) -> np.random.Generator:
        moment = [self.nfev, self.outstanding.count, self.idle]
        return np.random.default_rng([*np.asarray(self.search.state.key_words), *moment])

    def _own_keys(self, count: int) -> np.ndarray | None:
        return self._random().integers(2**32, size=(count, 2), dtype=np.uint32) if self.task.stochastic else None

    def _queue_untried(self) -> None:
        count, best = min(_MOST_UNTRIED, 2 << min(self.idle // _PATIENCE, 30)), self.search.state.run.progress.position
        self.add_queued(untried(self.task.space, self.known, np.asarray(best), count, self._random()))
