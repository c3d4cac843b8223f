"""A firework whose sparks each move one variable, and whose guiding spark joins the moves that helped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops

_FIRST_AMPLITUDE, _SHORTEST_LEAP, _LEAP_SHARE = 1e-3, 0.01, 0.7


class Axial(NamedTuple):
    """`guide` is where the next sparks start, and `amplitudes` are those of each variable's short moves."""

    guide: jax.Array
    amplitudes: jax.Array
    cursor: jax.Array


class Moves(NamedTuple):
    """Per spark but the first: its variable, and whether it is a leap."""

    axis: jax.Array
    leaps: jax.Array


def light(x: jax.Array) -> Axial:
    return Axial(x, jnp.full_like(x, _FIRST_AMPLITUDE), jnp.int32(0))


def throw(key: jax.Array, firework: Axial, count: int, domain: ops.Domain) -> tuple[jax.Array, Moves]:
    """The guide itself, and then sparks along the axes in turn: short moves, and leaps of any length."""
    kind, length, side = jax.random.uniform(key, (3, count - 1), domain.dtype)
    axis = (firework.cursor + jnp.arange(count - 1, dtype=np.int32)) % domain.dim
    leaps, along = kind < _LEAP_SHARE, ops.Domain(domain.lower[axis], domain.upper[axis])
    reach = jnp.where(leaps, _SHORTEST_LEAP**length, firework.amplitudes[axis] * (0.5 + length))
    moved = firework.guide[axis] + jnp.where(side < 0.5, reach, -reach) * along.width
    moved = jnp.where(leaps, ops.random_mapping(jax.random.fold_in(key, 1), moved, along), along.clip(moved))
    sparks = jnp.where(_on_axis(axis, domain.dim), moved[:, None], firework.guide)
    return jnp.concatenate([firework.guide[None], sparks]), Moves(axis, leaps)


def learn(firework: Axial, moves: Moves, sparks: ops.Points, best: ops.Points) -> tuple[Axial, jax.Array]:
    """Also says whether a leap helped. `best` is the firework's best point before this batch."""
    dim, values, guide_value = len(firework.guide), sparks.value[1:], sparks.value[0]
    on_axis, helped = _on_axis(moves.axis, dim), values < guide_value
    champion = helped & (ops.ranks(values, moves.axis) == 0)
    taken = on_axis & champion[:, None]
    # Moves that help one by one may harm together; then the best point takes over.
    sound = guide_value <= best.value[0]
    guide = jnp.where(sound, _joined(sparks, taken), best.join(sparks).best().x[0])

    votes = jnp.where(moves.leaps | (values == guide_value), 0, jnp.where(helped, 0.7, -0.35))
    change = jnp.clip(votes.astype(guide.dtype) @ on_axis.astype(guide.dtype), -1.5, 1.5)
    amplitudes = jnp.clip(firework.amplitudes * jnp.exp(change), 1e-16, 0.1)
    amplitudes = jnp.where((taken & moves.leaps[:, None]).any(axis=0), _FIRST_AMPLITUDE, amplitudes)
    leapt = jnp.any(moves.leaps & helped & (values < best.value[0]))
    return Axial(guide, amplitudes, (firework.cursor + len(values)) % dim), leapt


def _joined(sparks: ops.Points, taken: jax.Array) -> jax.Array:
    """The first spark, with the `taken` coordinates of the others."""
    return jnp.where(taken.any(axis=0), jnp.sum(jnp.where(taken, sparks.x[1:], 0), axis=0), sparks.x[0])


def _on_axis(axis: jax.Array, dim: int) -> jax.Array:
    return axis[:, None] == jnp.arange(dim, dtype=np.int32)
