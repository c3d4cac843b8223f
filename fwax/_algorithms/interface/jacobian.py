"""The slopes of a fit's residuals at its answer, by differences of second order with steps that adapt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import length
from fwax._problems.outcomes import rounding_of
from fwax._problems.space import Space
from fwax.operators._probes import Probes

# The first step, as a share of a variable's size, is this power of the rounding error.
_STEP_POWER = 0.4
# A bend below this power of the rounding error needs no further try.
_BEND_POWER = 0.3
# A variable's size counts as at least this share of its width, or of 1 where a side is open.
_LEAST_SIZE = 0.01
MOST_TRIES = 4
# From this bend on, a difference says nothing about the slope.
LOST = 0.3
# A step whose effect was faint grows by at least this factor.
_LEAST_GROWTH = 10.0
# It grows by at most this factor.
_MOST_GROWTH = 1e4
# A step that bent too much shrinks by this factor.
_SHRINKAGE = 0.1
# A step that lost the slope, or failed, shrinks by this factor.
_LOST_SHRINKAGE = 0.01
# A change is faint below this share of a typical residual.
_FAINT = 0.1
# It is also faint below so many rounding errors.
_ROUNDINGS = 1e3


class Jacobian(NamedTuple):
    """A try moves each variable whose slopes are in doubt to two ends.

    Attributes:
        probes: Their rows have the residuals, and then the equalities.
        steps, sides: For the present try, the step and the side that both ends lie on, or 0 for one on each.
        changes, tilts: From each variable's best try, the change of the residuals and of the equalities over a step.
        units: That step.
        bends: That try's second difference over its first. It is infinite until there has been one.
    """

    probes: Probes
    steps: jax.Array
    sides: jax.Array
    tries: jax.Array
    changes: jax.Array
    tilts: jax.Array
    units: jax.Array
    bends: jax.Array

    @property
    def is_busy(self) -> jax.Array:
        return self.probes.lacking.any()

    @property
    def at_centre(self) -> jax.Array:
        return self.probes.residuals[0, : self.changes.shape[1]]


def unmeasured(space: Space, count: int, equalities: int = 0) -> Jacobian:
    zeros, table = jnp.zeros(space.dim, space.dtype), jnp.zeros((1 + 2 * space.dim, count + equalities), space.dtype)
    probes = Probes(zeros, jnp.stack([zeros, zeros]), jnp.zeros(len(table), bool), table)
    changes, tilts = jnp.split(table[: space.dim], [count], axis=1)
    return Jacobian(probes, zeros, zeros, jnp.int32(0), changes, tilts, zeros + 1, zeros + np.inf)


def begun(blank: Jacobian, centre: jax.Array, rounding: jax.Array | float, space: Space) -> Jacobian:
    """The first try at `centre`. `blank` gives the shapes, and `rounding` is the residuals' relative error."""
    domain, is_open = space.domain(), space.open_sides().any(axis=0)
    sizes = jnp.maximum(sizes_of(centre, space), _LEAST_SIZE * jnp.where(is_open, 1, domain.width))
    # Where a box has one sign, a small value is a small magnitude, and not a zero with some noise.
    sizes = jnp.where(((domain.lower >= 0) | (domain.upper <= 0)) & (centre != 0), sizes_of(centre, space), sizes)
    jacobian = unmeasured(space, blank.changes.shape[1], blank.tilts.shape[1])
    probes = jacobian.probes._replace(centre=centre, lacking=jacobian.probes.lacking.at[0].set(True))
    steps = rounding**_STEP_POWER * jnp.minimum(sizes, domain.width)
    return _tried(jacobian._replace(probes=probes), is_measurable(space), steps, jacobian.sides, space)


def is_measurable(space: Space) -> jax.Array:
    return (space.domain().width > 0) & ~np.asarray(space.flags("integer"))


def sizes_of(x: jax.Array, space: Space) -> jax.Array:
    return jnp.where(space.flags("log"), 1, jnp.abs(x))


def judged(jacobian: Jacobian, goes_on: jax.Array | bool, space: Space) -> Jacobian:
    """Take the slopes of a try that is complete, and try again those in doubt, or all if it `goes_on`."""
    probes, count, eps = jacobian.probes, jacobian.changes.shape[1], rounding_of(jacobian.at_centre)
    is_ready, (a, b) = (jacobian.steps > 0) & ~jacobian.is_busy, probes.steps / jacobian.steps[None]
    first, second = probes.changes / jnp.stack([a, b])[..., None]
    changes, tilts = jnp.split((b[:, None] * first - a[:, None] * second) / (b - a)[:, None], [count], axis=1)
    rises = length(changes)
    bends = jnp.where(rises == 0, LOST, jnp.minimum(length((first - second)[:, :count]) / jnp.abs(b - a) / rises, 1))
    norm = length(jacobian.at_centre)
    term = jnp.maximum(
        largest_term(jacobian, length(jacobian.changes), space),
        largest_term(jacobian._replace(units=jacobian.steps, bends=jnp.where(is_ready, bends, LOST)), rises, space),
    )
    # The slopes along a linear variable show no bend, however much rounding hides them.
    blurs = jnp.minimum(np.finfo(term.dtype).eps * term / rises, LOST)
    is_blurred, bends = blurs > bends, jnp.where(blurs > bends, blurs, bends)
    improves = is_ready & (bends < jacobian.bends)
    after = jacobian._replace(
        changes=jnp.where(improves[:, None], changes, jacobian.changes),
        tilts=jnp.where(improves[:, None], tilts, jacobian.tilts),
        units=jnp.where(improves, jacobian.steps, jacobian.units),
        bends=jnp.where(improves, bends, jacobian.bends),
        tries=jacobian.tries + ~jacobian.is_busy,
        steps=jnp.where(is_ready, 0, jacobian.steps),
    )

    aim = jnp.maximum(norm / max(1, count) ** 0.5, _ROUNDINGS * eps * term / _FAINT)
    grown = jacobian.steps * jnp.clip(aim / jnp.maximum(rises, aim / _MOST_GROWTH), _LEAST_GROWTH, _MOST_GROWTH)
    own = jnp.where(probes.centre == 0, np.inf, eps**_STEP_POWER * sizes_of(probes.centre, space))
    shrunk = jnp.where(bends < LOST, _SHRINKAGE * jacobian.steps, jnp.minimum(_LOST_SHRINKAGE * jacobian.steps, own))
    steps = jnp.where(is_blurred | (rises <= _FAINT * aim), grown, shrunk)
    steps = jnp.where(~improves & (after.bends < LOST), jnp.sqrt(jacobian.steps) * jnp.sqrt(after.units), steps)
    # Where one end of two has failed, the next try keeps to the other side.
    failed = ~jnp.isfinite(probes.changes).all(axis=2)
    turns = (failed[0] != failed[1]) & (a * b < 0)
    steps = jnp.where(turns, jacobian.steps, jnp.where(jnp.isnan(bends), _LOST_SHRINKAGE * jacobian.steps, steps))
    sides = jnp.where(turns, jnp.sign(jnp.where(failed[0], b, a)), jacobian.sides)
    is_in_doubt = (after.bends > eps**_BEND_POWER) & (after.tries < MOST_TRIES)
    return _tried(after, is_ready & (is_in_doubt | goes_on), steps, sides, space)


def largest_term(jacobian: Jacobian, rises: jax.Array, space: Space) -> jax.Array:
    """About the length of the model's largest term, by which its rounding errors go. `rises` are those of `changes`."""
    terms = rises * (sizes_of(jacobian.probes.centre, space) / jacobian.units)
    return length(jacobian.at_centre) + jnp.max(jnp.where(jacobian.bends < LOST, terms, 0))


def _tried(jacobian: Jacobian, which: jax.Array, steps: jax.Array, sides: jax.Array, space: Space) -> Jacobian:
    """Begin a try for some variables. Next to a wall, both ends lie on the other side."""
    domain, probes = space.domain(), jacobian.probes
    centre, info = probes.centre, np.finfo(probes.centre.dtype)
    steps = jnp.minimum(jnp.fmax(steps, 8 * info.eps * jnp.abs(centre) + info.tiny**0.9), domain.width / 4)
    side = jnp.where(centre - steps < domain.lower, 1, jnp.where(centre + steps > domain.upper, -1, sides))
    offsets = jnp.where((side == 0)[None], np.array([[1], [-1]], centre.dtype), jnp.stack([side, 2 * side]))
    ends = jnp.clip(centre[None] + offsets * steps[None], domain.lower[None], domain.upper[None])
    which &= (ends != centre[None]).all(axis=0)
    lacking = probes.lacking | jnp.concatenate([np.zeros(1, bool), which, which])
    return jacobian._replace(
        probes=probes._replace(ends=jnp.where(which[None], ends, probes.ends), lacking=lacking),
        steps=jnp.where(which, steps, jacobian.steps),
        sides=jnp.where(which, sides, jacobian.sides),
    )
