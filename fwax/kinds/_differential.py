"""A shrinking population whose sparks follow differences between its members, after L-SHADE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.algebra import product
from fwax._base.layout import look_up, materialized, row_apart, with_rows
from fwax._base.products import total
from fwax._base.settings import number, option
from fwax._problems.outcomes import worst_score
from fwax.kinds._kind import (
    Claim,
    Context,
    Kind,
    Proposal,
    Report,
    Sparks,
    Start,
    are_level,
    share_used,
    usual_allowance,
    usual_window,
)
from fwax.operators._allocation import shrunk_gap
from fwax.operators._ranking import least

# The first size is _SIZE_FACTOR * (allowance / (_SIZE_UNIT * sqrt(D))) ** _SIZE_POWER, and the last _FEWEST.
_SIZE_FACTOR, _SIZE_UNIT, _SIZE_POWER, _SHRINK_POWER, _FEWEST = 3.5, 100, 0.7, 1.6, 4
_LEAST_CAPACITY, _CAPACITY_PER_VARIABLE, _MOST_CAPACITY, _MOST_NUMBERS = 40, 14, 200, 4_000_000
_MEMORIES, _ENTRANTS = 5, 6
# Values of the scale and the crossover rate: at first, for bold sparks, and their spreads about a remembered pair.
_FIRST_SETTING, _BOLD_SETTING, _SCALE_SPREAD, _CROSSOVER_SPREAD = 0.5, 0.9, 0.1, 0.055
# An option is the leader's, another member's or a new one, with these cumulative chances.
_FROM_LEADER, _FROM_MEMBER = 0.4, 0.9
_WINDOW_SWEEPS, _LONGEST_LIFE = 40, 0.3
_MOST_TO_COMPARE = 64  # sparks, each with each


class DifferentialState(NamedTuple):
    """The first `size` rows of `x` are the members; `former` holds where each one last was.

    Attributes:
        cursor: The next one to make a spark.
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


class Differential(Kind):
    """Differential evolution as in L-SHADE (Tanabe and Fukunaga 2014), which suits rugged problems and large budgets.

    A population fills the box. Its members take turns to make a spark, x + scale (a leader - x + one member - another)
    on some coordinates, and move there unless it is worse. The scale and the share of coordinates follow recent
    successes, and the population shrinks to four as the firework's allowance is spent.

    Args:
        bold_share: The share of sparks that keep both settings near 0.9, as in jSO (Brest and others 2017).
        long_life: The share of the remaining budget that the first two populations may get, if the budget is ample.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Differential()])
        >>> fwax.minimize(lambda x: np.sum(np.abs(x - 1)), [(-5, 5)] * 2, algorithm=algorithm, budget=900).x.round(2)
        array([1., 1.])
    """

    start: str = option("central", ("central",))
    bold_share: float = number(0.15, least=0, most=1)
    long_life: float = number(0.94, least=0, most=1)

    def init(self, start: Start, context: Context) -> DifferentialState:
        x = jnp.tile(context.best.x, (capacity(context.domain.dim), 1))
        return _unborn(x, x, context)

    def ask(self, key: jax.Array, state: DifferentialState, context: Context) -> Proposal:
        """The notes are each spark's scale and crossover rate, or zeros for a bold one, which teaches nothing."""
        count, box, dim, dtype = context.batch_size, context.domain.as_row(), context.domain.dim, context.domain.dtype
        # One block of draws compiles much faster than a key for each use.
        draws = materialized(lambda key: jax.random.uniform(key, (_ENTRANTS + 8, count), np.float32), key).astype(dtype)
        slot, boldness, quantile, age, level, certain, one, another = draws[_ENTRANTS:]

        entrants, first = _among(draws[:_ENTRANTS].T, state.size), _among(one, state.size)
        wins = ops.lowest(look_up(state.value, entrants))[:, None] == np.arange(_ENTRANTS, dtype=np.int32)[None]
        leader = jnp.max(jnp.where(wins, entrants, 0), axis=1)
        second = (first + 1 + _among(another, state.size - 1)) % state.size

        is_bold = boldness < self.bold_share
        remembered = jnp.where(is_bold[:, None], _BOLD_SETTING, look_up(state.memory, _among(slot, _MEMORIES)))
        scale, crossover = _positive_cauchy(remembered[:, 0], quantile), _logistic(remembered[:, 1], level)

        x, leading, one, another = materialized(
            look_up, state.x, jnp.stack([_parents(state, count), leader, first, second])
        )
        another = jnp.where(age[:, None] < 0.5, materialized(look_up, state.former, second), another)
        mutant = x + scale[:, None] * (leading - x + one - another)
        mutant = jnp.where(box.contains(mutant), mutant, x + (box.clip(mutant) - x) / 2)
        chance = jax.random.uniform(jax.random.fold_in(key, 1), x.shape, np.float32).astype(dtype)
        corner = context.domain.around(context.best.x[0]).lower[None]
        if box.options:  # they have no differences, so each is taken from another member, or drawn anew
            source, fresh = jax.random.uniform(jax.random.fold_in(key, 3), (2, *x.shape), dtype)
            taken = jnp.where(source < _FROM_MEMBER, one, corner + fresh * box.width)
            mutant = jnp.where(box.is_option[None], jnp.where(source < _FROM_LEADER, leading, taken), mutant)
        is_certain = _among(certain, dim)[:, None] == jnp.arange(dim, dtype=np.int32)[None]
        sparks = jnp.where((chance < crossover[:, None]) | is_certain, mutant, x)
        sparks = jnp.where(_is_filling(context), box.clip(corner + chance * box.width), sparks)
        return Proposal(sparks, jnp.where(is_bold[None], 0, jnp.stack([scale, crossover])))

    def tell(self, state: DifferentialState, sparks: Sparks, context: Context) -> tuple[DifferentialState, Report]:
        count, rows, dtype = context.batch_size, len(state.x), context.domain.dtype
        parent, is_filling = _parents(state, count), _is_filling(context)
        member, taught = jnp.arange(rows, dtype=np.int32) < state.size, ~is_filling
        if sparks.foreign is not None:
            parent = jnp.where(sparks.foreign & ~is_filling, _nearest(state, member, sparks, context), parent)
            taught &= ~sparks.foreign

        # Each member moves to its best spark unless that is worse.
        before, is_best = look_up(state.value, parent), _is_best_of_its_parent(sparks.rank, parent, rows)
        place = jnp.where(sparks.live & (sparks.value <= before) & is_best, parent, rows)
        former = with_rows(state.former, place, jnp.where(is_filling, sparks.x, look_up(state.x, parent)))
        x, value = with_rows(state.x, place, sparks.x), with_rows(state.value, place, sparks.value)

        gains = jnp.where(taught, jnp.sqrt(jnp.maximum(shrunk_gap(before, sparks.value), 0)), 0)
        successes = state.successes + product(jnp.stack([sparks.notes, sparks.notes**2]), gains)
        swept = state.cursor + count >= state.size
        lehmer_means = jnp.minimum(successes[1] / jnp.where(successes[0] > 0, successes[0], 1), 1)
        remembered = jnp.concatenate([lehmer_means[None], state.memory[:-1]])
        memory = jnp.where(swept & (successes[0, 0] > 0), remembered, state.memory)

        wanted = _FEWEST + (_first_size(context) - _FEWEST) * jnp.maximum(1 - share_used(context), 0) ** _SHRINK_POWER
        shrinks = ~is_filling & (state.size > jnp.maximum(wanted + 1, _FEWEST).astype(np.int32))
        negated, worst = least(jnp.where(member, -value, jnp.inf))
        converged = ~is_filling & are_level(-negated, jnp.min(value))
        place = jnp.where(shrinks, worst, rows)[None]
        x, value = (with_rows(table, place, row_apart(table, state.size - 1)[None]) for table in (x, value))
        size = state.size - shrinks.astype(np.int32)

        cursor = (state.cursor + count) % state.size % size
        state = DifferentialState(x, former, value, size, cursor, memory, jnp.where(swept, 0, successes))
        window = usual_window(context, batches=_WINDOW_SWEEPS * size.astype(dtype) / count)
        return state, Report(converged, settled=converged, window=window)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(usual_allowance(dim), longest=_LONGEST_LIFE, long_life=self.long_life)

    def relight(self, state: DifferentialState, start: Start, context: Context) -> DifferentialState:
        return _unborn(state.x, state.former, context)


def capacity(dim: int) -> int:
    """With very many variables the population would be most of a run's memory, and only a vast budget would fill it."""
    usual = min(_LEAST_CAPACITY + _CAPACITY_PER_VARIABLE * dim, _MOST_CAPACITY)
    return min(usual, max(_LEAST_CAPACITY, _MOST_NUMBERS // dim))


def _unborn(x: jax.Array, former: jax.Array, context: Context) -> DifferentialState:
    """A population whose positions are overwritten as its members are born."""
    value, memory = jnp.full(len(x), worst_score(x.dtype)), jnp.full((_MEMORIES, 2), _FIRST_SETTING, x.dtype)
    size = _first_size(context).astype(np.int32)
    return DifferentialState(x, former, value, size, jnp.int32(0), memory, jnp.zeros((2, 2), x.dtype))


def _first_size(context: Context) -> jax.Array:
    dim = context.domain.dim
    size = _SIZE_FACTOR * (context.allowance / (_SIZE_UNIT * dim**0.5)) ** _SIZE_POWER
    return jnp.floor(jnp.clip(size, 2 * _FEWEST, capacity(dim)))


def _is_filling(context: Context) -> jax.Array:
    """Whether some member has no position yet."""
    return context.used < _first_size(context).astype(np.int32)


def _parents(state: DifferentialState, count: int) -> jax.Array:
    return (state.cursor + jnp.arange(count, dtype=np.int32)) % state.size


def _is_best_of_its_parent(rank: jax.Array, parent: jax.Array, rows: int) -> jax.Array:
    if len(rank) <= _MOST_TO_COMPARE:
        return ~jnp.any((parent[:, None] == parent[None]) & (rank[:, None] > rank[None]), axis=1)
    return rank == look_up(jnp.full(rows, len(rank), np.int32).at[parent].min(rank), parent)


def _among(draw: jax.Array, size: jax.Array | int) -> jax.Array:
    """The index below `size` that a uniform draw stands for."""
    return jnp.minimum((draw * jnp.asarray(size, draw.dtype)).astype(np.int32), size - 1)


def _positive_cauchy(centre: jax.Array, draw: jax.Array) -> jax.Array:
    lowest = jnp.arctan(-centre / _SCALE_SPREAD)
    return jnp.minimum(jnp.abs(centre + _SCALE_SPREAD * jnp.tan(lowest + (np.pi / 2 - lowest) * draw)), 1)


def _logistic(centre: jax.Array, draw: jax.Array) -> jax.Array:
    return jnp.clip(centre + _CROSSOVER_SPREAD * jnp.log((draw + np.finfo(np.float32).eps.item()) / (1 - draw)), 0, 1)


def _nearest(state: DifferentialState, member: jax.Array, sparks: Sparks, context: Context) -> jax.Array:
    """The member nearest to each spark, which a spark of unknown origin competes with."""
    origin, unit = state.x[:1], context.domain.unit[None]
    members, points = (state.x - origin) / unit, (sparks.x - origin) / unit
    return ops.lowest(jnp.where(member[None], total(members**2)[None] - 2 * product(points, members.T), jnp.inf))
