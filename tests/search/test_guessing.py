"""`jit="auto"` never gives the answer to another problem than the one that plain calls compute."""

import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, QUICK, assert_same_result, jax_sphere
from scipy import optimize

import fwax


def fallback(x):
    try:
        return jnp.sum((np.asarray(x) - 1.5) ** 2)
    except Exception:
        return 1e9


def bonus_away_from_the_first_point(x):
    try:
        bonus = 50.0 * (float(x[0]) > 1)
    except TypeError:
        bonus = 0
    return jnp.sum((x + 1) ** 2) - bonus


@pytest.mark.parametrize("fun", [fallback, bonus_away_from_the_first_point])
def test_a_fallback_is_not_compiled(fun):
    result = fwax.minimize(fun, PLANE, x0=[-4, 0], **QUICK)
    assert_same_result(result, fwax.minimize(fun, PLANE, x0=[-4, 0], jit=False, **QUICK))
    assert result.fun < 1e-6


@pytest.mark.filterwarnings("ignore:the objective is compiled, but")
def test_a_debugger_keeps_its_place_and_a_harmless_try_is_compiled():
    def fun(x):
        tracers.append(sys.gettrace())
        try:
            return jax_sphere(x - {}["shift"])
        except KeyError:
            return jax_sphere(x)

    tracers = []
    assert fwax.minimize(fun, PLANE, **QUICK).compiled and set(tracers) == {sys.gettrace()}


def test_a_fallback_in_a_constraint_is_not_compiled():
    def limit(x):
        try:
            return jnp.maximum(float(x[0]), 0)
        except Exception:
            return jnp.zeros(())

    result = fwax.minimize(jax_sphere, PLANE, constraints=limit, x0=[-4, 0], **QUICK)
    assert not result.compiled and result.x[0] <= 0


@pytest.mark.parametrize("jit", ["auto", True])
def test_a_changed_constraint_is_traced_again(jit):
    def below(x):
        return jnp.asarray(x[0]) - limit

    nonlinear = optimize.NonlinearConstraint(lambda x: jnp.asarray(x[1]), -np.inf, 0)
    for limit in (0.5, -2):
        nonlinear.ub = limit
        result = fwax.minimize(jax_sphere, PLANE, constraints=[below, nonlinear], x0=[-4, -4], jit=jit, **QUICK)
        assert result.compiled and result.violation == 0 and limit - 0.5 < result.x.min() and result.x.max() <= limit


def two_faced(x):
    """It differs under tracing, but not at x0."""
    return jax_sphere(x) + (0 if isinstance(x, jax.core.Tracer) else 9 * max(x[0], 0))


def test_an_answer_that_plain_calls_deny_is_sought_again_from_python(tmp_path):
    with pytest.warns(UserWarning, match="made from Python"):
        result = fwax.minimize(two_faced, PLANE, x0=[-4, 0], checkpoint=tmp_path / "run", **QUICK)
    assert_same_result(result, fwax.minimize(two_faced, PLANE, x0=[-4, 0], jit=False, **QUICK))
    assert_same_result(result, fwax.minimize(two_faced, PLANE, x0=[-4, 0], checkpoint=tmp_path / "run", **QUICK))


@pytest.mark.slow
def test_fronts_and_stochastic_objectives_are_checked_too():
    with pytest.warns(UserWarning, match="made from Python"):
        options = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 200, "x0": [-4, 0]}
        front = fwax.pareto(lambda x: jnp.stack([two_faced(x), x[1]]), PLANE, **options)
    np.testing.assert_allclose(front.fun[:, 0], [two_faced(x) for x in front.x], rtol=1e-5)
    with pytest.warns(UserWarning, match="made from Python"):
        options = QUICK | {"budget": 100, "stochastic": True, "x0": [-4, 0]}
        assert not fwax.minimize(lambda x, key: two_faced(x) + jax.random.uniform(key), PLANE, **options).compiled


def with_counter():
    calls = [0]

    def fun(x):
        calls[0] += 1
        return jax_sphere(x - calls[0] // 1000)

    return fun


def with_iterator():
    numbers = itertools.count()
    return lambda x: jax_sphere(x - next(numbers) // 1000)


class WithAttribute:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return jax_sphere(x - self.calls // 1000)


@pytest.mark.parametrize("make", [with_counter, with_iterator, WithAttribute])
def test_state_that_compiling_would_freeze_draws_a_warning(make):
    with pytest.warns(UserWarning, match="jit=False"):
        fwax.minimize(make(), PLANE, **QUICK)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 20 + jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x)),
        lambda x: jnp.sum(jnp.sin(x.astype(np.float32) * 1.1) ** 2 + 0.1 * x**2),
        lambda x: jnp.where(x[0] < 0, jnp.nan, jax_sphere(x)),
    ],
    ids=["cancels", "float32 inside", "nan"],
)
def test_rounding_raises_no_alarm(fun):
    with warnings.catch_warnings(action="error"):
        assert fwax.minimize(fun, PLANE, x0=[-4, 0], **QUICK | {"budget": 3_000}).compiled


def test_a_chaotic_objective_stays_compiled_and_reports_its_plain_value():
    def chaotic(x):
        state = 0.3 + 0.01 * jnp.sin(x[0])
        for _ in range(90):
            state = 3.9 * state - 3.9 * state * state
        return jax_sphere(x) + state

    with warnings.catch_warnings(action="ignore"):
        result = fwax.minimize(chaotic, PLANE, **QUICK)
    with jax.enable_x64(True):
        assert result.compiled and result.fun == pytest.approx(float(chaotic(result.x)))


def test_dicts_keep_the_users_order_in_compiled_code():
    def model(width, height):
        return jnp.square(width - 1) + (height - 20) ** 2

    def fun(p, weights):
        return model(*p.values()) * next(iter(weights.values()))

    bounds, args = {"width": (0, 2), "height": (10, 30)}, ({"used": 1.0, "other": -1.0},)
    for result in (
        fwax.minimize(fun, bounds, args=args, jit=True, **QUICK),
        fwax.minimize(fun, bounds, args=args, jit=False, constraints=lambda p: next(iter(p.values())) - 3, **QUICK),
        fwax.run(jax.random.key(0), fwax.Problem(fun, bounds, args), **QUICK),
    ):
        assert list(result.x) == ["width", "height"]
        np.testing.assert_allclose([*result.x.values()], [1, 20], atol=1e-3)
