"""Branches that skip work under `vmap`, and the forms of linear algebra that suit it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fwax._base import algebra, layout
from fwax._base.branches import in_any_run, when
from fwax._base.packing import Packing

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("is_cheap", [False, True])
def test_a_branch_changes_only_the_runs_that_ask(is_cheap):
    def run(condition, step):
        pair = jnp.ones(2), jnp.int32(7)
        return when(condition, lambda pair: (pair[0] + step, pair[1]), pair, is_cheap=is_cheap)[0][0]

    conditions, steps = np.array([[True, False, True], [False] * 3]), np.arange(1.0, 4)
    assert jax.vmap(jax.vmap(run), (0, None))(conditions, steps).tolist() == [[2, 1, 4], [1, 1, 1]]
    assert [run(jnp.bool_(condition), 1.0) for condition in (False, True)] == [1, 2]


def test_a_branch_that_no_run_asks_for_is_skipped():
    calls = []

    def change(x):
        jax.debug.callback(lambda: calls.append(1))
        return x + 1

    run = jax.vmap(lambda condition: when(condition, change, jnp.zeros(())))
    assert run(np.zeros(2, bool)).tolist() == [0, 0] and not calls
    assert run(np.array([False, True])).tolist() == [0, 1] and calls


def test_all_runs_hear_whether_any_of_them_asks():
    conditions = np.array([[False, False], [False, True]])
    assert jax.vmap(jax.vmap(in_any_run))(conditions).all() and not jax.vmap(in_any_run)(conditions[0]).any()


def test_tangents_follow_each_runs_own_branches():
    def run(condition, x):
        return when(condition, lambda y: y**3, x)

    assert jax.vmap(jax.jacfwd(run, 1))(np.array([False, True]), np.array([5.0, 2.0])).tolist() == [1, 12]


@pytest.mark.parametrize("shapes", [(4, 4), ((3, 4), 4), (4, (4, 3)), ((2, 3, 4), 4), ((1, 3, 4), (2, 4, 5))], ids=str)
def test_products_agree_with_numpy(shapes):
    a, b = (jnp.asarray(RNG.normal(size=shape)) for shape in shapes)
    for form in (algebra.product, algebra.product_by_summing):
        np.testing.assert_allclose(form(a, b), np.matmul(a, b), atol=1e-5)


@pytest.mark.parametrize("form", [algebra.solve, algebra.solve_with_pivots])
def test_solving_agrees_with_numpy_where_the_diagonal_is_zero(form, float64):
    matrix, sides = RNG.normal(size=(7, 7)) * (1 - np.eye(7)), RNG.normal(size=(7, 3))
    np.testing.assert_allclose(jax.jit(form)(matrix, sides), np.linalg.solve(matrix, sides), atol=1e-9)


@pytest.mark.parametrize("side", [1, 2, 7, 12])
def test_small_matrices_agree_with_numpy_alone_and_in_nested_vmaps(side, float64):
    roots, sides = RNG.normal(size=(2, 3, side, side + 2)), RNG.normal(size=(side, 2))
    matrices = roots @ roots.mT
    matrices[..., side // 2 :, side // 2 :] *= -1

    def both(matrix):
        return algebra.solve_in_order(matrix, sides), *algebra.eigenvectors_by_rotating(matrix)

    solved, axes, values = together = jax.jit(jax.vmap(jax.vmap(both)))(matrices)
    np.testing.assert_allclose(solved, np.linalg.solve(matrices, sides), atol=1e-9)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-8)
    np.testing.assert_allclose(axes * values[..., None, :] @ axes.mT, matrices, atol=1e-4)
    for alone, all_runs in zip(jax.jit(both)(matrices[1, 2]), together, strict=True):
        np.testing.assert_allclose(alone, all_runs[1, 2], atol=1e-9)


def test_a_nearly_singular_definite_system_is_left_with_a_small_residual(float64):
    rows = RNG.normal(size=(50, 8, 4))
    matrices, wanted = rows @ rows.mT + 1e-9 * np.eye(8), RNG.normal(size=(50, 8, 1))
    found = jax.jit(jax.vmap(algebra.solve_definite))(matrices, matrices @ wanted)
    assert np.abs(matrices @ (found - wanted)).max() < 1e-11


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_joining_small_arrays_changes_no_bit(dtype, float64):
    odd = np.array([np.nan, -0.0, np.inf, np.finfo(dtype).smallest_subnormal], dtype)
    tree = [jnp.asarray(leaf) for leaf in (odd, np.int32(-(2**31)), np.eye(2, dtype=bool), np.ones(2_000, dtype))] * 6
    join, part = (packing := Packing.of(tree)).pack, packing.unpack
    assert len(jax.tree.leaves(joined := join(tree))) == 7
    assert [np.asarray(leaf).tobytes() for leaf in part(joined)] == [np.asarray(leaf).tobytes() for leaf in tree]


@pytest.mark.parametrize("shape", [(5,), (5, 3)])
def test_masks_read_and_write_the_rows_that_indices_do(shape):
    table, indices = jnp.asarray(RNG.normal(size=shape)).at[1].set(np.inf), jnp.array([[3, 1], [0, 3]])
    np.testing.assert_array_equal(layout.rows_by_masking(table, indices), table[indices])
    given = table, jnp.array([5, 1, 4, 5]), jnp.asarray(RNG.normal(size=(4, *shape[1:])))
    for form in (layout.set_by_masking, layout.set_by_gathering):
        np.testing.assert_array_equal(form(*given), layout.set_by_scattering(*given))
