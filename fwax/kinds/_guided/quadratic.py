"""Fits quadratic models to scattered points, changing their curvature as little as the points allow.

The least change is Powell's (2004). Here it is a regression with a polynomial kernel, whose cubic and quartic terms
take up what a quadratic cannot explain, so that far points count for less and no arrangement of points is singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import product, solve_quasidefinite
from fwax._base.layout import materialized
from fwax._base.products import total

_CUBIC = 0.03  # this is the cubic terms' variance, against 1 for a change of curvature
_QUARTIC = 3e-4  # this is the quartic terms' variance
_ROUGHNESS = 1e-5  # a point's own variance is this share of those terms' variance there
_NOISE = 1e-7  # it has this much more, however near it is
_LOYALTY = 0.3  # the belief that the earlier curvature still holds has this weight
_ROUNDING = 30  # values are uncertain by so many units in the last place


class Quadratics(NamedTuple):
    """Functions near the origin: level + slope @ s + s @ curvature @ s / 2, with the function's axis first."""

    level: jax.Array
    slope: jax.Array
    curvature: jax.Array

    def at(self, s: jax.Array) -> jax.Array:
        return self.level + product(self.slope + product(self.curvature, s) / 2, s)


def fit(
    s: jax.Array, values: jax.Array, trust: jax.Array, curvature: jax.Array, flat: jax.Array
) -> tuple[Quadratics, jax.Array]:
    """Models of `values` (functions, points) at the points `s`, and the covariance of the error in their slopes.

    Args:
        s: Lengths near 1 are the ones that matter.
        trust: From 1 for a point to be met exactly, to 0 for one to be left out.
        curvature: The earlier models'.
        flat: The precision with which the slopes are known to be 0, as a matrix.
    """
    (count, dim), dtype, functions = s.shape, s.dtype, len(values)
    eps, used = float(np.finfo(dtype).eps), trust > 0
    # Each equation is divided by its point's length to the fourth, which keeps the system balanced.
    near = jnp.where(used, jax.lax.rsqrt(jnp.maximum(total(s * s), 1)), 0)
    unit = s * near[:, None]
    kernel = materialized(_kernel, unit, near, trust)
    linear = jnp.pad(s, ((0, 0), (1, 0)), constant_values=1) * near[:, None] ** 4
    prior = jnp.pad(flat, ((1, 0), (1, 0))) + eps**0.5 * jnp.eye(dim + 1, dtype=dtype)
    system = jnp.concatenate([jnp.concatenate(row, axis=1) for row in ((kernel, linear), (linear.T, -prior))])

    values, bends = values * near[None] ** 4, total(product(unit[None], curvature) * unit[None]) * near[None] ** 2 / 2
    size = jnp.maximum(jnp.max(jnp.abs(values) + jnp.abs(bends), axis=1, keepdims=True), np.finfo(dtype).tiny)
    sides = jnp.pad(jnp.concatenate([values / size, bends / size]), ((0, 0), (0, dim + 1)))
    slopes = jnp.eye(dim, len(system), count + 1, dtype)
    solved = solve_quasidefinite(system, jnp.concatenate([sides, slopes]).T).T
    of_values, of_bends = parts = solved[: 2 * functions].reshape(2, functions, -1)

    # The earlier curvature is kept only as far as the points bear it out.
    earlier = _LOYALTY * total((curvature / size[:, None]).reshape(functions, -1) ** 2) / dim**2 + eps
    agreed, whole = total(parts * sides[None, functions:]) + earlier[None]
    kept = jnp.clip(agreed / whole, 0, 1)
    terms = (of_values - kept[:, None] * of_bends) * size
    change = 2 * product(unit.T[None] * (terms[:, :count] * near[None] ** 2)[:, None], unit[None])
    models = Quadratics(terms[:, count], terms[:, count + 1 :], kept[:, None, None] * curvature + change)
    return models, -solved[2 * functions :, count + 1 :]


def _kernel(unit: jax.Array, near: jax.Array, trust: jax.Array) -> jax.Array:
    """The covariances of the terms beyond the linear ones, with each point's noise on the diagonal."""
    eps, inner, both = float(np.finfo(unit.dtype).eps), product(unit, unit.T), near[:, None] * near[None]
    kernel = inner**2 * (both**2 + inner * (_CUBIC * both + _QUARTIC * inner))
    noise = kernel * (_ROUNDING * eps + _ROUGHNESS + 1 / jnp.maximum(trust, eps) - 1)[None] + _NOISE * both**4
    noise = jnp.where(trust[None] > 0, noise + _ROUNDING * eps * _QUARTIC, 1)
    return kernel + jnp.where(jnp.eye(len(unit), dtype=bool), noise, 0)
