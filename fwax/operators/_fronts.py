"""Ranking and thinning for several objectives, after SPEA2 (Zitzler, Laumanns and Thiele 2001)."""

import math
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.loops import while_in_blocks
from fwax._base.products import dot, total
from fwax._base.types import Array
from fwax.operators._allocation import SHRINK
from fwax.operators._draws import pick
from fwax.operators._ranking import first_places, lowest

Thinning = tuple[jax.Array, jax.Array]  # the rows that are kept, and each one's gap to the nearest of those
# This stands for a distance that must never be the least.
_FAR = 1e6
# An accelerator would remove all surplus rows in so many blocks, with one wait each, if no gap went stale.
_BLOCKS_OF_REMOVALS = 3


def dominance(values: jax.Array) -> jax.Array:
    """Entry (i, j) says that row i is nowhere worse than row j, and somewhere better.

    Example:
        >>> ops.dominance(jnp.array([[0, 0], [0, 1], [-1, 2]])).tolist()
        [[False, True, False], [False, False, False], [False, False, False]]
    """
    chex.assert_rank(values, 2)
    no_worse = jnp.ones((len(values),) * 2, bool)
    for column in values.T:
        no_worse &= column[:, None] <= column[None, :]
    return no_worse & ~no_worse.T


def strength_fitness(values: jax.Array) -> jax.Array:
    """SPEA2's fitness of each row of objective values. Lower is better, and below 1 is non-dominated.

    It is the number of points dominated by each of the row's dominators, summed, plus 1 / (d + 2). Here d is
    the distance to the floor(sqrt(n))-th nearest row, with each objective scaled to the front's extent.

    Example:
        >>> ops.strength_fitness(jnp.array([[0.0, 1], [1, 0], [2, 2]])).astype(int).tolist()
        [0, 0, 2]
    """
    raw = _raw_fitness(values)
    nearest, _ = jax.lax.top_k(-_distances(values, raw == 0), math.isqrt(len(values)))
    return raw + (1 / (2 + jnp.sqrt(-jnp.min(nearest, axis=1)))).astype(raw.dtype)


def archive_selection(values: jax.Array, count: int) -> jax.Array:
    """The indices of `count` rows: the non-dominated ones, and then the least dominated.

    While too many are non-dominated, the more crowded one of the closest pair goes. The best row in each
    objective is spared.

    Example:
        >>> front = jnp.array([[0.0, 9], [4, 5], [5, 4], [7, 3], [9, 0]])
        >>> sorted(ops.archive_selection(front, 4).tolist())
        [0, 1, 3, 4]
    """
    raw = _raw_fitness(values)
    front, rows = raw == 0, jnp.arange(len(values), dtype=np.int32)
    distances = _distances(values, front)
    extreme = _is_extreme(values, front)

    def thin(kept: jax.Array, gaps: jax.Array) -> Thinning:
        first = lowest(jnp.where(kept, jnp.where(extreme, 2 * _FAR, gaps), jnp.inf))
        around_first = jnp.where(kept, distances[first], _FAR)
        second = lowest(jnp.where(kept, around_first, jnp.inf))
        room_of_first = jnp.min(jnp.where(rows == second, _FAR, around_first))
        room_of_second = jnp.min(jnp.where(kept & (rows != first), distances[second], _FAR))
        leaving = jnp.where((room_of_second < room_of_first) & ~extreme[second], second, first)
        current = around_first[second] <= gaps[first]
        return kept & ~(current & (rows == leaving)), jnp.where(rows == first, around_first[second], gaps)

    return _thinned(thin, raw, distances, count)


def _thinned(thin: Callable[..., Thinning], raw: jax.Array, distances: jax.Array, count: int) -> jax.Array:
    """What `thin(kept, gaps)` leaves of the front, once it is few enough; and then the least dominated rows.

    Gaps go stale as neighbours leave. So `thin` measures the least one again, and removes a row only if it still holds.
    """

    def are_too_many(kept: jax.Array) -> jax.Array:
        return jnp.sum(kept) > count

    def step(gaps: jax.Array, kept: jax.Array, may_be_over: Array) -> tuple[jax.Array, jax.Array]:
        fewer, gaps = thin(kept, gaps)
        return gaps, jnp.where(may_be_over & ~are_too_many(kept), kept, fewer)

    gaps = jnp.min(jnp.where((raw == 0)[None], distances, _FAR), axis=1)
    kept = while_in_blocks(are_too_many, step, gaps, raw == 0, max(1, (len(raw) - count) // _BLOCKS_OF_REMOVALS))
    return first_places(jnp.where(kept, 0, raw + 1), count)


def _raw_fitness(values: jax.Array) -> jax.Array:
    dominates = dominance(values).astype(np.float32)
    strength = total(dominates)
    return dot(strength, dominates).astype(values.dtype)


def _distances(values: jax.Array, front: jax.Array, shifted: bool = False) -> jax.Array:
    """Squared distances, or each row's summed fourth powers of its leads over another, in units of the front's extent.

    A row is far from itself.
    """
    total = _FAR * jnp.eye(len(values), dtype=np.float32)
    for column in values.T * SHRINK:
        low, high = jnp.min(jnp.where(front, column, jnp.inf)), jnp.max(jnp.where(front, column, -jnp.inf))
        scaled = jnp.clip((column - low) / jnp.where(high > low, high - low, 1), -100, 100).astype(np.float32)
        gaps = scaled[None, :] - scaled[:, None]
        total += jnp.maximum(gaps, 0) ** 4 if shifted else gaps**2
    return jnp.minimum(total, _FAR)


def shifted_selection(values: jax.Array, count: int) -> jax.Array:
    """The indices of `count` rows: the non-dominated ones, and then the least dominated.

    While too many are non-dominated, the one that is nearest to being dominated goes. Its distance to another row
    is the 4-norm of its leads over that row (shift-based density, after Li, Yang and Liu 2014). So a point far behind
    the front goes even if it stands alone, which plain distances miss with many objectives. With two objectives, the
    ends of the front are spared.

    Example:
        >>> front = jnp.array([[0.0, 1, 1], [1, 0, 1], [1, 1, 0], [-0.01, 9, 9]])
        >>> sorted(ops.shifted_selection(front, 3).tolist())
        [0, 1, 2]
    """
    raw = _raw_fitness(values)
    front, rows = raw == 0, jnp.arange(len(values), dtype=np.int32)
    distances = _distances(values, front, shifted=True)
    if values.shape[1] == 2:
        distances = jnp.where(_is_extreme(values, front)[:, None], _FAR, distances)

    def thin(kept: jax.Array, gaps: jax.Array) -> Thinning:
        first = lowest(jnp.where(kept, gaps, jnp.inf))
        gap = jnp.min(jnp.where(kept, distances[first], _FAR))
        return kept & ~((gap <= gaps[first]) & (rows == first)), jnp.where(rows == first, gap, gaps)

    return _thinned(thin, raw, distances, count)


def neighbours(key: jax.Array, values: jax.Array, among: jax.Array, rows: jax.Array, draws: int) -> jax.Array:
    """For each of `rows`, the nearest in objective space of `draws` others, drawn from the first `among` rows."""
    drawn = (rows[:, None] + 1 + pick(key, len(rows) * draws, among - 1).reshape(-1, draws)) % among
    distances = _distances(values, jnp.arange(len(values), dtype=np.int32) < among)[rows[:, None], drawn]
    return jnp.take_along_axis(drawn, lowest(distances)[:, None], axis=1)[:, 0]


def _is_extreme(values: jax.Array, front: jax.Array) -> jax.Array:
    """Marks the best row of the front in each objective."""
    rows = jnp.arange(len(values), dtype=np.int32)
    return jnp.any(rows[None] == lowest(jnp.where(front[None], values.T, jnp.inf))[:, None], axis=0)
