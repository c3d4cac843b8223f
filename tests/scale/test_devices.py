"""The same results however the work is divided. The device count is fixed at start-up, so these use processes."""

import socket
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import BOX, KEY, PLANE, QUICK, assert_same_result, jax_sphere, run_python, start_python

import fwax

RUNS = """
import fwax, jax, jax.numpy as jnp, numpy as np
def fun(x):
    return jnp.sum(x**2 - 3 * jnp.cos(5 * x - 1))
def runs(**options):
    problem = fwax.Problem(fun, [(-5, 5)] * 4)
    result = fwax.run_many(jax.random.key(0), problem, fwax.GFWA(sparks=21), 2_000, 11, **options)
    return np.asarray(result.x).tobytes().hex()
def trained(algorithm=fwax.ShapedFWA(kinds=[fwax.kinds.Mirrored()], batch_size=20), **options):
    def cost(x, key):
        return fun(x @ jnp.eye(10)) + jnp.arange(3.0)[jax.random.randint(key, (), 0, 3)]
    problem = fwax.Problem(cost, x0=jnp.ones((5, 10)), stochastic="shared", noisy=True, **options)
    result = fwax.run(jax.random.key(0), problem, algorithm, 400)
    assert fun(result.x) < fun(jnp.ones(50))
    return np.asarray(result.x)
"""

ON_EIGHT_DEVICES = f"""
import jax; jax.config.update("jax_num_cpu_devices", 8)
{RUNS}
assert runs(devices=jax.devices()[:1]) == runs(devices=jax.devices()[:2]) == runs()
alone, shared = (
    fwax.minimize(fun, [(-5, 5)] * 4, algorithm=fwax.GFWA(sparks=21), budget=2_000, devices=devices)
    for devices in (None, jax.devices())
)
assert shared.compiled and np.array_equal(alone.x, shared.x)
"""

TRAINING_ON_THREE_DEVICES = f"""
import jax; jax.config.update("jax_num_cpu_devices", 3)
{RUNS}
for algorithm in ([], [fwax.GuidedDescent(sparks=20)]):
    np.testing.assert_allclose(trained(*algorithm, devices=jax.devices()), trained(*algorithm), atol=1e-5)
"""

# JAX has no public option for the address of its CPU collectives, so the factory is wrapped.
ONE_OF_TWO_HOSTS = f"""
import functools, sys, jax, psutil
from jax._src.lib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate"
)
{RUNS}
together = runs()
addresses = {{end.ip for c in psutil.Process().net_connections() for end in (c.laddr, c.raddr) if end}}
assert jax.device_count() == 2 and addresses and addresses <= {{"127.0.0.1", "::ffff:127.0.0.1"}}, addresses
assert together == runs(devices=jax.local_devices())
np.testing.assert_allclose(trained(devices=jax.devices()), trained(), atol=1e-5)
print(together)
"""


@pytest.mark.slow
def test_one_two_and_eight_devices_agree():
    run_python("-c", ON_EIGHT_DEVICES)


@pytest.mark.slow
def test_devices_train_a_network_as_one_does():
    run_python("-c", TRAINING_ON_THREE_DEVICES)


@pytest.mark.slow
def test_inside_a_users_mesh():
    run_python(Path(__file__).with_name("inside_meshes.py"))


@pytest.mark.slow
def test_under_jaxs_guards():
    problem, algorithm = fwax.Problem(jax_sphere, PLANE), QUICK["algorithm"]
    with jax.transfer_guard("disallow"):
        assert fwax.minimize(jax_sphere, PLANE, **QUICK).compiled
        guarded = fwax.run(KEY, problem, **QUICK)
    with jax.debug_nans(True):
        assert_same_result(fwax.run(KEY, problem, **QUICK), guarded)
        assert np.isnan(fwax.diagnose(KEY, problem, algorithm, 600).alpha_general)
        assert fwax.minimize(np.sum, PLANE, algorithm=fwax.GFWA(sparks=10), budget=25).success
    with jax.default_prng_impl("rbg"):
        assert fwax.run(jax.random.PRNGKey(0), problem, **QUICK).fun < 1e-6


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [start_python("-c", ONE_OF_TWO_HOSTS, address, index) for index in range(2)]
    try:
        outputs = [host.communicate(timeout=300) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], outputs
    assert outputs[0][0].split()[-1] == outputs[1][0].split()[-1]


def test_slices_give_the_runs_of_vmap():
    problem, algorithm = fwax.Problem(jax_sphere, BOX), fwax.BBFWA(sparks=10)
    sliced = fwax.run_many(KEY, problem, algorithm, 500, runs=7, runs_at_once=3)
    assert_same_result(sliced, jax.vmap(lambda key: fwax.run(key, problem, algorithm, 500))(jax.random.split(KEY, 7)))
    assert len(np.unique(sliced.fun)) == 7
