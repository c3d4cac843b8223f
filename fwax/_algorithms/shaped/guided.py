"""A firework whose guiding spark is the optimum of a quadratic model of its sparks, within its amplitude.

It is a trust-region method in the manner of Powell's. Each constraint has a model too, which makes the guide a step
of sequential quadratic programming. The region slowly takes the shape of the model's curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped.kind import Landing, Report, Scene, Site, Volley, volley_of
from fwax._algorithms.shaped.quadratic import Quadratics, fit
from fwax._algorithms.shaped.readings import Readings, is_usable, missing
from fwax._algorithms.shaped.terrain import Terrain
from fwax._algorithms.shaped.trust_region import Walls, best_step, within_reach
from fwax._base.branches import when
from fwax._base.products import dot, total
from fwax._base.types import Scalar
from fwax.operators._ranking import first_places

MOST_VARIABLES = 60
_WIDEST, _TURN, _SHORTEST_GUIDE, _MOST_QUIET, _OUTLIER = 0.35, 0.05, 0.03, 3, 100


class Plan(NamedTuple):
    """What the last fit gave. The region is best + width * shape @ s for |s| <= 1.

    Attributes:
        inverse: Of `shape`.
        curvature: Of each function's model, in s.
        multipliers, penalties: Per constraint, its Lagrange multiplier and its weight in a spark's merit.
        guide, promise, stride: The next guiding spark, the gain in merit that the models expect there, and its |s|.
            Before the first fit, the guide is the site and the stride is negative.
        doubt: The covariance of the error in the model's slope. Other sparks go where it is large.
    """

    shape: jax.Array
    inverse: jax.Array
    curvature: Readings
    multipliers: Readings
    penalties: Readings
    guide: jax.Array
    promise: jax.Array
    stride: jax.Array
    doubt: jax.Array


class Guided(NamedTuple):
    """`x` and `readings` are the sparks that it remembers, with the best first once it has learnt.

    Attributes:
        failed: The last guide fell short of its promise.
        quiet: Guides in a row whose promise was too small to matter.
        spent: Evaluations by all fireworks of this kind.
    """

    x: jax.Array
    readings: Readings
    plan: Plan
    failed: jax.Array
    quiet: jax.Array
    spent: jax.Array


def remembers(count: int, dim: int) -> bool:
    """Whether its memory has room for so many sparks, given enough terms to fit."""
    return count <= 5 * dim + 5


def unlit(scene: Scene, readings: Readings) -> Guided:
    dim, dtype = scene.terrain.dim, scene.terrain.dtype
    rows = min((dim + 1) * (dim + 2) // 2 + dim + 2, 5 * dim + 5)

    def zeros(*shape: int) -> Readings:
        return Readings(*(jnp.zeros(shape + part.shape[1:], dtype) for part in readings))

    square, zero, none = jnp.zeros((dim, dim), dtype), jnp.zeros((), dtype), jnp.int32(0)
    plan = Plan(square, square, zeros(dim, dim), zeros(), zeros(), scene.terrain.lower, zero, zero, square)
    return Guided(jnp.zeros((rows, dim), dtype), zeros(rows), plan, jnp.bool_(False), none, none)


def light(firework: Guided, site: Site, scene: Scene) -> Guided:
    blank, eye = jax.tree.map(jnp.zeros_like, firework), jnp.eye(len(site.x), dtype=site.x.dtype)
    lengths, stride = site.amplitudes[None], blank.plan.stride - 1
    plan = blank.plan._replace(shape=eye * lengths, inverse=eye / lengths, guide=site.x, stride=stride)
    readings = jax.tree.map(lambda part: jnp.full_like(part, missing(part)), firework.readings)
    return blank._replace(readings=readings, plan=plan, spent=firework.spent)


def holding(firework: Guided, sparks: ops.Points, readings: Readings) -> Guided:
    """A new firework with the run's first sparks in its memory."""
    count = min(sparks.size, len(firework.x))
    table = firework.readings.table().at[:, :count].set(_table_of(sparks, readings)[:, :count])
    return firework._replace(x=firework.x.at[:count].set(sparks.x[:count]), readings=readings.like(table))


def star(draws: jax.Array, site: Site, first: Scalar, terrain: Terrain) -> jax.Array:
    """Rows from `first` on of a firework's opening: its site, a step each way along each axis, then random steps."""
    box, (count, dim), x = terrain.as_row(), draws.shape, site.x[None]
    row, axis = (first + jnp.arange(count, dtype=np.int32))[:, None], np.arange(dim, dtype=np.int32)[None]
    way = (row == axis + 1).astype(x.dtype) - (row == axis + 1 + dim).astype(x.dtype)
    step = jnp.where(row > 2 * dim, 2 * draws - 1, way * (0.9 + 0.2 * draws)) * site.amplitudes[None] * box.width
    return box.clip(jnp.where(box.contains(x + step), x + step, x - step / 2))


def throw(key: jax.Array, firework: Guided, scene: Scene) -> Volley:
    """The guide, and then sparks where the model is least sure. Those are evaluated only as they are needed."""
    plan, box, count, dim, dtype = firework.plan, scene.box, scene.count, scene.terrain.dim, scene.terrain.dtype
    draws, row = jax.random.uniform(key, (count, dim), np.float32).astype(dtype), np.arange(count)[:, None]
    s = dot(draws - 0.5, plan.doubt)
    s = s * jax.lax.rsqrt(total(s * s) + 1e-30)[:, None] + jnp.where(row > 1, 0.3 / dim**0.5 * (draws - 0.5), 0)
    steps, base = dot(s, plan.shape.T) * box.width / 2, ((firework.x[0] + plan.guide) / 2)[None]
    ahead, behind = (jnp.abs(box.clip(base + way) - base) / box.unit for way in (steps, -steps))
    probes = box.clip(base + jnp.where((total(ahead - 0.99 * behind) >= 0)[:, None], steps, -steps))
    guides = plan.stride >= _SHORTEST_GUIDE
    sparks = jnp.where((row == 0) & guides, plan.guide[None], probes)
    opening = star(draws, Site(plan.guide, jnp.diagonal(plan.shape)), scene.burn.used, scene.terrain)

    # One spark at a time makes the most of a small budget. But each batch costs a fit, so the batches grow: the
    # sooner, the cheaper the budget shows evaluations to be, and the dearer the variables make a fit.
    haste = 1 + scene.budget / (500 * dim) * max(1, dim / 10) ** 2
    extra = jnp.minimum(firework.spent.astype(dtype) / (60 * dim) * haste, dim if dim > 15 else 1 + dim // 2)
    wanted = 1 + jnp.maximum(extra.astype(np.int32), (firework.failed & _unsure(plan) & guides).astype(np.int32))
    wanted = jnp.where(plan.stride < 0, jnp.maximum(2 * dim + 1 - scene.burn.used, 1), wanted)
    return volley_of(jnp.where(plan.stride < 0, opening, sparks), wanted=None if scene.fills else wanted)


def learn(firework: Guided, volley: Volley, landing: Landing, scene: Scene) -> tuple[Guided, Report]:
    terrain, dtype, judged = scene.terrain, scene.terrain.dtype, firework.plan.stride >= 0
    firework, gains, merit = _remember(firework, landing, scene)
    gain = gains[0] if landing.foreign is None else jnp.where(landing.foreign[0], jnp.max(gains), gains[0])
    growth, failed = _growth(firework.plan, gain)
    count = jnp.sum(landing.sparks.live, dtype=np.int32)
    used, growth = (scene.burn.used + count).astype(dtype), jnp.where(judged, growth, 1)
    plan = when(used > 2 * terrain.dim, lambda plan: _next_plan(plan, growth, firework, scene), firework.plan)

    record = scene.record.value[0]
    least = 4 * np.finfo(dtype).eps * jnp.abs(merit) + 1e-3 * jnp.maximum(merit - record, 0)
    quiet = jnp.where(judged & (jnp.maximum(jnp.abs(plan.promise), jnp.max(gains)) <= least), firework.quiet + 1, 0)
    blur = jnp.max(total(jnp.abs(plan.inverse) * terrain.resolution(firework.x[0])[None]))
    # A fit that overflowed ends here too, and the next lighting clears it away.
    settled = (quiet >= _MOST_QUIET) | ~(blur < 0.3) | ~jnp.isfinite(plan.promise + jnp.trace(plan.doubt))
    # While it holds the record it may overrun: to the end of a small budget, or for as long as fits stay cheap.
    longest = jnp.where(
        scene.budget <= 200 * terrain.dim, scene.budget, jnp.minimum(0.12 * scene.budget, 3e5 / terrain.dim**2)
    )
    spared = (scene.burn.best <= record) & (used < longest)
    report = Report(settled | ((used >= scene.order.allowance) & ~spared), scene.order.allowance, settled)
    return firework._replace(plan=plan, failed=failed & judged, quiet=quiet, spent=firework.spent + count), report


def _remember(firework: Guided, landing: Landing, scene: Scene) -> tuple[Guided, jax.Array, jax.Array]:
    """Keep the best point and those nearest to it. Also returns each spark's gain in merit, and the best merit."""
    held, absent = len(firework.x), missing(firework.x)
    x = jnp.concatenate([firework.x, landing.sparks.x])
    table = jnp.concatenate([firework.readings.table(), _table_of(landing.sparks, landing.readings)], axis=1)
    merits = _merits(table, firework.plan.penalties, scene)
    best = jax.lax.argmin(merits, 0, np.int32)
    distance = total(_local(x, x[best], firework.plan, scene) ** 2)
    distance = jnp.where((table < absent).any(axis=0) & (distance > 0), distance, absent)
    kept = first_places(jnp.where(np.arange(len(x), dtype=np.int32) == best, -1, distance), held)
    table = jnp.where((distance[kept] < absent)[None] | (np.arange(held) == 0)[None], table[:, kept], absent)
    gains = jnp.where(merits[held:] < absent, merits[0] - merits[held:], -absent)
    return firework._replace(x=x[kept], readings=firework.readings.like(table)), gains, merits[best]


def _growth(plan: Plan, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor on the region's size, and whether the guide failed. A failure may be the fault of too few sparks."""
    failed = (gain <= 0.1 * plan.promise) | (plan.promise <= 0) | (plan.stride < _SHORTEST_GUIDE)
    excused = _unsure(plan) & (gain / 1e12 > -jnp.abs(plan.promise))
    shrunk = jnp.where(excused, 0.9, jnp.maximum(0.6 * plan.stride, 0.3))
    grown = jnp.maximum(jnp.where(gain > 0.6 * plan.promise, 2 * plan.stride, 1.1 * plan.stride), 0.7)
    return jnp.where(failed, shrunk, grown), failed


def _unsure(plan: Plan) -> jax.Array:
    return jnp.trace(plan.doubt) > 0.4 * len(plan.doubt)


def _next_plan(plan: Plan, growth: jax.Array, firework: Guided, scene: Scene) -> Plan:
    """Fit the models, find the next guide, and turn the region towards the curvature."""
    terrain, centre, like = scene.terrain, firework.x[0], firework.readings.like
    reach = jnp.sqrt(total(plan.shape**2))
    walls, growth = plan.shape / reach[:, None], jnp.minimum(growth, _WIDEST * jnp.max(terrain.room / reach))
    plan = plan._replace(shape=plan.shape * growth, inverse=plan.inverse / growth)
    models, doubt = _models(firework, plan, plan.curvature.table() * growth**2, scene)

    limits, curvature, steepness = None, models.curvature[0], jnp.abs(models.slope[0])
    if firework.readings.limits:
        multipliers, constraints = plan.multipliers.table().at[0].set(1), jax.tree.map(lambda part: part[1:], models)
        curvature = dot(jnp.moveaxis(models.curvature, 0, -1), multipliers)
        steepness = dot(jnp.abs(multipliers), jnp.abs(models.slope))
        rounding = dot(jnp.abs(dot(constraints.slope, plan.inverse)), terrain.resolution(centre))
        limits = within_reach(constraints, *firework.readings.band(scene.tolerance), rounding)
    size = jnp.max(jnp.abs(curvature) + steepness[None])
    room = [(wall - centre) / terrain.unit / (reach * growth) for wall in (terrain.lower, terrain.upper)]
    step = best_step(models.slope[0], curvature, jnp.where(size > 0, size, 1), Walls(room[0], room[1], walls), limits)

    if firework.readings.limits:
        multipliers = jnp.pad(step.multipliers, (1, 0))
        wanted = 1.3 * jnp.abs(multipliers)
        penalties = jnp.maximum(wanted, (plan.penalties.table() + wanted) / 2)
        plan = plan._replace(multipliers=like(multipliers), penalties=like(penalties))
    before, after = _merits(jnp.stack([models.level, models.at(step.s)], axis=1), plan.penalties, scene)

    logs = jnp.log(step.stiffness + 1e-6 * step.stiffness[-1])
    stretch = jnp.exp(-_TURN * jnp.clip(logs - total(logs) / terrain.dim, -4, 4))
    turned = dot(step.axes.T, plan.shape.T)
    stretch = jnp.minimum(stretch, _WIDEST * jax.lax.rsqrt(total((turned / terrain.room[None]) ** 2)))
    turn = step.axes * stretch[None]
    return plan._replace(
        shape=turned.T * stretch[None],
        inverse=dot(step.axes.T, plan.inverse) / stretch[:, None],
        curvature=like(dot(turn.T[None], dot(models.curvature, turn[None]))),
        guide=terrain.clip(centre + terrain.width * dot(plan.shape, step.s)),
        promise=before - after,
        stride=jnp.sqrt(dot(step.s, step.s)),
        doubt=dot(step.axes.T, dot(doubt, step.axes)),
    )


def _models(firework: Guided, plan: Plan, curvature: jax.Array, scene: Scene) -> tuple[Quadratics, jax.Array]:
    """The objective's model, less its value at the best point, and then the constraints'."""
    table, s = firework.readings.table(), _local(firework.x, firework.x[0], plan, scene)
    present, level = table < missing(table), table[:, 0]
    if len(table) > 1:  # the best point may have no objective, where a constraint kept it from being called
        level = jnp.where(present[:, 0], level, jnp.min(jnp.where(present, table, missing(table) ** 0.5), axis=1))
    rises = jnp.where(present, table - level[:, None], 0)
    # A fixed variable has no slope.
    normals = jnp.where(scene.box.width > 0, 0, plan.inverse * jax.lax.rsqrt(total(plan.inverse.T**2))[None])
    flat = 1e3 * dot(normals, normals.T)

    # A value that is far too high for its distance is an outlier, or beyond a cliff.
    steepness = jnp.abs(rises[0]) / (1 + total(s * s))
    middle = ops.ranks(-steepness) == jnp.sum(steepness > 0, dtype=np.int32) // 2
    excess = steepness / (_OUTLIER * total(jnp.where(middle, steepness, 0)) + np.finfo(s.dtype).tiny)
    trust = jnp.where(present[0] & (excess < 1e3), 1 / (1 + excess**2), 0)
    models, doubt = fit(s, rises[:1], trust, curvature[:1], flat)
    if len(table) > 1:
        limits, _ = fit(s, rises[1:], present[1:].all(axis=0).astype(s.dtype), curvature[1:], flat)
        models = jax.tree.map(lambda *parts: jnp.concatenate(parts), models, limits)
    return models._replace(level=jnp.pad(level[1:], (1, 0))), doubt


def _merits(table: jax.Array, penalties: Readings, scene: Scene) -> jax.Array:
    """The objective plus the weighted violations. An infeasible point with no objective gets the worst one seen."""
    if len(table) == 1:
        return table[0]
    absent, (low, high) = missing(table), penalties.band(scene.tolerance)
    present = table < absent
    worst = jnp.where(present[0].any(), jnp.max(jnp.where(present[0], table[0], -absent)), 0)
    excess = jnp.where(present[1:], jnp.abs(table[1:] - jnp.clip(table[1:], low[:, None], high[:, None])), 0)
    merits = jnp.where(present[0], table[0], worst) + dot(penalties.table()[1:], excess)
    usable = present[1:].all(axis=0) & (present[0] | (excess > 0).any(axis=0))
    return jnp.where(usable, jnp.minimum(merits, absent), absent)


def _table_of(sparks: ops.Points, readings: Readings) -> jax.Array:
    table = readings.table()
    return jnp.where(sparks.live[None] & is_usable(table), table, missing(table))


def _local(x: jax.Array, centre: jax.Array, plan: Plan, scene: Scene) -> jax.Array:
    return jnp.clip(dot((x - centre[None]) / scene.box.unit, plan.inverse.T), -1e8, 1e8)
