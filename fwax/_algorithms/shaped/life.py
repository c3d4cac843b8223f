"""Follows the one firework that is burning, and tells when it has stalled or is too slow to catch the best point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import DType
from fwax._problems.outcomes import worst_score
from fwax.operators._allocation import shrunk_gap

_MOST_STALLS = 4  # a firework ends after so many windows in a row with no gain


class Order(NamedTuple):
    """The programme's decision: the `kind` to light, by its place in the list, and that firework's terms."""

    kind: jax.Array
    allowance: jax.Array
    horizon: jax.Array


class Life(NamedTuple):
    """A firework's progress, which is judged in windows of evaluations.

    Attributes:
        used, opened: Evaluations in all, and when the current window opened.
        values: Its best value, and the least median of a batch in this window.
        earlier: The least of each of those before this window.
        stalls: Windows in a row that improved neither.
        is_independent: Its start owes nothing to the best point.
        has_hit: It has reached the best optimum.
    """

    used: jax.Array
    opened: jax.Array
    values: jax.Array
    earlier: jax.Array
    stalls: jax.Array
    is_independent: jax.Array
    has_hit: jax.Array

    @property
    def best(self) -> jax.Array:
        return self.values[0]

    @property
    def least_median(self) -> jax.Array:
        return jnp.minimum(self.values[1], self.earlier[1])

    @property
    def has_stalled(self) -> jax.Array:
        return self.stalls >= _MOST_STALLS


def new_life(dtype: DType) -> Life:
    zero, worst = jnp.int32(0), jnp.full(2, worst_score(dtype))
    return Life(zero, zero, worst, worst, zero, jnp.bool_(False), jnp.bool_(False))


def best_and_median(values: jax.Array, ranks: jax.Array, count: jax.Array) -> jax.Array:
    """Of the `count` values that are live, and so rank first."""
    places = jnp.stack([0 * count, count // 2])
    return jnp.max(jnp.where(ranks[None] == places[:, None], values[None], -jnp.inf), axis=1)


def follow(
    life: Life, values: jax.Array, count: jax.Array, window: jax.Array, record: jax.Array, horizon: jax.Array
) -> tuple[Life, jax.Array]:
    """The life after a batch of `count` sparks with this best and median, and whether the firework is hopeless.

    It is if `horizon` times its last gain and its spread would not bring it to the record. This is the loser-out
    tournament of Li and Tan (2018).
    """
    values, used = jnp.minimum(life.values, values), life.used + count
    closes = (used - life.opened).astype(values.dtype) >= window
    gain, (best, median) = jnp.maximum(jnp.maximum(*shrunk_gap(life.earlier, values)), 0), values
    is_hopeless = closes & (gain + shrunk_gap(median, best) < shrunk_gap(best, record) / horizon)
    life = life._replace(
        used=used,
        opened=jnp.where(closes, used, life.opened),
        values=jnp.where(closes & np.array([False, True]), worst_score(values.dtype), values),
        earlier=jnp.where(closes, jnp.minimum(values, life.earlier), life.earlier),
        stalls=jnp.where(closes, jnp.where(gain > 0, 0, life.stalls + 1), life.stalls),
    )
    return life, is_hopeless
