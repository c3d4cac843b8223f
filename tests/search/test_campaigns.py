"""Logs, known evaluations, and asking for a few points at a time."""

import copy
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
from helpers import BOX, PLANE, QUICK, Recorded, assert_same_result, jax_sphere, numpy_sphere, start_python

import fwax

FRONT = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 100}
LAST_COLUMNS = ["seconds", "fwax_run", "fwax_number"]
OPTIONS = ["=1+1", "@a", "-b", "größer", "", None, True, 0.1, -3, "007", np.sin, 'a,b;"c"']
SPACE = {"rate": fwax.Box(1e-5, 1, log=True), "kind": fwax.Choice(OPTIONS), "w": fwax.Box(0, 9, (1, 2), integer=True)}


def mixed(p):
    return p["rate"] + OPTIONS.index(p["kind"]) + p["w"].sum()


def read(path):
    return pd.read_csv(path, dtype=object).astype(float)


def test_a_log_has_each_evaluation_at_once_and_exactly(tmp_path):
    def fun(x):
        assert len(read(tmp_path / "log")) == len(calls.values)
        return np.nan if x[0] < -3 else numpy_sphere(x)

    calls, options = Recorded(fun), {"constraints": lambda x: x - 4, "equalities": lambda x: x[0], "tolerance": 9}
    fwax.minimize(calls, PLANE, log=tmp_path / "log", **QUICK | options | {"budget": 45})
    log = read(tmp_path / "log")
    assert list(log) == ["x[0]", "x[1]", "value", "constraint[0]", "constraint[1]", "equality", *LAST_COLUMNS]
    np.testing.assert_array_equal(log.iloc[:, :4], np.c_[calls.points, calls.values, np.array(calls.points)[:, 0] - 4])
    assert (log["seconds"] > 0).all() and log["fwax_run"].nunique() == 1 and log["fwax_number"].is_unique


@pytest.mark.slow
def test_options_stay_text_and_come_back_as_themselves(tmp_path):
    fun, options = Recorded(mixed), {"algorithm": fwax.SPSO2007(), "budget": 100}
    first = fwax.minimize(fun, SPACE, log=tmp_path / "log", **options)
    log = pd.read_csv(tmp_path / "log", dtype=str, keep_default_na=False)
    assert list(log) == ["rate", "kind", "w[0,0]", "w[0,1]", "value", *LAST_COLUMNS] and log["kind"].nunique() == 12
    assert [kind for kind in set(log["kind"]) if kind[0] in "=+-@"] == ["-3"]
    for row in log.drop_duplicates("kind").index:
        log.iloc[[row]].to_csv(tmp_path / "one", index=False)
        assert fwax.AskTell(SPACE, known=tmp_path / "one", **options).result.x["kind"] is fun.points[row]["kind"]
    assert fwax.AskTell(SPACE, known=tmp_path / "log", **options).result.fun == first.fun


@pytest.mark.parametrize("jit", ["auto", True])
def test_a_jax_objective_is_logged(jit, tmp_path):
    result = fwax.minimize(jax_sphere, PLANE, log=tmp_path / "log", jit=jit, **QUICK | {"budget": 95})
    assert len(read(tmp_path / "log")) == 95 and read(tmp_path / "log")["value"].min() == result.fun


@pytest.mark.parametrize(
    "content", ["my notes", "a,b,value,seconds\n1,2,3,4\n", "x[0],x[1],value[0],value[1],seconds\n"]
)
def test_a_file_from_another_problem_is_left_alone(content, tmp_path):
    (tmp_path / "log").write_text(content)
    with pytest.raises(ValueError, match="not from this problem"):
        fwax.minimize(pytest.fail, PLANE, log=tmp_path / "log", **QUICK)
    assert (tmp_path / "log").read_text() == content


@pytest.mark.slow
def test_a_log_finds_its_columns_after_a_first_failure(tmp_path):
    fun = Recorded(lambda x: [x[0], -x[0], x[1]])
    fwax.pareto(
        lambda x: fun(x) if x[0] < 5 else 1 / 0,
        PLANE,
        x0=[5, 5],
        catch=ZeroDivisionError,
        log=tmp_path / "log",
        **FRONT,
    )
    np.testing.assert_array_equal(read(tmp_path / "log").filter(like="value").dropna(), fun.values)


KILLED = """
import os, signal, sys, fwax
from helpers import PLANE, QUICK, numpy_sphere
calls = []
def fun(x):
    calls.append(x)
    if len(calls) == 138:
        os.kill(os.getpid(), signal.SIGKILL)
    return numpy_sphere(x)
fwax.minimize(fun, PLANE, log=sys.argv[1] + "/log", checkpoint=sys.argv[1] + "/run", **QUICK)
"""


@pytest.mark.slow
def test_after_a_kill_nothing_is_lost_or_repeated(tmp_path):
    killed = start_python("-c", KILLED, tmp_path)
    killed.communicate()
    assert killed.returncode == -signal.SIGKILL and len(read(tmp_path / "log")) == 137
    with (tmp_path / "log").open("a") as file:
        file.write("1.25,3.")
    with pytest.raises(ValueError, match="another problem"):  # the best point is in the log alone
        fwax.minimize(lambda x: numpy_sphere(x) + 1, PLANE, log=tmp_path / "log", checkpoint=tmp_path / "run", **QUICK)
    header, *lines, cut = (tmp_path / "log").read_text().splitlines(keepends=True)
    (tmp_path / "log").write_text("".join([header, *sorted(lines), cut]))
    fun, whole = Recorded(), Recorded()
    resumed = fwax.minimize(
        fun, PLANE, log=tmp_path / "log", checkpoint=tmp_path / "run", trust_checkpoint=True, **QUICK
    )
    assert_same_result(resumed, fwax.minimize(whole, PLANE, **QUICK))
    assert fun.values == whole.values[137:] and sorted(read(tmp_path / "log")["value"].dropna()) == sorted(whole.values)


def test_a_saved_search_takes_up_what_its_log_was_told_later(tmp_path):
    search = fwax.AskTell(PLANE, log=tmp_path / "log", **QUICK)
    search.ask()
    search.save(tmp_path / "search")
    search.tell([3.0])
    search.tell([2.0, 1.0], points=search.ask(4)[2:])
    again = fwax.AskTell.load(tmp_path / "search")
    assert (again.result.nfev, again.result.fun, len(again.pending)) == (3, 1, 0)
    again.tell([0.0] * len(again.ask()))
    assert len(read(tmp_path / "log")) == 11


NEAR = 1.5 + 0.05 * np.random.default_rng(0).normal(size=(50, 5))


@pytest.mark.slow
def test_known_points_halve_the_defaults_calls():
    def valley(x):
        return float(np.sum(np.array([1, 3, 10, 30, 100]) * np.log1p((x - 1.5) ** 2)))

    options = {"target": 1e-3, "budget": 5_000}
    guided = fwax.minimize(valley, BOX, known=(NEAR, list(map(valley, NEAR))), **options)
    assert guided.success and guided.nfev <= fwax.minimize(valley, BOX, **options).nfev / 2


@pytest.mark.parametrize("fun", [numpy_sphere, jax_sphere])
def test_known_points_cost_nothing_guide_and_can_be_the_answer(fun):
    points, calls = np.array([[4.0, 4], [1.5, 1.5], [0, 0]]), Recorded()
    known = points, [numpy_sphere(x) for x in points]
    result = fwax.minimize(calls if fun is numpy_sphere else fun, PLANE, known=known, **QUICK | {"budget": 200})
    assert (result.fun, result.nfev, result.compiled) == (0, 200, fun is jax_sphere)
    assert fun is jax_sphere or (len(calls.values) == 200 and 0 < min(calls.values) < 1e-3)
    met = fwax.minimize(pytest.fail, PLANE, known=known, target=0, **QUICK)
    assert (met.nfev, met.status) == (0, fwax.Status.TARGET)


def test_known_points_without_values_are_evaluated_first_and_once():
    fun, points = Recorded(), [[4, 4], [1.4, 1.5], [4, 4], [0, 0]]
    result = fwax.minimize(fun, PLANE, known=(points, None), **QUICK)
    assert np.array(fun.points[:3]).tolist() == [[4, 4], [1.4, 1.5], [0, 0]] and len(fun.points) == result.nfev == 600
    assert (
        fun.values.count(fun.values[1]) == 1
        and fwax.minimize(fun, PLANE, known=(points, None), **QUICK | {"budget": 2}).nfev == 2
    )


def test_known_points_meet_the_constraints_before_they_win():
    result = fwax.minimize(numpy_sphere, PLANE, known=([[1.5, 1.5]], [0]), constraints=lambda x: x[0], **QUICK)
    assert result.x[0] <= 0 and result.success


@pytest.mark.slow
def test_known_points_join_a_front():
    front = fwax.pareto(lambda x: [x[0], -x[0]], PLANE, known=([[0, 0], [1, 1]], [[-9, 0], [-8, 1]]), **FRONT)
    assert front.fun[0].tolist() == [-9, 0] and front.fun[1, 1] < 0


SHEET = {"learning_rate": (0, 1), "kind": fwax.Choice(["relu", True]), "w": fwax.Box(0, 9, (2,))}


@pytest.mark.parametrize(
    "text",
    [
        "learning_rate,kind,w[0],w[1],value\n0.5,relu,1,2,\n0.25,True,3,4.5,-1.5\n",
        "My runs\n\nValue;Notes;W2;W1;KIND;Learning Rate (1/s)\r\n"
        "N/A;a;2;1;ReLU;0,5\r\n;;;;;\r\n-1,5;b;4,5;3;TRUE;0,25\r\n",
    ],
    ids=["log", "sheet"],
)
def test_a_sheet_is_read_as_people_save_it(text, tmp_path):
    (tmp_path / "sheet").write_text(text, "utf-16")
    result = fwax.AskTell(SHEET, known=tmp_path / "sheet", **QUICK).result
    assert (result.fun, result.x["learning_rate"], result.x["kind"], *result.x["w"]) == (-1.5, 0.25, True, 3, 4.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rate,kind,w0,w1,value\n0.5,relu,1,2,3\n0.5,tanh,1,2,3", "line 3.*'tanh' is not among"),
        ("\nlearning_rate,kind,w0,value\n0.5,relu,1,3", r"line 2: no column is named 'w\[1\]'"),
        ("learning_rate,kind,w0,w1,loss\n0.5,relu,1,2,3", "line 1: no column is named 'value'"),
        ("learning_rate,kind,w0,w1,value\n,relu,1,2,3", "line 2.*no number"),
        ("learning_rate,kind,w0,w1,value\n0.5,relu,1,2,crashed", "line 2.*'crashed'"),
        ("learning_rate,kind,w0,w1,value\n0,5,relu,1,2,3", "line 2.*more cells"),
    ],
)
def test_a_sheets_fault_is_named_by_its_line(text, message, tmp_path):
    (tmp_path / "sheet").write_text(text)
    with pytest.raises(ValueError, match=message):
        fwax.AskTell(SHEET, known=tmp_path / "sheet", **QUICK)


def test_a_workbook_is_read_unless_its_formulas_have_no_results(tmp_path):
    pd.DataFrame({"x1": [0], "x2": [0], "value": [0.5]}).to_excel(tmp_path / "runs.xlsx")
    assert fwax.AskTell(PLANE, known=tmp_path / "runs.xlsx", **QUICK).result.fun == 0.5
    pd.DataFrame({"x1": [0], "x2": [0], "value": ["=B2/10"]}).to_excel(tmp_path / "runs.xlsx")
    with pytest.raises(ValueError, match="open and save it"):
        fwax.AskTell(PLANE, known=tmp_path / "runs.xlsx", **QUICK)


def test_a_point_outside_the_bounds_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="1 of 2 points lie outside.*line 2"):
        known = pd.DataFrame({"x1": [0, 9], "x2": [0, 0], "value": [1, -1]})
        assert fwax.AskTell(PLANE, known=known, **QUICK).result.fun == 1


def test_a_campaign_builds_on_its_own_log(tmp_path):
    fun, options = Recorded(), QUICK | {"budget": 40, "log": tmp_path / "log", "known": tmp_path / "log"}
    first, second = (fwax.minimize(fun, PLANE, **options) for _ in range(2))
    assert second.fun == min(fun.values) <= first.fun and len(read(tmp_path / "log").drop_duplicates("value")) == 80


def test_a_batch_may_be_told_in_any_order_rounded_and_across_a_save(tmp_path):
    search, rng = fwax.AskTell(PLANE, **QUICK | {"budget": 61}), np.random.default_rng(0)
    while not search.done:
        search.ask(3)
        search.save(tmp_path / "search")
        search = fwax.AskTell.load(tmp_path / "search")
        x = rng.permutation(search.pending)[0]
        search.tell(numpy_sphere(x), points=x.round(rng.integers(3, 16)))
    assert_same_result(search.result, fwax.minimize(numpy_sphere, PLANE, **QUICK | {"budget": 61}))


def test_pending_points_that_round_to_the_same_digits_are_all_told():
    search = fwax.AskTell([(0, 1)], **QUICK | {"budget": 400})
    for _ in range(400):
        if len(points := search.ask(4).round(3)):
            search.tell(points, (points[:, 0] - 0.5) ** 2)
    assert search.done and search.result.nfev == 400


@pytest.mark.slow
def test_the_default_always_has_a_point_to_give():
    search, rng, told = fwax.AskTell(BOX, budget=1_500), np.random.default_rng(0), []
    while not search.done:
        search.ask(8 - len(search.pending))
        assert len(search.pending) == min(8, 1_500 - len(told))
        told.append(rng.permutation(search.pending)[0])
        search.tell([numpy_sphere(told[-1])], points=told[-1:])
    assert search.result.nfev == 1_500 and search.result.fun == min(map(numpy_sphere, told)) < 1e-8


def test_a_point_that_was_never_asked_for_becomes_known():
    search = fwax.AskTell(PLANE, **QUICK)
    search.ask()
    search.tell([0.0], points=[[1.5, 1.5]])
    assert (search.result.fun, search.result.nfev, len(search.pending)) == (0, 0, 1)


def test_what_was_never_asked_for_is_logged_and_a_copy_or_a_moved_folder_keeps_to_itself(tmp_path):
    search = fwax.AskTell(PLANE, log=tmp_path / "here" / "log", **QUICK)
    search.save(tmp_path / "here" / "search")
    search.tell([2.0], points=[[1, 1]])
    copy.deepcopy(search).tell([-99.0], points=[[2, 2]])
    moved = fwax.AskTell.load(shutil.copytree(tmp_path / "here", tmp_path / "there") / "search")
    assert (moved.result.fun, moved.result.nfev) == (2, 0)
    moved.tell([1.0] * len(moved.ask()))
    assert len(read(tmp_path / "here" / "log")) == 1 < len(read(tmp_path / "there" / "log"))


def test_points_asked_for_after_the_last_save_are_recognised(tmp_path):
    search = fwax.AskTell(PLANE, **QUICK)
    search.tell([9.0] * len(search.ask()))
    search.save(tmp_path / "search")
    points, search = search.ask(3), fwax.AskTell.load(tmp_path / "search")
    search.tell([1, 2, 3], points=points.round(3))
    assert search.result.nfev == 4 and search.result.x.tolist() == points[0].tolist()


def test_slips_in_telling_are_not_passed_over():
    search = fwax.AskTell(PLANE, **QUICK)
    first = search.ask()
    search.tell([0.01], constraints=[1])
    search.tell([0.01], constraints=[1], points=first)
    with pytest.raises(ValueError, match="cannot be taken back"):
        search.tell([10], constraints=[1], points=first)
    with pytest.raises(ValueError, match="nor can its constraints"):
        search.tell([0.01], constraints=[0], points=first)
    with pytest.warns(UserWarning, match="too coarsely rounded"):
        search.tell([1.0], constraints=[0], points=search.ask(1).round())


def test_known_constraint_values_that_are_out_of_date_are_measured_again():
    with pytest.warns(UserWarning, match="called at each"):
        result = fwax.minimize(
            numpy_sphere, PLANE, known=([[1.5, 1.5]], [0], [-1.5]), constraints=lambda x: 3 - x[0], **QUICK
        )
    assert result.x[0] >= 3


def test_values_that_arrive_after_the_target_still_count():
    search = fwax.AskTell(PLANE, target=1, **QUICK)
    late = search.ask()
    search.tell([0.5], points=[[1.5, 1.5]])
    assert search.done
    search.tell([0.25], points=late)
    assert (search.result.fun, search.result.nfev) == (0.25, 1)


def test_extend():
    search = fwax.AskTell(PLANE, **QUICK | {"budget": 21})
    for budget in (21, 41, 601):
        search.extend(budget)
        while not search.done:
            search.tell(list(map(numpy_sphere, search.ask())))
    whole = fwax.minimize(numpy_sphere, PLANE, **QUICK | {"budget": 601})
    assert (search.result.fun, search.result.nfev, search.result.nit) == (whole.fun, whole.nfev, whole.nit)
    with pytest.raises(ValueError, match="new total"):
        search.extend(100)
