"""A fit's covariance from the slopes of its residuals: s^2 (J^T J)^-1, with s^2 the squares per degree of freedom."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.jacobian import LOST, Jacobian, is_measurable, largest_term, length
from fwax._base.algebra import product
from fwax._problems.space import Space

# A variable's ridge is so many times the error of its slopes.
_RIDGE = 10.0
# It is undetermined if the ridges set this share of its variance.
_MOST_FROM_RIDGE = 0.15
# The residuals' noise is taken to lie between so many rounding errors of the model's largest term.
_LEAST_ROUNDING, _MOST_ROUNDING = 0.25, 100.0
# A variable is on a wall within this share of the error that it would have if it were fitted alone.
_ON_WALL = 0.01
# The slopes hold at a point within so many steps of where they were measured.
_NEAR_IN_STEPS = 3.0
# They also hold within so many standard errors of it.
_NEAR_IN_ERRORS = 0.3


def errors_and_covariance(
    jacobian: Jacobian, x: jax.Array, squares: jax.Array, space: Space
) -> tuple[jax.Array, jax.Array]:
    """For the user's own numbers at the position `x`.

    They are infinite for a variable on a wall or not determined, 0 for a fixed one, and NaN for an integer. All are
    NaN unless the slopes have been measured near `x`.
    """
    domain, is_free, rises = space.domain(), is_measurable(space), length(jacobian.changes)
    has_effect = is_free & (rises > 0)
    directions = jnp.where(has_effect[:, None], jacobian.changes / rises[:, None], 0)
    ridges = jnp.where(has_effect, jnp.minimum(_RIDGE * _errors_of_slopes(jacobian, rises, space), 1), 1)
    inverse = _inverse_of_gram(directions, ridges)
    from_ridge = product(inverse * ridges[None] ** 2, inverse)
    is_determined = has_effect & (jnp.diagonal(from_ridge) < _MOST_FROM_RIDGE * jnp.diagonal(inverse))
    inverse += from_ridge  # undoes the ridge, to first order

    freedom = (len(jacobian.at_centre) - jnp.sum(domain.width > 0)).astype(x.dtype)
    alone = jnp.sqrt(squares / jnp.maximum(freedom, 1)) * (jacobian.units / rises)
    errors = jnp.where(is_determined & (freedom > 0), alone * jnp.sqrt(jnp.diagonal(inverse)), np.inf)
    slack = jnp.maximum(_NEAR_IN_STEPS * jacobian.units, _NEAR_IN_ERRORS * errors)
    is_near = jnp.abs(x - jacobian.centre) <= jnp.where(is_free, slack, 0)
    is_current = jnp.all(is_near & (~is_free | jnp.isfinite(jacobian.bends)))

    pull = -product(directions, jacobian.at_centre) * (jacobian.units / rises)
    margin = jnp.maximum(_ON_WALL * alone, jacobian.units * np.finfo(x.dtype).eps ** 0.25)
    is_on_wall = (x - domain.lower <= margin - jnp.minimum(pull, 0)) | (
        domain.upper - x <= margin + jnp.maximum(pull, 0)
    )
    errors = jnp.where(is_on_wall, np.inf, errors * jnp.where(space.flags("log"), jnp.exp(x), 1))
    errors = jnp.where(is_free & is_current, errors, jnp.where(domain.width > 0, np.nan, 0))
    spreads = jnp.sqrt(jnp.diagonal(inverse))
    correlations = jnp.where(np.eye(len(x), dtype=bool), 1, inverse / spreads[:, None] / spreads[None])
    products, is_fixed = errors[:, None] * errors[None], domain.width == 0
    covariance = jnp.where(jnp.isfinite(products), products * correlations, errors[:, None] + errors[None])
    return errors, jnp.where(is_fixed[:, None] | is_fixed[None], 0, covariance)


def _errors_of_slopes(jacobian: Jacobian, rises: jax.Array, space: Space) -> jax.Array:
    """As shares of the slopes: noise, which the least second difference shows, and what the bend leaves out."""
    rounding = np.finfo(rises.dtype).eps * largest_term(jacobian, space)
    noise = jnp.min(jnp.where(jacobian.bends < LOST, jacobian.bends * rises, np.inf))
    return jnp.clip(noise, _LEAST_ROUNDING * rounding, _MOST_ROUNDING * rounding) / rises + jacobian.bends**2


def _inverse_of_gram(rows: jax.Array, ridges: jax.Array) -> jax.Array:
    """The inverse of rows @ rows.T + diag(ridges^2), by Gram-Schmidt, since that product would lose half the digits."""
    index, eye = jnp.arange(len(rows), dtype=np.int32), jnp.eye(len(rows), dtype=rows.dtype)

    def orthogonalize(place: jax.Array, tables: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        overlaps = product(tables[0], tables[0][place])
        shares = jnp.where(index > place, overlaps / overlaps[place], 0)[:, None]
        return tables[0] - shares * tables[0][place][None], tables[1] - shares * tables[1][place][None]

    first = jnp.concatenate([rows, eye * ridges[None]], axis=1), eye
    orthogonal, recipes = jax.lax.fori_loop(0, len(rows), orthogonalize, first)
    recipes /= length(orthogonal)[:, None]
    return product(recipes.T, recipes)
