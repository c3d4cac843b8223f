"""Evaluations a second beside evosax, NiaPy and pycma, all measured in this run.

    python benchmarks/speed.py [--float64] [--only batch single cold overhead others]

The workload is a shifted sphere with D = 30 and 200 points a generation, or as near as an algorithm allows.
`others` times every algorithm.
"""

import argparse
import dataclasses
import functools
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from support.tables import print_machine, print_table
from support.workload import BOUND, DIM, POINTS, evosax_run, fwax_run, least_in_turns, optimum, time_in_turns

import fwax

BUDGET = 40_000
EVOSAX = {"PSO": "PSO", "SNES": "SNES", "CMA_ES": "CMA-ES"}
NIAPY = {
    "fwa": "FireworksAlgorithm",
    "efwa": "EnhancedFireworksAlgorithm",
    "dynfwa": "DynamicFireworksAlgorithm",
    "bbfwa": "BareBonesFireworksAlgorithm",
}
OPTIMUM, LOWER, UPPER = optimum(DIM), np.full(DIM, -BOUND), np.full(DIM, BOUND)


def at_standard_size(name):
    algorithm = fwax.ALGORITHMS[name]()
    if name == "gpu-fwa":
        return dataclasses.replace(algorithm, fireworks=10, sparks=POINTS // 10)
    setting = next(field for field in ("sparks", "particles", "batch_size") if hasattr(algorithm, field))
    return dataclasses.replace(algorithm, **{setting: POINTS})


def numpy_sphere(x):
    offset = x - OPTIMUM
    return offset @ offset


def nanoseconds(solve):
    return least_in_turns({"alone": solve}, repeats=3)["alone"]


def by_niapy(name):
    from niapy.algorithms import basic
    from niapy.problems import Problem
    from niapy.task import Task

    class Sphere(Problem):
        def _evaluate(self, x):
            return numpy_sphere(x)

    task = Task(Sphere(DIM, -BOUND, BOUND), max_evals=10_000)
    getattr(basic, NIAPY[name])(num_sparks=POINTS, seed=0).run(task)
    return task.evals


def by_pycma(population=None, budget=10_000):
    import cma

    options = {"bounds": [-BOUND, BOUND], "verbose": -9, "seed": 1} | ({"popsize": population} if population else {})
    strategy = cma.CMAEvolutionStrategy(np.zeros(DIM), 0.4 * BOUND, options)
    while strategy.countevals < budget:
        points = strategy.ask()
        strategy.tell(points, [numpy_sphere(x) for x in points])
    return strategy.countevals


def by_scipy():
    from scipy.optimize import Bounds, differential_evolution

    return differential_evolution(numpy_sphere, Bounds(LOWER, UPPER), maxiter=25, polish=False, rng=0).nfev


def by_minimize(algorithm, budget):
    return fwax.minimize(numpy_sphere, fwax.Box(LOWER, UPPER), algorithm=algorithm, budget=budget, progress=False).nfev


def compiled_table(names, runs, budget, repeats=7):
    one_runs = {name: fwax_run(at_standard_size(name), budget) for name in names}
    ours = time_in_turns(one_runs | {name: evosax_run(name, budget) for name in EVOSAX}, runs, repeats)
    peers = {label: ours.pop(name) for name, label in EVOSAX.items()}

    def row(label, timing):
        ratios = (peer.nanoseconds / timing.nanoseconds for peer in peers.values())
        return [label, round(timing.nanoseconds), *ratios, round(timing.compile_seconds, 1)]

    header = [f"{runs} at once", "ns per evaluation", *(f"Times {label}" for label in peers), "Compile, s"]
    print_table(header, [row(*item) for item in [*ours.items(), *((f"evosax {n}", t) for n, t in peers.items())]])
    return ours


def batch():
    ours = compiled_table(["shaped", "gfwa", "bbfwa", "lotfwa", "dynfwa", "efwa", "fwa"], 51, BUDGET)
    peers = {name: (f"NiaPy's {name}", nanoseconds(lambda name=name: by_niapy(name))) for name in NIAPY}
    peers["shaped"] = "pycma", nanoseconds(lambda: by_pycma(POINTS))
    rows = [
        [name, label, round(theirs), round(theirs / ours[name].nanoseconds)] for name, (label, theirs) in peers.items()
    ]
    print_table(["fwax", "Peer", "Peer's ns per evaluation", "Times faster"], rows)


def others():
    compiled_table(fwax.ALGORITHMS, 51, BUDGET, repeats=3)


def single():
    compiled_table(["gfwa", "bbfwa", "shaped"], 1, 5 * BUDGET, repeats=25)


def cold():
    """Whole processes, imports and compilation included. All but the first make the README's call."""
    call = "import fwax, {0} as xp; fwax.minimize(lambda x: xp.sum((x - 1.5) ** 2), [(-5, 5)] * 5, budget=2_000{1})"
    with tempfile.TemporaryDirectory() as folder:
        cached = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        programs = {
            "JAX compiles one addition": ("import jax; jax.jit(lambda x: x + 1)(1.0)", {}),
            "NumPy objective": (call.format("numpy", ""), {}),
            "JAX objective": (call.format("jax.numpy", ""), {}),
            "NumPy objective, JAX's persistent cache": (call.format("numpy", ""), cached),
            "NumPy objective, bbfwa": (call.format("numpy", ", algorithm='bbfwa'"), {}),
        }

        def process(program, more):
            subprocess.run([sys.executable, "-c", program], env=os.environ | more, check=True)
            return 1

        times = least_in_turns({label: functools.partial(process, *each) for label, each in programs.items()}, 5)
    rows = ([label, time / 1e9, time / times["JAX compiles one addition"]] for label, time in times.items())
    print_table(["Cold process", "Seconds", "Ratio"], rows)


def overhead():
    """A NumPy objective called point by point, every library at its defaults. The objective's time is taken off."""
    rows = np.zeros((20_000, DIM))
    solvers = {
        "objective": lambda: len([numpy_sphere(x) for x in rows]),
        "gfwa": lambda: by_minimize("gfwa", None),
        "shaped": lambda: by_minimize("shaped", None),
        "pycma": by_pycma,
        "SciPy DE": by_scipy,
    }
    times = least_in_turns(solvers, 5)
    objective = times.pop("objective")
    times = {name: time - objective for name, time in times.items()}
    rows = [[name, time / 1e3, time / times["pycma"], time / times["SciPy DE"]] for name, time in times.items()]
    print_table(["Python objective", "Overhead, µs", "Share of pycma's", "Share of SciPy's"], rows)


PARTS = {part.__name__: part for part in (batch, single, cold, overhead, others)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS)[:-1])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    print_machine("evosax", "niapy", "cma", "scipy")
    for name in options.only:
        PARTS[name]()
