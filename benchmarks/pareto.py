"""`fwax.pareto` beside pymoo, by hypervolume at 25,000 evaluations: the table of docs/fronts.md.

python benchmarks/pareto.py
"""

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from support.tables import print_machine, print_table

import fwax

# ParetoFWA was tuned on these problems, with seeds from 100.
BUDGET, POINTS, SEEDS = 25_000, 100, range(3)
# Name, variables and objectives. None leaves pymoo's own.
PROBLEMS = [("dtlz3", 12, 3), ("wfg6", 16, 4), ("dtlz1", 9, 5), ("dtlz2", 14, 5), ("dtlz2", 17, 8)]
PROBLEMS = [(name, None, None) for name in ("mw3", "mw7", "osy", "welded_beam")] + PROBLEMS


def by_fwax(problem, algorithm, seed):
    def measured(kind):
        return lambda x: problem.evaluate(x, return_values_of=[kind])

    options = {"constraints": measured("G") if problem.n_ieq_constr else None, "batched": True, "progress": False}
    box = fwax.Box(problem.xl, problem.xu)
    found = fwax.pareto(measured("F"), box, algorithm=algorithm, budget=BUDGET, seed=seed, **options)
    return found.fun if found.success else None


def by_pymoo(problem, for_many, seed):
    algorithm = NSGA2(POINTS)
    if for_many:
        directions = get_reference_directions("energy", problem.n_obj, POINTS, seed=1) if problem.n_obj > 2 else None
        algorithm = SMSEMOA(POINTS) if directions is None else NSGA3(directions)
    return minimize(problem, algorithm, ("n_eval", BUDGET), seed=seed).F


def compare(name, variables, objectives):
    problem = get_problem(name, **({"n_var": variables, "n_obj": objectives} if variables else {}))
    ours = [[by_fwax(problem, algorithm, seed) for seed in SEEDS] for algorithm in (fwax.ParetoFWA(), fwax.MOFOA())]
    theirs = [[by_pymoo(problem, for_many, seed) for seed in SEEDS] for for_many in (False, True)]
    found = np.vstack([front for fronts in (*ours, *theirs) for front in fronts if front is not None])
    best = found[moocore.is_nondominated(found)]
    low, high = (0, 0.5 if name == "dtlz1" else 1) if name.startswith("dtlz") else (best.min(axis=0), best.max(axis=0))

    def volume(fronts):
        scaled = ((front - low) / (high - low) for front in fronts if front is not None)
        volumes = [moocore.hypervolume(front, ref=1.1) for front in scaled]
        return np.median(volumes + [0] * (len(fronts) - len(volumes)))

    return [name, problem.n_obj, *(f"{volume(fronts):.3f}" for fronts in (*ours, *theirs))]


if __name__ == "__main__":
    print_machine("pymoo", "moocore")
    header = ["Problem", "Objectives", "ParetoFWA", "MOFOA", "NSGA-II", "SMS-EMOA or NSGA-III"]
    print_table(header, (compare(*problem) for problem in PROBLEMS))
