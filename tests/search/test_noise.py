"""`noisy=True`: the answer is chosen by repeats, and its value and error are honest."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, KEY, PLANE, QUICK, Recorded, assert_same_result, jax_sphere, numpy_sphere

import fwax

NOISY = QUICK | {"noisy": True}


def noisy_sphere(seed=0):
    rng = np.random.default_rng(seed)
    return Recorded(lambda x: numpy_sphere(x) + rng.normal())


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [fwax.GFWA(sparks=10), fwax.GuidedDescent(sparks=8)], ids=["gfwa", "descent"])
def test_the_true_mean_is_within_two_errors_19_times_in_20(algorithm):
    def fun(x, key):
        return 5 - jax_sphere(x) + jax.random.normal(key)

    problem = fwax.Problem(fun, PLANE, stochastic=True, noisy=True, maximize=True)
    found = fwax.run_many(KEY, problem, algorithm, 1_000, runs=600)
    scores = (found.fun - (5 - jax.vmap(jax_sphere)(found.x))) / found.fun_error
    assert 0.91 < jnp.mean(jnp.abs(scores) < 2) < 0.98 and abs(scores.mean()) < 0.15
    assert (found.nfev == 1_000).all() and found.success.all()


def test_from_python_and_by_ask_and_tell_across_saves(tmp_path):
    fun = noisy_sphere()
    result = fwax.minimize(fun, PLANE, **NOISY)
    last = np.array(fun.values[-25:])
    assert len(fun.values) == result.nfev == 600 and (np.array(fun.points[-25:]) == result.x).all()
    assert (result.fun, result.fun_error) == pytest.approx((last.mean(), last.std(ddof=1) / 5))

    search, fun = fwax.AskTell(PLANE, **NOISY), noisy_sphere()
    while not search.done:
        search.tell(list(map(fun, search.ask())))
        if len(fun.values) > 540:
            search.save(tmp_path / "search")
            search = fwax.AskTell.load(tmp_path / "search")
    assert_same_result(search.result, result)


def test_a_lucky_value_does_not_meet_the_target():
    fun = noisy_sphere()
    assert fwax.minimize(fun, PLANE, target=-1, **NOISY).status == fwax.Status.BUDGET and min(fun.values) < -1
    met = fwax.minimize(noisy_sphere(), PLANE, target=2, **NOISY)
    assert met.status == fwax.Status.TARGET and numpy_sphere(met.x) < 2 and met.nfev < 300


def test_without_noise_it_costs_little():
    plain, careful = (fwax.minimize(numpy_sphere, PLANE, target=1e-6, noisy=noisy, **QUICK) for noisy in (False, True))
    assert careful.status == fwax.Status.TARGET and careful.nfev <= 1.3 * plain.nfev
    assert (careful.fun, careful.fun_error, plain.fun_error) == (numpy_sphere(careful.x), 0, None)


@pytest.mark.parametrize("budget", [1, 2, 5, 30])
def test_tiny_budgets(budget):
    fun = noisy_sphere()
    result = fwax.minimize(fun, PLANE, **NOISY | {"budget": budget})
    assert len(fun.values) == result.nfev == budget and result.success and np.isfinite(result.fun_error) == (budget > 5)


@pytest.mark.slow
def test_with_constraints_workers_known_points_and_a_larger_budget(tmp_path):
    options = NOISY | {"constraints": lambda x: x[0], "known": ([[0, 0]], [-99]), "checkpoint": tmp_path / "run"}
    fun = noisy_sphere()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for budget in (200, 600):
            result = fwax.minimize(fun, PLANE, workers=pool, trust_checkpoint=True, **options | {"budget": budget})
            assert result.nfev == len(fun.values) == budget and result.x[0] <= 0
            assert abs(result.fun - numpy_sphere(result.x)) < 5 * result.fun_error < 3


def test_a_time_limit_leaves_time_to_measure_the_answer():
    fwax.minimize(noisy_sphere(), PLANE, **NOISY)
    result = fwax.minimize(noisy_sphere(), PLANE, max_time=1, **NOISY | {"budget": np.inf})
    assert result.status == fwax.Status.TIME and np.isfinite(result.fun_error)


def test_only_nan_and_several_objectives():
    assert fwax.minimize(lambda x: np.nan, PLANE, **NOISY).status == fwax.Status.ONLY_NAN
    with pytest.raises(ValueError, match="noisy=True is for one objective"):
        fwax.pareto(lambda x: x, PLANE, noisy=True)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [26, 30, 35, 40])
def test_a_short_trial_does_not_take_an_untried_centre_on_trust(budget):
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: numpy_sphere(x) + 0.01 * rng.normal())
    result = fwax.minimize(fun, BOX[:4], noisy=True, budget=budget)
    assert numpy_sphere(result.x) < min(fun.values) + 0.1


def test_a_run_that_is_stopped_early_says_that_its_value_is_lucky():
    result = fwax.minimize(noisy_sphere(), PLANE, callback=lambda now: now.nit == 3, **NOISY)
    assert result.fun_error == np.inf and "one lucky value" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [QUICK["algorithm"], pytest.param("shaped", marks=pytest.mark.slow)], ids=["bbfwa", "default"]
)
def test_failures_are_shown_and_a_place_with_none_is_preferred(algorithm):
    def fun(x, reach, chance, key):
        noise_key, failure_key = jax.random.split(key)
        fails = (jax_sphere(x) < reach**2) & (jax.random.uniform(failure_key) < chance)
        return jnp.where(fails, np.inf, jax_sphere(x) + 0.01 * jax.random.normal(noise_key))

    def runs(reach, chance):
        problem = fwax.Problem(fun, PLANE, args=(reach, chance), stochastic=True)
        found = fwax.run_many(KEY, problem, algorithm, 3_000, runs=100)
        return found, jax.vmap(jax_sphere)(found.x)

    found, values = runs(0.5, 0.5)
    assert (values > 0.25).mean() > 0.9 and (found.nfailed > 0).all()
    np.testing.assert_array_equal(found.failure_rate > 0.25, values < 0.25)
    for chance in (0.02, 0.1, 0.5):  # no place is safer than another
        found, values = runs(99.0, chance)
        assert (values < 0.05).mean() >= 0.97 and found.failure_rate.mean() == pytest.approx(chance, rel=0.2)


def test_failures_at_the_answer_are_counted_from_python_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: np.nan if rng.random() < 0.5 else numpy_sphere(x) + rng.normal())
    result = fwax.minimize(fun, PLANE, checkpoint=tmp_path / "run", **NOISY)
    assert result.nfailed == np.isnan(fun.values).sum() and "of the calls gave no finite value" in result.message
    assert result.failure_rate == pytest.approx(np.isnan(fun.values[-25:]).mean())
    assert_same_result(fwax.AskTell.load(tmp_path / "run").result, result)
