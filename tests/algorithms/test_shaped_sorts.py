"""The default algorithm with no bounds, with discrete variables and with noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import fwax

pytestmark = pytest.mark.usefixtures("float64")
KEYS = jax.random.split(KEY, 3)


def far_off(x, which):
    z = x - np.array([300.0, -2e4, 0, 7])
    return jnp.stack([z @ z, jnp.abs(z).sum(), -x[0]])[which]


def half_open(which):
    return fwax.Problem(far_off, [(None, None), (None, 5), (0, None), (-10, 10)], args=(which,))


@pytest.mark.slow
@pytest.mark.parametrize(("which", "budget"), [(0, 400), (1, 20_000)], ids=["smooth", "kinked"])
def test_finds_an_optimum_far_from_x0(which, budget):
    for key in KEYS:
        assert fwax.run(key, half_open(which), "shaped", budget, x0=np.ones(4), target=1e-7).fun < 1e-6


@pytest.mark.slow
def test_an_objective_that_falls_for_ever_ends_finite():
    result = fwax.run(KEY, half_open(2), "shaped", 20_000, x0=np.ones(4), target=-1e300)
    assert np.isfinite(result.x).all() and result.fun < -1e50 and not result.success


@pytest.mark.slow
def test_options_are_searched_without_an_order():
    costs = np.random.default_rng(0).permuted(np.tile(np.arange(10.0), (8, 1)), axis=1)
    bounds = {"options": [fwax.Choice(row) for row in costs], "x": fwax.Box(-5, 5, (4,))}
    problem = fwax.Problem(lambda p: sum(p["options"]) + jnp.sum((p["x"] - 1.5) ** 2), bounds)
    for key in KEYS:
        assert fwax.run(key, problem, "shaped", 2_000).fun < 0.01


def noisy_bowl(x, deviation, share, stiffness, key):
    draw = jax.random.normal(key)
    return stiffness ** np.linspace(0, 1, 5) @ (x - 1.5) ** 2 * jnp.exp(share * draw) + deviation * draw


def under_noise(deviation, key, target, share=0.0, stiffness=1.0, algorithm="shaped"):
    problem = fwax.Problem(noisy_bowl, [(-5, 5)] * 5, args=(deviation, share, stiffness), stochastic=True, noisy=True)
    return fwax.run(key, problem, algorithm, 10_000, target=target)


@pytest.mark.slow
def test_averages_far_below_the_noise():
    assert np.median([np.sum((under_noise(1.0, key, -1e9).x - 1.5) ** 2) for key in KEYS]) < 0.03


@pytest.mark.slow
def test_noise_that_fades_does_not_stop_the_descent():
    assert np.median([np.abs(under_noise(0.0, key, -1e9, 1.0, 1e6).x - 1.5).max() for key in KEYS]) < 1e-4


@pytest.mark.slow
def test_expecting_noise_costs_little_where_there_is_none():
    result = under_noise(0.0, KEY, 1e-8, algorithm=fwax.ShapedFWA(frugal=True))
    assert result.fun < 1e-8 and result.nfev < 60
