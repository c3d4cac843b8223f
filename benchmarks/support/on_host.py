"""Runs fwax on NumPy functions from inside one compiled loop, so that problems of one shape share a compilation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

import fwax

# CEC 2006's best known values use its whole tolerance of 1e-4.
TOLERANCE = 0.999e-4
_SMALL_BUDGET = 1_300
_running = []


class Case(NamedTuple):
    """`fun` maps rows of points to errors, or to values where the optimum is unknown. A run stops at `target`.

    `noise(values, rng)` disturbs what a solver sees. The first `options` variables are unordered. If `lower` is None
    there are no bounds, and the search begins at `x0`. `error` turns the best value into the run's error.
    """

    name: str
    fun: Any
    lower: Any
    upper: Any
    budget: int
    target: float = -np.inf
    constraints: Any = None
    equalities: Any = None
    integer: Any = False
    options: int = 0
    noise: Any = None
    x0: Any = None
    error: Any = float

    def as_seen(self, seed):
        rng = np.random.default_rng(seed)
        return self._replace(fun=lambda x: self.noise(np.asarray(self.fun(x)), rng)) if self.noise else self


def _answer(field, _context, values, x):
    np.asarray(values)[...] = getattr(_running[-1], field)(np.asarray(x).copy())


@functools.cache
def _called_back(field, entries):
    def function(x):
        x = jnp.column_stack([leaf.astype(float) for leaf in jax.tree.leaves(x)])
        shape = jax.ShapeDtypeStruct((len(x), *entries), np.float64)
        return buffer_callback(functools.partial(_answer, field), shape)(x)  # far quicker than pure_callback

    return function


def _bounds(case):
    if case.lower is None:
        return [(None, None)] * len(case.x0)
    if not np.isfinite([case.lower, case.upper]).all():
        return fwax.Box(case.lower, case.upper)
    lower, upper, first = np.asarray(case.lower, float), np.asarray(case.upper, float), case.options
    box = fwax.Box(lower[first:], upper[first:], integer=np.asarray(case.integer)[first:] if first else case.integer)
    return [*(fwax.Choice(range(int(last) + 1)) for last in upper[:first]), box] if first else box


def _by_minimize(case, seed):
    def flat(function):
        return function and (lambda x: function(np.column_stack(jax.tree.leaves(x)).astype(float)))

    terms = {"constraints": flat(case.constraints), "equalities": flat(case.equalities), "x0": case.x0}
    return fwax.minimize(flat(case.fun), _bounds(case), budget=case.budget, seed=seed, batched=True, jit=False, **terms)


def result_of(algorithm, case, seed, noisy=False, **keywords):
    """The default is run by `minimize` if the budget is small. Otherwise it is frugal, and so makes the same search."""
    if algorithm == "shaped" and case.budget <= _SMALL_BUDGET and not case.noise:
        return _by_minimize(case, seed)
    if algorithm == "shaped" and hasattr(fwax.ShapedFWA, "frugal"):
        algorithm = fwax.ShapedFWA(frugal=True)
    terms = {"noisy": True} if case.noise or noisy else {"tolerance": TOLERANCE} if case.equalities else {}
    for field in ("constraints", "equalities"):
        if function := getattr(case, field):
            terms[field] = _called_back(field, np.shape(function(np.asarray([case.upper], float)))[1:])
    _running[:] = [case.as_seen(seed)]
    problem = fwax.Problem(_called_back("fun", ()), _bounds(case), batched=True, **terms)
    target = None if case.noise else max(case.target, -1e300)
    keywords |= {"x0": case.x0, "target": target}
    return jax.device_get(fwax.run(jax.random.key(seed), problem, algorithm, case.budget, **keywords))


def error_of(algorithm, case, seed):
    """The best feasible value of one run; under noise, the true value at its answer."""
    result = result_of(algorithm, case, seed)
    if case.noise:
        return float(case.fun(result.x[None])[0])
    return float(case.error(result.fun)) if result.violation == 0 else np.inf
