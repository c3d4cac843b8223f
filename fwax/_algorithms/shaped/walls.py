"""Maps all space onto the box, so that a Gaussian firework can ignore the walls. A mirror stands outside each."""

import jax
import jax.numpy as jnp

from fwax._algorithms.shaped.terrain import Terrain

_MARGIN = 0.05


def overshoot(x: jax.Array, terrain: Terrain) -> jax.Array:
    """How far each coordinate lies beyond a mirror, in widths."""
    return jnp.maximum(jnp.maximum(terrain.lower - x, x - terrain.upper) / terrain.unit - _MARGIN, 0)


def mirrored(x: jax.Array, terrain: Terrain) -> jax.Array:
    margin = _MARGIN * terrain.unit
    return 2 * jnp.clip(x, terrain.lower - margin, terrain.upper + margin) - x


def fold(x: jax.Array, terrain: Terrain) -> jax.Array:
    """Mirrored beyond the margin, a parabola within it of a wall, and otherwise unchanged."""
    margin, x = _MARGIN * terrain.unit, mirrored(x, terrain)
    above, below = x - (terrain.lower - margin), (terrain.upper + margin) - x
    x = jnp.where(above < 2 * margin, terrain.lower + above * (above / (4 * margin)), x)
    return terrain.clip(jnp.where(below < 2 * margin, terrain.upper - below * (below / (4 * margin)), x))


def unfold(x: jax.Array, terrain: Terrain) -> jax.Array:
    """The nearest point that `fold` maps to `x`."""
    margin, above, below = _MARGIN * terrain.width, x - terrain.lower, terrain.upper - x
    x = jnp.where(above < margin, terrain.lower - margin + 2 * jnp.sqrt(margin) * jnp.sqrt(above), x)
    return jnp.where(below < margin, terrain.upper + margin - 2 * jnp.sqrt(margin) * jnp.sqrt(below), x)
