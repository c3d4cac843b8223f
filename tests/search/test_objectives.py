"""How `minimize` tells objectives apart and calls them."""

import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm
from helpers import BOX, KEY, Recorded, assert_same_result, compilations, jax_sphere, numpy_sphere, run_python
from scipy import optimize, sparse

import fwax
from fwax._evaluators import compilation
from fwax._search.running import watch

SMALL = {"algorithm": fwax.BBFWA(sparks=20, shrinkage=0.8), "budget": 3_000}


def test_numpy_objectives_never_see_a_tracer_and_keep_their_noise():
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: (x * 0).sum() + rng.normal())
    assert not fwax.minimize(fun, BOX, **SMALL).compiled
    assert {(type(x), x.dtype.name) for x in fun.points} == {(np.ndarray, "float64")} and len(set(fun.values)) == 3_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "compiled"),
    [
        (jax_sphere, True),
        (lambda x: ((x.at[0].add(0) - 1.5) ** 2).sum(), True),
        (lambda x: jax_sphere(x) + 1e-12 * np.random.default_rng().normal(), False),
        (lambda x: jax_sphere(x + 1e-12 * np.random.default_rng().normal(size=(999, 5))) / 999, False),
        (lambda x: jax_sphere(x) if x[0] > -9 else jnp.inf, False),
        (lambda x: numpy_sphere(np.asarray(x.at[0].add(0))), False),
    ],
    ids=["pure", "at", "noisy number", "noisy array", "branching", "at, untraceable"],
)
def test_only_pure_jax_objectives_are_compiled(fun, compiled):
    result = fwax.minimize(fun, BOX, **SMALL)
    assert result.compiled == compiled and type(result.x) is np.ndarray and type(result.fun) is float
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)


def test_a_second_call_compiles_nothing():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    fwax.minimize(fun, BOX, args=(1.0,), **SMALL)
    with compilations() as compiled:
        result = fwax.minimize(fun, [(-4, 4)] * 5, args=(2.0,), seed=5, algorithm=fwax.BBFWA(sparks=20), budget=9_000)
    assert not compiled and result.x == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    ("fun", "is_light"),
    [
        (jax_sphere, True),
        (lambda x: jax.pure_callback(numpy_sphere, x[0], x, vmap_method="sequential"), False),
        (lambda x: jnp.sum(jnp.sin(x[0] * jnp.arange(1e4))), False),
        (lambda x: jax.lax.fori_loop(0, 10**6, lambda _, y: jnp.sin(y), x[0]), False),
    ],
    ids=["sphere", "callback", "much data", "loop"],
)
def test_only_a_light_objective_may_lose_xlas_optimisation(fun, is_light):
    assert compilation.trace(fwax.Problem(fun, BOX), several=False).is_light == is_light


@pytest.mark.slow
def test_a_second_python_objective_compiles_nothing():
    fwax.minimize(lambda x: float(x @ x), BOX, budget=200)
    with compilations() as compiled:
        result = fwax.minimize(lambda x: np.sum((x - 2) ** 2), [(-4, 9)] * 5, budget=900, seed=3)
    assert not compiled and result.x == pytest.approx(2, abs=1e-4)


def test_changed_outside_data_is_not_served_from_the_cache():
    data = {"centre": 1.0}

    def fun(x):
        return jnp.sum((x - data["centre"]) ** 2)

    for data["centre"] in (1.0, -2.0, 1.0):
        assert fwax.minimize(fun, BOX, **SMALL).x == pytest.approx(data["centre"], abs=1e-3)


def test_an_objective_with_numpy_constants_still_works_in_float32_afterwards():
    weights = np.linspace(0.1, 0.5, 5)

    def fun(x):
        return jnp.dot(weights, x**2) + 1

    result = fwax.minimize(fun, BOX, **SMALL)
    assert result.compiled and fun(jnp.asarray(result.x)) == pytest.approx(result.fun)


def test_precision_follows_jax_bounds_and_seeds_may_be_keys():
    by_key = fwax.minimize(jax_sphere, jnp.array(BOX, float), seed=KEY, **SMALL)
    assert by_key.x.dtype == np.float32
    assert_same_result(by_key, fwax.minimize(jax_sphere, BOX, seed=0, **SMALL))
    assert (
        fwax.minimize(numpy_sphere, BOX, seed=None, **SMALL).fun
        != fwax.minimize(numpy_sphere, BOX, seed=None, **SMALL).fun
    )


def test_batched_objective_gets_only_points_that_count():
    fun = Recorded(lambda x: np.sum((x - 1.5) ** 2, axis=1))
    result = fwax.minimize(fun, BOX, batched=True, algorithm="gfwa", budget=1_003)
    assert sum(map(len, fun.points)) == 1_003
    assert_same_result(result, fwax.minimize(numpy_sphere, BOX, algorithm="gfwa", budget=1_003))


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_stochastic_objective_gets_a_fresh_key_each_time(jit):
    def noise(x, scale, key):
        return scale * jax.random.uniform(key)

    options = {"algorithm": SMALL["algorithm"], "budget": 500, "args": (2.0,), "stochastic": True, "jit": jit}
    result = fwax.minimize(noise, BOX, **options)
    assert abs(result.fun - 1) < 3 * result.fun_error and result.fun == pytest.approx(
        fwax.minimize(noise, BOX, **options | {"jit": True}).fun
    )


def test_an_objective_may_scribble_on_its_argument():
    def scribbling(x):
        x -= 1.5
        return x @ x

    result = fwax.minimize(scribbling, BOX, constraints=lambda x: 1 - x[0], **SMALL)
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_every_kind_of_variable(xp):
    def fun(p):
        numbers = (xp.log10(p["rate"]) + 4) ** 2 + (p["depth"] - 7) ** 2 + xp.sum((p["nested"][0] - 0.25) ** 2)
        return numbers + p["fixed"] + abs(p["size"] - 64)

    bounds = {"rate": fwax.Box(1e-6, 1, log=True), "depth": fwax.Box(1, 9, integer=True), "fixed": (3, 3)}
    bounds |= {"size": fwax.Choice([16, 32, 64]), "nested": [fwax.Box(0, 1, (2, 1))]}
    result = fwax.minimize(
        fun, bounds, budget=4_000, x0={"rate": 1, "depth": 1, "fixed": 3, "size": 16, "nested": [[[0], [0]]]}
    )
    assert result.compiled == (xp is jnp) and result.x["nested"][0].shape == (2, 1)
    assert (result.x["depth"], result.x["size"], result.x["fixed"]) == (7, 64, 3)
    assert result.x["rate"] == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: jnp.stack([x[0] + x[1] - 1, -x[0] - 9]),
        optimize.LinearConstraint([[1, 1]], ub=1),
        optimize.LinearConstraint(sparse.csr_array([[1.0, 1]]), 1, 1),
        [optimize.NonlinearConstraint(jnp.sum, -3, 1), {"type": "ineq", "fun": lambda x: jnp.min(x) + 4}],
    ],
    ids=["function", "linear", "equality", "list"],
)
def test_constraints(constraints):
    result = fwax.minimize(jax_sphere, BOX[:2], constraints=constraints, dtype="float64")
    assert result.success and result.violation == 0 and result.compiled
    np.testing.assert_allclose(result.x, 0.5, atol=1e-4)


@pytest.mark.parametrize("xp", [np, pytest.param(jnp, marks=pytest.mark.slow)])
def test_polish_finishes_within_the_bounds_and_the_budget(xp):
    def valley(x):
        return -xp.sum(np.array([1, 10, 100, 1000, 3]) * (x - 1.5 + 0.1 * xp.roll(x - 1.5, 1)) ** 2) - (x[4] - 9) ** 2

    options = {"algorithm": fwax.BBFWA(), "budget": 2_000, "maximize": True, "dtype": "float64"}
    box = [*BOX[:4], (-5, 1.5)]
    rough, polished = (fwax.minimize(valley, box, polish=polish, **options) for polish in (False, True))
    assert rough.fun < -57 and polished.nfev <= 2_000 and polished.history[-1] == polished.fun and polished.success
    np.testing.assert_allclose(polished.x, 1.5, atol=1e-4)


@pytest.mark.slow
def test_scipy_method():
    seen = []
    found = optimize.minimize(
        lambda x, centre: np.sum((x - centre) ** 2),
        np.zeros(5),
        args=(1.5,),
        bounds=optimize.Bounds(-5, 5),
        constraints=optimize.LinearConstraint(np.eye(5)[:1], ub=1),
        method=fwax.scipy_method,
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        options={"maxfev": 4_000, "seed": 1},
    )
    assert (
        isinstance(found, optimize.OptimizeResult) and found.success and found.nfev == 4_000 and seen[-1] == found.fun
    )
    np.testing.assert_allclose(found.x, [1, 1.5, 1.5, 1.5, 1.5], atol=1e-3)
    with pytest.warns(optimize.OptimizeWarning, match="popsize"):
        options = {"maxiter": 3, "popsize": 9}
        assert (
            optimize.minimize(numpy_sphere, np.zeros(5), bounds=BOX, method=fwax.scipy_method, options=options).nit == 3
        )
    with pytest.raises(ValueError, match="bounds"):
        optimize.minimize(numpy_sphere, np.zeros(5), method=fwax.scipy_method, options={"algorithm": "gfwa"})


def test_ioh_counts_what_nfev_counts():
    ioh = pytest.importorskip("ioh")
    problem = ioh.get_problem(10, 1, 5, ioh.ProblemClass.BBOB)
    result = fwax.minimize(problem, problem.bounds, budget=3_001)
    assert problem.state.evaluations == result.nfev == 3_001
    assert result.fun == problem.state.current_best.y == pytest.approx(problem.optimum.y, abs=1e-6)


@pytest.mark.slow
def test_tuning_a_scikit_learn_model():
    from sklearn import datasets, model_selection, svm

    def accuracy(settings):
        return model_selection.cross_val_score(svm.SVC(**settings), *datasets.load_iris(return_X_y=True), cv=3).mean()

    bounds = {
        "C": fwax.Box(1e-3, 1e2, log=True),
        "degree": fwax.Box(1, 3, integer=True),
        "kernel": fwax.Choice(["sigmoid", "poly", "rbf"]),
    }
    result = fwax.minimize(accuracy, bounds, maximize=True, budget=60)
    assert result.fun == accuracy(result.x) > 0.97 and result.x["kernel"] != "sigmoid"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX terminal")
def test_it_prints_nothing_but_a_bar_on_a_terminal():
    program = "import fwax; fwax.minimize(sum, [(0, 1)], algorithm='bbfwa', budget=1e9, max_time=4)"
    sized = "import termios; termios.tcsetwinsize(2, (24, 99));" + program
    on_terminal = f"import pty, sys; pty.spawn([sys.executable, '-c', {sized!r}])"
    assert "evaluations/s" in run_python("-c", on_terminal, stdin=subprocess.DEVNULL)
    assert run_python("-c", "import sys; sys.stderr = sys.stdout;" + program) == ""


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_progress_bar_and_callback_follow_the_polish(xp, monkeypatch):
    bar, seen = tqdm.tqdm(total=300, file=io.StringIO()), []
    monkeypatch.setattr(watch, "progress_bar", lambda *_: bar)
    options = {"algorithm": fwax.BBFWA(), "budget": 300, "polish": True}
    result = fwax.minimize(lambda x: xp.sum(x**4), BOX, callback=lambda now: seen.append(now.nit), **options)
    assert bar.n == result.nfev > 270 and bar.postfix == f"best {result.fun:.6g}"
    assert seen == list(range(1, result.nit + 1))
