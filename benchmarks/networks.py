"""Trains networks with fwax and with evosax, and times both on a cheap objective. docs/networks.md has the tables.

python benchmarks/networks.py --run     # first run whatever benchmarks/results/networks.csv lacks
python benchmarks/networks.py --speed   # time per evaluation and memory; use a quiet machine
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from support.ledger import Ledger, peers_results
from support.network_tasks import TASKS, Task, by_evosax, by_fwax
from support.tables import print_machine, print_table

import fwax

# One task's runs differ too widely for five to rank the solvers, so it has more, and its peers are run here too.
FIRST_SEED, RUNS, MORE_RUNS = 1000, 5, {"reacher": 25}
DEFAULT, UNTRAINED = "The default", "Untrained"
PEERS = {"OpenAI-ES": "Open_ES", "PGPE": "PGPE", "Sep-CMA": "Sep_CMA_ES"}
SOLVERS = {
    UNTRAINED: lambda key, weights, task: weights,
    DEFAULT: functools.partial(by_fwax, "shaped", "shared"),
    "Keys not shared": functools.partial(by_fwax, "shaped", True),
    **{label: functools.partial(by_evosax, name) for label, name in PEERS.items()},
}
LEDGER, SAVED = Ledger("networks", ["task", "solver"]), peers_results("networks")
SAVED = {label: {name: runs for name, runs in SAVED[label].items() if name not in MORE_RUNS} for label in SOLVERS}


def run():
    for name, make in TASKS.items():
        for label in (label for label in SOLVERS if not LEDGER.has(name, label) and name not in SAVED[label]):
            score = jax.jit(functools.partial(final_score, SOLVERS[label], make()))
            keys = [jax.random.key(FIRST_SEED + run) for run in range(MORE_RUNS.get(name, RUNS))]
            print(LEDGER.add(name, label, values=[float(score(key)) for key in keys]), flush=True)


def final_score(solver, task, key):
    first_key, key = jax.random.split(key)
    return task.score(solver(key, task.first_weights(first_key), task))


def show():
    """Progress is the fall in cost from the untrained network's."""
    measured, rows, ranks = LEDGER.read(), [], []
    for name in (name for name in TASKS if (name, DEFAULT) in measured):
        costs = {label: float(np.median(SAVED[label].get(name) or measured[name, label])) for label in SOLVERS}
        progress = (costs[UNTRAINED] - costs[DEFAULT]) / (costs[UNTRAINED] - min(costs[label] for label in PEERS))
        rows.append([name, *costs.values(), f"{progress:.0%}"])
        ranks.append(stats.rankdata([costs[label] for label in (DEFAULT, *PEERS)]))
    print_table(["Median cost", *SOLVERS, "Of the best peer's progress"], rows)
    parts = {"The first six": ranks[:6], "The others": ranks[6:]}
    print_table(
        ["Average rank", DEFAULT, *PEERS], ([part, *np.mean(some, axis=0)] for part, some in parts.items() if some)
    )


def cheap_task(budget):
    return Task([], lambda x, key: jnp.sum((x - 1) ** 2), budget)


def compiled(solver, dim, budget):
    shapes = jax.random.key(0), jax.ShapeDtypeStruct((dim,), np.float32)
    return jax.jit(functools.partial(solver, task=cheap_task(budget))).lower(*shapes).compile()


def seconds_per_evaluation(solver, dim, budget):
    program, times = compiled(solver, dim, budget), []
    for _ in range(3):
        began = time.perf_counter()
        program(jax.random.key(0), jnp.zeros(dim)).block_until_ready()
        times.append(time.perf_counter() - began)
    return min(times) / budget


def copies_held(dim, batch):
    memory = compiled(functools.partial(by_fwax, fwax.ShapedFWA(batch_size=batch), "shared"), dim, 4 * batch)
    memory = memory.memory_analysis()
    return (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / (4 * dim)


def show_speed():
    print_machine("evosax")
    rows = []
    for dim, budget in ((100_000, 1_280), (1_000_000, 256)):
        ours, theirs = (seconds_per_evaluation(SOLVERS[label], dim, budget) for label in (DEFAULT, "OpenAI-ES"))
        rows.append([f"{dim:,}", 1e3 * ours, 1e3 * theirs, ours / theirs])
    print_table(["Weights", "The default, ms per evaluation", "OpenAI-ES", "Ratio"], rows)
    print_table(
        ["Batch", "Copies of 4 million weights"], ([size, copies_held(4_000_000, size)] for size in (16, 1_024))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", action="store_true")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if options.run:
        run()
    show_speed() if options.speed else show()
