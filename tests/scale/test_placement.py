"""What needs no accelerator leaves it alone. In these tests, any use of the default device raises."""

import os

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest
from helpers import PLANE, QUICK, numpy_sphere, run_python

import fwax
from fwax._base.processes import process_pool

SHORT = QUICK | {"budget": 40}


@pytest.fixture
def missing_accelerator():
    with jax.default_device("tpu" if jax.default_backend() == "gpu" else "gpu"):
        with pytest.raises(RuntimeError):
            jnp.zeros(1)
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"polish": True, "constraints": lambda x: x[0] - 1, "known": ([[0, 0]], [4.5])},
        {"noisy": True, "stochastic": True, "callback": lambda now: None},
        {"residuals": True, "x0": [0, 0], "scale": 1},
    ],
)
def test_a_numpy_objective_is_searched_on_the_cpu(missing_accelerator, tmp_path, options):
    def fun(x, *key):
        return x - 1.5 if "residuals" in options else numpy_sphere(x)

    cut_short = fwax.Status.NOT_CONVERGED if "residuals" in options else fwax.Status.BUDGET
    for budget in (40, 80):
        files = {"checkpoint": tmp_path / "run", "log": tmp_path / "log"}
        assert fwax.minimize(fun, PLANE, **QUICK | options | files | {"budget": budget}).status == cut_short
    assert fwax.minimize(fun, PLANE, **SHORT | options).status == cut_short


def test_ask_and_tell_stays_on_the_cpu(missing_accelerator, tmp_path):
    search = fwax.AskTell(PLANE, log=tmp_path / "log", **SHORT)
    for _ in range(3):
        search.tell([numpy_sphere(x) for x in search.ask()])
        search.save(tmp_path / "search")
        search = fwax.AskTell.load(tmp_path / "search")
    search.extend(50)
    assert search.result.nfev == 21 and not search.done and not len(search.pending)


@pytest.mark.slow
def test_the_default_and_the_optuna_sampler_stay_on_the_cpu(missing_accelerator):
    optuna = pytest.importorskip("optuna")
    from fwax.optuna import Sampler

    assert fwax.minimize(numpy_sphere, PLANE, budget=2_000).fun < 1e-6
    study = optuna.create_study(sampler=Sampler(seed=0))
    study.optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2, n_trials=20)
    assert study.best_value < 1


ON_THE_SECOND_DEVICE = """
import jax; jax.config.update("jax_num_cpu_devices", 2)
import fwax, jax.numpy as jnp
from helpers import *
second, seen = jax.devices()[1], set()
jax.config.update("jax_default_device", second)
def callback(now):
    seen.update(device for array in jax.live_arrays() if array.shape == (128,) for device in array.devices())
assert fwax.minimize(jax_sphere, PLANE, callback=callback, **QUICK).compiled and second in seen
def fun(x, key):
    assert jax.random.normal(key).devices() == {second}
    return numpy_sphere(x)
fwax.minimize(fun, PLANE, stochastic=True, **QUICK)
"""


@pytest.mark.slow
def test_jax_code_runs_on_the_default_device():
    run_python("-c", ON_THE_SECOND_DEVICE)


@pytest.mark.slow
def test_workers_share_the_gpu_and_open_no_device_unasked(monkeypatch):
    def fun(x):
        from jax._src import xla_bridge

        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" and not xla_bridge.backends_are_initialized()
        return float(np.sum(x**2))

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with loky.ProcessPoolExecutor(1) as own_pool, process_pool(1) as benchs_pool:
        assert benchs_pool.submit(fun, np.ones(1)).result() == 1
        for workers in (2, own_pool):
            assert fwax.minimize(fun, PLANE, workers=workers, **SHORT).success
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
