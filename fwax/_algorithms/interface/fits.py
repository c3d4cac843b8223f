"""Gives any algorithm's fit its residuals and error bars, by taking over some batches to measure the slopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import jacobian as jacobians
from fwax._algorithms.interface.arena import (
    Arena,
    Batch,
    Source,
    inner_arena,
    measure,
    progress_of,
    set_progress,
    task_of,
)
from fwax._algorithms.interface.covariance import Errors, errors_at
from fwax._algorithms.interface.jacobian import Jacobian
from fwax._algorithms.interface.procedure import Procedure, Turn, wrapped
from fwax._algorithms.interface.progress import Evaluated, Progress, evaluated
from fwax._base.algebra import length
from fwax._base.branches import select, when
from fwax._base.checks import warn
from fwax._base.layout import row_of
from fwax._base.memory import require_memory
from fwax._base.types import PyTree
from fwax._problems.outcomes import is_sound, rounding_of, worst_score
from fwax._problems.task import Task
from fwax.operators._probes import lacking_points, with_rows_told
from fwax.operators._ranking import least

# A run ends with one try at the slopes for each so many evaluations per variable of its budget.
_BUDGET_PER_TRY = 30
# It never sets aside more tries than this.
_MOST_TRIES = 3
# A pure run makes a try as soon as its budget is so many times the cost of one.
_LEAST_BUDGET = 3
# A fit has settled if it has gained nothing that matters in so many evaluations per variable.
_SETTLING = 4
# A gain matters from this share of one residual's square.
_SMALL_GAIN = 0.01
# In judging a gain, a fit counts as having at least so many residuals.
_FEWEST_RESIDUALS = 100
# A fit holds about so many numbers for each residual and variable.
NUMBERS_PER_SLOPE = 12


class FitState(NamedTuple):
    """The algorithm's own swarm, and the `residuals` of the best point that it has seen, which has this `score`.

    Until some point has had a value, a residual is NaN only if it has been NaN at every point.

    Attributes:
        level, level_since: The best score after the last gain that mattered, and the evaluations made by then.
        measured_at: The evaluations made when the slopes were last taken up.
        is_held: The run has its answer, but goes on until the slopes are measured.
        holds_goal: Its target is put aside for that.
    """

    inner: PyTree
    residuals: jax.Array
    score: jax.Array
    jacobian: Jacobian
    level: jax.Array
    level_since: jax.Array
    measured_at: jax.Array
    is_held: jax.Array
    holds_goal: jax.Array


def with_errors(inner: Procedure) -> Procedure:
    outer = wrapped(inner, _around)

    def reevaluate(key: jax.Array, state: FitState, arena: Arena) -> FitState:
        """A target that was put aside while the slopes were measured counts again."""
        progress = progress_of(arena)
        set_progress(arena, progress._replace(has_goal=progress.has_goal | state.holds_goal))
        return outer.reevaluate(key, state, arena)

    return outer._replace(reevaluate=reevaluate)


def _around(turn: Turn, before: FitState | None, arena: Arena) -> tuple[FitState, PyTree]:
    """While the slopes are measured, the algorithm sees only dead rows."""
    task, progress, state = task_of(arena), progress_of(arena), before
    search_ends = _end_of_search(task, progress)
    is_measuring = jnp.bool_(False) if before is None else before.jacobian.is_busy

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal state
        x, live = jnp.asarray(batch.x), jnp.asarray(batch.live)
        if before is not None and state is not None:
            jacobian = state.jacobian
            x, live = when(is_measuring, lambda rows: _taken_over(jacobian, rows[0]), (x, live), is_cheap=True)
        points, outcome, foreign = measure(arena, x, live)
        state = state or _first_state(task, outcome.residuals.shape[1], outcome.equalities.shape[1])
        state = _with_best(state, points.value, jnp.where(points.live[:, None], outcome.residuals, np.nan))

        def learn(jacobian: Jacobian) -> Jacobian:
            has_residuals = jnp.isnan(outcome.fun) | ~jnp.isnan(outcome.residuals[:, :1]).any(axis=1)
            rows = jnp.concatenate([outcome.residuals, outcome.equalities], axis=1)
            probes = with_rows_told(jacobian.probes, points.x, points.live & has_residuals, rows)
            return jacobians.judged(jacobian._replace(probes=probes), progress.nfev >= search_ends, task.space)

        if before is not None:
            state = state._replace(jacobian=when(is_measuring, learn, state.jacobian))
        return evaluated(task, points.x, points.live & ~is_measuring, outcome, foreign)

    swarm = None if before is None else before.inner
    hits = None if progress.hits is None else 0 * progress.hits
    own = inner_arena(arena, Source(evaluate), progress._replace(budget=search_ends, hits=hits))
    inner, info = turn(swarm, own)
    assert state is not None
    set_progress(arena, progress_of(arena)._replace(floor=progress_of(own).floor, hits=progress_of(own).hits))
    if swarm is not None and task.pays_per_point:  # a pure run measures only when its search is over
        inner = select(is_measuring, swarm, inner)
    return _planned(state, arena, progress.nfev)._replace(inner=inner), info


def fit_of(task: Task, state: FitState, progress: Progress) -> tuple[jax.Array, Errors]:
    """The residuals at the answer, which are NaN if they are not known, and its errors."""
    residuals = jnp.where(state.score == progress.score, state.residuals, np.nan)
    norm = jnp.where(jnp.isnan(residuals).any(), jnp.sqrt(progress.fun), length(residuals))
    return residuals, errors_at(
        progress.position, norm, state.jacobian, progress.converged & is_sound(progress.score), task.space
    )


def most_reserved(dim: int) -> int:
    return 2 * dim * _MOST_TRIES + 1


def reserved(budget: jax.Array, dim: int, pays_per_point: bool) -> jax.Array:
    """The evaluations that a search leaves for the slopes. With a small budget of costly ones, it leaves none."""
    tries = jnp.minimum(budget // (_BUDGET_PER_TRY * (dim + 1)), _MOST_TRIES)
    if not pays_per_point:
        tries = jnp.maximum(tries, (budget >= _LEAST_BUDGET * (2 * dim + 1)).astype(np.int32))
    return jnp.where(tries > 0, 2 * dim * tries + 1, 0)


def require_room(task: Task, count: int) -> None:
    dim = task.space.dim
    needed, what = (
        NUMBERS_PER_SLOPE * dim * count * task.space.dtype.itemsize,
        f"a fit of {dim:,} variables to {count:,} residuals",
    )
    require_memory(needed, what, "use fewer of either, or return their sum of squares without residuals=True")


def _first_state(task: Task, count: int, equalities: int) -> FitState:
    if count == 1 < task.space.dim:
        warn("with residuals=True the objective returns just one number; return each residual, and not their sum")
    require_room(task, count)
    worst, zero, no = jnp.full((), worst_score(task.space.dtype)), jnp.int32(0), jnp.bool_(False)
    nothing, jacobian = jnp.full(count, np.nan, task.space.dtype), jacobians.unmeasured(task.space, count, equalities)
    return FitState(None, nothing, worst, jacobian, worst, zero, zero, no, no)


def _end_of_search(task: Task, progress: Progress) -> jax.Array:
    if (task.space.flags("integer") is not False) and np.all(task.space.flags("integer")):
        return progress.budget
    has_value = progress.score < np.nextafter(worst_score(task.space.dtype), 0, dtype=task.space.dtype)
    return progress.budget - jnp.where(has_value, reserved(progress.budget, task.space.dim, task.pays_per_point), 0)


def _taken_over(jacobian: Jacobian, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    points, live = lacking_points(jacobian.probes, len(x))
    return jnp.where(live[:, None], points, x), live


def _with_best(state: FitState, scores: jax.Array, residuals: jax.Array) -> FitState:
    """A point from a log has no residuals, so the slopes' centre is evaluated again, and wins a tie."""
    score, row = least(jnp.where(jnp.isnan(residuals[:, :1]).any(axis=1), worst_score(scores.dtype), scores))
    unless_nan = jnp.where(jnp.isnan(state.residuals), jnp.nanmin(residuals, axis=0), state.residuals)
    score, residuals = select(score < state.score, (score, row_of(residuals, row)), (state.score, unless_nan))
    return state._replace(score=score, residuals=residuals)


def _planned(state: FitState, arena: Arena, earlier_nfev: jax.Array) -> FitState:
    """Take up the slopes if the search is over or has settled, and keep a run at its target going until then."""
    task, progress, count = task_of(arena), progress_of(arena), len(state.residuals)
    has_gained = progress.score < state.level * (1 - _SMALL_GAIN / max(count, _FEWEST_RESIDUALS))
    level, since = select(has_gained, (progress.score, progress.nfev), (state.level, state.level_since))
    is_over = progress.nfev >= _end_of_search(task, progress)
    # Measurements are spaced ever more widely, so that they take a small share of the budget.
    has_settled = (progress.nfev - since >= _SETTLING * (task.space.dim + 1)) & (since > state.measured_at)
    is_early = (
        has_settled & (progress.nfev // 2 >= state.measured_at) & jnp.isfinite(progress.fun) & task.pays_per_point
    )
    progress = progress._replace(has_goal=progress.has_goal | state.holds_goal)
    has_room = progress.budget - progress.nfev > 2 * task.space.dim
    is_due = ~state.jacobian.is_busy & (is_over | is_early | (progress.has_answer & ~state.is_held)) & has_room
    rounding = rounding_of(state.residuals)
    jacobian = when(is_due, lambda old: jacobians.begun(old, progress.position, rounding, task.space), state.jacobian)
    # The last evaluations must be spent, even if every other point is barred or there is none.
    is_stuck = is_over & (progress.nfev < progress.budget) & (~jacobian.is_busy | (progress.nfev == earlier_nfev))
    is_stuck &= ~(progress.has_answer & ~jacobian.is_busy)
    probes = jacobian.probes._replace(
        centre=jnp.where(is_stuck & (state.measured_at == 0) & ~is_due, progress.position, jacobian.probes.centre),
        lacking=jacobian.probes.lacking.at[0].max(is_stuck),
    )
    is_held = progress.has_answer & probes.lacking.any() & (progress.nfev < progress.budget)
    hits = None if progress.hits is None else jnp.where(is_held, 0, progress.hits)
    set_progress(arena, progress._replace(has_goal=progress.has_goal & ~is_held, hits=hits))
    measured_at = jnp.where(is_due, progress.nfev, state.measured_at)
    jacobian = jacobian._replace(probes=probes)
    return FitState(*state[:3], jacobian, level, since, measured_at, is_held, progress.has_goal & is_held)
