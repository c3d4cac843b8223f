"""Who becomes a firework. The pool selections return indices into the pool, with its best point first."""

import functools
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp

from fwax._base.products import dot
from fwax._base.types import Scalar
from fwax._problems.domain import Domain
from fwax.operators._allocation import shrunk_gap
from fwax.operators._amplitude import box_distances
from fwax.operators._draws import roulette
from fwax.operators._points import Points, Slots, even_share, ownership
from fwax.operators._ranking import first_places, least, lowest


def _best_and_drawn(key: jax.Array, pool: Points, count: int, weights: jax.Array | None = None) -> jax.Array:
    """With no `weights`, or none above 0, all live points are equally likely."""
    best = lowest(pool.value)[None]
    if count == 1:
        return best
    chances = pool.live.astype(jnp.float32 if weights is None else weights.dtype)
    if weights is not None:
        weights = jnp.where(pool.live, weights, 0)
        chances = jnp.where(jnp.max(weights) > 0, weights / jnp.max(weights), chances)
    return jnp.concatenate([best, roulette(key, count - 1, chances)])


def elite_random_selection(key: jax.Array, pool: Points, count: int) -> jax.Array:
    """Keep the best and draw the rest uniformly, with replacement (EFWA: Zheng, Janecek and Tan 2013).

    Example:
        >>> pool = ops.Points(jnp.eye(3), jnp.array([5.0, 1.0, 3.0]), jnp.ones(3, bool))
        >>> int(ops.elite_random_selection(key, pool, 2)[0])
        1
    """
    return _best_and_drawn(key, pool, count)


def best_of_batches(batches: Sequence[Points]) -> Points:
    """`Points.join(*batches).best()`, for which the batches need not be copied together."""
    bests = (batch.best() for batch in batches)
    return functools.reduce(lambda best, rival: best.replaced(rival.value < best.value, rival), bests)


def distance_selection(key: jax.Array, pool: Points, count: int, domain: Domain) -> jax.Array:
    """Keep the best; draw the rest in proportion to their summed Euclidean distance to the pool (Tan, Zhu 2010).

    Example:
        >>> pool = ops.Points(jnp.eye(2), jnp.array([5.0, 1.0]), jnp.ones(2, bool))
        >>> ops.distance_selection(key, pool, 1, domain).tolist()
        [1]
    """
    # Centring keeps the one matrix product that gives all distances from cancelling.
    x = (pool.x - pool.x[:1]) / domain.unit[None]
    squares = jnp.sum(x * x, axis=1)
    between = squares[:, None] + squares[None, :] - 2 * dot(x, x.T)
    return _best_and_drawn(key, pool, count, dot(jnp.sqrt(jnp.maximum(between, 0)), pool.live.astype(x.dtype)))


def fitness_selection(key: jax.Array, pool: Points, count: int) -> jax.Array:
    """Keep the best and draw the rest in proportion to max f - f (IFWA-FS: Liu, Zheng and Tan 2013).

    Example:
        >>> pool = ops.Points(jnp.eye(2), jnp.array([5.0, 1.0]), jnp.ones(2, bool))
        >>> ops.fitness_selection(key, pool, 3).tolist()
        [1, 1, 1]
    """
    worst = jnp.max(jnp.where(pool.live, pool.value, jnp.min(pool.value)))
    return _best_and_drawn(key, pool, count, shrunk_gap(worst, pool.value))


def best_selection(pool: Points, count: int) -> jax.Array:
    """Keep the `count` best (IFWA-BS: Liu, Zheng and Tan 2013).

    Example:
        >>> ops.best_selection(ops.Points(jnp.eye(3), jnp.array([5.0, 1.0, 3.0]), jnp.ones(3, bool)), 2).tolist()
        [1, 2]
    """
    return first_places(pool.value, count)


def independent_selection(fireworks: Points, sparks: Points, slots: Slots) -> Points:
    """Each firework moves to the best of its own sparks, if that is strictly better (CoFFWA: Zheng et al. 2017).

    Example:
        >>> fireworks = ops.Points(jnp.zeros((2, 1)), jnp.array([4.0, 1.0]), jnp.ones(2, bool))
        >>> sparks = ops.Points(jnp.ones((4, 1)), jnp.array([3.0, 2.0, 5.0, 6.0]), jnp.ones(4, bool))
        >>> ops.independent_selection(fireworks, sparks, ops.even_slots(2, 2)).value.tolist()
        [2.0, 1.0]
    """
    chex.assert_equal_shape([sparks.value, slots.owner])
    if each := even_share(slots, fireworks.size):
        champions = _best_of_each(sparks, each)
    else:
        value, index = least(jnp.where(ownership(slots, fireworks.size), sparks.value[None], jnp.inf))
        champions = sparks.take(index)._replace(value=value)
    return fireworks.replaced(champions.value < fireworks.value, champions)


def _best_of_each(points: Points, each: int) -> Points:
    """The best of the first `each` points, of the next `each`, and so on."""
    if each == points.size:
        return points.best()  # which the arena has found already
    groups = jax.tree.map(lambda rows: rows.reshape(-1, each, *rows.shape[1:]), points)
    return jax.tree.map(lambda rows: rows[:, 0], jax.vmap(Points.best)(groups))


def is_core(fireworks: Points) -> jax.Array:
    """Marks the core firework: the best one, or the first of equals.

    Example:
        >>> ops.is_core(ops.Points(jnp.eye(3), jnp.array([5.0, 1.0, 1.0]), jnp.ones(3, bool))).tolist()
        [False, True, False]
    """
    return jnp.arange(fireworks.size, dtype=jnp.int32) == lowest(fireworks.value)


def crowded(fireworks: Points, radius: Scalar, domain: Domain) -> jax.Array:
    """Marks the other fireworks within `radius` of the core, in the infinity norm (CoFFWA: Zheng et al. 2017).

    Example:
        >>> fireworks = ops.Points(jnp.array([[0.0, 0], [3, 3], [9, 0]]), jnp.arange(3.0), jnp.ones(3, bool))
        >>> ops.crowded(fireworks, 0.1, domain).tolist()
        [False, True, False]
    """
    return (box_distances(fireworks.x, fireworks.best().x, domain) < radius) & ~is_core(fireworks)


def losers(values: jax.Array, gains: jax.Array, generations_left: Scalar, least_gain: Scalar = 1e-8) -> jax.Array:
    """Marks fireworks that improved, but too slowly to catch the best in time (LoTFWA: Li and Tan 2018).

    Example:
        >>> ops.losers(jnp.array([0.0, 5, 5, 5]), jnp.array([0.1, 0.1, 1, 0]), generations_left=10).tolist()
        [False, True, False, False]
    """
    chex.assert_equal_shape([values, gains])
    return (gains > least_gain) & (gains * generations_left < values - jnp.min(values))
