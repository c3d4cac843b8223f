"""Many small fits in one vmap: how long the default, evosax and Optimistix take to solve 95% of them.

    python benchmarks/fleets.py

Each of 256 fits has noisy data of its own and no starting guess. It is solved by a misfit no larger than that of the
true parameters. The budget doubles until enough are solved, and that run is then timed again. Times are CPU seconds.
Optimistix differentiates the model, and makes one start for each 250 of the budget.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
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


def summed(residuals):
    return lambda p: jnp.sum(residuals(p) ** 2)


def with_fwax(sees_residuals, key, residuals, low, high, budget):
    objective = residuals if sees_residuals else summed(residuals)
    return fwax.run(key, fwax.Problem(objective, fwax.Box(low, high), residuals=sees_residuals), budget=budget).fun


def with_optimistix(key, residuals, low, high, budget):
    """Levenberg-Marquardt from uniform starts, with a sigmoid that keeps it in the box."""

    def inside(free, _):
        return residuals(low + (high - low) * jax.nn.sigmoid(free))

    def descend(number, best):
        start = jax.random.logistic(jax.random.fold_in(key, number), (len(low),))
        solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
        end = optimistix.least_squares(inside, solver, start, max_steps=30, throw=False).value
        return jnp.fmin(best, jnp.sum(inside(end, None) ** 2))

    return jax.lax.fori_loop(0, budget // BUDGETS[0], descend, jnp.float32(np.inf))


def with_evosax(make, size, life, key, residuals, low, high, budget):
    """It searches the unit box, is penalised for leaving it, and starts afresh after `life` generations."""
    strategy, is_cma = make(population_size=size, solution=jnp.zeros(len(low))), make is algorithms.CMA_ES
    settings = strategy.default_params.replace(std_init=0.25) if is_cma else strategy.default_params
    values_at = jax.vmap(lambda unit: summed(residuals)(low + (high - low) * jnp.clip(unit, 0, 1)))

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
    "The default, with residuals": functools.partial(with_fwax, True),
    "The default, with their sum": functools.partial(with_fwax, False),
    "PSO": functools.partial(with_evosax, algorithms.PSO, 32, BUDGETS[-1]),
    "DE": functools.partial(with_evosax, algorithms.DifferentialEvolution, 32, BUDGETS[-1]),
    "CMA-ES, restarted": functools.partial(with_evosax, algorithms.CMA_ES, 12, 60),
    "Levenberg-Marquardt": with_optimistix,
}


def timed(function, *arguments):
    began = time.process_time()
    return jax.block_until_ready(function(*arguments)), time.process_time() - began


@functools.cache
def fleet(solver, name):
    """A function from a budget to the share of the fits that it solves, and the seconds that it took to compile."""
    model, bounds, noise = MODELS[name]
    rng, (low, high) = np.random.default_rng(1000), np.array(bounds, np.float32).T
    clean = np.asarray(jax.vmap(model)(rng.uniform(low, high, (FITS, len(low))).astype(np.float32)))
    data = clean + noise * rng.normal(size=clean.shape).astype(np.float32)
    keys, true_misfits = jax.random.split(jax.random.key(1000), FITS), np.sum((data - clean) ** 2, axis=1)

    def fit(key, observed, budget):
        return SOLVERS[solver](key, lambda p: model(p) - observed, low, high, budget)

    program, compiling = timed(lambda: jax.jit(jax.vmap(fit, (0, 0, None))).lower(keys, data, 1).compile())
    return lambda budget: np.mean(np.asarray(program(keys, data, budget)) <= true_misfits), compiling


def cell(solver, name):
    """The seconds to solve enough fits, or the share that the largest budget solves; and the seconds to compile."""
    solved_within, compiling = fleet(solver, name)
    for budget in BUDGETS.tolist():
        if (solved := solved_within(budget)) >= ENOUGH:
            return f"{timed(solved_within, budget)[1]:.2f} ({compiling:.1f})"
    return f"{solved:.0%} solved ({compiling:.1f})"


if __name__ == "__main__":
    rows = ([solver, *(cell(solver, name) for name in MODELS)] for solver in SOLVERS)
    print_table(["Seconds to solve, and to compile", *MODELS], rows)
    solver = next(iter(SOLVERS))
    shares = [f"{fleet(solver, name)[0](int(BUDGETS[-1])):.1%}" for name in MODELS]
    print_table([f"Solved in {BUDGETS[-1]:,} calls", *MODELS], [[solver, *shares]])
