"""Moves sparks onto the surface where the equalities hold, before they cost anything.

The repair is Newton's, as in Hellwig and Beyer's epsilon MA-ES (2018), but on a model of the latest sparks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped.kind import Scene
from fwax._algorithms.shaped.readings import Readings, is_usable, missing
from fwax._algorithms.shaped.terrain import Terrain
from fwax._base.products import dot, total
from fwax.operators._draws import normal

_LINEAR, _CUBIC = 100.0, 0.01
_PASSES, _LONGEST_PASS, _PROBE = 5, 3.0, 0.2


class Surface(NamedTuple):
    """The latest sparks, newest first, and a cubic model of them in s = (x - middle) / (width * radius).

    Attributes:
        held: Which rows hold a spark.
        weights: Each row's weight in each equality's model.
        level, slope: The models' linear parts. The slope is per width, and outlasts the sparks that taught it.
        penalties: What a unit of each equality's violation adds to a spark's value.
    """

    x: jax.Array
    fun: jax.Array
    equalities: jax.Array
    held: jax.Array
    middle: jax.Array
    radius: jax.Array
    weights: jax.Array
    level: jax.Array
    slope: jax.Array
    penalties: jax.Array


def blank(terrain: Terrain, readings: Readings) -> Surface:
    dim, count = terrain.dim, readings.equalities.shape[1]
    rows = min((dim + 1) * (dim + 2) // 2 + 20, 100)
    shapes = (rows, dim), rows, (rows, count), rows, dim, (), (rows, count), count, (dim, count), count
    return Surface(*(jnp.zeros(shape, terrain.dtype) for shape in shapes))._replace(held=jnp.zeros(rows, bool))


def forget(surface: Surface) -> Surface:
    """Sparks from the last firework's narrow end would mislead the next."""
    if not surface.level.size:
        return surface
    return surface._replace(held=jnp.zeros_like(surface.held), radius=jnp.zeros_like(surface.radius))


def repair(key: jax.Array, surface: Surface, scene: Scene, x: jax.Array) -> jax.Array:
    """The nearest points of the box on the modelled surface, reached without moving the variables that are whole.

    The last spark is left a little off the surface, or the model would never see its slope.
    """
    eps, box, terrain = float(np.finfo(x.dtype).eps), scene.box, scene.terrain
    is_whole = terrain.is_whole[None]
    length = surface.radius * box.width
    known = _local(surface.x, surface, terrain)

    def improve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, free = state
        s = _local(x, surface, terrain)
        inner = dot(s, known.T)
        slope = surface.slope * surface.radius
        values = surface.level[None] + dot(s, slope) + dot(inner**2 * (1 + _CUBIC * inner), surface.weights)
        rates = (inner * (2 + 3 * _CUBIC * inner))[:, None] * surface.weights.T[None]
        normals = (slope.T[None] + dot(rates, known[None])) * free[:, None]
        sizes = jnp.max(jnp.abs(normals), axis=2) + np.finfo(x.dtype).tiny ** 0.5
        normals = normals / sizes[..., None]
        gram = dot(normals, normals.mT) + eps**0.7 * jnp.eye(values.shape[1], dtype=x.dtype)[None]
        step = -dot(jnp.linalg.solve(gram, (values / sizes)[..., None]).mT, normals)[:, 0]
        moved = x + length * step * (_LONGEST_PASS / jnp.maximum(jnp.sqrt(total(step**2)), _LONGEST_PASS))[:, None]
        moved = jnp.where(jnp.isfinite(moved), moved, x)
        return box.clip(moved), jnp.where(box.contains(moved), free, 0)

    free = jnp.broadcast_to((box.width > 0) & ~is_whole, x.shape).astype(x.dtype)
    x = jax.lax.fori_loop(0, _PASSES, improve, (box.clip(jnp.where(is_whole, jnp.round(x), x)), free))[0]
    aside = _PROBE / terrain.dim**0.5 * length * free[:1] * normal(key, (1, terrain.dim), x.dtype)
    return jnp.concatenate([x[:-1], box.clip(x[-1:] + aside)])


def learn(surface: Surface, sparks: ops.Points, readings: Readings, scene: Scene) -> Surface:
    """Fit the models to the latest sparks. The objective's model serves only to set the penalties."""
    terrain, dtype, rows = scene.terrain, scene.terrain.dtype, len(surface.x)
    usable = sparks.live & is_usable(readings.equalities).all(axis=1)
    fun = jnp.where(is_usable(readings.fun), readings.fun, missing(readings.fun))
    new = sparks.x, fun, jnp.where(usable[:, None], readings.equalities, 0), usable
    # Of a large batch, the last rows are kept, since the spark off the surface is among them.
    joined = (jnp.concatenate([part[::-1], old]) for part, old in zip(new, surface[:4], strict=True))
    x, fun, equalities, held = (part[:rows] for part in joined)
    share = held.astype(dtype) / jnp.maximum(total(held.astype(dtype)), 1)
    middle = x[0] + dot(share, x - x[:1])
    radius = jnp.sqrt(dot(share, total(((x - middle[None]) / terrain.unit[None]) ** 2)))
    surface = surface._replace(x=x, fun=fun, equalities=equalities, held=held, middle=middle, radius=radius)

    s = jnp.where(held[:, None], _local(x, surface, terrain), 0)
    rises = equalities - dot(s, surface.slope * radius)
    level, valued = dot(share, rises), held & is_usable(fun)
    least = jnp.min(jnp.where(valued, fun, missing(fun)))
    sides = jnp.concatenate([jnp.where(valued, fun - least, 0)[:, None], rises - level[None]], axis=1)
    inner = dot(s, s.T)
    kernel = jnp.where(held[:, None] & held[None], _LINEAR * (1 + inner) + inner**2 * (1 + _CUBIC * inner), 0)
    ridge = _LINEAR * float(np.finfo(dtype).eps) ** 0.75 * jnp.eye(rows, dtype=dtype)
    weights = jnp.linalg.solve(kernel + ridge, jnp.where(held[:, None], sides, 0))
    slopes = _LINEAR * dot(s.T, weights) / jnp.where(radius > 0, radius, 1)
    slope = surface.slope + slopes[:, 1:]
    steepness = jnp.linalg.norm(slope, axis=0)
    wanted = 2 * jnp.linalg.norm(slopes[:, 0]) / jnp.where(steepness > 0, steepness, jnp.inf)
    penalties = jnp.where(wanted > surface.penalties, 1.2 * surface.penalties, 0.9 * surface.penalties)
    penalties = jnp.where(penalties > 0, penalties, wanted)
    level += _LINEAR * jnp.sum(weights[:, 1:], axis=0)
    fitted = weights[:, 1:], level, slope, penalties
    return Surface(*surface[:6], *(jnp.where(is_usable(part), part, 0) for part in fitted))


def relaxed(surface: Surface, sparks: ops.Points, readings: Readings, scene: Scene) -> ops.Points:
    """The sparks with a penalty for missing the surface, in place of a rank behind all that are on it."""
    misses = jnp.maximum(jnp.abs(readings.equalities) - scene.tolerance, 0)
    merits = readings.fun + dot(misses, surface.penalties)
    usable = sparks.live & (readings.constraints <= 0).all(axis=1) & is_usable(merits)
    return sparks._replace(value=jnp.where(usable, merits, sparks.value))


def _local(x: jax.Array, surface: Surface, terrain: Terrain) -> jax.Array:
    s = (x - surface.middle[None]) / terrain.unit[None] / jnp.where(surface.radius > 0, surface.radius, 1)
    return jnp.clip(s, -1e3, 1e3)
