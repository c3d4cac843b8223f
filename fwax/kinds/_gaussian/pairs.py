"""Mirrored sampling: a batch's normal draws are followed by their negatives. Of an odd batch, one draw is single."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.layout import materialized
from fwax._base.types import DType
from fwax.operators._draws import normal


def among(count: int) -> int:
    """The pairs in a batch of `count` sparks."""
    return -(-count // 2)


def draws(key: jax.Array, count: int, dim: int, dtype: DType) -> jax.Array:
    """A row for each pair. They are widened afterwards, since float32 gets twice the vector lanes."""
    return materialized(lambda key: normal(key, (among(count) * dim,), np.float32), key).reshape(-1, dim).astype(dtype)


def of(rows: jax.Array, count: int) -> jax.Array:
    """A row for each spark."""
    return jnp.concatenate([rows, -rows])[:count]


def summed(weights: jax.Array, z: jax.Array) -> jax.Array:
    """The sparks' weights per row of `z`, which is a spark's or a pair's, on a term that is even in z."""
    return _joined(weights, len(z), 1)


def netted(weights: jax.Array, z: jax.Array) -> jax.Array:
    """The same on a term that is odd in z."""
    return _joined(weights, len(z), -1)


def _joined(weights: jax.Array, rows: int, sign: int) -> jax.Array:
    if rows == len(weights):
        return weights
    return weights[:rows] + sign * jnp.pad(weights[rows:], (0, 2 * rows - len(weights)))
