"""What every evaluator offers."""

import abc
import collections
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwax._base.types import PyTree
from fwax._evaluators.calls import Caller, Returned
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem


class Job(NamedTuple):
    """Positions to evaluate. An evaluator hands `tickets` back with the values, and does not look at them.

    Attributes:
        keys: The words of one key per point, for a stochastic objective.
    """

    x: np.ndarray
    keys: np.ndarray | None
    tickets: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Job":
        return Job(self.x[rows], None if self.keys is None else self.keys[rows], self.tickets[rows])

    def join(self, other: "Job") -> "Job":
        if not len(self.x):
            return other
        keys = None if self.keys is None or other.keys is None else np.concatenate([self.keys, other.keys])
        return Job(np.concatenate([self.x, other.x]), keys, np.concatenate([self.tickets, other.tickets]))


class Finished(NamedTuple):
    """Points whose calls have ended.

    Attributes:
        seconds: How long each call took.
        failure: Why the calls gave no value, if they gave none.
        aux: With `has_aux`, the objective's second return for each point.
    """

    job: Job
    outcome: Outcome
    seconds: float = np.nan
    failure: str = ""
    aux: Sequence[PyTree] = ()

    @classmethod
    def failed(cls, job: Job, seconds: float, failure: str) -> "Finished":
        return cls(job, Outcome(np.full(len(job.x), np.nan)), seconds, failure)


class Evaluator(abc.ABC):
    """Takes jobs, and gives them back with their values.

    Attributes:
        busy: How many points it holds that have not been collected.
        error: What a call raised. Nothing more is begun after that, and what has begun can still be collected.
    """

    def __init__(self, problem: Problem, caller: Caller) -> None:
        self._problem, self._caller, self._waiting, self.busy = problem, caller, collections.deque[Job](), 0
        self.error: BaseException | None = None

    def submit(self, job: Job) -> None:
        self._waiting.append(job)
        self.busy += len(job.x)

    @abc.abstractmethod
    def collect(self, due: float) -> list[Finished]:
        """What has ended. It returns by about the time `due`, unless a call in this thread takes longer."""

    def cancel(self, lets_calls_end: bool) -> None:
        """Drop what has not begun. Unless it `lets_calls_end`, it also ends the calls that fwax is able to end."""
        self.busy -= sum(len(job.x) for job in self._waiting)
        self._waiting.clear()

    def close(self) -> None:
        """Leave nothing of its own running."""
        self.cancel(lets_calls_end=False)

    def _finished(self, job: Job, returned: list[Returned], seconds: float) -> Finished:
        return Finished(job, self._caller.outcome(returned), seconds, "", self._caller.aux(returned))


def evaluate(evaluator: Evaluator, job: Job) -> list[Finished]:
    """Wait for all of a job's calls, on an evaluator that is idle. What one of them raises is raised here."""
    finished: list[Finished] = []
    if len(job.x):
        evaluator.submit(job)
    while evaluator.busy and evaluator.error is None:
        finished += evaluator.collect(time.monotonic() + 1)
    if evaluator.error is not None:
        raise evaluator.error
    return finished
