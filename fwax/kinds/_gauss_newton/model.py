"""A linear model of each residual, and its best step inside a trust region and a box (Moré 1978)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import diagonal, identity_like, inverse_root, product, with_runs_last
from fwax._base.layout import reduced_apart

# Each pass corrects the damping by Newton's method, and may run into one wall.
_PASSES = 3
# So many rounding errors on the diagonal keep a singular model from blowing up.
_RIDGE = 8
_MOST_ADDED = 8


class Model(NamedTuple):
    """The residuals at a point and their slopes, as lengths and cosines, which neither overflow nor underflow.

    Attributes:
        norm: The length of the residuals.
        sizes: The length of each variable's slopes. It is 0 where they are not finite.
        pulls: The cosine between each variable's slopes and the residuals.
        overlaps: The cosines between the variables' slopes.
        pattern: Box and Pierce's (1970) measure of how much each residual is like the next three. Noise gives 3.
    """

    norm: jax.Array
    sizes: jax.Array
    pulls: jax.Array
    overlaps: jax.Array
    pattern: jax.Array


class Step(NamedTuple):
    """`promise` is the share of the sum of squares that the model expects the move to gain."""

    move: jax.Array
    promise: jax.Array
    damping: jax.Array


def model_of(residuals: jax.Array, changes: jax.Array, factors: jax.Array) -> Model:
    """Each variable's slopes are its row of `changes` times its factor."""
    table, count, info = jnp.concatenate([residuals[None], changes]), len(residuals), np.finfo(residuals.dtype)
    unit = jnp.max(jnp.where(jnp.abs(table) < info.max / 8, jnp.abs(table), 0), initial=info.tiny)
    table *= 1 / unit
    later = [jnp.pad(table[:1], ((0, 0), (0, lag)))[:, lag:] for lag in (1, 2, 3)]
    gram, likeness = jnp.split(product(jnp.concatenate([table, *later]), table.T), [len(table)])
    lengths = jnp.sqrt(diagonal(gram))
    is_known = (lengths > 0) & jnp.isfinite(lengths)
    signs = jnp.concatenate([jnp.ones(1, table.dtype), jnp.sign(factors)]) / lengths
    cosines = jnp.where(is_known[:, None] & is_known[None], gram * signs[:, None] * signs[None], 0)
    sizes = jnp.where(is_known[1:], unit * lengths[1:] * jnp.abs(factors), 0)
    # Each fitted variable makes neighbours a little unlike each other.
    pattern = count * jnp.sum((likeness[:, 0] / gram[0, 0] + len(factors) / count) ** 2)
    return Model(unit * lengths[0], sizes, cosines[0, 1:], cosines[1:, 1:], pattern)


def damped_step(
    model: Model, radii: jax.Array, limits: tuple[jax.Array, jax.Array], damping: jax.Array, caution: jax.Array
) -> Step:
    """About the best move within `limits` and the ellipsoid with these `radii`.

    Args:
        damping: A first guess.
        caution: Directions that would gain less than this share of what the best one does are hardly followed.
    """
    info = np.finfo(radii.dtype)
    # In these units the trust region is the unit ball, and the residuals have length 1.
    scales = jnp.minimum(model.sizes * radii / (model.norm + info.tiny), info.eps**-2)
    low, high = (limit / radii for limit in limits)
    step, promise, damping = _in_unit_ball(model.overlaps, model.pulls, scales, low, high, damping, caution)
    return Step(step * radii, promise, damping)


@with_runs_last
def _in_unit_ball(*operands: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Every array may have further axes at its end."""
    overlaps, pulls, scales, low, high, damping, caution = operands
    info, eye = np.finfo(scales.dtype), identity_like(overlaps)
    gram, gradient = scales[:, None] * overlaps * scales[None], scales * pulls
    floor = caution[None] * jnp.max(jnp.minimum(jnp.abs(gradient), pulls**2), axis=0, keepdims=True)
    raised = scales**2 * (1 + _RIDGE * info.eps) + floor

    def slide(_: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Go towards the model's best point as far as the first wall, and hold that variable there."""
        step, held, damping = carry
        system = jnp.where(eye, (raised + damping)[None], gram)
        root, fixed = inverse_root(jnp.where(held[:, None] | held[None], eye, system)), jnp.where(held, step, 0)
        free = -_dot(root, _dot(root, jnp.where(held, 0, gradient + _dot(gram, fixed[:, None]))[None], 1)[:, None])
        squared = _dot(free, free)[None] + info.tiny**0.5
        length, whitened = jnp.sqrt(squared), _dot(root, free[None], 1)
        damping += (length - 1) * squared / (_dot(whitened, whitened)[None] + info.tiny)
        aim = fixed + free / jnp.maximum(length, 1)
        inside = jnp.clip(aim, low, high)
        shares = jnp.where(aim == inside, 1, (inside - step) / (aim - step))
        share = reduced_apart(jnp.min(shares, axis=0, keepdims=True))
        step = jnp.clip(step + share * (aim - step), low, high)
        return step, held | ((shares == share) & (share < 1)), jnp.maximum(damping, 0)

    is_held = (jnp.where(gradient > 0, low, high) == 0) | (low == high) | (scales**2 == 0)
    step, _, damping = jax.lax.fori_loop(0, _PASSES, slide, (jnp.zeros_like(gradient), is_held, damping[None]))
    promise = -_dot(step, 2 * gradient + _dot(gram, step[:, None]))[None]
    is_sound = jnp.isfinite(promise) & jnp.isfinite(damping)
    return jnp.where(is_sound, step, 0), jnp.where(is_sound, promise, 0)[0], jnp.where(is_sound, damping, 0)[0]


def _dot(a: jax.Array, b: jax.Array, axis: int = 0) -> jax.Array:
    """The sum of products along an axis. A few terms are added one by one, so that the work around fuses with them."""
    if a.shape[axis] > _MOST_ADDED:
        return jnp.sum(a * b, axis=axis)
    terms = (
        jnp.multiply(*(jax.lax.index_in_dim(each, k, axis, False) for each in (a, b))) for k in range(a.shape[axis])
    )
    return functools.reduce(jnp.add, terms)
