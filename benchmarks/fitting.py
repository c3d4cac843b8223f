"""Fits with `residuals=True`: the calls that a local fit needs, how often a global one succeeds, and its error bars.

    python benchmarks/fitting.py --run local global unaided errors --nist FOLDER

Without `--run` it prints the saved results. FOLDER holds NIST's StRD files for nonlinear regression. The local problems
are those of Moré and Wild (2009), from the package optimagic.
"""

import argparse
import contextlib
import functools
import sys
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import least_squares
from support import fits, hard_fits
from support.ledger import Ledger
from support.tables import print_table

import fwax

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import nist_fit

SEEDS = range(1000, 1010)
LOCAL_BUDGETS, LOCAL_SEEDS, LEFT_OVER = (5, 10, 25), SEEDS[:3], 1e-5
GLOBAL_BUDGET, EXCESS = 5_000, 1e-6
GROUPS = {"Like NIST's": fits.CURVES, "Hard": hard_fits.CURVES}


class SolvedError(Exception):
    pass


def calls_to_solve(solver, residuals, goal):
    """The calls that `solver` makes until a sum of squares is at most `goal`, or infinity."""
    calls = 0

    def counted(x):
        nonlocal calls
        with np.errstate(all="ignore"):
            calls, found = calls + 1, np.asarray(residuals(np.asarray(x)), float)
            if found @ found <= goal:
                raise SolvedError
        return found

    try:
        solver(counted)
    except SolvedError:
        return calls
    return np.inf


def by_fwax(fun, bounds=None, **settings):
    fwax.minimize(fun, bounds, residuals=True, jit=False, **settings)


def by_dfols(fun, x0, budget, seed):
    import dfols

    np.random.seed(seed)  # noqa: NPY002
    dfols.solve(fun, x0, maxfun=budget, rhoend=1e-12)


def by_scipy(fun, x0, budget, seed):
    with contextlib.suppress(ValueError):  # it refuses residuals that are not finite
        least_squares(fun, x0, max_nfev=budget, ftol=1e-15, xtol=1e-15, gtol=1e-15)


def run_local(ledger, _):
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    for name, problem in MORE_WILD_PROBLEMS.items():
        if name == "brown_almost_linear_medium":  # optimagic's own addition
            continue
        x0, least = np.array(problem["start_x"], float), problem["solution_criterion"]
        goal = least + LEFT_OVER * (problem["start_criterion"] - least)
        for label, solver in {"fwax": by_fwax, "DFO-LS": by_dfols, "least_squares": by_scipy}.items():
            if not ledger.has("local", name, label):
                solve = functools.partial(solver, x0=x0, budget=LOCAL_BUDGETS[-1] * (len(x0) + 1))
                runs = (functools.partial(solve, seed=seed) for seed in LOCAL_SEEDS)
                calls = [calls_to_solve(run, problem["fun"], goal) for run in runs]
                ledger.add("local", name, label, values=np.divide(calls, len(x0) + 1))


def nist_cases(folder):
    for path in sorted(folder.glob("*.dat")):
        data = nist_fit.read_dataset(path)
        yield data, jax.jit(functools.partial(nist_fit.residuals, name=data.name, x=data.x, y=data.y))


def run_global(ledger, folder):
    def calls(residuals, box, least, seed):
        solver = functools.partial(by_fwax, bounds=box, budget=GLOBAL_BUDGET, seed=seed)
        return calls_to_solve(solver, residuals, least * (1 + EXCESS))

    def calls_on_curve(name, curves, seed):
        curve, t, y, least, lower, upper = fits.make_data(name, seed, curves)
        return calls(lambda b: curve(b, t) - y, fwax.Box(lower, upper), least, seed)

    for data, residuals in nist_cases(folder):
        if not ledger.has("NIST", data.name, "fwax"):
            found = [calls(residuals, data.box(), data.certified_rss, seed) for seed in SEEDS]
            ledger.add("NIST", data.name, "fwax", values=found)
    for group, curves in GROUPS.items():
        for name in curves:
            if not ledger.has(group, name, "fwax"):
                ledger.add(group, name, "fwax", values=[calls_on_curve(name, curves, seed) for seed in SEEDS])


def run_unaided(ledger, folder):
    """`fwax.fit` with no setting. Each value is a run's calls, negated if it ended without the least sum."""

    def calls(model, t, y, box, least, seed):
        result = fwax.fit(model, t, y, box, seed=seed)
        return result.nfev if result.fun <= least * (1 + EXCESS) else -result.nfev

    def calls_on_curve(name, curves, seed):
        curve, t, y, least, lower, upper = fits.make_data(name, seed, curves)
        return calls(curve, t, y, fwax.Box(lower, upper), least, seed)

    for data, residuals in nist_cases(folder):
        if not ledger.has("NIST", data.name, "fit"):
            model, zeros = lambda b, _, residuals=residuals: np.asarray(residuals(b)), np.zeros(len(data.y))
            found = [calls(model, None, zeros, data.box(), data.certified_rss, seed) for seed in SEEDS]
            ledger.add("NIST", data.name, "fit", values=found)
    for group, curves in GROUPS.items():
        for name in curves:
            if not ledger.has(group, name, "fit"):
                ledger.add(group, name, "fit", values=[calls_on_curve(name, curves, seed) for seed in SEEDS])


def run_errors(ledger, folder):
    """Parameters that can trade places are compared in the order of their sizes."""
    for data, residuals in nist_cases(folder):
        if not ledger.has("errors", data.name, "fwax"):
            result = fwax.minimize(residuals, data.box(), residuals=True, jit=False, budget=GLOBAL_BUDGET, seed=1000)
            shares = result.x_error[np.argsort(result.x)] / data.certified_errors[np.argsort(data.certified)]
            ledger.add("errors", data.name, "fwax", values=shares - 1)


def show(saved):
    groups = defaultdict(dict)
    for (group, name, solver), values in saved.items():
        groups[group, solver][name] = values
    local = {solver: np.array([*rows.values()]) for (group, solver), rows in groups.items() if group == "local"}
    solved = ([solver, *((calls <= most).sum(0).mean() for most in LOCAL_BUDGETS)] for solver, calls in local.items())
    print_table(["Solved within", *(f"{most} (D + 1) calls" for most in LOCAL_BUDGETS)], solved)

    def summary(group, solver, rows):
        calls, misses = (
            np.array([*rows.values()]),
            {name: np.sum(np.isinf(row) | np.signbit(row)) for name, row in rows.items()},
        )
        solved, missed = 1 - sum(misses.values()) / calls.size, ", ".join(f"{k} {n}" for k, n in misses.items() if n)
        return [group, solver, calls.size, f"{solved:.1%}", f"{np.median(np.abs(calls)):.0f}", missed]

    rows = (summary(*key, rows) for key, rows in groups.items() if key[0] not in ("local", "errors"))
    print_table(["Fits", "By", "Runs", "Solved", "Median calls", "Misses"], rows)
    gaps = ([name, f"{np.max(np.abs(values)):.1e}"] for name, values in groups["errors", "fwax"].items())
    print_table(["NIST file", "Largest relative gap to a certified deviation"], gaps)


if __name__ == "__main__":
    parts = {"local": run_local, "global": run_global, "unaided": run_unaided, "errors": run_errors}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", nargs="*", choices=parts, default=[])
    parser.add_argument("--nist", type=Path)
    options = parser.parse_args()
    if set(options.run) - {"local"} and not (options.nist and any(options.nist.glob("*.dat"))):
        parser.error("these runs need --nist, a folder with NIST's .dat files")
    jax.config.update("jax_enable_x64", True)
    results = Ledger("fitting", ["group", "problem", "solver"])
    for part in options.run:
        parts[part](results, options.nist)
    show(results.read())
