"""What a firework learns from its own sparks."""

import functools

import chex
import jax
import jax.numpy as jnp

from fwax._base.products import dot
from fwax._base.types import DType, Scalar
from fwax.operators._points import Points, Slots, even_share, ownership
from fwax.operators._ranking import ranks


def guiding_vector(sparks: Points, slots: Slots, fireworks: int, share: Scalar = 0.2) -> jax.Array:
    """Per firework, the mean of its best sparks less the mean of its worst (GFWA: Li, Zheng and Tan 2017).

    Each mean takes ceil(share * n) of the firework's n sparks.

    Example:
        >>> sparks = ops.Points(jnp.array([[1.0], [5.0], [3.0]]), jnp.array([0.0, 9.0, 4.0]), jnp.ones(3, bool))
        >>> ops.guiding_vector(sparks, ops.even_slots(1, 3), fireworks=1).tolist()
        [[-4.0]]
    """
    return _mean_of_tails(sparks, slots, fireworks, share, worst_weight=-1)


def elite_centroid(sparks: Points, slots: Slots, fireworks: int, share: Scalar = 0.2) -> jax.Array:
    """Per firework, the mean of the best ceil(share * n) of its n sparks (MGFWA: Meng and Tan 2024).

    Example:
        >>> sparks = ops.Points(jnp.array([[1.0], [5.0], [3.0]]), jnp.array([0.0, 9.0, 4.0]), jnp.ones(3, bool))
        >>> ops.elite_centroid(sparks, ops.even_slots(1, 3), fireworks=1, share=0.5).tolist()
        [[2.0]]
    """
    return _mean_of_tails(sparks, slots, fireworks, share, worst_weight=0)


def tail_weights(place: jax.Array, count: Scalar, share: Scalar, dtype: DType, worst_weight: int = -1) -> jax.Array:
    """Each spark's weight in the guiding vector, by its place among `count`."""
    # The factor keeps 0.2 * 200 from rounding up to 41.
    tail = jnp.maximum(1, jnp.ceil(share * jnp.asarray(count, dtype) * (1 - 1e-6)))
    place = place.astype(dtype)
    return ((place < tail).astype(dtype) + worst_weight * (place >= count - tail).astype(dtype)) / tail


def _mean_of_tails(sparks: Points, slots: Slots, fireworks: int, share: Scalar, worst_weight: int) -> jax.Array:
    chex.assert_equal_shape_prefix([sparks.x, sparks.value, slots.owner], 1)
    dtype = sparks.x.dtype
    weights = functools.partial(tail_weights, share=share, dtype=dtype, worst_weight=worst_weight)
    if each := even_share(slots, fireworks):
        table = weights(jax.vmap(ranks)(sparks.value.reshape(fireworks, each)), each)
        return jnp.einsum("fs,fsd->fd", table, sparks.x.reshape(fireworks, each, -1), precision="highest")
    owned = ownership(slots, fireworks)
    place = ranks(sparks.value, jnp.where(slots.live, slots.owner, fireworks))
    table = weights(place[None], jnp.sum(owned, axis=1, keepdims=True).astype(dtype))
    return dot(jnp.where(owned, table, 0), sparks.x)
