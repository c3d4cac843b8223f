"""A firework that measures the slopes of the objective and the constraints, and steps to the optimum they imply."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import product, solve
from fwax._base.branches import select, when
from fwax._base.layout import row_apart
from fwax._base.products import total
from fwax._base.settings import option
from fwax.kinds._domain import ScaledDomain, precision_at
from fwax.kinds._guided.plan import filled, merits_of, raised_penalties
from fwax.kinds._guided.projection import project
from fwax.kinds._guided.trust_region import Limits, give_of, nearest, spread_over
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._margins import are_opposed, equality_slack, margins, narrowed, pinched_after, slack_of
from fwax.kinds._outputs import Outputs, missing, table_of
from fwax.kinds._tangents import Tangents, room_at, rounded, unmeasured
from fwax.operators._ranking import least_in_one_pass

_MEASURING, _TRYING, _SEARCHING = range(3)
_DIFFERENCE = 1e-3  # a difference step is this share of the last move, or of the width at most
_LONGEST_PULL = 100.0  # the objective alone, with no curvature, would ask for a step of so many widths per variable
_SEARCH_SPARKS = 8  # a search tries so many sparks at a time
_BACKTRACK = 0.55  # each of them is this share as far out as the one before
_LONGEST_SEARCH = 32  # a search tries so many sparks in all
_LEAST_CURVATURE = 0.2  # the curvature along a move is at least this share of the model's, which is Powell's damping
_MOST_FAILURES = 2  # it ends after so many searches in a row that gain only rounding
_ROUNDING = 16  # rounding is so many units in the last place
_STILL = 100  # at an optimum the aimed step is at most so many precisions, since measured slopes are coarse
_FIRST_STEPS = 20.0  # the first allowance pays for so many steps


class Aim(NamedTuple):
    """A step in widths, and what its quadratic programme found."""

    step: jax.Array
    multipliers: Outputs
    penalties: Outputs
    pinched: Outputs
    walls: jax.Array


class TangentialState(NamedTuple):
    """The `tangents` are at the best spark, which is called the centre.

    Attributes:
        factor: The inverse of the Lagrangian's curvature is factor @ factor.T.
        move, pull: The last move in widths, and the Lagrangian's slope before it.
        correction: What the constraints' bend adds to the aimed step.
        tried, moves, failures: The sparks of this search, the searches that gained, and those in a row that did not.
    """

    tangents: Tangents
    factor: jax.Array
    move: jax.Array
    pull: jax.Array
    aim: Aim
    correction: jax.Array
    phase: jax.Array
    tried: jax.Array
    moves: jax.Array
    failures: jax.Array


class Tangential(Kind):
    """Sequential quadratic programming (Powell 1978), for constraints on many variables or on integers.

    A spark along each axis gives the tangent planes of the objective and of every constraint. The next sparks lie on an
    arc towards the optimum within those planes, under a curvature that BFGS updates learn. So a step costs about one
    evaluation per variable. Integers are moved by whole steps and rounded, and options stay as they start.

    Args:
        follows_up: Light one at each best point that another kind finds.

    Example:
        >>> algorithm, limit = fwax.ShapedFWA(kinds=[fwax.kinds.Tangential()]), lambda x: 1 - x[0] - 2 * x[1]
        >>> fwax.minimize(np.sum, [(0, 5)] * 2, constraints=limit, algorithm=algorithm, budget=60).x.round(3)
        array([0. , 0.5])
    """

    models_constraints: ClassVar[bool] = True
    reports_convergence: ClassVar[bool] = True

    follows_up: bool = option(False, (False, True))

    def init(self, start: Start, context: Context) -> TangentialState:
        dim, zero, none = context.domain.dim, jnp.int32(0), filled(0, (), context)
        still, flags = jnp.zeros_like(start.x), jax.tree.map(lambda part: part > 0, none)
        return TangentialState(
            tangents=unmeasured(start.x, context),
            factor=jnp.eye(dim, dtype=still.dtype),
            move=still + 1,
            pull=still,
            aim=Aim(still, none, none, flags, still),
            correction=still,
            phase=zero + _MEASURING,
            tried=zero,
            moves=zero,
            failures=zero,
        )

    def ask(self, key: jax.Array, state: TangentialState, context: Context) -> Proposal:
        domain, count = context.domain, context.batch_size
        draws = jax.random.uniform(key, (count + 1, domain.dim), np.float32).astype(domain.dtype)
        lengths = _BACKTRACK ** (state.tried + jnp.arange(count, dtype=np.int32)).astype(domain.dtype)[:, None]
        steps = lengths * state.aim.step[None] + lengths**2 * state.correction[None]
        arc = rounded(
            state.tangents.x[None] + steps * domain.width[None], jnp.where(lengths < 1, draws[1:], 0.5), domain
        )
        is_measuring, searched = state.phase == _MEASURING, jnp.where(state.phase == _TRYING, 1, _SEARCH_SPARKS)
        shortest = jnp.sqrt(domain.resolution(state.tangents.x) + np.finfo(domain.dtype).eps)
        differences = state.tangents.differences(draws, jnp.maximum(_DIFFERENCE * _stride(state), shortest), domain)
        x = jnp.where(is_measuring, differences, arc)
        slack = slack_of(state.aim.pinched.table()[1:], _rounding(state, domain), state.tangents.level.table()[1:])
        wanted = jnp.where(is_measuring, jnp.sum(~state.tangents.measured), searched)
        count = context.constraint_counts[0]
        on_surface = equality_slack(_rounding(state, domain)[count:], state.tangents.level.equalities)
        return Proposal(x, wanted=wanted, slack=jnp.append(slack[:count], on_surface))

    def tell(self, state: TangentialState, sparks: Sparks, context: Context) -> tuple[TangentialState, Report]:
        table, phase = table_of(sparks.outputs, sparks.live), state.phase
        searched = _after_search(state, sparks, table, context)
        tangents = select(phase == _MEASURING, state.tangents.after(sparks, context.domain), state.tangents)
        state = state._replace(tangents=tangents)
        plans = (phase != _SEARCHING) & state.tangents.measured.all()
        state = when(plans, lambda state: _planned(state, sparks, table, context), state)
        state = select(phase == _SEARCHING, searched, state)
        is_lost = ~jnp.isfinite(total(state.aim.step)) | state.tangents.are_lost
        ended = is_lost | (state.failures >= (1 if context.domain.is_discrete else _MOST_FAILURES))
        allowance = jnp.where(context.leads, context.budget, context.allowance)
        precision, is_smooth = precision_at(context.domain.resolution(state.tangents.x)), not context.domain.is_discrete
        converged = ended & ~is_lost & is_smooth & jnp.all(jnp.abs(state.aim.step) <= _STILL * precision)
        margin = product(jnp.abs(state.tangents.slopes.fun), precision)
        report = Report(ended, window=np.inf, allowance=allowance, converged=converged)
        return state, report._replace(bottom=state.tangents.level.fun, margin=margin)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        first = _FIRST_STEPS * (dim + _SEARCH_SPARKS)
        return Claim(first, is_thorough=True, follows_up=self.follows_up, is_costly=True)


def _rounding(state: TangentialState, domain: ScaledDomain) -> jax.Array:
    return product(jnp.abs(state.tangents.slopes.table()[1:]), domain.resolution(state.tangents.x))


def _stride(state: TangentialState) -> jax.Array:
    return jnp.minimum(jnp.max(jnp.abs(state.move)), 1)


def _planned(state: TangentialState, sparks: Sparks, table: jax.Array, context: Context) -> TangentialState:
    """With new slopes, a step. With the outputs at that step, its correction for the constraints' bend."""
    domain, is_new, slopes = context.domain, state.phase == _MEASURING, state.tangents.slopes.table()
    low, high = _limits(state, context)
    tangents = state.tangents.level.table() + product(slopes, (sparks.x[0] - state.tangents.x) / domain.unit)
    is_trial = ~is_new & (table[1:, 0] < missing(table)) & (True if sparks.foreign is None else ~sparks.foreign[0])
    bends = jnp.where(is_trial, table[1:, 0] - tangents[1:], 0)
    state = state._replace(factor=jnp.where(is_new, _next_factor(state), state.factor))
    aim = _aim(state, low - bends, high - bends, context)
    tried = state._replace(correction=aim.step - state.aim.step, phase=state.phase + 1)
    return select(is_new, tried._replace(aim=aim, correction=0 * aim.step), tried)


def _margins(state: TangentialState, domain: ScaledDomain) -> jax.Array:
    return margins(jnp.sqrt(total(state.tangents.slopes.table()[1:] ** 2)) * _stride(state), _rounding(state, domain))


def _limits(state: TangentialState, context: Context) -> tuple[jax.Array, jax.Array]:
    margin = jnp.where(state.aim.pinched.table()[1:], 0, _margins(state, context.domain))
    return narrowed(*state.tangents.level.band(context.tolerance), margin)


def _lagrangian_slope(state: TangentialState) -> jax.Array:
    return product(state.aim.multipliers.table().at[0].set(1), state.tangents.slopes.table())


def _next_factor(state: TangentialState) -> jax.Array:
    """The BFGS update in product form (Brodlie, Gourlay and Greenstadt 1973), with Oren and Luenberger's scaling."""
    move, change, tiny = state.move, _lagrangian_slope(state) - state.pull, np.finfo(state.move.dtype).tiny
    turned, along = product(change, state.factor), product(move, change)
    is_curved = (state.moves > 0) & (state.failures == 0) & (along > tiny)
    scale = jnp.sqrt(along / (product(turned, turned) + tiny))
    factor = state.factor * jnp.where(state.moves == 1, scale, jnp.clip(scale, 1, 1 / _LEAST_CURVATURE))
    image = solve(factor, move[:, None])[:, 0]
    image *= jax.lax.rsqrt(product(image, image) * along)
    factor += move[:, None] * (image - product(change, factor) / along)[None]
    factor = jnp.where(is_curved & jnp.isfinite(factor).all(), factor, state.factor / _LEAST_CURVATURE**0.5)
    pull = product(factor, product(state.tangents.slopes.fun, factor))
    excess = jnp.sqrt(product(pull, pull) / len(move)) / _LONGEST_PULL
    return factor * jax.lax.rsqrt(jnp.where((excess > 1) | ((state.moves == 0) & (excess > 0)), excess, 1))


def _aim(state: TangentialState, low: jax.Array, high: jax.Array, context: Context) -> Aim:
    """The optimum of the objective's model within the walls, and within these limits on the constraints' tangents."""
    domain, old, like = context.domain, state.aim, state.tangents.level.like
    level, slopes, dim = state.tangents.level.table()[1:], state.tangents.slopes.table(), domain.dim
    walls = room_at(state.tangents.x, domain)
    near, chosen = nearest(Limits(low - level, high - level, slopes[1:], level), dim)
    rows, guess = jnp.concatenate([state.factor, product(near.slope, state.factor)]), old.multipliers.table()[1:]
    ends = jnp.append(walls[0], near.low), jnp.append(walls[1], near.high)
    guess = jnp.append(old.walls, guess if chosen is None else guess[chosen])
    y, forces = project(-product(slopes[0], state.factor), rows, *ends, give_of(rows, dim), guess)
    step, net = product(state.factor, y), product(forces, rows)
    opposed = are_opposed(jnp.abs(forces) * jnp.sqrt(total(rows**2)), jnp.sqrt(product(net, net)))
    values, multipliers = level + product(slopes[1:], step), spread_over(forces[dim:], chosen, level)
    is_opposed = spread_over(opposed[dim:], chosen, level)
    pinched = pinched_after(old.pinched.table()[1:], is_opposed, values, _margins(state, domain))
    # The vast forces that show a pinch say nothing of what a constraint costs.
    multipliers = jnp.where(is_opposed & pinched, 0, multipliers)
    found, flags = like(jnp.pad(multipliers, (1, 0))), like(jnp.pad(pinched, (1, 0)))
    penalties, walls = raised_penalties(old.penalties, found), jnp.where(opposed[:dim], 0, forces[:dim])
    return Aim(step, found, penalties, flags, walls)


def _after_search(state: TangentialState, sparks: Sparks, table: jax.Array, context: Context) -> TangentialState:
    """Move to the best spark if it gains. Otherwise search nearer, and in the end measure again with shorter steps."""
    merits = merits_of(
        jnp.concatenate([state.tangents.level.table()[:, None], table], axis=1), state.aim.penalties, context
    )
    (merit, best), domain = least_in_one_pass(merits[1:]), context.domain
    x, level = row_apart(sparks.x, best), row_apart(table.T, best)
    gains, tried = merit < merits[0], state.tried + jnp.sum(sparks.live, dtype=np.int32)
    counts = merits[0] - merit > _ROUNDING * np.finfo(x.dtype).eps * jnp.abs(merit)
    again = state._replace(
        tangents=state.tangents.moved(state.tangents.x, state.tangents.level.table(), domain),
        pull=_lagrangian_slope(state),
        phase=0 * state.phase + _MEASURING,
        tried=0 * tried,
        failures=jnp.where(counts, 0, state.failures + 1),
    )
    move = (x - state.tangents.x) / domain.unit
    moved = again._replace(tangents=state.tangents.moved(x, level, domain), move=move, moves=state.moves + 1)
    stayed = again._replace(move=_DIFFERENCE * state.move)
    return select(gains, moved, select(tried < _LONGEST_SEARCH, state._replace(tried=tried), stayed))
