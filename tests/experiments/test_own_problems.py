"""Experiments on users' own problems, with fwax's algorithms, the baselines and users' own solvers."""

import functools
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import fwax
from fwax import experiments
from fwax._cli import main

BOX = [(-2, 2)] * 2
BASELINES = ["cma-es", "de", "abc", "l-shade", "l-srtde", "rdex"]
MODULE = """
import numpy as np, fwax
WEIGHTS = [1, 2]
problems = {"Tiny": fwax.Problem(lambda x: 1e-12 * (1 + float(np.dot(WEIGHTS, x**2))), [(-2, 2)] * 2)}
def solve(fun, bounds, budget, seed, step=1.0):
    fun(step * np.random.default_rng(seed).uniform(*bounds.T))
"""

bench = functools.partial(experiments.bench, runs=2, workers=1)


def greedy(fun, bounds, budget, seed):
    """Never stops, strays outside the box, and swallows exceptions."""
    rng = np.random.default_rng(seed)
    while True:
        try:  # noqa: SIM105
            fun(rng.normal(0, 3, len(bounds)))
        except Exception:
            pass


@pytest.mark.parametrize("budget", [1, 403])
@pytest.mark.parametrize("algorithm", ["bbfwa", *BASELINES, greedy])
def test_all_are_held_to_the_budget_and_the_box(tmp_path, algorithm, budget):
    points, values = [], []

    def counted(x):
        points.append(x.copy())
        values.append(np.nan if x[0] < -1 else float(np.sum((x - 1) ** 2)) - 50)
        return values[-1]

    problems = {"p": fwax.Problem(counted, [*BOX, (0.5, 0.5)])}
    (cell,) = bench(problems, [algorithm], tmp_path, budget=budget).cells.values()
    assert len(points) == 2 * budget and np.abs(points).max() <= 2 and {x[2] for x in points} == {0.5}
    for (counts, curve), seen in zip(cell.curves, np.nan_to_num(np.reshape(values, (2, -1)), nan=np.inf), strict=True):
        assert counts[-1] == budget and curve.tolist() == np.minimum.accumulate(seen)[counts - 1].tolist()
    assert points[0].tolist() != points[budget].tolist()
    bench(problems, [algorithm], tmp_path, budget=budget)
    assert len(points) == 2 * budget


@pytest.mark.slow
def test_constraints_maxima_and_known_optima(tmp_path):
    disc = fwax.Problem(jnp.sum, BOX, constraints=lambda x: x @ x - 1, maximize=True)
    never = fwax.Problem(lambda x: float(x[0]), BOX, constraints=lambda x: 3 - x[0])
    problems = {"disc": disc, "known": (disc, 2**0.5), "never": never}
    results = bench(problems, ["bbfwa", "de"], tmp_path, budget=3_000)
    assert results.measures == {"disc": "score", "known": "error", "never": "cost"}
    for name in results.algorithms:
        assert 1.3 < results.cells[name, "disc"].mean <= 2**0.5 and 0 <= results.cells[name, "known"].mean < 0.1
        assert all(np.all(curve[1:] >= curve[:-1]) for _, curve in results.cells[name, "disc"].curves)
        assert results.cells[name, "never"].violations == pytest.approx([1, 1], abs=0.01)
    text = experiments.report(experiments.load(tmp_path))
    assert "infeasible" in text and "higher is better" in text and "Running times" in text
    assert f"scipy {version('scipy')}" in text and f"fwax {fwax.__version__}" in text
    assert "Convergence" in experiments.report(results, "html")


def test_a_solver_gets_any_problem_as_a_flat_box(tmp_path):
    def mixed(p):
        return abs(p["n"] - 3) + {"a": 1, "b": 0}[p["kind"]]

    def guarded(x):
        assert x[0] <= 0
        return -x[0]

    barrier = optimize.LinearConstraint([[1, 0]], ub=0, keep_feasible=True)
    problems = {
        "mixed": fwax.Problem(mixed, {"n": fwax.Box(0, 5, integer=True), "kind": fwax.Choice(["a", "b"])}),
        "noise": fwax.Problem(lambda x, key: jax.random.uniform(key), BOX, stochastic=True),
        "rows": fwax.Problem(lambda x, scale: scale * np.abs(x).sum(axis=1), BOX, args=(2,), batched=True),
        "guarded": fwax.Problem(guarded, BOX, constraints=barrier),
        "line": fwax.Problem(lambda x: float(x @ x), BOX, equalities=lambda x: x[0] - 1, tolerance=0.5),
    }
    means = {name: cell.mean for (_, name), cell in bench(problems, ["de"], tmp_path, budget=600).cells.items()}
    assert means == pytest.approx({"mixed": 0, "noise": 0, "rows": 0, "guarded": 0, "line": 0.25}, abs=0.02)


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_solve_repeat_and_let_errors_through(tmp_path, name):
    problems = {"p": fwax.Problem(lambda x: 1e-15 * np.sum((x - 1) ** 2, axis=1), BOX, batched=True)}
    first, second = (bench(problems, [name], tmp_path / out, budget=2_000).cells[name, "p"] for out in "ab")
    assert first.mean < 1e-20 and first.curves[1][1].tolist() == second.curves[1][1].tolist()
    with pytest.raises(ZeroDivisionError, match=f"as {name} ran on function broken"):
        bench({"broken": fwax.Problem(lambda x: 1 / 0, BOX)}, [name], tmp_path / "c")


@pytest.mark.parametrize("algorithm", [*BASELINES, greedy])
def test_outsiders_get_the_start_and_no_credit_for_noise(tmp_path, algorithm):
    rng = np.random.default_rng(0)
    problems = {
        "start": fwax.Problem(lambda x: (float(np.abs(x - 1.5).max()), "aux"), BOX * 10, x0=[1.5] * 20, has_aux=True),
        "noise": fwax.Problem(lambda x: rng.normal(size=len(x)), BOX, noisy=True, batched=True),
    }
    options = {"sigma0": 0.001} if algorithm == "cma-es" else {}
    entrant = experiments.Baseline(algorithm, **options) if algorithm in BASELINES else algorithm
    start, noise = bench(problems, [entrant], tmp_path, budget=400).cells.values()
    assert start.mean < 0.02 and abs(noise.mean) < 0.7 and noise.curves[0][0][-1] == 400


def test_from_the_command_line(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_paper.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    command = (
        "bench my_paper:problems --out out --runs 2 --budget 300 --workers 1 --quiet --functions tiny --algorithms"
    )
    assert main([*command.split(), "mine=my_paper:solve(step=0),cma-es(restarts=0)"]) == 0
    assert main(["report", "out"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Tiny 1e-12 ± 0.0e+00*" in text and "1e-8" not in text
    assert "mine own code in my_paper 1 " in text and f"cma {version('cma')}" in text

    assert main([*command.split(), "mine=my_paper:solve(step=1)"]) == 2
    assert "other settings or code" in capsys.readouterr().err
    monkeypatch.setattr("my_paper.WEIGHTS", [1, 3])
    assert main([*command.split(), "de"]) == 2
    assert "Tiny with other code, data, bounds or optimum" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        ({}, {}, "must be a dict"),
        ({"p": np.sum}, {}, "'p' must be a fwax.Problem"),
        ({"p": fwax.Problem(np.sum, BOX), "P": fwax.Problem(np.sum, BOX)}, {}, "letter case"),
        ({"p": (fwax.Problem(np.sum, BOX), "low")}, {}, "optimal value of 'p'"),
        ({"beam": fwax.Problem(np.sum, BOX)}, {"functions": ["bean"]}, "Did you mean 'beam'"),
        ({"p": fwax.Problem(np.sum, BOX)}, {"dim": 3}, "their own bounds"),
        ({"p": fwax.Problem(np.sum, x0=[1.0])}, {}, "de needs finite bounds"),
        ("os:getcwd", {}, "must be a dict"),
        ("mine.py", {}, "mine.py:problems"),
        ("fwax:nothing", {}, "does not define nothing"),
    ],
)
def test_bad_problems_write_nothing(tmp_path, problems, options, message):
    with pytest.raises(ValueError, match=message):
        bench(problems, ["de"], tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_problem_of_residuals_is_judged_by_their_sum_of_squares(tmp_path):
    problems = {"fit": fwax.Problem(lambda x: np.append(x - 1, 3.0), BOX, residuals=True)}
    cells = bench(problems, [fwax.BBFWA(sparks=20), "de"], tmp_path, budget=600).cells
    assert [cell.mean for cell in cells.values()] == pytest.approx([9, 9], abs=0.1)


def test_a_solver_must_call_the_objective(tmp_path):
    with pytest.raises(ValueError, match="never called fun"):
        bench({"p": fwax.Problem(np.sum, BOX)}, [lambda fun, bounds, budget, seed: 0.0], tmp_path)


@pytest.mark.parametrize("outside", [1.0, np.nan])
def test_every_baseline_spends_its_budget_on_a_plateau(tmp_path, outside):
    problems = {"ball": fwax.Problem(lambda x: float(x @ x) - 1 if x @ x < 1e-4 else outside, BOX)}
    cells = bench(problems, BASELINES, tmp_path, budget=1_000).cells
    assert {name: [int(counts[-1]) for counts, _ in cell.curves] for (name, _), cell in cells.items()} == {
        name: [1_000, 1_000] for name in BASELINES
    }
