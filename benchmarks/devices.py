"""Times fwax beside evosax on whatever device JAX finds.

    python benchmarks/devices.py [--runs 1 1024] [--only gfwa PSO]

The first table matches the batches: a shifted sphere of 30 variables, 200 points a generation, and 40,000 calls.
In the second, fwax has no setting at all: 10 variables and 10,000 calls. evosax needs a population, and gets the 10
that is usual for CMA-ES at that size, and also 200.
"""

import argparse

import jax
from speed import BUDGET, EVOSAX, at_standard_size
from support.tables import print_machine, print_table
from support.workload import POINTS, evosax_run, fwax_run, time_in_turns

import fwax

MATCHED = ["gpu-fwa", "bbfwa", "coffwa", "dynfwa", "efwa", "gfwa", "afwa", "fwa", "shaped"]
PLAIN_DIM, PLAIN_BUDGET, USUAL_POPULATION = 10, 10_000, 10


def matched_runs(names):
    return {
        name: evosax_run(name, BUDGET) if name in EVOSAX else fwax_run(at_standard_size(name), BUDGET) for name in names
    }


def plain_runs(names):
    peers = {
        f"{name}, {points} points": evosax_run(name, PLAIN_BUDGET, PLAIN_DIM, points)
        for name in names
        if name in EVOSAX
        for points in (USUAL_POPULATION, POINTS)
    }
    return {"The default": fwax_run(fwax.ShapedFWA(), PLAIN_BUDGET, PLAIN_DIM), **peers}


def show(title, one_runs, budget, counts):
    timings = [time_in_turns(one_runs, runs, repeats=3) for runs in counts]
    header = [title, *(f"{runs:,} at once: {column}" for runs in counts for column in ("ms", "compile, s"))]

    def cells(name):
        for runs, timing in zip(counts, timings, strict=True):
            yield round(timing[name].nanoseconds * runs * budget / 1e6, 1)
            yield timing[name].compile_seconds

    print_table(header, [[name, *(f"{cell:,.1f}" for cell in cells(name))] for name in one_runs])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", nargs="+", type=int, help="by default 1 and 1,024, or on a CPU 1 and 64")
    parser.add_argument("--only", nargs="+", choices=[*fwax.ALGORITHMS, *EVOSAX], default=[*MATCHED, *EVOSAX])
    options = parser.parse_args()
    counts = options.runs or [1, 64 if jax.default_backend() == "cpu" else 1_024]
    print_machine("fwax", "evosax")
    show("Matched batches", matched_runs(options.only), BUDGET, counts)
    show("No setting", plain_runs(options.only), PLAIN_BUDGET, counts)
