"""Places from which a fit may start again."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax.kinds._domain import ScaledDomain

# The chance that a scout draws the variables' sizes by their logarithms, and how many decades they then span.
_MAGNITUDE_CHANCE, _FEWEST_DECADES, _MOST_DECADES = 0.75, 2.0, 24.0
_DEPTH_POWER = 6  # the higher it is, the rarer are many decades
# The chance that a scout keeps much of the best point, and then each variable's chance of being drawn anew.
_HOP_CHANCE, _REDRAW_CHANCE = 0.7, 0.4


def scouts(key: jax.Array, count: int, best: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Points anywhere in the box, at any order of magnitude, or with some variables as at the best point."""
    draws = jax.random.uniform(key, (count, 3 * domain.dim + 3), np.float32).astype(domain.dtype)
    place, size, redrawn, way, depth, hop = jnp.split(draws, np.cumsum([domain.dim] * 3 + [1, 1]), axis=1)
    lower, upper = (side[None] for side in domain.around(best))
    x = lower + place * (upper - lower)
    decades = _FEWEST_DECADES + (_MOST_DECADES - _FEWEST_DECADES) * depth**_DEPTH_POWER
    far, near = jnp.maximum(upper, -lower), jnp.maximum(jnp.maximum(lower, -upper), 0)
    decades = jnp.fmin(decades, jnp.log10(far / near))
    small = jnp.where(x > 0, upper, lower) * jnp.exp(-float(np.log(10)) * decades * size)
    x = jnp.where((way < _MAGNITUDE_CHANCE) & (small >= lower) & (small <= upper) & ~domain.is_option[None], small, x)
    stays = (hop < _HOP_CHANCE) & (redrawn > jnp.maximum(_REDRAW_CHANCE, jnp.min(redrawn, axis=1, keepdims=True)))
    return jnp.where(stays, best[None], x)
