"""Random points, indices and dimension masks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.checks import one_of
from fwax._base.types import DType
from fwax._problems.domain import Domain
from fwax.operators._ranking import running_sum

MASKS = ("all", "half", "count")
DRAWS = ("uniform", "normal", "cauchy", "levy")
# The index of Lévy flights, between Cauchy's 1 and the normal's 2. Papers on them nearly all take this value.
_LEVY_INDEX = 1.5


def scatter(key: jax.Array, count: int, domain: Domain) -> jax.Array:
    """`count` points drawn uniformly from the box.

    Example:
        >>> ops.scatter(key, 5, domain).shape
        (5, 2)
    """
    return uniform_in(key, (count, domain.dim), domain)


def uniform_in(key: jax.Array, shape: tuple[int, ...], domain: Domain) -> jax.Array:
    lower, upper = (jnp.broadcast_to(limit, shape) for limit in domain)
    x = lower + (upper - lower) * jax.random.uniform(key, shape, domain.dtype)
    return jnp.where(x < upper, x, upper)


def normal(key: jax.Array, shape: tuple[int, ...], dtype: DType) -> jax.Array:
    """Standard normal steps. float32 is fine enough for a step that is then scaled, and much cheaper."""
    return jax.random.normal(key, shape, np.float32).astype(dtype)


def offsets(key: jax.Array, shape: tuple[int, ...], dtype: DType, draw: str) -> jax.Array:
    """Draws around 0 with a scale of 1, from one of `DRAWS`."""
    if draw == "uniform":
        return 2 * jax.random.uniform(key, shape, dtype) - 1
    return {"normal": jax.random.normal, "cauchy": jax.random.cauchy, "levy": _levy}[draw](key, shape, dtype)


def _levy(key: jax.Array, shape: tuple[int, ...], dtype: DType) -> jax.Array:
    """The symmetric stable distribution, by the exact method of Chambers, Mallows and Stuck (1976)."""
    eps = float(np.finfo(dtype).eps)
    first, second = jax.random.uniform(key, (2, *shape), dtype, eps, 1 - eps)
    angle, wait, index = np.pi * (first - 0.5), -jnp.log(second), _LEVY_INDEX
    spread = (jnp.cos((1 - index) * angle) / wait) ** (1 / index - 1)
    return jnp.sin(index * angle) / jnp.cos(angle) ** (1 / index) * spread


def pick(key: jax.Array, count: int, among: int | jax.Array) -> jax.Array:
    """`count` indices below `among`, uniformly and with replacement.

    Example:
        >>> set(ops.pick(key, 100, among=3).tolist())
        {0, 1, 2}
    """
    draws = jax.random.uniform(key, (count,), np.float32) * jnp.asarray(among, np.float32)
    return jnp.minimum(draws.astype(np.int32), among - 1).astype(np.int32)


def roulette(key: jax.Array, count: int, weights: jax.Array) -> jax.Array:
    """`count` indices, with replacement, each as likely as its weight.

    Example:
        >>> set(ops.roulette(key, 100, jnp.array([1.0, 0.0, 3.0])).tolist())
        {0, 2}
    """
    ends = running_sum(weights)
    spins = ends[-1] * jax.random.uniform(key, (count, 1), np.float32).astype(weights.dtype)
    # Asking for a positive weight too keeps rounding in the sums from choosing a zero.
    index = jnp.arange(len(weights), dtype=np.float32)
    last = jnp.max(jnp.where(weights > 0, index, 0))
    return jnp.min(jnp.where((weights > 0)[None] & (ends[None] > spins), index[None], last), axis=1).astype(np.int32)


def dimension_mask(key: jax.Array, shape: tuple[int, ...], kind: str) -> jax.Array:
    """Which coordinates of each spark move.

    "all" moves every one. "half" tosses a coin for each (EFWA). "count" draws a number from 1 to D and moves
    that many distinct coordinates (FWA).

    Example:
        >>> bool(ops.dimension_mask(key, (50, 4), "count").any(axis=1).all())
        True
    """
    if one_of("mask", kind, MASKS) == "all":
        return jnp.ones(shape, bool)
    if kind == "half":
        return jax.random.bits(key, shape, np.uint32) < np.uint32(2**31)
    # One random coordinate, plus each other with a shared uniform chance, makes the count uniform.
    draws = jax.random.uniform(key, (*shape[:-1], shape[-1] + 2), np.float32)
    chance, certain = draws[..., :1], jnp.floor(draws[..., 1:2] * shape[-1])
    return (draws[..., 2:] < chance) | (lax.broadcasted_iota(np.float32, shape, len(shape) - 1) == certain)
