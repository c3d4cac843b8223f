"""How cost grows with the dimension, the sparks and the runs, and the GPU-FWA paper's scaling experiment.

python benchmarks/scaling.py [--figure docs/images/scaling.png]
"""

import argparse

import jax
from support.tables import print_machine, print_table
from support.workload import BOUND, fwax_run, run_on, sphere, time_in_turns

import fwax


def by_run_many(runs, budget=4_000):
    """`run_many` works in slices, so its memory is measured on the program that it compiles."""
    problem = fwax.Problem(sphere, [(-BOUND, BOUND)] * 30)

    def all_runs(key):
        results = fwax.run_many(key, problem, "gfwa", budget, runs)
        return results.fun, results.nfev

    return all_runs


DIMS = 100, 1_000, 10_000, 100_000
# Each has a program per size, and the number of runs in its `vmap`.
SWEEPS = {
    "variables (gfwa, one run)": ({d: fwax_run("gfwa", 2_010 + 3 * 10**7 // d, d) for d in DIMS}, 1),
    "variables (shaped, one run)": ({d: fwax_run("shaped", 320 + 10**7 // d, d) for d in DIMS}, 1),
    "sparks (gfwa, 8 runs)": ({n: fwax_run(fwax.GFWA(sparks=n), 100_000) for n in (20, 200, 2_000, 20_000)}, 8),
    "runs (gfwa, run_many)": ({n: by_run_many(n) for n in (51, 510, 5_100)}, 1),
}


def one_point_at_a_time(algorithm, budget):
    """A run in which a compiled loop calls the objective on each point in turn."""
    problem = fwax.Problem(lambda points: jax.lax.map(sphere, points), [(-BOUND, BOUND)] * 30, batched=True)
    return run_on(problem, algorithm, budget)


def gpu_fwa_row(fireworks, budget=300_000):
    one_runs = {
        "GPU-FWA": fwax_run(fwax.GPUFWA(fireworks=fireworks), budget),
        "FWA": one_point_at_a_time(fwax.FWA(fireworks=fireworks, sparks=16 * fireworks), budget),
        "PSO": one_point_at_a_time(fwax.SPSO2007(particles=16 * fireworks), budget),
    }
    batched, *rivals = (timing.nanoseconds for timing in time_in_turns(one_runs, 1, repeats=3).values())
    return [fireworks, round(batched), *(rival / batched for rival in rivals)]


def draw(timings, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.8), layout="constrained")
    for axes, (name, sweep) in zip(figure.subplots(1, len(timings), sharey=True), timings.items(), strict=True):
        axes.loglog(list(sweep), [timing.nanoseconds for timing in sweep.values()], "o-")
        axes.set_xlabel(name)
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("ns per evaluation")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--figure")
    options = parser.parse_args()
    print_machine()
    timings = {name: time_in_turns(*sweep) for name, sweep in SWEEPS.items()}
    rows = [
        [name, f"{size:,}", f"{t.nanoseconds:,.0f}", t.bytes / 2**20]
        for name in timings
        for size, t in timings[name].items()
    ]
    print_table(["Growing", "Size", "ns per evaluation", "Peak MiB"], rows)
    header = ["Fireworks", "GPU-FWA, ns per evaluation", "Times sequential FWA", "Times sequential PSO"]
    print_table(header, map(gpu_fwa_row, (48, 72, 96, 144)))
    if options.figure:
        draw(timings, options.figure)
