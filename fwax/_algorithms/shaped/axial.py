"""A firework whose sparks each move one variable, and whose guiding spark joins the moves that helped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped.kind import Landing, Report, Scene, Site, Volley, volley_of
from fwax._algorithms.shaped.readings import Readings
from fwax._base.products import dot
from fwax.operators._allocation import shrunk_gap

_FIRST_AMPLITUDE, _SHORTEST_LEAP, _LEAP_SHARE = 1e-3, 0.01, 0.7


class Axial(NamedTuple):
    """`guide` is where the next sparks start, and `amplitudes` are those of each variable's short moves.

    Attributes:
        best, best_value: The best point so far, which takes over from a worse guide.
        last_leap: The evaluations spent when a leap last helped.
    """

    guide: jax.Array
    amplitudes: jax.Array
    best: jax.Array
    best_value: jax.Array
    cursor: jax.Array
    last_leap: jax.Array


def unlit(scene: Scene, readings: Readings | None = None) -> Axial:
    x, zero = scene.record.x[0], jnp.int32(0)
    return Axial(x, jnp.full_like(x, _FIRST_AMPLITUDE), x, scene.record.value[0], zero, zero)


def light(firework: Axial, site: Site, scene: Scene) -> Axial:
    """It always starts at the record."""
    return unlit(scene)


def throw(key: jax.Array, firework: Axial, scene: Scene) -> Volley:
    """The guide itself, and then sparks along the axes in turn: short moves, and leaps of any length."""
    terrain, axis = scene.terrain, _axes(firework, scene.count)
    kind, length, side, place = jax.random.uniform(key, (4, scene.count), terrain.dtype)
    leaps, along = kind < _LEAP_SHARE, ops.Domain(terrain.lower[axis], terrain.upper[axis])
    reach = jnp.where(leaps, _SHORTEST_LEAP**length, firework.amplitudes[axis] * (0.5 + length))
    moved = firework.guide[axis] + jnp.where(side < 0.5, reach, -reach) * terrain.width[axis]
    redrawn = leaps & ~along.contains(moved)
    if terrain.options:
        redrawn |= jnp.asarray(terrain.is_option)[axis]
        leaps |= redrawn
    anywhere = terrain.around(firework.guide).lower[axis] + place * terrain.width[axis]
    moved = along.clip(jnp.where(redrawn, anywhere, moved))
    return volley_of(jnp.where(_on_axis(axis, terrain.dim), moved[:, None], firework.guide[None]), leaps)


def learn(firework: Axial, volley: Volley, landing: Landing, scene: Scene) -> tuple[Axial, Report]:
    """It ends once leaps have not helped for longer than they did."""
    sparks, dim, dtype = landing.sparks, scene.terrain.dim, scene.terrain.dtype
    axis, leaps, guide_value = _axes(firework, scene.count), volley.marks[0] > 0, sparks.value[0]
    on_axis = _on_axis(axis, dim)
    if landing.foreign is not None:  # a late spark counts as a move of whichever one variable sets it apart
        apart = sparks.x != firework.guide[None]
        on_axis = apart & (jnp.sum(apart, axis=1, keepdims=True) == 1) & sparks.live[:, None]
        guide_value = jnp.where(landing.foreign[0] | ~sparks.live[0], firework.best_value, guide_value)
        far = jnp.abs(sparks.x - firework.guide[None]) > (2 * firework.amplitudes * scene.terrain.width)[None]
        leaps = jnp.where(landing.foreign, far.any(axis=1), leaps)

    helped = sparks.value < guide_value
    offers = jnp.where(on_axis & helped[:, None], landing.places[:, None], scene.count)
    taken = landing.places[:, None] == jnp.min(offers, axis=0, keepdims=True)
    joined = jnp.where(taken.any(axis=0), jnp.sum(jnp.where(taken, sparks.x, 0), axis=0), firework.guide)
    champion = sparks.best()
    best = jnp.where(champion.value[0] < firework.best_value, champion.x[0], firework.best)
    # Moves that help one by one may harm together; then the best point takes over.
    guide = jnp.where((guide_value <= firework.best_value) & taken.any(), joined, best)

    votes = jnp.where(leaps | (sparks.value == guide_value), 0, jnp.where(helped, 0.7, -0.35))
    change = jnp.clip(dot(votes.astype(dtype), on_axis.astype(dtype)), -1.5, 1.5)
    amplitudes = jnp.clip(firework.amplitudes * jnp.exp(change), 1e-30, 0.1)
    amplitudes = jnp.where((taken & leaps[:, None]).any(axis=0), _FIRST_AMPLITUDE, amplitudes)

    used = scene.burn.used + scene.count
    # A gain that is tiny beside the usual harm is only a crawl along a valley.
    crawl = 0.01 * shrunk_gap(landing.value_at(scene.count // 2), champion.value[0])
    leapt = jnp.any(leaps & helped & (shrunk_gap(firework.best_value, sparks.value) > crawl))
    last_leap = jnp.where(leapt, used, firework.last_leap)
    ended = (used - last_leap > max(50 * dim, 6 * scene.count) + last_leap) | (scene.burnt >= 1)
    best_value, cursor = jnp.minimum(firework.best_value, champion.value[0]), (firework.cursor + scene.count - 1) % dim
    report = Report(ended, scene.order.allowance, pays=last_leap > 0)
    return Axial(guide, amplitudes, best, best_value, cursor, last_leap), report


def _axes(firework: Axial, count: int) -> jax.Array:
    return (firework.cursor + jnp.arange(-1, count - 1, dtype=np.int32)) % len(firework.guide)


def _on_axis(axis: jax.Array, dim: int) -> jax.Array:
    """Which variable each spark moves. The first spark moves none."""
    return (axis[:, None] == np.arange(dim, dtype=np.int32)[None]) & (np.arange(len(axis)) > 0)[:, None]
