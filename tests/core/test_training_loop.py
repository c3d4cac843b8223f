"""What someone needs who trains a network in a loop of their own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, QUICK, jax_sphere

import fwax

START = {"w": jnp.linspace(-1, 1, 32).reshape(8, 4), "b": jnp.zeros(4)}


def cost(weights, key):
    """All of the noise is common to the points that share a key."""
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(weights)) + jax.random.normal(key)


def training(budget, **options):
    return fwax.optimizer(None, budget=budget, x0=START, noisy=True, stochastic="shared", **options)


@jax.jit
def step(optimizer, state, key):
    values = jax.vmap(cost, (0, None))(optimizer.ask(state)[0], key)
    return optimizer.tell(state, values), values


@pytest.mark.slow
def test_the_centre_starts_at_x0_and_moves_at_every_step():
    optimizer = training(1_000)
    state, centres = optimizer.init(KEY), []
    chex.assert_trees_all_equal(START, optimizer.result(state).x, optimizer.centre(state))
    for key in jax.random.split(KEY, 8):
        live = optimizer.ask(state)[1]
        state, values = step(optimizer, state, key)
        np.testing.assert_allclose(
            [state.batch_mean, state.batch_best], [values[live].mean(), values[live].min()], 1e-5
        )
        centres.append(optimizer.centre(state))
    assert list(centres[0]) == ["w", "b"] and np.diff([each["w"] for each in centres], axis=0).any(axis=(1, 2)).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", [training, lambda budget: fwax.optimizer(PLANE, QUICK["algorithm"], budget)])
def test_a_finished_state_goes_on_under_a_larger_budget(make):
    state, counts = make(1_000).init(KEY), []
    for optimizer in (make(1_000), make(9_000)):
        for key in jax.random.split(KEY, 2 * optimizer.asks):  # the state keeps its first, smaller batch
            state = step(optimizer, state, key)[0]
        counts.append((bool(state.done), int(state.nfev)))
    history = optimizer.result(state).history_nfev
    assert counts == [(True, 1_000), (True, 9_000)] and history[0] < 100 and (np.diff(history) >= 0).all()


def test_without_a_centre_of_its_own_an_algorithm_shows_its_best_point():
    optimizer = fwax.optimizer(PLANE, **QUICK, maximize=True)
    state = optimizer.init(KEY)
    assert not optimizer.result(state).x.any()
    for _ in range(2):
        values = jax.vmap(jax_sphere)(optimizer.ask(state)[0])
        state = optimizer.tell(state, values)
    assert state.batch_best == values.max() and (optimizer.centre(state) == optimizer.result(state).x).all()


def test_flax_stores_a_state():
    serialization = pytest.importorskip("flax.serialization")
    optimizer = training(1_000)
    state = step(optimizer, optimizer.init(KEY), KEY)[0]
    restored = serialization.from_bytes(optimizer.init(jax.random.key(1)), serialization.to_bytes(state))
    chex.assert_trees_all_equal(step(optimizer, restored, KEY), step(optimizer, state, KEY))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["shaped", fwax.BBFWA(sparks=20)], ids=["mirrored", "bbfwa"])
def test_with_one_key_for_each_batch_the_error_is_true(algorithm):
    optimizer = training(3_000, algorithm=algorithm, scale=0.3)

    def errors_off(key):
        keys = jax.random.split(key, optimizer.asks)
        state = jax.lax.scan(lambda state, key: (step(optimizer, state, key)[0], None), optimizer.init(key), keys)[0]
        result = optimizer.result(state)
        return state.done, (result.fun - cost(result.x, KEY) + jax.random.normal(KEY)) / result.fun_error

    done, errors = jax.jit(jax.vmap(errors_off))(jax.random.split(KEY, 200))
    assert done.all() and 0.9 <= np.mean(np.abs(errors) < 2) <= 0.99 and abs(np.mean(errors)) < 0.25
