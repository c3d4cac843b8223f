"""A firework whose sparks each move one variable, and whose guiding spark joins the moves that helped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.layout import look_up
from fwax._base.products import dot
from fwax._base.settings import number, option
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start, usual_allowance
from fwax.operators._allocation import shrunk_gap

_FIRST_AMPLITUDE = 1e-3  # a short move begins at this share of the width
_LEAST_AMPLITUDE = 1e-30  # a short move never shrinks below this
_LARGEST_AMPLITUDE = 0.1  # a short move never grows beyond this
_SHORTEST_LEAP = 0.01  # a leap is at least this share of the width
_GROWTH = 0.7  # a short move that helps adds this to its amplitude's logarithm
_SHRINKAGE = -0.35  # a short move that harms adds this
_FASTEST_CHANGE = 1.5  # one batch changes that logarithm by at most this
# A gain that is this small beside the usual harm is only a crawl along a valley.
_CRAWL = 0.01
_WAIT_PER_VARIABLE = 50.0  # it waits so many evaluations per variable for a leap to help
_WAIT_BATCHES = 6  # it waits at least so many batches
_WAIT_PER_GAINING = 4  # it also waits so many times as long as leaps helped, since the last must hit narrow basins
_LONGEST_LIFE = 0.25  # its allowance is at most this share of the budget


class AxialState(NamedTuple):
    """`guide` is where the next sparks start, and `amplitudes` are those of each variable's short moves.

    Attributes:
        best, best_value: The best point so far, which takes over from a worse guide.
        cursor: The variable that the next spark moves.
        last_leap: The evaluations spent when a leap last helped.
    """

    guide: jax.Array
    amplitudes: jax.Array
    best: jax.Array
    best_value: jax.Array
    cursor: jax.Array
    last_leap: jax.Array


class Axial(Kind):
    """Coordinate search from the best point, which suits problems whose variables hardly interact.

    Each spark moves one variable of a guide, by a leap of any length or by a short step that adapts. The next guide
    joins each variable's best helpful move, much as the guiding spark of GFWA (Li, Zheng and Tan 2017) joins its
    sparks. A firework ends once leaps have not helped for several times as long as they did.

    Args:
        leap_share: The share of the sparks that leap.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Axial()])
        >>> fwax.minimize(lambda x: np.sum(np.abs(x - 1)), [(-5, 5)] * 2, algorithm=algorithm, budget=900).x.round(2)
        array([1., 1.])
    """

    start: str = option("best", ("best",))
    leap_share: float = number(0.7, least=0, most=1)

    def init(self, start: Start, context: Context) -> AxialState:
        x, zero = context.best.x[0], jnp.int32(0)
        return AxialState(x, jnp.full_like(x, _FIRST_AMPLITUDE), x, context.best.value[0], zero, zero)

    def ask(self, key: jax.Array, state: AxialState, context: Context) -> Proposal:
        """The guide itself, and then sparks along the axes in turn. The notes say which of them leap."""
        domain, axis = context.domain, _axes(state, context.batch_size)
        sort, length, side, place = jax.random.uniform(key, (4, context.batch_size), domain.dtype)
        columns = (
            domain.lower,
            domain.upper,
            domain.width,
            domain.around(state.guide).lower,
            state.guide,
            state.amplitudes,
        )
        lower, upper, width, corner, guide, amplitude = look_up(jnp.stack(columns, axis=1), axis).T
        leaps, along = sort < self.leap_share, ops.Domain(lower, upper)
        reach = jnp.where(leaps, _SHORTEST_LEAP**length, amplitude * (0.5 + length))
        moved = guide + jnp.where(side < 0.5, reach, -reach) * width
        redrawn = leaps & ~along.contains(moved)
        if domain.options:
            redrawn |= look_up(domain.is_option.astype(np.int32), axis) > 0
            leaps |= redrawn
        moved = along.clip(jnp.where(redrawn, corner + place * width, moved))
        return Proposal(jnp.where(_on_axis(axis, domain.dim), moved[:, None], state.guide[None]), leaps)

    def tell(self, state: AxialState, sparks: Sparks, context: Context) -> tuple[AxialState, Report]:
        count, dim, dtype = context.batch_size, context.domain.dim, context.domain.dtype
        on_axis, leaps, guide_value = _on_axis(_axes(state, count), dim), sparks.notes, sparks.value[0]
        if sparks.foreign is not None:  # a late spark counts as a move of whichever one variable sets it apart
            apart = sparks.x != state.guide[None]
            on_axis = apart & (jnp.sum(apart, axis=1, keepdims=True) == 1) & sparks.live[:, None]
            guide_value = jnp.where(sparks.foreign[0] | ~sparks.live[0], state.best_value, guide_value)
            far = jnp.abs(sparks.x - state.guide[None]) > (2 * state.amplitudes * context.domain.width)[None]
            leaps = jnp.where(sparks.foreign, far.any(axis=1), leaps)

        helped = sparks.value < guide_value
        offers = jnp.where(on_axis & helped[:, None], sparks.rank[:, None], count)
        taken = sparks.rank[:, None] == jnp.min(offers, axis=0, keepdims=True)
        joined = jnp.where(taken.any(axis=0), jnp.sum(jnp.where(taken, sparks.x, 0), axis=0), state.guide)
        champion = sparks.best()
        best = jnp.where(champion.value[0] < state.best_value, champion.x[0], state.best)
        # Moves that help one by one may harm together; then the best point takes over.
        guide = jnp.where((guide_value <= state.best_value) & taken.any(), joined, best)

        votes = jnp.where(leaps | (sparks.value == guide_value), 0, jnp.where(helped, _GROWTH, _SHRINKAGE))
        change = jnp.clip(dot(votes.astype(dtype), on_axis.astype(dtype)), -_FASTEST_CHANGE, _FASTEST_CHANGE)
        amplitudes = jnp.clip(state.amplitudes * jnp.exp(change), _LEAST_AMPLITUDE, _LARGEST_AMPLITUDE)
        amplitudes = jnp.where((taken & leaps[:, None]).any(axis=0), _FIRST_AMPLITUDE, amplitudes)

        crawl = _CRAWL * shrunk_gap(sparks.value_at(count // 2), champion.value[0])
        leapt, used = leaps & helped & (shrunk_gap(state.best_value, sparks.value) > crawl), context.used + count
        last_leap = jnp.where(leapt.any(), used, state.last_leap)
        wait = _WAIT_PER_GAINING * last_leap.astype(dtype) + max(_WAIT_PER_VARIABLE * dim, _WAIT_BATCHES * count)
        ended = (used - last_leap).astype(dtype) > wait
        best_value, cursor = jnp.minimum(state.best_value, champion.value[0]), (state.cursor + count - 1) % dim
        state = AxialState(guide, amplitudes, best, best_value, cursor, last_leap)
        return state, Report(ended, promising=last_leap > 0, window=np.inf)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(usual_allowance(dim), longest=_LONGEST_LIFE)


def _axes(state: AxialState, count: int) -> jax.Array:
    return (state.cursor + jnp.arange(-1, count - 1, dtype=np.int32)) % len(state.guide)


def _on_axis(axis: jax.Array, dim: int) -> jax.Array:
    """Which variable each spark moves. The first spark moves none."""
    return (axis[:, None] == jnp.arange(dim, dtype=np.int32)[None]) & (np.arange(len(axis)) > 0)[:, None]
