"""A model can be `x0`: its parameters are searched and keep their dtypes, and all else comes back as it went in."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, QUICK, flax_nnx

import fwax

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DESCENT = {"algorithm": fwax.GuidedDescent(sparks=8, optimizer=optax.adam(0.05)), "budget": 200}
INPUTS = jnp.linspace(-1, 1, 6)[:, None]


class Network(eqx.Module):
    layers: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    gain: jax.Array
    order: jax.Array
    key: jax.Array

    def __call__(self, x):
        return self.gain * self.dropout(jnp.full(8, self.layers(x)[self.order[0]]), key=self.key).mean()


def flaxen():
    nnx = flax_nnx()

    class Flaxen(nnx.Module):
        def __init__(self, rngs):
            self.linear, self.dropout = nnx.Linear(1, 4, rngs=rngs), nnx.Dropout(0.25, rngs=rngs)

        def __call__(self, x):
            return self.dropout(self.linear(x)).sum(axis=-1)

    return Flaxen(nnx.Rngs(0))


def network():
    return Network(eqx.nn.MLP(1, 1, 3, 1, key=KEY), eqx.nn.Dropout(0.1), jnp.array(1.0), jnp.arange(2), KEY)


def loss(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - 2) ** 2)


def nnx_loss(model):
    return jnp.mean((model(INPUTS) - 2) ** 2)


def assert_like(found, start):
    assert jax.tree.structure(found) == jax.tree.structure(start)
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(start), strict=True):
        if eqx.is_inexact_array(old):
            assert (new.dtype, new.shape) == (old.dtype, old.shape)
        else:
            assert new is old or (eqx.is_array(old) and new.dtype == old.dtype and (new == old).all())


@pytest.mark.slow
@pytest.mark.parametrize("jit", ["auto", False])
@pytest.mark.parametrize(("make", "fun"), [(network, loss), (flaxen, nnx_loss)])
def test_a_model_is_searched_and_the_search_goes_on_from_its_answer(make, fun, jit):
    start, options = make(), DESCENT | {"jit": jit, "budget": 200 if jit else 30}
    first = fwax.minimize(fun, x0=start, **options)
    second = fwax.minimize(fun, x0=first.x, **options)
    assert_like(first.x, start)
    assert_like(second.x, start)
    assert second.compiled == bool(jit) and second.fun < first.fun < fun(make())
    assert fun(second.x) == pytest.approx(second.fun, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16])
def test_each_leaf_keeps_its_dtype(dtype):
    def fun(p):
        assert p["shift"].dtype == dtype if dtype != jnp.float32 else True
        return jnp.sum((p["conv"](jnp.ones((1, 4), dtype)) + p["shift"] + p["fine"] - 1).astype(np.float32) ** 2)

    start = {"conv": eqx.nn.Conv1d(1, 1, 3, key=KEY, dtype=dtype), "shift": jnp.zeros(1, dtype), "fine": jnp.zeros(1)}
    result = fwax.minimize(fun, x0=fwax.minimize(fun, x0=start, **DESCENT).x, **DESCENT)
    assert_like(result.x, start)
    assert result.compiled and fun(result.x) == pytest.approx(result.fun, abs=1e-3) and result.fun < fun(start) / 4


def test_an_objective_may_change_a_module_that_it_closes_over():
    nnx = flax_nnx()
    module, apply = nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.jit(lambda module, x: module(x))

    def fun(x):
        module.bias[...] = x[:1].astype(np.float32)
        return float(apply(module, x)[0] ** 2)

    result = fwax.minimize(fun, [(-1, 1)] * 2, **QUICK | {"budget": 50})
    assert result.precision == "float64" and fun(result.x) == pytest.approx(result.fun, abs=1e-6)


def test_booleans_are_fixed_and_loose_integers_are_real_with_a_warning():
    start = {"w": jnp.zeros(2), "flag": jnp.array(True), "key": jax.random.PRNGKey(0), "act": "relu"}
    assert_like(fwax.AskTell(x0=start, **DESCENT).ask()[0], start)
    with pytest.warns(UserWarning, match=r"x0\['step'\] is an integer"):
        assert fwax.Problem(sum, x0=start | {"step": jnp.array(7)}).dim == 3
    assert fwax.Problem(sum, x0=[1, 1]).dim == fwax.Problem(sum, x0={"a": 1, "b": 2.0}).dim == 2


@pytest.mark.parametrize("x0", [jnp.array([True]), jnp.tanh, {"w": jnp.ones(2, complex)}, {"w": object()}])
def test_what_cannot_be_searched_is_blamed_on_x0(x0):
    with pytest.raises(ValueError, match="^x0"):
        fwax.Problem(sum, x0=x0)


@pytest.mark.slow
def test_the_pure_level_takes_models():
    start, algorithm = network(), DESCENT["algorithm"]
    problem = fwax.Problem(loss, x0=start, scale=jax.tree.map(lambda _: 0.1, start))
    found = eqx.filter_jit(lambda model: fwax.run(KEY, fwax.Problem(loss, x0=model), **DESCENT))(start)
    assert_like(found.x, start)
    assert_like(algorithm.step(KEY, algorithm.init(KEY, problem, 20), problem)[0].best_x, start)
    many = fwax.run_many(KEY, problem, runs=2, **DESCENT)
    np.testing.assert_allclose(eqx.filter_vmap(loss)(many.x), many.fun, rtol=1e-4)
    optimizer = fwax.optimizer(x0=start, **DESCENT)
    assert eqx.filter_vmap(loss)(optimizer.ask(optimizer.init(KEY))[0])[0] == pytest.approx(loss(start))
    with pytest.raises(ValueError, match="held fixed"):
        optimizer.init(KEY, eqx.tree_at(lambda model: model.key, start, jax.random.key(1)))


@pytest.mark.slow
def test_a_model_can_hold_bounds_or_be_data():
    start = network()
    bounds = jax.tree.map(lambda leaf: fwax.Box(-3, 3, leaf.shape) if eqx.is_inexact_array(leaf) else leaf, start)
    bounds = eqx.tree_at(lambda model: model.order, bounds, fwax.Box(0, 0, (2,), integer=True))
    assert fwax.run(KEY, fwax.Problem(loss, bounds), **QUICK).fun < 0.1
    problem = fwax.Problem(lambda x, model: model(x), [(-1, 1)], args=(eqx.tree_at(lambda m: m.dropout.p, start, 0),))
    assert fwax.run(KEY, problem, **QUICK).success


@pytest.mark.slow
def test_a_model_goes_to_worker_processes():
    options = DESCENT | {"x0": network(), "budget": 10}
    assert fwax.minimize(loss, workers=2, **options).fun == fwax.minimize(loss, jit=False, **options).fun


def test_a_search_on_a_model_is_logged_resumed_and_pickled(tmp_path):
    start, options = network(), DESCENT | {"budget": 19, "checkpoint": tmp_path / "run", "log": tmp_path / "log.csv"}
    first = fwax.minimize(loss, x0=start, **options)
    assert fwax.minimize(loss, x0=start, **options | {"budget": 28}).fun <= first.fun
    assert "layers.layers[0].weight[0,0]" in (tmp_path / "log.csv").read_text()
    half = {"w": jnp.zeros(2, jnp.bfloat16), "flag": True}
    assert_like(pickle.loads(pickle.dumps(fwax.AskTell(x0=half, algorithm=fwax.ShapedFWA()))).ask()[0], half)


@pytest.mark.slow
def test_a_model_that_needs_jax_arrays_can_be_called_in_and_after_a_search():
    def fun(model):
        return jnp.sum((jax.lax.map(model, jnp.arange(2)) - 1) ** 2)

    start = eqx.nn.Embedding(2, 1, key=KEY)
    result = fwax.minimize(fun, x0=start, **DESCENT)
    assert result.compiled and fun(result.x) == pytest.approx(result.fun, abs=1e-6) and result.fun < fun(start)
    assert fun(fwax.AskTell(x0=start, **DESCENT).ask()[0]) == fun(start)
    with pytest.raises(ValueError, match="a Box for each of its arrays"):
        fwax.Problem(fun, fwax.Box(-1, 1), x0=start)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_narrow_leaves_keep_their_dtype_inside_bounds(dtype):
    def fun(p):
        assert p["w"].dtype == dtype and all(0.3 <= float(w) <= 0.7 for w in p["w"])
        return float(p["w"][0]) - float(p["w"][1]) + p["b"] ** 2

    bounds, start = {"w": fwax.Box(0.3, 0.7, (2,)), "b": (-1, 1)}, {"w": jnp.full(2, 0.5, dtype), "b": 1.0}
    result = fwax.minimize(fun, bounds, x0=start, **QUICK)
    assert result.fun == fun(result.x) < -0.38


def test_a_layers_settings_are_held_when_it_stands_alone():
    assert fwax.Problem(lambda p: p["gain"].sum(), x0={"gain": jnp.ones(2), "drop": eqx.nn.Dropout(0.3)}).dim == 2


@pytest.mark.parametrize("jit", [True, False])
def test_only_parameters_are_searched_and_a_tie_stays_a_tie(jit):
    nnx, module = flax_nnx(), flaxen()
    module.norm, module.again = nnx.BatchNorm(4, rngs=nnx.Rngs(0)), nnx.Linear(1, 4, rngs=nnx.Rngs(1))
    module.again.kernel = module.linear.kernel

    def fun(model):
        assert model.again.kernel is model.linear.kernel
        return jnp.mean((model.norm(model.linear(INPUTS)) + model.again(INPUTS) - 2) ** 2)

    found = fwax.minimize(fun, x0=module, **DESCENT | {"jit": jit, "budget": 24}).x
    assert fwax.Problem(fun, x0=found).dim == 5 * 4 and found.again.kernel is found.linear.kernel
    assert (found.norm.var[...] == 1).all() and (found.norm.mean[...] == 0).all() and fun(found) < fun(module)


def test_the_statistics_of_linen_and_equinox_are_held():
    assert fwax.Problem(sum, x0={"params": {"w": jnp.ones(3)}, "batch_stats": {"var": jnp.ones(2)}}).dim == 3
    assert fwax.Problem(sum, x0=eqx.nn.make_with_state(eqx.nn.BatchNorm)(3, "batch", mode="batch")).dim == 6


@pytest.mark.parametrize("bounds", [None, {"w": fwax.Box(-3, 3, (2,)), "frozen": fwax.Box(-3, 3, (2, 2))}])
def test_a_layer_whose_scale_is_zero_is_frozen(bounds):
    start, scale = {"w": jnp.zeros(2), "frozen": jnp.eye(2)}, {"w": 0.5, "frozen": 0}
    problem = fwax.Problem(lambda p: jnp.sum((p["frozen"] @ p["w"] - 1) ** 2), bounds, x0=start, scale=scale)
    result = fwax.run(KEY, problem, **QUICK)
    assert problem.dim == 2 and result.fun < 1e-3 and (result.x["frozen"] == start["frozen"]).all()
    with pytest.raises(ValueError, match="scale must be a finite number above 0"):
        fwax.Problem(sum, bounds, x0=start, scale={"w": 0, "frozen": 0})
