"""A folder notices an edit of the code or data that its results came from, and no other."""

import importlib
import json
import shutil
import sys

import numpy as np
import pytest
from helpers import DATA

import fwax
from fwax import experiments
from fwax._cli import main
from fwax.experiments._store import Store

FILES = {
    "paper.py": '''
import functools, jax, numpy as np, fwax, rules, kit.steps
from rules import Scale

class Variant(fwax.BBFWA):
    def generation(self, key, swarm, arena):
        return super().generation(key, swarm._replace(amplitude=rules.rule(swarm.amplitude)), arena)

def solve(fun, bounds, budget, seed):
    """Tries one point."""
    from late import offset
    CALLS.append(seed)
    fun(rules.rule(bounds[:, 1]) * kit.steps.step() * Scale().factor + offset())

def bowl(centre):
    return lambda x: float(np.sum(rules.WEIGHTS * (x - centre) ** 2))

CALLS = []
problems = {"bowl": fwax.Problem(bowl(0.25), [(-2, 2)] * 2, constraints=lambda x: x[0] - 7)}
''',
    "rules.py": """
import functools, jax, numpy as np
WEIGHTS = np.array([1, 3])

@functools.cache
def inner():
    return 0.5

@jax.jit
def rule(amplitude):
    return amplitude * inner() * 1.5

class Scale:
    @property
    def factor(self):
        return 0.75

def unused():
    return 11
""",
    "late.py": "def offset():\n    return 0.125\n",
    "kit/__init__.py": "",
    "kit/steps.py": "def step(size=0.375):\n    return size\n",
}


@pytest.fixture
def bench(tmp_path, monkeypatch, capsys):
    """Runs the command as a new process would after the edit, and gives its complaint."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kit").mkdir()

    def run(algorithm, old="", new=""):
        assert sum(text.count(old) for text in FILES.values()) == 1 or not old
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
            sys.modules.pop(name.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None)
        importlib.invalidate_caches()
        command = f"bench paper:problems --out out --runs 1 --budget 5 --workers 1 --quiet --algorithms {algorithm}"
        status, complaint = main(command.split()), capsys.readouterr().err
        assert bool(status) == bool(complaint)
        return complaint

    return run


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("* 1.5", "* 1.6", "rules.rule"),
        ("return 0.5", "return 0.6", "inner"),
        ("0.75", "0.8", "factor"),
        ("0.125", "0.2", "late.offset"),
        ("0.375", "0.4", "kit.steps.step"),
        ("[1, 3]", "[1, 4]", "rules.WEIGHTS"),
        ("bowl(0.25)", "bowl(0.5)", "centre"),
        ("x[0] - 7", "x[0] - 8", "constraints"),
        ("(-2, 2)", "(-2, 3)", "bounds"),
    ],
)
def test_an_edit_of_what_is_used_is_named(bench, old, new, part):
    assert not bench("paper:solve") and part in bench("paper:solve", old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("@jax.jit", "# A comment.\n\n\n@jax.jit"),
        ("Tries one point", "Tries a point"),
        ("amplitude * inner()", "(amplitude  *  inner())"),
        ("return 11", "return 12"),
        ("CALLS = []", "CALLS = []\nclass Another(Variant):\n    def generation(self): pass"),
    ],
)
def test_other_edits_are_none(bench, old, new):
    assert not bench("paper:solve") and not bench("paper:solve", old, new)


def test_a_variant_is_known_by_the_rules_that_it_imports(bench):
    assert not bench("paper:Variant(sparks=4)") and not bench("paper:Variant(sparks=4)", "return 11", "return 12")
    assert "rules.rule" in bench("paper:Variant(sparks=4)", "* 1.5", "* 1.6")


def test_an_edit_during_the_run_is_noticed_afterwards(bench, tmp_path, monkeypatch):
    def add_and_edit(*arguments, add=Store.add):
        (tmp_path / "rules.py").write_text(FILES["rules.py"].replace("* 1.5", "* 1.75"))
        add(*arguments)

    monkeypatch.setattr(Store, "add", add_and_edit)
    assert not bench("paper:solve") and "rules.rule" in bench("paper:solve", "* 1.5", "* 1.75")


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_folder_goes_on_and_notices_edits_from_then_on(tmp_path, version):
    folder = shutil.copytree(DATA / f"results_v{version}", tmp_path / "results")
    before = experiments.load(folder).cells["de", "bowl"].errors

    def extend(fun):
        problems = {"bowl": (fwax.Problem(fun, [(-2, 2)] * 2), 3.0)}
        return experiments.bench(problems, ["de", "abc"], folder, runs=2, budget=40, workers=1)

    results = extend(lambda x: 3 + np.sum(x**2))
    assert results.cells["de", "bowl"].errors.tolist() == before.tolist() and ("abc", "bowl") in results.cells
    assert json.loads((folder / "settings.json").read_text())["version"] == 3
    with pytest.raises(ValueError, match="fun differs"):
        extend(lambda x: 3 + np.sum(x**4))


def test_small_errors_count_as_0_only_on_a_cec_suite_or_when_asked(tmp_path, capsys):
    def at(value):
        return lambda fun, bounds, budget, seed: fun(np.full(2, value))

    tiny = {"tiny": (fwax.Problem(lambda x: 1e-10 * float(x @ x), [(-5, 5)] * 2), 0.0)}
    results = experiments.bench(tiny, {"near": at(1), "far": at(2)}, tmp_path, runs=2, workers=1)
    assert results.cells["near", "tiny"].mean == 2e-10 and "counts as 0" not in experiments.report(results)
    for each in (results, experiments.load(tmp_path), experiments.load(tmp_path / "results.csv")):
        assert each.average_ranks() == {"near": 1, "far": 2}
    assert experiments.load(tmp_path, zero_below=1e-8).average_ranks() == {"near": 1.5, "far": 1.5}
    assert main(["report", str(tmp_path), "--zero-below", "5e-10", "--format", "csv"]) == 0
    assert "near,0.0,0.0,2\ntiny,far,8e-10" in capsys.readouterr().out
