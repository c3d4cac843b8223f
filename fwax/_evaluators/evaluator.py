"""What every evaluator offers."""

import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fwax._base.types import PyTree
from fwax._problems.outcomes import Outcome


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


class Evaluator(Protocol):
    """Attributes:
    busy: How many points it holds that have not been collected.
    error: What a call raised. Nothing more is begun after that, and what has begun can still be collected.
    """

    busy: int
    error: BaseException | None

    def submit(self, job: Job) -> None:
        """Take on some points."""

    def collect(self, due: float) -> list[Finished]:
        """What has ended. It returns by about the time `due`, unless a call in this thread takes longer."""

    def cancel(self, lets_calls_end: bool) -> None:
        """Drop what has not begun. Unless it `lets_calls_end`, it also ends the calls that fwax is able to end."""

    def close(self) -> None:
        """Leave nothing of its own running."""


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
