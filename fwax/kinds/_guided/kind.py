"""A firework whose guiding spark is the optimum of a quadratic model of its sparks, within a trust region."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import diagonal, product
from fwax._base.branches import select
from fwax._base.layout import look_up, reduced_apart, row_apart
from fwax._base.products import total
from fwax._base.settings import number, option
from fwax._base.types import Scalar
from fwax.kinds._domain import ScaledDomain, precision_at
from fwax.kinds._guided.plan import Memory, Plan, filled, first_plan, in_region, merits_of, next_plan
from fwax.kinds._guided.units import checked_widths
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._outputs import Outputs, missing, table_of
from fwax.operators._ranking import first_places, least_in_one_pass

_MEMORY_PER_VARIABLE = 5  # it remembers so many sparks per variable
_STAR_JITTER = 0.1  # a step of the star is up to this share longer or shorter
_PROBE_JITTER = 0.3  # later probes stray so far from the direction of most doubt
_WALL_BIAS = 0.99  # a probe turns round only if a wall leaves clearly more room the other way
_SHORTEST_GUIDE = 0.03  # a guide that is shorter than so many radii is not evaluated
_NEAR_GUIDE = 0.1  # a late result within so many radii of the guide stands for it
_FAILURE = 0.1  # a guide has failed if it gains under this share of its promise
_SUCCESS = 0.6  # it has done well if it gains over this share
_AFTER_FAILURE = 0.6  # after a failure, the radius is so many times the guide's step
_AFTER_GAIN = 1.1  # after a fair gain, it is so many times that step
_AFTER_SUCCESS = 2  # after a success, it is so many times that step
_LEAST_AFTER_FAILURE = 0.3  # a failure leaves at least this share of the radius
_LEAST_AFTER_GAIN = 0.7  # a gain leaves at least this share
_AFTER_EXCUSE = 0.9  # a failure that is excused leaves this share
_UNSURE = 0.4  # a failure is excused by this much doubt per variable
_DISASTER = 1e12  # a loss of so many times the promise is never excused
_MOST_QUIET = 3  # it ends after so many guides in a row that promise too little
_ROUNDING = 4  # a promise of so many units in the last place is too little
_SHARE_OF_GAP = 1e-3  # so is this share of the gap to the best point
_STILL_AT_EDGE = 0.05  # a guide at the region's edge, as at a kink, is still within so many precisions
_BATCHES_PAST_A_FAILURE = 8  # it claims no optimum for so many batches after a call has failed
_MOST_TRUST = 100  # one that lies well inside is a Newton step, and may be so many times as long
_MARGIN_PER_RISE = 30  # what is still to gain is at most so many times the least rise to a near spark
_NEIGHBOURS = 5  # so many sparks count as near
_MOST_BLUR = 0.3  # it ends once the floats' spacing is so many radii
_MOST_ERROR = 0.15  # a constraint has a kink if its model keeps missing by this share of its change over a radius
_WIDEST_JUDGED = 0.003  # that error is judged below a radius of so many widths
_NARROWEST_JUDGED = 1e-6  # it is judged above a radius of so many widths
_JUDGED_GUIDES = 1  # it is averaged over so many guides per variable
_FEWEST_GUIDES = 10  # it is averaged over so many guides more
_ALLOWANCE_PER_VARIABLE = 30.0  # the first allowance is D squared, and so many evaluations per variable
_RESERVE_PER_VARIABLE = 40.0  # it gets the run's last evaluations, so many per variable
_NARROWEST = 0.15  # its first amplitude is at least this share of the largest
_SMALL_BUDGET = 200  # while it leads, it may take all of a budget of so many evaluations per variable
_OVERRUN_SHARE = 0.12  # of a larger budget it may then take this share
_OVERRUN_WORK = 3e5  # that is at most so many evaluations over D squared, since fits grow dear
_EVALUATIONS_PER_SPARK = 60  # batches grow by a spark for so many evaluations per variable
_CHEAP_BUDGET = 500  # they grow twice as fast with a budget of so many evaluations per variable
_CHEAP_FIT_SIZE = 10  # they grow faster still past so many variables
_COSTLY_FIT_SIZE = 15  # past so many variables they grow to D sparks, and not to half as many


class GuidedState(NamedTuple):
    """`x` and `outputs` are the sparks that it remembers, with the best first once it has learnt.

    Attributes:
        failed: The last guide fell short of its promise.
        quiet: Guides in a row whose promise was too small to matter.
        still: Guides in a row that hardly differed from the best point. It is negative for a while after a failure.
        opened: The evaluations made before its star.
        first_bend: The size of the first model's curvature, in widths.
        error: The running mean of the constraints' error at the guide.
    """

    x: jax.Array
    outputs: Outputs
    plan: Plan
    failed: jax.Array
    quiet: jax.Array
    still: jax.Array
    opened: jax.Array
    first_bend: jax.Array
    error: jax.Array


class Guided(Kind):
    """A trust-region method in the manner of Powell's (2004), which suits smooth problems and small budgets.

    It evaluates a step each way along each axis, and then fits a quadratic to the sparks nearest to its best one. The
    guiding spark is the model's optimum within a trust region, and the others go where the model is least sure. Each
    constraint has a model too, which makes the guide a step of sequential quadratic programming. A fit's cost grows as
    the cube of the number of variables, and it learns nothing from integers or options.

    Args:
        follows_up: Light one at each best point that another kind finds. Only a model gets the last digits in a
            corner between constraints.
        sharpest: It gives up once the objective's curvature is so many times what its first steps showed, since it has
            then narrowed onto a ripple, a step or a kink. With 0 it never does.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Guided()])
        >>> fwax.minimize(lambda x: np.sum((x - 1) ** 2), [(-5, 5)] * 2, algorithm=algorithm, budget=20).x.round(2)
        array([1., 1.])
    """

    models_constraints: ClassVar[bool] = True
    checks_widths: ClassVar[bool] = True
    reports_convergence: ClassVar[bool] = True

    follows_up: bool = option(False, (False, True))
    sharpest: float = number(0.0, least=0)

    def init(self, start: Start, context: Context) -> GuidedState:
        dim = context.domain.dim
        rows = min((dim + 1) * (dim + 2) // 2 + dim + 2, largest_batch(dim))
        outputs, plan = filled(missing(start.x), (rows,), context), first_plan(start, context)
        x, none, zero = jnp.zeros((rows, dim), start.x.dtype), jnp.int32(0), jnp.zeros((), start.x.dtype)
        if (sparks := start.sparks) is not None:
            count = min(len(sparks.x), rows)
            table = outputs.table().at[:, :count].set(table_of(sparks.outputs, sparks.live)[:, :count])
            x, outputs = x.at[:count].set(sparks.x[:count]), outputs.like(table)
        return GuidedState(x, outputs, plan, jnp.bool_(False), none, none, none, zero, zero)

    def ask(self, key: jax.Array, state: GuidedState, context: Context) -> Proposal:
        """The star, until there is a model. Then the guide, and sparks where the model is least sure."""
        plan, domain, count = state.plan, context.domain, context.batch_size
        draws = jax.random.uniform(key, (count, domain.dim), np.float32).astype(domain.dtype)
        guides, has_model = (plan.stride >= _SHORTEST_GUIDE) | _misses_a_pinch(state, context), plan.stride >= 0
        sparks = jnp.where((np.arange(count) == 0)[:, None] & guides, plan.guide[None], _probes(draws, state, domain))
        star = _star(draws, Start(plan.guide, diagonal(plan.shape)), context.used - state.opened, domain)
        probes = jnp.maximum(_probes_wanted(context), (state.failed & _is_unsure(plan) & guides).astype(np.int32))
        wanted = jnp.where(has_model, 1 + probes, jnp.maximum(2 * domain.dim + 1 + state.opened - context.used, 1))
        slack = jnp.append(plan.slack.constraints, plan.rounding)
        return Proposal(jnp.where(has_model, sparks, star), wanted=wanted, slack=slack)

    def tell(self, state: GuidedState, sparks: Sparks, context: Context) -> tuple[GuidedState, Report]:
        domain, had_model = context.domain, state.plan.stride >= 0
        memory, gains, merit = _remember(state, sparks, context)
        x, outputs = memory.x, memory.outputs
        growth, failed = _judged(state.plan, gains, sparks, domain)
        growth, used = jnp.where(had_model, growth, 1), context.used + jnp.sum(sparks.live, dtype=np.int32)
        has_star = used - state.opened > 2 * domain.dim
        plan = select(has_star, next_plan(state.plan, growth, memory, context), state.plan)

        gap = jnp.maximum(merit - context.best.value[0], 0)
        least = _ROUNDING * np.finfo(domain.dtype).eps * jnp.abs(merit) + _SHARE_OF_GAP * gap
        quiet = jnp.where(had_model & (jnp.maximum(jnp.abs(plan.promise), jnp.max(gains)) <= least), state.quiet + 1, 0)
        blur, step = _blur_and_step(plan, x[0], domain)
        # A fit that overflowed ends here too, and the next start clears it away.
        settled = (quiet >= _MOST_QUIET) | ~(blur < _MOST_BLUR) | ~jnp.isfinite(plan.promise + plan.unsureness)
        is_blind = isinstance(self.sharpest, float) and not self.sharpest
        bend, error = state.first_bend if is_blind else _bend(plan), _error_after(state, sparks, failed, domain)
        first_bend = jnp.where(had_model, state.first_bend, bend)
        misled = ((self.sharpest > 0) & (bend > self.sharpest * first_bend)) | (error > _MOST_ERROR)
        report = Report(settled | misled, settled, misled=misled, window=np.inf, allowance=_allowance(context))
        is_still = (step * jnp.maximum(plan.stride, 1 / _MOST_TRUST) <= _STILL_AT_EDGE) & (plan.stride >= 0)
        still = jnp.where(is_still | (state.still < 0), state.still + 1, 0)
        # No model can follow the edge of a region where calls fail, so a halt near one shows no optimum.
        still = jnp.where(jnp.any(sparks.live & ~jnp.isfinite(sparks.outputs.fun)), -_BATCHES_PAST_A_FAILURE, still)
        is_at_rest = settled & (still >= 0) & (_SHARE_OF_GAP * gap <= least / 2) & jnp.isfinite(step)
        converged = (still >= _MOST_QUIET) | is_at_rest
        report = report._replace(converged=converged, bottom=merit, margin=_margin(outputs.fun))
        learnt = GuidedState(x, outputs, plan, failed & had_model, quiet, still, state.opened, first_bend, error)
        if not domain.guesses_widths:
            return learnt, report
        is_checked = has_star & ~had_model & (context.spent == context.used)
        width = jnp.where(is_checked, checked_widths(state.plan.guide, x, outputs.table(), domain), domain.width)
        again = state._replace(outputs=filled(missing(x), (len(x),), context), opened=used)
        return select(jnp.any(width != domain.width), again, learnt), report._replace(width=width)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        first, reserve = dim * (dim + _ALLOWANCE_PER_VARIABLE), _RESERVE_PER_VARIABLE * dim
        return Claim(
            first, reserve=reserve, is_thorough=True, follows_up=self.follows_up, narrowest=_NARROWEST, is_costly=True
        )

    def open_run(self, key: jax.Array, start: Start, domain: ScaledDomain, batch_size: int) -> Proposal:
        star = _star(jax.random.uniform(key, (batch_size, domain.dim), domain.dtype), start, 0, domain)
        return Proposal(star, wanted=jnp.int32(2 * domain.dim + 1))


def largest_batch(dim: int) -> int:
    """The most sparks that its memory has room for, given enough terms to fit."""
    return _MEMORY_PER_VARIABLE * (dim + 1)


def _star(draws: jax.Array, start: Start, first: Scalar, domain: ScaledDomain) -> jax.Array:
    """Rows from `first` on of a firework's opening: its start, a step each way along each axis, then random steps."""
    box, (count, dim), x = domain.as_row(), draws.shape, start.x[None]
    row, axis = (first + jnp.arange(count, dtype=np.int32))[:, None], np.arange(dim, dtype=np.int32)[None]
    way, signed = (row == axis + 1).astype(x.dtype) - (row == axis + 1 + dim).astype(x.dtype), 2 * draws - 1
    step = jnp.where(row > 2 * dim, signed, way * (1 + _STAR_JITTER * signed)) * start.amplitudes[None] * box.width
    return box.clip(jnp.where(box.contains(x + step), x + step, x - step / 2))


def _probes(draws: jax.Array, state: GuidedState, domain: ScaledDomain) -> jax.Array:
    """Sparks half a radius from halfway to the guide, along the directions in which the slope is in most doubt."""
    plan, box, (count, dim) = state.plan, domain.as_row(), draws.shape
    s, jitter = product(draws - 0.5, plan.doubt), np.where(np.arange(count) > 1, _PROBE_JITTER / dim**0.5, 0)
    s *= jax.lax.rsqrt(reduced_apart(total(s * s)) + np.finfo(s.dtype).tiny)[:, None]
    s += jitter.astype(s.dtype)[:, None] * (draws - 0.5)
    steps, base = product(s, plan.shape.T) * box.width / 2, ((state.x[0] + plan.guide) / 2)[None]
    ahead, behind = (jnp.abs(box.clip(base + way) - base) / box.unit for way in (steps, -steps))
    return box.clip(base + jnp.where((total(ahead - _WALL_BIAS * behind) >= 0)[:, None], steps, -steps))


def _probes_wanted(context: Context) -> jax.Array:
    """One spark at a time makes the most of a small budget. But each batch costs a fit, so the batches grow.

    They grow the sooner, the cheaper the budget shows evaluations to be, and the dearer the variables make a fit.
    """
    dim = context.domain.dim
    haste = 1 + context.budget * (max(1, dim / _CHEAP_FIT_SIZE) ** 2 / (_CHEAP_BUDGET * dim))
    probes = context.spent.astype(haste.dtype) / (_EVALUATIONS_PER_SPARK * dim) * haste
    return jnp.minimum(probes, dim if dim > _COSTLY_FIT_SIZE else 1 + dim // 2).astype(np.int32)


def _remember(state: GuidedState, sparks: Sparks, context: Context) -> tuple[Memory, jax.Array, jax.Array]:
    """The best point and those nearest to it, each spark's gain in merit, and the best merit."""
    held, absent = len(state.x), missing(state.x)
    x = jnp.concatenate([state.x, sparks.x])
    table = jnp.concatenate([state.outputs.table(), table_of(sparks.outputs, sparks.live)], axis=1)
    merits = merits_of(table, state.plan.penalties, context)
    merit, best = least_in_one_pass(merits)
    s = in_region(x, row_apart(x, best), state.plan, context.domain)
    distance = total(s**2)
    distance = jnp.where((table < absent).any(axis=0) & (distance > 0), distance, absent)
    distance = jnp.where(np.arange(len(x), dtype=np.int32) == best, -1, distance)
    rows = jnp.concatenate([x, s, jnp.where((distance < absent)[None], table, absent).T], axis=1)
    x, s, table = jnp.split(look_up(rows, first_places(distance, held)), [x.shape[1], 2 * x.shape[1]], axis=1)
    gains = jnp.where(merits[held:] < absent, merits[0] - merits[held:], -absent)
    return Memory(x, s, state.outputs.like(table.T)), gains, merit


def _growth(plan: Plan, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor on the region's size, and whether the guide failed. A failure may be the fault of too few sparks."""
    failed = (gain <= _FAILURE * plan.promise) | (plan.promise <= 0) | (plan.stride < _SHORTEST_GUIDE)
    excused = _is_unsure(plan) & (gain / _DISASTER > -jnp.abs(plan.promise))
    shrunk = jnp.where(excused, _AFTER_EXCUSE, jnp.maximum(_AFTER_FAILURE * plan.stride, _LEAST_AFTER_FAILURE))
    grown = jnp.where(gain > _SUCCESS * plan.promise, _AFTER_SUCCESS * plan.stride, _AFTER_GAIN * plan.stride)
    return jnp.where(failed, shrunk, jnp.maximum(grown, _LEAST_AFTER_GAIN)), failed


def _judged(plan: Plan, gains: jax.Array, sparks: Sparks, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """As `_growth`, where a late result may have the guide's place. One that is unlike the guide shrinks nothing."""
    if sparks.foreign is None:
        return _growth(plan, gains[0])
    growth, failed = _growth(plan, jnp.where(sparks.foreign[0], jnp.max(gains), gains[0]))
    is_far = jnp.sum(in_region(sparks.x[:1], plan.guide, plan, domain) ** 2) > _NEAR_GUIDE**2
    is_unlike = sparks.foreign[0] & is_far & (plan.stride >= _SHORTEST_GUIDE)
    return jnp.where(failed & is_unlike, 1, growth), failed


def _blur_and_step(plan: Plan, best: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The floats' spacing in radii, and the guide's step in precisions. One reduction gives both."""
    resolution = domain.resolution(best)
    steps = jnp.abs(plan.guide - best) / domain.unit / precision_at(resolution)
    return jnp.max(jnp.stack([total(jnp.abs(plan.inverse) * resolution[None]), steps]), axis=1)


def _margin(fun: jax.Array) -> jax.Array:
    """The least rise is taken, since some of the nearest sparks may lie beyond a cliff."""
    rises = (jnp.abs(fun[row] - fun[0]) for row in range(1, _NEIGHBOURS + 1))
    return _MARGIN_PER_RISE * functools.reduce(jnp.minimum, rises)


def _misses_a_pinch(state: GuidedState, context: Context) -> jax.Array:
    """Only a guide can land where there is no interior, so it is then worth evaluating however short."""
    slack, values = state.plan.slack.constraints, state.outputs.constraints[0]
    is_unforgiven = (values > 0) & (context.best.value[0] > state.outputs.fun[0])
    return jnp.any((slack > 0) & ((jnp.abs(values) > slack) | is_unforgiven))


def _is_unsure(plan: Plan) -> jax.Array:
    return plan.unsureness > _UNSURE


def _allowance(context: Context) -> jax.Array:
    dim, budget = context.domain.dim, context.budget
    longest = jnp.where(
        budget <= _SMALL_BUDGET * dim, budget, jnp.minimum(_OVERRUN_SHARE * budget, _OVERRUN_WORK / dim**2)
    )
    return jnp.where(context.leads, jnp.maximum(longest, context.allowance), context.allowance)


def _bend(plan: Plan) -> jax.Array:
    curvature = jnp.abs(product(plan.inverse.T, product(plan.curvature.fun, plan.inverse))).ravel()
    largest = jnp.max(curvature) + np.finfo(curvature.dtype).tiny  # so that no square overflows
    return largest * jnp.sqrt(total((curvature / largest) ** 2))


def _error_after(state: GuidedState, sparks: Sparks, failed: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The running mean, with this guide's error in the constraints that held it back, if it `failed`."""
    plan = state.plan
    if not plan.penalties.constraint_count:
        return state.error
    found, weights = table_of(sparks.outputs, sparks.live)[1:, 0], jnp.abs(plan.multipliers.table()[1:])
    errors = jnp.where(found < missing(found), jnp.abs(found - plan.expected.table()[1:]), 0)
    share = product(weights, errors) / (product(weights, plan.steepness.table()[1:]) + np.finfo(found.dtype).tiny)
    # In a box that is far too wide, a smooth constraint such as 1 / x looks like a kink until the region has narrowed.
    radius = jnp.sqrt(jnp.max(total(plan.shape**2))) / jnp.max(domain.lengths_at(state.x[0]) / domain.unit)
    is_judged = (plan.stride >= _SHORTEST_GUIDE) & (radius < _WIDEST_JUDGED) & (radius > _NARROWEST_JUDGED)
    is_judged &= True if sparks.foreign is None else ~sparks.foreign[0]
    change = (jnp.where(failed, jnp.minimum(share, 1), 0) - state.error) / (
        _JUDGED_GUIDES * domain.dim + _FEWEST_GUIDES
    )
    return jnp.where(is_judged, state.error + change, state.error)
