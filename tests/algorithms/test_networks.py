"""The mirrored kind, which trains networks, and batches that share their key."""

import functools
import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, QUICK

import fwax

MIRRORED = fwax.ShapedFWA(kinds=[fwax.kinds.Mirrored()])


def first_weights(key):
    first, second = jax.random.split(key)
    return {
        "in": jax.random.normal(first, (4, 16)) / 2,
        "bias": jnp.zeros(16),
        "out": jax.random.normal(second, (16,)) / 4,
    }


def loss(weights, key, rows=16):
    """On a minibatch of a smooth function. A linear model can do no better than about 0.5."""
    x = jax.random.normal(key, (rows, 4))
    predicted = jnp.tanh(x @ weights["in"] + weights["bias"]) @ weights["out"]
    return jnp.mean((predicted - jnp.abs(x[:, 0]) * 1.2 - x[:, 1] + 1) ** 2)


@pytest.mark.parametrize(("stochastic", "enough"), [("shared", 0.1), (True, 0.7)])
def test_the_default_trains_a_network_with_no_setting_and_knows_how_well(stochastic, enough):
    problem = fwax.Problem(loss, x0=first_weights(KEY), stochastic=stochastic, noisy=True)
    result = fwax.run(KEY, problem, budget=12_000)
    true = loss(result.x, jax.random.key(1), 100_000)
    assert loss(first_weights(KEY), KEY, 1_000) > 1.3 and true < enough
    assert result.nfev == 12_000 and abs(result.fun - true) < 4 * result.fun_error < 0.3 * true


def test_a_layer_that_starts_near_zero_is_trained_too():
    weights = first_weights(KEY)
    problem = fwax.Problem(loss, x0=weights | {"out": 1e-4 * weights["out"]}, stochastic="shared", noisy=True)
    assert loss(fwax.run(KEY, problem, budget=12_000).x, jax.random.key(1), 100_000) < 0.15


@pytest.mark.slow
def test_a_trained_network_is_not_made_worse():
    @jax.jit
    def train(key, x0, budget):
        return fwax.run(key, fwax.Problem(loss, x0=x0, stochastic="shared", noisy=True), budget=budget).x

    trained = train(KEY, first_weights(KEY), 30_000)
    again = [loss(train(key, trained, 3_000), KEY, 20_000) for key in jax.random.split(KEY, 20)]
    assert max(again) < 1.3 * loss(trained, KEY, 20_000)


def test_the_batch_suits_the_budget_and_the_device(monkeypatch):
    def batch(budget):
        optimizer = fwax.optimizer(None, "shaped", budget, x0=first_weights(KEY), noisy=True)
        return optimizer.task.batch_size

    assert [batch(budget) for budget in (200, 25_600, np.inf)] == [16, 32, 128]
    monkeypatch.setattr("fwax._algorithms.shaped.alone.default_device", lambda: SimpleNamespace(platform="gpu"))
    assert [batch(budget) for budget in (200, 25_600, np.inf)] == [16, 256, 1_024]


@pytest.mark.slow
def test_a_checkpoint_keeps_its_batch_under_a_larger_budget(tmp_path):
    options = {"x0": first_weights(KEY), "stochastic": "shared", "noisy": True, "checkpoint": tmp_path / "run"}
    first, second = (fwax.minimize(loss, budget=budget, seed=0, **options) for budget in (2_000, 16_000))
    assert second.nfev == 16_000 and second.nit >= 1_000 and second.fun < first.fun


def test_the_optimizer_knows_that_a_networks_batches_are_full():
    assert fwax.optimizer(None, "shaped", 1_600, x0=first_weights(KEY), noisy=True).asks < 110


def lucky(x, key):
    """All of the noise is common to the points that share a key."""
    return jnp.sum((x - 1) ** 2) + 10 * jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [MIRRORED, QUICK["algorithm"]], ids=["mirrored", "bbfwa"])
def test_under_a_shared_key_the_true_mean_is_within_two_errors_19_times_in_20(algorithm):
    problem = fwax.Problem(lucky, PLANE, stochastic="shared", noisy=True)
    results = fwax.run_many(KEY, problem, algorithm, 2_000, runs=200)
    errors_off = (results.fun - np.sum((results.x - 1) ** 2, axis=1)) / results.fun_error
    assert 0.9 <= np.mean(np.abs(errors_off) < 2) <= 0.99 and abs(np.mean(errors_off)) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("way", ["plain", "workers", "batched"])
def test_a_python_objective_gets_one_key_for_each_batch(way):
    seen = []

    def noted(x, key):
        seen.extend([np.asarray(jax.random.key_data(key)).tobytes()] * len(np.atleast_2d(x)))
        return np.sum(np.square(x), axis=-1)

    with ThreadPoolExecutor(2) as pool:
        options = {"plain": {}, "workers": {"workers": pool}, "batched": {"batched": True}}[way]
        fwax.minimize(
            noted, PLANE, algorithm=fwax.BBFWA(sparks=10), budget=61, stochastic="shared", jit=False, **options
        )
    assert sorted(np.unique(seen[:41], return_counts=True)[1]) == [1, 10, 10, 10, 10]  # then comes the retest


@pytest.mark.slow
def test_the_size_of_the_chunks_changes_nothing():
    problem = fwax.Problem(loss, x0=first_weights(KEY), stochastic=True)
    whole, chunked = (
        fwax.run(KEY, problem, fwax.ShapedFWA(kinds=[fwax.kinds.Mirrored(sparks_at_once=count)]), 161)
        for count in (16, 3)
    )
    np.testing.assert_allclose(whole.x["in"], chunked.x["in"], atol=1e-5)
    assert not np.allclose(whole.x["in"], first_weights(KEY)["in"], atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [fwax.ShapedFWA(batch_size=1_024), fwax.GuidedDescent(sparks=1_024)], ids=["default", "descent"]
)
def test_four_million_weights_in_batches_of_1024_hold_at_most_24_copies(algorithm):
    def train(x0):
        return fwax.run(KEY, fwax.Problem(lucky, x0=x0, stochastic="shared", noisy=True), algorithm, 4_096).x

    memory = jax.jit(train).lower(jax.ShapeDtypeStruct((4 * 10**6,), np.float32)).compile().memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    assert held <= 24 * 4 * 4 * 10**6


@pytest.mark.slow
def test_no_spark_has_a_matrix_of_its_own_and_a_run_holds_at_most_24_copies():
    def cost(layers, key):
        x = jax.random.normal(key, (16, 512))
        return jnp.mean(functools.reduce(lambda x, layer: jnp.tanh(x @ layer), layers, x))

    def train(x0):
        problem = fwax.Problem(cost, x0=x0, stochastic="shared", noisy=True)
        return fwax.run(KEY, problem, fwax.ShapedFWA(batch_size=256), 4_096).x

    program = jax.jit(train).lower([jax.ShapeDtypeStruct((512, 512), np.float32)] * 3).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes <= 24 * 12 * 512**2
    assert not re.search(r"\[([2-9]|\d\d+),(1,)?512,512\]", program.as_text())


@pytest.mark.slow
def test_minimize_descends_with_four_million_variables():
    result = fwax.minimize(lambda x: jnp.sum((x - 1) ** 2), x0=jnp.zeros(4 * 10**6, np.float32), budget=64, jit=True)
    assert result.nfev == 64 and result.fun <= 4 * 10**6 and result.x.shape == (4 * 10**6,)


@pytest.mark.slow
def test_many_stochastic_runs_with_eight_keys_a_batch_compile():
    """LLVM's vectorizer can take for ever over the loop that makes the keys of such a batch."""
    problem = fwax.Problem(
        lambda x, key: jnp.sum((x - 1) ** 2) + jax.random.normal(key), [(-5, 5)] * 4, stochastic=True, noisy=True
    )
    algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Gaussian()])
    answers = jax.vmap(lambda key: fwax.run(key, problem, algorithm, 2_000).x)(jax.random.split(KEY, 100))
    assert np.median(np.abs(answers - 1)) < 0.3


def test_one_scale_may_stand_for_a_branch_of_the_weights():
    weights = {name: {"kernel": jnp.eye(4), "bias": jnp.zeros(4)} for name in ("first", "second")}
    assert fwax.Problem(sum, x0=weights, scale={"first": 0, "second": jnp.bfloat16(0.1)}).dim == 20
    with pytest.raises(ValueError, match=r"nothing for x0\['second'\]\['bias'\]"):
        fwax.Problem(sum, x0=weights, scale={"first": 0, "second": {"kernel": 0.1}})
