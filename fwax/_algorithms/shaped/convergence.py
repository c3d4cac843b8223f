"""Follows whether the best point is a local optimum, and how many independent fireworks have reached its value."""

import jax
import jax.numpy as jnp

from fwax._algorithms.interface.archive import Archive, least_margin, with_optimum
from fwax._algorithms.shaped.families import Verdict
from fwax._algorithms.shaped.life import Life
from fwax._problems.outcomes import is_sound, worst_score
from fwax.operators._points import Points

# What a firework has still to gain is at most so many times the gap between its best and its median spark.
_MARGIN_PER_SPREAD = 30.0


def margin_of(verdict: Verdict, life: Life) -> jax.Array:
    """The least median is used, since one batch's may lie beyond a cliff or a constraint."""
    spread = jnp.where(is_sound(life.least_median), life.least_median - verdict.bottom, 0)
    return least_margin(verdict.bottom, jnp.where(verdict.margin < 0, _MARGIN_PER_SPREAD * spread, verdict.margin))


def after_batch(
    archive: Archive, life: Life, verdict: Verdict, best: Points, highest: jax.Array
) -> tuple[Archive, Life]:
    """Only an optimum with the best value is kept. Any firework that gets down to that value has hit it too.

    Args:
        highest: A high value that the run has seen. While all are level, it knows nothing of any optimum.
    """
    record, margin = best.value[0], margin_of(verdict, life)
    has_found = verdict.converged & (jnp.abs(verdict.bottom - record) <= margin) & (highest > record + margin)
    is_known = archive.level_with(record)[0]
    # Until its last digits, a firework's own margin is too wide to tell neighbouring optima apart.
    hits = ~life.has_hit & ((is_known & archive.level_with(life.best)[0]) | (has_found & (verdict.ended | ~is_known)))
    value = jnp.where(hits | has_found, record, worst_score(record.dtype))
    margin = jnp.where(has_found, margin, archive.margin[0])
    archive = with_optimum(archive, best.x[0], value, margin, hits & life.is_independent)
    return archive, life._replace(has_hit=life.has_hit | hits)
