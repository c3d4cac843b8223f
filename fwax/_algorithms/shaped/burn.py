"""Follows the one firework that is burning, and tells when it has stalled or is too slow to catch the record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.types import DType
from fwax._problems.outcomes import worst_score
from fwax.operators._allocation import SHRINK, shrunk_gap

_MOST_STALLS = 4


class Burn(NamedTuple):
    """Progress is judged in windows of evaluations.

    Attributes:
        used, opened: Evaluations in all, and when the current window opened.
        window: That window's length.
        typical: The least median of a batch in it.
        earlier: The least `typical`, and the best value, before it.
        stalls: Windows in a row that improved neither.
    """

    best: jax.Array
    used: jax.Array
    opened: jax.Array
    window: jax.Array
    typical: jax.Array
    earlier: jax.Array
    stalls: jax.Array


class Signs(NamedTuple):
    """`due`: a window has just closed. `flat`: the batch's values differ by rounding only."""

    due: jax.Array
    flat: jax.Array
    stalled: jax.Array
    hopeless: jax.Array


def new_burn(dtype: DType) -> Burn:
    zero, worst = jnp.int32(0), jnp.full(2, worst_score(dtype))
    return Burn(worst[0], zero, zero, worst[0], worst[0], worst, zero)


def follow(
    burn: Burn, sparks: ops.Points, places: jax.Array, record: jax.Array, horizon: jax.Array
) -> tuple[Burn, Signs]:
    """A firework is hopeless if `horizon` times its last gain and its spread would not bring it to the record."""
    dtype, count, least = sparks.x.dtype, jnp.sum(sparks.live, dtype=np.int32), jnp.min(sparks.value)
    best, used = jnp.minimum(burn.best, least), burn.used + count
    typical = jnp.minimum(burn.typical, jnp.max(jnp.where(places <= count // 2, sparks.value, least)))
    now, due = jnp.stack([typical, best]), (used - burn.opened).astype(dtype) >= burn.window

    gain = jnp.maximum(jnp.max(shrunk_gap(burn.earlier, now)), 0)
    hopeless = due & ((gain + shrunk_gap(typical, best)) < shrunk_gap(best, record) / horizon)
    flat = shrunk_gap(jnp.max(sparks.value), least) <= 8 * np.finfo(dtype).eps * jnp.abs(least * SHRINK)
    burn = Burn(
        best=best,
        used=used,
        opened=jnp.where(due, used, burn.opened),
        window=burn.window,
        typical=jnp.where(due, worst_score(dtype), typical),
        earlier=jnp.where(due, jnp.minimum(now, burn.earlier), burn.earlier),
        stalls=jnp.where(due, jnp.where(gain > 0, 0, burn.stalls + 1), burn.stalls),
    )
    return burn, Signs(due, flat, burn.stalls >= _MOST_STALLS, hopeless)
