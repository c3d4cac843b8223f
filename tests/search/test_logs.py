"""Every measured value reaches the log and stays there, whatever the user and the file system do."""

import errno
import io
import os
import pathlib
import pickle
import threading
import types

import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, QUICK, Recorded, numpy_sphere

import fwax
from fwax._storage import files

SHORT = QUICK | {"budget": 31}


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


@pytest.fixture
def drive(monkeypatch):
    """A file system on which opening or closing the log can be made to fail."""
    faults = types.SimpleNamespace(opening=False, closing=False, loses=False)

    class File(io.FileIO):
        def __init__(self, path, mode):
            if faults.opening and path.name == "log.csv":
                raise PermissionError(errno.EACCES, "another program has it open")
            super().__init__(path, mode)
            self.size = path.stat().st_size

        def close(self):
            fails = faults.closing and not self.closed
            if fails and faults.loses:
                self.truncate(self.size)
            super().close()
            if fails:
                raise OSError(errno.EDQUOT, "the server has refused it")

    monkeypatch.setattr(files, "io", types.SimpleNamespace(FileIO=File))
    monkeypatch.setattr(files, "_PAUSES", ())
    return faults


def values_in(log):
    return pd.read_csv(log, float_precision="round_trip")["value"].tolist()


@pytest.mark.parametrize(("fault", "loses"), [("opening", False), ("closing", False), ("closing", True)])
@pytest.mark.parametrize("until", [20, 31])
def test_a_run_outlasts_a_log_that_cannot_be_written(fault, loses, until, log, drive):
    def fun(x):
        vars(drive).update({fault: 5 <= len(calls.values) < until, "loses": loses})
        return numpy_sphere(x)

    with pytest.warns(UserWarning, match="added later") as caught:
        callback = lambda now: now.nfev == 31 and setattr(drive, fault, False)  # noqa: E731
        result = fwax.minimize(calls := Recorded(fun), PLANE, log=log, callback=callback, **SHORT)
    assert result.nfev == 31 and values_in(log) == calls.values and len(caught) == 1


def test_rows_that_the_log_never_takes_go_beside_it_and_into_the_checkpoint(log, drive):
    def fun(x):
        drive.opening = len(calls.values) >= 5
        return numpy_sphere(x)

    options = SHORT | {"log": log, "checkpoint": log.with_name("run"), "trust_checkpoint": True}
    with pytest.warns(UserWarning, match="added later|last 26 rows are in"):
        fwax.minimize(calls := Recorded(fun), PLANE, **options)
    assert values_in(log) + values_in(log.with_name("log.unwritten.csv")) == calls.values
    drive.opening = False
    fwax.minimize(pytest.fail, PLANE, **options)
    assert values_in(log) == calls.values


def test_a_search_that_is_saved_while_its_log_is_busy_writes_each_row_once(log, drive):
    search, drive.opening = fwax.AskTell(PLANE, log=log, **QUICK), True
    with pytest.warns(UserWarning, match="added later"):
        search.tell([1.0] * len(search.ask()))
    search.save(saved := log.with_name("search"))
    drive.opening = False
    assert fwax.AskTell.load(saved).result.nfev == fwax.AskTell.load(saved).result.nfev == 1
    search.save(saved)
    assert values_in(log) == [1.0]


@pytest.mark.parametrize("line", ["1.0,1.0,0.0", "1.0,1.", "checked by Anna"])
@pytest.mark.parametrize("more_columns", ["", ",fwax_run,fwax_number"])
def test_a_last_line_that_may_be_cut_short_is_neither_trusted_nor_erased(line, more_columns, log):
    log.write_text(f"x[0],x[1],value,seconds{more_columns}\n4.0,4.0,10.0,0.1\n{line}")
    for _ in range(2):
        with pytest.warns(UserWarning, match="line 3"):
            assert fwax.minimize(numpy_sphere, PLANE, known=log, log=log, **SHORT).fun > 0
    lines = log.read_text().splitlines()
    assert lines[2].startswith(line) and len(lines) == 3 + 2 * 31


@pytest.mark.parametrize("line", ["1.0,1.0,0.0\n", "1.0,1.0,0.0,", "1.0,1.0,0.0,,,"])
def test_a_row_that_was_added_by_hand_is_known(line, log):
    fwax.minimize(numpy_sphere, PLANE, log=log, **SHORT)
    log.write_text(log.read_text() + line)
    assert fwax.minimize(numpy_sphere, PLANE, known=log, log=log, **SHORT).x.tolist() == [1, 1]
    assert len(values_in(log)) == 63 and values_in(log)[31] == 0


def test_a_note_in_the_logs_own_columns_hides_no_row(log):
    search = fwax.AskTell(PLANE, log=log, **QUICK)
    search.save(log.with_name("search"))
    log.write_text(log.read_text() + "1.0,1.0,0.0,a week,Anna,first\n")
    search.tell([2.0] * len(search.ask()))
    assert fwax.AskTell.load(log.with_name("search")).result.nfev == 1


def test_variables_may_be_named_run_and_number(log):
    bounds = {"run": (0, 1), "number": (0, 1)}
    first = fwax.minimize(lambda p: p["run"] + p["number"], bounds, log=log, **SHORT)
    assert fwax.AskTell(bounds, known=log, log=log, **QUICK).result.x == first.x


@pytest.mark.slow
@pytest.mark.parametrize("point", [{"a": 5.01, "n": 1}, {"a": 1.0, "n": 2.5}, {"a": np.inf, "n": -7}])
def test_a_value_outside_the_space_is_logged_and_is_not_the_answer(point, log):
    search = fwax.AskTell({"a": (-5, 5), "n": fwax.Box(0, 9, integer=True)}, log=log, **QUICK)
    search.save(log.with_name("search"))
    with pytest.warns(UserWarning, match="outside the bounds"):
        search.tell([point, {"a": 0, "n": 0}], [-1.0, 3.0])
    assert pd.read_csv(log).iloc[0, :3].tolist() == [*point.values(), -1]
    assert search.result.fun == fwax.AskTell.load(log.with_name("search")).result.fun == 3


@pytest.mark.parametrize("how", ["moved", "pickled"])
def test_a_search_without_its_log_is_read_but_takes_no_value(how, log, tmp_path):
    search = fwax.AskTell(PLANE, log=log, **QUICK)
    point, pickled = search.ask(), pickle.dumps(search)
    search.save(tmp_path / "search")
    log = log.rename(tmp_path / "elsewhere.csv")
    with pytest.warns(UserWarning, match="is not there"):
        search = fwax.AskTell.load(tmp_path / "search") if how == "moved" else pickle.loads(pickled)
    with pytest.raises(FileNotFoundError, match="log="):
        search.tell([1.0])
    assert search.pending.tolist() == point.tolist()
    search.save(tmp_path / "search")
    fwax.AskTell.load(tmp_path / "search", log=log).tell([1.0])
    assert values_in(log) == [1.0] and fwax.AskTell.load(tmp_path / "search", log=log).result.nfev == 1


def test_save_replaces_only_a_saved_search_or_an_empty_file(log, tmp_path):
    search = fwax.AskTell(PLANE, log=log, **QUICK)
    search.tell([1.0] * len(search.ask()))
    np.savez(tmp_path / "weights.npz", header=np.ones(3))
    (tmp_path / "link").symlink_to(log)
    for path in (log, tmp_path / "weights.npz", tmp_path / "link"):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="not a saved search"):
            search.save(path)
        assert path.read_bytes() == before
    (tmp_path / "search").touch()
    for _ in range(2):
        search.save(tmp_path / "search")
    assert fwax.AskTell.load(tmp_path / "search").result.fun == 1


def test_two_copies_of_a_search_each_take_up_what_the_other_was_told(log):
    search = fwax.AskTell(PLANE, "spso2007", log=log)
    points = search.ask(2)
    search.save(saved := log.with_name("search"))
    first, second = fwax.AskTell.load(saved), fwax.AskTell.load(saved)
    first.tell(points[:1], [2.0])
    second.tell(points[1:], [1.0])
    first.save(saved)
    search = fwax.AskTell.load(saved)
    assert (search.result.nfev, search.result.fun, len(search.pending)) == (2, 1, 0)


def test_another_runs_constraints_in_the_log_are_not_this_ones(log):
    search = fwax.AskTell(PLANE, log=log, **QUICK)
    search.save(log.with_name("search"))
    search.tell([1.0] * len(search.ask()))
    fwax.minimize(numpy_sphere, PLANE, constraints=lambda x: x, log=log, **SHORT)
    result = fwax.AskTell.load(log.with_name("search")).result
    assert (result.fun, result.violation, result.nfev) == (1, 0, 1)


def test_no_exceptions_text_is_written_to_a_file(log):
    def fun(x):
        raise RuntimeError("simulate --token=SECRET")

    result = fwax.minimize(fun, PLANE, catch=RuntimeError, log=log, checkpoint=log.with_name("run"), **SHORT)
    assert "SECRET" in result.message and not any(b"SECRET" in path.read_bytes() for path in log.parent.iterdir())


def test_files_are_written_where_chmod_is_refused(log, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "this drive has no modes")

    monkeypatch.setattr(os, "chmod", refuse)
    fwax.minimize(numpy_sphere, PLANE, constraints=lambda x: x, log=log, checkpoint=log.with_name("run"), **SHORT)
    assert fwax.AskTell.load(log.with_name("run")).result.nfev == len(values_in(log)) == 31


def test_files_are_written_where_inodes_change(log, monkeypatch):
    look, inodes = pathlib.Path.stat, iter(range(10_000))

    def with_new_inode(path, **options):
        found = look(path, **options)
        return os.stat_result((found[0], next(inodes), *found[2:]))

    monkeypatch.setattr(pathlib.Path, "stat", with_new_inode)
    fwax.minimize(numpy_sphere, PLANE, log=log, checkpoint=log.with_name("run"), **SHORT)
    assert fwax.AskTell.load(log.with_name("run")).result.nfev == len(values_in(log)) == 31


def test_a_child_that_inherits_the_log_does_not_keep_its_lock(log):
    with files.locked(log) as file:
        inherited = os.dup(file.fileno())  # it shares the lock, as a forked child's descriptor does
    writer = threading.Thread(target=fwax.minimize, args=(numpy_sphere, PLANE), kwargs=SHORT | {"log": log})
    writer.start()
    writer.join(60)
    has_stalled = writer.is_alive()
    os.close(inherited)
    assert not has_stalled and len(values_in(log)) == 31


def test_a_resumed_run_takes_up_the_rows_of_its_log_that_others_wrote(tmp_path):
    log, terms = tmp_path / "log.csv", QUICK | {"checkpoint": tmp_path / "run.npz"}

    def resumed(budget, **known):
        return fwax.minimize(numpy_sphere, PLANE, log=log, **terms | {"budget": budget}, **known)

    assert resumed(30).fun > 0
    unbroken = fwax.minimize(numpy_sphere, PLANE, **QUICK | {"budget": 40})
    assert resumed(40, known=log).fun == unbroken.fun
    with log.open("a") as file:
        file.write("1.5,1.5,0\n")
    assert (result := resumed(50, known=log)).fun == 0 and result.nfev == 50
