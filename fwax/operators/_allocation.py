"""How sparks and amplitudes are shared among fireworks."""

import jax
import jax.numpy as jnp

from fwax._base.types import Scalar
from fwax.operators._ranking import ranks

# An exact scaling that keeps sums of differences finite for values near the dtype's limit.
SHRINK = 2.0**-40


def shrunk_gap(worse: jax.Array, better: jax.Array) -> jax.Array:
    return worse * SHRINK - better * SHRINK


def _shares(values: jax.Array, reference: jax.Array) -> jax.Array:
    gaps = jnp.abs(shrunk_gap(values, reference)) + jnp.finfo(values.dtype).eps * SHRINK
    return gaps / jnp.sum(gaps)


def spark_shares(values: jax.Array) -> jax.Array:
    """Each firework's share of the sparks, in proportion to max f - f_i + eps (Tan and Zhu 2010).

    Example:
        >>> ops.spark_shares(jnp.array([0.0, 2.0, 3.0])).round(2).tolist()
        [0.75, 0.25, 0.0]
    """
    return _shares(values, jnp.max(values))


def amplitude_shares(values: jax.Array) -> jax.Array:
    """Each firework's share of the total amplitude, in proportion to f_i - min f + eps (Tan and Zhu 2010).

    Example:
        >>> ops.amplitude_shares(jnp.array([0.0, 1.0, 3.0])).round(2).tolist()
        [0.0, 0.25, 0.75]
    """
    return _shares(values, jnp.min(values))


def transfer_shares(values: jax.Array, flatness: Scalar) -> tuple[jax.Array, jax.Array]:
    """Shares of sparks and of amplitude by rank alone (IFWA: Liu, Zheng and Tan 2013).

    Rank i, from 0, gets sparks in proportion to 1 / (1 + exp(i / flatness)); amplitudes go in reverse order.

    Example:
        >>> sparks, _ = ops.transfer_shares(jnp.arange(5.0), flatness=1.0)
        >>> (50 * sparks).round().tolist()
        [26.0, 14.0, 6.0, 2.0, 1.0]
    """
    place = ranks(values).astype(values.dtype)
    falling, rising = jax.nn.sigmoid(-place / flatness), jax.nn.sigmoid(-(len(values) - 1 - place) / flatness)
    return falling / jnp.sum(falling), rising / jnp.sum(rising)


def spark_counts(shares: jax.Array, total: int, least: int, most: int) -> jax.Array:
    """Round shares of `total` sparks and clip them. As in the papers, the counts need not add up to `total`.

    Example:
        >>> ops.spark_counts(jnp.array([0.9, 0.1, 0.0]), 50, least=2, most=40).tolist()
        [40, 5, 2]
    """
    return jnp.clip(jnp.floor(total * shares + 0.5), least, most).astype(jnp.int32)
