"""Many small fits in one vmap: how long the default and evosax's solvers take to solve 95% of them.

    python benchmarks/fleets.py

Each of 256 fits has noisy data of its own and no starting guess. It is solved by a misfit no larger than that of the
true parameters. The budget doubles until enough are solved, and that run is then timed again. Times are CPU seconds.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from evosax import algorithms
from support.tables import print_table

import fwax

FITS, ENOUGH, BUDGETS = 256, 0.95, 250 * 2 ** np.arange(7)
TIMES = np.linspace(0, 1, 32, dtype=np.float32)


def two_decays(p):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.exp(-p[3] * TIMES)


def damped_sine(p):
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.sin(p[2] * TIMES + p[3])


def two_peaks(p):
    heights, places, widths = p.reshape(2, 3).T[..., None]
    return jnp.sum(heights * jnp.exp(-(((TIMES - places) / widths) ** 2)), axis=0)


def planar_arm(angles):
    """The places of the third joint and of the tip, and the tip's direction."""
    heading = jnp.cumsum(angles)
    links = jnp.stack([jnp.cos(heading), jnp.sin(heading)], axis=1)
    return jnp.concatenate([links[:3].sum(axis=0) / len(angles), links.mean(axis=0), links[-1]])


# The model, its bounds, and the noise in its data.
MODELS = {
    "Two decays": (two_decays, [(0.1, 2), (0.1, 5), (0.1, 2), (5, 60)], 0.02),
    "A damped sine": (damped_sine, [(0.5, 3), (0, 4), (3, 60), (-4, 4)], 0.02),
    "Two peaks": (two_peaks, [(0.3, 2), (0, 1), (0.04, 0.2)] * 2, 0.02),
    "A robot arm": (planar_arm, [(-2.5, 2.5)] * 7, 0.002),
}


def with_fwax(algorithm, key, misfit, low, high, budget):
    return fwax.run(key, fwax.Problem(misfit, fwax.Box(low, high)), algorithm, budget).fun


def with_evosax(make, size, life, key, misfit, low, high, budget):
    """It searches the unit box, is penalised for leaving it, and starts afresh after `life` generations."""
    strategy, is_cma = make(population_size=size, solution=jnp.zeros(len(low))), make is algorithms.CMA_ES
    settings = strategy.default_params.replace(std_init=0.25) if is_cma else strategy.default_params
    values_at = jax.vmap(lambda unit: misfit(low + (high - low) * jnp.clip(unit, 0, 1)))

    def one_life(number, best):
        first_key, later_key = jax.random.split(jax.random.fold_in(key, number))
        first = jax.random.uniform(first_key, (size, len(low)))

        def generation(count, carry):
            ask_key, tell_key = jax.random.split(jax.random.fold_in(later_key, count))
            units, state = strategy.ask(ask_key, carry[0], settings)
            values, strayed = values_at(units), jnp.sum((units - jnp.clip(units, 0, 1)) ** 2, axis=1)
            state, _ = strategy.tell(tell_key, units, values + strayed, state, settings)
            return state, jnp.fmin(carry[1], jnp.nanmin(values))

        state = strategy.init(first_key, *([first[0]] if is_cma else [first, values_at(first)]), settings)
        return jax.lax.fori_loop(0, jnp.minimum(life, budget // size - number * life), generation, (state, best))[1]

    return jax.lax.fori_loop(0, -(-(budget // size) // life), one_life, jnp.float32(np.inf))


SOLVERS = {
    "The default": functools.partial(with_fwax, "shaped"),
    "PSO": functools.partial(with_evosax, algorithms.PSO, 32, BUDGETS[-1]),
    "DE": functools.partial(with_evosax, algorithms.DifferentialEvolution, 32, BUDGETS[-1]),
    "CMA-ES, restarted": functools.partial(with_evosax, algorithms.CMA_ES, 12, 60),
}


def timed(function, *arguments):
    began = time.process_time()
    return jax.block_until_ready(function(*arguments)), time.process_time() - began


def cell(solver, model, bounds, noise):
    """The seconds to solve enough fits, or the share that the largest budget solves; and the seconds to compile."""
    rng, (low, high) = np.random.default_rng(1000), np.array(bounds, np.float32).T
    clean = np.asarray(jax.vmap(model)(rng.uniform(low, high, (FITS, len(low))).astype(np.float32)))
    data = clean + noise * rng.normal(size=clean.shape).astype(np.float32)
    keys, true_misfits = jax.random.split(jax.random.key(1000), FITS), np.sum((data - clean) ** 2, axis=1)

    def fit(key, observed, budget):
        return solver(key, lambda p: jnp.sum((model(p) - observed) ** 2), low, high, budget)

    program, compiling = timed(lambda: jax.jit(jax.vmap(fit, (0, 0, None))).lower(keys, data, 1).compile())
    for budget in BUDGETS.tolist():
        if (solved := np.mean(np.asarray(program(keys, data, budget)) <= true_misfits)) >= ENOUGH:
            return f"{timed(program, keys, data, budget)[1]:.2f} ({compiling:.0f})"
    return f"{solved:.0%} solved ({compiling:.0f})"


if __name__ == "__main__":
    rows = ([name, *(cell(solver, *model) for solver in SOLVERS.values())] for name, model in MODELS.items())
    print_table(["Seconds to solve, and to compile", *SOLVERS], rows)
