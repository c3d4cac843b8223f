"""Ways to lay out work so that XLA compiles it well for the device at hand. None of them changes a result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.branches import in_any_run
from fwax._base.pytrees import choose
from fwax._base.types import PyTree

# A CPU's vector holds so many numbers.
_LANES = 8
# Points are laid side by side in rows of up to so many numbers.
_LONG_ROW = 128
# From so many numbers on, a batch repays the tricks that lay it out.
LARGE_BATCH = 512
# A result of up to so many bytes is made sooner by one thread than by several.
_SMALL_LOOP_BYTES = 2**16
# Masks read or write the rows of a table of up to so many numbers.
_LARGEST_MASKED_TABLE = 2**15


def rows_to_merge(rows: int, dim: int) -> int:
    """How many points to lay side by side. A loop over 30 coordinates spends most of its time on the last 6."""
    fitting = [n for n in range(1, max(1, _LONG_ROW // dim) + 1) if rows % n == 0]
    return min(fitting, key=lambda n: (1 + n * dim % _LANES) / (n * dim))


def by_long_rows(function: Callable[..., jax.Array], x: jax.Array, *per_variable: PyTree) -> jax.Array:
    """`function(x, *per_variable)`, which treats each coordinate on its own, with a large batch laid side by side."""
    merged = rows_to_merge(*x.shape) if x.size >= LARGE_BATCH else 1
    tiled = jax.tree.map(lambda row: jnp.tile(row, merged), per_variable)
    return materialized(function, x.reshape(-1, merged * x.shape[1]), *tiled).reshape(x.shape)


def rows_of(table: jax.Array, indices: jax.Array) -> jax.Array:
    """A gather. Unless it is `materialized`, it keeps the loop that consumes it from being vectorised."""
    return table.at[indices].get(mode="clip")


@jax.jit
def look_up(table: jax.Array, indices: jax.Array) -> jax.Array:
    """`rows_of`, for indices in range. Under `vmap`, each gather from a small table costs a TPU's compiler seconds."""
    if table.size > _LARGEST_MASKED_TABLE:
        return rows_of(table, indices)
    return lax.platform_dependent(table, indices, tpu=rows_by_masking, default=rows_of)


def rows_by_masking(table: jax.Array, indices: jax.Array) -> jax.Array:
    return jax.vmap(row_by_masking, (None, 0))(table, indices.ravel()).reshape(indices.shape + table.shape[1:])


@jax.jit
def with_rows(table: jax.Array, indices: jax.Array, rows: jax.Array) -> jax.Array:
    """The table with `rows` at `indices`. Indices past its end are left out, and the others must differ."""
    if table.size > _LARGEST_MASKED_TABLE:
        return set_by_scattering(table, indices, rows)
    return lax.platform_dependent(
        table, indices, rows, cpu=set_by_scattering, tpu=set_by_masking, default=set_by_gathering
    )


def set_by_scattering(table: jax.Array, indices: jax.Array, rows: jax.Array) -> jax.Array:
    return table.at[indices].set(rows, mode="drop")


def set_by_gathering(table: jax.Array, indices: jax.Array, rows: jax.Array) -> jax.Array:
    """A GPU fuses this with the work around it, where a scatter needs a copy and a kernel of its own."""
    hits = jnp.arange(len(table), dtype=indices.dtype)[:, None] == indices[None]
    sources = jnp.max(jnp.where(hits, jnp.arange(len(rows), dtype=np.int32)[None], -1), axis=1)
    return choose(sources >= 0, rows_of(rows, sources), table)


def set_by_masking(table: jax.Array, indices: jax.Array, rows: jax.Array) -> jax.Array:
    hits = jnp.arange(len(table), dtype=indices.dtype)[:, None] == indices[None]
    placed = choose(hits, rows[None], jnp.zeros((), table.dtype))
    return choose(hits.any(axis=1), jnp.sum(placed, axis=1, dtype=table.dtype), table)


@jax.jit
def row_of(tables: PyTree, index: jax.Array) -> PyTree:
    """One row of each table. The index must be in range."""
    return lax.platform_dependent(tables, index, tpu=row_by_masking, default=row_by_slicing)


def row_apart(table: jax.Array, index: jax.Array) -> jax.Array:
    """`row_of`, for a row that will meet the whole table. A TPU would fuse the two into a vast sliding window."""
    return lax.optimization_barrier(row_of(table, index))


def reduced_apart(reduced: jax.Array) -> jax.Array:
    """A sum or a maximum that will meet the row it came from.

    A GPU's compiler would take the two for a softmax, and spend most of a minute on tiling all that surrounds them.
    """
    return lax.optimization_barrier(reduced)


def row_by_slicing(tables: PyTree, index: jax.Array) -> PyTree:
    def row(table: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(row, tables)


def row_by_masking(tables: PyTree, index: jax.Array) -> PyTree:
    """A TPU keeps the runs of a `vmap` side by side, and for a gather it would first transpose the whole table."""

    def row(table: jax.Array) -> jax.Array:
        is_it = lax.broadcasted_iota(index.dtype, table.shape, 0) == index
        return jnp.sum(jnp.where(is_it, table, jnp.zeros_like(table)), axis=0, dtype=table.dtype)

    return jax.tree.map(row, tables)


def materialized(function: Callable[..., jax.Array], *operands: PyTree) -> jax.Array:
    """`function(*operands)`, computed once and in its own layout, not again inside each consumer."""
    function = jax.jit(function)  # traced once for all the uses below

    def fenced(*operands: PyTree) -> jax.Array:
        # JAX 0.10 drops optimization barriers before it fuses, but never fuses across a conditional.
        result = jax.eval_shape(function, *operands)
        always = lax.optimization_barrier(jnp.bool_(True))
        return lax.cond(always, function, lambda *_: jnp.zeros(result.shape, result.dtype), *operands)

    return lax.platform_dependent(*operands, cpu=fenced, default=function)


def materialized_by_shortcut(
    function: Callable[..., jax.Array], shortcut: Callable[..., jax.Array], is_safe: jax.Array, *operands: PyTree
) -> jax.Array:
    """`materialized(function, *operands)` for a CPU, where `shortcut` gives the same with less work if it `is_safe`."""

    def either(is_safe: jax.Array, *operands: PyTree) -> jax.Array:
        return lax.cond(in_any_run(~is_safe), function, shortcut, *operands)

    return _on_one_thread_if_small(jax.jit(either), is_safe, *operands)


def _on_one_thread_if_small(function: Callable[..., jax.Array], *operands: PyTree) -> jax.Array:
    """`function(*operands)`, for a function that closes over no array.

    XLA shares even a few microseconds of work among a CPU's threads, and waking them takes longer than that. But its
    newer versions compile a small loop whole, for one thread. So a lone run does small work in a loop of one turn.
    """
    result = jax.eval_shape(function, *operands)
    if result.size * result.dtype.itemsize > _SMALL_LOOP_BYTES:
        return function(*operands)

    @jax.custom_batching.custom_vmap
    def in_a_loop(*operands: PyTree) -> jax.Array:
        first = lax.optimization_barrier(jnp.bool_(True)), jnp.zeros(result.shape, result.dtype)
        return lax.while_loop(lambda pair: pair[0], lambda _: (jnp.bool_(False), function(*operands)), first)[1]

    @in_a_loop.def_vmap
    def for_all_runs(size: int, batched: list[PyTree], *operands: PyTree) -> tuple[jax.Array, bool]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(function, axes, axis_size=size)(*operands), True

    differentiable = jax.custom_jvp(in_a_loop)
    differentiable.defjvp(lambda given, tangents: jax.jvp(function, given, tangents))
    return differentiable(*operands)
