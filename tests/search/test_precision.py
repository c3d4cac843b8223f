"""The function that is searched is the one that the user's own program computes, which here is in float32."""

from concurrent.futures import ThreadPoolExecutor

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, QUICK, Recorded, assert_same_result, compilations, jax_sphere, numpy_sphere

import fwax

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START = jnp.zeros(2)
CENTRE = np.asarray(jax.random.normal(jax.random.key(1), (2,)))


def drawn(x):
    return jnp.sum((x - jax.random.normal(jax.random.key(1), (2,))) ** 2)


def scanned(x):
    return jnp.sum((jax.lax.scan(lambda total, _: (total + x, None), START, length=2)[0] - 2 * CENTRE) ** 2)


def from_python(fun):
    return lambda x: float(fun(x))


@pytest.mark.parametrize("fun", [drawn, scanned])
@pytest.mark.parametrize("how", ["auto", True, False, "python", "threads"])
def test_float32_code_is_searched_as_it_is(fun, how):
    fun = jax.jit(fun) if fun is scanned else fun
    with ThreadPoolExecutor(2) as pool:
        options = {"python": {}, "threads": {"workers": pool}}.get(how, {"jit": how})
        result = fwax.minimize(from_python(fun) if how == "python" else fun, PLANE, **options, **QUICK)
    assert result.precision == "float32" and result.compiled == (how in ("auto", True)) and result.nfev == 600
    assert result.x == pytest.approx(CENTRE, abs=1e-4) and fun(result.x) == pytest.approx(result.fun, abs=1e-9)


def hashed(x):
    return jax_sphere(x - (jnp.arange(3, 5) * 1103515245 % 7) / 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "jit"),
    [
        (hashed, True),
        (hashed, False),
        (lambda x: jax_sphere(x - jax.random.uniform(jax.random.key(-1), (2,), np.float32)), True),
        (lambda x: jax_sphere(x - jax.random.uniform(jax.random.key(-1), (2,), np.float32)), False),
        (lambda x: jax_sphere(x - 1e7 * jnp.finfo(jnp.asarray(x).dtype).eps), "auto"),
        (lambda x: jax_sphere(x - jax.random.randint(KEY, (2,), -3, 3)), "auto"),
    ],
)
def test_other_ways_in_which_float64_changes_a_function(fun, jit):
    result = fwax.minimize(fun, PLANE, jit=jit, **QUICK)
    assert result.precision == "float32" and fun(result.x) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("jit", ["auto", False])
def test_constraints_fronts_and_callbacks_too(jit):
    seen = []
    options = {"constraints": lambda x: drawn(x) - 0.25, "callback": lambda now: seen.append(float(scanned(CENTRE)))}
    result = fwax.minimize(jax_sphere, PLANE, jit=jit, **options, **QUICK | {"budget": 100})
    assert result.success and drawn(result.x) <= 0.25 + 1e-6 and set(seen) == {0}
    options = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 100, "jit": jit}
    front = fwax.pareto(lambda x: jnp.stack([drawn(x), x[1]]), PLANE, **options)
    np.testing.assert_allclose(front.fun[:, 0], [drawn(x) for x in front.x], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jax_sphere(x) + 1e4,
        lambda x: jax_sphere(x + 0 * jax.random.normal(KEY, (2,), np.float32)),
        lambda x: jnp.sum(jnp.linalg.lstsq(jnp.eye(2), x - 1.5)[0] ** 2) + 10,
    ],
    ids=["cancels", "float32 draws", "other constants"],
)
@pytest.mark.parametrize("jit", ["auto", False])
def test_float64_is_kept_where_the_function_is_the_same(fun, jit):
    recorded = Recorded(fun)
    result = fwax.minimize(fun if jit else recorded, PLANE, jit=jit, **QUICK | {"budget": 1_000})
    assert result.precision == "float64" and result.x == pytest.approx(1.5, abs=1e-5)
    assert jit or len(recorded.values) == result.nfev


@pytest.mark.slow
@pytest.mark.parametrize("jit", ["auto", True, False])
def test_a_fresh_key_keeps_float64_and_a_fixed_one_beside_it_does_not(jit):
    def noise(key):
        return 1e-9 * jax.random.normal(jax.random.split(key)[1])

    options = QUICK | {"stochastic": True, "jit": jit, "budget": 250}
    assert fwax.minimize(lambda x, key: jax_sphere(x) + noise(key), PLANE, **options).precision == "float64"
    assert drawn(fwax.minimize(lambda x, key: drawn(x) + noise(key), PLANE, **options).x) < 1e-3


def test_jax_that_is_first_used_late_is_noticed():
    def fun(x):
        x -= CENTRE  # in place, so a second try needs the point anew
        return float(drawn(x + CENTRE)) if x @ x < 0.01 else 1 + x @ x

    assert fwax.minimize(fun, PLANE, **QUICK).x == pytest.approx(CENTRE, abs=1e-4)


def test_a_draw_that_unwatched_calls_may_have_made_draws_a_warning():
    fun = Recorded(lambda x: float(drawn(x) if len(fun.values) > 40 else jax_sphere(x)))
    with pytest.warns(UserWarning, match='dtype="float32"'):
        fwax.minimize(fun, PLANE, **QUICK | {"budget": 100})


def test_a_jitted_function_of_numpy_data_works_before_during_and_after():
    data = np.array([0.1, 0.7])
    fun = jax.jit(lambda x: jnp.sum((x - jnp.sin(data)) ** 2))
    fun(np.zeros(2))
    result = fwax.minimize(fun, PLANE, **QUICK)
    assert result.precision == "float64" and jax.vmap(fun)(result.x[None]) + jnp.sin(data)[0] < 0.1
    with compilations() as seen:
        assert_same_result(result, fwax.minimize(fun, PLANE, **QUICK))
    assert not seen


@pytest.mark.parametrize("jit", ["auto", True, False])
def test_such_a_run_resumes(tmp_path, jit):
    options = QUICK | {"jit": jit, "checkpoint": tmp_path / "run"}
    fwax.minimize(drawn, PLANE, callback=lambda now: now.nfev > 100, **options)
    whole = fwax.minimize(drawn, PLANE, jit=jit, **QUICK)
    assert_same_result(fwax.minimize(drawn, PLANE, **options), whole)
    assert_same_result(fwax.minimize(drawn, PLANE, **options), whole)


def test_a_search_inside_an_objective_decides_for_itself():
    def outer(x):
        return numpy_sphere(x) + float(drawn(fwax.minimize(drawn, PLANE, **QUICK).x) > -1) - 1

    def plain_outer(x):
        inner = fwax.minimize(numpy_sphere, PLANE, **QUICK | {"budget": 11})
        return numpy_sphere(x) + (inner.precision != "float64")

    assert fwax.minimize(outer, PLANE, **QUICK | {"budget": 2}).precision == "float32"
    result = fwax.minimize(plain_outer, PLANE, **QUICK | {"budget": 3})
    assert result.precision == "float64" and result.fun == numpy_sphere(result.x)


@pytest.mark.slow
def test_worker_processes_draw_what_the_caller_draws():
    with jax.threefry_partitionable(False):
        options = QUICK | {"budget": 40}
        result = fwax.minimize(drawn, PLANE, workers=2, **options)
        assert_same_result(result, fwax.minimize(drawn, PLANE, jit=False, **options))
        assert result.precision == "float32" and result.fun == drawn(result.x)


def decay_misfit(x):
    """The solver runs out of steps at high rates."""
    term, controller = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.PIDController(rtol=1e-4, atol=1e-6)
    solution = diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0, 1, 0.1, START + 1, x[0], stepsize_controller=controller, max_steps=24
    )
    return jnp.sum((solution.ys - np.exp(-1.5)) ** 2)


@pytest.mark.slow
def test_a_diffrax_solve_is_compiled_and_each_failure_costs_one_evaluation(caplog):
    options = QUICK | {"budget": 200, "x0": [1.0], "catch": eqx.EquinoxRuntimeError}
    result = fwax.minimize(decay_misfit, [(0, 30)], **options)
    assert result.compiled and result.nfev == 200 and 0 < result.nfailed < 100
    assert result.x == pytest.approx(1.5, abs=0.05)
    assert "callback failed" not in caplog.text


@pytest.mark.parametrize("jit", ["auto", True])
def test_catch_holds_for_a_compiled_objective(jit):
    fun = eqx.filter_jit(lambda x: jax_sphere(eqx.error_if(x, x[0] < 0, "no such state")))
    options = QUICK | {"budget": 60, "x0": [-1, 0], "catch": Exception}
    result, plain = (fwax.minimize(fun, PLANE, jit=each, **options) for each in (jit, False))
    assert result.compiled and result.nfailed == plain.nfailed > 1 and result.fun == pytest.approx(plain.fun)
    with pytest.raises(eqx.EquinoxRuntimeError, match="no such state"):
        fwax.minimize(fun, PLANE, jit=jit, **options | {"catch": KeyError, "x0": [1, 0]})


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize("in_args", [True, False])
def test_traced_data_is_refused_with_the_cure(transform, in_args):
    def fit(centre):
        return fwax.minimize(lambda x, c=centre: jax_sphere(x - c), PLANE, args=(centre,) * in_args, **QUICK).fun

    with pytest.raises(ValueError, match="use fwax.run"):
        transform(fit)(jnp.ones(2))


def looped(x):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + (x[i] - 1.5) ** 2, x[0] * 0)


@pytest.mark.parametrize(
    ("fun", "start"),
    [(looped, np.zeros(2)), (lambda p: jax_sphere(p["a"].reshape(1)), {"a": jnp.array(0.0)})],
    ids=["a traced index", "a method of a scalar"],
)
def test_code_that_takes_only_jax_arrays_gets_them(fun, start):
    result = fwax.minimize(fun, x0=start, scale=1, **QUICK)
    assert result.compiled and result.fun < 1e-6


def test_an_objective_that_compiles_in_every_call_draws_one_warning(tmp_path, recwarn):
    options = QUICK | {"budget": 16, "log": tmp_path / "log.csv"}
    fwax.minimize(jax.jit(looped), PLANE, **options)
    assert not recwarn
    fwax.minimize(looped, PLANE, **options)
    assert ["compiles again in every call" in str(each.message) for each in recwarn] == [True]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float8_e4m3fn])
def test_a_list_of_narrow_floats_can_be_told(dtype):
    search = fwax.AskTell(PLANE, **QUICK)
    search.tell([jnp.array(1.5, dtype) for _ in search.ask()], constraints=[[jnp.array(2, dtype)]])
    assert (search.result.fun, search.result.violation) == (1.5, 2)
