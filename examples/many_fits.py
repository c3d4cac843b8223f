"""Fit 100,000 independent fading waves in one call, with no starting guess.

    python examples/many_fits.py

The unknown frequency gives each fit many local minima. The curves are synthetic.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import fwax

TIMES = np.linspace(0, 1, 20, dtype=np.float32)
BOUNDS = [(0.5, 3), (0, 3), (5, 40)]
NOISE = 0.02


def wave(parameters, times):
    height, fading, frequency = parameters
    return height * jnp.exp(-fading * times) * jnp.sin(frequency * times)


def fit_all(count):
    """The true parameters, the fitted ones and their errors."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, 8], [2.5, 2.5, 37], (count, 3))
    curves = np.asarray(jax.vmap(wave, (0, None))(truth, TIMES)) + NOISE * rng.normal(size=(count, len(TIMES)))
    result = fwax.fit(wave, TIMES, curves, BOUNDS)
    return truth, result.x, result.x_error


if __name__ == "__main__":
    start = time.perf_counter()
    truth, found, errors = fit_all(100_000)
    gaps = np.abs(found - truth)
    print(f"{len(truth):,} fits took {time.perf_counter() - start:.0f} s")
    print(f"{np.mean(gaps[:, 2] < 1):.2%} found the right frequency")
    print(f"{np.mean(gaps < errors):.1%} of the parameters are within one standard error of the truth")
