"""The surrogate kind: its model against plain forms, and the default's use of it when calls are few."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fwax
from fwax.kinds._domain import scaled_domain
from fwax.kinds._surrogate import process as gp

MIXED = {"kind": fwax.Choice([*"abcd"]), "n": fwax.Box(1, 1_000, integer=True, log=True), "x": fwax.Box(-5, 5)}


def plain_kernel(a, b, logs, widths):
    gaps = (a[:, None] - b[None]) / widths
    gaps[..., 0] = gaps[..., 0] != 0
    r = np.sqrt(5) * np.linalg.norm(gaps / np.exp(logs[:-1]), axis=2)
    return (1 + r + r**2 / 3) * np.exp(-r)


@pytest.mark.slow
def test_the_model_is_the_textbooks_whatever_the_spare_rows_hold(float64):
    domain, rng = scaled_domain(fwax.Problem(len, MIXED)._task.space, None), np.random.default_rng(0)
    x = np.asarray(domain.as_evaluated(rng.uniform(domain.lower, domain.upper, (25, 3))))
    values, logs, widths = rng.normal(size=20), np.array([0.2, -1, -0.5, -2]), np.asarray(domain.width)
    process = gp.fit(x[:20], values, np.arange(20) < 12, logs, domain)

    def covariance(logs):
        return process.variance * (plain_kernel(x[:12], x[:12], logs, widths) + np.exp(logs[-1]) * np.eye(12))

    def likelihood(logs):
        return stats.multivariate_normal(np.full(12, process.level), covariance(logs)).logpdf(values[:12])

    slope = [(likelihood(logs + step) - likelihood(logs - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gp.likelihood_slope(process, domain), slope, rtol=1e-5)
    near = process.variance * plain_kernel(x[20:], x[:12], logs, widths)
    weights = np.linalg.solve(covariance(logs), near.T).T
    mean, variance = gp.predict(process, x[20:], domain)
    np.testing.assert_allclose(mean, process.level + weights @ (values[:12] - process.level))
    np.testing.assert_allclose(variance, process.variance - np.sum(weights * near, axis=1))
    np.testing.assert_allclose(np.diag(gp.covariances(process, x[20:], domain)), variance)


@pytest.mark.slow
def test_warping_keeps_order_and_ties_and_ignores_offsets_and_outliers(float64):
    values, held = np.array([0, 1, 1, 3, 4, 6, 6, 9, np.inf]), np.arange(9) < 8
    warped = np.asarray(gp.warped(jnp.asarray(values), held))[:8]
    assert np.array_equal(np.sign(np.diff(warped)), np.sign(np.diff(values[:8]))) and warped[0] == 0
    for other in (1e-9 * values - 1e-3, 1e100 * values, np.where(values == 9, 1e30, values)):
        np.testing.assert_allclose(gp.warped(jnp.asarray(other), held)[:8], warped, rtol=1e-6)
    assert not np.any(gp.warped(jnp.ones(9), held))


def tuned(p):
    return (p["kind"] != "c") + np.log(p["n"] / 30) ** 2 + (p["x"] - 2) ** 2 if p["kind"] != "a" else np.nan


@pytest.mark.slow
def test_few_calls_tune_a_mixed_space_with_failures_and_repeat_no_point():
    seen = []
    result = fwax.minimize(lambda p: seen.append(tuple(p.values())) or tuned(p), MIXED, budget=60)
    assert result.fun < 0.02 and len(set(seen)) == 60


@pytest.mark.slow
def test_a_saved_search_keeps_its_surrogate_when_its_budget_grows(tmp_path):
    def go_on(search, calls):
        while search.result.nfev < calls:
            search.tell([tuned(p) for p in search.ask()])
        return search

    search = go_on(fwax.AskTell(MIXED, budget=60), 20)
    search.extend(2_000)
    search.save(tmp_path / "search")
    loaded = fwax.AskTell.load(tmp_path / "search")
    assert go_on(loaded, 40).result.x == go_on(search, 40).result.x
    assert go_on(loaded, 2_000).result.fun < 1e-9


@pytest.mark.slow
def test_ripples_turn_a_small_budget_from_the_quadratic_to_the_surrogate():
    """A quadratic model alone settles in a ripple, at a median above 1."""

    def gravel(x):
        return np.sum((x - [3, -2, 1, 2.5]) ** 2) * (1 + 0.8 * np.sin(1e3 * x).mean())

    assert np.median([fwax.minimize(gravel, [(-5, 5)] * 4, budget=80, seed=seed).fun for seed in range(3)]) < 0.1


@pytest.mark.slow
def test_full_batches_in_float32_under_vmap():
    problem = fwax.Problem(lambda x: jnp.sum(jnp.round(x - 2) ** 2), [(-5, 5)] * 3)
    algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Surrogate(memory=32)], batch_size=8)
    results = jax.vmap(lambda key: fwax.run(key, problem, algorithm, 96))(jax.random.split(jax.random.key(0), 4))
    assert results.fun.dtype == np.float32 and not results.fun.any()


@pytest.mark.parametrize("flag", ["discrete", "constraints", "equalities", "residuals", "noisy", "few_calls"])
def test_each_of_the_defaults_lists_can_be_passed_as_kinds(flag):
    for dim in (2, 100):
        assert fwax.ShapedFWA(kinds=fwax.kinds.default(dim, **{flag: True})).kinds[0].share > 0
