"""A shrinking population whose sparks follow differences between its members, after L-SRTDE and L-SHADE."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.algebra import product
from fwax._base.layout import look_up, materialized, row_apart, with_rows
from fwax._base.settings import number, option
from fwax._problems.outcomes import worst_score
from fwax.kinds._kind import (
    FEWEST_FOR_A_RING,
    WIDE,
    Claim,
    Context,
    Kind,
    Proposal,
    Report,
    Sparks,
    Start,
    are_level,
    usual_allowance,
    usual_window,
)
from fwax.operators._allocation import shrunk_gap

_LEAST_FOR_A_RING = 3_000.0  # a ring needs an allowance of so many evaluations per variable
_SMALLEST = 40  # a ring begins with at least so many members
_EVALUATIONS_PER_MEMBER = 58  # it has one more for so many evaluations of its allowance, times the root of D
_FEWEST = 12  # it shrinks to so many
_STEADY_SIZE = 0.4  # a steady population is this share of a ring's size
_ROOM_PER_VARIABLE = 40  # there is room for so many members per variable
_MOST_MEMBERS = 800  # there is room for so many members at most
_MOST_NUMBERS = 8_000_000  # the members hold so many numbers at most
_LEAST_SCALE = 0.41  # this is a ring's scale while no spark succeeds
_SCALE_RISE = 0.235  # successes raise it by up to this much
_RISE_SPEED = 7  # it rises as the tanh of so many times the success rate
_SHRINK_POWER = 1.6  # it shrinks as this power of the share of its allowance that is left
_FIRST_STEADY_SCALE = 0.5  # this is its mean scale at first
_SCALE_SPREAD = 0.1  # a spark's own scale is Cauchy about the mean, with this width
_STEADY_ENTRANTS = 6  # its leader is the best of so many members
_FEWEST_ENTRANTS = 3  # the leader is the best of at least so many members
_ENTRANTS_PER_SUCCESS = 50  # in a ring so many more enter, times the success rate
_MOST_ENTRANTS = 12  # so many enter at most
_HEAD_ENTRANTS = 4  # in a ring, a difference points to the best of so many members
_SUCCESS_LEARNING = 0.5  # the success rate moves so far towards the latest in a sweep, which is a spark per member
_FIRST_CROSSOVER = 0.8  # this is a ring's crossover rate at first
_FIRST_STEADY_CROSSOVER = 0.3  # this is a steady population's
_CROSSOVER_SPREAD = 0.11  # a spark's own rate lies up to this far from it
_LEARNING = 0.3  # the means move so far towards the successful scales and rates in a sweep
_BOLD = 0.9  # a bold spark has this scale and this crossover rate
_FROM_LEADER = 0.4  # an option is the leader's with this chance
_DRAWN_ANEW = 0.1  # an option is drawn anew with this chance, and otherwise it is another member's
_WINDOW_SWEEPS = 40  # progress is judged over so many sweeps
_LONGEST_LIFE = 0.3  # a life that is not a long one takes at most this share of the budget


class DifferentialState(NamedTuple):
    """The first rows of `x` are the members. The one at the `cursor` is the next that may be replaced.

    Attributes:
        spread: The sides of the box that the first members fill.
        means: Of the scale, which a ring does not use, and of the crossover rate.
        successes: This sweep's gain-weighted sums of those two, and of their squares.
    """

    x: jax.Array
    value: jax.Array
    spread: jax.Array
    cursor: jax.Array
    success_rate: jax.Array
    means: jax.Array
    successes: jax.Array


class Differential(Kind):
    """Differential evolution, which suits rugged problems and large budgets.

    A population fills the box, and shrinks as the allowance is spent. A member x makes a spark on some coordinates:
    x + scale (a leader - x + one member - another). The spark succeeds if it is no worse than x.

    In a *steady* population it then replaces x, and the scale follows recent successes, as in L-SHADE (Tanabe and
    Fukunaga 2014). That is too slow for a long life with many variables, so there the population is a *ring*, as in
    L-SRTDE (Stanovov and Semenkin 2024): a success replaces the oldest member, however good that is. The more sparks
    succeed there, the larger the scale and the better the leader.

    Args:
        bold_share: The share of sparks whose scale and crossover rate are 0.9, after jSO (Brest and others 2017).
        long_life: The share of the remaining budget that the first two populations may get, if the budget is ample.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Differential()])
        >>> fwax.minimize(lambda x: np.sum(np.abs(x - 1)), [(-5, 5)] * 2, algorithm=algorithm, budget=900).x.round(2)
        array([1., 1.])
    """

    start: str = option("central", ("central",))
    bold_share: float = number(0.0, least=0, most=1)
    long_life: float = number(0.94, least=0, most=1)

    def init(self, start: Start, context: Context) -> DifferentialState:
        x = jnp.tile(context.best.x, (capacity(context.domain.dim), 1))
        return _unborn(x, jnp.full(len(x), worst_score(x.dtype)), start, context)

    def ask(self, key: jax.Array, state: DifferentialState, context: Context) -> Proposal:
        """The notes are each spark's parent's value, and its scale and crossover rate. Those are 0 for a bold one."""
        count, box, dim, dtype = context.batch_size, context.domain.as_row(), context.domain.dim, context.domain.dtype
        # One block of draws compiles much faster than a key for each use.
        shape, size = (5 + _HEAD_ENTRANTS + _MOST_ENTRANTS, count), _size(context)
        draws = materialized(lambda key: jax.random.uniform(key, shape, np.float32), key).astype(dtype)
        (boldness, level, certain, own, other), is_ring = draws[:5], _is_ring(context)

        parent = jnp.where(is_ring, _among(own, size), (state.cursor + jnp.arange(count, dtype=np.int32)) % size)
        leader, head = _winners(state, _among(draws[5:].T, size), is_ring)
        tail = (head + 1 + _among(other, size - 1)) % size
        x, leader, head, tail = materialized(look_up, state.x, jnp.stack([parent, leader, head, tail]))

        # A small population needs a larger scale, or it would collapse.
        scale = _LEAST_SCALE + _SCALE_RISE * jnp.tanh(_RISE_SPEED * state.success_rate) + 1 / size.astype(dtype)
        scale = jnp.where(is_ring, scale, _positive_cauchy(state.means[0], own))
        crossover = jnp.clip(state.means[1] + _CROSSOVER_SPREAD * (2 * level - 1), 0, 1)
        is_bold = boldness < self.bold_share
        mutant = x + jnp.where(is_bold, _BOLD, scale)[:, None] * (leader - x + head - tail)
        mutant = jnp.where(box.contains(mutant), mutant, jnp.where(is_ring, x, x + (box.clip(mutant) - x) / 2))
        if box.options:  # they have no differences, so each is taken from another member, or drawn anew
            source, fresh = jax.random.uniform(jax.random.fold_in(key, 3), (2, *x.shape), dtype)
            taken = jnp.where(source < 1 - _DRAWN_ANEW, head, box.lower + fresh * box.width)
            mutant = jnp.where(box.is_option[None], jnp.where(source < _FROM_LEADER, leader, taken), mutant)

        chance = jax.random.uniform(jax.random.fold_in(key, 1), x.shape, np.float32).astype(dtype)
        is_certain = _among(certain, dim)[:, None] == jnp.arange(dim, dtype=np.int32)[None]
        sparks = jnp.where((chance < jnp.where(is_bold, _BOLD, crossover)[:, None]) | is_certain, mutant, x)
        spread = state.spread[None]
        corner = jnp.maximum(box.lower, jnp.minimum(context.best.x - spread / 2, box.upper - spread))
        sparks = jnp.where(context.used < size, box.clip(corner + chance * spread), sparks)
        settings = jnp.where(is_bold[None], 0, jnp.stack([scale, crossover]))
        return Proposal(sparks, (look_up(state.value, parent), settings))

    def tell(self, state: DifferentialState, sparks: Sparks, context: Context) -> tuple[DifferentialState, Report]:
        (to_beat, settings), size, count = sparks.notes, _size(context), context.batch_size
        is_filling, is_ring, dtype = context.used < size, _is_ring(context), context.domain.dtype
        succeeds = sparks.live & (is_filling | (sparks.value <= to_beat))
        entered = jnp.sum(succeeds, dtype=np.int32)
        # In a ring all successes queue for the oldest places. Otherwise each parent's queue for its place alone.
        queue = jnp.where(is_ring, 0, jnp.arange(count, dtype=np.int32) % size)
        turn = ops.ranks(jnp.where(succeeds, sparks.value, jnp.inf), queue)
        enters = succeeds & (turn < jnp.where(is_ring, size, 1))
        place = jnp.where(enters, (state.cursor + queue + turn) % size, len(state.x))
        x, value = with_rows(state.x, place, sparks.x), with_rows(state.value, place, sparks.value)
        cursor = (state.cursor + jnp.minimum(jnp.where(is_ring, entered, count), size)) % size

        is_taught = ~is_filling & (True if sparks.foreign is None else ~sparks.foreign)
        gains = jnp.where(is_taught, jnp.sqrt(jnp.maximum(shrunk_gap(to_beat, sparks.value), 0)), 0)
        sums = state.successes + product(jnp.stack([settings, settings**2]), gains)
        is_swept, sweep = context.used % size + count >= size, size.astype(dtype) / count
        lehmer_mean = jnp.where(is_swept & (sums[0] > 0), sums[1] / sums[0], state.means)
        means = state.means + _LEARNING * (lehmer_mean - state.means)
        learning = jnp.minimum(_SUCCESS_LEARNING / sweep, 1)
        rate = state.success_rate + learning * (entered.astype(dtype) / count - state.success_rate)

        is_member = jnp.arange(len(x), dtype=np.int32) < size
        worst, best = jnp.max(jnp.where(is_member[None], jnp.stack([value, -value]), -jnp.inf), axis=1)
        # The last member takes the place of the worst before it is dropped.
        shrinks = ~is_ring & ~is_filling & (_size(replace(context, used=context.used + count)) < size)
        place = jnp.where(shrinks, ops.lowest(jnp.where(is_member, -value, jnp.inf)), len(x))[None]
        x, value = (with_rows(table, place, row_apart(table, size - 1)[None]) for table in (x, value))
        ended, sums = ~is_filling & are_level(worst, -best), jnp.where(is_swept, 0, sums)
        state = DifferentialState(x, value, state.spread, cursor, rate, means, sums)
        return state, Report(ended, settled=ended, window=usual_window(context, batches=_WINDOW_SWEEPS * sweep))

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(usual_allowance(dim), longest=_LONGEST_LIFE, long_life=self.long_life)

    def relight(self, state: DifferentialState, start: Start, context: Context) -> DifferentialState:
        return _unborn(state.x, state.value, start, context)


def capacity(dim: int) -> int:
    """With very many variables the population would be most of a run's memory, and only a vast budget would fill it."""
    return max(_SMALLEST, min(_ROOM_PER_VARIABLE * dim, _MOST_MEMBERS, _MOST_NUMBERS // dim))


def _is_ring(context: Context) -> jax.Array:
    dim = context.domain.dim
    return context.allowance >= _LEAST_FOR_A_RING * dim if dim >= FEWEST_FOR_A_RING else jnp.bool_(False)


def _unborn(x: jax.Array, value: jax.Array, start: Start, context: Context) -> DifferentialState:
    """A population whose rows are overwritten as its members are born."""
    spread, zero = context.domain.width * start.amplitudes / WIDE, jnp.zeros((), x.dtype)
    crossover = jnp.where(_is_ring(context), zero + _FIRST_CROSSOVER, _FIRST_STEADY_CROSSOVER)
    means = jnp.stack([zero + _FIRST_STEADY_SCALE, crossover])
    return DifferentialState(x, value, spread, jnp.int32(0), zero, means, jnp.zeros((2, 2), x.dtype))


def _size(context: Context) -> jax.Array:
    dim, is_ring = context.domain.dim, _is_ring(context)
    first = jnp.minimum(_SMALLEST + context.allowance / (_EVALUATIONS_PER_MEMBER * dim**0.5), capacity(dim))
    left = jnp.maximum(1 - context.used.astype(first.dtype) / context.allowance, 0)
    size = _FEWEST + (first - _FEWEST) * jnp.where(is_ring, left, left**_SHRINK_POWER)
    return jnp.where(is_ring, size, _STEADY_SIZE * size).astype(np.int32)


def _winners(state: DifferentialState, entrants: jax.Array, is_ring: jax.Array) -> jax.Array:
    """The leader and the head of the difference for each spark, from two tournaments among its row of entrants."""
    places = np.arange(entrants.shape[1], dtype=np.int32)[None]
    leading = jnp.where(is_ring, _FEWEST_ENTRANTS + _ENTRANTS_PER_SUCCESS * state.success_rate, _STEADY_ENTRANTS)
    for_leader = (places >= _HEAD_ENTRANTS) & ((places - _HEAD_ENTRANTS).astype(leading.dtype) < leading)
    for_head = (places == 0) | (is_ring & (places < _HEAD_ENTRANTS))
    wins = ops.lowest(jnp.where(jnp.stack([for_leader, for_head]), look_up(state.value, entrants)[None], jnp.inf))
    return jnp.max(jnp.where(wins[..., None] == places[None], entrants[None], 0), axis=2)


def _positive_cauchy(middle: jax.Array, quantile: jax.Array) -> jax.Array:
    """Cauchy's distribution, cut off at 0 and capped at 1."""
    lowest = jnp.arctan(-middle / _SCALE_SPREAD)
    return jnp.clip(middle + _SCALE_SPREAD * jnp.tan(lowest + quantile * (np.pi / 2 - lowest)), 0, 1)


def _among(draw: jax.Array, size: jax.Array | int) -> jax.Array:
    """The index below `size` that a uniform draw stands for."""
    return jnp.minimum((draw * jnp.asarray(size, draw.dtype)).astype(np.int32), size - 1)
