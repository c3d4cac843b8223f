"""Problems whose one constraint is the worst of many smooth limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwax

CUTTING = fwax.ShapedFWA(kinds=[fwax.kinds.Cutting()])


def beam(dim):
    """Each segment is just high enough for its moment. The middle of the box is feasible."""
    moments = np.linspace(25, 2, dim)
    return np.sum, lambda x: np.max(moments / x**2) - 1, [(0.5, 10)] * dim, np.sqrt(moments).sum()


def polytope(dim, bend=0.0):
    """A third of the faces meet at the optimum, and `bend` curves them. The middle of the box is infeasible."""
    rng = np.random.default_rng(dim)
    normals, corner = rng.normal(size=(3 * dim, dim)), rng.uniform(-2, 2, dim)
    room, slope = np.r_[np.zeros(dim), rng.uniform(0.5, 4, 2 * dim)], -rng.uniform(0.2, 1, dim) @ normals[:dim]
    bends = bend * rng.uniform(size=normals.shape)

    def worst(x):
        return np.max(normals @ (x - corner) + bends @ (x - corner) ** 2 - room)

    return lambda x: dim + slope @ (x - corner), worst, [(-5, 5)] * dim, dim


def gap(problem, **terms):
    fun, worst, bounds, least = problem
    result = fwax.minimize(fun, bounds, constraints=worst, seed=0, **terms)
    assert result.success and worst(result.x) <= 0
    return result.fun / least - 1


@pytest.mark.slow
@pytest.mark.parametrize("problem", [beam(6), polytope(6), polytope(6, 0.1), polytope(6, -0.02)])
def test_cutting_planes_find_the_corner(problem):
    assert abs(gap(problem, algorithm=CUTTING, budget=900)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("problem", [beam(24), polytope(24), polytope(24, 0.05)])
def test_the_default_comes_within_half_a_percent(problem):
    assert gap(problem, budget=5_000) < 0.005


@pytest.mark.slow
def test_also_in_float32_with_full_batches_and_a_second_constraint():
    moments = jnp.linspace(25, 2, 10)
    limits = lambda x: jnp.stack([jnp.max(moments / x**2) - 1, 3 - x[-1]])  # noqa: E731
    problem = fwax.Problem(jnp.sum, [(0.5, 10)] * 10, constraints=limits)
    results = fwax.run_many(jax.random.key(0), problem, CUTTING, budget=2_000, runs=4)
    assert np.all(results.violation == 0) and np.all(results.fun < 1.002 * (jnp.sqrt(moments[:-1]).sum() + 3))
