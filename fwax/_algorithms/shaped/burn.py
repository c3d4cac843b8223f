"""Follows the one firework that is burning, and tells when it has stalled or is too slow to catch the record."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._problems.outcomes import worst_score
from fwax.operators._allocation import SHRINK, shrunk_gap


class Burn(NamedTuple):
    """Progress is judged in windows of evaluations.

    Attributes:
        used, last_leap, window: Evaluations in all, at the last helpful leap, and in the current window.
        typical: The least median of a batch in the current window.
        earlier: The least `typical`, and the best value, before that window.
        stalls: Windows in a row that improved neither.
    """

    best: ops.Points
    used: jax.Array
    last_leap: jax.Array
    window: jax.Array
    typical: jax.Array
    earlier: jax.Array
    stalls: jax.Array


class Signs(NamedTuple):
    """`due`: a window has just closed. `flat`: the batch's values differ by rounding only."""

    due: jax.Array
    flat: jax.Array
    hopeless: jax.Array


def new_burn(start: ops.Points, counts: Any) -> Burn:
    """If `counts`, the firework begins with `start` as its best."""
    zero, worst = jnp.int32(0), jnp.full(2, worst_score(start.x.dtype))
    return Burn(
        start._replace(value=jnp.where(counts, start.value, worst[:1])), zero, zero, zero, worst[0], worst, zero
    )


def follow(
    burn: Burn, sparks: ops.Points, places: jax.Array, window: Any, record: Any, horizon: Any
) -> tuple[Burn, Signs]:
    """A firework is hopeless if `horizon` times its last gain and its spread would not bring it to the record."""
    champion, dtype = sparks.best(), sparks.x.dtype
    best = burn.best.replaced(champion.value < burn.best.value, champion)
    least, value = champion.value[0], best.value[0]
    typical = jnp.minimum(burn.typical, jnp.max(jnp.where(places <= sparks.size // 2, sparks.value, least)))
    now, due = jnp.stack([typical, value]), (burn.window + sparks.size).astype(dtype) >= window

    gain = jnp.maximum(jnp.max(shrunk_gap(burn.earlier, now)), 0)
    hopeless = due & ((gain + shrunk_gap(typical, value)) * horizon < shrunk_gap(value, record))
    flat = shrunk_gap(jnp.max(sparks.value), least) <= 8 * np.finfo(dtype).eps * jnp.abs(least * SHRINK)
    burn = burn._replace(
        best=best,
        used=burn.used + sparks.size,
        window=jnp.where(due, 0, burn.window + sparks.size),
        typical=jnp.where(due, worst_score(dtype), typical),
        earlier=jnp.where(due, jnp.minimum(now, burn.earlier), burn.earlier),
        stalls=jnp.where(due, jnp.where(gain > 0, 0, burn.stalls + 1), burn.stalls),
    )
    return burn, Signs(due, flat, hopeless)
