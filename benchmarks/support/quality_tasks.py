"""The test beds of the quality benchmark. Each runs one solver on one function and gives errors by budget."""

import functools
import sys
from pathlib import Path

import jax
import numpy as np

import fwax
from support.one_program import cec2013_problem
from support.peers import PEERS, SOLVED, run_peer

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import nist_fit

# The default algorithm was tuned on seeds below 1000 and on BBOB instances 1 to 5.
FIRST_SEED = 1000
BBOB_INSTANCES = range(101, 106)
BBOB_BUDGETS = (100, 1_000, 10_000)
NIST_SOLVED = 1e-6


def padded(fun):
    """Compile for a few batch sizes only, since peers change their population size all the time."""
    compiled = jax.jit(jax.vmap(fun))

    def batch_fun(points):
        size = max(16, 2 ** (len(points) - 1).bit_length())
        full = np.zeros((size if size <= 128 else -(-len(points) // 128) * 128, points.shape[1]))
        full[: len(points)] = points
        return np.asarray(compiled(full))[: len(points)]

    return batch_fun


def cec2013(solver, number, dim, runs=15):
    problem, budget = fwax.suites.cec2013(number, dim), 10_000 * dim
    if solver not in PEERS:
        key = jax.random.key(FIRST_SEED + number)
        problem = cec2013_problem(number, dim)
        return {budget: np.asarray(fwax.run_many(key, problem, solver, budget, runs, target=SOLVED / 2).fun)}
    fun, box = padded(problem.fun), problem.bounds
    meters = (run_peer(solver, fun, box.low, box.high, budget, FIRST_SEED + run) for run in range(runs))
    return {budget: [meter.best_within(budget) for meter in meters]}


def bbob(solver, number, dim, instances=BBOB_INSTANCES):
    import ioh

    errors = {per_variable * dim: [] for per_variable in BBOB_BUDGETS}
    for instance in instances:
        problem = ioh.get_problem(number, instance, dim, ioh.ProblemClass.BBOB)
        lower, upper, seed = problem.bounds.lb, problem.bounds.ub, 10 * instance + number

        def fun(points, problem=problem):
            return np.array(problem(points.tolist())) - problem.optimum.y

        # These peers take no notice of the budget, so one long run holds the shorter ones.
        meter = run_peer(solver, fun, lower, upper, max(errors), seed) if solver in PEERS else None
        for budget, found in errors.items():
            if meter:
                found.append(meter.best_within(budget))
            else:
                options = {"budget": budget, "seed": seed, "target": SOLVED, "progress": False}
                found.append(fwax.minimize(fun, fwax.Box(lower, upper), algorithm=solver, batched=True, **options).fun)
    return errors


def nist(solver, path, budget=50_000):
    """The residual sum of squares over the certified one, less 1. The first three seeds make the score."""
    data, seeds = nist_fit.read_dataset(path), range(FIRST_SEED, FIRST_SEED + (3 if solver in PEERS else 30))
    if solver not in PEERS:
        return {budget: [nist_fit.fit(data, seed, budget).fun / data.certified_rss - 1 for seed in seeds]}
    residuals, box = (
        padded(functools.partial(nist_fit.squared_residuals, name=data.name, x=data.x, y=data.y)),
        data.box(),
    )
    meters = (
        run_peer(solver, lambda b: residuals(b) / data.certified_rss - 1, box.low, box.high, budget, s) for s in seeds
    )
    return {budget: [meter.best_within(budget) for meter in meters]}
