"""The default algorithm beside the strongest peers, on CEC 2013, BBOB and NIST's regression problems.

    python benchmarks/quality.py            # the tables of docs/shaped.md, from the saved errors
    python benchmarks/quality.py --run all  # first run whatever benchmarks/results/quality/ lacks

To measure a solver again, delete its rows from those files.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from support import ablation
from support import quality_tasks as tasks
from support.ledger import Ledger
from support.tables import print_table

from fwax.experiments import Results
from fwax.experiments._results import TARGETS, cell_of_runs
from fwax.experiments._statistics import duels

# Name: the task, its dimension, its number of functions, and the solvers.
BEDS = {
    "cec2013_d30": (tasks.cec2013, 30, 28, ["shaped", "L-SHADE", "jSO", "ARRDE", "BIPOP-aCMA-ES"]),
    "cec2013_d10": (tasks.cec2013, 10, 28, ["shaped", "L-SHADE", "BIPOP-aCMA-ES"]),
    "bbob_d5": (tasks.bbob, 5, 24, ["shaped", "pycma", "SciPy DE"]),
    "bbob_d20": (tasks.bbob, 20, 24, ["shaped", "pycma", "SciPy DE"]),
}
NIST_SOLVERS = ["shaped", "L-SHADE", "ARRDE", "BIPOP-aCMA-ES", "SciPy DE"]


def ledger_of(name):
    return Ledger(f"quality/{name}", ["solver", "function", "budget"])


def run(name, only, nist_folder):
    ledger = ledger_of(name)
    if name == "nist":
        cells = [
            (solver, path.stem, 50_000, (path,))
            for solver in NIST_SOLVERS
            for path in sorted(nist_folder.glob("*.dat"))
        ]
        task = tasks.nist
    else:
        task, dim, count, solvers = BEDS[name]
        cells = [(solver, number, 10_000 * dim, (number, dim)) for solver in solvers for number in range(1, count + 1)]
    for solver, function, last_budget, arguments in cells:
        if solver in (only or [solver]) and not ledger.has(solver, function, last_budget):
            for budget, errors in task(solver, *arguments).items():
                print(name, ledger.add(solver, function, budget, values=errors), flush=True)


def finished_solvers(name):
    saved, (_, dim, count, solvers) = ledger_of(name).read(), BEDS[name]
    return [solver for solver in solvers if all((solver, str(n + 1), str(10_000 * dim)) in saved for n in range(count))]


def results_of(name):
    saved, solvers = ledger_of(name).read(), finished_solvers(name)
    return Results({key[:2]: cell_of_runs(saved[key]) for solver in solvers for key in saved if key[0] == solver})


def score_sheet(results, baseline, rival):
    """The baseline's significant wins, and its losses by name."""
    verdicts = {function: duel.verdict for function, duel in duels(results, baseline, rival, digits=3).items()}
    return [
        ", ".join(f"f{function}" for function, verdict in verdicts.items() if verdict == side) or "none"
        for side in (1, -1)
    ]


def show_cec2013(name):
    results = results_of(name)
    rounded, exact = results.average_ranks(digits=3), results.average_ranks()
    rows = [[solver, f"{rounded[solver]:.2f}", f"{exact[solver]:.2f}"] for solver in results.algorithms]
    for row in rows:
        wins, losses = ("", "") if row[0] == "shaped" else score_sheet(results, "shaped", row[0])
        row += [wins.count("f") if wins else "", losses]
    print_table([name, "Average rank", "Unrounded", "shaped wins", "shaped loses"], rows)
    means = ([f"f{f}", *(results.cells[solver, f].mean for solver in results.algorithms)] for f in results.functions)
    print_table(["Mean error", *results.algorithms], means)


def show_bbob(name):
    saved, dim, solvers = ledger_of(name).read(), BEDS[name][1], finished_solvers(name)

    def reached(solver, budget):
        errors = np.array([saved[solver, str(number), str(budget)] for number in range(1, 25)])
        return f"{np.mean(errors[..., None] <= TARGETS):.1%}"

    rows = ([solver, *(reached(solver, dim * each) for each in tasks.BBOB_BUDGETS)] for solver in solvers)
    print_table([name, *(f"{each:,} D" for each in tasks.BBOB_BUDGETS)], rows)


def show_nist(name):
    saved = ledger_of(name).read()

    def row(solver):
        solved = {key[1]: np.less_equal(gaps, tasks.NIST_SOLVED) for key, gaps in saved.items() if key[0] == solver}
        misses = ", ".join(f"{problem} ({np.sum(~runs[:3])})" for problem, runs in solved.items() if not runs[:3].all())
        longer = f"{np.mean(list(solved.values())):.1%}" if solver == "shaped" else ""
        return [solver, sum(int(runs[:3].sum()) for runs in solved.values()), misses or "none", longer]

    print_table(["NIST", "Solved of 30", "Missed", "Over 30 seeds"], map(row, NIST_SOLVERS))


SHOW = {"cec2013": show_cec2013, "bbob": show_bbob, "nist": show_nist, "ablation": lambda name: ablation.show()}

if __name__ == "__main__":
    names = [*BEDS, "nist", "ablation"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", nargs="+", default=[], choices=["all", *names], help="resumes after a kill")
    parser.add_argument("--solvers", nargs="+", help="run only these, or ablate only these parts")
    parser.add_argument("--show", nargs="*", default=names, choices=names)
    parser.add_argument(
        "--nist", type=Path, default=Path(__file__).parents[2] / "shared/nist", help="the .dat files' folder"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in names if "all" in options.run else options.run:
        if name == "ablation":
            ablation.run(options.solvers, options.nist)
        else:
            run(name, options.solvers, options.nist)
    for name in options.show:
        SHOW[name.partition("_")[0]](name)
