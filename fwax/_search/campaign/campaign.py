"""Carries points between the algorithm and the ledger. `minimize`, `pareto` and `AskTell` all stand on it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, mind_equalities, traits
from fwax._algorithms.interface.feasibility import SAMPLED_ROWS
from fwax._algorithms.interface.fits import most_reserved
from fwax._algorithms.polish import Polish
from fwax._evaluators.compilation import Program
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem
from fwax._problems.task import Task
from fwax._runs.result import Status, status_of
from fwax._search.campaign.ledger import ALGORITHM, KNOWN, NO_SLOT, OUT, QUEUED, UNTRIED, USER, Ledger, ToldPoints
from fwax._search.campaign.points import positions_of
from fwax._search.campaign.ranking import best_rows
from fwax._search.campaign.summary import Summary, summarize
from fwax._search.campaign.untried_points import untried_points
from fwax._search.stepping.search import Search
from fwax._storage.descriptions import is_built_in
from fwax._storage.log import Log, lines_of

# The polish gets this share of the budget.
_POLISH_SHARE = 0.1
# It gets no more calls than this many gradients take.
_POLISH_GRADIENTS = 300
# After this many batches of known points, one of fwax's algorithms is given untried ones, and then ever more.
_PATIENCE = 8
# It is given no more than this many at a time.
_MOST_UNTRIED = 1_024
# A user's algorithm may keep to a part of the space, so it is given none. After this many such batches its run ends.
# So does a search for many optima, once every point has a value.
_MOST_IDLE = 1_000
# For a free worker, up to this many spare batches are made in search of a new point.
_SPARE_TRIES = 20


class Plan(NamedTuple):
    """What a campaign is to do. `guard` measures the `keep_feasible` constraints at some positions."""

    algorithm: Algorithm
    task: Task
    key: jax.Array
    polish: bool = False
    guard: Callable[[np.ndarray], Outcome] | None = None

    def first_task(self) -> Task:
        """The algorithm's own task, which leaves the polish its share of the budget."""
        budget, dim = self.task.budget, self.task.space.dim
        reserve = min(int(_POLISH_SHARE * budget), _POLISH_GRADIENTS * (dim + 1)) if self.polish else 0
        return replace(self.task, budget=budget - reserve)


class Campaign:
    """A user's whole effort on one problem.

    Attributes:
        searches: The algorithm's, and then the polish once it has begun. Each goes on from the one before.
        idle: Batches in a row that needed no call.
        spares: How many spare batches there have been, which gives each its own key.
    """

    def __init__(self, plan: Plan, ledger: Ledger, searches: list[Search], idle: int = 0, spares: int = 0) -> None:
        self.plan, self.ledger, self.searches, self.idle, self.spares = plan, ledger, searches, idle, spares
        self.has_several_objectives = traits(plan.algorithm).several_objectives
        self.log: Log | None = None
        self._takes_untried = ledger.is_discrete and is_built_in(plan.algorithm)
        self._is_batch_queued, self._is_current, self._guarded = False, False, 0

    @classmethod
    def begin(cls, plan: Plan, keeps_all: bool = False) -> "Campaign":
        return cls(plan, Ledger(plan.task, keeps_all), [Search.begin(plan.algorithm, plan.first_task(), plan.key)])

    def summary(self, unfinished: Status = Status.RUNNING) -> Summary:
        """The result so far. `unfinished` is its status if it has not reached its end."""
        goes_on = self.plan.polish and len(self.searches) == 1 and self._search.counts.budget < self.task.budget
        return summarize(self._search, self.ledger, Status.EXHAUSTED if self._is_exhausted else unfinished, goes_on)

    @property
    def task(self) -> Task:
        return self.plan.task

    @property
    def _search(self) -> Search:
        return self.searches[-1]

    @property
    def done(self) -> bool:
        return bool(self._search.counts.done) or self._is_exhausted

    @property
    def _is_exhausted(self) -> bool:
        """Whether every point of a discrete space has a value, or at least every point that the algorithm makes."""
        only_repeats = self.idle >= _MOST_IDLE and self.ledger.is_discrete and not self._takes_untried
        return only_repeats or self._unvisited <= 0

    @property
    def _unvisited(self) -> float:
        """A search for many optima goes on among known values, which cost nothing, for it may not have met them all."""
        return math.inf if self.task.optima and self.idle < _MOST_IDLE else self.ledger.unvisited

    @property
    def nfev(self) -> int:
        return self._search.nfev

    @property
    def nit(self) -> int:
        return self._search.counts.nit

    @property
    def npending(self) -> int:
        return self.ledger.count(OUT)

    @property
    def has_only_failed(self) -> bool:
        return self.ledger.nfailed == self.nfev and KNOWN not in self.ledger.told.origin

    @property
    def best_value(self) -> float:
        """As of the last whole batch."""
        return float(self._search.progress.fun)

    @property
    def pending(self) -> Job:
        """The points that are out, oldest first."""
        return self.ledger.job(self.ledger.places(OUT))

    @property
    def queued(self) -> Job:
        """The points that are to go out next."""
        return self.ledger.job(self.ledger.ready()[: self.room])

    @property
    def room(self) -> int:
        """How many more points may go out."""
        left = min(self._search.counts.budget - self._search.nfev, self._unvisited)
        return 0 if self._search.counts.done else max(0, int(left) - self.ledger.count(OUT))

    @property
    def needs_no_host(self) -> bool:
        """Whether whole generations may run compiled, because Python has nothing to do at each point."""
        ledger, between = self.ledger, self._search.counts.turn <= 0 and self._search.counts.told == 0
        has_others = ledger.rows.origin.any() or ledger.told.origin.any() or len(ledger.to_inject.x)
        can_be_exhausted = ledger.is_discrete and self.task.space.size <= self.task.budget
        return between and not (has_others or can_be_exhausted or self.log or self.plan.guard)

    def keep_log(self, log: Log) -> None:
        self.log = log

    def expect_late_results(self, warm_up: bool = False) -> None:
        """Values are to come back out of turn. `warm_up` compiles the first batches' programs now."""
        self._search.expect_foreign()
        if warm_up and self._search.at_first_batch:
            self._search.warm_up()

    def run_compiled(self, problem: Problem, program: Program, generations: int) -> None:
        """Run whole generations, with the objective inside the algorithm's program."""
        self.drop_batch()
        self._search.run_compiled(problem, program, generations)

    def ask(self, count: int | None = None) -> Job | None:
        """Points that have not gone out yet: at most `count`, or else all that are queued. None if there are none."""
        if self.advance() or not (room := self.room) or count == 0:
            return None
        if not len(places := self.ledger.ready()) and count is not None:
            places, room = self._more_points(), self.room
        return self.ledger.hand_out(places[: min(room, count or room)]) if len(places) and room else None

    def admit(self, outcome: Outcome) -> None:
        """Refuse a user's values if they cannot be compared with the earlier ones."""
        before, now = self.ledger.constraint_counts, self.ledger.constraint_counts_in(outcome)
        if before is not None and now is not None and now != before:
            raise ValueError(
                f"tell: these values have {now[0]} constraints and {now[1]} equalities, but earlier told or known "
                f"ones had {before[0]} and {before[1]}. Every point needs them all, with NaN for any that is unknown; "
                "to add one, begin a search with the earlier points as known=(points, values, constraints)"
            )
        mind_equalities(self.plan.algorithm, outcome.equalities is not None and before is None)
        self._search.admit(outcome)

    def tell(self, finished: Finished) -> None:
        """Take the values of points that are out or queued, even if the log is full."""
        job, outcome, each = finished[:3]
        self._search.admit(outcome)
        try:
            if self.log is not None:
                seconds = self.ledger.seconds_out(job) if math.isnan(each) else [each] * len(job.x)
                numbers = self.task.space.numbers(job.x)
                self.log.write(lines_of(numbers, None if finished.failure else outcome, seconds, job.tickets))
        finally:
            self._take(finished)

    def tell_unasked(self, numbers: np.ndarray, outcome: Outcome, is_inside: np.ndarray) -> None:
        """All are logged, with no seconds since they cost no budget. Those inside the space become known."""
        try:
            if self.log is not None:
                count = len(numbers)
                self.log.write(lines_of(numbers, outcome, [math.nan] * count, self.ledger.new_numbers(count)))
        finally:
            if is_inside.any():
                self.add_known(positions_of(self.task.space, numbers[is_inside]), outcome.take(is_inside))

    def add_known(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take in evaluations that cost no budget."""
        told, best = ToldPoints(x, np.full(len(x), KNOWN), outcome), best_rows(outcome, self.task.sign)[:1]
        if outcome.equalities is not None:  # the first rows show how closely they must hold
            best = np.union1d(np.arange(min(len(x), SAMPLED_ROWS)), best)
        self._search.note(x[best], outcome.take(best)._replace(skipped=np.ones(len(best), bool)))
        self.ledger.add_to_inject(told)
        self.ledger.keep(told)
        self._is_current = False

    def add_wanted(self, x: np.ndarray) -> None:
        """Have those of the user's points evaluated that are new."""
        x = x[self.ledger.novel(x)]
        self.add_points(x[~self.ledger.look_up(x)[0]], USER)

    def add_points(self, x: np.ndarray, origin: int) -> Job:
        """Have points evaluated that the algorithm has not asked for."""
        keys = self._random().integers(2**32, size=(len(x), 2), dtype=np.uint32) if self.task.stochastic else None
        self.ledger.enqueue(x, keys, origin)
        self._is_current = False
        return self.ledger.job(np.arange(-len(x), 0))

    def advance(self, eagerly: bool = False) -> bool:
        """Go on until some point needs a value. Returns whether the campaign is done instead.

        Args:
            eagerly: Do not wait for the user's points and the untried ones that are out.
        """
        while eagerly or not self._is_current:
            if self._search.counts.done:
                if not self.begin_polish():
                    break
            elif self._is_exhausted:
                break
            elif self._is_cut_short() or not self._needs_values(eagerly):
                self._close_batch()
            else:
                self._is_current, eagerly = True, False
        return self.done

    def begin_polish(self) -> bool:
        """If a polish is to follow the search that has ended, begin it."""
        if len(self.searches) > 1 or not self.plan.polish:
            return False
        run = self._search.snapshot()
        progress = (ended := jax.device_get(run._replace(swarm=None))).progress
        if progress.nfev >= self.task.budget or status_of(ended, self.task, Status.RUNNING, np) != Status.BUDGET:
            return False
        self.drop_batch()
        self.searches.append(Search.begin(Polish(), replace(self.task, x0=progress.position), self.plan.key, run))
        return True

    def extend(self, budget: int, target: float | None) -> None:
        """Let the algorithm go on from where the campaign stands."""
        self.plan = self.plan._replace(task=replace(self.task, budget=budget, target=target))
        first, since = self.searches[0], None
        if self._search is not first or first.counts.done or first.batch is None or not first.batch.wanted.any():
            since = None if self._search is first else self._search.snapshot()
            self.drop_batch()
        first.extend(self.plan.first_task().budget, target, since)
        self.searches, self._is_current = [first], False

    def drop_polish(self) -> None:
        """Leave the polish's share of the budget unspent, but keep what it has found."""
        self.plan = self.plan._replace(polish=False)
        self.extend(max(self.searches[0].task.budget, self._search.nfev), self.task.target)

    def drop_batch(self) -> None:
        """Call this before the search goes on to another batch."""
        self.ledger.end_batch()
        self._is_batch_queued = self._is_current = False

    def _needs_values(self, eagerly: bool) -> bool:
        """Queue the open batch, and fill in all that needs no call. Returns whether to wait for values now."""
        ledger = self.ledger
        if self._is_unbegun():  # so that the points which are to guide it can be its start
            self._answer_without_calls()
            if self._awaits_others(eagerly):
                return True
            if len(ledger.to_inject.x) and self._search.task.x0 is None and self._is_unbegun():
                self.drop_batch()
                self._search.begin_again(ledger.to_inject.x[0])
        if not self._is_batch_queued:
            batch = self._search.open_batch()
            slots = batch.free_slots()
            slots = np.setdiff1d(slots, ledger.rows.slot[ledger.rows.status <= OUT]) if len(ledger.rows.x) else slots
            ledger.enqueue(batch.x[slots], None if batch.keys is None else batch.keys[slots], ALGORITHM, slots)
            self._is_batch_queued = True
        self._answer_without_calls()
        if not self._search.open_batch().is_full or self._unvisited <= 0:
            return True
        return bool(self.idle) and (self._awaits_others(eagerly) or not self.room)

    def _answer_without_calls(self) -> None:
        """Queued points get the values that are known, known points get slots, and the guard bars what it must."""
        ledger, search = self.ledger, self._search
        # Under noise one value settles nothing, but for the known point that the search starts from.
        needs_residuals = self.task.is_fit and not ledger.is_discrete  # which the ledger does not keep
        if ledger.known_count and (not self.task.noisy or search.at_first_batch) and not needs_residuals:
            found, told = ledger.look_up(ledger.rows.x[queued := ledger.places(QUEUED)])
            if found.any():
                ledger.mark_injected(told.x[self._skip(queued[found], told.outcome)])
        if len(ledger.to_inject.x) and self._is_batch_queued:
            self._inject_known()
        if self.plan.guard is not None:
            queued = ledger.places(QUEUED)
            queued, self._guarded = queued[ledger.rows.number[queued] >= self._guarded], ledger.next_number
            if len(queued) and (barred := (outcome := self.plan.guard(ledger.rows.x[queued])).skipped).any():
                queued, outcome = queued[barred], outcome.take(barred)
                if ledger.is_discrete:
                    ledger.keep(ToldPoints(ledger.rows.x[queued], np.full(len(queued), ALGORITHM), outcome))
                self._skip(queued, outcome)

    def _skip(self, places: np.ndarray, outcome: Outcome) -> np.ndarray:
        """Take points off the queue, and give the algorithm their values for nothing. Returns which it has taken."""
        slots = self.ledger.rows.slot[places]
        self.ledger.withdraw(places)
        if (taken := self._are_free(slots)).any():
            self._search.tell(slots[taken], outcome.take(taken)._replace(skipped=np.ones(taken.sum(), bool)))
        return taken

    def _inject_known(self) -> None:
        """Known points take the slots of the algorithm's own, but for `x0`. Any algorithm allows that at first."""
        ledger, search = self.ledger, self._search
        if not (search.at_first_batch or search.learns_from_any_point):
            ledger.mark_injected(ledger.to_inject.x)
        slots = np.setdiff1d(np.flatnonzero(~search.open_batch().told), ledger.rows.slot[ledger.places(OUT)])
        slots = slots[slots >= (search.at_first_batch and search.task.x0 is not None)][: len(ledger.to_inject.x)]
        if len(slots):
            x, _, outcome = ledger.to_inject.take(slice(len(slots)))
            ledger.withdraw(np.flatnonzero(np.isin(ledger.rows.slot, slots)))
            search.tell(slots, outcome._replace(skipped=np.ones(len(slots), bool)), x)
            ledger.mark_injected(x)

    def _close_batch(self) -> None:
        self.idle = 0 if self._search.open_batch().nfev else self.idle + 1
        self.drop_batch()
        self._search.close_batch()
        if self._takes_untried and self.idle and self.idle % _PATIENCE == 0:
            self._queue_untried(min(_MOST_UNTRIED, 2 << min(self.idle // _PATIENCE, 30)))

    def _more_points(self) -> np.ndarray:
        """For a free worker when nothing is queued: the batch that the algorithm would have made with another key."""
        ledger = self.ledger
        if self.advance(eagerly=True) or len(ledger.ready()) or not self._search.learns_from_any_point:
            return ledger.ready()
        if self.task.is_fit and self.room <= most_reserved(self.task.space.dim):  # the last calls are for its errors
            return ledger.ready()
        for tries_left in reversed(range(_SPARE_TRIES)):
            self.spares += 1
            spare = self._search.spare_batch(self.spares)
            order = np.argsort(~spare.wanted, kind="stable")
            if not self.task.noisy and (tries_left or ledger.is_discrete):  # else a repeat beats an idle worker
                order = order[ledger.novel(spare.x[order])]
            ledger.enqueue(spare.x[order], None if spare.keys is None else spare.keys[order], ALGORITHM)
            self._answer_without_calls()
            if len(ledger.ready()):
                return ledger.ready()
        if self._takes_untried:
            self._queue_untried(_PATIENCE)
            self._answer_without_calls()
        return ledger.ready()

    def _queue_untried(self, count: int) -> None:
        best = np.asarray(self._search.progress.position)
        self.add_points(untried_points(self.task.space, self.ledger, best, count, self._random()), UNTRIED)

    def _take(self, finished: Finished) -> None:
        was_current, self._is_current = self._is_current, False
        places = self.ledger.record(finished)
        slots, outcome = self.ledger.rows.slot[places], finished.outcome
        if np.count_nonzero(own := self._are_free(slots)) == len(own):
            self._search.tell(slots, outcome)
            # In the midst of a batch nothing else has changed, unless points are being looked up.
            has_lookups = self.ledger.known_count or len(self.ledger.to_inject.x)
            has_ended = self._search.open_batch().is_full or self._is_cut_short()
            self._is_current = was_current and not (has_lookups or has_ended)
            return
        if own.any():
            self._search.tell(slots[own], outcome.take(own))
        told = ToldPoints(finished.job.x, self.ledger.rows.origin[places], outcome).take(~own)
        if (aside := np.isin(told.origin, (USER, UNTRIED))).any():
            self._count_aside(told.take(aside))
        self._place_late(told.take(~aside))

    def _place_late(self, late: ToldPoints) -> None:
        """A late result takes a free slot, if the algorithm can learn from it: first those whose points are not out."""
        learns = self._search.learns_from_any_point and not self.task.is_fit  # which needs its probes
        while len(late.x) and learns and not self._is_unbegun():
            if (self._search.batch is None or self._search.batch.is_full) and self.advance(eagerly=True):
                break
            if self.done or not len(free := self._search.open_batch().free_slots()):
                break
            is_out = np.isin(free, self.ledger.rows.slot[self.ledger.places(OUT)])
            slots = free[np.lexsort((-free, is_out))[: len(late.x)]]
            self._search.tell(slots, late.outcome.take(slice(len(slots))), late.x[: len(slots)])
            late, self._is_current = late.take(slice(len(slots), None)), False
        if len(late.x):
            self._count_aside(late)

    def _count_aside(self, told: ToldPoints) -> None:
        """Count points that have no slot. A fit, or an idle algorithm, is shown only those that may be the answer."""
        record = self._search.progress.score
        self._search.note(told.x, told.outcome)
        wants_any = not (self.idle or self.task.is_fit) or told.outcome.fun.ndim > 1
        if wants_any or self._search.progress.score < record:
            self.ledger.add_to_inject(told)
        self._is_current = False

    def _are_free(self, slots: np.ndarray) -> np.ndarray:
        batch = self._search.batch
        return np.zeros(len(slots), bool) if batch is None else (slots != NO_SLOT) > batch.told[slots]

    def _awaits_others(self, eagerly: bool) -> bool:
        rows = self.ledger.rows
        return bool(((rows.origin != ALGORITHM) & (rows.status <= (QUEUED if eagerly else OUT))).any())

    def _is_unbegun(self) -> bool:
        batch, rows = self._search.batch, self.ledger.rows
        if not self._search.at_first_batch or len(self.searches) > 1 or batch is None or batch.outcome is not None:
            return False
        return not ((rows.origin == ALGORITHM) & (rows.status == OUT)).any()

    def _is_cut_short(self) -> bool:
        """Whether points from outside the open batch have spent the budget or met the target."""
        search = self._search
        may_be_met = self.task.target is not None and search.has_notes
        return search.nfev >= search.counts.budget or bool(may_be_met and jax.device_get(search.progress).done)

    def _random(self) -> np.random.Generator:
        moment = [self._search.nfev, self.ledger.count(OUT), self.idle]
        return np.random.default_rng([*np.asarray(self._search.state.key_words), *moment])
