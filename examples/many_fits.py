"""Fit 100,000 independent decay curves in one call, on a mesh of your own.

    python examples/many_fits.py

On a CPU it makes two devices. The curves are synthetic.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import fwax

TIMES = np.linspace(0, 2, 12, dtype=np.float32)


def curve(parameters):
    return parameters[0] * jnp.exp(-parameters[1] * TIMES)


def misfit(parameters, observed):
    return jnp.sum((curve(parameters) - observed) ** 2)


def fit(key, observed):
    problem = fwax.Problem(misfit, [(0, 4)] * 2, args=(observed,))
    return fwax.run(key, problem, budget=150).x


def fit_all(count):
    """The largest error of each fit's parameters. Every device fits its own share of the curves."""
    mesh, curves = jax.make_mesh((jax.device_count(),), ("curves",)), PartitionSpec("curves")
    truth = np.random.default_rng(0).uniform(0.5, 3, (count, 2))
    inputs = jax.device_put(
        (jax.random.split(jax.random.key(0), count), jax.vmap(curve)(truth)), NamedSharding(mesh, curves)
    )
    found = jax.jit(jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=curves, out_specs=curves))(*inputs)
    return np.abs(np.asarray(found) - truth).max(axis=1)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    start = time.perf_counter()
    errors = fit_all(100_000)
    print(
        f"{np.mean(errors < 0.01):.2%} of {len(errors):,} fits are within 0.01, in {time.perf_counter() - start:.0f} s"
    )
