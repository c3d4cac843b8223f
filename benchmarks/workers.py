"""How busy 16 workers are when call times vary tenfold, and what points in flight cost in evaluations.

python benchmarks/workers.py [--only busy outstanding known extended]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from support.quality_tables import reached
from support.tables import print_machine, print_table

import fwax

WORKERS, CALLS, DIM = 16, 1_600, 5
UNIMODAL, INSTANCES, BOUNDS = (1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14), range(101, 106), [(-5, 5)] * DIM


def slow(x, folder):
    """It takes 0.05 to 0.5 seconds, and notes when."""
    began = time.time()
    time.sleep(0.05 * 10 ** np.random.default_rng().random())
    with Path(folder, "calls").open("a") as file:
        file.write(f"{began} {time.time()}\n")
    return float(np.sum(x**2 - 3 * np.cos(5 * x - 1)))


def busy():
    """From the first call's beginning to the last one's end, so compilation counts and the first start-up does not."""

    def row(label, **options):
        with tempfile.TemporaryDirectory() as folder:
            fwax.minimize(slow, BOUNDS, args=(folder,), budget=CALLS, workers=WORKERS, progress=False, **options)
            began, ended = np.loadtxt(Path(folder, "calls")).T
        span = ended.max() - began.min()
        return [label, f"{np.sum(ended - began) / (WORKERS * span):.0%}", round(span)]

    rows = [
        row("Asynchronous", asynchronous=True),
        row("In step, batch_size=16", algorithm=fwax.ShapedFWA(batch_size=16)),
    ]
    print_table([f"{WORKERS} workers, {CALLS:,} calls", "Busy", "Seconds"], rows)


def bbob(numbers=UNIMODAL):
    import ioh

    return [ioh.get_problem(number, instance, DIM) for number in numbers for instance in INSTANCES]


def calls_to_solve(problem, seed, in_flight=None, **options):
    """With points in flight, a random one of them ends first."""
    search = fwax.AskTell(BOUNDS, budget=20_000, seed=seed, target=problem.optimum.y + 1e-8, **options)
    rng = np.random.default_rng(seed)
    while not search.done:
        search.ask(in_flight and in_flight - len(search.pending))
        points = search.pending if in_flight is None else rng.choice(search.pending, 1)
        search.tell(problem(points.tolist()), points=points)
    return search.result.nfev


def print_ratios(name, numbers, ours, plain):
    ours, plain = (np.median(np.reshape(calls, (len(numbers), -1)), axis=1) for calls in (ours, plain))
    overall = np.exp(np.mean(np.log(ours / plain)))
    print_table(
        ["Median calls", *(f"f{n}" for n in numbers), "Geometric mean"],
        [[name, *map(int, ours), f"{overall:.2f}"], ["Plain", *map(int, plain), 1]],
    )


def outstanding():
    calls = [[calls_to_solve(problem, seed, count) for seed, problem in enumerate(bbob())] for count in (8, None)]
    print_ratios("8 in flight", UNIMODAL, *calls)


def known():
    """Fifty points within about 0.1 of the optimum of the smooth functions."""
    numbers, rng = (1, 2, 8, 9, 10, 11, 14), np.random.default_rng(0)
    near = [np.clip(problem.optimum.x + 0.05 * rng.normal(size=(50, DIM)), -5, 5) for problem in bbob(numbers)]
    ours = [calls_to_solve(p, s, known=(near[s], p(near[s].tolist()))) for s, p in enumerate(bbob(numbers))]
    print_ratios("50 known", numbers, ours, [calls_to_solve(p, s) for s, p in enumerate(bbob(numbers))])


def extended():
    """The share of BBOB's 51 targets, from 1e2 to 1e-8, that are reached."""

    def share(budgets):
        errors = []
        for seed, problem in enumerate(bbob(range(1, 25))):
            search = fwax.AskTell(BOUNDS, budget=budgets[0], seed=seed, target=problem.optimum.y + 1e-8)
            for budget in budgets:
                search.extend(budget)
                while not search.done:
                    search.tell(problem(search.ask().tolist()))
            errors.append(search.result.fun - problem.optimum.y)
        return f"{reached(errors):.1%}"

    rows = [[f"{n:,}", share([n, 2 * n]), share([2 * n])] for n in (100, 2_000)]
    print_table(["N", "Extended from N to 2N", "Given 2N"], rows)


PARTS = {part.__name__: part for part in (busy, outstanding, known, extended)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    names = parser.parse_args().only
    print_machine()
    for name in names:
        PARTS[name]()
