"""Keeps a Gaussian firework wide on a sharp ridge, such as a penalty or an absolute value makes.

With many variables, the amplitude collapses there long before the shape has turned along the ridge. So the firework
is widened again, and may then narrow only as fast as a shape is learnt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.shaped.kind import Landing, Scene
from fwax._base.types import DType
from fwax.operators._allocation import shrunk_gap

FEWEST_VARIABLES = 15
_WIDE, _NARROW, _REKINDLED, _COOLED = 5e-4, 2e-5, 0.03, 5e-5


class Ridge(NamedTuple):
    """What a firework has seen of a ridge.

    Attributes:
        steepness: The values' spread for the amplitude, when that was last wide.
        found: The evaluations that it had made when it found one, or 0.
    """

    steepness: jax.Array
    found: jax.Array


def none_yet(dtype: DType) -> Ridge:
    return Ridge(jnp.full((), np.finfo(dtype).max, dtype), jnp.zeros((), dtype))


def follow(ridge: Ridge, amplitude: jax.Array, landing: Landing, scene: Scene) -> Ridge:
    """Near a smooth minimum the steepness falls as the amplitude does. On a ridge it stays."""
    spread = shrunk_gap(landing.value_at(scene.count // 3), jnp.min(landing.sparks.value))
    steepness = spread / jnp.maximum(amplitude / _NARROW, 1)
    is_sharp = (amplitude < _NARROW) & (steepness > ridge.steepness * (_NARROW / _WIDE) ** 0.5)
    found = jnp.where(is_sharp & (ridge.found == 0), scene.burn.used.astype(amplitude.dtype), ridge.found)
    return Ridge(jnp.where(amplitude > _WIDE, steepness, ridge.steepness), found)


def least_amplitude(ridge: Ridge, scene: Scene) -> jax.Array:
    left = jnp.minimum(scene.order.allowance, scene.budget) - ridge.found
    length = jnp.maximum(jnp.minimum(5 * scene.terrain.dim**2, 0.85 * left), 1)
    cooled = (scene.burn.used.astype(left.dtype) - ridge.found) / length
    return jnp.where((ridge.found > 0) & (cooled < 1) & (left > 0), _REKINDLED * (_COOLED / _REKINDLED) ** cooled, 0)
