"""The standard workload: a shifted sphere, D = 30, 200 points a generation, 51 runs in one vmap."""

import functools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fwax

DIM, POINTS, RUNS, BOUND = 30, 200, 51, 100.0


class Timing(NamedTuple):
    nanoseconds: float  # per evaluation
    compile_seconds: float
    bytes: int  # XLA's peak: arguments, results and scratch space


def optimum(dim):
    return np.linspace(-0.7 * BOUND, 0.7 * BOUND, dim)


def sphere(x):
    return jnp.sum((x - optimum(len(x)).astype(x.dtype)) ** 2)


def peak_bytes(compiled):
    memory = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def least_in_turns(solvers, repeats):
    """The least nanoseconds per evaluation of each `solve() -> evaluations`.

    They take turns, since a shared machine's speed drifts from one minute to the next.
    """
    least = dict.fromkeys(solvers, np.inf)
    for _ in range(repeats):
        for name, solve in solvers.items():
            start = time.perf_counter()
            evaluations = solve()
            least[name] = min(least[name], 1e9 * (time.perf_counter() - start) / evaluations)
    return least


def time_in_turns(one_runs, runs=RUNS, repeats=7):
    """Time each `one_run(key) -> (best value, evaluations)` over a batch of keys."""
    keys = jax.random.split(jax.random.key(0), runs)
    keys, programs, compile_seconds = keys if runs > 1 else keys[0], {}, {}
    for name, one_run in one_runs.items():
        start = time.perf_counter()
        programs[name] = jax.jit(jax.vmap(one_run) if runs > 1 else one_run).lower(keys).compile()
        compile_seconds[name] = time.perf_counter() - start

    def evaluations(program):
        return np.sum(np.asarray(jax.block_until_ready(program(keys))[1], float))

    least = least_in_turns({name: functools.partial(evaluations, each) for name, each in programs.items()}, repeats)
    return {name: Timing(least[name], compile_seconds[name], peak_bytes(each)) for name, each in programs.items()}


def fwax_run(algorithm, budget, dim=DIM):
    return run_on(fwax.Problem(sphere, [(-BOUND, BOUND)] * dim), algorithm, budget)


def run_on(problem, algorithm, budget):
    def one_run(key):
        result = fwax.run(key, problem, algorithm, budget)
        return result.fun, result.nfev

    return one_run


def evosax_run(name, budget, dim=DIM, points=POINTS):
    """The loop from evosax's documentation, in one scan, with the algorithm's default settings."""
    from evosax import algorithms
    from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

    strategy = algorithms.algorithms[name](population_size=points, solution=jnp.zeros(dim))
    params, generations = strategy.default_params, budget // points

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, jax.vmap(sphere)(x), state, params)[0], None

    def one_run(key):
        start_key, init_key, loop_key = jax.random.split(key, 3)
        start = jax.random.uniform(start_key, (points, dim), minval=-BOUND, maxval=BOUND)
        if isinstance(strategy, PopulationBasedAlgorithm):
            state = strategy.init(init_key, start, jax.vmap(sphere)(start), params)
        else:
            state = strategy.init(init_key, start[0], params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(loop_key, generations))
        return state.best_fitness, generations * points

    return one_run
