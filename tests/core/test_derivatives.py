"""Derivatives through a run are those of finite differences of whole runs, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, QUICK, jax_sphere

import fwax

# It puts strays on the wall, and so converges there too.
SEARCH = {"algorithm": fwax.SPSO2011(particles=20), "budget": 6_000}


def coupled(x, c):
    return jnp.cosh(x[0] - c) + (x[1] - c * x[0]) ** 2 + 0.3 * x[0] * x[1] + jnp.sin(c)


def answer_of(problem, **options):
    result = fwax.run(KEY, problem, differentiable=True, **SEARCH | options)
    return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves((result.x, result.fun, result.aux)))])


def in_a_box(numbers):
    c, low, high = numbers
    return answer_of(fwax.Problem(coupled, fwax.Box(jnp.stack([low, -4.0]), high), args=(c,)))


def differences(function, at, step=1e-3):
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_inside_and_on_walls_under_jit_and_vmap(derivative, float64):
    cases = jnp.array([[0.7, -3, 3], [0.7, 1, 3], [1.5, -3, 1], [2.5, -3, 0.2]])  # free, and three kinds of wall
    found = jax.jit(jax.vmap(derivative(in_a_box)))(cases)
    np.testing.assert_allclose(found, [differences(in_a_box, case) for case in cases], atol=1e-3)
    assert found[1, 0, 1] == found[2, 1, 2] == 1


@pytest.mark.slow
def test_closures_logarithms_maxima_aux_and_second_derivatives(float64):
    def best(numbers):
        def fun(p):
            return -((jnp.log(p["rate"]) - numbers[0] ** 2) ** 2) - (p["cap"] - 9) ** 2, p["rate"] * p["cap"]

        bounds = {"rate": fwax.Box(1e-3, 1e3, log=True), "cap": fwax.Box(0.1, numbers[1], log=True)}
        return answer_of(fwax.Problem(fun, bounds, maximize=True, has_aux=True))

    def exact(numbers):
        rate = jnp.exp(numbers[0] ** 2)
        return jnp.stack([numbers[1], rate, -((numbers[1] - 9) ** 2), rate * numbers[1]])

    at = jnp.array([0.8, 2.0])
    np.testing.assert_allclose(jax.jacrev(best)(at), jax.jacrev(exact)(at), atol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(best))(at), jax.hessian(exact)(at), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "budget"),
    [
        (lambda x, c: (x[0] + x[1] - c) ** 2, 6_000),
        (lambda x, c: jnp.sum(0.01 * jnp.abs(x - c) + 0.001 * x**2 + (x - c - 0.001) ** 2), 6_000),
        (lambda x, c: jnp.sum(jnp.floor(x - c) ** 2), 6_000),
        (lambda x, c: jnp.sum((x - c) ** 2) + jnp.nan, 6_000),
        (lambda x, c: jnp.sum((x - c) ** 2), 2),
        (lambda x, c: jnp.sum((x - c) ** 2) + 5 * (x[0] > 0.99), 6_000),
        (lambda x, c: jnp.sum((x - 1.05) ** 2) + 5 * (x[0] > c), 6_000),
        (lambda x, c: jnp.where(x[0] > 0.95, jnp.nan, jnp.sum((x - c) ** 2)), 6_000),
    ],
    ids=["singular", "kink", "steps", "nan", "cut short", "a step in the way", "a moving step", "nan in the way"],
)
def test_no_regular_optimum_gives_nan(fun, budget):
    value, slope = jax.jvp(lambda c: answer_of(fwax.Problem(fun, PLANE, args=(c,)), budget=budget), (1.0,), (1.0,))
    assert np.isnan(slope).all() and not np.isnan(value).any()


@pytest.mark.slow
def test_the_values_are_the_runs_own_and_float32_will_do():
    problem = fwax.Problem(coupled, PLANE, args=(0.7,))
    plain = fwax.run(KEY, problem, **SEARCH)
    np.testing.assert_array_equal(answer_of(problem), [*plain.x, plain.fun])
    slope = jax.grad(lambda c: answer_of(fwax.Problem(lambda x: jax_sphere(x - c) + 10, PLANE))[0] + 0.1 * c)(1.0)
    assert slope == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"constraints": jnp.sum}, "constraints"),
        ({"bounds": fwax.Box(0, 3, integer=True)}, "integers"),
        ({"noisy": True}, "noisy"),
    ],
)
def test_what_has_no_derivative_here_is_refused(options, word):
    with pytest.raises(ValueError, match=f"differentiable=True does not go with .*{word}"):
        answer_of(fwax.Problem(jax_sphere, **{"bounds": PLANE} | options))


def by_run(c):
    return fwax.run(KEY, fwax.Problem(coupled, PLANE, args=(c,)), **QUICK)


def by_steps(c):
    problem, algorithm = fwax.Problem(lambda x: coupled(x, c), PLANE), QUICK["algorithm"]
    return algorithm.step(KEY, algorithm.init(KEY, problem, 50), problem)[0].best_x[0]


def by_telling(c):
    optimizer = fwax.optimizer(PLANE, **QUICK)
    state = optimizer.init(KEY)
    return optimizer.result(optimizer.tell(state, jax.vmap(coupled, (0, None))(optimizer.ask(state)[0], c))).x[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "search",
    [
        lambda c: by_run(c).x[0],
        lambda c: by_run(c).fun,
        lambda c: fwax.run(KEY, fwax.Problem(jnp.sum, fwax.Box(c, 5, (2,))), **QUICK).x[0],
        lambda c: fwax.run_many(KEY, fwax.Problem(lambda x: coupled(x, c), PLANE), runs=1, **QUICK).x[0, 0],
        by_steps,
        by_telling,
    ],
    ids=["x", "fun", "bounds", "run_many", "step", "tell"],
)
def test_without_the_keyword_a_derivative_is_nan_and_can_be_stopped(search):
    def both(c):
        found = search(c)
        return jnp.stack([found, jax.lax.stop_gradient(found)]) + 0.1 * c

    slopes = jax.jvp(both, (1.0,), (1.0,))[1]
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(0.1) and np.isnan(jax.grad(search)(1.0))
    assert jax.grad(lambda c: jax.lax.stop_gradient(search(c)) + 0.1 * c)(1.0) == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("reach", "least"), [(50, 10), pytest.param(1e5, 1, marks=pytest.mark.slow)])
def test_a_derivative_is_right_or_nan_at_any_budget(reach, least):
    """The wide box has plateaus, on which the value's rounding hides the slope and many searches stay."""

    def fun(x, c):
        return jnp.sum(jnp.cosh(jnp.clip(x - c, -99, 99) / 3)) + c * jnp.sum(x**2)

    def slope(key, budget):
        def answer(c):
            problem = fwax.Problem(fun, [(-reach, reach)] * 2, args=(c,))
            result = fwax.run(key, problem, fwax.GFWA(sparks=20), budget, differentiable=True)
            return result.x[0], result.converged

        return jax.jacfwd(answer, has_aux=True)(1.0)

    budgets = np.geomspace(20, 8_000, 200).astype(np.int32)
    slopes, converged = jax.vmap(slope)(jax.random.split(KEY, 200), budgets)
    np.testing.assert_array_equal(converged, ~np.isnan(slopes))
    np.testing.assert_allclose(slopes[converged], 0.0046125, rtol=1e-2)
    assert converged[-10:].sum() >= least and not converged[:50].any()
