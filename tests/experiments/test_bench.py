import json
import shutil
import time

import jax
import numpy as np
import pytest
from helpers import DATA, start_python

import fwax
from fwax._cli import main
from fwax._cli.specs import read_algorithms
from fwax.experiments._running.benchmarks import read_benchmark

OWN_MODULE = """
import fwax
class Mine(fwax.BBFWA):
    calm: float = 1.0
    def generation(self, key, swarm, arena):
        return super().generation(key, swarm._replace(amplitude=swarm.amplitude * self.calm), arena)
"""
SMALL = {"functions": [8], "runs": 3, "budget": 500}


@pytest.mark.slow
def test_killed_bench_ends_with_the_same_numbers(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(OWN_MODULE)
    command = (
        "-m fwax bench cec2013 --algorithms bbfwa,own=mine:Mine(sparks=9,calm=0.99) --dim 2 --runs 3 --functions 1,3"
    )
    killed = start_python(*command.split(), "--out", "broken", "--workers", 2, cwd=tmp_path)
    while not list(tmp_path.glob("broken/cells/*.csv")):
        assert killed.poll() is None, killed.communicate()
        time.sleep(0.01)
    killed.kill()
    killed.communicate(timeout=60)  # the pipes close only when the workers have gone too
    assert len(list(tmp_path.glob("broken/cells/*.csv"))) < 4
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for folder in ("broken", "whole"):
        assert main([*command.split()[2:], "--out", folder, "--workers", "1"]) == 0
    text = (tmp_path / "whole/results.csv").read_text()
    assert (tmp_path / "broken/results.csv").read_text() == text and len(text.splitlines()) == 13


def test_runs_are_those_of_run_many_and_other_settings_are_refused(tmp_path, float64):
    results = fwax.experiments.bench("classic", ["bbfwa"], tmp_path, seed=4, **SMALL)
    expected = fwax.run_many(jax.random.fold_in(jax.random.key(4), 8), fwax.suites.classic(8), "bbfwa", 500, 3).fun
    for source in (results, fwax.experiments.load(tmp_path), fwax.experiments.load(tmp_path / "results.csv")):
        np.testing.assert_array_equal(source.cells["bbfwa", "8"].errors, expected)
    before = (tmp_path / "settings.json").read_text()
    assert json.loads(before)["versions"][0]["jax"] == jax.__version__
    with pytest.raises(ValueError, match="seed 4, not 0"):
        fwax.experiments.bench("classic", ["bbfwa"], tmp_path, **SMALL)
    with pytest.raises(ValueError, match="other settings"):
        fwax.experiments.bench("classic", {"bbfwa": fwax.BBFWA(sparks=9)}, tmp_path, seed=4, **SMALL)
    assert (tmp_path / "settings.json").read_text() == before


def test_format_1_opens_whole_and_can_be_extended(tmp_path):
    folder = shutil.copytree(DATA / "results_v1", tmp_path / "results")
    old = fwax.experiments.load(DATA / "results_v1/results.csv").cells["bbfwa", "8"]
    results = fwax.experiments.bench("classic", {"bbfwa": "bbfwa", "=new": "mfwa"}, folder, **SMALL)
    np.testing.assert_array_equal(results.cells["bbfwa", "8"].errors, old.errors)
    assert results.algorithms == fwax.experiments.load(folder / "results.csv").algorithms == ["bbfwa", "=new"]
    cell = next(folder.glob("cells/bbfwa*"))
    cell.write_text(cell.read_text()[:-5])
    with pytest.raises(ValueError, match="damaged; delete it"):
        fwax.experiments.load(folder)


def test_format_2_opens_whole():
    results = fwax.experiments.load(DATA / "results_v2")
    assert results.measures == {"bowl": "error", "disc": "score"} and results.libraries["de"].startswith("scipy 1.")
    summary = fwax.experiments.load(DATA / "results_v2/results.csv")
    assert summary.measures == results.measures and summary.cells.keys() == results.cells.keys()
    for key, cell in results.cells.items():
        assert cell.mean == summary.cells[key].mean and cell.seconds.shape == (2,) and len(cell.curves) == 2
        assert (cell.violations is None) == (summary.cells[key].violations is None) == (key[1] == "bowl")


def test_a_folder_does_not_mix_two_revisions(tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "results_v1", tmp_path / "results")
    monkeypatch.setattr("fwax.experiments._running.entrants.revision", lambda algorithm: 2)
    assert fwax.experiments.bench("classic", ["bbfwa"], folder, **SMALL).libraries == {"bbfwa": "fwax 0.1.0"}
    with pytest.raises(ValueError, match="at revision 1.*revision 2.*new label"):
        fwax.experiments.bench("classic", ["bbfwa"], folder, **SMALL | {"functions": [8, 9]})


def test_classic_takes_a_dimension_and_keeps_its_planar_functions(tmp_path):
    seen = []

    def solve(fun, bounds, budget, seed):
        seen.append(fun(bounds[:, 0] * 0 + 1))

    results = fwax.experiments.bench("classic", [solve], tmp_path, functions=[1, 9], dim=7, runs=1, workers=1)
    assert seen == [7, 1873] and "two variables" in results.notes[0]
    assert [row.split(",")[5] for row in (tmp_path / "results.csv").read_text().splitlines()] == ["dim", "7", "2"]


def test_bbob_has_an_instance_per_run(tmp_path):
    import ioh

    def centre(fun, bounds, budget, seed):
        fun(bounds.mean(axis=1))

    options = {"functions": [3], "dim": 2, "runs": 3, "budget": 500, "workers": 1}
    cells = fwax.experiments.bench("bbob", [centre, "bbfwa"], tmp_path, **options).cells
    problems = [ioh.get_problem(3, instance, 2) for instance in (1, 2, 3)]
    assert cells["centre", "3"].errors.tolist() == [problem([0, 0]) - problem.optimum.y for problem in problems]
    assert 0 < cells["bbfwa", "3"].mean < cells["centre", "3"].mean


def test_lists_on_the_command_line():
    assert list(read_benchmark("classic", ["1-3", " F11"], None, None, None)[1]) == ["1", "2", "3", "11"]
    found = read_algorithms("GFWA, ds = gfwa(mask=half, sigma=0.1),fwax:AFWA")
    assert found == {"gfwa": fwax.GFWA(), "ds": fwax.GFWA(mask="half", sigma=0.1), "fwax:AFWA": fwax.AFWA()}
    assert read_algorithms("de(mutation=(0.5, 1)),gfwa,")["de(mutation=(0.5, 1))"].settings == {"mutation": (0.5, 1)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--algorithms gfaw", "Did you mean 'gfwa'"),
        ("--algorithms gfwa(sprks=3)", "sprks"),
        ("--algorithms gfwa(sparks=3,bbfwa", "cannot read"),
        ("--algorithms nowhere:Mine", "cannot load"),
        ("--algorithms gfwa --functions 29", "from 1 to 28"),
        ("--algorithms gfwa --dim 7", "dim must be"),
        ("--algorithms gfwa --runs 0", "runs must be"),
        ("--algorithms fwax:MOFOA", "several objectives"),
        ("--algorithms cmaes", "Did you mean 'cma-es'"),
        ("--algorithms l-shade(memory=3)", "Did you mean 'memory_size'"),
        ("--algorithms os.path:basename", "a solver takes (fun, bounds, budget, seed)"),
    ],
)
def test_bad_commands_write_nothing(arguments, message, tmp_path, capsys):
    assert main(["bench", "cec2013", "--out", str(tmp_path / "out"), *arguments.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
