"""Ways to lay out elementwise work so that XLA's CPU backend vectorises it. None of them changes a result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from fwax._base.branches import in_any_run
from fwax._base.types import PyTree

_LANES, _LONG_ROW, LARGE_BATCH = 8, 128, 512


def rows_to_merge(rows: int, dim: int) -> int:
    """How many points to lay side by side. A loop over 30 coordinates spends most of its time on the last 6."""
    fitting = [n for n in range(1, max(1, _LONG_ROW // dim) + 1) if rows % n == 0]
    return min(fitting, key=lambda n: (1 + n * dim % _LANES) / (n * dim))


def by_long_rows(function: Callable[..., jax.Array], x: jax.Array, *per_variable: PyTree) -> jax.Array:
    """`function(x, *per_variable)`, which treats each coordinate on its own, with a large batch laid side by side."""
    merged = rows_to_merge(*x.shape) if x.size >= LARGE_BATCH else 1
    tiled = jax.tree.map(lambda row: jnp.tile(row, merged), per_variable)
    return stored(function, x.reshape(-1, merged * x.shape[1]), *tiled).reshape(x.shape)


def rows_of(table: jax.Array, indices: jax.Array) -> jax.Array:
    """A gather. Unless it is `stored`, it keeps the loop that consumes it from being vectorised."""
    return table.at[indices].get(mode="clip")


def stored(function: Callable[..., jax.Array], *operands: PyTree) -> jax.Array:
    """`function(*operands)`, computed once and in its own layout, not again inside each consumer."""
    function = jax.jit(function)  # traced once for all the uses below

    def fenced(*operands: PyTree) -> jax.Array:
        # JAX 0.10 drops optimization barriers before it fuses, but never fuses across a conditional.
        result = jax.eval_shape(function, *operands)
        always = lax.optimization_barrier(jnp.bool_(True))
        return lax.cond(always, function, lambda *_: jnp.zeros(result.shape, result.dtype), *operands)

    return lax.platform_dependent(*operands, cpu=fenced, default=function)


def stored_by_shortcut(
    function: Callable[..., jax.Array], shortcut: Callable[..., jax.Array], is_safe: jax.Array, *operands: PyTree
) -> jax.Array:
    """`stored(function, *operands)`, where `shortcut` gives the same with less work if it `is_safe`."""
    function = jax.jit(function)

    def either(is_safe: jax.Array, *operands: PyTree) -> jax.Array:
        return lax.cond(in_any_run(~is_safe), function, shortcut, *operands)

    return lax.platform_dependent(is_safe, *operands, cpu=either, default=lambda _, *operands: function(*operands))
