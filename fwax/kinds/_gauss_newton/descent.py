"""One descent of a fit: its best point, a model there, and the trust region in which that model is believed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.branches import select
from fwax._base.types import Scalar
from fwax._problems.outcomes import is_sound
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.model import Model, damped_step

# A guide that gains under this share of its promise has failed, and the radius shrinks.
_FAILURE = 0.1
_SHRINKAGE = 0.5
# A guide that gains over this share of its promise has done well, and the radius grows.
_SUCCESS = 0.7
_GROWTH = 2.0
# A variable's steps shrink as this power of its effect: halfway between Levenberg's damping and Marquardt's.
_EFFECT_POWER = 0.5
# An effect counts as at least this share of the largest.
_LEAST_EFFECT = 1e-8
# A probe that only has to rise above rounding is at most this share of a variable's length.
_LONGEST_PROBE = 0.03
# Probes follow a step up to this length.
_LONGEST_STRIDE = 0.5
# A probe is at least so many units in the last place.
_SHORTEST_PROBE = 8
# The residuals are good to so many units in the last place of the model's largest term.
_ROUNDINGS = 2.0
# They are also good to this share of what a probe does.
_ROUNDING_SHARE = 0.01
# A term of the model may die at a wall. So a step covers only this share of the way there.
_TOWARDS_WALL = 0.8
# until the wall is so many probes away.
_NEAR_WALL = 10


class Style(NamedTuple):
    """A descent's first `radius`, and its `reach` and `caution`."""

    radius: Scalar
    reach: Scalar
    caution: Scalar


class Descent(NamedTuple):
    """`x` is its best point, with its `value` as sparks are ranked. The model's norm is infinite until it has one.

    Attributes:
        lengths: Each variable's unit, in which the model has its slopes.
        reach: A probe's length, as a share of the last step's.
        caution: As for `damped_step`.
        effects: The greatest size that each variable's slopes have had.
        guide: The next point to try.
        promise: The share of the sum of squares that the guide should gain.
        stride: The length of the step to the guide, in the units of the `radius`.
        probes: The length of the steps that measure the slopes.
    """

    x: jax.Array
    value: jax.Array
    model: Model
    lengths: jax.Array
    reach: jax.Array
    caution: jax.Array
    effects: jax.Array
    radius: jax.Array
    damping: jax.Array
    guide: jax.Array
    promise: jax.Array
    stride: jax.Array
    probes: jax.Array

    @property
    def is_new(self) -> jax.Array:
        return self.model.norm == np.inf

    def metric(self, domain: ScaledDomain) -> jax.Array:
        """The trust region is `radius / metric` units long along each variable. Logarithms have like units already."""
        shares = self.effects / (jnp.max(self.effects) + np.finfo(self.x.dtype).tiny)
        metric = jnp.where(domain.is_linear, jnp.maximum(shares, _LEAST_EFFECT) ** _EFFECT_POWER, 1)
        return metric * jax.lax.rsqrt(jnp.mean(metric**2))

    @property
    def largest_term(self) -> jax.Array:
        """About the length of the model's largest term, by which its rounding errors go."""
        sizes = jnp.abs(self.x) / self.lengths + np.finfo(self.x.dtype).eps ** 2
        return self.model.norm + jnp.max(self.model.sizes * sizes)

    @property
    def rounding(self) -> jax.Array:
        """The length of the residuals' rounding errors. Where a probe changes them about as much, it shows no slope."""
        change = jnp.max(self.model.sizes * self.probes / self.lengths)
        return jnp.minimum(_ROUNDINGS * np.finfo(self.x.dtype).eps * self.largest_term, _ROUNDING_SHARE * change)


def new_descent(x: jax.Array, lengths: jax.Array, style: Style) -> Descent:
    """A descent that has yet to evaluate its start `x`."""
    zeros, zero, lengths = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.where(lengths > 0, lengths, 1)
    model = Model(zero + np.inf, zeros, zeros, jnp.zeros((len(x), len(x)), x.dtype), zero)
    radius, reach, caution = (zero + each for each in style)
    descent = Descent(x, zero + np.inf, model, lengths, reach, caution, zeros, radius, zero, x, zero, radius, zeros)
    return _with_probes(descent, jnp.maximum(lengths, jnp.abs(x)))


def ends_about(x: jax.Array, descent: Descent, domain: ScaledDomain) -> jax.Array:
    """Where the probes from `x` end: forwards, unless a wall is in the way."""
    steps = jnp.where(x + descent.probes <= domain.upper, descent.probes, -descent.probes)
    return jnp.where(is_free(domain), domain.clip(x + steps), x)


def gain_of(descent: Descent, norm: jax.Array, value: jax.Array) -> jax.Array:
    """The share of the sum of squares that the guide has gained, if it has this `norm` and `value`.

    From a feasible point a descent keeps to the constraints. Until then it looks only for a good fit.
    """
    now = descent.model.norm
    is_barred = is_sound(descent.value) & (value > descent.value) & (norm < now)
    gain = jnp.where(descent.is_new, 1, (now - norm) / now * ((now + norm) / now))
    return jnp.where(jnp.isfinite(norm) & ~is_barred & (now > 0), gain, -np.inf)


def has_failed(descent: Descent, gain: jax.Array) -> jax.Array:
    return ~descent.is_new & ~((gain > _FAILURE * descent.promise) & (descent.promise > 0))


def after_guide(descent: Descent, gain: jax.Array, value: jax.Array, keeps_radius: Scalar = False) -> Descent:
    """Move to the guide if it has gained, and fit the radius to how well it kept its promise."""
    radius, stride = descent.radius, descent.stride
    grown = jnp.where(gain > _SUCCESS * descent.promise, jnp.maximum(radius, _GROWTH * stride), stride)
    shrunk = jnp.minimum(radius, stride) * jnp.where(keeps_radius, 1, _SHRINKAGE)
    fitting = jnp.where(has_failed(descent, gain), shrunk, jnp.maximum(grown, _SHRINKAGE * radius))
    x, value = select(gain > 0, (descent.guide, value), (descent.x, descent.value))
    return descent._replace(x=x, value=value, radius=jnp.where(descent.is_new, radius, fitting))


def with_guide(descent: Descent, model: Model, is_measured: Scalar, domain: ScaledDomain) -> Descent:
    """Plan the next guide: the best point of the model inside the trust region."""
    effects = jnp.where(is_measured, jnp.maximum(descent.effects, model.sizes), descent.effects)
    descent = descent._replace(model=model, effects=effects)
    gaps = (jnp.where(is_free(domain), wall - descent.x, 0) for wall in (domain.lower, domain.upper))
    low, high = (jnp.where(jnp.abs(gap) > _NEAR_WALL * descent.probes, _TOWARDS_WALL * gap, gap) for gap in gaps)
    limits, metric = (low / descent.lengths, high / descent.lengths), descent.metric(domain)
    move, promise, damping = damped_step(model, descent.radius / metric, limits, descent.damping, descent.caution)
    guide, stride = domain.clip(descent.x + move * descent.lengths), jnp.sqrt(jnp.sum((move * metric) ** 2))
    guide = jax.lax.optimization_barrier(guide)
    descent = descent._replace(guide=guide, promise=promise, damping=damping, stride=stride)
    # Each variable's own length is the one over which it would change the model by the size of its largest term.
    info = np.finfo(guide.dtype)
    shares = jnp.minimum(descent.largest_term / (model.sizes + info.tiny), 1 / info.eps)
    return _with_probes(descent, descent.lengths * shares)


def is_free(domain: ScaledDomain) -> jax.Array:
    return (domain.width > 0) & ~domain.is_whole


def _with_probes(descent: Descent, own_lengths: jax.Array) -> Descent:
    """Probes follow the steps down, as far as rounding allows."""
    eps, lengths = np.finfo(descent.x.dtype).eps, jnp.minimum(own_lengths, descent.lengths)
    above_rounding = jnp.minimum(jnp.sqrt(eps * own_lengths) * jnp.sqrt(lengths), _LONGEST_PROBE * descent.lengths)
    probes = jnp.maximum(descent.reach * jnp.minimum(descent.stride, _LONGEST_STRIDE) * lengths, above_rounding)
    probes = jnp.fmax(probes, _SHORTEST_PROBE * eps * jnp.abs(descent.guide))
    return descent._replace(probes=jax.lax.optimization_barrier(probes))
