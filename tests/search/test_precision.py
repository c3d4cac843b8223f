"""The function that is searched is the one that the user's own program computes, which here is in float32."""

import gc
from concurrent.futures import ThreadPoolExecutor

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, QUICK, assert_same_result, compilations, jax_sphere, numpy_sphere
from scipy import optimize

import fwax

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START = jnp.zeros(2)
CENTRE = np.asarray(jax.random.normal(jax.random.key(1), (2,)))


def drawn(x):
    return jnp.sum((x - jax.random.normal(jax.random.key(1), (2,))) ** 2)


def scanned(x):
    return jnp.sum((jax.lax.scan(lambda total, _: (total + x, None), START, length=2)[0] - 2 * CENTRE) ** 2)


def solved(fun, how, **options):
    with ThreadPoolExecutor(2) as pool:
        options |= {"python": {}, "threads": {"workers": pool}}.get(how, {"jit": how})
        return fwax.minimize((lambda x: float(fun(x))) if how == "python" else fun, PLANE, **QUICK | options)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [drawn, scanned])
@pytest.mark.parametrize("how", ["auto", True, False, "python", "threads"])
def test_float32_code_is_searched_as_it_is(fun, how):
    fun = jax.jit(fun) if fun is scanned else fun
    result = solved(fun, how)
    assert result.compiled == (how in ("auto", True)) and result.nfev == 600
    assert result.precision == result.x.dtype == ("float32" if result.compiled else "float64")
    assert result.x == pytest.approx(CENTRE, abs=1e-4) and fun(result.x) == pytest.approx(result.fun, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["auto", True, False, "python", "threads"])
def test_float64_is_obeyed_whatever_it_changes(how):
    result = solved(drawn, how, dtype="float64", callback=lambda now: jax.config.jax_enable_x64)
    assert result.precision == "float64" and result.nfev == 600 and not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert drawn(result.x) == pytest.approx(result.fun, abs=1e-15) and result.fun < 1e-8


def test_jaxs_own_setting_gives_float64(float64):
    result = fwax.minimize(jax_sphere, PLANE, **QUICK)
    assert result.compiled and result.precision == "float64"


def test_a_draw_that_is_only_made_near_the_optimum_is_the_programs_own():
    def fun(x):
        is_near = np.abs(x - 1).max() < 0.1
        return float(jnp.sum((jnp.asarray(x) - 1) ** 2) + (jax.random.normal(jax.random.key(1)) if is_near else 0))

    result = fwax.minimize(fun, PLANE, algorithm=fwax.BBFWA(sparks=20), budget=1_000)
    assert result.fun == fun(result.x) < 0


def test_no_function_of_the_users_runs_under_a_scope_of_ours(tmp_path):
    def noting(value):
        seen.add((jax.config.jax_enable_x64, jax.config.jax_default_device))
        return value

    seen, limit = set(), optimize.NonlinearConstraint(lambda x: noting(x[0]), -np.inf, 4, keep_feasible=True)
    options = {"constraints": limit, "callback": lambda now: noting(None), "known": ([[0, 0]], [4.5]), "has_aux": True}
    for _ in range(2):
        options |= QUICK | {"budget": 40, "checkpoint": tmp_path / "run"}
        fwax.minimize(lambda x: (noting(numpy_sphere(x)), x), PLANE, **options)
    assert seen == {(False, None)}


@pytest.mark.parametrize("workers", [None, 1])
def test_a_python_function_gets_float64_points_up_to_its_bounds(workers):
    with ThreadPoolExecutor(1) as pool:
        options = QUICK | {"workers": workers and pool, "x0": 0.1, "budget": 5}
        assert fwax.minimize(lambda x: x, fwax.Box(0.1, 0.3, log=True), **options).fun == pytest.approx(0.1, abs=1e-15)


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


def test_a_jitted_function_of_numpy_data_works_before_during_and_after():
    data = np.array([0.1, 0.7])
    fun = jax.jit(lambda x: jnp.sum((x - jnp.sin(data)) ** 2))
    fun(np.zeros(2))
    gc.freeze()
    try:
        result = fwax.minimize(fun, PLANE, **QUICK)
    finally:
        gc.unfreeze()
    assert result.compiled and jax.vmap(fun)(result.x[None]) + jnp.sin(data)[0] < 0.1
    with compilations() as seen:
        assert_same_result(result, fwax.minimize(fun, PLANE, **QUICK))
    assert not seen and fwax.minimize(fun, PLANE, jit=False, **QUICK).fun < 1e-8


@pytest.mark.slow
def test_differences_suit_float32_code_that_gets_float64_points():
    options = {"algorithm": fwax.BBFWA(sparks=10), "budget": 200, "jit": False}
    assert fwax.minimize(lambda x: 1 + jax_sphere(x), PLANE, polish=True, **options).fun < 1 + 1e-5
    times = np.linspace(0, 4, 40)
    data = 2 * np.exp(-1.3 * times) + 0.02 * np.random.default_rng(0).normal(size=40)
    best, covariance = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), times, data)
    fit = fwax.minimize(lambda p: p[0] * jnp.exp(-p[1] * times) - data, PLANE, x0=best, residuals=True, **options)
    np.testing.assert_allclose(fit.x_error, np.diag(covariance) ** 0.5, rtol=1e-3)


def test_nothing_of_jaxs_is_changed():
    fwax.minimize(jax_sphere, PLANE, **QUICK)
    for kind in (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        assert kind.__init__.__module__.startswith("jax")


@pytest.mark.parametrize("jit", ["auto", True, False])
def test_such_a_run_resumes(tmp_path, jit):
    options = QUICK | {"jit": jit, "checkpoint": tmp_path / "run"}
    fwax.minimize(drawn, PLANE, callback=lambda now: now.nfev > 100, **options)
    whole = fwax.minimize(drawn, PLANE, jit=jit, **QUICK)
    assert_same_result(fwax.minimize(drawn, PLANE, **options), whole)
    assert_same_result(fwax.minimize(drawn, PLANE, **options), whole)


@pytest.mark.parametrize("jit", ["auto", False])
def test_a_run_that_was_begun_in_float64_resumes_in_it(tmp_path, jit):
    options = QUICK | {"jit": jit, "checkpoint": tmp_path / "run"}
    fwax.minimize(drawn, PLANE, callback=lambda now: now.nfev > 100, dtype="float64", **options)
    assert_same_result(fwax.minimize(drawn, PLANE, **options), solved(drawn, jit, dtype="float64"))


def test_a_search_inside_an_objective_decides_for_itself():
    def outer(x):
        precisions.append([fwax.minimize(fun, PLANE, **QUICK).precision for fun in (drawn, numpy_sphere)])
        return numpy_sphere(x) + jax.config.jax_enable_x64

    precisions = []
    result = fwax.minimize(outer, PLANE, **QUICK | {"budget": 2})
    assert precisions == [["float32", "float64"]] * 2 and result.fun == numpy_sphere(result.x)


@pytest.mark.slow
def test_worker_processes_draw_what_the_caller_draws():
    with jax.threefry_partitionable(False):
        options = QUICK | {"budget": 40}
        result = fwax.minimize(drawn, PLANE, workers=2, **options)
        assert_same_result(result, fwax.minimize(drawn, PLANE, jit=False, **options))
        assert result.fun == drawn(result.x)


@eqx.filter_jit
def decay_misfit(x):
    """The solver runs out of steps at high rates."""
    term, controller = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.PIDController(rtol=1e-4, atol=1e-6)
    solution = diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0, 1, 0.1, START + 1, x[0], stepsize_controller=controller, max_steps=24
    )
    return jnp.sum((solution.ys - np.exp(-1.5)) ** 2)


@pytest.mark.slow
def test_a_diffrax_solve_is_compiled_and_each_failure_costs_one_evaluation():
    options = QUICK | {"budget": 200, "x0": [1.0], "catch": eqx.EquinoxRuntimeError}
    result = fwax.minimize(decay_misfit, [(0, 30)], **options)
    assert result.compiled and result.nfev == 200 and 0 < result.nfailed < 100
    assert result.x == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("jit", ["auto", True])
def test_catch_holds_for_a_compiled_objective(jit):
    fun = eqx.filter_jit(lambda x: jax_sphere(eqx.error_if(x, x[0] < 0, "no such state")))
    options = QUICK | {"budget": 60, "x0": [-1, 0], "catch": Exception, "dtype": "float32"}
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "start"),
    [(looped, np.zeros(2)), (lambda p: jax_sphere(p["a"].reshape(1)), {"a": jnp.array(0.0)})],
    ids=["a traced index", "a method of a scalar"],
)
def test_code_that_takes_only_jax_arrays_gets_them(fun, start):
    result = fwax.minimize(fun, x0=start, scale=1, **QUICK)
    assert result.compiled and result.fun < 1e-6


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float8_e4m3fn])
def test_a_list_of_narrow_floats_can_be_told(dtype):
    search = fwax.AskTell(PLANE, **QUICK)
    search.tell([jnp.array(1.5, dtype) for _ in search.ask()], constraints=[[jnp.array(2, dtype)]])
    assert (search.result.fun, search.result.violation) == (1.5, 2)
