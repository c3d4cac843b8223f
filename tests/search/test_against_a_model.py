"""A campaign is driven at random, through saves, kills, full disks and edits of its log, against a plain dict.

FWAX_MODEL_RUNS=20 makes that many runs of every space with every algorithm, with and without noise and constraints.
"""

import contextlib
import csv
import errno
import io
import itertools
import os
import random
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK

import fwax
from fwax._storage import log

pytestmark = pytest.mark.filterwarnings("ignore:tell. a point is near a pending one")
SPACES = {
    "plane": {"a": (-5, 5), "b": (-5, 5)},
    "mixed": {"a": fwax.Box(1e-4, 1, log=True), "b": fwax.Choice([None, 5, "wide"])},
    "discrete": {"a": fwax.Box(0, 1.1, step=0.1), "b": fwax.Choice([None, 5, "wide"])},
}
ALGORITHMS = {
    "bbfwa": QUICK["algorithm"],
    "coffwa": fwax.CoFFWA(fireworks=2, sparks=6),
    "front": fwax.MOFOA(archive=20, fireworks=4),
    "default": fwax.ShapedFWA(),
}
CASES = [
    ("plane", "bbfwa", False, True),
    ("discrete", "bbfwa", False, False),
    ("discrete", "bbfwa", True, False),
    ("mixed", "front", False, False),
    pytest.param("discrete", "default", False, False, marks=pytest.mark.slow),
]
if RUNS := int(os.environ.get("FWAX_MODEL_RUNS", 0)):
    CASES = [c for c in itertools.product(SPACES, ALGORITHMS, *[(False, True)] * 2) if c[1:3] != ("front", True)]


class Killed(BaseException):
    pass


class Evaluation(NamedTuple):
    point: dict
    values: list
    constraint: float
    is_paid: bool


class Model:
    """`told` has every evaluation that the search must know, by its first value, which no other has."""

    def __init__(self, folder, monkeypatch, seed, space, algorithm, noisy, constrained):
        self.random, self.monkeypatch, self.space = random.Random(seed), monkeypatch, space
        self.noisy, self.constrained, self.several = noisy, constrained, algorithm == "front"
        self.log, self.file, self.budget = folder / "log.csv", folder / "search", self.random.randint(5, 80)
        options = {"budget": self.budget, "seed": seed, "noisy": noisy, "log": self.log}
        self.search = fwax.AskTell(SPACES[space], ALGORITHMS[algorithm], **options)
        self.told, self.unlogged, self.is_loaded = {}, set(), False
        self.save()

    def ask(self):
        count, before = self.random.choice([None, 1, 2, 7]), self.search.pending
        if count or not self.search.done:
            points = self.search.ask(count)
            assert self.search.pending == (before + points if count else points) and len(points) <= (count or np.inf)
            assert count or points, "a search that is not done has something to evaluate"

    def tell(self):
        pending = self.search.pending
        if points := self.random.sample(pending, self.random.randint(0, len(pending))):
            self._tell([self._evaluate(point, True) for point in points])

    def tell_unasked(self):
        a = self.random.randrange(12) / 10 if self.space == "discrete" else self.random.uniform(1e-3, 1)
        point = {"a": a, "b": self.random.uniform(-5, 5) if self.space == "plane" else self.random.choice([None, 5])}
        # A loaded search cannot tell a discrete point from one that it handed out after its save.
        if point not in self.search.pending + self._points() and not (self.is_loaded and self.space == "discrete"):
            self._tell([self._evaluate(point, False)])

    def tell_again(self):
        if self.told and not self.noisy:
            again = self.random.choice(list(self.told.values()))
            if again.point not in self.search.pending and self._points().count(again.point) == 1:
                self._call_tell([again])
                with pytest.raises(ValueError, match="cannot be taken back"):
                    self._call_tell([again._replace(values=[value - 1 for value in again.values])])

    def tell_to_a_full_disk(self):
        with self._disk(OSError(errno.ENOSPC, "No space left")), contextlib.suppress(OSError):
            before = set(self.told)
            try:
                self.tell()
            finally:
                self.unlogged |= set(self.told) - before - set(self._logged())

    def die_while_telling(self):
        with self._disk(Killed()), contextlib.suppress(Killed):
            self.tell()
        self.load()

    def die_while_saving(self):
        def fsync(descriptor):
            os.ftruncate(descriptor, self.random.randrange(500))
            raise Killed

        with self.monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(os, "fsync", fsync)
            self.search.save(self.file)
        self.load()

    def save(self):
        self.search.save(self.file)
        self.saved, self.saved_pending = set(self.told), self.search.pending

    def load(self):
        """All that was saved or logged is there."""
        logged = self._logged()
        self.told = {name: each for name, each in self.told.items() if name in self.saved or name in logged}
        self.search, self.is_loaded = fwax.AskTell.load(self.file), True
        if not self.noisy:
            told = [each.point for name, each in self.told.items() if name not in self.saved]
            assert all(point in self.search.pending or point in told for point in self.saved_pending)

    def extend(self):
        self.budget += self.random.randint(0, 20)
        self.search.extend(self.budget)
        self.save()

    def sort_log(self):
        header, *lines = self.log.read_text().splitlines(keepends=True)
        if lines and lines[-1].endswith("\n"):
            self.log.write_text("".join([header, *self.random.sample(lines, len(lines))]))

    def cut_log(self):
        header, *lines = self.log.read_text().splitlines(keepends=True)
        if lines and lines[-1].endswith("\n"):
            before, kept = set(self._logged()), self.random.randrange(max(0, len(lines) - 4), len(lines))
            part = lines[kept][: self.random.randrange(len(lines[kept].rsplit(",", 3)[0]) + 1)]
            self.log.write_text("".join([header, *lines[:kept], part]))
            self.unlogged |= before - set(self._logged())

    def save_log_with_pandas(self):
        if self.log.read_text().endswith("\n"):
            pd.read_csv(self.log).to_csv(self.log, index=self.random.random() < 0.3)

    def check(self):
        logged, result, pending = self._logged(), self.search.result, self.search.pending
        assert len(set(logged)) == len(logged), "logged twice"
        assert set(logged) <= set(self.told), "invented in the log"
        assert set(self.told) - self.unlogged <= set(logged), "missing from the log"
        assert result.nfev == sum(each.is_paid for each in self.told.values()) <= self.budget - len(pending)
        if self.noisy:
            return
        free = [each.point for each in self.told.values() if not each.is_paid]
        assert not [point for point in pending if point in free], "paid for although it is known"
        if self.space == "discrete":
            assert len({str(point) for point in self._points() + pending}) == len(self.told) + len(pending), (
                "paid twice"
            )
        if not self.told:
            assert result.x is None
            return
        best = min(self.told.values(), key=lambda each: (max(each.constraint, 0), each.values[0]))
        found = self.told[self._name(np.ravel(result.fun)[0])]
        assert found == best or 0 < found.constraint == best.constraint
        assert np.ravel(result.x["a"])[0] == pytest.approx(found.point["a"], rel=1e-9)
        assert self.several or result.x["b"] == (
            pytest.approx(found.point["b"]) if self.space == "plane" else found.point["b"]
        )

    def _evaluate(self, point, is_paid):
        value = (point["a"] - 0.3) ** 2 + zlib.crc32(str(point["b"]).encode()) % 3 + self.random.random()
        return Evaluation(
            point, [value, -point["a"]][: 1 + self.several], (point["a"] - 0.5) * self.constrained, is_paid
        )

    def _tell(self, evaluations):
        self.told |= {self._name(each.values[0]): each for each in evaluations}
        self._call_tell(evaluations)

    def _call_tell(self, evaluations):
        points, values, constraints, _ = map(list, zip(*evaluations, strict=True))
        self.search.tell(values, points=points, constraints=constraints if self.constrained else None)

    def _points(self):
        return [each.point for each in self.told.values()]

    def _name(self, value):
        return f"{float(value):.9g}"

    def _logged(self):
        rows = csv.DictReader(io.StringIO(self.log.read_text()))
        whole = (row for row in rows if row["seconds"] is not None and float(row["fwax_run"]) > 0)
        return [self._name(row["value[0]" if self.several else "value"]) for row in whole]

    @contextlib.contextmanager
    def _disk(self, error):
        """It takes some bytes more, and then fails. A process that is killed cannot take them back."""
        room = [self.random.choice([0, self.random.randrange(200)])]

        class Failing(io.FileIO):
            has_failed = False

            def write(self, content):
                if not room[0]:
                    self.has_failed = True
                    raise error
                # A line that lacks only its run or its number is in the log, and yet is told again.
                while content[room[0] :].partition(b"\n")[0].count(b",") < 3 and room[0] < len(content):
                    room[0] += 1
                room[0] -= (written := super().write(content[: room[0]]))
                return written

            def truncate(self, size):
                return None if self.has_failed and isinstance(error, Killed) else super().truncate(size)

        with self.monkeypatch.context() as patch:
            patch.setattr(log, "locked", lambda path: Failing(path, "a+"))
            yield


STEPS = {"ask": 8, "tell": 8, "tell_unasked": 2, "tell_again": 1, "save": 2, "load": 2, "extend": 0.5}
STEPS |= {"tell_to_a_full_disk": 1, "die_while_telling": 1, "die_while_saving": 0.5}
STEPS |= {"sort_log": 1, "cut_log": 0.5, "save_log_with_pandas": 1}


@pytest.mark.slow
@pytest.mark.parametrize(("space", "algorithm", "noisy", "constrained"), CASES)
def test_no_value_is_lost_invented_logged_twice_or_paid_for_twice(
    space, algorithm, noisy, constrained, tmp_path, monkeypatch
):
    for seed in range(RUNS or 3):
        model, steps = Model(tmp_path / str(seed), monkeypatch, seed, space, algorithm, noisy, constrained), []
        for step in model.random.choices(list(STEPS), list(STEPS.values()), k=70):
            steps.append(step)
            try:
                getattr(model, step)()
                model.check()
            except BaseException as error:
                error.add_note(f"seed {seed}, after {' '.join(steps)}")
                raise
