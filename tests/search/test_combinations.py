"""Logs, known points, checkpoints and workers, used together."""

import concurrent.futures
import contextlib
import itertools
import shutil
import signal
import subprocess
import threading
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, QUICK, Recorded, assert_same_result, numpy_sphere
from scipy import optimize

import fwax
from fwax._problems.task import make_task
from fwax._search.running import watch
from fwax._search.saving import catching_up
from fwax._storage import evaluations, spreadsheets

# It learns from any point, as the default does, and compiles sooner.
FRONT = {"algorithm": fwax.MOFOA(archive=20, fireworks=4)}


def lines(path):
    return path.read_text().splitlines()[1:]


def told(search, points):
    search.tell(list(map(numpy_sphere, points)), points=points)
    return points


class Kill(BaseException):
    pass


def killed(solve, fun, checkpoint, at):
    """Leaves the log as it is after so many calls, and the checkpoint as it was before the first."""
    calls, first = itertools.count(), checkpoint.with_name("first")

    def dying(*arguments):
        if (number := next(calls)) == 0:
            shutil.copy(checkpoint, first)
        if number >= at:
            raise Kill
        return fun(*arguments)

    with pytest.raises(Kill):
        solve(dying)
    first.replace(checkpoint)


@pytest.mark.parametrize(("size", "before", "after"), [(1e-5, 8e-6, 2e-6), (1e-5, 2e-6, 8e-6), (2e3, 1000.01, 1000)])
def test_a_limit_that_has_moved_is_noticed_at_any_scale(size, before, after, tmp_path):
    def solve(limit, **options):
        return fwax.minimize(lambda x: -x[0], [(0, size)] * 2, constraints=lambda x: x[0] - limit, **QUICK | options)

    solve(before, log=tmp_path / "log", checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match="called at each"):
        assert 0.9 * after < solve(after, known=tmp_path / "log", budget=1).x[0] <= after
    with pytest.raises(ValueError, match="another problem"):
        solve(after, checkpoint=tmp_path / "run")


@contextlib.contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("room", [0, 30])
@pytest.mark.parametrize("then", ["tell", "save"])
def test_a_full_disk_is_an_error_and_loses_nothing(room, then, tmp_path):
    search = fwax.AskTell(PLANE, log=(log := tmp_path / "log"), **QUICK)
    told(search, search.ask())
    search.save(tmp_path / "search")
    points, before = search.ask(2), log.read_bytes()
    with pytest.raises(OSError, match="too large"), room_for(len(before) + room):
        search.tell([-1.0], points=points[:1])
    assert log.read_bytes() == before and search.result.fun == -1
    search.tell([-2.0], points=points[1:]) if then == "tell" else search.save(tmp_path / "search")
    result = fwax.AskTell.load(tmp_path / "search").result
    assert pd.read_csv(log)["value"].tolist()[1:] == [-1, -2][: result.nfev - 1]
    assert (result.nfev, result.fun) == ((3, -2) if then == "tell" else (2, -1))


@pytest.mark.filterwarnings("ignore:tell. a point is near")
def test_points_come_first_even_if_they_were_never_asked_for():
    search = fwax.AskTell([(0, 10)], "spso2007")
    search.ask(2)
    search.tell([[3.0], [8.0]], [-50.0, -60.0])
    assert (search.result.fun, search.result.x[0], search.result.nfev) == (-60, 8, 0)
    search = fwax.AskTell(PLANE, **QUICK)
    search.tell([[1, 2], [3, 4]], [5, 6])
    search.tell([4, 4], 3)
    assert (search.result.fun, search.result.x.tolist()) == (3, [4, 4])
    search = fwax.AskTell(fwax.Box(0, 10), "spso2007")
    search.ask(2)
    search.tell([3.0, 8.0], [-50.0, -60.0])
    assert (search.result.fun, search.result.x) == (-60, 8)


EDITS = {
    "sorted": lambda log: pd.read_csv(log, dtype=str).sort_values("x[0]").to_csv(log, index=False),
    "pandas": lambda log: pd.read_csv(log).sort_values("x[1]").to_csv(log),
    "ten digits": lambda log: pd.read_csv(log)[::-1].to_csv(log, index=False, float_format="%.10g"),
    "three decimals": lambda log: pd.read_csv(log).round(3).to_csv(log, index=False),
    "early lines gone": lambda log: pd.read_csv(log, dtype=str)[9:].to_csv(log, index=False),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_rows_are_known_by_their_numbers(edit, tmp_path):
    search = fwax.AskTell(PLANE, log=tmp_path / "log", **QUICK)
    for _ in range(2):
        told(search, search.ask())
    points = search.ask(3)
    search.save(tmp_path / "search")
    search.tell([-1.0, -2.0], points=points[1:])
    search.tell([-0.5], points=search.ask(1))
    edit(tmp_path / "log")
    search = fwax.AskTell.load(tmp_path / "search")
    assert (search.result.nfev, search.result.fun) == (14, -2)
    assert search.result.x.tolist() == points[2].tolist() and search.pending.tolist() == points[:1].tolist()
    told(search, search.pending)
    assert pd.read_csv(tmp_path / "log")["value"].iloc[-1] == pytest.approx(numpy_sphere(points[0]))


@pytest.mark.parametrize("digits", ["%.6g", "%.4f"])
def test_a_killed_run_repeats_no_call_from_a_rounded_and_sorted_log(digits, tmp_path):
    def solve(fun, budget=80):
        files = {"log": tmp_path / "log", "checkpoint": tmp_path / "run", "trust_checkpoint": True}
        return fwax.minimize(fun, PLANE, **files, **QUICK | {"budget": budget})

    solve(numpy_sphere, budget=21)
    killed(solve, numpy_sphere, tmp_path / "run", at=30)
    logged = len(lines(tmp_path / "log"))
    pd.read_csv(tmp_path / "log")[::-1].to_csv(tmp_path / "log", index=False, float_format=digits)
    result = solve(calls := Recorded())
    assert result.nfev == len(lines(tmp_path / "log")) == 80 and len(calls.points) == 80 - logged


@pytest.mark.parametrize("digits", ["%.7g", "%.8g", "%.9f"])
@pytest.mark.parametrize("order", [1, -1])
def test_rows_that_have_lost_some_digits_are_not_counted_twice(digits, order, tmp_path):
    search = fwax.AskTell(PLANE, log=(log := tmp_path / "log"), **QUICK)
    for batch in range(45):
        told(search, search.ask())
        if batch == 40:
            search.save(tmp_path / "search")
    pd.read_csv(log)[::order].to_csv(log, index=False, float_format=digits)
    result = fwax.AskTell.load(tmp_path / "search").result
    assert result.nfev == search.result.nfev
    assert result.fun == pytest.approx(search.result.fun, rel=1e-6, abs=1e-9)


def test_a_log_that_was_renamed_is_still_the_searchs_own_and_another_is_not(tmp_path):
    search = fwax.AskTell(PLANE, log=tmp_path / "log", **QUICK)
    told(search, search.ask())
    search.save(tmp_path / "search")
    told(search, search.ask())
    (tmp_path / "log").rename(tmp_path / "renamed")
    assert_same_result(fwax.AskTell.load(tmp_path / "search", log=tmp_path / "renamed").result, search.result)
    fwax.minimize(numpy_sphere, PLANE, seed=1, log=tmp_path / "another", **QUICK)
    assert fwax.AskTell.load(tmp_path / "search", log=tmp_path / "another").result.nfev == 1


@pytest.mark.slow
@pytest.mark.parametrize("edit", [EDITS["sorted"], EDITS["pandas"]], ids=["sorted", "pandas"])
@pytest.mark.parametrize("asynchronous", [False, 3])
def test_a_killed_run_takes_up_its_log_in_any_order(edit, asynchronous, tmp_path):
    fun, files = Recorded(lambda x: [numpy_sphere(x), x[0]]), {"log": tmp_path / "log", "checkpoint": tmp_path / "run"}
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        options = FRONT | files | {"budget": 200, "workers": pool, "asynchronous": asynchronous}
        killed(lambda fun: fwax.pareto(fun, PLANE, **options), fun, files["checkpoint"], at=130)
        edit(files["log"])
        fun.values[:] = [fun.fun(x) for x in pd.read_csv(files["log"])[["x[0]", "x[1]"]].to_numpy()]
        front = fwax.pareto(fun, PLANE, trust_checkpoint=True, **options)
    assert front.nfev == len(fun.values) == len(lines(files["log"])) == 200
    assert front.fun[0, 0] == pytest.approx(min(fun.values)[0])


@pytest.mark.parametrize("asynchronous", [False, 2])
@pytest.mark.parametrize("is_killed", [False, True])
def test_two_checkpoints_that_share_a_log_keep_their_own_answers(asynchronous, is_killed, tmp_path):
    def shifted(x, shift):
        return numpy_sphere(x) + shift

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        options = QUICK | {"budget": 60, "log": tmp_path / "log", "workers": pool, "asynchronous": asynchronous}

        def solve(fun, shift=10):
            return fwax.minimize(fun, PLANE, args=(shift,), checkpoint=tmp_path / str(shift), **options)

        killed(solve, shifted, tmp_path / "10", at=5) if is_killed else solve(shifted)
        solve(shifted, -10)
        again = solve(shifted)
    assert again.nfev == 60 and again.fun == shifted(again.x, 10)


def test_two_searches_that_write_one_log_keep_it_whole(tmp_path):
    def solve(constraints):
        return fwax.minimize(numpy_sphere, PLANE, log=tmp_path / "log", constraints=constraints, **QUICK)

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        list(pool.map(solve, [None, lambda x: x[0], lambda x: x]))
    log = pd.read_csv(tmp_path / "log")
    assert len(log) == 1_800 and log["constraint[0]"].count() == 1_200 and log["constraint[1]"].count() == 600
    np.testing.assert_allclose(log["value"], ((log[["x[0]", "x[1]"]] - 1.5) ** 2).sum(axis=1), atol=1e-12)


def test_a_search_loads_although_its_log_cannot_be_written(tmp_path, monkeypatch):
    def read_only(path):
        raise OSError("Read-only file system")

    search = fwax.AskTell(PLANE, log=tmp_path / "log", **QUICK)
    search.save(tmp_path / "search")
    told(search, search.ask())
    monkeypatch.setattr("fwax._storage.log.locked", read_only)
    assert fwax.AskTell.load(tmp_path / "search").result.nfev == 1


@pytest.mark.parametrize(("before", "after"), [(2, 3), (3, 2)])
def test_a_log_of_another_number_of_objectives_is_left_alone(before, after, tmp_path):
    fwax.pareto(lambda x: [x[0]] * before, PLANE, log=tmp_path / "log", budget=1, **FRONT)
    with pytest.raises(ValueError, match=f"has {before} values for each point, not {after}"):
        fwax.pareto(lambda x: [x[0]] * after, PLANE, log=tmp_path / "log", budget=1, **FRONT)
    assert len(lines(tmp_path / "log")) == 1


def test_the_constraints_are_called_where_their_cells_are_blank(tmp_path):
    options = QUICK | {"log": tmp_path / "log", "budget": 50}
    first = fwax.minimize(numpy_sphere, PLANE, **options)
    fwax.minimize(lambda x: 20.0, PLANE, constraints=lambda x: x[0] - 4, **options | {"seed": 1, "budget": 3})
    again = fwax.minimize(lambda x: 20.0, PLANE, constraints=lambda x: x[0] - 4, known=tmp_path / "log", **options)
    assert again.fun == first.fun
    with pytest.warns(UserWarning, match="50 rows have a value but no constraints"):
        fwax.AskTell(PLANE, known=tmp_path / "log", **QUICK)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_a_constraint_that_raises_at_a_known_point_fails_that_point(batched, keep_feasible):
    def limit(x):
        if np.any(np.asarray(x)[..., 0] > 3):
            raise ArithmeticError
        return x[..., 0] - 9

    constraints = optimize.NonlinearConstraint(limit, -np.inf, 0, keep_feasible=True) if keep_feasible else limit
    options = QUICK | {"known": ([[4, 4], [1, 1]], [-9, -5]), "catch": ArithmeticError, "batched": batched}
    assert fwax.minimize(lambda x: np.sum(x**2, axis=-1), PLANE, constraints=constraints, **options).fun == -5


def test_calls_that_ctrl_c_has_ended_are_made_again(tmp_path):
    order, pressed, all_began = itertools.count(), threading.Event(), threading.Barrier(3)

    def fun(x):
        if 1 <= (number := next(order)) <= 3:
            all_began.wait(30)
            if number == 1:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            pressed.wait(30)
            raise subprocess.CalledProcessError(-signal.SIGINT, "simulate")
        return numpy_sphere(x)

    def on_ctrl_c(*_):
        pressed.set()
        time.sleep(0.3)
        raise KeyboardInterrupt

    options = QUICK | {"budget": 30, "log": tmp_path / "log", "checkpoint": tmp_path / "run"}
    previous = signal.signal(signal.SIGINT, on_ctrl_c)
    with concurrent.futures.ThreadPoolExecutor(3) as pool, pytest.raises(KeyboardInterrupt):
        fwax.minimize(fun, PLANE, workers=pool, catch=subprocess.CalledProcessError, **options)
    signal.signal(signal.SIGINT, previous)
    result = fwax.minimize(numpy_sphere, PLANE, **options)
    assert_same_result(result, fwax.minimize(numpy_sphere, PLANE, **QUICK | {"budget": 30}))
    assert pd.read_csv(tmp_path / "log")["value"].count() == len(lines(tmp_path / "log")) == 30


@pytest.mark.parametrize(
    ("options", "cell", "separator", "expected"),
    [
        ([1, 10, 100, 1000], '"1,000"', ",", None),
        ([1, 10, 100, 1000], "1.000", ";", None),
        ([1, 10, 100, 1000], "1.000", ",", 1),
        ([10, 1000], '"1,000"', ",", 1000),
        ([1, 1_000_000], "1.000.000", ";", 1_000_000),
        ([0.5, 500], "0,500", ";", 0.5),
        (["NA", "EU"], "", ",", "NA"),
        ([0.1 + 0.2, 1], "0.3", ",", 0.1 + 0.2),
    ],
)
def test_an_option_is_read_or_refused_but_not_mistaken(options, cell, separator, expected, tmp_path):
    (tmp_path / "sheet").write_text(f"n{separator}value\n{cell}{separator}1\n")
    space = make_task({"n": fwax.Choice(options)}).space
    with pytest.raises(ValueError, match="ambiguous") if expected is None else contextlib.nullcontext():
        (table,) = evaluations.read_evaluations(tmp_path / "sheet", space)
        assert table.numbers.tolist() == [[options.index(expected)]]


@pytest.mark.parametrize("dtype", [None, "Int64", object])
def test_none_is_an_option_in_a_data_frame(dtype):
    frame, bounds = pd.DataFrame({"n": pd.Series([5, None], dtype=dtype), "value": [2, 1]}), fwax.Choice([None, 5, 10])
    search = fwax.AskTell({"n": bounds}, known=frame, **QUICK)
    assert search.result.x == {"n": None} and search.ask(3) == [{"n": 10}]


def test_a_blank_that_pandas_has_made_of_either_of_two_options_is_refused(tmp_path):
    (tmp_path / "log").write_text("n,value\nNone,2\nNA,1\n")
    bounds = {"n": fwax.Choice([None, "NA", "EU"])}
    assert fwax.AskTell(bounds, known=tmp_path / "log", **QUICK).result.x == {"n": "NA"}
    with pytest.raises(ValueError, match="not among the options"):
        fwax.AskTell(bounds, known=pd.read_csv(tmp_path / "log"), **QUICK)


def test_a_data_frame_may_be_told_row_by_row_and_have_variables_in_its_index():
    search = fwax.AskTell(bounds := {"a": (-5, 5), "b": (-5, 5)}, **QUICK)
    search.tell(9.0, points=search.ask())
    frame = pd.DataFrame(search.ask())[["b", "a"]]
    for _, row in frame.iterrows():
        search.tell(row["a"], points=row)
    assert not search.pending and search.result.fun == search.result.x["a"] == frame["a"].min()
    known = frame.assign(value=frame["a"]).set_index("a")
    assert fwax.AskTell(bounds, known=known, **QUICK).result.x == search.result.x


def test_a_workbook_may_have_notes_and_units(tmp_path):
    with pd.ExcelWriter(tmp_path / "runs.xlsx") as book:
        pd.DataFrame({"Notes": ["x1 is the width", "value is the drag"]}).to_excel(book, sheet_name="About")
        pd.DataFrame({"x1": ["mm", 1], "x2": ["1/s", 2], "value": ["-", 3]}).to_excel(book, sheet_name="Runs")
    assert fwax.AskTell(PLANE, known=tmp_path / "runs.xlsx", **QUICK).result.fun == 3
    with pd.ExcelWriter(tmp_path / "runs.xlsx", mode="a") as book:
        pd.DataFrame({"x1": [0], "x2": [0], "value": [0]}).to_excel(book, sheet_name="More")
    with pytest.raises(ValueError, match="several sheets of evaluations .Runs, More"):
        fwax.AskTell(PLANE, known=tmp_path / "runs.xlsx", **QUICK)


@pytest.mark.parametrize("digits", [16, 3])
@pytest.mark.parametrize("how", ["at once", "after a save", "from the log"])
def test_a_value_cannot_be_taken_back(digits, how, tmp_path):
    search = fwax.AskTell(PLANE, log=tmp_path / "log", **QUICK)
    search.save(tmp_path / "search")
    point = told(search, search.ask())
    if how == "after a save":
        search.save(tmp_path / "search")
    search = search if how == "at once" else fwax.AskTell.load(tmp_path / "search")
    with pytest.raises(ValueError, match="cannot be taken back"):
        search.tell([-1.0], points=point.round(digits))
    with pytest.raises(ValueError, match="cannot be taken back"):
        search.tell([-1.0, -2.0], points=[[1, 1], [1, 1]])
    search.tell([numpy_sphere(point)], points=point.round(digits))
    assert len(lines(tmp_path / "log")) == search.result.nfev == 1 and search.result.fun > 0


def test_a_told_point_that_the_algorithm_has_queued_again_cannot_be_taken_back(tmp_path):
    search = fwax.AskTell([(1, np.nextafter(1, 2)), (1, 1)], **QUICK)
    point = told(search, search.ask())
    search.save(tmp_path / "search")
    with pytest.raises(ValueError, match="cannot be taken back"):
        fwax.AskTell.load(tmp_path / "search").tell([-1.0], points=point)
    assert point[0].tolist() in search.ask().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [QUICK["algorithm"], FRONT["algorithm"]], ids=["bbfwa", "mofoa"])
def test_each_discrete_point_is_called_once_however_many_are_out(algorithm):
    bounds, several = fwax.Box(0, 4, (3,), integer=True), algorithm is FRONT["algorithm"]
    fun = Recorded(lambda x: [numpy_sphere(x), x[0]] if several else numpy_sphere(x))
    search = fwax.AskTell(bounds, algorithm, budget=600)
    while not search.done:
        search.ask(6 - len(search.pending))
        search.tell([fun(search.pending[0])], points=search.pending[:1])
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        options = {"algorithm": algorithm, "budget": 600, "workers": pool, "asynchronous": 6}
        result = (fwax.pareto if several else fwax.minimize)(fun, bounds, **options)
    assert result.nfev == search.result.nfev == 125 == len(np.unique(fun.points[125:], axis=0)) == len(fun.points) / 2


def test_the_first_value_and_every_costly_one_are_saved_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "_SAVE_SHARE", 9)  # however slow the disk is

    def slow(x):
        saved.append(fwax.AskTell.load(tmp_path / "run").result.nfev)
        time.sleep(0.4 * (len(saved) > 1))
        return numpy_sphere(x)

    saved = []
    fwax.minimize(slow, PLANE, checkpoint=tmp_path / "run", **QUICK | {"budget": 4})
    assert saved == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_known_points_are_taken_in_once(noisy, tmp_path):
    points = np.random.default_rng(0).uniform(-5, 5, (30, 2))
    options = QUICK | {"noisy": noisy, "known": (points, list(map(numpy_sphere, points))), "budget": 100}
    whole = fwax.minimize(numpy_sphere, PLANE, **options)
    fwax.minimize(numpy_sphere, PLANE, checkpoint=tmp_path / "run", callback=lambda now: now.nit == 2, **options)
    assert_same_result(fwax.minimize(numpy_sphere, PLANE, checkpoint=tmp_path / "run", **options), whole)
    if not noisy:
        options["known"] = [*points, [0, 0]], [*options["known"][1], -1]
        assert fwax.minimize(numpy_sphere, PLANE, checkpoint=tmp_path / "run", **options).fun == -1


def test_points_to_evaluate_are_ordinary_evaluations(tmp_path):
    options = QUICK | {"known": ([[1.5, 1.5], [0, 0]], None), "budget": 300}
    for _ in range(2):
        result = fwax.minimize(
            lambda x: (numpy_sphere(x), "mine"), PLANE, has_aux=True, checkpoint=tmp_path / "run", **options
        )
        assert (result.fun, result.aux, result.nfev) == (0, "mine", 300)
    failed = fwax.minimize(lambda x: 1 / 0, PLANE, catch=ZeroDivisionError, **options)
    assert failed.status == fwax.Status.FAILED and failed.nfev < 70


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [PLANE, fwax.Box(-5, 5, (2,), integer=True)], ids=["continuous", "discrete"])
@pytest.mark.filterwarnings("ignore:tell. a point is near")
def test_only_points_that_were_asked_for_cost_budget_on_load(bounds, tmp_path):
    search = fwax.AskTell(bounds, log=tmp_path / "log", budget=300, **FRONT)
    search.save(tmp_path / "search")
    asked = search.ask(30)
    unasked = [point for point in itertools.product(range(6), repeat=2) if list(point) not in asked.tolist()]
    for points in (asked[20:], np.array(unasked), asked[:9]):
        search.tell(np.c_[points[:, 0], -points[:, 1]], points=points)
    assert fwax.AskTell.load(tmp_path / "search").result.nfev == search.result.nfev == 19


@pytest.mark.slow
def test_a_long_log_is_resumed_and_known_in_bounded_memory(tmp_path, monkeypatch):
    """With every limit on memory made small, a log of 8 MB stands for one of any length."""
    monkeypatch.setattr(spreadsheets, "LARGEST_FILE", 2**16)
    monkeypatch.setattr(catching_up, "_MOST_NUMBERS_AT_ONCE", 2**16 // 8)
    monkeypatch.setattr(evaluations, "_BLOCK_CELLS", 2**12)
    options = {"algorithm": fwax.BBFWA(sparks=100), "budget": 4_050, "trust_checkpoint": True, "batched": True}
    files, box = {"log": tmp_path / "log", "checkpoint": tmp_path / "run"}, [(-5, 5)] * 100
    fun = Recorded(lambda x: np.sum(x**2, axis=1))
    killed(lambda fun: fwax.minimize(fun, box, **options, **files), fun, files["checkpoint"], at=41)
    tracemalloc.start()
    result = fwax.minimize(fun, box, **options, **files)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < files["log"].stat().st_size / 3 and result.nfev == sum(map(len, fun.values)) == 4_050
    assert fwax.AskTell(box, options["algorithm"], known=files["log"]).result.fun == result.fun
