"""Learn a parameter by gradient descent, through a global search.

    python examples/bilevel.py

A tip is pulled over a corrugated surface by a spring, and rests where the energy is lowest, in one of twenty wells.
From 32 measured resting places, Adam learns the depth and the period of the corrugation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fwax

TRUTH, GUESS = {"depth": 0.05, "period": 1.0}, {"depth": 0.15, "period": 1.02}
ANCHORS = (np.arange(32) % 8 - 4 + np.linspace(-0.35, 0.35, 32)).astype(np.float32)


def energy(tip, anchor, surface):
    return 0.5 * (tip - anchor) ** 2 - surface["depth"] * jnp.cos(2 * np.pi * tip / surface["period"])


def resting_place(key, anchor, surface):
    problem = fwax.Problem(energy, fwax.Box(-10, 10), args=(anchor, surface))
    return fwax.run(key, problem, fwax.BBFWA(sparks=50, shrinkage=0.7), budget=2_000, differentiable=True).x


def measurements():
    """The lowest points of a fine grid, with an error of 0.001."""
    grid = np.linspace(-10, 10, 200_001)
    places = grid[np.argmin(energy(grid[None], ANCHORS[:, None], TRUTH), axis=1)]
    return places + np.random.default_rng(0).normal(0, 0.001, len(places))


def learn(measured, steps=300):
    adam = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def misfit(logarithms, key):
        surface, keys = jax.tree.map(jnp.exp, logarithms), jax.random.split(key, len(ANCHORS))
        return jnp.mean((jax.vmap(resting_place, (0, 0, None))(keys, ANCHORS, surface) - measured) ** 2)

    def step(carry, key):
        logarithms, state = carry
        updates, state = adam.update(jax.grad(misfit)(logarithms, key), state)
        return (optax.apply_updates(logarithms, updates), state), None

    start = {name: jnp.log(np.float32(value)) for name, value in GUESS.items()}
    (logarithms, _), _ = jax.lax.scan(step, (start, adam.init(start)), jax.random.split(jax.random.key(0), steps))
    return {name: float(np.exp(value)) for name, value in logarithms.items()}


if __name__ == "__main__":
    for name, value in learn(measurements()).items():
        print(f"{name}: from {GUESS[name]} to {value:.4f}; the truth is {TRUTH[name]}")
