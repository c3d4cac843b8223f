"""Wraps a kind for equalities: its sparks are moved onto the surface where they hold, before they cost anything.

The repair is Newton's, as in Hellwig and Beyer's epsilon MA-ES (2018), but on a model of the latest sparks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.algebra import product, solve_quasidefinite
from fwax._base.products import total
from fwax._base.settings import parts
from fwax._base.types import PyTree
from fwax.kinds import _checked
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._margins import equality_slack
from fwax.kinds._outputs import is_usable, missing
from fwax.operators._draws import normal

_LINEAR = 100.0  # this is the variance of the model's linear terms, against 1 for the quadratic ones
_CUBIC = 0.01  # this is the variance of its cubic terms
_SPARE_SPARKS = 20  # the model holds enough sparks for a quadratic, and so many more
_MOST_SPARKS = 100  # it holds so many at most
_PASSES = 5  # a repair takes so many Newton steps
_LONGEST_PASS = 3.0  # each is at most so many radii long
_PROBE = 0.2  # the last spark is left so many radii off the surface
_FARTHEST = 1e3  # no point counts as more than so many radii away
_STEP_RIDGE = 0.7  # the Newton step's ridge is this power of the rounding error
_FIT_RIDGE = 0.75  # the fit's ridge is this power of it
_PENALTY_MARGIN = 2  # a penalty moves towards so many times the objective's steepness over the equality's
_PENALTY_RISE = 1.2  # it rises by this factor in a batch
_PENALTY_FALL = 0.9  # it falls by this factor


class Surface(NamedTuple):
    """The latest sparks, newest first, and a cubic model of them in s = (x - middle) / (width * radius).

    Attributes:
        held: Which rows hold a spark.
        weights: Each row's weight in each equality's model.
        level, slope: The models' linear parts. The slope is per width, and outlasts the sparks that taught it.
        penalties: What a unit of each equality's violation adds to a spark's value.
    """

    x: jax.Array
    fun: jax.Array
    equalities: jax.Array
    held: jax.Array
    middle: jax.Array
    radius: jax.Array
    weights: jax.Array
    level: jax.Array
    slope: jax.Array
    penalties: jax.Array


class RepairedState(NamedTuple):
    inner: PyTree
    surface: Surface


class Repaired(Kind):
    """The `inner` kind, with its sparks repaired. With no equalities it changes nothing, and its surface is empty."""

    inner: Kind = parts()

    def init(self, start: Start, context: Context) -> RepairedState:
        return RepairedState(_checked.init(self.inner, start, context), _blank(context))

    def ask(self, key: jax.Array, state: RepairedState, context: Context) -> Proposal:
        proposal = _checked.ask(self.inner, key, state.inner, context)
        if not state.surface.level.size:
            return proposal
        surface, slopes = state.surface, jnp.abs(state.surface.slope)
        rounding = product(context.domain.resolution(surface.middle), slopes)
        slack = equality_slack(rounding, jnp.abs(surface.level) + surface.radius * slopes.sum(axis=0))
        slack = jnp.pad(jnp.where(surface.radius > 0, slack, 0), (context.constraint_counts[0], 0))
        return proposal._replace(
            x=_repair(jax.random.fold_in(key, 2), surface, context.domain, proposal.x), slack=slack
        )

    def tell(self, state: RepairedState, sparks: Sparks, context: Context) -> tuple[RepairedState, Report]:
        if not state.surface.level.size:
            inner, report = _checked.tell(self.inner, state.inner, sparks, context)
            return RepairedState(inner, state.surface), report
        surface = _fit(state.surface, sparks, context.domain)
        values = _merits(surface, sparks, context.tolerance)
        sparks = sparks._replace(value=values, rank=ops.ranks(values), repaired=sparks.live)
        inner, report = _checked.tell(self.inner, state.inner, sparks, context)
        return RepairedState(inner, surface), report._replace(values=values if report.values is None else report.values)

    def relight(self, state: RepairedState, start: Start, context: Context) -> RepairedState:
        """Sparks from the last firework's narrow end would mislead the next."""
        surface = state.surface
        if surface.level.size:
            surface = surface._replace(held=jnp.zeros_like(surface.held), radius=jnp.zeros_like(surface.radius))
        return RepairedState(_checked.next_state(self.inner, "relight", state.inner, start, context), surface)

    def refresh(self, state: RepairedState, start: Start, context: Context) -> RepairedState:
        return state._replace(inner=_checked.next_state(self.inner, "refresh", state.inner, start, context))

    def estimate_optimum(self, state: RepairedState) -> jax.Array:
        return self.inner.estimate_optimum(state.inner)

    def watch_sparks(self, state: RepairedState, sparks: Sparks, context: Context) -> RepairedState:
        return state._replace(inner=_checked.next_state(self.inner, "watch_sparks", state.inner, sparks, context))


def _blank(context: Context) -> Surface:
    dim, count = context.domain.dim, context.constraint_counts[1]
    rows = min((dim + 1) * (dim + 2) // 2 + _SPARE_SPARKS, _MOST_SPARKS) if count else 0
    shapes = (rows, dim), rows, (rows, count), rows, dim if count else 0, (), (rows, count), count, (dim, count), count
    return Surface(*(jnp.zeros(shape, context.domain.dtype) for shape in shapes))._replace(held=jnp.zeros(rows, bool))


def _repair(key: jax.Array, surface: Surface, domain: ScaledDomain, x: jax.Array) -> jax.Array:
    """The nearest points of the box on the modelled surface, reached without moving the variables that are whole.

    The last spark is left a little off the surface, or the model would never see its slope.
    """
    eps, box = float(np.finfo(x.dtype).eps), domain.as_row()
    is_whole = domain.is_whole[None]
    length = surface.radius * box.width
    known = _local(surface.x, surface, domain)

    def improve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, free = state
        s = _local(x, surface, domain)
        inner = product(s, known.T)
        slope = surface.slope * surface.radius
        values = surface.level[None] + product(s, slope) + product(inner**2 * (1 + _CUBIC * inner), surface.weights)
        rates = (inner * (2 + 3 * _CUBIC * inner))[:, None] * surface.weights.T[None]
        normals = (slope.T[None] + product(rates, known[None])) * free[:, None]
        sizes = jnp.max(jnp.abs(normals), axis=2) + np.finfo(x.dtype).tiny ** 0.5
        normals = normals / sizes[..., None]
        gram = product(normals, normals.mT) + eps**_STEP_RIDGE * jnp.eye(values.shape[1], dtype=x.dtype)[None]
        step = -product(jax.vmap(solve_quasidefinite)(gram, (values / sizes)[..., None]).mT, normals)[:, 0]
        moved = x + length * step * (_LONGEST_PASS / jnp.maximum(jnp.sqrt(total(step**2)), _LONGEST_PASS))[:, None]
        moved = jnp.where(jnp.isfinite(moved), moved, x)
        return box.clip(moved), jnp.where(box.contains(moved), free, 0)

    free = jnp.broadcast_to((box.width > 0) & ~is_whole, x.shape).astype(x.dtype)
    x = jax.lax.fori_loop(0, _PASSES, improve, (box.clip(jnp.where(is_whole, jnp.round(x), x)), free))[0]
    aside = _PROBE / domain.dim**0.5 * length * free[:1] * normal(key, (1, domain.dim), x.dtype)
    return jnp.concatenate([x[:-1], box.clip(x[-1:] + aside)])


def _fit(surface: Surface, sparks: Sparks, domain: ScaledDomain) -> Surface:
    """Fit the models to the latest sparks. The objective's model serves only to set the penalties."""
    outputs, dtype, rows = sparks.outputs, domain.dtype, len(surface.x)
    usable = sparks.live & is_usable(outputs.equalities).all(axis=1)
    fun = jnp.where(is_usable(outputs.fun), outputs.fun, missing(outputs.fun))
    new = sparks.x, fun, jnp.where(usable[:, None], outputs.equalities, 0), usable
    # Of a large batch, the last rows are kept, since the spark off the surface is among them.
    joined = (jnp.concatenate([part[::-1], old]) for part, old in zip(new, surface[:4], strict=True))
    x, fun, equalities, held = (part[:rows] for part in joined)
    share = held.astype(dtype) / jnp.maximum(total(held.astype(dtype)), 1)
    middle = x[0] + product(share, x - x[:1])
    radius = jnp.sqrt(product(share, total(((x - middle[None]) / domain.unit[None]) ** 2)))
    surface = surface._replace(x=x, fun=fun, equalities=equalities, held=held, middle=middle, radius=radius)

    s = jnp.where(held[:, None], _local(x, surface, domain), 0)
    rises = equalities - product(s, surface.slope * radius)
    level, valued = product(share, rises), held & is_usable(fun)
    least = jnp.min(jnp.where(valued, fun, missing(fun)))
    sides = jnp.concatenate([jnp.where(valued, fun - least, 0)[:, None], rises - level[None]], axis=1)
    inner = product(s, s.T)
    kernel = jnp.where(held[:, None] & held[None], _LINEAR * (1 + inner) + inner**2 * (1 + _CUBIC * inner), 0)
    ridge = _LINEAR * float(np.finfo(dtype).eps) ** _FIT_RIDGE * jnp.eye(rows, dtype=dtype)
    weights = solve_quasidefinite(kernel + ridge, jnp.where(held[:, None], sides, 0))
    slopes = _LINEAR * product(s.T, weights) / jnp.where(radius > 0, radius, 1)
    slope = surface.slope + slopes[:, 1:]
    steepness = jnp.linalg.norm(slope, axis=0)
    wanted = _PENALTY_MARGIN * jnp.linalg.norm(slopes[:, 0]) / jnp.where(steepness > 0, steepness, jnp.inf)
    penalties = surface.penalties * jnp.where(wanted > surface.penalties, _PENALTY_RISE, _PENALTY_FALL)
    penalties = jnp.where(penalties > 0, penalties, wanted)
    level += _LINEAR * jnp.sum(weights[:, 1:], axis=0)
    learnt = weights[:, 1:], level, slope, penalties
    return Surface(*surface[:6], *(jnp.where(is_usable(part), part, 0) for part in learnt))


def _merits(surface: Surface, sparks: Sparks, tolerance: jax.Array) -> jax.Array:
    """The sparks' values with a penalty for missing the surface, in place of a rank behind all that are on it."""
    outputs = sparks.outputs
    misses = jnp.maximum(jnp.abs(outputs.equalities) - tolerance, 0)
    merits = outputs.fun + product(misses, surface.penalties)
    usable = sparks.live & (outputs.constraints <= 0).all(axis=1) & is_usable(merits)
    return jnp.where(usable, merits, sparks.value)


def _local(x: jax.Array, surface: Surface, domain: ScaledDomain) -> jax.Array:
    s = (x - surface.middle[None]) / domain.unit[None] / jnp.where(surface.radius > 0, surface.radius, 1)
    return jnp.clip(s, -_FARTHEST, _FARTHEST)
