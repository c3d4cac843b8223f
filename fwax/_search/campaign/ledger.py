"""The table of a campaign's points. Nothing else knows or changes what has become of a point."""

import math
import time
from typing import NamedTuple

import numpy as np

from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.outcomes import Outcome, OutcomeShape, in_shape
from fwax._problems.space import Space
from fwax._problems.task import Task
from fwax._search.campaign.ranking import best_rows

# Checkpoints hold these numbers, so they never change.
QUEUED, OUT, TOLD, FAILED = range(4)
# A point comes from the algorithm, from the untried part of a discrete space, from a user who wants it evaluated,
# from an earlier session of this campaign, or from a user who brings its value too.
ALGORITHM, UNTRIED, USER, EARLIER, KNOWN = range(5)
NO_SLOT = -1
# Of a space that is not discrete, the latest told points are kept, up to about this many numbers.
_MOST_NUMBERS = 2**21


class Rows(NamedTuple):
    """Points that wait to go out, are out, or were told during the algorithm's open batch, in the order of `number`.

    Attributes:
        keys: The words of each point's key, for a stochastic objective.
        slot: Its row in the open batch.
        sent: The time at which it went out.
    """

    number: np.ndarray
    x: np.ndarray
    keys: np.ndarray | None
    origin: np.ndarray
    status: np.ndarray
    slot: np.ndarray
    sent: np.ndarray

    def take(self, places: np.ndarray | slice) -> "Rows":
        return Rows(*(column if column is None else column[places] for column in self))  # type: ignore[arg-type]


class ToldPoints(NamedTuple):
    """Points with their values."""

    x: np.ndarray
    origin: np.ndarray
    outcome: Outcome

    def take(self, places: np.ndarray | slice) -> "ToldPoints":
        return ToldPoints(self.x[places], self.origin[places], self.outcome.take(places))

    def join(self, other: "ToldPoints") -> "ToldPoints":
        x, origin = np.concatenate([self.x, other.x]), np.concatenate([self.origin, other.origin])
        return ToldPoints(x, origin, joined(self.outcome, other.outcome))


class FormerAnswer(NamedTuple):
    """The answer of an algorithm that has since started again, with what only its swarm knew of it."""

    x: np.ndarray
    value: np.ndarray
    value_error: np.ndarray | None = None
    residuals: np.ndarray | None = None
    errors: np.ndarray | None = None
    covariance: np.ndarray | None = None


class Ledger:
    """Read its attributes freely, and change them only through its methods.

    Attributes:
        to_inject: Told points that the algorithm is still to learn of, best first.
        is_discrete: The points can be counted and their values are exact, so none is evaluated twice.
        constraint_counts: How many constraints and equalities each value comes with. None until one has shown it.
        former: The answer from before the algorithm had to start again, if it had to.
        first: Some early calls, by which a checkpoint knows its problem.
        sources: Digests of the tables of known points that have been taken in.
    """

    def __init__(
        self,
        task: Task,
        keeps_all: bool,
        rows: Rows | None = None,
        next_number: int = 0,
        nfailed: int = 0,
        constraint_counts: tuple[int, int] | None = None,
    ) -> None:
        """Told points are kept if they may be looked up. `keeps_all` keeps the others too, to know a second tell."""
        self._task, self._size, self._keeps_all = task, task.space.size, keeps_all
        self.is_discrete = self._size < math.inf and not (task.noisy or task.stochastic)
        x, none = np.zeros((0, task.space.dim), task.space.dtype), np.zeros(0, int)
        keys = np.zeros((0, 2), np.uint32) if task.stochastic else None
        self._no_rows = Rows(none, x, keys, none, none, none, np.zeros(0))
        self.rows, self.next_number, self.constraint_counts = rows or self._no_rows, next_number, constraint_counts
        self.to_inject = self._table = ToldPoints(x, none, Outcome(np.zeros(0)))
        self._filled, self._place_of = 0, dict[bytes, int]()
        self.nfailed, self.first_error, self.sources = nfailed, "", set[str]()
        self.first: Finished | None = None
        self.former: FormerAnswer | None = None

    @property
    def told(self) -> ToldPoints:
        return self._table.take(slice(self._filled))

    @property
    def known_count(self) -> int:
        """How many points `look_up` would find."""
        return len(self._place_of)

    @property
    def unvisited(self) -> float:
        """How many points of the space have no value yet."""
        return self._size - len(self._place_of) if self.is_discrete else math.inf

    def count(self, status: int) -> int:
        return int(np.count_nonzero(self.rows.status == status))

    def places(self, status: int) -> np.ndarray:
        return (self.rows.status == status).nonzero()[0]

    def ready(self) -> np.ndarray:
        """The places of the queued points that may go out. In a discrete space, a repeat waits for its value."""
        queued = self.places(QUEUED)
        return queued[self.novel(self.rows.x[queued], self.places(OUT))] if self.is_discrete else queued

    def novel(self, x: np.ndarray, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The indices of the positions that repeat neither an earlier one nor a row at these places."""
        first = {name: index for index, name in reversed(list(enumerate(names_of(self._task.space, x))))}
        for name in names_of(self._task.space, self.rows.x[places]):
            first.pop(name, None)
        return np.array(sorted(first.values()), int)

    def look_up(self, x: np.ndarray) -> tuple[np.ndarray, ToldPoints]:
        """Which positions have a value that need not be paid for again, and those values."""
        places = np.array([self._place_of.get(name, -1) for name in names_of(self._task.space, x)], int)
        return places >= 0, self._table.take(places[places >= 0])

    def is_borrowed(self, x: np.ndarray) -> np.ndarray:
        """Which positions the user brought with their values."""
        found, told = self.look_up(x)
        found[found] = told.origin == KNOWN
        return found

    def enqueue(self, x: np.ndarray, keys: np.ndarray | None, origin: int, slots: np.ndarray | None = None) -> None:
        count, number = len(x), self.new_numbers(len(x))
        slots = np.full(count, NO_SLOT) if slots is None else slots
        new = Rows(number, x, keys, np.full(count, origin), np.zeros(count, int), slots, np.zeros(count))
        if len(self.rows.x):
            new = Rows(*(a if a is None else np.concatenate([a, b]) for a, b in zip(self.rows, new, strict=True)))  # type: ignore[arg-type]
        self.rows = new

    def new_numbers(self, count: int) -> np.ndarray:
        self.next_number += count
        return np.arange(self.next_number - count, self.next_number)

    def skip_numbers(self, since: int, taken: int) -> None:
        """The log has numbers up to `taken`. Queued points that were numbered from `since` on get others."""
        later = self.rows.number[(self.rows.status == QUEUED) & (self.rows.number >= since)]
        first = int(later[0]) if len(later) else self.next_number
        gap = max(0, taken + 1 - first)
        self.rows.number[self.rows.number >= first] += gap
        self.next_number += gap

    def hand_out(self, places: np.ndarray) -> Job:
        rows = self.rows
        rows.status[places], rows.sent[places] = OUT, time.time()
        return self.job(places)

    def job(self, places: np.ndarray) -> Job:
        rows = self.rows
        return Job(rows.x[places], None if rows.keys is None else rows.keys[places], rows.number[places])

    def seconds_out(self, job: Job) -> list[float]:
        sent = self.rows.sent[self.rows.number.searchsorted(job.tickets)]
        return np.where(sent > 0, np.maximum(time.time() - sent, 0), 0).tolist()

    def recall(self) -> None:
        """Queue again the points that were out when a run ended."""
        self.rows.status[self.places(OUT)] = QUEUED

    def withdraw(self, places: np.ndarray) -> None:
        """Take points off the queue that need no call."""
        if len(places):
            self.rows = self.rows.take(np.delete(np.arange(len(self.rows.x)), places))

    def record(self, finished: Finished) -> np.ndarray:
        """Take the values of points that are out or queued, and return their places."""
        job, outcome = finished.job, finished.outcome
        places = self.rows.number.searchsorted(job.tickets)
        self.rows.status[places] = FAILED if finished.failure else TOLD
        origin = self.rows.origin[places]
        self.constraint_counts = self.constraint_counts or self.constraint_counts_in(outcome)
        if self._keeps_all or self.is_discrete or np.count_nonzero(origin):
            self.keep(ToldPoints(job.x, origin, outcome))
        if finished.failure:
            self.nfailed, self.first_error = self.nfailed + len(places), self.first_error or finished.failure
        elif self.first is None:
            whole = slice(None if self._task.stochastic else 1)  # a stochastic batch can only be repeated whole
            self.first = Finished(job.take(whole), outcome.take(whole))
        return places

    def end_batch(self) -> None:
        """The algorithm has moved on: its queued points lapse, and those that are out will come back late."""
        rows = self.rows
        stays = (rows.status == OUT) | ((rows.status == QUEUED) & (rows.origin != ALGORITHM))
        self.rows = rows._replace(slot=np.full(len(stays), NO_SLOT)).take(stays) if stays.any() else self._no_rows

    def detach_from_batch(self) -> None:
        """The algorithm starts again, but the points that it had asked for are still to be evaluated."""
        self.rows.origin[self.rows.origin == ALGORITHM] = EARLIER
        self.end_batch()

    def keep(self, new: ToldPoints) -> None:
        """Add to the told points. Their residuals would take too much room."""
        new = new._replace(outcome=new.outcome._replace(residuals=None))
        if new.outcome.skipped is None:  # a point that was barred has only some of its constraints
            self.constraint_counts = self.constraint_counts or self.constraint_counts_in(new.outcome)
        half = 1 + _MOST_NUMBERS // (2 * self._task.space.dim + 32)
        if not self.is_discrete and self._filled + len(new.x) > 2 * half:
            new = self.told.join(new.take(slice(-half, None))).take(slice(-half, None)).join(self.to_inject)
            self._filled, self._place_of = 0, {}
        start, stop, shape = self._filled, self._filled + len(new.x), OutcomeShape.of(self._table.outcome)
        if stop > len(self._table.x) or OutcomeShape.of(new.outcome) > shape:
            self._table = self.told.join(new).take(np.arange(2 * stop) % max(1, stop))
        else:
            columns = [*new[:2], *_tables(new.outcome, shape)]
            for ours, theirs in zip([*self._table[:2], *self._table.outcome], columns, strict=True):
                if ours is not None:
                    ours[start:stop] = theirs
        self._filled = stop
        # The algorithm's own points are not looked up in a continuous space, or every run would have to do so.
        if len(kept := np.flatnonzero((new.origin != ALGORITHM) | self.is_discrete)):
            if (new.origin == KNOWN).any():  # of a point that was measured twice, the better value is found
                kept = np.append(kept, kept[best_rows(new.outcome.take(kept), self._task.sign)[::-1]])
            self._place_of.update(zip(names_of(self._task.space, new.x[kept]), (start + kept).tolist(), strict=True))

    def add_to_inject(self, new: ToldPoints) -> None:
        both = self.to_inject.join(new._replace(outcome=new.outcome._replace(residuals=None)))
        self.to_inject = both.take(best_rows(both.outcome, self._task.sign))

    def mark_injected(self, x: np.ndarray) -> None:
        injected = set(names_of(self._task.space, x))
        names = names_of(self._task.space, self.to_inject.x)
        self.to_inject = self.to_inject.take(np.array([name not in injected for name in names], bool))

    def set_first(self, first: Finished | None) -> None:
        self.first = first

    def set_former(self, former: FormerAnswer) -> None:
        self.former = former

    def constraint_counts_in(self, outcome: Outcome) -> tuple[int, int] | None:
        """How many constraints and equalities came with these values. None for failures that came with neither."""
        shape = OutcomeShape.of(outcome)
        if shape.constraints or shape.equalities:
            return shape.constraints, shape.equalities
        return (0, 0) if not shape.constrained and np.any(self._task.sign.flat[0] * outcome.fun < np.inf) else None


def names_of(space: Space, x: np.ndarray) -> list[bytes]:
    """Positions that stand for the same point have the same name."""
    return [row.tobytes() for row in space.numbers(x) + 0.0] if len(x) else []  # adding 0 turns -0 into 0


def joined(first: Outcome, second: Outcome) -> Outcome:
    """The rows of both, in the fuller of their shapes."""
    shape = max(OutcomeShape.of(first), OutcomeShape.of(second))
    pairs = zip(_tables(first, shape), _tables(second, shape), strict=True)
    return Outcome(*(ours if ours is None else np.concatenate([ours, theirs]) for ours, theirs in pairs))


def _tables(outcome: Outcome, shape: OutcomeShape) -> Outcome:
    return (outcome if OutcomeShape.of(outcome) == shape else in_shape(outcome, shape, float))._replace(skipped=None)
