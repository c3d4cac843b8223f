"""Other libraries' optimizers behind one call: `solve(batch_fun, lower, upper, budget, seed)`."""

import contextlib
import functools
import gc
import itertools

import numpy as np

from support.beds import SOLVED


class Finished(Exception):
    """Ends a peer's run from inside its objective."""


class Meter:
    """Wraps a batched error function, keeps every value, and ends the run at the budget or once solved."""

    def __init__(self, batch_fun, budget, solved):
        self.batch_fun, self.budget, self.solved = batch_fun, budget, solved
        self.batches, self.count = [], 0

    def __call__(self, points):
        values = np.asarray(self.batch_fun(points), float)
        values = np.where(np.isfinite(values), values, 1e300)
        self.batches.append(values)
        self.count += len(values)
        if self.count >= self.budget or values.min() < self.solved:
            raise Finished
        return values

    def best_within(self, budget):
        return float(np.concatenate(self.batches)[:budget].min())


def minion(name, fun, lower, upper, budget, seed):
    import minionpy

    def from_lists(points):
        flat = np.fromiter(itertools.chain.from_iterable(points), float, len(points) * len(lower))
        return fun(flat.reshape(len(points), -1)).tolist()

    bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
    try:
        minionpy.Minimizer(from_lists, bounds, algo=name, maxevals=budget, seed=seed).optimize()
    except RuntimeError as error:  # exceptions lose their type on the way through C++
        if not str(error).startswith(Finished.__name__):
            raise


def pycma(fun, lower, upper, budget, seed):
    """BIPOP restarts from random points, with a step of a fifth of the box."""
    import cma

    rng = np.random.default_rng(seed)
    while True:
        cma.fmin2(
            None,
            lambda: rng.uniform(0.1, 0.9, len(lower)),
            0.2,
            {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9},
            parallel_objective=lambda points: fun(lower + np.array(points) * (upper - lower)).tolist(),
            restarts=9,
            bipop=True,
        )


def scipy_de(fun, lower, upper, budget, seed):
    """SciPy's defaults, but with no polish, and no tolerance to end it before the budget does."""
    from scipy.optimize import Bounds, differential_evolution

    differential_evolution(
        lambda x: fun(x[None])[0], Bounds(lower, upper), maxiter=budget, tol=0, polish=False, rng=seed
    )


def cobyqa(fun, lower, upper, budget, seed):
    """From the middle of the box and then from random points, with a first radius of a fifth of the box."""
    from scipy.optimize import Bounds, minimize

    rng, start, options = np.random.default_rng(seed), (lower + upper) / 2, {"scale": True, "initial_tr_radius": 0.4}
    while True:
        minimize(lambda x: fun(x[None])[0], start, method="COBYQA", bounds=Bounds(lower, upper), options=options)
        start = rng.uniform(lower, upper)


def lq_cma(fun, lower, upper, budget, seed):
    import cma

    rng = np.random.default_rng(seed)
    while True:
        cma.fmin_lq_surr2(
            lambda x: fun((lower + x * (upper - lower))[None])[0],
            lambda: rng.uniform(0.1, 0.9, len(lower)),
            0.2,
            {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9},
            restarts=9,
        )


PEERS = {
    "COBYQA": cobyqa,
    "lq-CMA-ES": lq_cma,
    "L-SHADE": functools.partial(minion, "LSHADE"),
    "L-SRTDE": functools.partial(minion, "LSRTDE"),
    "RDEx": functools.partial(minion, "RDEX"),
    "jSO": functools.partial(minion, "jSO"),
    "ARRDE": functools.partial(minion, "ARRDE"),
    "BIPOP-aCMA-ES": functools.partial(minion, "BIPOP_aCMAES"),
    "pycma": pycma,
    "SciPy DE": scipy_de,
}


def run_peer(name, batch_fun, lower, upper, budget, seed, solved=SOLVED):
    """Run one peer once, and return its meter."""
    meter = Meter(batch_fun, budget, solved)
    gc.disable()  # minionpy hands over millions of short-lived lists
    with contextlib.suppress(Finished):
        PEERS[name](meter, np.asarray(lower, float), np.asarray(upper, float), budget, seed)
    gc.enable()
    return meter
