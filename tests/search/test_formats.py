"""What a release stored opens whole. tests/data holds samples that each format's own release wrote."""

import concurrent.futures
import json
import pickle
import re
import shutil
import zipfile

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from data.make_samples import sample_algorithms, values_for
from helpers import (
    BOX,
    DATA,
    PLANE,
    QUICK,
    ROOT,
    Recorded,
    assert_same_result,
    jax_sphere,
    numpy_sphere,
    run_python,
    usually_slow,
)

import fwax
from fwax._algorithms.interface.algorithm import revision

GFWA = {"algorithm": fwax.GFWA(sparks=10), "budget": 300}
REVISED = ("shaped", "guided-descent")
# One algorithm with one batch a generation, one with two, and one for several objectives.
TYPICAL = ("gfwa", "coffwa", "mofoa")


def sample(archive_name, name, folder):
    with zipfile.ZipFile(DATA / archive_name) as archive:
        path = archive.extract(name, folder)
    with np.load(path) as arrays:
        return path, dict(arrays)


@pytest.mark.parametrize("name", usually_slow([name for name in sample_algorithms() if name != "pareto"], TYPICAL))
def test_version_1_opens_whole(name, tmp_path):
    """Each file is a search of `numpy_sphere` in two variables, saved between an ask and its tell."""
    path, old = sample("checkpoints_v1.zip", name, tmp_path)
    search = fwax.AskTell.load(path, algorithm=fwax.GuidedDescent() if name == "guided-descent" else None)
    np.testing.assert_array_equal(search.ask(), old["0/pause/inside"][old["0/pause/live"]])
    search.save(path)
    with np.load(path) as new:
        assert new["search0/best/value"] == old["0/course/tally/fun"] and new["search0/history/nfev"].any()
        told = 64 * (name == "guided-descent")  # it starts again, so its open generation's first batch counts
        assert json.loads(new["header"].tobytes())["searches"][0]["nfev"] == old["0/course/tally/nfev"] + told
        leaves = [old[member] for member in old if member.startswith("0/course/swarm/") and name not in REVISED]
        for number, leaf in enumerate(leaves):
            np.testing.assert_array_equal(new[f"search0/swarm/{number}"], leaf)


@pytest.mark.parametrize(
    ("name", "fun", "options", "calls"),
    [
        ("finished", numpy_sphere, {}, 0),
        ("compiled", jax_sphere, {}, None),
        ("crashed", numpy_sphere, {"constraints": lambda x: x[0] - 1, "x0": [0, 0]}, 300 - 59),
        ("crashed at once", numpy_sphere, {}, 300),
    ],
)
def test_version_1_ends_as_an_unbroken_run_does(name, fun, options, calls, tmp_path):
    path, counted = sample("minimize_v1.zip", name, tmp_path)[0], fun if calls is None else Recorded()
    resumed, whole = (
        fwax.minimize(counted, PLANE, checkpoint=path, **GFWA | options),
        fwax.minimize(fun, PLANE, dtype="float64", **GFWA | options),
    )
    assert (resumed.nfev, resumed.nit, resumed.compiled) == (whole.nfev, whole.nit, whole.compiled)
    np.testing.assert_allclose(resumed.history, whole.history, rtol=1e-6)
    assert calls is None or len(counted.values) == calls + (calls < 300), "one call checks the saved best"
    assert fwax.minimize(fun, PLANE, checkpoint=path, **GFWA | options | {"budget": 2_000}).fun < resumed.fun


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default crashed", "default finished"])
def test_version_1_of_the_default_goes_on_from_its_best_point(name, tmp_path):
    (path, old), fun = sample("minimize_v1.zip", name, tmp_path), Recorded()
    done = int(old["0/course/tally/nfev"] + old.get("0/answered", np.zeros(1)).sum())
    assert fwax.AskTell.load(path).result.nfev == done and fwax.AskTell.load(path).done == (name == "default finished")
    result = fwax.minimize(fun, PLANE, checkpoint=path, budget=600, trust_checkpoint=True)
    assert result.nfev == 600 == done + len(fun.values) and result.fun < 1e-9 and result.nit > old["0/course/tally/nit"]
    assert result.history[0] == old["0/course/history"][0]
    if "0/pause/x" in old:
        waiting = old["0/pause/inside"][old["0/pause/live"] & ~old["0/answered"]]
        np.testing.assert_array_equal(fun.points[: len(waiting)], waiting)


def test_version_1_resumes_in_the_middle_of_its_polish(tmp_path):
    path, fun = shutil.copy(DATA / "polishing_v1.npz", tmp_path), Recorded()
    result = fwax.minimize(fun, BOX, checkpoint=path, polish=True, algorithm="gfwa", budget=1_000)
    assert result.fun < 1e-12 and len(fun.values) < 100 and result.nfev > 900


def header_of(arrays):
    return json.loads(arrays["header"].tobytes()) | {"fwax": None}


def is_revised(header, algorithm):
    return header["searches"][0]["revision"] != revision(algorithm)


@pytest.mark.parametrize("name", usually_slow(sample_algorithms(), [*TYPICAL, "shaped"]))
def test_version_2_opens_whole(name, tmp_path):
    (path, old), algorithm = sample("checkpoints_v2.zip", name, tmp_path), sample_algorithms()[name]
    search = fwax.AskTell.load(path, algorithm=algorithm)
    np.testing.assert_array_equal(search.pending, old.get("pending/x", np.zeros((0, 2))))
    search.save(path)
    with np.load(path) as new:
        kept = [member for member in old if re.match("search0/(?!swarm)|first", member)]
        leaves = [old[member] for member in old if member.startswith("search0/swarm")]
        if is_revised(header_of(old), algorithm):
            kept, leaves = [member for member in kept if member.startswith("first")], []
            assert new["search0/best/value"] <= old["search0/best/value"]
        for member in kept:
            np.testing.assert_array_equal(new[member], old[member], member)
        for number, leaf in enumerate(leaves):
            np.testing.assert_array_equal(new[f"search0/swarm/{number}"], leaf)
    if name in ("gfwa", "mofoa", "shaped") and len(search.pending):
        before = search.result.nfev + len(search.pending)
        search.tell(values_for(name, search.pending))
        assert search.result.nfev == before


def names_in(archive_name):
    with zipfile.ZipFile(DATA / archive_name) as archive:
        return archive.namelist()


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("name", usually_slow(names_in("checkpoints_v4.zip"), TYPICAL))
def test_versions_3_and_4_keep_their_members(version, name, tmp_path):
    """A refactor that renames a member, or changes a swarm without raising its revision, fails here."""
    (path, stored), algorithm = sample(f"checkpoints_v{version}.zip", name, tmp_path), sample_algorithms()[name]
    search = fwax.AskTell.load(path, algorithm=algorithm)
    np.testing.assert_array_equal(search.pending, stored["ledger/x"][stored["ledger/status"] == 1])
    search.save(path)
    with np.load(path) as again:
        written = header_of(again)
        if not is_revised(header := header_of(stored), algorithm):
            assert set(again) == set(stored) and written["searches"] == header["searches"]
            assert version < written["version"] or written == header
            for member in set(stored) - {"header"}:
                np.testing.assert_array_equal(again[member], stored[member], member)

    page = (ROOT / "docs" / "formats.md").read_text("utf-8")
    words = {re.sub(r"\d+$", "", part) for member in stored for part in member.partition("/swarm/")[0].split("/")}
    assert not [
        word for word in [*words, *written, *written["searches"][0]] if not re.search(rf"[`/]{word}\d?\b", page)
    ]


@pytest.mark.parametrize("name", usually_slow(TYPICAL, ["gfwa"]))
@pytest.mark.parametrize("change", ["revision", "shapes", "batches"])
def test_a_changed_algorithm_keeps_the_answer_counters_history_and_pending_points(name, change, tmp_path):
    path, stored = sample("checkpoints_v3.zip", name, tmp_path)
    before, header = fwax.AskTell.load(path), header_of(stored)
    if change == "revision":
        header["searches"][0]["revision"] -= 1
    elif change == "shapes":
        stored["search0/swarm/0"] = np.zeros(99)
    else:
        batch = {member: rows for member, rows in stored.items() if member.startswith("search0/batch/")}
        stored |= {member: np.concatenate([rows, np.zeros_like(rows)]) for member, rows in batch.items()}
    stored |= {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), "told/of a later feature": np.ones(3)}
    np.savez(tmp_path / "changed.npz", **stored)
    after = fwax.AskTell.load(tmp_path / "changed.npz")
    np.testing.assert_array_equal(after.pending, before.pending)
    np.testing.assert_array_equal(
        after.result.fun.min(axis=0) if name == "mofoa" else after.result.fun, np.min(before.result.fun, axis=0)
    )
    assert (after.result.nfev, after.result.history[0]) == (before.result.nfev, before.result.history[0])
    for _ in range(3):
        count = after.result.nfev + len(after.ask())
        after.tell(values_for(name, after.pending))
        assert after.result.nfev == count


@pytest.mark.parametrize("order", [list, sorted])
def test_version_2_takes_up_what_its_log_was_told_later(order, tmp_path):
    """The sample knew one point, and was saved with 13 more told and 3 pending. Then two of those were told."""
    with zipfile.ZipFile(DATA / "campaign_v2.zip") as archive:
        archive.extractall(tmp_path)
    reorder(tmp_path / "log.csv", order)
    search = fwax.AskTell.load(tmp_path / "search.npz")
    assert (search.result.nfev, search.result.fun, len(search.pending)) == (15, -2, 1)


@pytest.fixture
def campaigns(tmp_path):
    """Checkpoints and saved searches of version 3, with their logs, whose rows have no numbers."""
    with zipfile.ZipFile(DATA / "campaigns_v3.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def reorder(log, order):
    header, *lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join([header, *order(lines)]))


@pytest.mark.parametrize("order", [list, sorted])
@pytest.mark.parametrize("name", ["search.csv", "renamed.csv"])
def test_version_3_takes_up_what_its_log_was_told_later_and_extends_it(name, order, campaigns):
    """Saved with 11 points told and 3 pending. Then two of those were told, a new one, and one never asked for."""
    reorder(log := (campaigns / "search.csv").rename(campaigns / name), order)
    before = pd.read_csv(log)
    search = fwax.AskTell.load(campaigns / "search.npz", log=log)
    assert (search.result.nfev, search.result.fun, len(search.pending)) == (14, -2, 1)
    search.tell(search.pending, [-3.0])
    search.tell(search.ask(2), [1.0, 2.0])
    for _ in range(2):
        search = fwax.AskTell.load(campaigns / "search.npz", log=log)
        assert (search.result.nfev, search.result.fun, len(search.pending)) == (17, -3, 0)
        search.save(campaigns / "search.npz")
    pd.testing.assert_frame_equal(pd.read_csv(log)[list(before)][:-3], before)


@pytest.mark.parametrize("order", [list, sorted])
@pytest.mark.parametrize("name", ["killed", "asynchronous", "finished"])
def test_version_3_of_minimize_repeats_no_call_of_its_log(name, order, campaigns):
    reorder(log := campaigns / f"{name}.csv", order)
    fun, logged = Recorded(), pd.read_csv(log)
    options = QUICK | {"budget": 100, "log": log, "checkpoint": campaigns / f"{name}.npz", "trust_checkpoint": True}
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        workers = {"workers": pool, "asynchronous": 3} if name == "asynchronous" else {}
        result = fwax.minimize(fun, PLANE, **options | workers)
    assert len(logged) + len(fun.values) == result.nfev == len(pd.read_csv(log)) == 100
    assert (
        result.fun == pytest.approx(pd.read_csv(log)["value"].min()) and result.nfailed == logged["value"].isna().sum()
    )
    assert b"separates" not in options["checkpoint"].read_bytes()
    if name == "killed":
        assert_same_result(result, fwax.minimize(numpy_sphere, PLANE, **QUICK | {"budget": 100}))


def test_version_3s_digests_of_functions_are_passed_over(campaigns):
    code = {"bounds": fwax.Choice([np.sin, np.cos]), "algorithm": fwax.EFWA(floor=optax.linear_schedule(0.1, 0, 1))}
    assert len(fwax.AskTell.load(campaigns / "code.npz", **code).pending)


@pytest.mark.slow
def test_version_3_opens_though_its_kinds_have_other_settings_now(tmp_path):
    (path := tmp_path / "run").write_bytes((DATA / "kinds_v3.npz").read_bytes())
    options = {"algorithm": fwax.ShapedFWA(kinds=[fwax.kinds.Differential()]), "checkpoint": path}
    assert fwax.minimize(numpy_sphere, PLANE, budget=60, **options).fun == 0.09608020992925614
    assert fwax.minimize(numpy_sphere, PLANE, budget=600, **options).fun < 0.01 * 0.09608020992925614


def test_version_4_takes_up_its_numbered_rows(tmp_path):
    with zipfile.ZipFile(DATA / "campaign_v4.zip") as archive:
        archive.extractall(tmp_path)
    reorder(tmp_path / "log.csv", sorted)
    search = fwax.AskTell.load(tmp_path / "search.npz")
    assert (search.result.nfev, search.result.fun, len(search.pending)) == (4, -2, 1)


with zipfile.ZipFile(DATA / "answers_v3.zip") as archive:
    ANSWERS = json.loads(archive.read("results.json"))
TIMES = np.linspace(0, 1, 8)


@pytest.mark.slow
@pytest.mark.parametrize("is_changed", [False, True], ids=["as stored", "revised"])
@pytest.mark.parametrize("name", usually_slow(ANSWERS, [name for name in ANSWERS if name.startswith("bbfwa")]))
def test_version_3_keeps_its_answer_with_its_errors_and_goes_on(name, is_changed, tmp_path):
    """Noisy searches, fits and searches with a scale, each with the result that its release gave."""
    path, stored = sample("answers_v3.zip", name, tmp_path)
    header, answer = header_of(stored), ANSWERS[name]
    header["searches"][0]["revision"] -= is_changed
    if "noisy midway" in name and (is_changed or "shaped" in name):
        # Only the stored algorithm could say what it makes of the open batch, so the last whole one's answer stands.
        answer = answer | {"x": stored["search0/best/x"], "fun": stored["search0/best/value"]}
    np.savez(path := f"{path}.npz", **stored | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    for _ in range(2):
        search = fwax.AskTell.load(path, algorithm=fwax.GuidedDescent(sparks=10) if "descent" in name else None)
        for field, expected in answer.items():
            found = search.pending.tolist() if field == "pending" else getattr(search.result, field)
            assert found is None if expected is None else np.allclose(found, expected, equal_nan=True), field
        assert search.done == name.endswith("finished")
        search.save(path)
    search.extend(800)
    while not search.done:
        x = search.ask()
        misfits = x[:, :1] + x[:, 1:] * TIMES - (1 + 2 * TIMES + 0.1 * np.sin(9 * TIMES))
        search.tell(misfits if " fit " in name else list(map(numpy_sphere, x)))
    result, noise = search.result, 0.3 * ("noisy" in name)
    assert result.nfev == 800 and result.fun <= ANSWERS[name]["fun"] + noise
    assert " fit " not in name or np.allclose(result.x_error, [0.0482, 0.0807], rtol=0.01)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_later_releases_pickles_load_and_go_on(release):
    found = pickle.loads((DATA / f"objects_{release}.pickle").read_bytes())
    assert "nfev: 300" in repr(found["result"]) and found["result"].success
    assert found["algorithms"].pop("mofoa") == fwax.MOFOA(archive=7)
    assert found["algorithms"] == {name: fwax.ALGORITHMS[name]() for name in found["algorithms"]}
    assert fwax.Problem(sum, found["bounds"]).dim == 2
    found["search"].tell([1.0, -1.0, 2.0])
    assert (found["search"].result.nfev, found["search"].result.fun) == (4, -1)


def test_a_releases_pickles_load_in_a_process_that_has_not_imported_fwax():
    check = f"""
import pickle, pathlib
found = pickle.loads(pathlib.Path({str(DATA / "objects_0.1.0.pickle")!r}).read_bytes())
import fwax
result = found["result"]
assert result.success and result.status is fwax.Status.BUDGET and result.nfailed == 0 and "budget" in result.message
assert "nfev: 300" in repr(result) and result.aux is None and fwax.Problem(sum, found["bounds"]).dim == 2
assert found["algorithms"].pop("mofoa") == fwax.MOFOA(archive=7)
assert found["algorithms"] == {{name: make() for name, make in fwax.ALGORITHMS.items()}}
"""
    run_python("-c", check)


def drawn(x):
    return jax.numpy.sum((x - jax.random.normal(jax.random.key(1), (2,))) ** 2)


@pytest.mark.parametrize(
    ("name", "fun", "options"),
    [
        ("compiled", jax_sphere, {"dtype": "float64"}),
        ("plain", jax_sphere, {"dtype": "float64", "jit": False}),
        ("numpy", numpy_sphere, {}),
        ("compiled in float32", drawn, {}),
        ("plain in float32", drawn, {"jit": False}),
    ],
)
def test_version_3_resumes_in_the_precision_that_it_began_in(name, fun, options, tmp_path):
    """Each run was begun with no `dtype`, and stopped after nine generations."""
    path, whole = sample("precisions_v3.zip", name, tmp_path)[0], fwax.minimize(fun, PLANE, **GFWA | options)
    for _ in range(2):
        resumed = fwax.minimize(fun, PLANE, checkpoint=path, **GFWA)
        assert (resumed.precision, resumed.compiled, resumed.nit) == (whole.precision, whole.compiled, whole.nit)
        assert resumed.fun == pytest.approx(whole.fun, rel=1e-9 if "dtype" in options else 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot follow an equality")
@pytest.mark.parametrize("when", ["midway", "finished"])
@pytest.mark.parametrize("name", ["stochastic", "equality"])
def test_version_3_goes_on_with_a_key_and_keeps_its_fixed_tolerance(name, when, tmp_path):
    def keyed(x, key):
        return jax_sphere(x) + 0.1 * jax.random.normal(key)

    path, stored = sample("terms_v3.zip", f"{name} {when}", tmp_path)
    terms = {"stochastic": True} if name == "stochastic" else {"equalities": lambda x: 1e-7 * (x[0] - 1)}
    options = QUICK | terms | {"checkpoint": path, "dtype": "float32", "jit": when == "finished"}
    for budget in (600, 900):
        result = fwax.minimize(keyed if name == "stochastic" else jax_sphere, PLANE, **options | {"budget": budget})
        if (when, budget) == ("finished", 600):
            assert result.fun == stored["search0/best/value"] and (result.x == stored["search0/best/x"]).all()
        assert result.success and result.nfev == budget and numpy_sphere(result.x) < 0.1
    assert name == "equality" or abs(result.fun - numpy_sphere(result.x)) < 3 * result.fun_error < 0.1
