"""Maps all space onto the box, so that a Gaussian firework can ignore the walls. A mirror stands outside each."""

import jax
import jax.numpy as jnp

from fwax.kinds._domain import ScaledDomain

_MARGIN = 0.05  # a mirror stands so many widths outside its wall


def overshoot(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    """How far each coordinate lies beyond a mirror, in widths."""
    return jnp.maximum(jnp.maximum(domain.lower - x, x - domain.upper) / domain.unit - _MARGIN, 0)


def mirrored(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    margin = _MARGIN * domain.unit
    return 2 * jnp.clip(x, domain.lower - margin, domain.upper + margin) - x


def fold(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Mirrored beyond the margin, a parabola within it of a wall, and otherwise unchanged."""
    margin, x = _MARGIN * domain.unit, mirrored(x, domain)
    above, below = x - (domain.lower - margin), (domain.upper + margin) - x
    x = jnp.where(above < 2 * margin, domain.lower + above * (above / (4 * margin)), x)
    return domain.clip(jnp.where(below < 2 * margin, domain.upper - below * (below / (4 * margin)), x))


def unfold(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The nearest point that `fold` maps to `x`."""
    margin, above, below = _MARGIN * domain.width, x - domain.lower, domain.upper - x
    x = jnp.where(above < margin, domain.lower - margin + 2 * jnp.sqrt(margin) * jnp.sqrt(above), x)
    return jnp.where(below < margin, domain.upper + margin - 2 * jnp.sqrt(margin) * jnp.sqrt(below), x)
