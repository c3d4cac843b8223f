"""Each part of the default algorithm, on a problem that needs it."""


import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from scipy import stats

import fwax

pytestmark = pytest.mark.usefixtures("float64")
ROTATION = stats.ortho_group.rvs(10, random_state=0)


def rastrigin(z):
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))


def landscapes(x, kind, units):
    z = x / units - np.linspace(-3, 3, 10)
    ellipsoid = np.logspace(0, 6, 10) @ (ROTATION @ z) ** 2
    return jnp.stack([ellipsoid, rastrigin(z), rastrigin(ROTATION @ z), jnp.sum(x / units + 5)])[kind]


def errors(kind, budget, units=1.0):
    units = np.broadcast_to(units, 10)
    problem = fwax.Problem(landscapes, fwax.Box(-5 * units, 5 * units), args=(kind, units))
    return np.asarray(fwax.run_many(KEY, problem, "shaped", budget, runs=5, target=1e-9).fun)


@pytest.mark.parametrize("units", [1.0, np.logspace(-9, 9, 10)], ids=["plain", "mixed units"])
def test_learns_a_rotated_valley(units):
    assert errors(0, 7_000, units).max() < 1e-8


def test_solves_separable_ripples():
    assert errors(1, 40_000).max() < 1e-8


def test_sees_through_rotated_ripples():
    assert np.median(errors(2, 100_000)) < 1


def test_reaches_a_corner():
    assert errors(3, 4_000).max() < 1e-8


def test_memory_is_linear_in_many_variables():
    def largest_array(dim):
        state = jax.eval_shape(lambda: fwax.ShapedFWA().init(KEY, fwax.Problem(jnp.sum, fwax.Box(0, 1, (dim,))), 9))
        return max(leaf.size for leaf in jax.tree.leaves(state))

    assert largest_array(10_000) == 10 * largest_array(1_000)


def test_diagonal_shape_learns_scales():
    scales = np.logspace(0, 4, 250)
    problem = fwax.Problem(lambda x: scales @ (x - 1.5) ** 2, [(-5, 5)] * 250)
    assert fwax.run(KEY, problem, "shaped", 80_000, target=1e-6).fun < 1e-6


def test_batch_size_sets_every_ask():
    search = fwax.AskTell([(-5, 5)] * 5, fwax.ShapedFWA(batch_size=51), budget=51 * 99)
    while not search.done:
        x = search.ask()
        assert len(x) == 51
        search.tell(np.abs(x - 1).sum(axis=1))
    assert search.result.fun < 1e-4
