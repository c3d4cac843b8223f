"""Steps, discrete spaces, open bounds and `aux`."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, PLANE, QUICK, Recorded, assert_same_result, jax_sphere, numpy_sphere
from scipy import optimize

import fwax

SMALL = {"n": fwax.Box(1, 8, integer=True), "kind": fwax.Choice([10, 20, 30])}
DESCENT = {"algorithm": fwax.GuidedDescent(optimizer=optax.adam(0.3), sparks=8), "budget": 3_000}


def test_steps_are_exact_even_and_kept_in_files(tmp_path):
    bounds = {"a": fwax.Box(0, 0.75, step=0.1), "b": fwax.Box(50, 500, integer=True, step=150), "c": (0, 1)}
    search = fwax.AskTell(bounds, fwax.SPSO2007(particles=800), x0={"a": 0.3, "b": 200, "c": 0})
    search.save(tmp_path / "search")
    points = fwax.AskTell.load(tmp_path / "search").ask()
    assert points[0] == {"a": 0.3, "b": 200, "c": 0} and type(points[0]["b"]) is int
    values, counts = np.unique([p["a"] for p in points], return_counts=True)
    assert values.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7] and counts.min() > 70
    assert {p["b"] for p in points} == {50, 200, 350, 500}
    with pytest.raises(ValueError, match="not on a step"):
        fwax.AskTell(bounds, x0={"a": 0.35, "b": 200, "c": 0})


def test_steps_in_compiled_code():
    found = fwax.run(KEY, fwax.Problem(jax_sphere, fwax.Box(-5, 5, (2,), step=[4, 0])), **QUICK)
    assert found.x[0] == 3 and found.x[1] == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("options", [{"step": 0}, {"step": 1, "log": True}, {"step": 0.5, "integer": True}])
def test_steps_that_make_no_sense(options):
    with pytest.raises(ValueError, match="step"):
        fwax.Box(1, 9, **options)


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_small_space_is_exhausted(xp):
    fun = Recorded(lambda p: np.abs(p["n"] - 3) + p["kind"])
    result = fwax.minimize(fun if xp is np else lambda p: jnp.abs(p["n"] - 3) + p["kind"], SMALL, **QUICK)
    assert (result.nfev, result.fun, result.status, result.success) == (24, 10, fwax.Status.EXHAUSTED, True)
    assert "exhausted" in result.message and result.compiled == (xp is jnp)
    assert xp is jnp or len({tuple(p.values()) for p in fun.points}) == len(fun.points) == 24


def test_no_discrete_point_is_paid_for_twice_however_the_run_goes(tmp_path):
    bounds, fun = fwax.Box(-50, 50, (2,), integer=True), Recorded()
    whole = fwax.minimize(fun, bounds, **QUICK)
    assert len(np.unique(fun.points, axis=0)) == len(fun.points) == whole.nfev == 600 and whole.fun == 0.5
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        options = QUICK | {"checkpoint": tmp_path / "run", "workers": pool}
        fwax.minimize(numpy_sphere, bounds, callback=lambda now: now.nfev > 300, **options)
        assert_same_result(fwax.minimize(numpy_sphere, bounds, **options), whole)


@pytest.mark.slow
def test_ask_and_tell_exhausts_a_space_and_noise_does_not():
    search = fwax.AskTell(SMALL, **QUICK)
    while not search.done:
        search.tell([p["n"] for p in search.ask()])
    assert search.result.nfev == 24
    assert fwax.minimize(lambda p: p["n"], SMALL, noisy=True, **QUICK).nfev == 600


@pytest.mark.slow
def test_no_bounds_for_any_pytree():
    x0 = {"w": np.zeros((2, 2)), "rest": (3.0, {"b": [0, 1]})}

    def fun(p):
        return np.sum((p["w"] - 20) ** 2) + (p["rest"][0] + 9) ** 2 + np.sum(p["rest"][1]["b"] ** 2)

    result = fwax.minimize(fun, x0=x0, polish=True, **DESCENT)
    assert list(result.x) == ["w", "rest"] and result.fun < 1e-9 and result.success


def test_half_open_bounds_and_scale():
    fun = Recorded(lambda x: numpy_sphere(np.add(x, [9, -20])))
    result = fwax.minimize(fun, [(0, None), (-np.inf, np.inf)], x0=[1, 1], scale=[0.5, 2], **DESCENT)
    reach = np.abs(np.array(fun.points[1:9]) - 1).max(axis=0)
    assert np.min(fun.points, axis=0)[0] == 0 and (reach > [0.2, 0.8]).all() and (reach <= [0.5, 2]).all()
    np.testing.assert_allclose(result.x, [0, 21.5], atol=0.2)


@pytest.mark.slow
def test_no_bounds_through_scipy_and_at_the_pure_level():
    assert optimize.minimize(numpy_sphere, [9, 9], method=fwax.scipy_method, options=DESCENT).fun < 0.01
    assert fwax.run(KEY, fwax.Problem(jax_sphere, x0=jnp.full(2, 9.0)), **DESCENT).fun < 0.01


def test_aux_is_the_best_points(tmp_path):
    buffer = np.zeros(2)
    fun = Recorded(lambda x: (numpy_sphere(x), {"x": np.add(x, 0, out=buffer), "call": len(fun.values)}))
    options = QUICK | {"has_aux": True, "checkpoint": tmp_path / "run"}
    result = fwax.minimize(fun, PLANE, **options)
    assert len(fun.values) == 600 and fun.values[result.aux["call"]][0] == result.fun
    np.testing.assert_array_equal(result.aux["x"], result.x)
    np.testing.assert_array_equal(fwax.minimize(fun, PLANE, **options).aux["x"], result.x)
    rows = fwax.minimize(lambda x: (x[:, 0], {"x": x, "note": "text"}), PLANE, has_aux=True, batched=True, **QUICK)
    assert rows.aux["x"].tolist() == rows.x.tolist() and rows.aux["note"] == "text"
    options = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 200, "has_aux": True}
    front = fwax.pareto(lambda x: ([x[0], -x[0]], x[1]), PLANE, **options)
    assert front.aux == front.x[:, 1].tolist()


@pytest.mark.slow
def test_aux_of_a_compiled_stochastic_objective():
    def fun(x, key):
        noise = jax.random.uniform(key)
        return jax_sphere(x) + noise, {"noise": noise}

    kinds = {"stochastic": True, "has_aux": True}
    for result in (
        fwax.minimize(fun, PLANE, **kinds, **QUICK),
        fwax.run(KEY, fwax.Problem(fun, PLANE, **kinds), **QUICK),
    ):
        assert result.compiled and abs(result.fun - numpy_sphere(result.x) - result.aux["noise"]) < 1e-6


def test_a_pair_and_has_aux_go_together():
    with pytest.raises(TypeError, match="must return a pair"):
        fwax.minimize(numpy_sphere, PLANE, has_aux=True, **QUICK)
    with pytest.raises(TypeError, match="pass has_aux=True"):
        fwax.minimize(lambda x: (1.0, {}), PLANE, **QUICK)


@pytest.mark.parametrize("limits", [(-1e20, 1e20), (0, 1e30)])
def test_a_vast_limit_draws_a_warning(limits, recwarn):
    fwax.AskTell([limits] * 2, DESCENT["algorithm"], x0=[0, 0], scale=1)
    fwax.AskTell(fwax.Box(1, 1e30, shape=(2,), log=True), algorithm="bbfwa")
    assert not [warning for warning in recwarn if "bounds reach" in str(warning.message)]
    with pytest.warns(UserWarning, match="bounds reach.*write None"):
        fwax.AskTell([limits] * 2, algorithm="bbfwa")


@pytest.mark.slow
def test_an_objective_that_falls_for_ever_is_no_success():
    result = fwax.minimize(lambda x: float(x.sum()), x0=np.zeros(4), budget=3_000)
    assert result.status == fwax.Status.UNBOUNDED and not result.success and np.isfinite(result.x).all()
