"""Notices a new best point that came from outside, and that the burning firework would not search around."""

import jax
import jax.numpy as jnp

from fwax._base.layout import row_of
from fwax._base.products import total
from fwax.kinds import Sparks
from fwax.kinds._domain import ScaledDomain
from fwax.operators._ranking import least

# A firework reaches a point that lies up to so many of the batch's radii from the spark that it replaces.
_OWN_RADII = 4.0
# A wide firework would soon leave a migrant behind. It gives way to one that lies more than this many widths off.
_FAR = 0.05
# If the point may be a repaired spark, it must also lie so many radii off.
_WIDE_RADII = 0.7


def distance_of_migrant(
    proposed: jax.Array, sparks: Sparks, record: jax.Array, domain: ScaledDomain, may_be_repaired: bool
) -> jax.Array:
    """How far the best spark lies from the one that it replaced, in widths, if it is such a point; otherwise 0."""
    value, row = least(sparks.value)
    offsets, moves = (proposed - proposed[:1]) / domain.unit[None], (sparks.x - proposed) / domain.unit[None]
    radius = jnp.sqrt(jnp.mean(total(offsets**2)) / 2)
    distance = row_of(jnp.sqrt(total(moves**2)), row)
    own = jnp.clip(_FAR, _WIDE_RADII * may_be_repaired * radius, _OWN_RADII * radius)
    return jnp.where((value < record) & (distance > own), distance, 0)
