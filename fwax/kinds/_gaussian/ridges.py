"""Keeps a Gaussian firework wide on a sharp ridge, such as a penalty or an absolute value makes.

With many variables, the amplitude collapses there long before the shape has turned along the ridge. So the firework
is widened again, and may then narrow only as fast as a shape is learnt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import DType
from fwax.kinds._kind import Context, Sparks
from fwax.operators._allocation import shrunk_gap

FEWEST_VARIABLES = 15
_WIDE = 5e-4  # the steepness is first noted at this amplitude
_NARROW = 2e-5  # it is compared with the steepness at this amplitude
_WIDENED = 0.03  # on a ridge, the firework widens to this amplitude
_NARROWED = 5e-5  # it is held back until it has narrowed to this one
_NARROWING_TIME = 5  # narrowing takes so many evaluations per squared number of variables
_NARROWING_SHARE = 0.85  # it takes at most this share of the evaluations that are left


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


def follow(ridge: Ridge, amplitude: jax.Array, sparks: Sparks, context: Context) -> Ridge:
    """Near a smooth minimum the steepness falls as the amplitude does. On a ridge it stays."""
    spread = shrunk_gap(sparks.value_at(context.batch_size // 3), jnp.min(sparks.value))
    steepness = spread / jnp.maximum(amplitude / _NARROW, 1)
    is_sharp = (amplitude < _NARROW) & (steepness > ridge.steepness * (_NARROW / _WIDE) ** 0.5)
    found = jnp.where(is_sharp & (ridge.found == 0), context.used.astype(amplitude.dtype), ridge.found)
    return Ridge(jnp.where(amplitude > _WIDE, steepness, ridge.steepness), found)


def least_amplitude(ridge: Ridge, dim: int, context: Context) -> jax.Array:
    """It is 0 unless the firework is narrowing along a ridge."""
    left = jnp.minimum(context.allowance, context.budget) - ridge.found
    length = jnp.maximum(jnp.minimum(_NARROWING_TIME * dim**2, _NARROWING_SHARE * left), 1)
    done = (context.used.astype(left.dtype) - ridge.found) / length
    return jnp.where((ridge.found > 0) & (done < 1) & (left > 0), _WIDENED * (_NARROWED / _WIDENED) ** done, 0)
