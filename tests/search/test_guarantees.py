"""The guarantees, over random spaces, budgets, failures, stops and resumes. The examples are the same in every run."""

import concurrent.futures
import contextlib
import pickle
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_result
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import fwax

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40, phases=[Phase.generate])
# Sizes and kinds are few, since each takes a compilation. All numbers are free.
ALGORITHMS = [fwax.CoFFWA(fireworks=2, sparks=6), fwax.GPUFWA(fireworks=2, sparks=2, greedy_steps=2)]


@st.composite
def spaces(draw):
    low = draw(st.floats(1e-3, 1e3))
    high = low + draw(st.sampled_from([0, 1e-9, 1, 1e6]))
    count = fwax.Box(-1, draw(st.integers(-1, 9)), integer=True)
    if draw(st.booleans()):
        return {"b": fwax.Box(low, high, (2,), log=[True, False]), "a": count, "c": fwax.Choice(["x", "y"])}
    return {"b": fwax.Box(-high, -low, (2,))}


def digest(point):
    return zlib.crc32(repr({name: np.asarray(value).tolist() for name, value in point.items()}).encode())


class Untidy:
    """Deterministic, with NaN, infinities and caught exceptions at some points, and crashes at some calls."""

    def __init__(self, bounds, bad_share, crashes=()):
        self.bounds, self.bad_share, self.crashes, self.values = bounds, bad_share, dict(crashes), []

    def value(self, point):
        return (
            [np.nan, np.inf, np.nan][digest(point) % 3] if digest(point) % 100 < self.bad_share else digest(point) % 999
        )

    def __call__(self, point):
        assert list(point) == list(self.bounds)
        for name, variable in self.bounds.items():
            if isinstance(variable, fwax.Box):
                assert np.all((variable.low <= point[name]) & (point[name] <= variable.high))
        if (crash := self.crashes.pop(len(self.values), None)) is not None:
            raise crash
        self.values.append(self.value(point))
        if np.isnan(self.values[-1]) and digest(point) % 3 == 0:
            raise ArithmeticError
        return self.values[-1]


def assert_guarantees(result, fun, budget):
    finite = [value for value in fun.values if np.isfinite(value)]
    assert result.nfev == len(fun.values) <= budget and result.success == bool(finite)
    assert result.nfev == budget or result.status in (fwax.Status.TARGET, fwax.Status.EXHAUSTED) or not finite
    if finite:
        assert result.fun == min(finite) == fun.value(result.x) == result.history[-1]
    assert np.all(np.diff(result.history_nfev) > 0) and np.all(result.history[1:] <= result.history[:-1])


runs = st.fixed_dictionaries(
    {
        "bounds": spaces(),
        "algorithm": st.sampled_from(ALGORITHMS),
        "budget": st.integers(1, 90),
        "seed": st.integers(0, 2**40),
        "target": st.none() | st.floats(0, 50),
    }
)
bad_shares = st.sampled_from([0, 30, 60])


@pytest.mark.slow
@seeded
@given(
    runs,
    bad_shares,
    st.dictionaries(st.integers(0, 60), st.sampled_from([KeyboardInterrupt, OSError]), max_size=3),
    st.sets(st.integers(1, 8), max_size=2),
    st.booleans(),
)
def test_stops_and_crashes_change_nothing(run, bad_share, crashes, stops, threaded):
    plain, fun = Untidy(run["bounds"], bad_share), Untidy(run["bounds"], bad_share, {} if threaded else crashes)
    whole = fwax.minimize(plain, catch=ArithmeticError, **run)
    assert_guarantees(whole, plain, run["budget"])
    with tempfile.TemporaryDirectory() as folder, concurrent.futures.ThreadPoolExecutor(2) as pool:
        files = {"checkpoint": Path(folder, "run"), "log": Path(folder, "log"), "trust_checkpoint": True}
        options = run | files | {"workers": pool if threaded else None, "catch": ArithmeticError}
        result = None
        while result is None or result.status == fwax.Status.CALLBACK:
            with contextlib.suppress(KeyboardInterrupt, OSError):
                result = fwax.minimize(fun, callback=lambda now: now.nit in stops, **options)
        assert len(pd.read_csv(files["log"])) == result.nfev
    assert_guarantees(result, fun, run["budget"])
    assert_same_result(result, whole)


@pytest.mark.slow
@seeded
@given(runs, bad_shares, st.integers(0, 40), st.randoms(use_true_random=False))
def test_any_order_of_asking_and_telling_gives_the_same_search(run, bad_share, more, random):
    def finish(search, fun, hurried):
        while not search.done:
            search.ask(random.randint(1, 5) if hurried else None)
            search = pickle.loads(pickle.dumps(search)) if hurried and random.random() < 0.1 else search
            points = (
                random.sample(search.pending, random.randint(1, len(search.pending))) if hurried else search.pending
            )
            fun.values += map(fun.value, points)
            search.tell(fun.values[-len(points) :], points=points)
        return search

    searches = []
    for hurried in (False, True):
        fun = Untidy(run["bounds"], bad_share)
        search = finish(fwax.AskTell(**run), fun, hurried)
        assert_guarantees(search.result, fun, run["budget"])
        search.extend(run["budget"] + more)
        searches.append(finish(search, fun, hurried))
        assert_guarantees(searches[-1].result, fun, run["budget"] + more)
    if run["bounds"]["b"].low < run["bounds"]["b"].high:  # else when untried points are queued depends on the order
        assert_same_result(*(search.result for search in searches))
