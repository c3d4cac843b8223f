"""What a guided firework makes of the sparks that it remembers: models, a trust region, and the next guiding spark."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.algebra import diagonal, product
from fwax._base.branches import select
from fwax._base.layout import reduced_apart
from fwax._base.products import total
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._guided.quadratic import Quadratics, fit
from fwax.kinds._guided.trust_region import Walls, best_step, within_reach
from fwax.kinds._kind import Context, Start
from fwax.kinds._margins import equality_slack, margins, pinched_after, slack_of
from fwax.kinds._outputs import Outputs, missing

_WIDEST = 0.35  # the region's radius is at most so many widths
_TURN = 0.05  # each fit stretches the region by this power of the stiffness
_MOST_LOG_STIFFNESS = 4  # the stiffness's logarithm counts up to this distance from the mean
_OUTLIER = 100  # a value that is so many times as steep as the median counts half
_CLIFF = 1e3  # one that is so many times steeper still is left out
_PENALTY_MARGIN = 1.3  # a penalty is at least so many times its constraint's Lagrange multiplier
_ACROSS = 0.1  # a step measures a constraint's slope if their cosine is at least this
_COLLAPSE_POWER = 0.6  # a region has collapsed if it is thinner anywhere than this power of the floats' precision
_FIXED_PRECISION = 1e3  # a fixed variable's slope is known to be 0 with this precision
_FARTHEST = 1e8  # no spark counts as more than so many radii away


class Plan(NamedTuple):
    """What the last fit gave. The region is best + width * shape @ s for |s| <= 1.

    Attributes:
        inverse: Of `shape`.
        curvature: Of each function's model, in s.
        multipliers, penalties: Per constraint, its Lagrange multiplier and its weight in a spark's merit.
        slack: The rounding that is forgiven in each constraint that is pinched, and 0 for the others.
        rounding: What rounding may do to each equality.
        expected, steepness: Each constraint's model at the guide, and its change over a radius.
        guide, promise, stride: The next guiding spark, the gain in merit that the models expect there, and its |s|.
            Before the first fit, the guide is the start and the stride is negative.
        doubt: The covariance of the error in the model's slope. Other sparks go where it is large.
        unsureness: The mean of those variances.
    """

    shape: jax.Array
    inverse: jax.Array
    curvature: Outputs
    multipliers: Outputs
    penalties: Outputs
    slack: Outputs
    expected: Outputs
    steepness: Outputs
    guide: jax.Array
    promise: jax.Array
    stride: jax.Array
    doubt: jax.Array
    unsureness: jax.Array
    rounding: jax.Array


class Memory(NamedTuple):
    """The sparks that a firework remembers, with the best first. `s` is where they lie in the last plan's region."""

    x: jax.Array
    s: jax.Array
    outputs: Outputs


def first_plan(start: Start, context: Context) -> Plan:
    dim, zero = context.domain.dim, jnp.zeros((), context.domain.dtype)
    eye, lengths, none = jnp.eye(dim, dtype=zero.dtype), start.amplitudes[None], filled(0, (), context)
    flat = filled(0, (dim, dim), context)
    return Plan(
        eye * lengths,
        eye / lengths,
        flat,
        none,
        none,
        none,
        none,
        none,
        start.x,
        zero,
        zero - 1,
        0 * eye,
        zero,
        none.equalities,
    )


def filled(value: float, shape: tuple[int, ...], context: Context) -> Outputs:
    """An array of one value for the objective, and for each constraint."""
    ends = (), *((count,) for count in context.constraint_counts)
    return Outputs(*(jnp.full(shape + end, value, context.domain.dtype) for end in ends))


def next_plan(plan: Plan, growth: jax.Array, memory: Memory, context: Context) -> Plan:
    """Fit the models to the memory, find the next guide, and turn the region towards the curvature."""
    domain, centre, outputs, like = context.domain, memory.x[0], memory.outputs, memory.outputs.like
    reach = jnp.sqrt(total(plan.shape**2))
    walls, growth = plan.shape / reach[:, None], jnp.max(jnp.minimum(growth, _WIDEST * domain.room / reach))
    plan = plan._replace(shape=plan.shape * growth, inverse=plan.inverse / growth)
    s = memory.s / growth
    models, doubt = _models(s, outputs.table(), plan, plan.curvature.table() * growth**2, domain)

    limits, curvature, steepness = None, models.curvature[0], jnp.abs(models.slope[0])
    if outputs.constraint_count:
        multipliers, constraints = plan.multipliers.table().at[0].set(1), jax.tree.map(lambda part: part[1:], models)
        curvature = product(jnp.moveaxis(models.curvature, 0, -1), multipliers)
        steepness = product(jnp.abs(multipliers), jnp.abs(models.slope))
        rounding = product(jnp.abs(product(constraints.slope, plan.inverse)), domain.resolution(centre))
        rises, known = jnp.sqrt(total(constraints.slope**2)), plan.slack.table()[1:]
        margin, pinched = margins(rises, rounding), known > 0
        limits = within_reach(constraints, *outputs.band(context.tolerance), jnp.where(pinched, 0, margin))
    size = jnp.max(jnp.abs(curvature) + steepness[None])
    room = [(wall - centre) / domain.unit / (reach * growth) for wall in (domain.lower, domain.upper)]
    step = best_step(models.slope[0], curvature, jnp.where(size > 0, size, 1), Walls(room[0], room[1], walls), limits)

    expected = models.at(step.s)
    if outputs.constraint_count:
        # Once the region has collapsed, rounding tilts the models, so they can neither show a pinch nor size its slack.
        floats = np.finfo(domain.dtype)
        is_wide = jnp.max(jnp.abs(plan.inverse)) * float(floats.eps) ** _COLLAPSE_POWER < 1
        now = pinched_after(pinched, step.opposed & (pinched | is_wide), expected[1:], margin)
        rounding *= _share_borne_out(constraints.slope, s, outputs.table()[1:])
        allowed = jnp.where(now & ~is_wide & (known > floats.tiny), known, slack_of(now, rounding, constraints.level))
        tables = step.multipliers, allowed, expected[1:], rises
        found, slack, at_guide, rise = (like(jnp.pad(table, (1, 0))) for table in tables)
        # The vast forces that show a pinch say nothing of what a constraint costs.
        weighed = plan._replace(multipliers=found, penalties=raised_penalties(plan.penalties, found))
        plan = select(jnp.any(now & ~pinched), plan, weighed)._replace(slack=slack, expected=at_guide, steepness=rise)
        sizes = jnp.abs(constraints.level) + rises
        plan = plan._replace(rounding=equality_slack(rounding, sizes)[context.constraint_counts[0] :])
    before, after = merits_of(jnp.stack([models.level, expected], axis=1), plan.penalties, context)

    logs = jnp.log(step.stiffness)
    excess = logs - reduced_apart(total(logs)) / domain.dim
    stretch = jnp.exp(-_TURN * jnp.clip(excess, -_MOST_LOG_STIFFNESS, _MOST_LOG_STIFFNESS))
    turned = product(plan.shape, step.axes)
    stretch = jnp.minimum(stretch, _WIDEST * jax.lax.rsqrt(jnp.sum((turned / domain.room[:, None]) ** 2, axis=0)))
    turn = step.axes * stretch[None]
    return plan._replace(
        shape=turned * stretch[None],
        inverse=product(step.axes.T, plan.inverse) / stretch[:, None],
        curvature=like(product(turn.T[None], product(models.curvature, turn[None]))),
        guide=domain.clip(centre + domain.width * product(plan.shape, step.s)),
        promise=before - after,
        stride=jnp.sqrt(product(step.s, step.s)),
        doubt=product(step.axes.T, product(doubt, step.axes)),
        unsureness=total(diagonal(doubt)) / domain.dim,
    )


def _models(
    s: jax.Array, table: jax.Array, plan: Plan, curvature: jax.Array, domain: ScaledDomain
) -> tuple[Quadratics, jax.Array]:
    """The objective's model, less its value at the best point, and then the constraints'."""
    present, level = table < missing(table), table[:, 0]
    if len(table) > 1:  # the best point may have no objective, where a constraint kept it from being called
        level = jnp.where(present[:, 0], level, jnp.min(jnp.where(present, table, missing(table) ** 0.5), axis=1))
    rises = jnp.where(present, table - level[:, None], 0)
    # A fixed variable has no slope.
    normals = jnp.where(domain.width[None] > 0, 0, plan.inverse * jax.lax.rsqrt(total(plan.inverse.T**2))[None])
    flat = _FIXED_PRECISION * product(normals, normals.T)

    # A value that is far too high for its distance is an outlier, or beyond a cliff.
    steepness = jnp.abs(rises[0]) / (1 + total(s * s))
    middle = ops.ranks(-steepness) == jnp.sum(steepness > 0, dtype=np.int32) // 2
    excess = steepness / (_OUTLIER * total(jnp.where(middle, steepness, 0)) + np.finfo(s.dtype).tiny)
    trust = jnp.where(present[0] & (excess < _CLIFF), 1 / (1 + excess**2), 0)
    models, doubt = fit(s, rises[:1], trust, curvature[:1], flat)
    if len(table) > 1:
        limits, _ = fit(s, rises[1:], present[1:].all(axis=0).astype(s.dtype), curvature[1:], flat)
        models = jax.tree.map(lambda *parts: jnp.concatenate(parts), models, limits)
    return models._replace(level=jnp.pad(level[1:], (1, 0))), doubt


def _share_borne_out(slopes: jax.Array, s: jax.Array, table: jax.Array) -> jax.Array:
    """The least share of each model's slope that a point across the edge shows. One vast value inflates a slope."""
    expected = jnp.abs(product(slopes, s.T))
    is_across = expected > _ACROSS * jnp.sqrt(total(slopes**2))[:, None] * jnp.sqrt(total(s * s))[None]
    shares = jnp.abs(table - table[:, :1]) / jnp.where(is_across, expected, 1)
    return jnp.min(jnp.where(is_across & (table < missing(table)), shares, 1), axis=1, initial=1)


def raised_penalties(penalties: Outputs, multipliers: Outputs) -> Outputs:
    """A penalty rises at once to stay above its multiplier, and falls by halves (Powell 1978)."""
    wanted = _PENALTY_MARGIN * jnp.abs(multipliers.table())
    return penalties.like(jnp.maximum(wanted, (penalties.table() + wanted) / 2))


def merits_of(table: jax.Array, penalties: Outputs, context: Context) -> jax.Array:
    """The objective plus the weighted violations. An infeasible point with no objective gets the worst one seen."""
    if len(table) == 1:
        return table[0]
    absent, (low, high) = missing(table), penalties.band(context.tolerance)
    present = table < absent
    worst = jnp.where(present[0].any(), jnp.max(jnp.where(present[0], table[0], -absent)), 0)
    excess = jnp.where(present[1:], jnp.abs(table[1:] - jnp.clip(table[1:], low[:, None], high[:, None])), 0)
    merits = jnp.where(present[0], table[0], worst) + product(penalties.table()[1:], excess)
    usable = present[1:].all(axis=0) & (present[0] | (excess > 0).any(axis=0))
    return jnp.where(usable, jnp.minimum(merits, absent), absent)


def in_region(x: jax.Array, centre: jax.Array, plan: Plan, domain: ScaledDomain) -> jax.Array:
    """The points in the coordinates in which the region is the unit ball."""
    return jnp.clip(product((x - centre[None]) / domain.unit[None], plan.inverse.T), -_FARTHEST, _FARTHEST)
