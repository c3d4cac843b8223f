"""Elites from a fitted landscape (Pei, Zheng, Tan and Takagi 2012)."""

import jax
import jax.numpy as jnp

from fwax._base.checks import one_of
from fwax._problems.domain import Domain
from fwax.operators._allocation import shrunk_gap
from fwax.operators._points import Points
from fwax.operators._ranking import first_places

SAMPLINGS = ("BST", "DIS", "RAN")
MODELS = ("LS1", "LS2")


def elite_sample(key: jax.Array, pool: Points, count: int, sampling: str, domain: Domain) -> Points:
    """`count` distinct points of the pool: the best ("BST"), the nearest to the best ("DIS"), or any ("RAN").

    Example:
        >>> pool = ops.Points(jnp.array([[0.0, 0], [1, 0], [9, 0]]), jnp.array([1.0, 7, 2]), jnp.ones(3, bool))
        >>> ops.elite_sample(key, pool, 2, "DIS", domain).value.tolist()
        [1.0, 7.0]
    """
    if one_of("sampling", sampling, SAMPLINGS) == "BST":
        order = pool.value
    elif sampling == "DIS":
        order = jnp.sum(((pool.x - pool.best().x) / domain.unit[None]) ** 2, axis=1)
    else:
        order = jax.random.uniform(key, (pool.size,), domain.dtype)
    return pool.take(first_places(jnp.where(pool.live, order, jnp.inf), count))


def approximation_elite(sample: Points, model: str, domain: Domain) -> jax.Array:
    """One point, (1, D), from a least-squares fit of the value against each coordinate on its own.

    A line ("LS1") gives the midpoint of its segment, and a parabola ("LS2") its vertex. Where the parabola
    has no minimum, or fewer than three distinct points to rest on, the best sample's coordinate stands.

    Example:
        >>> x = jnp.array([[0.0, 5], [1, 5], [4, 5]])
        >>> sample = ops.Points(x, (x[:, 0] - 3) ** 2, jnp.ones(3, bool))
        >>> ops.approximation_elite(sample, "LS2", domain).round(2).tolist()
        [[3.0, 5.0]]
    """
    best, live = sample.best(), sample.live[:, None]
    x = jnp.where(live, sample.x, best.x)
    low, high = jnp.min(x, axis=0, keepdims=True), jnp.max(x, axis=0, keepdims=True)
    middle, radius = (low + high) / 2, (high - low) / 2
    if one_of("model", model, MODELS) == "LS1":
        return middle

    weights = live.astype(x.dtype) / jnp.sum(live).astype(x.dtype)

    def mean(table: jax.Array) -> jax.Array:
        return jnp.sum(weights * table, axis=0, keepdims=True)

    # Fit in polynomials that are orthogonal over the sample, so that no system needs solving.
    y = jnp.where(live, shrunk_gap(sample.value[:, None], best.value[:, None]), 0)
    y = y / jnp.max(y)
    scaled = (x - middle) / radius
    t = scaled - mean(scaled)
    lean = mean(t**3) / mean(t**2)
    bend = t**2 - lean * t - mean(t**2)
    curvature = mean(y * bend) / mean(bend**2)
    slope = mean(y * t) / mean(t**2) - curvature * lean
    vertex = middle + radius * (mean(scaled) - slope / (2 * curvature))
    three_distinct = jnp.any((x > low) & (x < high), axis=0, keepdims=True)
    return domain.clip(jnp.where(three_distinct & (curvature > 0) & ~jnp.isnan(vertex), vertex, best.x))
