"""Gives any algorithm's fit its residuals and error bars, by taking over some batches to measure the slopes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import gauge as gauges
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
from fwax._algorithms.interface.covariance import errors_and_covariance
from fwax._algorithms.interface.gauge import Gauge
from fwax._algorithms.interface.progress import Evaluated, Progress, evaluated
from fwax._base.branches import select, when
from fwax._base.checks import warn
from fwax._base.layout import row_of
from fwax._base.types import Numbers, PyTree
from fwax._problems.outcomes import worst_score
from fwax._problems.task import Task
from fwax.operators._ranking import least

# A run ends with a try at the slopes for each so many evaluations per variable of its budget, up to a limit.
_BUDGET_PER_TRY, _MOST_TRIES = 30, 3
_LEAST_BUDGET = 3  # in tries, for a pure run to make one
# A fit has settled if in so many evaluations per variable it has not gained this share of one residual's square.
_SETTLING, _SMALL_GAIN, _FEWEST_RESIDUALS = 4, 0.01, 100


class Fitting(NamedTuple):
    """The algorithm's own swarm, and the `residuals` of the best point that it has seen, which has this `score`.

    Attributes:
        level, level_since: The best score after the last gain that mattered, and the evaluations made by then.
        gauged_at: The evaluations made when the slopes were last taken up.
        holds_goal: The target is met, but the run goes on until the slopes are measured.
    """

    inner: PyTree
    residuals: jax.Array
    score: jax.Array
    gauge: Gauge
    level: jax.Array
    level_since: jax.Array
    gauged_at: jax.Array
    holds_goal: jax.Array


class Fit(NamedTuple):
    """What a result says of a fit. All is flat, and NaN where unknown. The covariance is in the user's order."""

    residuals: Numbers
    errors: Numbers
    covariance: Numbers


def start(function: Callable[[Arena], PyTree], arena: Arena) -> Fitting:
    return turn(lambda _, arena: (function(arena), None), None, arena)[0]


def turn(
    function: Callable[[PyTree, Arena], tuple[PyTree, PyTree]], before: Fitting | None, arena: Arena
) -> tuple[Fitting, PyTree]:
    """Run one stage of the algorithm. While the slopes are measured it sees only dead rows."""
    task, progress, state = task_of(arena), progress_of(arena), before
    search_ends = _end_of_search(task, progress)
    is_gauging = jnp.bool_(False) if before is None else before.gauge.is_busy

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal state
        x, live = jnp.asarray(batch.x), jnp.asarray(batch.live)
        if before is not None and state is not None:
            gauge = state.gauge
            x, live = when(is_gauging, lambda rows: _taken_over(gauge, rows[0]), (x, live), is_cheap=True)
        points, outcome, replaced = measure(arena, x, live)
        state = _with_best(state or _unfitted(task, outcome.residuals.shape[1]), points.value, outcome.residuals)

        def learn(gauge: Gauge) -> Gauge:
            has_residuals = jnp.isnan(outcome.fun) | ~jnp.isnan(outcome.residuals[:, :1]).any(axis=1)
            residuals = jnp.where(jnp.isnan(outcome.fun)[:, None], np.nan, outcome.residuals)
            gauge = gauges.told(gauge, points.x, points.live & has_residuals, residuals)
            return gauges.judged(gauge, progress.nfev >= search_ends, task.space)

        if before is not None:
            state = state._replace(gauge=when(is_gauging, learn, state.gauge))
        foreign = replaced if isinstance(replaced, jax.Array) else None
        return evaluated(task, points.x, points.live & ~is_gauging, outcome, foreign)

    swarm = None if before is None else before.inner
    inner, info = function(swarm, inner_arena(arena, Source(evaluate), progress._replace(budget=search_ends)))
    assert state is not None
    if swarm is not None and task.pays_per_point:  # a pure run measures only when its search is over
        inner = select(is_gauging, swarm, inner)
    return _planned(state, arena, progress.nfev)._replace(inner=inner), info


def fit_of(task: Task, state: Fitting, progress: Progress) -> Fit:
    residuals = jnp.where(state.score == progress.score, state.residuals, np.nan)
    errors, covariance = errors_and_covariance(state.gauge, progress.position, progress.fun, task.space)
    order = task.space.users_order()
    return Fit(residuals, errors, covariance if np.all(np.diff(order) > 0) else covariance[order][:, order])


def most_reserved(dim: int) -> int:
    return 2 * dim * _MOST_TRIES + 1


def _unfitted(task: Task, count: int) -> Fitting:
    if count == 1 < task.space.dim:
        warn("with residuals=True the objective returns just one number; return each residual, and not their sum")
    worst, zero = jnp.full((), worst_score(task.space.dtype)), jnp.int32(0)
    nothing = jnp.full(count, np.nan, task.space.dtype)
    return Fitting(None, nothing, worst, gauges.idle_gauge(task.space, count), worst, zero, zero, jnp.bool_(False))


def _end_of_search(task: Task, progress: Progress) -> jax.Array:
    """With a small budget and costly evaluations, none is set aside: the slopes are measured once the fit settles."""
    if (task.space.flags("integer") is not False) and np.all(task.space.flags("integer")):
        return progress.budget
    dim = task.space.dim
    tries = jnp.minimum(progress.budget // (_BUDGET_PER_TRY * (dim + 1)), _MOST_TRIES)
    if not task.pays_per_point:
        tries = jnp.maximum(tries, (progress.budget >= _LEAST_BUDGET * (2 * dim + 1)).astype(np.int32))
    return progress.budget - jnp.where((tries > 0) & jnp.isfinite(progress.fun), 2 * dim * tries + 1, 0)


def _taken_over(gauge: Gauge, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    points, live = gauges.next_points(gauge, len(x))
    return jnp.where(live[:, None], points, x), live


def _with_best(state: Fitting, scores: jax.Array, residuals: jax.Array) -> Fitting:
    """A point from a log has no residuals, so the slopes' centre is evaluated again, and wins a tie."""
    score, row = least(jnp.where(jnp.isnan(residuals[:, :1]).any(axis=1), worst_score(scores.dtype), scores))
    score, residuals = select(score < state.score, (score, row_of(residuals, row)), (state.score, state.residuals))
    return state._replace(score=score, residuals=residuals)


def _planned(state: Fitting, arena: Arena, earlier_nfev: jax.Array) -> Fitting:
    """Take up the slopes if the search is over or has settled, and keep a run at its target going until then."""
    task, progress, count = task_of(arena), progress_of(arena), len(state.residuals)
    has_gained = progress.score < state.level * (1 - _SMALL_GAIN / max(count, _FEWEST_RESIDUALS))
    level, since = select(has_gained, (progress.score, progress.nfev), (state.level, state.level_since))
    is_over = progress.nfev >= _end_of_search(task, progress)
    # Measurements are spaced ever more widely, so that they take a small share of the budget.
    has_settled = (progress.nfev - since >= _SETTLING * (task.space.dim + 1)) & (since > state.gauged_at)
    is_early = has_settled & (progress.nfev // 2 >= state.gauged_at) & jnp.isfinite(progress.fun) & task.pays_per_point
    has_room = progress.budget - progress.nfev > 2 * task.space.dim
    is_due = ~state.gauge.is_busy & (is_over | is_early | progress.on_target) & has_room
    gauge = when(is_due, lambda _: gauges.begun(progress.position, task.space, count), state.gauge)
    # The last evaluations must be spent, even if every other point is barred or there is none.
    is_stuck = is_over & (progress.nfev < progress.budget) & (~gauge.is_busy | (progress.nfev == earlier_nfev))
    gauge = gauge._replace(
        centre=jnp.where(is_stuck & (state.gauged_at == 0) & ~is_due, progress.position, gauge.centre),
        lacks_centre=gauge.lacks_centre | is_stuck,
    )
    holds_goal = (progress.on_target | state.holds_goal) & gauge.is_busy & (progress.nfev < progress.budget)
    set_progress(arena, progress._replace(has_goal=(progress.has_goal | state.holds_goal) & ~holds_goal))
    gauged_at = jnp.where(is_due, progress.nfev, state.gauged_at)
    return state._replace(gauge=gauge, level=level, level_since=since, gauged_at=gauged_at, holds_goal=holds_goal)
