"""Checks a guessed unit of length against a firework's first steps.

A start of 2e-9 may be a time in seconds, and one of 1e-13 may mean about zero. Both are first taken at their word. If
steps of that size then do nothing, or show no curvature, the variable's scale is larger.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fwax.kinds._domain import ScaledDomain
from fwax.kinds._outputs import missing

_OF_LARGEST = 1e-4  # a step is felt if it changes a value by this share of the largest step's change
_OF_VALUE = 1e-6  # it must also change the value by this share of itself
_LEAST_GROWTH = 5  # a width is corrected only if it must grow by this factor
_MOST_GROWTH = 30  # it grows by at most this factor at a time


def checked_widths(start: jax.Array, x: jax.Array, table: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The widths, from the outputs at `start` and at two steps from it along each axis, which are among the rows `x`.

    A width grows to the distance of the nearest parabola's vertex.
    """
    steps, present = (x - start[None]) / domain.unit[None], table < missing(table)
    moved, tiny = jnp.sum(steps != 0, axis=1, keepdims=True), np.finfo(x.dtype).tiny
    is_start, on_axis = (moved.T == 0) & present, (moved == 1) & (steps != 0) & present.any(axis=0)[:, None]
    level = jnp.max(jnp.where(is_start, table, -jnp.inf), axis=1, keepdims=True)
    rises = jnp.where(present, table - level, jnp.nan)

    def outermost(way: int) -> tuple[jax.Array, jax.Array]:
        step = way * jnp.max(jnp.where(on_axis, way * steps, -jnp.inf), axis=0, keepdims=True)
        return step, jnp.sum(jnp.where((on_axis & (steps == step))[None], rises[..., None], 0), axis=1)

    (ahead, rise), (behind, fall) = outermost(1), outermost(-1)
    change = jnp.abs(rise) + jnp.abs(fall)
    least = jnp.maximum(_OF_LARGEST * jnp.nanmax(change, axis=1, keepdims=True), _OF_VALUE * jnp.abs(level))
    slope, bend = (rise / ahead + fall / behind) / 2, 2 * (rise / ahead - fall / behind) / (ahead - behind)
    reach = jnp.minimum(jnp.abs(slope) / (jnp.abs(bend) + tiny), _MOST_GROWTH)
    # A linear constraint looks the same at every scale.
    tells = (change > least) & ((np.arange(len(table)) == 0)[:, None] | (reach < _MOST_GROWTH))
    growth = jnp.min(jnp.where(tells, reach, jnp.inf), axis=0)
    is_wrong = (growth >= _LEAST_GROWTH) & (ahead > behind)[0] & jnp.isfinite(change).all(axis=0)
    return jnp.where(is_wrong, jnp.minimum(growth * domain.unit, domain.plain_width), domain.width)
