"""Places from which a fit may start again."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.layout import reduced_apart
from fwax.kinds._domain import ScaledDomain

# The chance that a start is spread evenly over the box. The others draw the variables' sizes by their logarithms.
_EVEN_CHANCE = 0.35
# Those sizes usually span so many decades below the far wall.
_USUAL_DECADES = 2.2
# With this chance they span more.
_DEEP_CHANCE = 0.2
# up to so many.
_MOST_DECADES = 24.0
# The higher this power is, the rarer are many decades.
_DEPTH_POWER = 2.0
# A range of logarithms is usually generous, so a start leaves out up to this share of it, at the two ends.
_MOST_LEFT_OUT = 0.7
# In a hop, a variable has an even chance of being drawn anew if its strength is about this.
_TYPICAL_STRENGTH = 3.0
# From hop to hop, that strength is up to so many times more or less.
_STRENGTH_SPREAD = 10.0


def turned(phases: jax.Array) -> jax.Array:
    """The next point of a sequence that fills each range more evenly than random draws do (Richtmyer 1951)."""
    primes = [n for n in range(2, 10 * len(phases)) if all(n % k for k in range(2, math.isqrt(n) + 1))]
    moved = phases + (np.sqrt(primes[: len(phases)]) % 1).astype(phases.dtype)
    return moved - (moved >= 1)


def place_at(phases: jax.Array, way: jax.Array, best: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The point that `phases` from 0 to 1 stand for. The uniform draw `way` says how such points are spread."""
    lower, upper = domain.around(best)
    phases = jnp.where(domain.is_linear, phases, 0.5 + (phases - 0.5) * (1 - _MOST_LEFT_OUT * way))
    even = lower + phases * (upper - lower)
    depth = jnp.maximum(1 - way / _DEEP_CHANCE, 0)
    decades = _USUAL_DECADES + (_MOST_DECADES - _USUAL_DECADES) * depth**_DEPTH_POWER
    far, near = jnp.where(even > 0, upper, lower), jnp.clip(0, lower, upper)
    folds = jnp.fmin(decades * float(np.log(10)), jnp.log(jnp.abs(far / near)))
    small = far * jnp.exp(folds * (even - far) / (far - near))
    is_magnitude = domain.is_linear & (far != near)
    return domain.clip(jnp.where(is_magnitude & (1 - way > _EVEN_CHANCE), small, even))


def redrawn(draws: jax.Array, level: jax.Array, strengths: jax.Array) -> jax.Array:
    """The variables that a hop draws anew, by uniform draws. The weakest, as those of a dead term, go first."""
    marks = draws * (1 + strengths / (_TYPICAL_STRENGTH * _STRENGTH_SPREAD ** (2 * level - 1)))
    return ~(marks > jnp.maximum(1, reduced_apart(jnp.min(marks))))
