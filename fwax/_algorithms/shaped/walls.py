"""Maps all space onto the box, so that a Gaussian firework can ignore the walls."""

import jax
import jax.numpy as jnp

from fwax import operators as ops

MARGIN = 0.05


def from_lower_mirror(x: jax.Array, domain: ops.Domain) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The lower mirror, the signed distance to `x` from its nearest image, and the gap between the mirrors."""
    start, span = domain.lower - MARGIN * domain.unit, (1 + 2 * MARGIN) * domain.unit
    return start, x - start - 2 * span * jnp.round((x - start) / (2 * span)), span


def fold(x: jax.Array, domain: ops.Domain) -> jax.Array:
    """Map all space smoothly onto the box: mirrored beyond a margin, a parabola near each wall, else unchanged."""
    start, distance, span = from_lower_mirror(x, domain)
    margin, near_lower = MARGIN * domain.unit, jnp.abs(distance)
    near_upper = span - near_lower
    folded = jnp.where(domain.contains(x), x, start + near_lower)
    folded = jnp.where(near_lower < 2 * margin, domain.lower + near_lower * (near_lower / (4 * margin)), folded)
    folded = jnp.where(near_upper < 2 * margin, domain.upper - near_upper * (near_upper / (4 * margin)), folded)
    return domain.clip(folded)


def unfold(x: jax.Array, domain: ops.Domain) -> jax.Array:
    """The nearest point that `fold` maps to `x`."""
    margin, above, below = MARGIN * domain.width, x - domain.lower, domain.upper - x
    x = jnp.where(above < margin, domain.lower - margin + 2 * jnp.sqrt(margin) * jnp.sqrt(above), x)
    return jnp.where(below < margin, domain.upper + margin - 2 * jnp.sqrt(margin) * jnp.sqrt(below), x)
