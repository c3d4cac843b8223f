"""One descent of a fit: a linear model of each residual, and the trust region in which it is believed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import product
from fwax._base.types import Scalar
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.step import damped_step
from fwax.kinds._kind import Sparks
from fwax.kinds._outputs import is_usable, missing

_FIRST_RADIUS = 0.5
# A guide that gains under the first share of its promise has failed, and one that gains over the second has done well.
_FAILURE, _SUCCESS = 0.1, 0.7
_GROWTH, _SHRINKAGE = 2.0, 0.5
_MOST_FAILURES = 2  # in a row, before the slopes are measured again
# In a bent valley a guide climbs the side. The corrected model tries again while each miss is this share of the last.
_RETRY = 0.25
_WILD = 1e12  # a guide that is so many times worse than the centre says nothing about the slopes there
# A variable's steps shrink as this power of its effect: halfway between Levenberg's damping and Marquardt's.
_EFFECT_POWER, _LEAST_EFFECT = 0.5, 1e-8
_LONGEST_PROBE, _SHORTEST_PROBE = 0.03, 8  # in lengths, and in units in the last place
# A term of the model may die at a wall. So a step covers only this share of the way there, until a few probes remain.
_TOWARDS_WALL, _NEAR_WALL = 0.9, 10


class Descent(NamedTuple):
    """`x` is its best point, with its `residuals`, the sum of their `squares`, and its `value` as sparks are ranked.

    Attributes:
        lengths: Each variable's unit.
        reach: A probe's length, as a share of the last step's.
        slopes: For each variable, the change of the residuals per unit.
        probed: The variables whose slopes have been measured at `x`.
        effects: The greatest size that each variable's slopes have had.
        metric: The trust region is `radius / metric` units long along each variable.
        failures: Guides in a row that fell short of their promise.
        miss: How far the last guide fell short, if it is being tried again.
        guide, probes: The next point to try, and the length of the steps that measure the slopes.
    """

    x: jax.Array
    residuals: jax.Array
    squares: jax.Array
    value: jax.Array
    lengths: jax.Array
    reach: jax.Array
    slopes: jax.Array
    probed: jax.Array
    effects: jax.Array
    metric: jax.Array
    radius: jax.Array
    damping: jax.Array
    failures: jax.Array
    miss: jax.Array
    guide: jax.Array
    probes: jax.Array

    @property
    def is_new(self) -> jax.Array:
        return self.squares == missing(self.x)

    @property
    def is_probing(self) -> jax.Array:
        return ~self.is_new & (self.failures >= _MOST_FAILURES) & ~self.probed.all()


class Trial(NamedTuple):
    """What a guide did. `is_fair` if it was a guide from slopes that had just been measured."""

    gain: jax.Array
    promise: jax.Array
    is_fair: jax.Array


def new_descent(x: jax.Array, lengths: jax.Array, reach: Scalar, count: int, domain: ScaledDomain) -> Descent:
    """A descent that has yet to evaluate its start `x`, where there are `count` residuals."""
    zeros, absent = jnp.zeros_like(x), jnp.full((), missing(x), x.dtype)
    descent = Descent(
        x=x,
        residuals=jnp.zeros(count, x.dtype),
        squares=absent,
        value=absent,
        lengths=jnp.where(lengths > 0, lengths, 1),
        reach=jnp.asarray(reach, x.dtype),
        slopes=jnp.zeros((len(x), count), x.dtype),
        probed=~_is_free(domain),
        effects=zeros,
        metric=zeros + 1,
        radius=jnp.full_like(absent, _FIRST_RADIUS),
        damping=jnp.zeros_like(absent),
        failures=jnp.int32(_MOST_FAILURES),
        miss=absent,
        guide=x,
        probes=zeros,
    )
    return with_probes(descent, descent.radius, jnp.maximum(descent.lengths, jnp.abs(x)))


def sparks_of(descent: Descent, count: int, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """The guide and a probe from it along each axis, or else the probes that `x` lacks; and how many rows matter."""
    is_probing, row = descent.is_probing, np.arange(count, dtype=np.int32)[:, None]
    base, axes = jnp.where(is_probing, descent.x, descent.guide), _is_free(domain) & ~(is_probing & descent.probed)
    earlier = jnp.sum(axes[None] & np.tri(domain.dim, k=-1, dtype=bool), axis=1, dtype=np.int32)
    first = (~is_probing).astype(np.int32)
    aside = domain.clip(base + jnp.where(base + descent.probes <= domain.upper, descent.probes, -descent.probes))
    x = jnp.where(axes[None] & (row == (first + earlier)[None]), aside[None], base[None])
    return x, jnp.where(is_probing | descent.is_new, first + jnp.sum(axes, dtype=np.int32), 1)


def after_guide(
    descent: Descent, sparks: Sparks, is_feasible: jax.Array, domain: ScaledDomain
) -> tuple[Descent, Trial]:
    """Judge the first spark, correct the slopes along its step by Broyden's rule (1965), and move there if it gains."""
    if sparks.outputs.residuals is None:
        raise ValueError("GaussNewton needs residuals=True, with no noise and at most 2,000 variables")
    x, residuals, squares = sparks.x[0], sparks.outputs.residuals[0], sparks.outputs.fun[0]
    is_own = True if sparks.foreign is None else ~sparks.foreign[0]
    is_guide = sparks.live[0] & ~(descent.is_probing & is_own)
    is_known = is_guide & is_usable(jnp.sqrt(squares)) & ~jnp.isnan(residuals[:1]).any()
    step = (x - descent.x) / descent.lengths
    change, stride = product(step, descent.slopes), jnp.sqrt(jnp.sum((step * descent.metric) ** 2))
    promise = -jnp.sum(change * (2 * descent.residuals + change))
    # From a feasible point it keeps to the constraints. Until then it looks only for a good fit.
    is_barred = is_feasible & (sparks.value[0] > descent.value) & (squares < descent.squares)
    gain = jnp.where(is_known & ~is_barred, descent.squares - squares, -missing(x))
    moves, has_failed = gain > 0, ~((gain > _FAILURE * promise) & (promise > 0))

    teaches = (
        is_known & ~descent.is_new & (squares / _WILD < descent.squares) & (stride > np.finfo(x.dtype).tiny ** 0.4)
    )
    along = jnp.where(teaches, step * (descent.metric / stride) ** 2, 0)
    slopes = descent.slopes + along[:, None] * jnp.where(teaches, residuals - descent.residuals - change, 0)[None]

    radius = jnp.where(gain > _SUCCESS * promise, jnp.maximum(descent.radius, _GROWTH * stride), stride)
    radius = jnp.where(
        has_failed, _SHRINKAGE * jnp.minimum(descent.radius, stride), jnp.maximum(radius, _SHRINKAGE * descent.radius)
    )
    miss = promise - gain
    is_retried = has_failed & teaches & (promise > 0) & (miss < _RETRY * descent.miss) & (miss > promise)
    radius = jnp.where(is_retried, jnp.minimum(descent.radius, stride), radius)
    is_judged = is_guide & ~descent.is_new & (is_own | (is_known & (stride <= descent.radius)))
    after = descent._replace(
        x=jnp.where(moves, x, descent.x),
        residuals=jnp.where(moves, residuals, descent.residuals),
        squares=jnp.where(moves, squares, descent.squares),
        value=jnp.where(moves, sparks.value[0], descent.value),
        slopes=slopes,
        probed=jnp.where(moves, ~_is_free(domain), descent.probed),
        radius=jnp.where(is_judged, radius, descent.radius),
        failures=jnp.where(is_judged, jnp.where(has_failed, descent.failures + ~is_retried, 0), descent.failures),
        miss=jnp.where(is_judged, jnp.where(has_failed, jnp.where(is_retried, miss, 0), missing(x)), descent.miss),
    )
    return after, Trial(gain, promise, is_judged & descent.probed.all())


def after_probes(descent: Descent, sparks: Sparks) -> Descent:
    """Take slopes from the sparks that lie a probe away from `x` along one axis. One that failed gives a slope of 0."""
    steps = (sparks.x - descent.x[None]) / descent.probes[None]
    is_probe = sparks.live & (jnp.sum(steps != 0, axis=1) == 1) & (jnp.abs(steps) < 2).all(axis=1) & ~descent.is_new
    # A point from a log has a value but no residuals.
    is_probe &= jnp.isnan(sparks.outputs.fun) | ~jnp.isnan(sparks.outputs.residuals[:, :1]).any(axis=1)
    steps, is_known = jnp.where(is_probe[:, None], steps, 0), is_probe & is_usable(jnp.sqrt(sparks.outputs.fun))
    sizes = jnp.sum(steps**2, axis=0)
    weights = steps * jnp.where(sizes > 0, descent.lengths / descent.probes / sizes, 0)[None]
    measured = product(weights.T, jnp.where(is_known[:, None], sparks.outputs.residuals - descent.residuals[None], 0))
    probed = descent.probed | (sizes > 0)
    return descent._replace(
        slopes=jnp.where((sizes > 0)[:, None], measured, descent.slopes),
        probed=probed,
        failures=jnp.where(probed.all(), 0, descent.failures),
    )


def with_guide(descent: Descent, domain: ScaledDomain) -> Descent:
    """Plan the next guide: the best point of the model inside the trust region."""
    gram, gradient = product(descent.slopes, descent.slopes.T), product(descent.slopes, descent.residuals)
    sizes, tiny = jnp.sqrt(jnp.diagonal(gram)), np.finfo(gram.dtype).tiny
    effects = jnp.where(descent.probed.all(), jnp.maximum(descent.effects, sizes), descent.effects)
    metric = jnp.maximum(effects / (jnp.max(effects) + tiny), _LEAST_EFFECT) ** _EFFECT_POWER
    metric *= jax.lax.rsqrt(jnp.mean(metric**2))

    # In these units the trust region is the unit ball, and the sum of squares is 1.
    size = jnp.sqrt(descent.squares) + tiny
    unit, scale = descent.radius / metric * descent.lengths, descent.radius / metric / size
    gaps = (jnp.where(_is_free(domain), wall - descent.x, 0) for wall in (domain.lower, domain.upper))
    low, high = (jnp.where(jnp.abs(gap) > _NEAR_WALL * descent.probes, _TOWARDS_WALL * gap, gap) / unit for gap in gaps)
    step, damping = damped_step(
        scale[:, None] * gram * scale[None], gradient / size * scale, (low, high), descent.damping
    )
    is_sound = jnp.isfinite(step).all() & jnp.isfinite(damping)
    step = jnp.where(is_sound & ~descent.is_new, step, 0)
    descent = descent._replace(
        effects=effects,
        metric=metric,
        damping=jnp.where(is_sound, damping, 0),
        guide=domain.clip(descent.x + step * unit),
    )
    # Each variable's own length is the one over which it would change the model by the size of its largest term.
    largest = size + jnp.max(sizes * jnp.abs(descent.x) / descent.lengths)
    own = descent.lengths * jnp.minimum(largest / (sizes + tiny), 1 / np.finfo(gram.dtype).eps)
    planned = with_probes(descent, descent.radius * jnp.sqrt(jnp.sum(step**2)), own)
    return planned._replace(probes=jnp.where(descent.is_new | descent.is_probing, descent.probes, planned.probes))


def with_probes(descent: Descent, stride: jax.Array, own_lengths: jax.Array) -> Descent:
    """Probes follow the steps down, as far as rounding allows."""
    eps, lengths = np.finfo(stride.dtype).eps, jnp.minimum(own_lengths, descent.lengths)
    above_rounding = jnp.minimum(jnp.sqrt(eps * own_lengths) * jnp.sqrt(lengths), _LONGEST_PROBE * descent.lengths)
    probes = jnp.maximum(descent.reach * jnp.minimum(stride, _FIRST_RADIUS) * lengths, above_rounding)
    return descent._replace(probes=jnp.fmax(probes, _SHORTEST_PROBE * eps * jnp.abs(descent.guide)))


def in_doubt(descent: Descent) -> Descent:
    """The descent, set to measure its slopes before it goes on."""
    return descent._replace(failures=jnp.int32(_MOST_FAILURES))


def _is_free(domain: ScaledDomain) -> jax.Array:
    return (domain.width > 0) & ~domain.is_whole
