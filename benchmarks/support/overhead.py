"""The default algorithm's own time through `minimize`, in seconds of CPU, on an objective that costs next to none."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import fwax
from support.on_host import Case


def _rastrigin(xp, x):
    return xp.sum((x - 1.5) ** 2 - 10 * xp.cos(6 * (x - 1.5)))


def _rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cases():
    """A case that is run again follows its first run. The last two use a quadratic, or a surrogate, throughout."""
    for name, xp in {"JAX": jnp, "NumPy": np}.items():
        fun = functools.partial(_rastrigin, xp)
        for state in ("first run", "again"):
            yield Case(f"{name}, {state}", fun, [-5] * 10, [5] * 10, 100_000)
    for state in ("first run", "again"):
        yield Case(f"30 variables, {state}", _rosenbrock, [-5] * 30, [5] * 30, 1_000)
    for state in ("first run", "again"):
        yield Case(f"10 integers, {state}", _rosenbrock, [-5] * 10, [5] * 10, 300, integer=True)


def seconds(solver, case, seed):
    if case.name.endswith("first run"):
        jax.clear_caches()
    began = time.process_time()
    box = fwax.Box(case.lower, case.upper, integer=case.integer)
    fwax.minimize(case.fun, box, algorithm=solver, budget=case.budget, seed=seed)
    return time.process_time() - began
