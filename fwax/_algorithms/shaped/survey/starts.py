"""The three ways to start a firework of a survey, and the table of the places at which earlier ones ended."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.archive import Archive
from fwax._algorithms.shaped.survey.valleys import distances, nearest
from fwax._base.layout import look_up, row_of
from fwax._base.pytrees import choose
from fwax._problems.outcomes import is_sound, worst_score
from fwax.kinds import Start
from fwax.kinds._domain import ScaledDomain
from fwax.operators._ranking import least

# The rows of the table of ends.
_ENDS = 64
# A start's reach is its distance to the nearest known optimum, or an end's gap, but no more than this many widths.
_LONGEST_REACH = 0.4
# Nor is it less than this many.
_SHORTEST_REACH = 1e-4
# The range of a first amplitude, in reaches.
_AMPLITUDES = (0.03, 0.3)
# The same for a firework that is lit at an end.
_RETRY_AMPLITUDES = (0.03, 0.25)
# Such a firework's patience is at most 1, plus this much for each earlier try.
_PATIENCE_PER_TRY = 0.3
# It is never more than this.
_MOST_PATIENCE = 32
# An integer's first amplitude is at least this share of a step.
_LEAST_WHOLE_AMPLITUDE = 0.4
# So many children are bred, in search of one that is no known optimum.
_CHILDREN = 6
# A parent is the best of so many random optima.
_ENTRANTS = 3
# On average, so many of a child's variables are drawn anew.
_MUTATIONS = 0.5
# A child within so many widths of a known optimum is that optimum.
_SAME_CHILD = 1e-3


class Way(enum.IntEnum):
    """A start is a uniform point, an end that stands out in its region, or a mix of two optima's variables."""

    FRESH = 0
    RETRY = 1
    BRED = 2


class Ends(NamedTuple):
    """Where fireworks ended. An empty row has the worst value.

    Attributes:
        gap: The distance to the nearest better end. A large one marks a region of its own (Preuss 2010).
        tries: The fireworks that have been lit there, or at the ends that led there.
    """

    x: jax.Array
    value: jax.Array
    gap: jax.Array
    tries: jax.Array


def no_ends(domain: ScaledDomain) -> Ends:
    zeros = jnp.zeros(_ENDS, domain.dtype)
    return Ends(jnp.tile(domain.lower, (_ENDS, 1)), zeros + worst_score(domain.dtype), zeros, zeros)


def with_end(ends: Ends, x: jax.Array, value: jax.Array, tries: jax.Array, domain: ScaledDomain) -> Ends:
    """The end with the least gap gives way."""
    apart, is_better = distances(x, ends.x, domain), ends.value <= value
    gap = jnp.min(jnp.where(is_better, apart, np.inf), initial=_LONGEST_REACH)
    ends = ends._replace(gap=jnp.where(is_better, ends.gap, jnp.minimum(ends.gap, apart)))
    smallest, row = least(ends.gap)
    enters = (np.arange(_ENDS, dtype=np.int32) == row) & (smallest <= gap) & is_sound(value)
    return choose(enters, Ends(x[None], value[None], gap[None], tries[None]), ends)


def next_start(
    key: jax.Array, way: jax.Array, ends: Ends, archive: Archive, best: ops.Points, domain: ScaledDomain
) -> tuple[Start, Ends, jax.Array, jax.Array]:
    """The start; the ends, in which its try is counted; the tries that lead to it; and its patience."""
    place_key, step_key, child_key, shared_key = jax.random.split(key, 4)
    region, (length, patience) = domain.around(best.x[0]), jax.random.uniform(shared_key, (2,), domain.dtype)
    fresh = ops.scatter(place_key, _CHILDREN, region)

    # An end at the best value needs no other try. The others take turns by their gap, their rank and their tries.
    is_open = (ends.value > best.value[0]) & is_sound(ends.value)
    ranks = ops.ranks(jnp.where(is_open, ends.value, np.inf)).astype(domain.dtype)
    _, row = least(jnp.where(is_open, -ends.gap * jax.lax.rsqrt((1 + ends.tries) * (1 + ranks)), 0))
    is_retry, end = (way == np.int32(Way.RETRY)) & is_open.any(), row_of(ends, row)
    is_tried = is_retry & (np.arange(_ENDS, dtype=np.int32) == row)
    tries = jnp.where(is_retry, end.tries + 1, 0)

    is_bred = (way == np.int32(Way.BRED)) & archive.is_filled.any()
    x = jnp.where(is_retry, end.x, jnp.where(is_bred, _child(child_key, archive, fresh, domain), fresh[0]))
    reach = jnp.where(is_retry, end.gap, jnp.minimum(nearest(x, archive, domain)[0], _LONGEST_REACH))
    low, high = jnp.where(is_retry, *(np.array(pair, domain.dtype) for pair in (_RETRY_AMPLITUDES, _AMPLITUDES)))
    amplitude = jnp.maximum(reach, _SHORTEST_REACH) * low * (high / low) ** length
    amplitudes = jnp.maximum(amplitude, jnp.where(domain.is_whole, _LEAST_WHOLE_AMPLITUDE / domain.unit, 0))
    step = amplitudes * domain.width * jax.random.normal(step_key, x.shape, domain.dtype)
    start = Start(domain.clip(jnp.where(is_retry, x + step, x)), amplitudes, is_new=True)
    patience = jnp.minimum(1 + _PATIENCE_PER_TRY * tries, _MOST_PATIENCE) ** patience
    return start, ends._replace(tries=jnp.where(is_tried, tries, ends.tries)), tries, jnp.round(patience)


def _child(key: jax.Array, archive: Archive, fresh: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Symmetry and periodicity repeat a variable's good values from one optimum to another."""
    parent_key, gene_key = jax.random.split(key)
    count = jnp.sum(archive.is_filled, dtype=np.int32)
    places = jnp.min(jax.random.randint(parent_key, (_ENTRANTS, 2, _CHILDREN), 0, count, np.int32), axis=0)
    mother, father = look_up(archive.x, look_up(jnp.argsort(archive.value).astype(np.int32), places))
    side, mutation = jax.random.uniform(gene_key, (2, *fresh.shape), domain.dtype)
    children = jnp.where(mutation < _MUTATIONS / domain.dim, fresh, jnp.where(side < 0.5, mother, father))
    is_new = jax.vmap(lambda child: nearest(child, archive, domain)[0] > _SAME_CHILD)(children)
    return jnp.where(is_new.any(), row_of(children, jax.lax.argmax(is_new, 0, np.int32)), fresh[0])
