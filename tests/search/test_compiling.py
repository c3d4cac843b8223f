"""`jit="auto"` never gives the answer to another problem than the one that plain calls compute."""

import functools
import itertools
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


def test_a_harmless_try_is_compiled():
    def fun(x):
        try:
            return jax_sphere(x - {}["shift"])
        except KeyError:
            return jax_sphere(x)

    assert fwax.minimize(fun, PLANE, **QUICK).compiled


def test_a_fallback_in_a_constraint_is_not_compiled():
    def limit(x):
        try:
            return jnp.maximum(float(x[0]), 0)
        except Exception:
            return jnp.zeros(())

    result = fwax.minimize(jax_sphere, PLANE, constraints=limit, x0=[-4, 0], **QUICK)
    assert not result.compiled and result.x[0] <= 0


@pytest.mark.slow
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
    """It differs under tracing, but only near the optimum."""
    return jax_sphere(x) + (0 if isinstance(x, jax.core.Tracer) else 9 * (np.abs(x - 1.5).max() < 0.1))


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_an_answer_that_a_plain_call_denies_is_refused(stochastic):
    with pytest.raises(ValueError, match="plain call at the answer.*jit=False") as caught:
        fwax.minimize(lambda x, *key: two_faced(x), PLANE, stochastic=stochastic, **QUICK)
    assert caught.value.fwax_result.nfev == 600 and not caught.value.fwax_result.success


@pytest.mark.slow
def test_a_front_is_confirmed_too():
    data = {"shift": 0.0}
    options = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 200}
    with pytest.raises(ValueError, match="changed during the run"):
        fwax.pareto(lambda x: jnp.abs(x - data["shift"]), PLANE, callback=lambda now: data.update(shift=1.0), **options)


def switching(x, calls):
    return jax_sphere(x if calls < 100 else x + 0.25)


def with_counter():
    calls = 0

    def fun(x):
        nonlocal calls
        calls += 1
        return switching(x, calls)

    return fun


def with_list():
    seen = []
    return lambda x: seen.append(np.array(x)) or switching(x, len(seen))


def with_array():
    calls = np.zeros(1)
    return lambda x: switching(x, np.add(calls, 1, out=calls)[0])


def with_iterator():
    numbers = itertools.count()
    return lambda x: switching(x, next(numbers))


def with_generator():
    numbers = (number for number in itertools.count())
    return lambda x: switching(x, next(numbers))


class WithAttribute:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return switching(x, self.calls)


CALLS = []


def counted_in_a_global(x):
    CALLS.append(x)
    return switching(x, len(CALLS))


def with_global():
    CALLS.clear()
    return functools.partial(counted_in_a_global)


@pytest.mark.parametrize(
    "make", [with_counter, with_list, with_array, with_iterator, with_generator, WithAttribute, with_global]
)
def test_a_function_that_changes_python_state_is_called_from_python(make):
    result = fwax.minimize(make(), PLANE, x0=[-4, -4], algorithm=fwax.BBFWA(sparks=50), budget=4_000)
    assert not result.compiled and result.x == pytest.approx(1.25, abs=0.01)
    assert not any(isinstance(x, jax.core.Tracer) for x in CALLS)


@pytest.mark.slow
def test_a_librarys_function_is_compiled():
    for fun in (jnp.linalg.norm, fwax.suites.classic(1, dim=2).fun):
        assert fwax.minimize(fun, PLANE, **QUICK | {"budget": 20}).compiled
    limit = optimize.NonlinearConstraint(jnp.sum, -3, 1)
    assert fwax.minimize(jax_sphere, PLANE, constraints=limit, **QUICK | {"budget": 20}).compiled


def test_state_in_args_or_in_a_constraint_counts_too():
    def fun(x, seen):
        seen.append(0.0)
        return jax_sphere(x)

    assert not fwax.minimize(fun, PLANE, args=([],), **QUICK | {"budget": 20}).compiled
    assert not fwax.minimize(jax_sphere, PLANE, constraints=with_counter(), **QUICK | {"budget": 20}).compiled


@pytest.mark.slow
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

    result = fwax.minimize(chaotic, PLANE, **QUICK)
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


def test_an_objective_that_draws_from_numpys_global_generator_is_called_from_python():
    def fun(x):
        return jnp.sum(x**2) + 10.0 * (np.random.rand() < 1e-9)  # noqa: NPY002

    assert not fwax.minimize(fun, PLANE, **QUICK | {"budget": 20}).compiled
