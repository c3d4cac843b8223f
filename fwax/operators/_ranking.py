"""Ranks and minima without sorting, which is slow on a CPU and takes an accelerator several kernels."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.layout import with_rows
from fwax._base.products import dot

# Counting is quadratic. Past this many values a sort is cheaper.
_MOST_TO_COUNT = 1024
# With fewer values, rotating does not repay its compilation.
_FEWEST_TO_ROTATE = 64
# The ring makes so many turns in one pass over the values.
_TURNS_AT_ONCE = 25
# A running sum of up to so many values is a product with a triangle.
_LARGEST_TRIANGLE = 256
# With more values than this, a CPU finds the least sooner in two passes.
_MOST_FOR_ONE_PASS = 16


def lowest(values: jax.Array) -> jax.Array:
    """The index of the first least value along the last axis. The values must not be NaN.

    Example:
        >>> int(ops.lowest(jnp.array([4.0, 2.0, 2.0])))
        1
    """
    return least(values)[1]


@jax.jit
def least(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least value along the last axis, and the index of its first place."""
    size = values.shape[-1]
    if size == 1:
        return values[..., 0], jnp.zeros(values.shape[:-1], np.int32)
    if not _MOST_FOR_ONE_PASS < size < 2**24:
        return least_in_one_pass(values)
    return lax.platform_dependent(values, cpu=least_in_two_passes, default=least_in_one_pass)


def least_in_one_pass(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.min(values, axis=-1), lax.argmin(values, values.ndim - 1, np.int32)


def least_in_two_passes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """On a CPU, two plain reductions vectorise, and argmin does not."""
    value, index = jnp.min(values, axis=-1), lax.broadcasted_iota(np.float32, values.shape, values.ndim - 1)
    return value, jnp.min(jnp.where(values == value[..., None], index, values.shape[-1] - 1), axis=-1).astype(np.int32)


def ranks(values: jax.Array, groups: jax.Array | None = None) -> jax.Array:
    """Each value's place in rising order, from 0; among those of its own group if `groups` is given.

    Equal values keep their order. The values must not be NaN.

    Example:
        >>> ops.ranks(jnp.array([3.0, 1.0, 3.0, 2.0])).tolist()
        [2, 0, 3, 1]
    """
    chex.assert_rank(values, 1)
    if len(values) > _MOST_TO_COUNT:
        return ranks_by_sorting(values, groups)
    rotates = len(values) >= _FEWEST_TO_ROTATE and jnp.issubdtype(values.dtype, jnp.floating)
    on_cpu = ranks_by_rotating if rotates else ranks_by_counting
    return lax.platform_dependent(values, groups, cpu=on_cpu, cuda=ranks_by_comparing, default=ranks_by_counting)


def ranks_by_sorting(values: jax.Array, groups: jax.Array | None) -> jax.Array:
    order = jnp.argsort(values) if groups is None else jnp.lexsort((values, groups))
    places = jnp.zeros(len(values), np.int32).at[order].set(jnp.arange(len(values), dtype=np.int32))
    return places if groups is None else places - jnp.searchsorted(groups[order], groups).astype(np.int32)


def ranks_by_comparing(values: jax.Array, groups: jax.Array | None) -> jax.Array:
    """Each value meets every other, which is one kernel on a GPU."""
    mine, theirs = (lax.broadcasted_iota(np.int32, (len(values),) * 2, axis) for axis in (0, 1))
    ahead = (values[None] < values[:, None]) | ((values[None] == values[:, None]) & (theirs < mine))
    return jnp.sum(ahead if groups is None else ahead & (groups[None] == groups[:, None]), axis=1, dtype=np.int32)


def ranks_by_counting(values: jax.Array, groups: jax.Array | None) -> jax.Array:
    """The two halves of the values are counted side by side. They share the middle one, if there is one."""
    size = len(values)
    half = -(-size // 2)

    def before(first: int) -> jax.Array:
        others = values[None, first : first + half]
        mine, theirs = (lax.broadcasted_iota(np.int32, (size, half), axis) for axis in (0, 1))
        ahead = (others < values[:, None]) | ((others == values[:, None]) & (theirs + first < mine))
        if first and size % 2:
            ahead &= theirs > 0
        return (ahead if groups is None else ahead & (groups[None, first : first + half] == groups[:, None])).astype(
            np.int32
        )

    return jnp.add(*row_sums(before(0), before(size - half))) if size > 1 else jnp.zeros(size, np.int32)


@jax.jit
def ranks_by_rotating(values: jax.Array, groups: jax.Array | None) -> jax.Array:
    """Count with a ring of the values, which turns past them. Whole rows are compared, and that vectorises well."""
    keys, size = _as_ordered_integers(values), len(values)
    rounds = -(-size // _TURNS_AT_ONCE)
    turns = -(-size // rounds)
    gap = jnp.full(rounds * turns - size, np.iinfo(keys.dtype).max, keys.dtype)
    # The values that come round the end are the earlier ones. They are ahead on a tie too.
    key_ring = jnp.concatenate([keys, gap, keys - 1])
    group_ring = None if groups is None else jnp.concatenate([groups, gap.astype(groups.dtype), groups])

    def count(number: jax.Array, places: jax.Array) -> jax.Array:
        def turned(ring: jax.Array) -> list[jax.Array]:
            arc = lax.dynamic_slice_in_dim(ring, number * turns, size + turns, allow_negative_indices=False)
            return [lax.slice_in_dim(arc, turn, turn + size) for turn in range(turns)]

        ahead = [lax.lt(rivals, keys) for rivals in turned(key_ring)]
        if group_ring is not None:
            ahead = [each & (theirs == groups) for each, theirs in zip(ahead, turned(group_ring), strict=True)]
        return functools.reduce(lax.add, (lax.convert_element_type(each, keys.dtype) for each in ahead), places)

    return lax.fori_loop(0, rounds, count, jnp.zeros_like(keys)).astype(np.int32)


def _as_ordered_integers(values: jax.Array) -> jax.Array:
    """Integers in the same order as the floats, with one for both zeros."""
    bits = lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))
    return jnp.where(bits < 0, np.iinfo(bits.dtype).min - bits, bits)


def row_sums(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sums of two tables' rows. XLA fuses a paired reduction with its inputs, but stores a lone sum's."""
    zeros = (np.zeros((), first.dtype), np.zeros((), second.dtype))
    return lax.reduce((first, second), zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))


def running_sum(values: jax.Array) -> jax.Array:
    """`jnp.cumsum` of finite numbers. For short vectors on a CPU, a product with a triangle is much faster."""

    def plain(values: jax.Array) -> jax.Array:
        return jnp.cumsum(values, dtype=values.dtype)

    def by_triangle(values: jax.Array) -> jax.Array:
        dtype = np.float64 if values.dtype == np.float64 else np.float32
        return dot(values.astype(dtype), np.tri(len(values), dtype=dtype).T).astype(values.dtype)

    if len(values) > _LARGEST_TRIANGLE:
        return plain(values)
    return lax.platform_dependent(values, cpu=by_triangle, default=plain)


def first_places(values: jax.Array, count: int) -> jax.Array:
    """The indices of the `count` least values, least first."""
    index = jnp.arange(len(values), dtype=np.int32)
    return with_rows(jnp.zeros(count, np.int32), ranks(values), index)
