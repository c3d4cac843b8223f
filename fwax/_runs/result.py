"""What every driver returns."""

import enum
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.tally import Tally
from fwax._problems.outcomes import worst_score


class Status(enum.IntEnum):
    """Why a run ended. The first four are successes."""

    BUDGET = 0
    TARGET = 1
    TIME = 2
    CALLBACK = 3
    RUNNING = 4
    INTERRUPTED = 5
    INFEASIBLE = 6
    ONLY_NAN = 7
    NO_FINITE_VALUE = 8
    UNBOUNDED = 9


_MESSAGES = {
    Status.BUDGET: "The budget is spent.",
    Status.TARGET: "The target is met.",
    Status.TIME: "The time limit, max_time, is reached.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.RUNNING: "The search has not ended yet.",
    Status.INTERRUPTED: "An exception interrupted the search.",
    Status.INFEASIBLE: "No feasible point was found; x violates the constraints least. Check that they can be met.",
    Status.ONLY_NAN: "No finite value was seen: every point gave NaN. Check the objective and the bounds.",
    Status.NO_FINITE_VALUE: "No finite value was seen: every point gave inf or NaN. Check the objective.",
    Status.UNBOUNDED: "The best value is not finite: the objective is infinitely good at x. Check it there.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run. From `run` its fields are JAX arrays; from `minimize`, NumPy arrays and numbers.

    Attributes:
        x: The best point evaluated, shaped like the bounds. With several objectives, a row per point of the front.
        fun: The objective at `x`; infinite if only NaN was seen.
        violation: The summed constraint violation at `x`; 0 if it is feasible.
        nfev: Evaluations that counted.
        nit: Generations.
        status: A `Status`.
        history: The best value so far, at up to 128 moments of the run, closer together early on.
        history_nfev: The evaluations made by each of those moments.
        compiled: Whether the objective was compiled, or called from a Python loop.
    """

    x: Any
    fun: Any
    violation: Any
    nfev: Any
    nit: Any
    status: Any
    history: Any = field(repr=False)
    history_nfev: Any = field(repr=False)
    compiled: bool = field(metadata={"static": True})

    @property
    def success(self) -> Any:
        """Whether the run ended normally, at a feasible point with a finite value."""
        return self.status <= int(Status.CALLBACK)

    @property
    def message(self) -> Any:
        """The status in words; a list of them for a batch of runs."""
        return np.array([_MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()


def status_of(tally: Tally, unfinished: Status, xp: Any) -> Any:
    """The status code of a run, given what to call it if neither its budget nor its target has ended it."""
    reasons = {
        Status.ONLY_NAN: tally.score == worst_score(tally.score.dtype),
        Status.INFEASIBLE: tally.violation > 0,
        Status.NO_FINITE_VALUE: xp.isinf(tally.fun) & (tally.score > 0),
        Status.UNBOUNDED: xp.isinf(tally.fun),
        Status.TARGET: tally.on_target,
        Status.BUDGET: tally.done,
    }
    return xp.select(list(reasons.values()), [np.int32(status) for status in reasons], np.int32(unfinished))
