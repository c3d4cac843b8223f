"""Run by test_devices.py, in a process with two CPU devices. Every algorithm is lowered, and one is also run."""

import gc

import jax

gc.disable()  # tracing makes millions of small objects that stay alive
jax.config.update("jax_num_cpu_devices", 2)

import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import fwax

BOX, KEY, SMALL = [(-5, 5)] * 3, jax.random.key(0), fwax.GFWA(sparks=8)
KEYS, EXPLICIT = jax.random.split(KEY, 4), jax.make_mesh((2,), ("a",))
AUTO = jax.make_mesh((2,), ("a",), axis_types=(AxisType.Auto,))


def misfit(x, centre):
    return jnp.sum((x - centre) ** 2)


def problem(centre=1.5, **options):
    return fwax.Problem(misfit, BOX, args=(centre,), **options)


def runs(algorithm):
    return jax.vmap(lambda key: fwax.run(key, problem(), algorithm, 100).fun)


def sharded(function):
    return jax.jit(jax.shard_map(function, mesh=EXPLICIT, in_specs=P("a"), out_specs=P("a")))


def spread(array):
    return jax.device_put(array, NamedSharding(EXPLICIT, P("a")))


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), rtol=1e-4)


for make in [*fwax.ALGORITHMS.values(), fwax.GuidedDescent]:
    sharded(runs(make())).trace(spread(KEYS))
    jax.jit(runs(make())).trace(spread(KEYS))

expected = runs(SMALL)(KEYS)
same(sharded(runs(SMALL))(spread(KEYS)), expected)
same(jax.jit(runs(SMALL))(spread(KEYS)), expected)


def own_loops(centre):
    """The objective closes over a value that differs between devices."""
    closed, optimizer = fwax.Problem(lambda x: misfit(x, centre), BOX), fwax.optimizer(BOX, SMALL, 100)
    stepped, _ = jax.lax.scan(lambda state, key: SMALL.step(key, state, closed), SMALL.init(KEY, closed, 100), KEYS)

    def ask_and_tell(state, _):
        return optimizer.tell(state, jax.vmap(closed.fun)(optimizer.ask(state)[0])), None

    told, _ = jax.lax.scan(ask_and_tell, optimizer.init(KEY, x0=jnp.full(3, centre + 1)), length=4)
    return stepped.best_fun + optimizer.result(told).fun


same(sharded(jax.vmap(own_loops))(spread(jnp.arange(4.0))), jax.vmap(own_loops)(jnp.arange(4.0)))


def with_one_key(centre):
    """The manual's way for a scan that is told values which differ between devices."""
    optimizer = fwax.optimizer(BOX, SMALL, 100)

    def ask_and_tell(state, _):
        return optimizer.tell(state, jax.vmap(misfit, (0, None))(optimizer.ask(state)[0], centre)), None

    return jax.lax.scan(ask_and_tell, optimizer.init(jax.lax.pcast(KEY, "a", to="varying")), length=4)[0].nfev


assert sharded(jax.vmap(with_one_key)).eval_shape(spread(jnp.arange(4.0))).shape == (4,)

for mesh in (EXPLICIT, AUTO):
    with jax.set_mesh(mesh):
        same(fwax.run_many(KEY, problem(), SMALL, 100, 4).fun + 0, expected)
with jax.set_mesh(EXPLICIT):
    same(jax.jit(lambda key: fwax.run_many(key, problem(), SMALL, 100, 4).fun)(KEY), expected)
    same(fwax.run(KEYS[0], problem(devices=jax.devices()), SMALL, 100).fun, expected[0])

second = jax.devices()[1]
placed = jax.device_put(jnp.array(1.5), second)
same(fwax.run_many(KEY, problem(placed), SMALL, 100, 4).fun, expected)
assert fwax.minimize(misfit, BOX, args=(placed,), algorithm=SMALL, budget=100, devices=jax.devices()).compiled
assert fwax.run(KEY, problem(devices=[second]), SMALL, 100).fun.devices() == {second}
