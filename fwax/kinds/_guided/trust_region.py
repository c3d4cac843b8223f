"""The optimum of a quadratic model near the unit ball, within walls and modelled constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import eigenvectors, product
from fwax._base.layout import reduced_apart
from fwax._base.products import total
from fwax.kinds._guided.projection import project
from fwax.kinds._guided.quadratic import Quadratics
from fwax.kinds._margins import are_opposed, narrowed

_AIMED_SQUARED = 1.2  # a damping must bring the step's squared length down to this, in radii
_LONGEST_SQUARED = 1.15  # the step that is taken has at most this squared length
_LONGEST_REPAIR = 0.7  # a move towards feasibility is at most so many radii long
_WALL_ROUNDING = 30  # a wall's give is so many units in the last place
_GIVE_EXPONENT = 0.6  # any other limit's give is this power of the floats' precision
_DAMPINGS = 64  # so many dampings are tried
_LEAST_DAMPING = 1e-7  # the least of them is this share of the largest
_LEAST_COARSE_DAMPING = 1e-4  # in float32 it is this share
_DAMPING_FLOOR = 1e-3  # the largest is at least this share of the greatest curvature
_DAMPING_IN_STIFFNESS = 0.4  # this share of the damping counts as stiffness
_LEAST_STIFFNESS = 1e-6  # an axis has at least this share of the greatest stiffness
_LEAST_PER_GIVE = 20  # the damping is at least so many times a limit's give times its force, so that it yields little
_PASSES = 2  # the step is found in so many passes
_CONSTRAINED_PASSES = 4  # under constraints it takes so many
_LIMITS_PER_VARIABLE = 3  # a step heeds so many of the nearest limits per variable
_SPARE_LIMITS = 30  # it heeds so many more


class Walls(NamedTuple):
    """A step s must keep low <= slope @ s <= high."""

    low: jax.Array
    high: jax.Array
    slope: jax.Array


class Limits(NamedTuple):
    """A step s must keep low <= slope @ s + s @ curvature @ s / 2 <= high, for each row."""

    low: jax.Array
    high: jax.Array
    slope: jax.Array
    curvature: jax.Array


class Step(NamedTuple):
    """`axes` are the curvature's, and `stiffness` is how firmly the step was held along each.

    Attributes:
        opposed: The limits that push against each other.
    """

    s: jax.Array
    multipliers: jax.Array
    opposed: jax.Array
    axes: jax.Array
    stiffness: jax.Array


def within_reach(models: Quadratics, low: jax.Array, high: jax.Array, margin: jax.Array) -> Limits:
    """The limits that keep `models` between `low` and `high`, or that go part of the way there from far outside.

    They lie a `margin` inside, so that the step is feasible in spite of rounding and the models' error.
    """
    steepness, (low, high) = jnp.sqrt(total(models.slope**2)), narrowed(low, high, margin)
    outside = models.level - jnp.clip(models.level, low, high)
    farthest = jnp.max(jnp.abs(outside) / jnp.where(steepness > 0, steepness, jnp.inf))
    level = models.level - outside * (1 - _LONGEST_REPAIR / jnp.maximum(farthest, _LONGEST_REPAIR))
    return Limits(low - level, high - level, models.slope, models.curvature)


def best_step(slope: jax.Array, curvature: jax.Array, size: jax.Array, walls: Walls, limits: Limits | None) -> Step:
    """Damp the curvature until the step along the active limits fits the ball. `size` is the models' scale.

    The limits are linear in each pass, and corrected for their bend along the last pass's step.
    """
    dim, dtype = len(slope), slope.dtype
    axes, bends = eigenvectors(curvature / size)
    bends, slope = jnp.maximum(bends, -bends / 2), product(slope / size, axes)
    near, chosen = (None, None) if limits is None else nearest(limits, dim)
    rows = product(walls.slope if near is None else jnp.concatenate([walls.slope, near.slope / size]), axes)
    give, stiffest = give_of(rows, dim), reduced_apart(jnp.max(bends))
    shares = np.geomspace(1, _LEAST_DAMPING if dtype == np.float64 else _LEAST_COARSE_DAMPING, _DAMPINGS, dtype=dtype)

    def step_of(along: jax.Array) -> jax.Array:
        """From its parts along the axes, and no longer than is allowed."""
        return product(axes, along) * jax.lax.rsqrt(jnp.maximum(total(along**2) / _LONGEST_SQUARED, 1))

    def improve(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        along, forces = state[:2]
        held = product(forces, rows)
        free = slope + held
        pull, force = jnp.sqrt(total(jnp.stack([free, held]) ** 2))
        dampings = jnp.maximum(shares * (pull + _DAMPING_FLOOR * (1 + stiffest)), _LEAST_PER_GIVE * give[-1] * force)
        fits = total((free[None] / (bends[None] + dampings[:, None])) ** 2) <= _AIMED_SQUARED
        damping = jnp.min(jnp.where(fits | (shares == 1), dampings, np.inf))
        soft, low, high = jax.lax.rsqrt(bends + damping), walls.low, walls.high
        if near is not None:
            s = step_of(along)
            bend = product(product(near.curvature, s), s) / 2
            low, high = jnp.append(low, (near.low - bend) / size), jnp.append(high, (near.high - bend) / size)
        y, forces = project(-slope * soft, rows * soft[None], low, high, give, forces)
        return y * soft, forces, damping

    first: tuple[jax.Array, ...] = jnp.zeros(dim, dtype), jnp.zeros(len(rows), dtype), size
    along, forces, damping = jax.lax.fori_loop(0, _PASSES if near is None else _CONSTRAINED_PASSES, improve, first)
    multipliers, opposed = forces[dim:], jnp.zeros(0, bool)
    if limits is not None:
        net = product(forces, rows)
        opposed = are_opposed(jnp.abs(multipliers) * jnp.sqrt(total(rows[dim:] ** 2)), jnp.sqrt(product(net, net)))
        multipliers, opposed = (spread_over(part, chosen, limits.low) for part in (multipliers, opposed))
    stiffness = bends + _DAMPING_IN_STIFFNESS * damping + _LEAST_STIFFNESS * stiffest
    return Step(step_of(along), multipliers, opposed, axes, stiffness)


def give_of(rows: jax.Array, dim: int) -> np.ndarray:
    """How much each limit yields to a force. The first `dim` are walls, which hardly do."""
    eps = float(np.finfo(rows.dtype).eps)
    return np.where(np.arange(len(rows)) < dim, _WALL_ROUNDING * eps, eps**_GIVE_EXPONENT).astype(rows.dtype)


def spread_over(entries: jax.Array, chosen: jax.Array | None, like: jax.Array) -> jax.Array:
    """An entry for every limit, from those of the `nearest`."""
    return entries if chosen is None else jnp.zeros(like.shape, entries.dtype).at[chosen].set(entries)


def nearest(limits: Limits, dim: int) -> tuple[Limits, jax.Array | None]:
    """Of very many limits, those that a step would meet first, and their indices."""
    most = _LIMITS_PER_VARIABLE * dim + _SPARE_LIMITS
    if len(limits.low) <= most:
        return limits, None
    steepness = jnp.sqrt(total(limits.slope**2))
    nearness = jnp.maximum(limits.low, -limits.high) / jnp.where(steepness > 0, steepness, 1)
    chosen = jax.lax.top_k(jnp.where(steepness > 0, nearness, -jnp.inf), most)[1]
    return jax.tree.map(lambda part: part[chosen], limits), chosen
