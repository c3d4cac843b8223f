import concurrent.futures
import os
import time

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Recorded, assert_same_result, numpy_sphere

import fwax

OPTIONS = {"algorithm": fwax.DynFWA(sparks=20), "budget": 120, "constraints": lambda x: x[..., 0] - 1}


def test_processes_run_a_closure_elsewhere_with_the_same_result():
    parent = os.getpid()

    def fun(x):
        assert os.getpid() != parent
        return np.sum((x - 1.5) ** 2)

    assert_same_result(fwax.minimize(fun, BOX, workers=2, **OPTIONS), fwax.minimize(numpy_sphere, BOX, **OPTIONS))


def test_threads_keep_float64_and_batches():
    def fun(x):
        return jnp.sum((jnp.asarray(x) - 1.5) ** 2, axis=-1)

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        threaded = fwax.minimize(fun, BOX, workers=pool, batched=True, **OPTIONS)
        assert pool.submit(int).result() == 0, "the user's executor stays open"
    assert threaded.fun == pytest.approx(fwax.minimize(numpy_sphere, BOX, **OPTIONS).fun, rel=1e-13)


def test_dask_cluster_evaluates_every_point_even_repeats():
    distributed = pytest.importorskip("distributed")
    bounds, loopback = fwax.Box(0, 1, (2,), integer=True), {"host": "127.0.0.1", "protocol": "tcp://"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(1, processes=False, **loopback, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        on_dask = fwax.minimize(counted_sphere, bounds, workers=client.get_executor(), **OPTIONS)
    assert len(CALLS) == 120
    assert_same_result(on_dask, fwax.minimize(numpy_sphere, bounds, **OPTIONS))


CALLS = []


def counted_sphere(x):
    CALLS.append(x)
    return numpy_sphere(x)


def test_time_limit_counts_every_call_that_began():
    fun = Recorded(lambda x: time.sleep(0.2) or numpy_sphere(x))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        result = fwax.minimize(fun, BOX, algorithm="spso2007", workers=pool, max_time=0.1)
    assert result.status == fwax.Status.TIME and result.nfev == len(fun.values) < 50 and result.fun == min(fun.values)


def test_a_workers_exception_comes_through():
    def fun(x):
        if x[0] > 3:
            raise FloatingPointError("diverged")
        return numpy_sphere(x)

    with (
        concurrent.futures.ThreadPoolExecutor(2) as pool,
        pytest.raises(FloatingPointError, match="diverged") as caught,
    ):
        fwax.minimize(fun, BOX, algorithm="spso2007", workers=pool)
    assert 0 < caught.value.fwax_result.nfev < 50
