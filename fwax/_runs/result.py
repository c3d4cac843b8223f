"""What every way of running an algorithm returns."""

import collections
import enum
import html
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, answer
from fwax._algorithms.interface.archive import Archive
from fwax._algorithms.interface.covariance import Errors
from fwax._algorithms.interface.fits import fit_of
from fwax._base.pytrees import choose, keeping_order
from fwax._base.types import Numbers, NumPyOrJax, Point, PyTree
from fwax._problems.outcomes import worst_score
from fwax._problems.task import Task
from fwax._runs.generations import RunState
from fwax._runs.runaway import has_run_away
from fwax._runs.showing import brief


class Status(enum.IntEnum):
    """Why a run ended. The first four, `EXHAUSTED` and `CONVERGED` are successes.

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
    CONVERGED = 12
    BAD_BOUNDS = 13
    BAD_SCALE = 14
    BAD_ARGUMENT = 15
    NOT_CONVERGED = 16
    NO_DATA = 17
    BAD_DATA = 18
    BAD_SIGMA = 19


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
    Status.UNBOUNDED: "No finite optimum was found: the objective is infinitely good at x, or still improves far out.",
    Status.EXHAUSTED: "The space is exhausted: no more points are left to try, or the algorithm makes no new ones.",
    Status.FAILED: "No finite value was seen: every call failed, so the run stopped.",
    Status.CONVERGED: "The answer is confirmed: searches from independent starts have converged to its value.",
    Status.BAD_BOUNDS: "No call was made: the traced bounds are reversed, not finite, or not positive with log=True.",
    Status.BAD_SCALE: "No call was made: the traced scale is not a positive, finite number.",
    Status.BAD_ARGUMENT: "No call was made: a traced x0, budget, target, tolerance or setting is out of its range.",
    Status.NOT_CONVERGED: "The fit was ended before it had converged, so it has no errors. Give it more calls or time.",
    Status.NO_DATA: "No call was made: every measurement is missing.",
    Status.BAD_DATA: "No call was made: a measurement is infinite, or a count is negative.",
    Status.BAD_SIGMA: 'No call was made: a sigma is 0 or negative. For counts, pass loss="poisson" in place of sigma.',
}
_MISSED_TARGET = " The target was missed."


class Optima(NamedTuple):
    """Distinct local optima, best first: `x` is shaped like the bounds with a leading axis, and `fun` has the values.

    The pure functions always give `optima` rows. In the spare ones `fun` and the real variables are NaN.
    """

    x: Point
    fun: Numbers


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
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
        nfailed: Of `nfev`, the calls that timed out or raised an exception named in `catch`. With
            `noisy=True`, all that gave no finite value.
        failure_rate: With `noisy=True`, the share of such calls among those that measured `x`. `fun` leaves them out.
        first_error: What the first of those said.
        precision: "float64" or "float32": that of the search, and so of the points that the objective got.
        residuals: With `residuals=True`, those at `x`.
        x_error, covariance: With `residuals=True`, the standard errors, shaped like `x`, and their covariance, in the
            order in which the bounds were given. They are as SciPy's `curve_fit` defines them; infinite for a variable
            that is on a wall or that the data do not determine; and NaN if they could not be measured.
        converged: Whether a search has settled at `x`, so that it is a local optimum to that search's precision. It is
            false if the budget cut the search short, and wherever that cannot be told, as under noise.
        optima: With `optima=k`, the local optima that were found, best first, as `optima.x` and `optima.fun`.
        missed_target: Whether there was a `target`, and `x` does not meet it.

    Example:
        >>> print(fwax.minimize(lambda n: abs(n - 3), fwax.Box(1, 8, integer=True), algorithm="spso2007", budget=50))
          success: True
          message: The space is exhausted: no more points are left to try, or the algorithm makes no new ones.
              fun: 0
                x: 3
             nfev: 8
              nit: 0
    """

    x: Point
    fun: Numbers
    violation: Numbers
    nfev: Numbers
    nit: Numbers
    status: Numbers
    history: Numbers
    history_nfev: Numbers
    compiled: bool = field(metadata={"static": True})
    fun_error: Numbers = None
    aux: PyTree = None
    nfailed: Numbers = 0
    first_error: str = field(default="", metadata={"static": True})
    precision: str = field(default="float64", metadata={"static": True})
    residuals: PyTree = None
    x_error: Point = None
    covariance: Numbers = None
    converged: Numbers = False
    optima: Optima | None = None
    missed_target: Numbers = False
    failure_rate: Numbers = None

    @property
    def success(self) -> Numbers:
        """Whether the run ended normally, at a feasible point with a finite value."""
        is_normal = (self.status <= int(Status.CALLBACK)) | (self.status == int(Status.EXHAUSTED))
        is_normal |= self.status == int(Status.CONVERGED)
        return is_normal if self.x is not None or self.nfev else False

    @property
    def message(self) -> Numbers:
        """The status in words; a list of them for a batch of runs."""
        messages = np.array([_MESSAGES[status] for status in Status])[np.asarray(self.status)]
        misses = np.where(np.asarray(self.missed_target) & np.asarray(self.success), _MISSED_TARGET, "")
        messages = np.char.add(messages, misses).tolist()
        if np.ndim(self.status) == 0 and self.failure_rate:
            messages += f" At x, {self.failure_rate:.0%} of the calls gave no finite value; fun leaves those out."
        if np.ndim(self.status) == 0 and self.fun_error == np.inf and np.isfinite(self.fun):
            return f"{messages} x has not been measured again, so fun is one lucky value."
        if np.ndim(self.status) == 0 and self.status == Status.ONLY_NAN and (cause := _always_nan(self.residuals)):
            return cause
        if np.ndim(self.covariance) == 2 and self.success and _is_unmeasured(self.covariance):
            return f"{messages} x_error has not been measured: that takes a fit that has settled, and a few more calls."
        return f"{messages} The first failure was {self.first_error}" if self.first_error else messages

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
        """JAX would sort the keys of dicts, and `x_error` would no longer line up with `covariance`."""
        parts = [(jax.tree_util.GetAttrKey(name), keeping_order(getattr(self, name))) for name in _ARRAYS]
        return parts, tuple(getattr(self, name) for name in _FACTS)

    @classmethod
    def tree_unflatten(cls, facts: tuple[PyTree, ...], parts: PyTree) -> "Result":
        return cls(**dict(zip(_ARRAYS + _FACTS, (*parts, *facts), strict=True)))

    def __repr__(self) -> str:
        rows = ((name * (not line), text) for name, lines in self._shown().items() for line, text in enumerate(lines))
        return "\n".join(f"{name:>9}{': ' if name else '  '}{text}" for name, text in rows)

    def _repr_html_(self) -> str:
        cells = ((name, "<br>".join(map(html.escape, lines))) for name, lines in self._shown().items())
        rows = (f'<tr><th>{name}</th><td style="text-align: left">{text}</td></tr>' for name, text in cells)
        return f"<table>{''.join(rows)}</table>"

    def _shown(self) -> dict[str, list[str]]:
        if isinstance(self.status, jax.core.Tracer) or not isinstance(
            self.status, int | np.integer | np.ndarray | jax.Array
        ):
            shown = {"status": brief(self.status)}
        elif np.ndim(self.status):
            counts = collections.Counter(np.ravel(self.message).tolist())
            shown = {
                "success": [f"{np.count_nonzero(self.success)} of {np.size(self.status)} runs"],
                "message": [f"{message} ({count} of them)" for message, count in counts.most_common()],
            }
        else:
            shown = {"success": [str(bool(self.success))], "message": [self.message[:300]]}
        rare = {
            "fun_error": self.fun_error is not None,
            "x_error": self.x_error is not None,
            "converged": _is_any(self.converged),
            "violation": _is_any(self.violation),
            "nfailed": _is_any(self.nfailed),
        }
        names = ("fun", "fun_error", "x", "x_error", "converged", "violation", "nfev", "nfailed", "nit")
        shown |= {name: brief(getattr(self, name)) for name in names if rare.get(name, True)}
        return shown if self.optima is None else shown | {"optima": brief({"fun": self.optima.fun})}


_FACTS = tuple(each.name for each in fields(Result) if each.metadata)
_ARRAYS = tuple(each.name for each in fields(Result) if not each.metadata)


def _always_nan(residuals: PyTree) -> str:
    """Names the residuals that are to blame, unless all are."""
    places = [
        (f"{jax.tree_util.keystr(path)}{list(index)}", is_nan)
        for path, leaf in jax.tree.leaves_with_path(residuals)
        for index, is_nan in np.ndenumerate(np.isnan(leaf))
    ]
    names = [f"residuals{place}" for place, is_nan in places if is_nan]
    if not 0 < len(names) < len(places):
        return ""
    listed = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
    return f"Every point gave NaN for {listed}. Check the model's inputs there, and leave out missing data."


def _is_unmeasured(covariance: Numbers) -> bool:
    return bool(np.isnan(covariance).any() and not np.any(np.diagonal(covariance) > 0))


def _is_any(numbers: Numbers) -> bool:
    return isinstance(numbers, jax.core.Tracer) or bool(np.any(numbers))


def status_of(run: RunState, task: Task, unfinished: Status, xp: NumPyOrJax) -> Numbers:
    """The status code of a run, given what to call it if none of its own terms has ended it."""
    progress, faults = run.progress, () if task.fault is None else task.fault
    has_ended = progress.done | (unfinished == Status.TIME)
    reasons = {
        **dict(zip((Status.BAD_BOUNDS, Status.BAD_SCALE, Status.BAD_ARGUMENT), faults, strict=False)),
        Status.ONLY_NAN: progress.score == worst_score(progress.score.dtype),
        Status.INFEASIBLE: progress.violation > 0,
        Status.NO_FINITE_VALUE: xp.isinf(progress.fun) & (progress.score > worst_score(progress.score.dtype) / 2),
        Status.UNBOUNDED: (xp.isinf(progress.fun) & (progress.score < 0)) | has_run_away(run, task, has_ended, xp),
        Status.TARGET: progress.on_target,
        Status.CONVERGED: progress.is_confirmed,
        Status.BUDGET: progress.nfev >= progress.budget,
        Status.EXHAUSTED: progress.done,
    }
    return xp.select(list(reasons.values()), [np.int32(status) for status in reasons], np.int32(unfinished))


def result_of(algorithm: Algorithm, task: Task, run: RunState) -> Result:
    """The result of a run so far, in JAX."""
    progress, status = run.progress, status_of(run, task, Status.RUNNING, jnp)
    position, fun, violation, fun_error, converged, archive = answer(algorithm, task, run.swarm, progress)
    x = task.space.decode_variables(jnp.asarray(position))
    result = Result(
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
        jnp.zeros_like(status) if progress.nfailed is None else progress.nfailed,
        failure_rate=progress.failure_rate,
        precision=task.space.dtype.name,
        converged=jnp.asarray(converged) & (status != np.int32(Status.UNBOUNDED)),
        optima=None if archive is None else _padded_optima(archive, task),
        missed_target=progress.has_goal & ~progress.on_target,
    )
    if not task.is_fit:
        return result
    residuals, errors = fit_of(task, run.swarm, progress)
    return with_fit(result, residuals, errors._replace(errors=task.space.unravel(errors.errors)), jnp)


def with_fit(result: Result, residuals: Numbers, errors: Errors, xp: NumPyOrJax) -> Result:
    """A fit that was cut short is no success."""
    was_cut_short = xp.isin(result.status, np.array([Status.BUDGET, Status.TIME, Status.CALLBACK])) & ~errors.converged
    status = xp.where(was_cut_short, np.int32(Status.NOT_CONVERGED), result.status)
    converged = errors.converged & (result.violation == 0) & (result.status != np.int32(Status.UNBOUNDED))
    x_error, covariance = errors[:2]
    return replace(
        result, status=status, converged=converged, residuals=residuals, x_error=x_error, covariance=covariance
    )


def _padded_optima(archive: Archive, task: Task) -> Optima:
    archive = jax.tree.map(lambda table: table[jnp.argsort(archive.value)], archive)

    def padded(table: PyTree) -> PyTree:
        return choose(archive.is_filled, table, np.nan) if jnp.issubdtype(table.dtype, np.floating) else table

    return jax.tree.map(padded, Optima(task.space.decode_variables(archive.x), archive.value * task.sign))


def in_users_order(result: Result, task: Task) -> Result:
    """A result that comes out of `jit`, which sorts the keys of dicts."""
    x_error = None if result.x_error is None else task.space.in_order(result.x_error)
    optima = result.optima and result.optima._replace(x=task.space.in_order(result.optima.x))
    return replace(result, x=task.space.in_order(result.x), x_error=x_error, optima=optima)
