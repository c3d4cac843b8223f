"""A firework whose guiding spark is the Gauss-Newton step of a linear model of each residual."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.branches import select
from fwax._base.settings import option
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.descent import (
    Descent,
    Trial,
    after_guide,
    after_probes,
    in_doubt,
    new_descent,
    sparks_of,
    with_guide,
)
from fwax.kinds._gauss_newton.scouts import scouts
from fwax.kinds._kind import WIDE, Claim, Context, Kind, Proposal, Report, Sparks, Start

# A probe's length as a share of a step's. Some descents take long ones, which see past ripples and steps.
_REACH, _LONG_REACH, _LONG_REACH_CHANCE = 1e-3, 0.3, 0.15
# A guide is idle if it gains only this share of the gap to the best fit, or the rounding error to this power.
_SHARE_OF_GAP, _ROUNDING_POWER = 0.05, 0.7
_SHARE_BEHIND = 0.02  # of its own sum of squares, which a descent that does not lead must gain as well
_MOST_IDLE = 2
# Evaluations per variable: a firework's first allowance, and how soon it ends if its model has never predicted well.
_ALLOWANCE_PER_VARIABLE, _TRIAL_PER_VARIABLE = 300.0, 40.0
# The model has predicted well if it promised this share of the sum of squares, and was right to within the second.
_BOLD_PROMISE, _CLOSE_CALL = 0.05, 0.25
_FEWEST_ROWS, _MOST_PROBES = 4, 64


class GaussNewtonState(NamedTuple):
    """`idle` counts the guides in a row that gained too little. `settled` is the best value that descents reached."""

    descent: Descent
    idle: jax.Array
    settled: jax.Array
    has_predicted: jax.Array


class GaussNewton(Kind):
    """A derivative-free Levenberg-Marquardt method (Moré 1978), for problems with `residuals=True`.

    A short probe along each axis gives a linear model of each residual, and the guiding spark is that model's best
    point within a trust region. When evaluations are costly, each guide corrects the model by Broyden's rule (1965),
    and the probes are repeated only after the model has failed. When a descent has converged, or cannot catch the best
    fit, the next starts at a random place, or at the best fit with some variables drawn anew. Spare rows of a batch
    scout such places. Integers stay as a descent found them.

    Args:
        follows_up: Light one at each best point that another kind finds.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.GaussNewton()])
        >>> misfits = lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> fwax.minimize(misfits, x0=[-1.2, 1], residuals=True, algorithm=algorithm, budget=80).x.round(6)
        array([1., 1.])
    """

    models_constraints: ClassVar[bool] = True  # a probe that was repaired would leave its axis

    follows_up: bool = option(False, (False, True))

    def init(self, start: Start, context: Context) -> GaussNewtonState:
        descent, settled = _first_descent(start, context.residual_count, context.domain), context.best.value[0]
        if start.sparks is not None:
            descent, _ = after_guide(descent, start.sparks, jnp.bool_(False), context.domain)
            descent, settled = with_guide(after_probes(descent, start.sparks), context.domain), descent.value
        return GaussNewtonState(descent, jnp.int32(0), settled, jnp.bool_(False))

    def ask(self, key: jax.Array, state: GaussNewtonState, context: Context) -> Proposal:
        return _proposal(key, state.descent, context.best.x[0], context.domain, context.batch_size)

    def tell(self, state: GaussNewtonState, sparks: Sparks, context: Context) -> tuple[GaussNewtonState, Report]:
        domain, is_constrained = context.domain, any(context.constraint_counts)
        descent, trial = after_guide(state.descent, sparks, state.descent.value <= state.descent.squares, domain)
        idle, descent = _judged(state.idle, descent, trial, context)
        descent = with_guide(after_probes(descent, sparks), domain)
        is_stuck = (descent.guide == descent.x).all() & ~descent.is_probing
        has_converged = (idle >= _MOST_IDLE) | (is_stuck & descent.probed.all())
        is_own = sparks.live[0] if sparks.foreign is None else sparks.live[0] & ~sparks.foreign[0]
        has_ended = has_converged | (descent.is_new & is_own)
        descent = select(is_stuck, in_doubt(descent), descent)

        # A best point that no descent has reached is a scout's, or came from outside.
        (place, chance), best, settled = sparks.notes, context.best, jnp.minimum(state.settled, descent.value)
        start = jnp.where(best.value[0] < (1 - _SHARE_BEHIND) * settled, best.x[0], place)
        reach = jnp.where(chance < _LONG_REACH_CHANCE, _LONG_REACH, _REACH)
        fresh = new_descent(start, domain.lengths_at(start), reach, context.residual_count, domain)
        has_predicted = state.has_predicted | _is_well_predicted(trial, state.descent)
        restarted = GaussNewtonState(fresh, 0 * idle, jnp.minimum(settled, best.value[0]), has_predicted)
        state = select(has_ended, restarted, GaussNewtonState(descent, idle, settled, has_predicted))
        # Only a model of the constraints can follow them, so it hands over after each descent.
        gives_up = ~has_predicted & (context.used >= _TRIAL_PER_VARIABLE * (domain.dim + 1))
        return state, Report(gives_up | (has_ended & is_constrained), settled=not is_constrained, window=np.inf)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(_ALLOWANCE_PER_VARIABLE * (dim + 1), is_thorough=True, follows_up=self.follows_up)

    def open_run(self, key: jax.Array, start: Start, domain: ScaledDomain, batch_size: int) -> Proposal:
        return _proposal(key, _first_descent(start, 0, domain), start.x, domain, batch_size)


def full_batch(dim: int) -> int:
    """A batch with room for a guide and its probes."""
    return max(1 + min(dim, _MOST_PROBES), _FEWEST_ROWS)


def _first_descent(start: Start, count: int, domain: ScaledDomain) -> Descent:
    return new_descent(domain.clip(start.x), start.amplitudes / WIDE * domain.width, _REACH, count, domain)


def _proposal(key: jax.Array, descent: Descent, best: jax.Array, domain: ScaledDomain, count: int) -> Proposal:
    """The notes are a place to start again, and a draw for that descent's reach."""
    x, wanted = sparks_of(descent, min(count, domain.dim + 1), domain)
    places = scouts(key, count - len(x) + 1, best, domain)
    chance = jax.random.uniform(jax.random.fold_in(key, 1), (), np.float32)
    return Proposal(jnp.concatenate([x, places[1:]]), (places[0], chance), wanted)


def _judged(idle: jax.Array, descent: Descent, trial: Trial, context: Context) -> tuple[jax.Array, Descent]:
    """Count the idle guides. One that came from old slopes does not count, but calls for new ones."""
    gap = jnp.maximum(descent.squares - context.best.value[0], 0)
    least = _SHARE_OF_GAP * gap + float(np.finfo(gap.dtype).eps) ** _ROUNDING_POWER * descent.squares
    least += jnp.where(gap > 0, _SHARE_BEHIND * descent.squares, 0)
    is_idle = jnp.where(trial.gain > 0, trial.gain, trial.promise) <= least
    idle = jnp.where(trial.gain > least, 0, idle + (is_idle & trial.is_fair).astype(np.int32))
    return idle, select(is_idle & ~descent.is_probing, in_doubt(descent), descent)


def _is_well_predicted(trial: Trial, before: Descent) -> jax.Array:
    is_bold = trial.promise > _BOLD_PROMISE * before.squares
    return is_bold & (jnp.abs(trial.gain - trial.promise) < _CLOSE_CALL * trial.promise)
