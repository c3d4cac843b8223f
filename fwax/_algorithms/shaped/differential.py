"""A shrinking swarm of fireworks whose sparks follow differences between them, after L-SHADE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped.kind import Landing, Report, Scene, Site, Volley, volley_of
from fwax._algorithms.shaped.readings import Readings
from fwax._base.layout import rows_of, stored
from fwax._base.products import dot, total
from fwax._problems.outcomes import worst_score
from fwax.operators._allocation import shrunk_gap

_MEMORIES, _ENTRANTS, _FEWEST = 5, 6, 4
_MOST_NUMBERS = 4_000_000
_FIRST_SETTINGS, _BOLD, _BOLD_SHARE = (0.5, 0.5), 0.9, 0.15


class Differential(NamedTuple):
    """The first `size` rows of `x` are the fireworks; `former` holds where each one last was.

    Attributes:
        cursor: The next one to throw.
        memory: Recent successful (scale, crossover) pairs, newest first.
        successes: This sweep's gain-weighted sums of those two, and of their squares.
    """

    x: jax.Array
    former: jax.Array
    value: jax.Array
    size: jax.Array
    cursor: jax.Array
    memory: jax.Array
    successes: jax.Array


def capacity(dim: int) -> int:
    """With very many variables the swarm would be most of a run's memory, and only a vast budget would fill it."""
    return min(40 + 14 * dim, 200, max(40, _MOST_NUMBERS // dim))


def unlit(scene: Scene, readings: Readings) -> Differential:
    rows, dtype = capacity(scene.terrain.dim), scene.terrain.dtype
    x = jnp.tile(scene.record.x, (rows, 1))
    memory, successes = jnp.zeros((_MEMORIES, 2), dtype), jnp.zeros((2, 2), dtype)
    return Differential(x, x, jnp.zeros(rows, dtype), jnp.int32(rows), jnp.int32(0), memory, successes)


def light(swarm: Differential, site: Site, scene: Scene) -> Differential:
    """It fills the box, whatever the site. The old positions are overwritten as the new are born."""
    return swarm._replace(
        value=jnp.full_like(swarm.value, worst_score(swarm.value.dtype)),
        size=_first_size(scene).astype(np.int32),
        cursor=jnp.int32(0),
        memory=jnp.tile(jnp.array([_FIRST_SETTINGS], swarm.x.dtype), (_MEMORIES, 1)),
        successes=jnp.zeros_like(swarm.successes),
    )


def throw(key: jax.Array, swarm: Differential, scene: Scene) -> Volley:
    """Fireworks take turns: spark = x + scale (a leader - x + one firework - another), on some coordinates."""
    count, box, dim, dtype = scene.count, scene.box, scene.terrain.dim, scene.terrain.dtype
    # One block of draws compiles much faster than a key for each use.
    draws = stored(lambda key: jax.random.uniform(key, (_ENTRANTS + 8, count), np.float32), key).astype(dtype)
    slot, bold, quantile, age, level, certain, one, another = draws[_ENTRANTS:]

    def among(draw: jax.Array, size: jax.Array | int) -> jax.Array:
        return jnp.minimum((draw * jnp.asarray(size, dtype)).astype(np.int32), size - 1)

    entrants, first = among(draws[:_ENTRANTS].T, swarm.size), among(one, swarm.size)
    leader = jnp.take_along_axis(entrants, ops.lowest(swarm.value[entrants])[:, None], axis=1)[:, 0]
    second = (first + 1 + among(another, swarm.size - 1)) % swarm.size

    # As in jSO, some sparks keep to bold settings whatever has been learnt. They teach nothing.
    remembered = jnp.where((bold < _BOLD_SHARE)[:, None], _BOLD, swarm.memory[among(slot, _MEMORIES)])
    # A Cauchy draw that is conditioned on being positive, and a logistic one.
    least = jnp.arctan(-remembered[:, 0] / 0.1)
    scale = jnp.minimum(jnp.abs(remembered[:, 0] + 0.1 * jnp.tan(least + (np.pi / 2 - least) * quantile)), 1)
    crossover = jnp.clip(remembered[:, 1] + 0.055 * jnp.log((level + 1e-7) / (1 - level)), 0, 1)

    x, leading, one, another = stored(rows_of, swarm.x, jnp.stack([_parents(swarm, count), leader, first, second]))
    another = jnp.where(age[:, None] < 0.5, stored(rows_of, swarm.former, second), another)
    mutant = x + scale[:, None] * (leading - x + one - another)
    mutant = jnp.where(box.contains(mutant), mutant, x + (box.clip(mutant) - x) / 2)
    chance = jax.random.uniform(jax.random.fold_in(key, 1), x.shape, np.float32).astype(dtype)
    corner = scene.terrain.around(scene.record.x[0]).lower[None]
    anywhere = corner + chance * box.width
    if box.options:  # they have no differences, so each is taken from another firework, or drawn anew
        source, fresh = jax.random.uniform(jax.random.fold_in(key, 3), (2, *x.shape), dtype)
        taken = jnp.where(source < 0.4, leading, jnp.where(source < 0.9, one, corner + fresh * box.width))
        mutant = jnp.where(box.is_option[None], taken, mutant)
    is_certain = among(certain, dim)[:, None] == np.arange(dim, dtype=np.int32)[None]
    sparks = jnp.where((chance < crossover[:, None]) | is_certain, mutant, x)
    sparks = jnp.where(_newborn(scene), box.clip(anywhere), sparks)
    return volley_of(sparks, *(jnp.where(bold < _BOLD_SHARE, 0, setting) for setting in (scale, crossover)))


def learn(swarm: Differential, volley: Volley, landing: Landing, scene: Scene) -> tuple[Differential, Report]:
    """Each firework moves to its best spark unless that is worse. The swarm shrinks as its allowance is burnt."""
    sparks, rows, dtype = landing.sparks, len(swarm.x), scene.terrain.dtype
    parent, newborn = _parents(swarm, scene.count), _newborn(scene)
    member, taught = jnp.arange(rows, dtype=np.int32) < swarm.size, ~newborn
    if landing.foreign is not None:
        parent = jnp.where(landing.foreign & ~newborn, _nearest(swarm, member, landing, scene), parent)
        taught &= ~landing.foreign

    before, moves = swarm.value[parent], sparks.live & (sparks.value <= swarm.value[parent])
    best_places = jnp.full(rows, scene.count, np.int32).at[parent].min(landing.places)
    place = jnp.where(moves & (landing.places == best_places[parent]), parent, rows)
    former = swarm.former.at[place].set(jnp.where(newborn, sparks.x, swarm.x[parent]), mode="drop")
    x, value = swarm.x.at[place].set(sparks.x, mode="drop"), swarm.value.at[place].set(sparks.value, mode="drop")

    gains = jnp.where(taught, jnp.sqrt(jnp.maximum(shrunk_gap(before, sparks.value), 0)), 0)
    successes = swarm.successes + dot(jnp.stack([volley.marks, volley.marks**2]), gains)
    swept = swarm.cursor + scene.count >= swarm.size
    lehmer_means = jnp.minimum(successes[1] / jnp.where(successes[0] > 0, successes[0], 1), 1)
    remembered = jnp.concatenate([lehmer_means[None], swarm.memory[:-1]])
    memory = jnp.where(swept & (successes[0, 0] > 0), remembered, swarm.memory)

    wanted = _FEWEST + (_first_size(scene) - _FEWEST) * jnp.maximum(1 - scene.burnt, 0) ** 1.6
    shrinks = ~newborn & (swarm.size > jnp.maximum(wanted + 1, _FEWEST).astype(np.int32))
    place = jnp.where(shrinks, ops.lowest(jnp.where(member, -value, jnp.inf)), swarm.size - 1)
    x, value = (table.at[place].set(table[swarm.size - 1]) for table in (x, value))
    size = swarm.size - shrinks.astype(np.int32)

    cursor, signs = (swarm.cursor + scene.count) % swarm.size % size, landing.signs
    ended = signs.hopeless | (signs.flat & signs.due) | (scene.burnt >= 1)
    report = Report(ended, (30 * scene.terrain.dim + 40 * size).astype(dtype), signs.flat)
    return Differential(x, former, value, size, cursor, memory, jnp.where(swept, 0, successes)), report


def _first_size(scene: Scene) -> jax.Array:
    dim = scene.terrain.dim
    return jnp.floor(jnp.clip(3.5 * (scene.order.allowance / (100 * dim**0.5)) ** 0.7, 2 * _FEWEST, capacity(dim)))


def _newborn(scene: Scene) -> jax.Array:
    """Whether some firework has no position yet."""
    return scene.burn.used < _first_size(scene).astype(np.int32)


def _parents(swarm: Differential, count: int) -> jax.Array:
    return (swarm.cursor + jnp.arange(count, dtype=np.int32)) % swarm.size


def _nearest(swarm: Differential, member: jax.Array, landing: Landing, scene: Scene) -> jax.Array:
    """The firework nearest to each spark, which a spark of unknown origin competes with."""
    origin, unit = swarm.x[:1], scene.terrain.unit[None]
    fireworks, sparks = (swarm.x - origin) / unit, (landing.sparks.x - origin) / unit
    return ops.lowest(jnp.where(member[None], total(fireworks**2)[None] - 2 * dot(sparks, fireworks.T), jnp.inf))
