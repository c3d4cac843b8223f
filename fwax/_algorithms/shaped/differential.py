"""A shrinking swarm of fireworks whose sparks follow differences between them, after L-SHADE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.pytrees import choose
from fwax._problems.outcomes import worst_score
from fwax.operators._allocation import shrunk_gap
from fwax.operators._draws import normal
from fwax.operators._layout import rows_of, stored

_MEMORIES, _ENTRANTS, _FEWEST = 5, 8, 4
_FIRST_SETTINGS = (0.5, 0.8)


class Differential(NamedTuple):
    """The first `size` rows of `x` are the fireworks; `former` holds where each one last was.

    Attributes:
        unborn: How many have no position yet.
        cursor: The next one to throw.
        memory: Recent successful (scale, crossover) pairs, newest first.
        successes: This sweep's gain-weighted sums of those two, and of their squares.
    """

    x: jax.Array
    former: jax.Array
    value: jax.Array
    size: jax.Array
    first_size: jax.Array
    unborn: jax.Array
    cursor: jax.Array
    memory: jax.Array
    successes: jax.Array


class Trial(NamedTuple):
    """Per spark: its firework, and its (scale, crossover)."""

    parent: jax.Array
    settings: jax.Array


def capacity(dim: int) -> int:
    return min(40 + 8 * dim, 200)


def unlit(domain: ops.Domain) -> Differential:
    rows, dtype = capacity(domain.dim), domain.dtype
    x, size = jnp.tile(domain.lower, (rows, 1)), jnp.int32(rows)
    memory, successes = jnp.zeros((_MEMORIES, 2), dtype), jnp.zeros((2, 2), dtype)
    return Differential(x, x, jnp.zeros(rows, dtype), size, size, size, jnp.int32(0), memory, successes)


def light(swarm: Differential, now: jax.Array, size: jax.Array) -> Differential:
    """If `now`, begin again with about `size` fireworks. The old positions are overwritten as the new are born."""
    size = jnp.clip(size, 2 * _FEWEST, len(swarm.x)).astype(np.int32)
    value = jnp.full_like(swarm.value, worst_score(swarm.value.dtype))
    memory = jnp.zeros_like(swarm.memory) + jnp.array(_FIRST_SETTINGS, swarm.x.dtype)
    fresh = value, size, size, size, jnp.int32(0), memory, jnp.zeros_like(swarm.successes)
    return Differential(swarm.x, swarm.former, *choose(now, fresh, tuple(swarm[2:])))


def throw(key: jax.Array, swarm: Differential, count: int, domain: ops.Domain) -> tuple[jax.Array, Trial]:
    """Fireworks take turns: spark = x + scale (a leader - x + one firework - another), on some coordinates."""
    keys, dtype = jax.random.split(key, 7), domain.dtype
    parent = (swarm.cursor + jnp.arange(count, dtype=np.int32)) % swarm.size
    entrants = ops.pick(keys[0], count * _ENTRANTS, swarm.size).reshape(count, -1)
    leader = jnp.take_along_axis(entrants, ops.lowest(swarm.value[entrants])[:, None], axis=1)[:, 0]
    first = ops.pick(keys[1], count, swarm.size)
    second = (first + 1 + ops.pick(keys[4], count, swarm.size - 1)) % swarm.size

    slot, quantile, age = jax.random.uniform(keys[5], (3, count), np.float32)
    remembered = swarm.memory[(slot * _MEMORIES).astype(np.int32)]
    # A Cauchy draw, conditioned on being positive.
    least = jnp.arctan(-remembered[:, 0] / 0.1)
    scale = remembered[:, 0] + 0.1 * jnp.tan(least + (np.pi / 2 - least) * quantile.astype(dtype))
    crossover = remembered[:, 1] + 0.1 * normal(keys[6], (count,), dtype)
    settings = jnp.clip(jnp.stack([jnp.abs(scale), crossover], axis=1), 0, 1)

    x, leading, one, another = stored(rows_of, swarm.x, jnp.stack([parent, leader, first, second]))
    another = jnp.where(age[:, None] < 0.5, stored(rows_of, swarm.former, second), another)
    mutant = x + settings[:, :1] * (leading - x + one - another)
    mutant = jnp.where(domain.contains(mutant), mutant, x + (domain.clip(mutant) - x) / 2)
    sparks = ops.binomial_crossover(keys[2], x, mutant, settings[:, 1:])
    sparks = jax.lax.cond(swarm.unborn > 0, lambda: ops.scatter(keys[3], count, domain), lambda: sparks)
    return stored(lambda sparks: sparks, sparks), Trial(parent, settings)


def learn(swarm: Differential, trial: Trial, sparks: ops.Points, burnt: jax.Array, active: Any) -> Differential:
    """Each firework moves to its best spark unless that is worse. The swarm shrinks as its allowance is `burnt`."""
    parent, count, rows = trial.parent, sparks.size, len(swarm.x)
    before, newborn = swarm.value[parent], swarm.unborn > 0
    moves = active & (sparks.value <= before) & (ops.ranks(sparks.value, parent) == 0)
    place = jnp.where(moves, parent, rows)
    former = swarm.former.at[place].set(jnp.where(newborn, sparks.x, swarm.x[parent]), mode="drop")
    x, value = swarm.x.at[place].set(sparks.x, mode="drop"), swarm.value.at[place].set(sparks.value, mode="drop")

    gains = jnp.where(newborn, 0, jnp.maximum(shrunk_gap(before, sparks.value), 0))
    successes = swarm.successes + jnp.stack([gains @ trial.settings, gains @ trial.settings**2])
    swept = swarm.cursor + count >= swarm.size
    lehmer_means = jnp.where(successes[0] > 0, successes[1] / jnp.where(successes[0] > 0, successes[0], 1), 0)
    remembered = jnp.concatenate([jnp.minimum(lehmer_means, 1)[None], swarm.memory[:-1]])
    memory = jnp.where(swept & (successes[0, 0] > 0), remembered, swarm.memory)

    wanted = _FEWEST + (swarm.first_size - _FEWEST).astype(burnt.dtype) * (1 - burnt)
    shrinks = active & ~newborn & (swarm.size > jnp.maximum(wanted + 1, _FEWEST).astype(np.int32))
    worst = ops.lowest(jnp.where(jnp.arange(rows, dtype=np.int32) < swarm.size, -value, jnp.inf))
    place = jnp.where(shrinks, worst, rows)
    x, value = (table.at[place].set(table[swarm.size - 1], mode="drop") for table in (x, value))
    size = swarm.size - shrinks.astype(np.int32)

    counters = size, swarm.first_size, jnp.maximum(swarm.unborn - count, 0), (swarm.cursor + count) % swarm.size % size
    rest = choose(active, (*counters, memory, jnp.where(swept, 0, successes)), tuple(swarm[3:]))
    return Differential(x, former, value, *rest)
