"""Measures the slopes of a fit's residuals at one point, by differences of second order with steps that adapt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import product
from fwax._problems.outcomes import rounding_of
from fwax._problems.space import Space

# The first step, as a share of a variable's size, is this power of the rounding error.
_STEP_POWER = 0.4
# A bend below this power of the rounding error needs no further try.
_BEND_POWER = 0.3
# A variable's size counts as at least this share of its width, or of 1 where a side is open.
_LEAST_SIZE = 0.01
_MOST_TRIES = 4
# From this bend on, a difference says nothing about the slope.
LOST = 0.3
# A step whose effect was faint grows by a factor between these two.
_LEAST_GROWTH, _MOST_GROWTH = 10.0, 1e4
# A step that bent too much shrinks by this factor.
_SHRINKAGE = 0.1
# A step that lost the slope, or failed, shrinks by this factor.
_LOST_SHRINKAGE = 0.01
# A change is faint below this share of a typical residual.
_FAINT = 0.1
# It is also faint below so many rounding errors.
_ROUNDINGS = 1e3


class Jacobian(NamedTuple):
    """Each variable is moved to two `ends` from the `centre`, while the others stay.

    Attributes:
        at_centre, at_ends: The residuals there.
        lacks_centre, lacking: Which of those are still to be evaluated.
        steps, sides: For the present try, the step and the side that both ends lie on, or 0 for one on each.
        changes, units: From each variable's best try, the residuals' change over a step, and that step.
        bends: That try's second difference over its first. It is infinite until there has been one.
    """

    centre: jax.Array
    at_centre: jax.Array
    lacks_centre: jax.Array
    ends: jax.Array
    at_ends: jax.Array
    lacking: jax.Array
    steps: jax.Array
    sides: jax.Array
    tries: jax.Array
    changes: jax.Array
    units: jax.Array
    bends: jax.Array

    @property
    def is_busy(self) -> jax.Array:
        return self.lacks_centre | self.lacking.any()


def unmeasured(space: Space, count: int) -> Jacobian:
    zeros, table = jnp.zeros(space.dim, space.dtype), jnp.zeros((2, space.dim, count), space.dtype)
    ends, none = jnp.stack([zeros, zeros]), jnp.zeros((2, space.dim), bool)
    tries = jnp.zeros(space.dim, np.int32)
    return Jacobian(
        zeros, table[0, 0], none[0, 0], ends, table, none, zeros, zeros, tries, table[0], zeros + 1, zeros + np.inf
    )


def begun(centre: jax.Array, space: Space, residuals: jax.Array) -> Jacobian:
    domain, is_open = space.domain(), space.open_sides().any(axis=0)
    sizes = jnp.maximum(sizes_of(centre, space), _LEAST_SIZE * jnp.where(is_open, 1, domain.width))
    # Where a box has one sign, a small value is a small magnitude, and not a zero with some noise.
    sizes = jnp.where(((domain.lower >= 0) | (domain.upper <= 0)) & (centre != 0), sizes_of(centre, space), sizes)
    steps = rounding_of(residuals) ** _STEP_POWER * jnp.minimum(sizes, domain.width)
    jacobian = unmeasured(space, len(residuals))._replace(centre=centre, lacks_centre=jnp.bool_(True))
    return _tried(jacobian, is_measurable(space), steps, jacobian.sides, space)


def is_measurable(space: Space) -> jax.Array:
    return (space.domain().width > 0) & ~np.asarray(space.flags("integer"))


def sizes_of(x: jax.Array, space: Space) -> jax.Array:
    return jnp.where(space.flags("log"), 1, jnp.abs(x))


def next_points(jacobian: Jacobian, count: int) -> tuple[jax.Array, jax.Array]:
    """The points that it lacks, from the variables with the fewest tries, and which of the `count` rows hold one."""
    fewest = jnp.min(jnp.where(jacobian.lacking.any(axis=0), jacobian.tries, np.iinfo(np.int32).max))
    due = (jacobian.lacking & (jacobian.tries == fewest)[None]).T.ravel()
    rows = jnp.where(due, jnp.cumsum(due, dtype=np.int32) - ~jacobian.lacks_centre, -1).reshape(-1, 2).T
    row = np.arange(count, dtype=np.int32)[:, None]
    x = jnp.where(
        row == rows[:1], jacobian.ends[:1], jnp.where(row == rows[1:], jacobian.ends[1:], jacobian.centre[None])
    )
    return x, jnp.sum(due, dtype=np.int32) + jacobian.lacks_centre > row[:, 0]


def told(jacobian: Jacobian, x: jax.Array, live: jax.Array, residuals: jax.Array) -> Jacobian:
    """Take the residuals of those rows that are points it lacks, wherever in the batch they are."""
    moved = jnp.sum(x != jacobian.centre[None], axis=1)
    is_end = (live & (moved == 1))[None, :, None] & (x[None] == jacobian.ends[:, None]) & jacobian.lacking[:, None]
    is_centre = live & (moved == 0) & jacobian.lacks_centre

    def first_of(hits: jax.Array, old: jax.Array) -> jax.Array:
        is_finite = jnp.isfinite(residuals).all(axis=1, keepdims=True)
        first = (hits & (jnp.cumsum(hits, axis=0, dtype=np.int32) == 1)).T
        found = product(first.astype(x.dtype), jnp.where(is_finite, residuals, 0))
        found = jnp.where((first & ~is_finite.T).any(axis=1, keepdims=True), np.nan, found)
        return jnp.where(first.any(axis=1, keepdims=True), found, old)

    return jacobian._replace(
        at_centre=first_of(is_centre[:, None], jacobian.at_centre[None])[0],
        at_ends=jax.vmap(first_of)(is_end, jacobian.at_ends),
        lacks_centre=jacobian.lacks_centre & ~is_centre.any(),
        lacking=jacobian.lacking & ~is_end.any(axis=1),
    )


def judged(jacobian: Jacobian, goes_on: jax.Array, space: Space) -> Jacobian:
    """Take the slopes of each variable that has both ends, and try it again if they are in doubt or it `goes_on`."""
    is_ready = (jacobian.steps > 0) & ~jacobian.lacking.any(axis=0) & ~jacobian.lacks_centre
    (a, b), eps = (
        (jacobian.ends - jacobian.centre[None]) / jacobian.steps[None],
        rounding_of(jacobian.at_centre),
    )
    first, second = (jacobian.at_ends - jacobian.at_centre[None, None]) / jnp.stack([a, b])[..., None]
    changes = (b[:, None] * first - a[:, None] * second) / (b - a)[:, None]
    rises = length(changes)
    bends = jnp.where(rises == 0, LOST, jnp.minimum(length(first - second) / jnp.abs(b - a) / rises, 1))
    improves = is_ready & (bends < jacobian.bends)
    after = jacobian._replace(
        changes=jnp.where(improves[:, None], changes, jacobian.changes),
        units=jnp.where(improves, jacobian.steps, jacobian.units),
        bends=jnp.where(improves, bends, jacobian.bends),
        tries=jacobian.tries + is_ready.astype(np.int32),
        steps=jnp.where(is_ready, 0, jacobian.steps),
    )

    typical = length(jacobian.at_centre) / max(1, len(jacobian.at_centre)) ** 0.5
    aim = jnp.maximum(typical, _ROUNDINGS * eps * largest_term(after, space) / _FAINT)
    grown = jacobian.steps * jnp.clip(aim / jnp.maximum(rises, aim / _MOST_GROWTH), _LEAST_GROWTH, _MOST_GROWTH)
    own = jnp.where(jacobian.centre == 0, np.inf, eps**_STEP_POWER * sizes_of(jacobian.centre, space))
    shrunk = jnp.where(bends < LOST, _SHRINKAGE * jacobian.steps, jnp.minimum(_LOST_SHRINKAGE * jacobian.steps, own))
    steps = jnp.where(rises <= _FAINT * aim, grown, shrunk)
    steps = jnp.where(~improves & (after.bends < LOST), jnp.sqrt(jacobian.steps) * jnp.sqrt(after.units), steps)
    # Where one end of two has failed, the next try keeps to the other side.
    failed = ~jnp.isfinite(jacobian.at_ends).all(axis=2)
    turns = (failed[0] != failed[1]) & (a * b < 0)
    steps = jnp.where(turns, jacobian.steps, jnp.where(jnp.isnan(bends), _LOST_SHRINKAGE * jacobian.steps, steps))
    sides = jnp.where(turns, jnp.sign(jnp.where(failed[0], b, a)), jacobian.sides)
    is_in_doubt = (after.bends > eps**_BEND_POWER) & (after.tries < _MOST_TRIES)
    return _tried(after, is_ready & (is_in_doubt | goes_on), steps, sides, space)


def largest_term(jacobian: Jacobian, space: Space) -> jax.Array:
    """About the size of the model's largest term, by which its rounding errors go."""
    terms = length(jacobian.changes) * (sizes_of(jacobian.centre, space) / jacobian.units)
    return length(jacobian.at_centre) + jnp.max(jnp.where(jacobian.bends < LOST, terms, 0))


def length(rows: jax.Array) -> jax.Array:
    """The Euclidean length, safe from overflow and underflow."""
    size = jnp.max(jnp.abs(rows), axis=-1, initial=np.finfo(rows.dtype).tiny)
    return size * jnp.sqrt(jnp.sum((rows / size[..., None]) ** 2, axis=-1))


def _tried(jacobian: Jacobian, which: jax.Array, steps: jax.Array, sides: jax.Array, space: Space) -> Jacobian:
    """Begin a try for some variables. Next to a wall, both ends lie on the other side."""
    domain, centre, info = space.domain(), jacobian.centre, np.finfo(jacobian.centre.dtype)
    steps = jnp.minimum(jnp.fmax(steps, 8 * info.eps * jnp.abs(centre) + info.tiny**0.9), domain.width / 4)
    side = jnp.where(centre - steps < domain.lower, 1, jnp.where(centre + steps > domain.upper, -1, sides))
    offsets = jnp.where((side == 0)[None], np.array([[1], [-1]], centre.dtype), jnp.stack([side, 2 * side]))
    ends = jnp.clip(centre[None] + offsets * steps[None], domain.lower[None], domain.upper[None])
    which &= (ends != centre[None]).all(axis=0)
    return jacobian._replace(
        ends=jnp.where(which[None], ends, jacobian.ends),
        lacking=jacobian.lacking | which[None],
        steps=jnp.where(which, steps, jacobian.steps),
        sides=jnp.where(which, sides, jacobian.sides),
    )
