"""A checkpoint serves only the problem that it was made for, and serves that one for as long as the user likes."""

import concurrent.futures
import os
import pathlib
import stat
import subprocess
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, PLANE, QUICK, Recorded, assert_same_result, jax_sphere, numpy_sphere
from scipy import optimize

import fwax
from fwax._storage.files import write_atomically


@pytest.fixture
def solve(tmp_path):
    return lambda fun, **options: fwax.minimize(fun, PLANE, checkpoint=tmp_path / "run", **QUICK | options)


def refused():
    return pytest.raises(ValueError, match="another problem.*trust_checkpoint=True")


def test_another_data_frame(solve):
    def misfit(x, table):
        return float(np.sum((x - table["y"].to_numpy()) ** 2))

    first = solve(misfit, args=(pd.DataFrame({"y": [1, 2]}),))
    assert_same_result(first, solve(misfit, args=(pd.DataFrame({"y": [1, 2]}),)))
    with refused():
        solve(misfit, args=(pd.DataFrame({"y": [1, 3]}),))


@pytest.mark.parametrize(("sphere", "jit"), [(numpy_sphere, "auto"), (jax_sphere, "auto"), (jax_sphere, True)])
def test_a_changed_dict(solve, sphere, jit):
    data = {"shift": 0.0}

    def fun(x):
        return sphere(x - data["shift"])

    assert_same_result(solve(fun, jit=jit), solve(fun, jit=jit))
    data["shift"] = 1.0
    with refused():
        solve(fun, jit=jit)


@pytest.mark.parametrize("xp", [np, jax.numpy])
def test_an_edit_far_from_the_best_point_is_noticed(solve, xp):
    def edited(reach):
        return lambda x: xp.sum((x - 1.5) ** 2) - 100 * (xp.abs(x - 1.5).max() > reach)

    solve(edited(99))
    assert solve(edited(99), budget=601).nfev == 601
    with refused():
        solve(edited(3), budget=602)


def test_a_changed_file(solve, tmp_path):
    def fun(x):
        return numpy_sphere(x - float((tmp_path / "shift").read_text()))

    (tmp_path / "shift").write_text("0")
    assert_same_result(solve(fun), solve(fun))
    (tmp_path / "shift").write_text("1")
    with refused():
        solve(fun)


@pytest.mark.parametrize(("before", "after"), [(5, 0), (0, 5)])
def test_a_tighter_or_looser_constraint(solve, before, after):
    solve(numpy_sphere, constraints=optimize.NonlinearConstraint(np.sum, -np.inf, before))
    with refused():
        solve(numpy_sphere, constraints=optimize.NonlinearConstraint(np.sum, -np.inf, after))


@pytest.mark.parametrize("batched", [False, True])
def test_a_stochastic_objective_is_checked_with_its_own_key(solve, batched):
    def noisy(shift):
        return lambda x, key: np.sum((x - shift) ** 2, axis=-1) + float(jax.random.normal(key))

    options = {"stochastic": True, "batched": batched, "budget": 40}
    first = solve(noisy(1.0), **options)
    assert_same_result(first, solve(lambda x, key: noisy(1.0)(x, key), **options))
    with refused():
        solve(noisy(1.001), **options)


def test_a_front_is_checked(tmp_path):
    options = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 100, "checkpoint": tmp_path / "run"}
    fwax.pareto(lambda x: [x[0], -x[0]], PLANE, **options)
    with refused():
        fwax.pareto(lambda x: [x[0], 1 - x[0]], PLANE, **options)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_noisy_objective_resumes_and_another_one_only_on_trust(solve, noisy):
    def fun(x, shift):
        return numpy_sphere(x) + shift + 0.01 * rng.normal()

    rng = np.random.default_rng(0)
    solve(fun, args=(0,), noisy=noisy, callback=lambda now: now.nit == 5)
    assert solve(fun, args=(0,), noisy=noisy, callback=lambda now: now.nit == 9).nit == 9
    with refused():
        solve(fun, args=(10,), noisy=noisy)
    assert solve(fun, args=(10,), noisy=noisy, trust_checkpoint=True).nfev == 600


def test_a_checkpoint_is_checked_on_the_workers(solve):
    def fun(x):
        assert threading.current_thread() is not threading.main_thread()
        return numpy_sphere(x)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert_same_result(solve(fun, workers=pool, budget=30), solve(fun, workers=pool, budget=30))


@pytest.mark.slow
@pytest.mark.parametrize("sphere", [numpy_sphere, jax_sphere])
@pytest.mark.parametrize("polish", [False, True])
def test_extending_twice_adds_up(solve, sphere, polish):
    fun = Recorded() if sphere is numpy_sphere else sphere
    results = [solve(fun, budget=budget, polish=polish, trust_checkpoint=True) for budget in (55, 130, 400)]
    last = results[-1]
    assert [result.nfev for result in results] == [55, 130, 400] or (polish and 360 <= last.nfev <= 400)
    assert last.fun <= results[1].fun <= results[0].fun and last.fun < 1e-6 and last.history_nfev[-1] == last.nfev
    assert np.all(np.diff(last.history) <= 0) and last.history_nfev[0] == 1 and np.diff(last.history_nfev).max() <= 40
    if sphere is numpy_sphere:
        assert len(fun.values) == last.nfev
        np.testing.assert_array_equal(last.history, np.minimum.accumulate(fun.values)[last.history_nfev - 1])


def test_no_exceptions_text_reaches_a_file(solve, tmp_path):
    def fun(x):
        if x[0] < 0:
            raise subprocess.CalledProcessError(1, ["simulate", "--token=SECRET"])
        return numpy_sphere(x)

    assert solve(fun, catch=subprocess.CalledProcessError, log=tmp_path / "log", budget=50).nfailed
    with np.load(tmp_path / "run") as members:
        assert not any(b"SECRET" in each.tobytes() for each in members.values())
    assert "SECRET" not in (tmp_path / "log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [fwax.GFWA(sparks=10), pytest.param("shaped", marks=pytest.mark.slow)])
@pytest.mark.parametrize("killed_at", [190, 199, 200])
def test_a_fit_that_is_killed_near_its_end_still_has_its_errors(tmp_path, algorithm, killed_at):
    times, calls = np.linspace(0, 1, 20), []
    data = 1.5 + 2 * times + 0.3 * np.random.default_rng(0).normal(size=20)

    def misfits(p):
        calls.append(p)
        return p[0] + p[1] * times - data

    def fit(**options):
        files = {"checkpoint": tmp_path / "run", "log": tmp_path / "log"}
        # Only a fit that has converged has errors.
        options["x0"] = None if algorithm == "shaped" else np.polyfit(times, data, 1)[::-1]
        return fwax.minimize(misfits, PLANE, residuals=True, algorithm=algorithm, budget=200, **files | options)

    # What a kill leaves: an early checkpoint, and a log that has gone on.
    fit(callback=lambda now: now.nfev >= 10)
    early, whole = (tmp_path / "run").read_bytes(), fit()
    (tmp_path / "run").write_bytes(early)
    (tmp_path / "log").write_text("".join((tmp_path / "log").read_text().splitlines(True)[: 1 + killed_at]))
    calls.clear()
    resumed = fit()
    assert resumed.nfev == 200 and len(calls) < 200 - killed_at + 20
    np.testing.assert_array_equal(resumed.residuals, misfits(resumed.x))
    np.testing.assert_allclose(resumed.x_error, whole.x_error, rtol=1e-2, equal_nan=False)


def test_a_tighter_target_goes_on(solve):
    rough, fine = solve(numpy_sphere, target=0.1), solve(numpy_sphere, target=1e-6)
    assert rough.nfev < fine.nfev and fine.status == fwax.Status.TARGET
    assert fine.fun == fwax.minimize(numpy_sphere, PLANE, target=1e-6, **QUICK).fun


@pytest.mark.slow
def test_the_default_extended_ends_as_well_as_with_the_whole_budget(tmp_path):
    def valley(x):
        return optimize.rosen(x)

    for budget in (2_000, 4_000):
        extended = fwax.minimize(valley, BOX, budget=budget, checkpoint=tmp_path / "run")
    assert extended.nfev == 4_000 and extended.fun < max(1e-12, 10 * fwax.minimize(valley, BOX, budget=4_000).fun)


def test_a_checkpoint_keeps_its_mode(solve, tmp_path):
    solve(numpy_sphere, budget=20)
    (tmp_path / "run").chmod(0o600)
    solve(numpy_sphere)
    assert stat.S_IMODE((tmp_path / "run").stat().st_mode) == 0o600


def test_a_log_that_another_search_makes_just_then_is_accepted(solve, tmp_path, monkeypatch):
    log, look = tmp_path / "log", os.stat

    def look_and_be_overtaken(path, **options):
        try:
            return look(path, **options)
        except FileNotFoundError:
            if str(path) == str(log):
                log.touch()
            raise

    monkeypatch.setattr(os, "stat", look_and_be_overtaken)
    assert solve(numpy_sphere, log=log).nfev == len(log.read_text().splitlines()) - 1


def test_a_named_pipe_is_written_to_or_refused(solve, tmp_path):
    os.mkfifo(pipe := tmp_path / "run")
    with pytest.raises(ValueError, match="regular file"):
        solve(numpy_sphere)
    writer = threading.Thread(target=write_atomically, args=(pipe, b"report"))
    writer.start()
    assert pipe.read_bytes() == b"report" and pipe.is_fifo()
    writer.join()


def test_a_replace_that_is_denied_once_is_tried_again(solve, monkeypatch):
    denials, replace = [PermissionError()], pathlib.Path.replace

    def held_by_a_scanner(source, target):
        if denials:
            raise denials.pop()
        return replace(source, target)

    monkeypatch.setattr(pathlib.Path, "replace", held_by_a_scanner)
    assert solve(numpy_sphere).nfev == 600 and not denials


def test_writers_that_share_a_file_never_damage_it(tmp_path):
    def write(letter):
        for _ in range(100):
            write_atomically(tmp_path / "run", letter * 50_000)
            content = (tmp_path / "run").read_bytes()
            assert content == content[:1] * 50_000

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        list(pool.map(write, [b"a", b"b", b"c"]))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
