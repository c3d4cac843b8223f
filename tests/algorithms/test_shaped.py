"""The default algorithm, on problems that need each of its parts. Problems of one size share a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from scipy import stats

import fwax

pytestmark = pytest.mark.usefixtures("float64")
ROTATION = stats.ortho_group.rvs(8, random_state=0)
OPTIMUM, DIRECTION, WEIGHTS = np.linspace(-3, 2.5, 8), ROTATION[0], np.array([0, 0, 1, 2, 3, 4, 4, 6]) / 20


def rastrigin(z, depth=10):
    return jnp.sum(z**2 + depth * (1 - jnp.cos(2 * np.pi * z)))


LANDSCAPES = {
    "sphere": lambda z: z @ z,
    "valley": lambda z: np.logspace(0, 6, 8) @ (ROTATION @ z) ** 2,
    "bent valley": lambda z: jnp.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2),
    "kinks": lambda z: jnp.sum(jnp.abs(ROTATION @ z)),
    "ripples": rastrigin,
    "rotated ripples": lambda z: rastrigin(ROTATION @ z),
    "corner": lambda z: jnp.sum(z + OPTIMUM + 5),
    "cliffs": lambda z: jnp.where(z[0] > 3.5, 1e30, jnp.where(z[1] > 3, jnp.nan, z @ z)),
}


def landscape(x, which, units, factor, offset):
    return factor * jax.lax.switch(which, list(LANDSCAPES.values()), x / units - OPTIMUM) + offset


def solved(name, budget, units=1.0, reach=5.0, factor=1.0, offset=0.0, target=1e-9):
    units = np.broadcast_to(units, 8)
    arguments = list(LANDSCAPES).index(name), units, factor, offset
    problem = fwax.Problem(landscape, fwax.Box(-reach * units, reach * units), args=arguments)
    return [fwax.run(key, problem, "shaped", budget, target=target) for key in jax.random.split(KEY, 5)]


def errors(*arguments, **keywords):
    return np.array([result.fun for result in solved(*arguments, **keywords)])


@pytest.mark.parametrize(
    ("name", "budget"),
    [("sphere", 60), ("corner", 60), ("cliffs", 400), ("valley", 600), ("kinks", 20_000), ("ripples", 40_000)],
)
def test_solves(name, budget):
    assert errors(name, budget).max() < 1e-8


def test_follows_a_bent_valley_in_few_evaluations():
    assert np.median(errors("bent valley", 1_500)) < 1e-8


def test_sees_through_rotated_ripples():
    assert np.median(errors("rotated ripples", 80_000)) < 1


@pytest.mark.slow
def test_a_run_does_not_depend_on_its_neighbours():
    def run(key, which):
        problem = fwax.Problem(landscape, fwax.Box(-5, 5, (8,)), args=(which, 1.0, 1.0, 0.0))
        return fwax.run(key, problem, budget=12_000)

    batch, keys = jax.jit(jax.vmap(run)), jax.random.split(KEY, 4)
    one, other = batch(keys, np.array([2, 0, 0, 0])), batch(keys.at[1:].set(keys[:0:-1]), np.array([2, 3, 5, 6]))
    jax.tree.map(lambda first, second: np.testing.assert_array_equal(first[0], second[0]), one, other)
    assert not np.array_equal(one.history[1], other.history[1])


def test_units_do_not_matter():
    assert errors("valley", 600, units=np.logspace(-9, 9, 8)).max() < 1e-8


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0.0), (1e12, 0.0), (1.0, -166.0)])
def test_the_models_ignore_scale_and_offset(factor, offset):
    for result in solved("valley", 600, factor=factor, offset=offset, target=-1e3):
        np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-4)


@pytest.mark.parametrize("name", ["sphere", "kinks"])
def test_the_width_of_the_box_does_not_limit_precision(name):
    assert errors(name, 30_000, reach=1e12).max() < 1e-6


ON_A_SURFACE = {
    "linear on a sphere": (lambda x: 1 - x @ DIRECTION, lambda x: x @ x - 1, (-2, 2), 300),
    "kinked on a sphere": (lambda x: jnp.abs(x - DIRECTION).sum(), lambda x: x @ x - 1, (-2, 2), 10_000),
    "quadratic weights": (lambda x: jnp.sum((x - WEIGHTS) ** 2) + x[0], lambda x: x.sum() - 1, (0, 1), 300),
    "rugged weights": (lambda x: rastrigin(20 * (x - WEIGHTS), 1), lambda x: x.sum() - 1, (0, 1), 40_000),
}


def objective(x, which):
    return jax.lax.switch(which, [case[0] for case in ON_A_SURFACE.values()], x)


def equality(x, which):
    return jax.lax.switch(which, [case[1] for case in ON_A_SURFACE.values()], x)


def slack(x):
    """More inequalities than a step takes into account at once. None is active at an optimum."""
    return jnp.tile(x, 8) - np.linspace(1.5, 3, 64)


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_A_SURFACE)
def test_follows_an_equality(name):
    *_, ends, budget = ON_A_SURFACE[name]
    which = list(ON_A_SURFACE).index(name)
    problem = fwax.Problem(objective, [ends] * 8, args=(which,), constraints=slack, equalities=equality)
    for key in jax.random.split(KEY, 3):
        result = fwax.run(key, problem, "shaped", budget, target=1e-5)
        assert result.violation == 0 and result.fun < 1e-4


@pytest.mark.slow
def test_a_valley_that_runs_into_a_corner_is_no_trap():
    problem = fwax.Problem(lambda x: jnp.abs(x[0] + x[1] - 2) + 1e3 * jnp.abs(x[0] - x[1]), [(-5, 5)] * 2)
    assert fwax.run_many(KEY, problem, "shaped", 6_000, runs=20, x0=[5, 5]).fun.max() < 1e-6


def test_memory_is_linear_in_many_variables():
    def largest_array(dim):
        state = jax.eval_shape(lambda: fwax.ShapedFWA().init(KEY, fwax.Problem(jnp.sum, fwax.Box(0, 1, (dim,))), 9))
        return max(leaf.size for leaf in jax.tree.leaves(state))

    assert largest_array(9_000) == 9 * largest_array(1_000)
    assert largest_array(10_000) == 10_000  # from here on, one mirrored firework burns


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_no_constant_overflows_with_millions_of_variables(noisy):
    with jax.enable_x64(False):
        problem = fwax.Problem(jnp.sum, fwax.Box(0, 1, (4 * 10**6,)), noisy=noisy)
        assert jax.eval_shape(lambda: fwax.run(KEY, problem, "shaped", 99).x).shape == (4 * 10**6,)


@pytest.mark.slow
def test_follows_a_sharp_ridge_in_many_variables():
    """A firework that collapses on it ends above 100."""
    walls = np.random.default_rng(0).normal(size=(4, 64))
    problem = fwax.Problem(lambda x: jnp.sum((x - 1) ** 2) + 100 * jnp.abs(walls @ (x - 1)).sum(), [(-5, 5)] * 64)
    assert max(fwax.run(key, problem, "shaped", 25_000).fun for key in jax.random.split(KEY, 3)) < 60


@pytest.mark.slow
def test_diagonal_shape_learns_scales():
    scales = np.logspace(0, 4, 250)
    problem = fwax.Problem(lambda x: scales @ (x - 1.5) ** 2, [(-5, 5)] * 250)
    assert fwax.run(KEY, problem, "shaped", 80_000, target=1e-6).fun < 1e-6


@pytest.mark.slow
def test_batch_size_sets_every_ask():
    search = fwax.AskTell([(-5, 5)] * 5, fwax.ShapedFWA(batch_size=51), budget=51 * 99)
    while not search.done:
        x = search.ask()
        assert len(x) == 51
        search.tell(np.abs(x - 1).sum(axis=1))
    assert search.result.fun < 1e-4
