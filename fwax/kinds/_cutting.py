"""A firework that fences in the optimum with tangent planes from many points, and so can follow a kinked constraint."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.branches import select, when
from fwax._base.layout import row_apart
from fwax._base.products import total
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._guided.projection import project
from fwax.kinds._guided.trust_region import Limits, give_of, nearest, spread_over
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._outputs import missing, table_of
from fwax.kinds._tangents import Tangents, room_at, rounded, unmeasured

_CUTS_PER_VARIABLE = 3  # it keeps so many cuts per variable
_RENEWALS = 3  # a life is long enough to replace all the cuts so many times
_REACH = 0.5  # the step maximizes its clearance, less its squared length over twice this many widths
_SHARES = 1, 0.4, 0.16  # the first sparks of a search go these shares of the step
_FARTHEST_SHARE = 3.0  # any others go up to so many times the step
_STALE = 100  # a plane that was measured so many steps away may be false here, unless its function is convex
_DIFFERENCE = 1e-4  # a difference is this share of the step, so that it seldom crosses a kink
_SPACING_POWER = 0.65  # a difference is at least this power of the floats' spacing
_NEAR_ZERO = 0.01  # within so many widths of 0, that spacing is taken to be no finer
_LEAST_CLEARANCE = 1e-10  # it ends at a clearance of so many widths, or of one float


class Cuts(NamedTuple):
    """Tangent planes, each through a `level` at an `x`. One with no slope is blank."""

    x: jax.Array
    level: jax.Array
    slope: jax.Array
    is_objective: jax.Array


class CuttingState(NamedTuple):
    """`centre` is the best spark. The `tangents` are the latest, and the `cuts` are earlier ones, newest first.

    Attributes:
        record: The objective at the centre, or infinity if that is infeasible.
        step, clearance: In widths, the step from the centre, and how far it stays inside all the planes.
        wall_forces, forces: Those of the walls and of the cuts on the step.
    """

    centre: jax.Array
    value: jax.Array
    record: jax.Array
    tangents: Tangents
    cuts: Cuts
    step: jax.Array
    clearance: jax.Array
    wall_forces: jax.Array
    forces: jax.Array


class Cutting(Kind):
    """Central cutting planes (Elzinga and Moore 1975), for a constraint that is the worst of many smooth limits.

    The step goes to a point near the best one that lies well inside all the tangent planes that it has kept. Where a
    step fails, a spark along each axis measures the plane that it crossed. So it learns the limits one by one, at about
    one evaluation per variable each. It needs an interior, and so does not follow equalities.

    Example:
        >>> algorithm, worst = fwax.ShapedFWA(kinds=[fwax.kinds.Cutting()]), lambda x: np.max([1, 2, 3] / x) - 1
        >>> fwax.minimize(np.sum, [(0.1, 9)] * 3, constraints=worst, algorithm=algorithm, budget=300).x.round(2)
        array([1., 2., 3.])
    """

    models_constraints: ClassVar[bool] = True

    def init(self, start: Start, context: Context) -> CuttingState:
        tangents, dim = unmeasured(start.x, context), context.domain.dim
        blank, still = jnp.zeros((_CUTS_PER_VARIABLE * dim, dim), start.x.dtype), jnp.zeros_like(start.x)
        none, unknown = blank[:, 0], jnp.full((), np.inf, start.x.dtype)
        cuts = Cuts(blank, none, blank, none > 0)
        return CuttingState(tangents.x, unknown, unknown, tangents, cuts, still, none[0], still, none)

    def ask(self, key: jax.Array, state: CuttingState, context: Context) -> Proposal:
        domain, count, tangents = context.domain, context.batch_size, state.tangents
        draws = jax.random.uniform(key, (count + 1, domain.dim), np.float32).astype(domain.dtype)
        shares = (_FARTHEST_SHARE * draws[1:, :1] ** 2).at[: len(_SHARES), 0].set(np.array(_SHARES, domain.dtype))
        along = rounded(state.centre[None] + shares * (state.step * domain.width)[None], 0.5, domain)
        shortest = (domain.resolution(tangents.x) + np.finfo(domain.dtype).eps * _NEAR_ZERO) ** _SPACING_POWER
        differences = tangents.differences(draws, jnp.maximum(_DIFFERENCE * _length(state.step), shortest), domain)
        unknown = jnp.sum(~tangents.measured, dtype=np.int32)
        x, wanted = select(unknown > 0, (differences, unknown), (along, jnp.int32(len(_SHARES))))
        return Proposal(x, wanted=wanted)

    def tell(self, state: CuttingState, sparks: Sparks, context: Context) -> tuple[CuttingState, Report]:
        domain, table, best = context.domain, table_of(sparks.outputs, sparks.live), ops.lowest(sparks.value)
        x, value, outputs = (row_apart(rows, best) for rows in (sparks.x, sparks.value, table.T))
        record = jnp.where(jnp.all(outputs[1:] <= 0) & (outputs[0] < missing(x)), outputs[0], np.inf)
        moved = select(value < state.value, state._replace(centre=x, value=value, record=record), state)
        measured = moved._replace(tangents=state.tangents.after(sparks, domain))
        state = select(state.tangents.measured.all(), _after_search(state, moved, sparks, domain), measured)
        has_planes = state.tangents.measured.all()
        state = when(has_planes, lambda state: _planned(state, domain), state)

        # The farthest of the cuts that hold the step back is dropped if it is stale.
        distances = jnp.where(state.forces > 0, _distances(state.cuts.x, state.centre, domain), 0)
        is_stale = has_planes & (distances == jnp.max(distances)) & (distances > _STALE * _length(state.step))
        state = state._replace(cuts=state.cuts._replace(slope=jnp.where(is_stale[:, None], 0, state.cuts.slope)))
        least = jnp.maximum(_LEAST_CLEARANCE, jnp.min(domain.resolution(state.centre)))
        room = jnp.where(state.record < np.inf, state.clearance, jnp.maximum(state.clearance, _length(state.step)))
        ended = state.tangents.are_lost | (has_planes & ~(room > least) & ~is_stale.any())
        return state, Report(ended, allowance=jnp.maximum(context.allowance, _life(domain.dim)))

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(_life(dim), is_costly=True)


def _life(dim: int) -> float:
    return float(_RENEWALS * _CUTS_PER_VARIABLE * dim * (dim + len(_SHARES)))


def _length(steps: jax.Array) -> jax.Array:
    return jnp.sqrt(total(steps**2))


def _distances(x: jax.Array, origin: jax.Array, domain: ScaledDomain) -> jax.Array:
    return _length((x - origin[None]) / domain.unit[None])


def _latest(state: CuttingState) -> Cuts:
    level, slope = state.tangents.level.table(), state.tangents.slopes.table()
    return Cuts(jnp.broadcast_to(state.tangents.x, slope.shape), level, slope, jnp.arange(len(level)) == 0)


def _depths(cuts: Cuts, x: jax.Array, record: jax.Array, domain: ScaledDomain) -> jax.Array:
    """How far `x` lies beyond each plane, in widths. Beyond one of the objective's, no point beats the `record`."""
    excess = cuts.level + total(cuts.slope * (x[None] - cuts.x) / domain.unit[None])
    steepness = _length(cuts.slope)
    return jnp.where(steepness > 0, (excess - jnp.where(cuts.is_objective, record, 0)) / steepness, -np.inf)


def _after_search(before: CuttingState, state: CuttingState, sparks: Sparks, domain: ScaledDomain) -> CuttingState:
    """Unless the whole step has paid, measure at the nearest spark past the best one. The last plane is kept."""
    table, length = table_of(sparks.outputs, sparks.live), _length(before.step)
    reached, last = _distances(jnp.stack([state.centre, before.tangents.x]), before.centre, domain)
    distances, is_usable = _distances(sparks.x, before.centre, domain), jnp.all(table[1:] < missing(table), axis=0)
    turns = jnp.where(distances > reached, -1 / distances, 0)  # the others come after all those past the best
    probe = ops.lowest(jnp.where(is_usable & sparks.live, turns, np.inf))
    tangents = state.tangents.moved(row_apart(sparks.x, probe), row_apart(table.T, probe), domain)

    latest = _latest(before)
    is_known = latest.level < missing(table)
    crossed = ops.lowest(jnp.where(is_known, -_depths(latest, before.tangents.x, before.record, domain), np.inf))
    cuts = jax.tree.map(lambda new, old: jnp.concatenate([row_apart(new, crossed)[None], old[:-1]]), latest, state.cuts)
    again = state._replace(tangents=tangents, cuts=cuts, forces=jnp.append(0, state.forces[:-1]))
    # A step that is shorter than its clearance met no plane, and one with stale tangents may have met false ones.
    is_sound = (length > before.clearance / 2) & (last < _STALE * length)
    return select(is_sound & (reached > _SHARES[1] ** 0.5 * length), state, again)


def _planned(state: CuttingState, domain: ScaledDomain) -> CuttingState:
    """The step and its clearance are one point's coordinates. It is the nearest one to (0, reach) within all planes."""
    latest, dim, held = _latest(state), domain.dim, len(state.forces)
    planes = jax.tree.map(lambda *parts: jnp.concatenate(parts), state.cuts, latest)
    # A plane that would cut off a feasible centre is moved out to it, and the objective's latest runs through it.
    depths, is_feasible = _depths(planes, state.centre, state.record, domain), state.record < np.inf
    depths = jnp.where(is_feasible, jnp.minimum(depths, 0).at[held].set(0), depths)
    steepness, is_blank = _length(planes.slope)[:, None], (depths == -np.inf)[:, None]
    normals = jnp.where(is_blank | (steepness == 0), 0, jnp.hstack([planes.slope, steepness]) / steepness)
    near, chosen = nearest(Limits(jnp.full_like(depths, -np.inf), -depths, normals, depths), dim)
    rows, room = jnp.concatenate([jnp.eye(dim, dim + 1, dtype=domain.dtype), near.slope]), room_at(state.centre, domain)
    guess = jnp.pad(state.forces, (0, len(latest.level)))
    guess = jnp.append(state.wall_forces, guess if chosen is None else guess[chosen])
    low, high = jnp.append(room[0], near.low), jnp.append(room[1], near.high)
    y, forces = project(jnp.zeros_like(rows[0]).at[dim].set(_REACH), rows, low, high, give_of(rows, dim), guess)
    on_planes = spread_over(forces[dim:], chosen, depths)
    return state._replace(step=y[:dim], clearance=y[dim], wall_forces=forces[:dim], forces=on_planes[:held])
