"""Linear algebra on one run's small matrices, in forms that suit a `vmap` over many runs.

For each run, a CPU would call a library at several times the cost of the work. A TPU's compiler needs minutes for a
batch of small products and triangular solves. Both do better with plain sums.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.layout import row_by_masking
from fwax._base.products import dot
from fwax._base.pytrees import choose

_LARGEST_TINY_SIDE = 8


@jax.jit
def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, for operands of equal rank, or with a vector on either side."""
    if min(a.ndim, b.ndim) == 1 or not a.shape[-1]:
        return product_by_summing(a, b)
    if max(*a.shape[-2:], b.shape[-1]) <= _LARGEST_TINY_SIDE:
        return product_term_by_term(a, b)
    return lax.platform_dependent(a, b, tpu=product_by_summing, default=dot)


def product_by_summing(a: jax.Array, b: jax.Array) -> jax.Array:
    if b.ndim == 1:
        return jnp.sum(a * lax.expand_dims(b, range(a.ndim - 1)), axis=-1)
    return jnp.sum(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), axis=-2)


def product_term_by_term(a: jax.Array, b: jax.Array) -> jax.Array:
    terms = (
        lax.slice_in_dim(a, k, k + 1, axis=-1) * lax.slice_in_dim(b, k, k + 1, axis=-2) for k in range(a.shape[-1])
    )
    return functools.reduce(lax.add, terms)


@jax.jit
def solve(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """`jnp.linalg.solve` for a table of right-hand sides."""
    return lax.platform_dependent(matrix, sides, tpu=solve_by_eliminating, default=solve_by_factoring)


@jax.jit
def solve_definite(matrix: jax.Array, side: jax.Array) -> jax.Array:
    """The same for a positive definite matrix and one right-hand side."""

    def by_cholesky(matrix: jax.Array, sides: jax.Array) -> jax.Array:
        return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), sides)

    return lax.platform_dependent(matrix, side[:, None], tpu=solve_by_eliminating, default=by_cholesky)[:, 0]


@jax.jit
def inverse_definite(matrix: jax.Array) -> jax.Array:
    """The inverse of a positive definite matrix."""

    def by_cholesky(matrix: jax.Array) -> jax.Array:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(matrix), dtype=matrix.dtype))

    if len(matrix) <= _LARGEST_TINY_SIDE:
        return inverse_by_sweeping(matrix)
    return lax.platform_dependent(matrix, tpu=inverse_by_sweeping, default=by_cholesky)


def inverse_by_sweeping(matrix: jax.Array) -> jax.Array:
    """Goodnight's sweep operator (1979), on each variable in turn."""
    index = jnp.arange(len(matrix), dtype=np.int32)

    def sweep(place: jax.Array, table: jax.Array) -> jax.Array:
        row, is_it = (
            lax.dynamic_index_in_dim(table, place, keepdims=False, allow_negative_indices=False),
            index == place,
        )
        pivot = lax.dynamic_index_in_dim(row, place, allow_negative_indices=False)
        row = jnp.where(is_it, -1, row)
        return jnp.where(is_it[:, None] | is_it[None], 0, table) - (row / pivot)[:, None] * row[None]

    return -lax.fori_loop(0, len(matrix), sweep, matrix)


def solve_by_factoring(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """Factoring the matrix with the sides beside it also permutes them and does the forward substitution."""
    upper, halfway = jnp.split(lax.linalg.lu(jnp.concatenate([matrix, sides], axis=1))[0], [len(matrix)], axis=1)
    return lax.linalg.triangular_solve(upper, halfway, left_side=True)


def solve_by_eliminating(matrix: jax.Array, sides: jax.Array) -> jax.Array:
    """Gauss-Jordan with partial pivoting."""
    rows = jnp.arange(len(matrix), dtype=np.int32)

    def eliminate(place: jax.Array, table: jax.Array) -> jax.Array:
        column = lax.dynamic_index_in_dim(table, place, axis=1, keepdims=False)
        pivot = lax.argmax(jnp.where(rows >= place, jnp.abs(column), -1), 0, np.int32)
        (lead, size), displaced = row_by_masking((table, column), pivot), table[place]
        table, column = choose(rows == pivot, (displaced[None], column[place]), (table, column))
        return choose(rows == place, (lead / size)[None], table - column[:, None] * (lead / size)[None])

    return lax.fori_loop(0, len(matrix), eliminate, jnp.concatenate([matrix, sides], axis=1))[:, len(matrix) :]
