"""MOFOA beside pymoo's NSGA-II: hypervolume, IGD and time, at 25,000 evaluations over 11 seeds.

python benchmarks/pareto.py
"""

import functools
import time

import jax.numpy as jnp
import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from support.tables import print_machine, print_table

import fwax

BUDGET, SEEDS = 25_000, range(1000, 1011)


def zdt(x, number):
    first, rest = x[0], x[1:]
    g = 1 + 9 * jnp.mean(rest)
    if number == 4:
        g = 1 + jnp.sum(rest**2 + 10 - 10 * jnp.cos(4 * np.pi * rest))
    if number == 6:
        first, g = 1 - jnp.exp(-4 * first) * jnp.sin(6 * np.pi * first) ** 6, 1 + 9 * jnp.mean(rest) ** 0.25
    ratio = first / g
    shape = 1 - ratio**2 if number in (2, 6) else 1 - jnp.sqrt(ratio)
    return jnp.stack([first, g * (shape - (ratio * jnp.sin(10 * np.pi * first) if number == 3 else 0))])


def dtlz2(x):
    cos, sin = jnp.cos(x[:2] * np.pi / 2), jnp.sin(x[:2] * np.pi / 2)
    return (1 + jnp.sum((x[2:] - 0.5) ** 2)) * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


PROBLEMS = {**{f"zdt{n}": functools.partial(zdt, number=n) for n in (1, 2, 3, 4, 6)}, "dtlz2": dtlz2}


def by_mofoa(name, seed):
    problem = get_problem(name)
    found = fwax.pareto(PROBLEMS[name], fwax.Box(problem.xl, problem.xu), budget=BUDGET, seed=seed, progress=False)
    return problem.evaluate(found.x)  # judged by pymoo's own definition


def by_nsga2(name, seed):
    return minimize(get_problem(name), NSGA2(pop_size=100), ("n_eval", BUDGET), seed=seed).F


def medians(solve, name):
    """Hypervolume and IGD with the true front scaled to [0, 1] and a reference point of 1.1, and seconds."""
    truth, rows = get_problem(name).pareto_front(), []
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    for seed in SEEDS:
        start = time.perf_counter()
        front = (solve(name, seed) - low) / span
        seconds = time.perf_counter() - start
        rows.append([moocore.hypervolume(front, ref=1.1), moocore.igd(front, (truth - low) / span), seconds])
    return np.median(rows, axis=0)


def compare(name):
    ours, theirs = medians(by_mofoa, name), medians(by_nsga2, name)
    volumes = f"{ours[0]:.4f}", f"{theirs[0]:.4f}", f"{ours[0] / theirs[0]:.1%}"
    return [name.upper(), *volumes, f"{ours[1]:.4f}", f"{theirs[1]:.4f}", f"{theirs[2] / ours[2]:.1f}"]


if __name__ == "__main__":
    print_machine("pymoo", "moocore")
    header = ["Problem", "MOFOA volume", "NSGA-II volume", "Ratio", "MOFOA IGD", "NSGA-II IGD", "Times faster"]
    print_table(header, map(compare, PROBLEMS))
