"""The budget and the best point so far, kept in one place for every algorithm and every way of running it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import MAX_BUDGET
from fwax._base.layout import row_of
from fwax._base.pytrees import choose
from fwax._base.seeded import Seeded
from fwax._base.types import Array, Numbers, Scalar
from fwax._problems.outcomes import Outcome, score, worst_score
from fwax._problems.residuals import fit_scores
from fwax._problems.task import Task
from fwax.operators._ranking import least, running_sum

# Skipped points cost no budget, so a run that finds nothing else needs another end: so many times its budget.
_SKIPS_PER_EVALUATION = 10
# No run ends in that way before it has skipped so many.
_LEAST_SKIPS = 100_000


class Progress(NamedTuple):
    """A run's counters, and its best point with that point's score, value and violation.

    Attributes:
        goal: The score to reach, which matters only if `has_goal`.
        key_words: Those of the key that a stochastic objective had in the latest call.
        skipped: Points that were ranked without a call of the objective.
        floor: The least score that is level with the best optimum that a search has converged to; infinite if none has.
        confirm, hits: The independent searches that must converge to that optimum, and those that have; or None.
        tolerances: Each equality's, if the user gave none; 0 until it is known.
        nfailed, failure_rate: Under noise, the calls with no finite value, and their share of those at the answer.
    """

    budget: Numbers
    goal: Numbers
    has_goal: Numbers
    nfev: Numbers
    nit: Numbers
    skipped: Numbers
    position: Numbers
    score: Numbers
    fun: Numbers
    violation: Numbers
    floor: Numbers
    key_words: Array | None = None
    confirm: Array | None = None
    hits: Array | None = None
    tolerances: Array | None = None
    nfailed: Array | None = None
    failure_rate: Array | None = None

    @property
    def converged(self) -> jax.Array:
        return self.score >= self.floor

    @property
    def has_answer(self) -> jax.Array:
        """Whether the target is met, or the best point is confirmed."""
        return self.on_target | self.is_confirmed

    @property
    def is_confirmed(self) -> jax.Array | bool:
        return False if self.confirm is None or self.hits is None else self.converged & (self.hits >= self.confirm)

    @property
    def on_target(self) -> jax.Array:
        # Under constraints, a vast value is more than its score.
        meets = (self.score <= self.goal) & ((self.score <= 0) | (abs(self.fun) <= self.goal))
        return self.has_goal & meets & (self.violation == 0)

    @property
    def out_of_points(self) -> jax.Array:
        many = (self.skipped // _SKIPS_PER_EVALUATION >= self.budget) | (self.skipped >= MAX_BUDGET // 2)
        return many & (self.skipped >= _LEAST_SKIPS)

    @property
    def done(self) -> jax.Array:
        return (self.nfev >= self.budget) | self.has_answer | self.out_of_points


class Evaluated(NamedTuple):
    """A batch with its values. Only `live` rows have any, and a `foreign` row is not the point that was asked for."""

    x: Numbers
    live: Numbers
    foreign: Numbers
    outcome: Outcome
    scores: jax.Array

    @property
    def skipped(self) -> jax.Array | int:
        return 0 if self.outcome.skipped is None else jnp.sum(self.live & self.outcome.skipped, dtype=np.int32)

    @property
    def nfev(self) -> jax.Array:
        return jnp.sum(self.live, axis=-1, dtype=np.int32) - self.skipped


def evaluated(task: Task, x: Array, live: Array, outcome: Outcome, foreign: Array | None = None) -> Evaluated:
    counts = live if outcome.fun.ndim == 1 else live[:, None]
    scores = jnp.where(
        counts, score(outcome._replace(fun=fit_scores(outcome)), task.sign), worst_score(task.space.dtype)
    )
    return Evaluated(x, live, foreign, outcome, scores)


def no_progress(task: Task) -> Progress:
    """A run with a fault gets no budget."""
    sign, dtype, zero = task.sign.ravel()[0], task.space.dtype, jnp.zeros((), np.int32)
    return Progress(
        budget=jnp.where(task.fault is not None and task.fault.any(), 0, jnp.asarray(task.budget).astype(np.int32)),
        goal=sign * jnp.asarray(0 if task.target is None else task.target).astype(dtype),
        has_goal=jnp.bool_(task.target is not None),
        nfev=zero,
        nit=zero,
        skipped=zero,
        position=task.space.domain().lower,
        score=jnp.full((), worst_score(dtype), dtype),
        fun=jnp.full((), sign * np.inf, dtype),
        violation=jnp.zeros((), dtype),
        floor=jnp.full((), np.inf, dtype),
        key_words=jnp.zeros(2, np.uint32) if task.stochastic else None,
        confirm=None if task.confirm is None else jnp.asarray(task.confirm).astype(np.int32),
        hits=None if task.confirm is None else zero,
        nfailed=zero if task.noisy else None,
        failure_rate=jnp.zeros((), dtype) if task.noisy else None,
    )


def without_best_value(progress: Progress, task: Task) -> Progress:
    """Any value will beat the best point's, but until one does, its position stays."""
    nothing = no_progress(replace(task, budget=0))
    return progress._replace(score=nothing.score, fun=nothing.fun, violation=nothing.violation, floor=nothing.floor)


def admit(progress: Progress, wanted: Array) -> Array:
    """Which of the wanted slots count: the first ones, for as long as the budget lasts."""
    room, may_go_on = progress.budget - progress.nfev, ~(progress.has_answer | progress.out_of_points)
    if not isinstance(wanted, np.ndarray):
        return wanted & (running_sum(wanted.astype(np.int32)) <= room) & may_go_on
    if wanted.all():  # the compiler then has no table of constants to keep
        return (jnp.arange(len(wanted), dtype=np.int32) < room) & may_go_on
    return wanted & (np.cumsum(wanted, dtype=np.int32) <= room) & may_go_on


def record(progress: Progress, batch: Evaluated, task: Task, keys: jax.Array | None = None) -> Progress:
    """Count a batch, and keep its best point if that is the best so far. Of several objectives, the first stands in."""
    counted = progress._replace(nfev=progress.nfev + batch.nfev, skipped=progress.skipped + batch.skipped)
    if task.reports_one_call and task.noisy and keys is not None:
        latest = batch.outcome.fun[0], jax.random.key_data(keys)[0]
        fun, words = choose(batch.live[0] & jnp.isfinite(latest[0]), latest, (progress.fun, progress.key_words))
        counted = counted._replace(fun=fun, key_words=words)
    if progress.nfailed is not None:  # the run is noisy, so one value proves nothing
        failed = batch._replace(live=batch.live & ~jnp.isfinite(batch.outcome.fun))
        return counted._replace(nfailed=progress.nfailed + failed.nfev)
    scores, values = (table.reshape(len(batch.live), -1)[:, 0] for table in (batch.scores, batch.outcome.fun))
    score, best = least(scores)
    better = (score < progress.score) | ((progress.nfev == 0) & (progress.skipped == 0))
    table = None if isinstance(batch.x, Seeded) else batch.x
    x, fun, violation = row_of((table, values, batch.outcome.violation), best)
    x = batch.x.row(best) if table is None else x

    def if_better(found: Scalar, otherwise: Array) -> jax.Array:
        return jnp.where(better, found, otherwise)

    return counted._replace(
        position=if_better(task.space.domain().clip(x), progress.position),
        score=if_better(score, progress.score),
        fun=if_better(_unless_nan(fun, task.sign.ravel()[0] * np.inf), progress.fun),
        violation=if_better(0 if violation is None else _unless_nan(violation, np.inf), progress.violation),
    )


def _unless_nan(value: jax.Array, stand_in: Scalar) -> jax.Array:
    return jnp.where(jnp.isnan(value), stand_in, value)
