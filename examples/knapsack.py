"""The 0/1 knapsack problem by search and repair, checked against dynamic programming.

    python examples/knapsack.py

The survey (Tan, Yu, Zheng and Ding 2013) names this as an application of the original FWA, which runs here beside
fwax's default. It gives no encoding, so that is fwax's. Dynamic programming is exact and far faster here; search
earns its place only when the value is not a plain sum.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fwax

TEN_ITEMS = (
    np.array([55, 10, 47, 5, 4, 50, 8, 61, 85, 87]),
    np.array([95, 4, 60, 32, 23, 72, 80, 62, 65, 46]),
    269,
)


def random_items(count):
    """Values close to the weights, which makes the greedy choice a poor one."""
    rng = np.random.default_rng(0)
    weights = rng.integers(100, 1000, count)
    return weights + rng.integers(-90, 91, count), weights, int(weights.sum() // 2)


def repaired(wanted, weights, capacity):
    """With items in falling order of value per weight: drop from the end until the load fits, then fill up."""

    def add_if_it_fits(room, item):
        weight, taken = item
        fits = ~taken & (weight <= room)
        return room - fits * weight, taken | fits

    kept = wanted & (jnp.cumsum(wanted * weights) <= capacity)
    return jax.lax.scan(add_if_it_fits, capacity - jnp.sum(kept * weights), (weights, kept))[1]


def packed_value(x, values, weights, capacity):
    return jnp.sum(values * repaired(x > 0.5, weights, capacity))


def by_fireworks(values, weights, capacity, algorithm="shaped"):
    """The indices of the items to take."""
    order = np.argsort(-values / weights)
    items = values[order], weights[order], capacity
    bounds, budget = [(0, 1)] * len(values), 3_000 * len(values)
    result = fwax.minimize(packed_value, bounds, algorithm=algorithm, args=items, maximize=True, budget=budget)
    return np.sort(order[np.asarray(repaired(result.x > 0.5, *items[1:]))])


def by_dynamic_programming(values, weights, capacity):
    """The best total value."""
    best = np.zeros(capacity + 1, int)
    for value, weight in zip(values, weights, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    return best[-1]


if __name__ == "__main__":
    for values, weights, capacity in (TEN_ITEMS, random_items(100)):
        exact = by_dynamic_programming(values, weights, capacity)
        for label, algorithm in (("FWA", "fwa"), ("the default", "shaped")):
            taken = by_fireworks(values, weights, capacity, algorithm)
            found = f"value {values[taken].sum()}, exact {exact}, load {weights[taken].sum()}/{capacity}"
            print(f"{len(values)} items, {label}: {found}")
