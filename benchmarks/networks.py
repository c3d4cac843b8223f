"""Trains networks with fwax and with evosax, and times fwax beside inference. docs/networks.md has the tables.

python benchmarks/networks.py --run     # first run whatever benchmarks/results/networks.csv lacks
python benchmarks/networks.py --speed   # time per evaluation and memory; use a quiet machine
python benchmarks/networks.py --policy  # ten seeds of a pendulum's policy of 4,500 weights, with no setting
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from support.ledger import Ledger, peers_results
from support.more_network_tasks import MORE_TASKS, SET_ASIDE
from support.network_tasks import TASKS, Task, by_evosax, by_fwax, dense, pendulum, perceptron
from support.tables import print_machine, print_table

import fwax

# One task's runs differ too widely for five to rank the solvers, so it has more, and its peers are run here too.
FIRST_SEED, RUNS, MORE_RUNS = 1000, dict.fromkeys(TASKS, 5) | dict.fromkeys(MORE_TASKS, 7), {"reacher": 25}
DEFAULT, UNTRAINED = "The default", "Untrained"
PEERS = {"OpenAI-ES": "Open_ES", "PGPE": "PGPE", "Sep-CMA": "Sep_CMA_ES"}
SOLVERS = {
    UNTRAINED: lambda key, weights, task: weights,
    DEFAULT: functools.partial(by_fwax, "shaped"),
    **{label: functools.partial(by_evosax, name) for label, name in PEERS.items()},
}
LEDGER, SAVED = Ledger("networks", ["task", "solver"]), peers_results("networks")
SAVED = {label: {name: runs for name, runs in SAVED[label].items() if name not in MORE_RUNS} for label in SOLVERS}


def run():
    for name, make in (TASKS | MORE_TASKS).items():
        for label in (label for label in SOLVERS if not LEDGER.has(name, label) and name not in SAVED[label]):
            score = jax.jit(functools.partial(final_score, SOLVERS[label], make()))
            keys = [jax.random.key(FIRST_SEED + run) for run in range((RUNS | MORE_RUNS)[name])]
            print(LEDGER.add(name, label, values=[float(score(key)) for key in keys]), flush=True)


def final_score(solver, task, key):
    first_key, key = jax.random.split(key)
    return task.score(solver(key, task.first_weights(first_key), task))


def show():
    measured, rows, ranks = LEDGER.read(), [], {}
    for name in (name for name in TASKS | MORE_TASKS if (name, DEFAULT) in measured):
        costs = {label: float(np.median(SAVED[label].get(name) or measured[name, label])) for label in SOLVERS}
        rows.append([name, *costs.values()])
        ranks[name] = stats.rankdata([costs[label] for label in (DEFAULT, *PEERS)])
    print_table(["Median cost", *SOLVERS], rows)
    parts = {"gymnax and digits": [*TASKS][:6], "Others tuned on": MORE_TASKS.keys() - SET_ASIDE}
    parts |= {"Set aside": SET_ASIDE, "Others not tuned on": [*TASKS][6:]}
    whole = {part: names for part, names in parts.items() if ranks.keys() >= {*names}}
    means = ([part, *np.mean([ranks[name] for name in names], axis=0)] for part, names in whole.items())
    print_table(["Average rank", DEFAULT, *PEERS], means)


def timed(function, *arguments):
    """The least processor time of a few calls, and the bytes that the program holds."""
    program, times = jax.jit(function).lower(*arguments).compile(), []
    for _ in range(2):
        began = time.process_time()
        jax.block_until_ready(program(*arguments))
        times.append(time.process_time() - began)
    memory = program.memory_analysis()
    return min(times), memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def show_speed(width=512, batch=256, rows=16, generations=8):
    """Three layers, with 16 inputs for each evaluation. Inference pushes as many through one set of weights."""

    def cost(layers, key, shift=0):
        return jnp.mean((perceptron(layers, jax.random.normal(key, (rows, width)) + shift) - 1) ** 2)

    def infer(key, layers):
        keys = jax.random.split(key, generations)
        return jax.lax.map(lambda key: cost(layers, key, jax.random.normal(key, (batch, 1, 1))), keys)

    task, key = Task(dense(*[width] * 4), cost, batch * generations), jax.random.key(0)
    programs = {"Inference": infer, DEFAULT: functools.partial(by_fwax, fwax.ShapedFWA(batch_size=batch), task=task)}
    figures = {name: timed(program, key, task.first_weights(key)) for name, program in programs.items()}
    print_machine()
    print_table(
        ["", "Processor ms per evaluation", "Copies of the weights"],
        ([name, 1e3 * took / task.budget, held / (12 * width**2)] for name, (took, held) in figures.items()),
    )


def show_policy(budget=25_600):
    task = Task(dense(3, 64, 64, 1), pendulum, budget)
    score = jax.jit(functools.partial(final_score, SOLVERS[DEFAULT], task))
    for seed in range(FIRST_SEED, FIRST_SEED + 10):
        began = time.process_time()
        print(f"{score(jax.random.key(seed)):.0f} in {time.process_time() - began:.1f} processor seconds", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", action="store_true")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--policy", action="store_true")
    options = parser.parse_args()
    if options.run:
        run()
    show_speed() if options.speed else show_policy() if options.policy else show()
