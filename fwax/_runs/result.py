"""What every way of running an algorithm returns."""

import enum
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, answer
from fwax._algorithms.interface.progress import Progress
from fwax._base.types import Numbers, NumPyOrJax, Point, PyTree
from fwax._problems.outcomes import worst_score
from fwax._problems.space import Space
from fwax._problems.task import Task
from fwax._runs.generations import RunState


class Status(enum.IntEnum):
    """Why a run ended. The first four, and `EXHAUSTED`, are successes.

    Example:
        >>> fwax.minimize(sum, [(0, 1)], algorithm="bbfwa", target=0.5).status == fwax.Status.TARGET
        True
    """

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
    EXHAUSTED = 10
    FAILED = 11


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
    Status.UNBOUNDED: "The objective has no finite optimum: it is infinitely good at x, or improves without end.",
    Status.EXHAUSTED: "The space is exhausted: the search finds no more points that it has not tried and may try.",
    Status.FAILED: "No finite value was seen: every call failed, so the run stopped.",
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
        fun_error: With `noisy=True`, the standard error of `fun`; infinite if `x` has not been measured again.
        aux: With `has_aux=True`, the objective's second return at `x`.
        nfailed: Of `nfev`, the calls that timed out or raised an exception named in `catch`.
        first_error: What the first of those said.
    """

    x: Point
    fun: Numbers
    violation: Numbers
    nfev: Numbers
    nit: Numbers
    status: Numbers
    history: Numbers = field(repr=False)
    history_nfev: Numbers = field(repr=False)
    compiled: bool = field(metadata={"static": True})
    fun_error: Numbers = field(default=None, repr=False)
    aux: PyTree = field(default=None, repr=False)
    nfailed: Numbers = field(default=0, repr=False)
    first_error: str = field(default="", repr=False, metadata={"static": True})

    @property
    def success(self) -> Numbers:
        """Whether the run ended normally, at a feasible point with a finite value."""
        is_normal = (self.status <= int(Status.CALLBACK)) | (self.status == int(Status.EXHAUSTED))
        return is_normal if self.x is not None or self.nfev else False

    @property
    def message(self) -> Numbers:
        """The status in words; a list of them for a batch of runs."""
        messages = np.array([_MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()
        return f"{messages} The first failure was {self.first_error}" if self.first_error else messages


def status_of(progress: Progress, task: Task, unfinished: Status, xp: NumPyOrJax) -> Numbers:
    """The status code of a run, given what to call it if neither its budget nor its target has ended it."""
    reasons = {
        Status.ONLY_NAN: progress.score == worst_score(progress.score.dtype),
        Status.INFEASIBLE: progress.violation > 0,
        Status.NO_FINITE_VALUE: xp.isinf(progress.fun) & (progress.score > 0),
        Status.UNBOUNDED: xp.isinf(progress.fun) | _is_far_out(progress.position, task.space, xp),
        Status.TARGET: progress.on_target,
        Status.BUDGET: progress.nfev >= progress.budget,
        Status.EXHAUSTED: progress.done,
    }
    return xp.select(list(reasons.values()), [np.int32(status) for status in reasons], np.int32(unfinished))


def _is_far_out(position: Numbers, space: Space, xp: NumPyOrJax) -> Numbers:
    """Whether the best point has come near the wall that stands in for an open side."""
    if not space.is_open:
        return False
    sides, numbers = np.array([[-1], [1]], position.dtype), space.numbers(position, xp)[None]
    return xp.any(space.open_sides() & (sides * numbers > sides * xp.asarray(space.walls(xp), position.dtype) / 100))


def result_of(algorithm: Algorithm, task: Task, run: RunState) -> Result:
    """The result of a run so far, in JAX."""
    progress, status = run.progress, status_of(run.progress, task, Status.RUNNING, jnp)
    position, fun, violation, fun_error = answer(algorithm, run.swarm, progress)
    x = task.space.decode(jnp.asarray(position))
    return Result(
        x,
        fun,
        violation,
        progress.nfev,
        progress.nit,
        status,
        *run.history,
        True,
        fun_error,
        None,
        jnp.zeros_like(status),
    )


def in_users_order(result: Result, task: Task) -> Result:
    """A result that comes out of `jit`, which sorts the keys of dicts."""
    return replace(result, x=task.space.in_order(result.x))
