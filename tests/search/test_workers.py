import concurrent.futures
import contextlib
import copy
import itertools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import BOX, PLANE, QUICK, Recorded, assert_same_result, numpy_sphere

import fwax

OPTIONS = {"algorithm": fwax.BBFWA(sparks=20, shrinkage=0.8), "budget": 120, "constraints": lambda x: x[..., 0] - 1}


@pytest.mark.slow
def test_processes_run_a_closure_with_its_own_options_and_seed_to_the_same_result():
    def identity(x):
        return x

    def relu(x):
        return max(x, 0)

    def fun(p, is_elsewhere):
        assert (os.getpid() != parent) == is_elsewhere
        return (p["x"] - copy.deepcopy(seed).normal()) ** 2 - 10 * (p["act"] == relu) - 5 * (p["mark"] is marker)

    parent, seed, marker = os.getpid(), np.random.RandomState(0), object()
    bounds = {"act": fwax.Choice([identity, relu]), "mark": fwax.Choice([None, marker]), "x": (-5, 5)}
    options = QUICK | {"budget": 100, "constraints": lambda p: p["x"] - 3}
    here, there = (fwax.minimize(fun, bounds, args=(bool(n),), workers=n, **options) for n in (None, 2))
    assert here.x == there.x and here.fun == there.fun < -14 and here.history.tolist() == there.history.tolist()


def test_threads_keep_float64_and_batches():
    def fun(x):
        return jnp.sum((jnp.asarray(x) - 1.5) ** 2, axis=-1)

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        threaded = fwax.minimize(fun, BOX, workers=pool, batched=True, dtype="float64", **OPTIONS)
        assert pool.submit(int).result() == 0, "the user's executor stays open"
    assert threaded.fun == pytest.approx(fwax.minimize(numpy_sphere, BOX, **OPTIONS).fun, rel=1e-13)


@pytest.mark.slow
def test_dask_cluster_evaluates_every_point_in_step_or_asynchronously():
    distributed = pytest.importorskip("distributed")
    bounds, loopback = BOX, {"host": "127.0.0.1", "protocol": "tcp://"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(1, processes=False, **loopback, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        on_dask = fwax.minimize(counted_sphere, bounds, workers=client.get_executor(), **OPTIONS)
        assert len(CALLS) == 120
        # A stochastic objective may be called at one point again and again.
        fwax.minimize(counted_sphere, [(1, 1)] * 5, workers=client, stochastic=True, **OPTIONS)
        assert len(CALLS) == 240
        freely = fwax.minimize(counted_sphere, bounds, workers=client, asynchronous=4, budget=600)
    assert len(CALLS) == 840 and freely.nfev == 600 and freely.fun == numpy_sphere(freely.x) < 0.1
    assert_same_result(on_dask, fwax.minimize(numpy_sphere, bounds, **OPTIONS))


CALLS = []


def counted_sphere(x, *_):
    CALLS.append(x)
    return numpy_sphere(x)


def test_time_limit_counts_every_call_that_began():
    fun = Recorded(lambda x: time.sleep(0.2) or numpy_sphere(x))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        result = fwax.minimize(fun, PLANE, algorithm="spso2007", workers=pool, max_time=0.1)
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
        fwax.minimize(fun, PLANE, algorithm="spso2007", workers=pool)
    assert 0 < caught.value.fwax_result.nfev < 50


class Counted:
    """Notes in a folder each time that it arrives in a process."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        self.__dict__.update(state)
        with (self.folder / str(os.getpid())).open("a") as file:
            file.write("+")


class TwoArguments(Exception):
    def __init__(self, code, detail):
        super().__init__(f"solver failed with {code}: {detail}")


@pytest.mark.slow
def test_each_process_gets_the_objective_once_and_the_callers_settings(tmp_path, float64):
    rng, traces = np.random.default_rng(0), []
    square = jax.jit(lambda x: traces.append(1) or x @ x)

    def fun(x, arrivals):
        square(x)
        assert len(traces) == 1 and jnp.zeros(1).dtype == np.float64 and x.dtype == np.float32
        assert int(os.environ["OPENBLAS_NUM_THREADS"]) <= max(1, os.cpu_count() // 2)
        return rng.normal()

    fwax.minimize(fun, PLANE, args=(Counted(tmp_path),), workers=2, dtype="float32", log=tmp_path / "log", **QUICK)
    assert pd.read_csv(tmp_path / "log")["value"].nunique() >= 599, "only the first draw is shared"
    assert {path.read_text() for path in tmp_path.glob("[0-9]*")} == {"+"}


@pytest.mark.slow
def test_a_process_executor_gets_the_objective_once_and_returns_any_exception(tmp_path):
    def fun(x, arrivals):
        if numpy_sphere(x) < 1e-3:
            raise TwoArguments(7, "singular")
        return numpy_sphere(x)

    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(TwoArguments, match="failed with 7: singular") as caught:
        fwax.minimize(fun, PLANE, args=(Counted(tmp_path),), workers=pool, **QUICK)
    assert caught.traceback[-1].name == "fun" and caught.value.fwax_result.nfev > 10
    assert [path.read_text() for path in tmp_path.iterdir()] == ["+"]


RNG = np.random.default_rng(0)


def drawing_from_its_module(x):
    return RNG.normal()


@pytest.mark.slow
def test_each_process_draws_its_own_noise(tmp_path):
    rng, legacy, plain = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    draws = [lambda x: rng.normal() - 9, lambda x: legacy.normal() - 9, lambda x: plain.random() - 9]
    options = QUICK | {"budget": 200, "noisy": True, "constraints": draws, "log": tmp_path / "log"}
    fwax.minimize(drawing_from_its_module, PLANE, workers=2, **options)
    assert pd.read_csv(tmp_path / "log").filter(regex="value|constraint").nunique().tolist() == [200] * 4


@pytest.mark.slow
def test_an_exception_that_cannot_be_pickled_keeps_its_kind_and_traceback():
    def fun(x):
        error = FloatingPointError("diverged")
        error.lock = threading.Lock()
        raise error

    with pytest.raises(FloatingPointError, match="diverged") as caught:
        fwax.minimize(fun, PLANE, workers=1, timeout=500, **QUICK)
    assert caught.traceback[-1].name == "fun"


def test_calls_that_are_running_when_one_raises_are_kept(tmp_path):
    order, all_began = itertools.count(), threading.Barrier(4)

    def slow(x):
        number = next(order)
        if 1 <= number <= 4:
            all_began.wait(30)
            if number == 1:
                raise FloatingPointError("diverged")
            time.sleep(0.2)
        return numpy_sphere(x)

    fun = Recorded(slow)
    with concurrent.futures.ThreadPoolExecutor(4) as pool, pytest.raises(FloatingPointError) as caught:
        fwax.minimize(fun, PLANE, workers=pool, checkpoint=tmp_path / "run", **QUICK)
    assert caught.value.fwax_result.nfev == len(fun.values) == fwax.AskTell.load(tmp_path / "run").result.nfev >= 4


def test_an_executor_that_is_shut_down_is_an_error():
    pool, order = concurrent.futures.ThreadPoolExecutor(1), itertools.count()

    def fun(x):
        if next(order) == 3:
            time.sleep(0.1)
            pool.shutdown(wait=False, cancel_futures=True)
        return numpy_sphere(x)

    with pytest.raises(RuntimeError, match="shut ?down"):
        fwax.minimize(fun, PLANE, workers=pool, **QUICK)


def has_ended(pid):
    try:
        return psutil.wait_procs([psutil.Process(pid)], timeout=0.5) and psutil.Process(pid).status() == "zombie"
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_hang_a_death_and_an_exception_cost_one_evaluation_each(tmp_path):
    def first_time(name):
        with contextlib.suppress(FileExistsError), (tmp_path / name).open("x"):
            return True
        return False

    def fun(x):
        (tmp_path / f"{os.getpid()}.pid").touch()
        if first_time("hang"):
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
            (tmp_path / f"{child.pid}.pid").touch()
            time.sleep(600)
        if first_time("death"):
            os.kill(os.getpid(), signal.SIGKILL)
        if first_time("exception"):
            raise RuntimeError("no mesh")
        return numpy_sphere(x)

    result = fwax.minimize(fun, PLANE, workers=2, timeout=2, catch=(RuntimeError,), log=tmp_path / "log", **QUICK)
    assert (result.nfev, result.nfailed, result.success) == (600, 3, True) and result.fun < 1e-6
    assert pd.read_csv(tmp_path / "log")["value"].isna().sum() == 3
    assert all(has_ended(int(path.stem)) for path in tmp_path.glob("*.pid"))


@pytest.mark.slow
def test_ctrl_c_ends_a_hung_worker_and_keeps_the_other_values(tmp_path):
    parent = os.getpid()

    def fun(x):
        if len(pd.read_csv(tmp_path / "log")) >= 5:
            (tmp_path / f"{os.getpid()}.pid").touch()
            os.kill(parent, signal.SIGINT)
            time.sleep(600)
        return numpy_sphere(x)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as caught:
        fwax.minimize(fun, PLANE, workers=1, timeout=500, log=tmp_path / "log", **QUICK)
    signal.signal(signal.SIGINT, previous)
    assert caught.value.fwax_result.nfev == len(pd.read_csv(tmp_path / "log")) >= 5
    assert [has_ended(int(path.stem)) for path in tmp_path.glob("*.pid")] == [True]


def test_max_time_ends_workers():
    result = fwax.minimize(lambda x: time.sleep(600), PLANE, workers=1, timeout=900, max_time=0.1, **QUICK)
    assert result.status == fwax.Status.TIME and result.nfev == 0 and not result.success


@pytest.mark.parametrize("solve", [fwax.minimize, fwax.pareto])
def test_if_every_call_fails_the_run_stops_and_shows_the_first_error(solve):
    order = itertools.count()
    algorithm = QUICK["algorithm"] if solve is fwax.minimize else fwax.MOFOA(archive=20, fireworks=4)
    result = solve(lambda x: {}[f"mesh {next(order)}"], PLANE, catch=KeyError, algorithm=algorithm, budget=9_999)
    assert result.nfev == result.nfailed < 60 and not result.success and "KeyError: 'mesh 0'" in result.message


def test_an_asynchronous_run_does_not_wait_for_a_slow_call():
    order, others_went_on = itertools.count(), threading.Event()

    def uneven(x):
        number = next(order)
        assert number != 9 or others_went_on.wait(100)
        if number == 150:
            others_went_on.set()
        return [numpy_sphere(x), x[0]]

    fun, options = Recorded(uneven), {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 300}
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        front = fwax.pareto(fun, PLANE, workers=pool, asynchronous=4, **options)
    assert front.nfev == len(fun.values) == 300 and front.fun[0, 0] == min(value[0] for value in fun.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 5}, "workers as a number"),
        ({"asynchronous": True}, "needs workers"),
        ({"asynchronous": True, "workers": concurrent.futures.Executor()}, "number of calls"),
        ({"catch": ("RuntimeError",)}, "kinds of Exception"),
    ],
)
def test_options_that_need_others(options, message):
    with pytest.raises(ValueError, match=message):
        fwax.minimize(numpy_sphere, PLANE, **options)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_serves_numpy_and_refuses_jax():
    options = QUICK | {"budget": 30, "catch": Exception}
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert fwax.minimize(lambda x, key: x @ x, PLANE, workers=pool, stochastic=True, **options).nfailed == 0
        with pytest.raises(ValueError, match="forked.*workers as a number"):
            fwax.minimize(lambda x: float(jnp.sum(x**2)), PLANE, workers=pool, **options)


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["exception", "max_time"])
def test_on_dask_the_calls_that_have_begun_are_counted_and_no_others_begin(stop):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    options = {"algorithm": "spso2007", "args": (stop,), "max_time": 1.5 if stop == "max_time" else None}
    fwax.minimize(numpy_sphere, PLANE, algorithm="spso2007", budget=100)
    CALLS.clear()
    with (
        distributed.LocalCluster(1, 4, processes=False, host="127.0.0.1", protocol="tcp://", **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        try:
            result = fwax.minimize(slow_sphere, PLANE, workers=client, **options)
        except FloatingPointError as error:
            result = error.fwax_result
    assert 3 <= result.nfev == len(CALLS) - (stop == "exception") < 9


def slow_sphere(x, stop):
    CALLS.append(x)
    if stop == "exception" and x is CALLS[0]:
        time.sleep(0.5)
        raise FloatingPointError("diverged")
    time.sleep(2)
    return numpy_sphere(x)
