"""Fit 100,000 independent fading waves in one call, with no starting guess, on a mesh of your own.

    python examples/many_fits.py

The unknown frequency gives each fit many local minima. On a CPU it makes two devices. The curves are synthetic.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import fwax

TIMES = np.linspace(0, 1, 20, dtype=np.float32)
BOUNDS = [(0.5, 3), (0, 3), (5, 40)]
NOISE = 0.02
AT_ONCE = 250  # fits on each device, which bounds the memory


def wave(parameters):
    height, fading, frequency = parameters
    return height * jnp.exp(-fading * TIMES) * jnp.sin(frequency * TIMES)


def fit(key, observed):
    problem = fwax.Problem(lambda parameters: wave(parameters) - observed, BOUNDS, residuals=True)
    result = fwax.run(key, problem, budget=600)
    return result.x, result.x_error


def fit_share(keys, curves):
    return jax.lax.map(lambda pair: fit(*pair), (keys, curves), batch_size=AT_ONCE)


def fit_all(count):
    """The true parameters, the fitted ones and their errors. Every device fits its own share of the curves."""
    mesh, shares = jax.make_mesh((jax.device_count(),), ("curves",)), PartitionSpec("curves")
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, 8], [2.5, 2.5, 37], (count, 3))
    curves = jax.vmap(wave)(truth) + NOISE * rng.normal(size=(count, len(TIMES)))
    inputs = jax.device_put((jax.random.split(jax.random.key(0), count), curves), NamedSharding(mesh, shares))
    found = jax.jit(jax.shard_map(fit_share, mesh=mesh, in_specs=shares, out_specs=shares))(*inputs)
    return truth, *map(np.asarray, found)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    start = time.perf_counter()
    truth, found, errors = fit_all(100_000)
    gaps = np.abs(found - truth)
    print(f"{len(truth):,} fits took {time.perf_counter() - start:.0f} s")
    print(f"{np.mean(gaps[:, 2] < 1):.2%} found the right frequency")
    print(f"{np.mean(gaps < errors):.1%} of the parameters are within one standard error of the truth")
