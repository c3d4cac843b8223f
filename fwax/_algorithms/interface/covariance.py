"""A fit's covariance from the slopes J of its residuals: s^2 (J^T J)^-1, with s the deviation of their noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.jacobian import LOST, Jacobian, is_measurable, largest_term
from fwax._base.algebra import diagonal, length, product
from fwax._base.types import Numbers
from fwax._problems.space import Space

# A variable's ridge is so many times the error of its slopes.
_RIDGE = 10.0
# It is undetermined if the ridges set this share of its variance.
_MOST_FROM_RIDGE = 0.15
# The residuals' rounding is taken to be at least so many units in the last place of the model's largest term.
_LEAST_ROUNDING = 0.25
# It is taken to be at most so many.
_MOST_ROUNDING = 100.0
# A variable is on a wall within this share of the error that it would have if it were fitted alone.
_ON_WALL = 0.01
# The slopes hold at a point within so many steps of where they were measured.
_NEAR_IN_STEPS = 3.0
# They also hold within so many standard errors of it.
_NEAR_IN_ERRORS = 0.3
# A point is stationary if the best step from it would gain less than this share of a typical square.
_STATIONARY = 0.1
# In judging that, a fit counts as having at least so many degrees of freedom.
_LEAST_FREEDOM = 50
# An equality weighs as much as a residual times this power of the rounding error.
_EQUALITY_POWER = -0.5


class Errors(NamedTuple):
    """For the user's own numbers, and flat. The covariance is in the order in which the user gave the bounds.

    They are infinite for a variable on a wall or not determined, 0 for a fixed one, and NaN for an integer. All are NaN
    unless the fit has `converged`, and the slopes have been measured near its answer.
    """

    errors: Numbers
    covariance: Numbers
    converged: Numbers


def errors_at(
    x: jax.Array,
    norm: jax.Array,
    jacobian: Jacobian,
    has_converged: jax.Array,
    space: Space,
    deviation: float | None = None,
) -> Errors:
    """Slopes can show that a fit has converged, even if its search could not tell.

    Args:
        norm: The length of the residuals at `x`.
        deviation: That of the noise, if it is known. Otherwise it is estimated from the residuals.
    """
    domain, is_free, rises = space.domain(), is_measurable(space), length(jacobian.changes)
    eps = float(np.finfo(x.dtype).eps)
    has_effect = is_free & (rises > eps**2 * jnp.max(rises))
    directions = jnp.where(has_effect[:, None], jacobian.changes / rises[:, None], 0)
    rounding = _rounding(jacobian, rises, space)
    ridges = jnp.where(has_effect, jnp.minimum(_RIDGE * (rounding / rises + jacobian.bends**2), 1), 1)
    ties = _ties(jacobian, jnp.where(has_effect, rises, np.inf)) * eps**_EQUALITY_POWER
    inverse = _inverse_of_gram(jnp.concatenate([directions, ties], axis=1), ridges)
    from_ridge = product(inverse * ridges[None] ** 2, inverse)
    is_determined = has_effect & (diagonal(from_ridge) < _MOST_FROM_RIDGE * diagonal(inverse))
    inverse += from_ridge  # undoes the ridge, to first order
    spreads = jnp.sqrt(diagonal(inverse))

    # A row that is 0 and has no slope is padding, and no measurement.
    count = jnp.sum((jacobian.at_centre != 0) | (jacobian.changes != 0).any(axis=0)) + jnp.sum(ties.any(axis=0))
    freedom = (count - jnp.sum(domain.width > 0)).astype(x.dtype)
    noise = norm / jnp.sqrt(jnp.maximum(freedom, 1)) if deviation is None else deviation
    alone = noise / rises * jacobian.units
    errors = jnp.where(is_determined & ((freedom > 0) | (deviation is not None)), alone * spreads, np.inf)
    is_tied = spreads < _RIDGE * eps**-_EQUALITY_POWER
    slack = jnp.maximum(_NEAR_IN_STEPS * jacobian.units, _NEAR_IN_ERRORS * errors)
    is_near = jnp.abs(x - jacobian.probes.centre) <= jnp.where(is_free, slack, 0)
    is_current = jnp.all(is_near & (~is_free | jnp.isfinite(jacobian.bends)))

    pulls = -product(directions, jacobian.at_centre / (norm + np.finfo(x.dtype).tiny))
    moves = jnp.where(has_effect & ~ties.any(axis=1), pulls * norm / rises * jacobian.units, 0)
    margin = jnp.maximum(_ON_WALL * alone, jacobian.units * eps**0.25)
    is_on_wall = (x - domain.lower <= margin - jnp.minimum(moves, 0)) | (
        domain.upper - x <= margin + jnp.maximum(moves, 0)
    )
    is_on_wall |= jacobian.sides * moves < -jacobian.units  # the fit is pressed against points that fail
    pulls = jnp.where(jnp.where(pulls > 0, domain.upper - x, x - domain.lower) <= margin, 0, pulls)
    gain = jnp.sum(pulls * product(inverse, pulls))
    is_stationary = (gain <= _STATIONARY / jnp.maximum(freedom, _LEAST_FREEDOM)) | (norm <= _RIDGE * rounding)
    converged = has_converged | (is_stationary & is_current & has_effect.any())

    errors = jnp.where(is_tied, 0, jnp.where(is_on_wall, np.inf, errors * jnp.where(space.flags("log"), jnp.exp(x), 1)))
    errors = jnp.where(is_free & is_current & converged, errors, jnp.where(domain.width > 0, np.nan, 0))
    correlations = jnp.where(np.eye(len(x), dtype=bool), 1, inverse / spreads[:, None] / spreads[None])
    products, is_fixed = errors[:, None] * errors[None], errors == 0
    covariance = jnp.where(jnp.isfinite(products), products * correlations, errors[:, None] + errors[None])
    covariance, order = jnp.where(is_fixed[:, None] | is_fixed[None], 0, covariance), space.users_order()
    return Errors(errors, covariance if np.all(np.diff(order) > 0) else covariance[order][:, order], converged)


def _rounding(jacobian: Jacobian, rises: jax.Array, space: Space) -> jax.Array:
    """The length of the residuals' rounding errors, which the least second difference shows."""
    usual = np.finfo(rises.dtype).eps * largest_term(jacobian, rises, space)
    seen = jnp.min(jnp.where(jacobian.bends < LOST, jacobian.bends * rises, np.inf))
    return jnp.clip(seen, _LEAST_ROUNDING * usual, _MOST_ROUNDING * usual)


def _ties(jacobian: Jacobian, rises: jax.Array) -> jax.Array:
    """A column of length 1 for each equality: its slopes, in units in which each variable's own have length 1."""
    tilts = jnp.nan_to_num(jacobian.tilts / rises[:, None])
    return jnp.nan_to_num(tilts / length(tilts.T)[None])


def _inverse_of_gram(rows: jax.Array, ridges: jax.Array) -> jax.Array:
    """The inverse of rows @ rows.T + diag(ridges^2), by Gram-Schmidt, since that product would lose half the digits."""
    index, eye = jnp.arange(len(rows), dtype=np.int32), jnp.eye(len(rows), dtype=rows.dtype)

    def orthogonalize(place: jax.Array, tables: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        overlaps = product(tables[0], tables[0][place])
        shares = jnp.where(index > place, overlaps / overlaps[place], 0)[:, None]
        return tables[0] - shares * tables[0][place][None], tables[1] - shares * tables[1][place][None]

    first = jnp.concatenate([rows, eye * ridges[None]], axis=1), eye
    orthogonal, recipes = jax.lax.fori_loop(0, len(rows) - 1, orthogonalize, first)
    recipes *= jax.lax.rsqrt(jnp.sum(orthogonal**2, axis=1, keepdims=True))
    return product(recipes.T, recipes)
