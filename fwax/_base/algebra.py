"""Linear algebra on one run's small matrices, in forms that suit a `vmap` over many runs.

A library works on one run after another, at several times the cost of a small matrix's work, and keeps a GPU from
queueing a loop's kernels together. So small matrices get plain loops, in which the runs lie side by side.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.layout import row_by_masking, rows_of
from fwax._base.products import dot
from fwax._base.pytrees import choose
from fwax._base.types import PyTree

# A CPU multiplies matrices term by term up to this side.
_LARGEST_TINY_SIDE = 8
# A GPU fuses a product of up to this many terms with the work around it. A larger one is worth a kernel of its own.
_MOST_FUSED_TERMS = 2**16
# The largest system that a CPU, and a GPU, solves without a library. A quadratic model of 32 variables has 198 rows.
_LARGEST_SYSTEM_ON_CPU = 48
_LARGEST_SYSTEM_ON_GPU = 200
# The largest matrix whose eigenvectors a CPU, and a GPU, finds without a library.
_LARGEST_ROTATED_ON_CPU = 10
_LARGEST_ROTATED_ON_GPU = 32
# How often Jacobi's method turns each pair of axes.
_SWEEPS = 5


@jax.jit
def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, for operands of equal rank, or with a vector on either side."""
    if min(a.ndim, b.ndim) == 1 or not a.shape[-1]:
        return product_by_summing(a, b)
    on_cpu = product_term_by_term if max(*a.shape[-2:], b.shape[-1]) <= _LARGEST_TINY_SIDE else dot
    on_gpu = product_by_summing if a.size * b.shape[-1] <= _MOST_FUSED_TERMS else dot
    return lax.platform_dependent(a, b, cpu=on_cpu, tpu=product_by_summing, default=on_gpu)


def product_by_summing(a: jax.Array, b: jax.Array) -> jax.Array:
    if b.ndim == 1:
        return jnp.sum(a * lax.expand_dims(b, range(a.ndim - 1)), axis=-1)
    return jnp.sum(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), axis=-2)


def product_term_by_term(a: jax.Array, b: jax.Array) -> jax.Array:
    terms = (
        lax.slice_in_dim(a, k, k + 1, axis=-1) * lax.slice_in_dim(b, k, k + 1, axis=-2) for k in range(a.shape[-1])
    )
    return functools.reduce(lax.add, terms)


def length(rows: jax.Array) -> jax.Array:
    """The Euclidean length along the last axis, safe from overflow and underflow."""
    info = np.finfo(rows.dtype)
    size = jnp.clip(jnp.max(jnp.abs(rows), axis=-1, initial=0), info.tiny, info.max / 8)
    return size * jnp.sqrt(jnp.sum((rows / size[..., None]) ** 2, axis=-1))


def diagonal(matrix: jax.Array) -> jax.Array:
    """As a strided slice, which fuses with the work around it."""
    return lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)


@jax.jit
def solve(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """`jnp.linalg.solve` for a table of right-hand sides."""
    return _by_size(solve_with_pivots, solve_by_factoring, 0, _LARGEST_SYSTEM_ON_GPU, matrix, sides)


@jax.jit
def solve_quasidefinite(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """The same for a symmetric matrix with a positive and then a negative definite block, which needs no pivots."""
    return _by_size(solve_in_order, solve_by_factoring, _LARGEST_SYSTEM_ON_CPU, _LARGEST_SYSTEM_ON_GPU, matrix, sides)


@jax.jit
def solve_definite(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """The same for a positive definite matrix. The residual is small even if the matrix is nearly singular."""
    return _by_size(solve_and_refine, solve_by_cholesky, _LARGEST_SYSTEM_ON_CPU, _LARGEST_SYSTEM_ON_GPU, matrix, sides)


@jax.jit
def inverse_definite(matrix: jax.Array) -> jax.Array:
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return _by_size(solve_in_order, solve_by_cholesky, _LARGEST_SYSTEM_ON_CPU, _LARGEST_SYSTEM_ON_GPU, matrix, eye)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """The inverse R of a positive definite matrix's Cholesky factor. R.T @ (R @ b) solves a system stably.

    The matrix may have further axes at its end, for the runs.
    """
    sides = _LARGEST_SYSTEM_ON_CPU, _LARGEST_SYSTEM_ON_GPU
    return _by_size(inverse_root_in_order, inverse_root_by_cholesky, *sides, matrix)


def identity_like(matrix: jax.Array) -> jax.Array:
    """Marks the diagonal of a matrix that may have further axes at its end."""
    return lax.broadcasted_iota(np.int32, matrix.shape, 0) == lax.broadcasted_iota(np.int32, matrix.shape, 1)


@jax.jit
def eigenvectors(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A symmetric matrix's eigenvectors as columns, and its eigenvalues, in no particular order."""

    def by_library(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        return tuple(lax.linalg.eigh(matrix, symmetrize_input=False))  # type: ignore[return-value]

    return _by_size(eigenvectors_by_rotating, by_library, _LARGEST_ROTATED_ON_CPU, _LARGEST_ROTATED_ON_GPU, matrix)


def _by_size(
    loop: Callable[..., PyTree], library: Callable[..., PyTree], on_cpu: int, on_gpu: int, *operands: jax.Array
) -> PyTree:
    """The `loop` up to each device's largest side, and the `library` beyond. A TPU has no library."""
    side = len(operands[0])
    if side <= on_cpu:
        return loop(*operands)
    return lax.platform_dependent(*operands, cpu=library, tpu=loop, default=loop if side <= on_gpu else library)


def with_runs_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Under `vmap`, `function` gets the runs along a last axis, where they fill the vector lanes."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def for_all_runs(size: int, are_batched: list[bool], *operands: jax.Array) -> tuple[PyTree, PyTree]:
        runs_last = (
            jnp.moveaxis(each, 0, -1) if is_batched else jnp.repeat(each[..., None], size, axis=-1)
            for each, is_batched in zip(operands, are_batched, strict=True)
        )
        found = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), batched(*runs_last))
        return found, jax.tree.map(lambda _: True, found)

    return batched


def _entry(table: jax.Array, place: jax.Array, axis: int) -> jax.Array:
    return lax.dynamic_index_in_dim(table, place, axis, allow_negative_indices=False)


def solve_in_order(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    table = _diagonalized(jnp.concatenate([matrix, sides], axis=1))
    return table[:, len(matrix) :] / diagonal(table[:, : len(matrix)])[:, None]


def inverse_root_in_order(matrix: jax.Array) -> jax.Array:
    eye = identity_like(matrix)
    upper, lower = jnp.split(_eliminated(jnp.less_equal, jnp.concatenate([matrix, eye.astype(matrix.dtype)], 1)), 2, 1)
    return lower * lax.rsqrt(upper.reshape(-1, 1, *upper.shape[2:])[:: len(upper) + 1])


def inverse_root_by_cholesky(matrix: jax.Array) -> jax.Array:
    matrix, eye = (
        jnp.moveaxis(each, (0, 1), (-2, -1)) for each in (matrix, identity_like(matrix).astype(matrix.dtype))
    )
    root = lax.linalg.triangular_solve(lax.linalg.cholesky(matrix), eye, left_side=True, lower=True)
    return jnp.moveaxis(root, (-2, -1), (0, 1))


def solve_and_refine(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """Gauss-Jordan's residual grows with the matrix's condition, so the residual is solved for too."""
    solved = solve_in_order(matrix, jnp.concatenate([jnp.eye(len(matrix), dtype=matrix.dtype), sides], axis=1))
    inverse, first = jnp.split(solved, [len(matrix)], axis=1)
    return first + dot(inverse, sides - dot(matrix, first))


def _eliminated(is_spared: Callable[..., jax.Array], table: jax.Array) -> jax.Array:
    """Elimination down the diagonal. The next row and column are carried apart, so the table changes in place."""

    def with_pivot(table: jax.Array, place: jax.Array) -> tuple[jax.Array, ...]:
        row, column = _entry(table, place, 0), _entry(table, place, 1)
        spared = is_spared(lax.broadcasted_iota(np.int32, column.shape, 0), place)
        return table, row, jnp.where(spared, 0, column / _entry(row, place, 1))

    def eliminate(place: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        table, row, column = carry
        return with_pivot(lax.optimization_barrier(table - column * row), place + 1)

    return lax.fori_loop(np.int32(0), np.int32(len(table)), eliminate, with_pivot(table, jnp.int32(0)))[0]


_diagonalized = with_runs_last(lambda table: _eliminated(jnp.equal, table))


def solve_with_pivots(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """Gauss-Jordan with partial pivoting."""
    rows = jnp.arange(len(matrix), dtype=np.int32)

    def eliminate(place: jax.Array, table: jax.Array) -> jax.Array:
        column = lax.dynamic_index_in_dim(table, place, axis=1, keepdims=False)
        pivot = lax.argmax(jnp.where(rows >= place, jnp.abs(column), -1), 0, np.int32)
        (lead, size), displaced = row_by_masking((table, column), pivot), table[place]
        table, column = choose(rows == pivot, (displaced[None], column[place]), (table, column))
        return choose(rows == place, (lead / size)[None], table - column[:, None] * (lead / size)[None])

    return lax.fori_loop(0, len(matrix), eliminate, jnp.concatenate([matrix, sides], axis=1))[:, len(matrix) :]


def solve_by_factoring(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """The matrix is factored alone, since a GPU's library takes a batch of runs only if the matrices are square."""
    return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(matrix), sides)


def solve_by_cholesky(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), sides)


def eigenvectors_by_rotating(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    rotated, axes = jnp.split(_rotated(jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)])), 2)
    return axes, diagonal(rotated)


@with_runs_last
def _rotated(table: jax.Array) -> jax.Array:
    """Jacobi's method on a matrix, with its axes below it. A round turns all the pairs whose indices have one sum."""
    side = table.shape[1]

    def rotate(turn: jax.Array, table: jax.Array) -> jax.Array:
        index = lax.iota(np.int32, 2 * side)
        partner = jnp.where(index < side, lax.rem(turn + side - index, np.int32(side)), index)
        low, high = jnp.minimum(index, partner), jnp.maximum(index, partner)
        entries = table.reshape(-1, *table.shape[2:])
        gap, off = (
            rows_of(entries, high * (side + 1)) - rows_of(entries, low * (side + 1)),
            rows_of(entries, low * side + high),
        )
        length = jnp.abs(gap) + jnp.sqrt(gap**2 + 4 * off**2) + np.finfo(gap.dtype).tiny ** 0.5
        way = lax.expand_dims(2 * jnp.sign(index - partner), range(1, gap.ndim)).astype(gap.dtype)
        tangent = way * jnp.where(gap < 0, -off, off) / length
        cosine = lax.rsqrt(1 + tangent**2)
        table = cosine[:, None] * (table + tangent[:, None] * rows_of(table, partner))
        return cosine[None, :side] * (table + tangent[None, :side] * jnp.take(table, partner[:side], 1, mode="clip"))

    return lax.fori_loop(np.int32(0), np.int32(_SWEEPS * side), rotate, table)
