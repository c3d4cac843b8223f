"""Runs the default algorithm's variants on every test bed, and counts what each part wins and loses."""

import dataclasses
import functools
from collections import Counter, defaultdict

import jax
import numpy as np
from scipy import stats

import fwax
from fwax.experiments import Results
from fwax.experiments._results import cell_of_runs
from fwax.experiments._statistics import duels
from support import quality_tasks as tasks
from support.ledger import Ledger
from support.peers import SOLVED
from support.tables import print_table
from support.variants import VARIANTS, WHOLE

LEDGER = Ledger("quality/ablation", ["without", "bed", "function"])
_SIGNIFICANT = 0.01


def cec2013(dim, runs, algorithm, number):
    return tasks.cec2013(algorithm, number, dim, runs)[10_000 * dim]


@functools.cache
def _ioh_problem(number, instance, dim):
    import ioh

    return ioh.get_problem(number, instance, dim, ioh.ProblemClass.BBOB)


def _bbob_error(x, which):
    """One call to `ioh` serves every spark of every run."""

    def on_host(points, which):
        points = np.asarray(points)
        problem = _ioh_problem(*np.ravel(which).tolist(), points.shape[-1])
        return np.reshape(problem(points.reshape(-1, points.shape[-1]).tolist()), points.shape[:-1]) - problem.optimum.y

    return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, which, vmap_method="expand_dims")


def bbob(dim, per_variable, algorithm, number, batch_size=None, runs=15, trial=0):
    """Each trial has its own seeds and instance."""
    algorithm = dataclasses.replace(algorithm, batch_size=batch_size)
    key = jax.random.key(tasks.FIRST_SEED + 100 * trial + number)
    problem = fwax.Problem(_bbob_error, [(-5, 5)] * dim, args=(np.array([number, tasks.BBOB_INSTANCES[trial]]),))
    return fwax.run_many(key, problem, algorithm, per_variable * dim, runs, target=SOLVED / 2).fun


def nist(algorithm, path):
    data = tasks.nist_fit.read_dataset(path)
    problem = fwax.Problem(tasks.nist_fit.squared_residuals, data.box(), args=(data.name, data.x, data.y))
    target = data.certified_rss * (1 + tasks.NIST_SOLVED / 2)
    found = fwax.run_many(jax.random.key(tasks.FIRST_SEED), problem, algorithm, 50_000, runs=60, target=target).fun
    return np.asarray(found) / data.certified_rss - 1


# Name: the task, and its number of functions.
SUITES = {
    "CEC 10": (functools.partial(cec2013, 10, 30), 28),
    "CEC 30": (functools.partial(cec2013, 30, 10), 28),
    "BBOB 5": (functools.partial(bbob, 5, 10_000), 24),
    "BBOB 20": (functools.partial(bbob, 20, 1_000), 24),
    "Large batch": (functools.partial(bbob, 20, 3_000, batch_size=200), 5),
    "Retrial": (functools.partial(bbob, 5, 10_000, runs=150, trial=1), 24),
}
# A part that no other bed shows to matter is tried again where it did best, with ten times the runs.
_RETRIED = (WHOLE, "Loser-out")


def run(only, nist_folder):
    cells = [(bed, number + 1, task, number + 1) for bed, (task, count) in SUITES.items() for number in range(count)]
    cells += [("NIST", path.stem, nist, path) for path in sorted(nist_folder.glob("*.dat"))]
    for part in only or VARIANTS:
        for bed, function, task, argument in cells:
            if (bed != "Retrial" or part in _RETRIED) and not LEDGER.has(part, bed, function):
                errors = _comparable(task(VARIANTS[part], argument), tasks.NIST_SOLVED if bed == "NIST" else SOLVED)
                print("ablation", LEDGER.add(part, bed, function, values=errors), flush=True)


def _comparable(errors, solved):
    """Runs tie if both are solved, or if they agree to three digits."""
    return [0 if error <= solved else float(f"{error:.3g}") for error in np.asarray(errors)]


def _paired_runs(with_part, without):
    signs = Counter(np.sign(np.concatenate([np.subtract(without[name], with_part[name]) for name in without])))
    wins, losses = signs[1], signs[-1]
    clear = wins + losses and stats.binomtest(wins, wins + losses).pvalue < _SIGNIFICANT
    return f"**{wins}–{losses}**" if clear else f"{wins}–{losses}"


def _whole_functions(with_part, without):
    sides = {"with": with_part, "without": without}
    results = Results({(side, name): cell_of_runs(runs[name]) for side, runs in sides.items() for name in without})
    verdicts = Counter(duel.verdict for duel in duels(results, *sides, digits=3).values())
    return f"{verdicts[1]}–{verdicts[-1]}" if verdicts[1] or verdicts[-1] else ""


def show():
    saved, beds = defaultdict(dict), [*SUITES, "NIST"]
    for (part, bed, function), errors in LEDGER.read().items():
        saved[part, bed][function] = errors
    parts = [part for part in VARIANTS if part != WHOLE]
    for title, score in {"Runs": _paired_runs, "Functions": _whole_functions}.items():
        rows = (
            [part, *(score(saved[WHOLE, bed], saved[part, bed]) if saved[part, bed] else "" for bed in beds)]
            for part in parts
        )
        print_table([f"{title} won–lost", *beds], rows)
