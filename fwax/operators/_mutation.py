"""Sparks that are not explosions. Each takes one parent per spark, (n, D), and returns sparks inside the box."""

import functools

import chex
import jax
import jax.numpy as jnp

from fwax._base.layout import materialized
from fwax._base.types import Scalar
from fwax._problems.domain import Domain
from fwax.operators._draws import dimension_mask, normal, pick, scatter
from fwax.operators._mapping import modulo_mapping, random_mapping, wrap_mapping
from fwax.operators._points import Points
from fwax.operators._ranking import ranks


def _on_some_coordinates(key: jax.Array, moved: jax.Array, parents: jax.Array, mask: str) -> jax.Array:
    draw = functools.partial(dimension_mask, shape=parents.shape, kind=mask)
    # Fused with its consumers, the "count" mask can take JAX 0.10's CPU backend many minutes to compile.
    return jnp.where(materialized(draw, key) if mask == "count" else draw(key), moved, parents)


def scaling_sparks(key: jax.Array, parents: jax.Array, domain: Domain) -> jax.Array:
    """FWA's Gaussian sparks: multiply some coordinates by one g ~ N(1, 1) (Tan and Zhu 2010).

    Example:
        >>> ops.scaling_sparks(key, jnp.zeros((1, 2)), domain).tolist() == [[0, 0]]
        True
    """
    factor_key, mask_key = jax.random.split(key)
    moved = parents * (1 + normal(factor_key, (len(parents), 1), domain.dtype))
    return modulo_mapping(key, _on_some_coordinates(mask_key, moved, parents, "count"), domain)


def gaussian_sparks(key: jax.Array, parents: jax.Array, best: jax.Array, domain: Domain) -> jax.Array:
    """EFWA's: move half the coordinates by one e ~ N(0, 1) times the way to `best` (Zheng, Janecek, Tan 2013).

    Example:
        >>> ops.gaussian_sparks(key, jnp.ones((1, 2)), jnp.ones(2), domain).tolist()
        [[1.0, 1.0]]
    """
    step_key, mask_key, mapping_key = jax.random.split(key, 3)
    moved = parents + normal(step_key, (len(parents), 1), domain.dtype) * (best - parents)
    return random_mapping(mapping_key, _on_some_coordinates(mask_key, moved, parents, "half"), domain)


def random_sparks(key: jax.Array, parents: jax.Array, domain: Domain) -> jax.Array:
    """IFWA's: redraw some coordinates uniformly (Liu, Zheng and Tan 2013).

    Example:
        >>> bool((ops.random_sparks(key, jnp.zeros((9, 2)), domain) != 0).any(axis=1).all())
        True
    """
    draw_key, mask_key = jax.random.split(key)
    return _on_some_coordinates(mask_key, scatter(draw_key, len(parents), domain), parents, "count")


def cultural_sparks(key: jax.Array, parents: jax.Array, best: jax.Array, reach: jax.Array, domain: Domain) -> jax.Array:
    """Move each coordinate towards `best` by reach * abs(N(0, 1)), or either way if it is there already.

    This is the textbook influence function of cultural algorithms; its use as a spark is fwax's design.

    Example:
        >>> bool((ops.cultural_sparks(key, jnp.zeros((9, 2)), jnp.ones(2), jnp.ones(2), domain) > 0).all())
        True
    """
    step_key, mapping_key = jax.random.split(key)
    z = normal(step_key, parents.shape, domain.dtype)
    steps = jnp.where(parents == best, z, jnp.abs(z) * jnp.sign(best - parents))
    return random_mapping(mapping_key, parents + jnp.broadcast_to(reach, steps.shape) * steps, domain)


def elite_span(pool: Points, share: Scalar) -> jax.Array:
    """Per coordinate, the range that the best `share` of the pool covers; at least two points count.

    Example:
        >>> pool = ops.Points(jnp.array([[0.0], [9.0], [2.0]]), jnp.array([1.0, 7.0, 2.0]), jnp.ones(3, bool))
        >>> ops.elite_span(pool, 0.2).tolist()
        [2.0]
    """
    count = jnp.maximum(2, jnp.floor(share * jnp.sum(pool.live).astype(pool.x.dtype) + 0.5))
    elite = (ranks(pool.value) < count.astype(jnp.int32))[:, None]
    return jnp.max(jnp.where(elite, pool.x, -jnp.inf), axis=0) - jnp.min(jnp.where(elite, pool.x, jnp.inf), axis=0)


def attract_repulse(key: jax.Array, parents: jax.Array, best: jax.Array, spread: Scalar, domain: Domain) -> jax.Array:
    """On half the coordinates, x <- best + s (x - best), with one s ~ U(1 - spread, 1 + spread) per point.

    From GPU-FWA (Ding, Zheng and Tan 2013). The survey prints x + s (x - best), which can only repel.

    Example:
        >>> x = ops.attract_repulse(key, jnp.full((50, 2), 4.0), jnp.zeros(2), 0.5, domain)
        >>> bool(2 <= x.min() < 4 < x.max() <= 6)
        True
    """
    factor_key, mask_key = jax.random.split(key)
    factor = 1 + spread * (2 * jax.random.uniform(factor_key, (len(parents), 1), domain.dtype) - 1)
    return wrap_mapping(key, _on_some_coordinates(mask_key, best + factor * (parents - best), parents, "half"), domain)


def binomial_crossover(key: jax.Array, parents: jax.Array, mutants: jax.Array, rate: Scalar) -> jax.Array:
    """Take one random coordinate from the mutant, and each other with chance `rate` (Storn and Price 1997).

    `rate` is one number, or a column of one per parent.

    Example:
        >>> ops.binomial_crossover(key, jnp.zeros((3, 9)), jnp.ones((3, 9)), rate=0.0).sum(axis=1).tolist()
        [1.0, 1.0, 1.0]
    """
    chex.assert_equal_shape([parents, mutants])
    chance_key, axis_key = jax.random.split(key)
    certain = (
        pick(axis_key, len(parents), parents.shape[1])[:, None] == jnp.arange(parents.shape[1], dtype=jnp.int32)[None]
    )
    chances = jax.random.uniform(chance_key, parents.shape, jnp.float32)
    return jnp.where(certain | (chances < jnp.asarray(rate, jnp.float32)), mutants, parents)


def differential_mutants(key: jax.Array, points: jax.Array, count: int, scale: Scalar) -> jax.Array:
    """`count` mutants a + scale (b - c), each from three distinct rows of `points` (Storn and Price 1997).

    They may lie outside the box.

    Example:
        >>> set(ops.differential_mutants(key, jnp.array([[0.0], [1], [3]]), 99, 1.0).ravel().tolist()) == {-2, 2, 4}
        True
    """
    a, b, c = (pick(k, count, len(points) - taken) for taken, k in enumerate(jax.random.split(key, 3)))
    b = jnp.where(b >= a, b + 1, b)
    c = jnp.where(c >= jnp.minimum(a, b), c + 1, c)
    c = jnp.where(c >= jnp.maximum(a, b), c + 1, c)
    return points[a] + scale * (points[b] - points[c])
