"""The standard workload: a shifted sphere, D = 30, 200 points a generation, 51 runs in one vmap."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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


def time_compiled(one_run, runs=RUNS, repeats=3):
    """Time `one_run(key) -> (best value, evaluations)` over a batch of keys; the fastest repeat counts."""
    keys = jax.random.split(jax.random.key(0), runs)
    function, keys = (jax.vmap(one_run), keys) if runs > 1 else (one_run, keys[0])
    start = time.perf_counter()
    compiled = jax.jit(function).lower(keys).compile()
    compile_seconds, seconds = time.perf_counter() - start, []
    for _ in range(repeats):
        start = time.perf_counter()
        _, evaluations = jax.block_until_ready(compiled(keys))
        seconds.append(time.perf_counter() - start)
    return Timing(1e9 * min(seconds) / np.sum(np.asarray(evaluations, float)), compile_seconds, peak_bytes(compiled))


def fwax_run(algorithm, budget, dim=DIM):
    import fwax  # not at the top, where it would slow a peer's cold start

    problem = fwax.Problem(sphere, [(-BOUND, BOUND)] * dim)

    def one_run(key):
        result = fwax.run(key, problem, algorithm, budget)
        return result.fun, result.nfev

    return one_run


def evosax_run(name, budget, dim=DIM):
    """The loop from evosax's documentation, in one scan, with the algorithm's default settings."""
    from evosax import algorithms
    from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

    strategy = algorithms.algorithms[name](population_size=POINTS, solution=jnp.zeros(dim))
    params, generations = strategy.default_params, budget // POINTS

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, points, jax.vmap(sphere)(points), state, params)[0], None

    def one_run(key):
        start_key, init_key, loop_key = jax.random.split(key, 3)
        start = jax.random.uniform(start_key, (POINTS, dim), minval=-BOUND, maxval=BOUND)
        if isinstance(strategy, PopulationBasedAlgorithm):
            state = strategy.init(init_key, start, jax.vmap(sphere)(start), params)
        else:
            state = strategy.init(init_key, start[0], params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(loop_key, generations))
        return state.best_fitness, generations * POINTS

    return one_run
