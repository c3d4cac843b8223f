"""The survey's experiments.

Each skips what its ledger holds, and yields a label as each cell is saved.
"""

import functools
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import fwax
from fwax.suites._classic import SHIFTS
from support.ledger import Ledger

BUDGET, GPU_BUDGET = 300_000, 760_000
ELITES = {
    f"{model}-{sampling}{samples}": {"model": model, "sampling": sampling, "samples": samples}
    for model, sampling, samples in itertools.product(("LS1", "LS2"), ("BST", "DIS", "RAN"), (3, 5, 10))
}
GPU_AMPLITUDES = (1.0, 10.0, 3.0, 0.1, 0.01, 0.001)

SHIFT = Ledger("reproduction/shift", ["algorithm", "function", "shift_index"])
ELITE = Ledger("reproduction/elites", ["algorithm", "function"])
SECONDS = Ledger("reproduction/seconds", ["algorithm", "function"])
GPU_FWA = Ledger("reproduction/gpu_fwa", ["algorithm", "function", "shift_index"])


def width_of(problem):
    return float(problem.bounds.high[0] - problem.bounds.low[0])


@functools.cache
def _one_of(functions):
    """The function's place is an argument, so that an algorithm compiles once for all of them."""
    return lambda x, place, offset: jax.lax.switch(place, functions, x - offset)


def shifted(problems, number, shift_index):
    """Problem `number`, from 1, with its optimum moved as the survey does."""
    problem = problems[number - 1]
    functions = tuple(other.fun for other in problems if other.dim == problem.dim)
    args = functions.index(problem.fun), SHIFTS[shift_index] * width_of(problem)
    return fwax.Problem(_one_of(functions), problem.bounds, args=args)


def survey_algorithms(width):
    """The survey's amplitude is 40 whatever the box."""
    amplitude = 40 / width
    return {
        "FWA": fwax.FWA(amplitude=amplitude),
        "EFWA": fwax.EFWA(amplitude=amplitude, mask="count"),
        "IFWA-FS": fwax.IFWA(amplitude=amplitude, selection="fitness"),
        "IFWA-BS": fwax.IFWA(amplitude=amplitude, selection="best"),
        "LS2-BST10": fwax.EliteFWA(amplitude=amplitude),
        "SPSO2007": fwax.SPSO2007(),
    }


def shift(runs=10):
    """All seven shifts of a function go in one vmap, to compile once."""
    for number in range(1, 14):
        plain = fwax.suites.classic(number)
        width = width_of(plain)

        def one_run(key, offset, algorithm, plain=plain):
            problem = fwax.Problem(lambda x, offset: plain.fun(x - offset), plain.bounds, args=(offset,))
            return fwax.run(key, problem, algorithm, BUDGET).fun

        keys, offsets = jax.random.split(jax.random.key(number), 7 * runs), np.repeat(SHIFTS, runs) * width
        for name, algorithm in survey_algorithms(width).items():
            if not SHIFT.has(name, number, 6):
                errors = jax.vmap(functools.partial(one_run, algorithm=algorithm))(keys, offsets)
                for index, row in enumerate(np.reshape(errors, (7, runs))):
                    yield SHIFT.add(name, number, index, values=row)


def elites(runs=5):
    """At shift index 6, since FWA alone solves most of the unshifted functions."""
    classics = [fwax.suites.classic(number) for number in range(1, 14)]
    for (name, settings), number in itertools.product(ELITES.items(), range(1, 14)):
        if not ELITE.has(name, number):
            problem = shifted(classics, number, 6)
            algorithm = fwax.EliteFWA(amplitude=40 / width_of(problem), **settings)
            errors = fwax.run_many(jax.random.key(number), problem, algorithm, BUDGET, runs).fun
            yield ELITE.add(name, number, values=np.asarray(errors))


def seconds(runs=3):
    """The processor time of one run at a time, once compiled."""
    classics = [fwax.suites.classic(number) for number in range(1, 14)]
    for name, number in itertools.product(survey_algorithms(1), range(1, 14)):
        if not SECONDS.has(name, number):
            problem, times = shifted(classics, number, 6), []
            algorithm = survey_algorithms(width_of(problem))[name]
            for seed in range(runs + 1):
                start = time.process_time()
                fwax.run(jax.random.key(seed), problem, algorithm, BUDGET).fun.block_until_ready()
                times.append(time.process_time() - start)
            yield SECONDS.add(name, number, values=times[1:])


def gpu_fwa_problems():
    """The survey does not name its eight functions; this list is the usual one, and is unconfirmed."""

    def schwefel_sine(x):
        return -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))

    numbers = (1, 11, 2, 3, 13, None, 5, 4)
    bounds = (5.12, 5.12, 65.536, 2.048, 5.12, 500, 600, 32.768)
    functions = [fwax.suites.classic(number).fun if number else schwefel_sine for number in numbers]
    return [fwax.Problem(fun, [(-bound, bound)] * 30) for fun, bound in zip(functions, bounds, strict=True)]


def gpu_fwa_rivals(width):
    """All make 768 points a generation, and so have as many generations."""
    return {
        **{f"GPU-FWA {amplitude}": fwax.GPUFWA(amplitude=amplitude) for amplitude in GPU_AMPLITUDES},
        "FWA": fwax.FWA(fireworks=48, sparks=720, gaussian_sparks=48, min_sparks=2, amplitude=40 / width),
        "PSO": fwax.SPSO2007(particles=768),
    }


def gpu_fwa(runs=5):
    problems = gpu_fwa_problems()
    for name, number, index in itertools.product(gpu_fwa_rivals(1), range(1, 9), (0, 4)):
        # Schwefel's sine has its optimum near a corner already, and a shift would bring a lower one into the box.
        if not GPU_FWA.has(name, number, index) and (number, index) != (6, 4):
            problem = shifted(problems, number, index)
            algorithm = gpu_fwa_rivals(width_of(problem))[name]
            values = fwax.run_many(jax.random.key(number), problem, algorithm, GPU_BUDGET, runs).fun
            yield GPU_FWA.add(name, number, index, values=np.asarray(values))


EXPERIMENTS = {"shift": shift, "elites": elites, "seconds": seconds, "gpu-fwa": gpu_fwa}
