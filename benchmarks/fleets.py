"""Many small fits at once: how long fwax, evosax and Optimistix take to solve nearly all of them.

    python benchmarks/fleets.py          # fwax.fit beside Optimistix: 99% of 4,096 fits, by the clock
    python benchmarks/fleets.py vmap     # the default in a vmap beside all peers: 95% of 256 fits, in CPU seconds

Each fit has noisy data of its own and no starting guess. It is solved by a misfit no larger than that of the true
parameters. `fit` has no setting. For the others the budget doubles until enough are solved, and that run is then timed
again. Optimistix differentiates the model, and makes one start for each 250 of the budget.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from evosax import algorithms
from support.tables import print_table

import fwax

IN_A_VMAP = sys.argv[1:] == ["vmap"]
FITS, ENOUGH = (256, 0.95) if IN_A_VMAP else (4_096, 0.99)
BUDGETS = 250 * 2 ** np.arange(7)
ROWS, COLUMNS = np.mgrid[:7, :7].reshape(2, -1).astype(np.float32)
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


def spot(p):
    return p[0] * jnp.exp(-((ROWS - p[1]) ** 2 + (COLUMNS - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


# The model, its bounds, and the noise in its data.
MODELS = {
    "Two decays": (two_decays, [(0.1, 2), (0.1, 5), (0.1, 2), (5, 60)], 0.02),
    "A damped sine": (damped_sine, [(0.5, 3), (0, 4), (3, 60), (-4, 4)], 0.02),
    "Two peaks": (two_peaks, [(0.3, 2), (0, 1), (0.04, 0.2)] * 2, 0.02),
    "A robot arm": (planar_arm, [(-2.5, 2.5)] * 7, 0.002),
    "A spot": (spot, [(0.3, 2), (1.5, 4.5), (1.5, 4.5), (0.7, 1.8), (0, 0.5)], 0.02),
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
    """The result, the seconds by the table's clock, and the CPU seconds."""
    began, used = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function(*arguments))
    used = time.process_time() - used
    return result, used if IN_A_VMAP else time.perf_counter() - began, used


def make_data(name):
    """The data, and the misfits of the true parameters."""
    model, bounds, noise = MODELS[name]
    rng, (low, high) = np.random.default_rng(1000), np.array(bounds, np.float32).T
    clean = np.asarray(jax.vmap(model)(rng.uniform(low, high, (FITS, len(low))).astype(np.float32)))
    data = clean + noise * rng.normal(size=clean.shape).astype(np.float32)
    return data, np.sum((data - clean) ** 2, axis=1)


def cell(solver, name):
    """The seconds to solve enough fits, or the share that the largest budget solves; and the CPU seconds to compile."""
    (model, bounds, _), (data, true_misfits) = MODELS[name], make_data(name)
    keys, (low, high) = jax.random.split(jax.random.key(1000), FITS), np.array(bounds, np.float32).T

    def fit(key, observed, budget):
        return SOLVERS[solver](key, lambda p: model(p) - observed, low, high, budget)

    program, _, compiling = timed(lambda: jax.jit(jax.vmap(fit, (0, 0, None))).lower(keys, data, 1).compile())
    for budget in BUDGETS.tolist():
        if (solved := np.mean(np.asarray(program(keys, data, budget)) <= true_misfits)) >= ENOUGH:
            return f"{timed(program, keys, data, budget)[1]:.2f} ({compiling:.1f})"
    return f"{solved:.0%} solved ({compiling:.1f})"


def cells_of_fit(name):
    """Its seconds as in `cell`, the share that it solves, and its mean calls."""
    (model, bounds, _), (data, true_misfits) = MODELS[name], make_data(name)
    fit = functools.partial(fwax.fit, lambda p, _: model(p), None, data, bounds, seed=1000, progress=False)
    (_, _, first), (result, seconds, again) = timed(fit), timed(fit)
    return (
        f"{seconds:.2f} ({first - again:.1f})",
        f"{np.mean(result.fun <= true_misfits):.1%}",
        f"{result.nfev.mean():.0f}",
    )


if __name__ == "__main__":
    rows = [[solver, *(cell(solver, name) for name in MODELS)] for solver in list(SOLVERS)[0 if IN_A_VMAP else -1 :]]
    if not IN_A_VMAP:
        rows += zip(["fwax.fit", "Solved", "Mean calls"], *map(cells_of_fit, MODELS), strict=True)
    print_table(["Seconds to solve, and to compile", *MODELS], rows)
