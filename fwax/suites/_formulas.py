"""Textbook functions that several suites share. Each reduces the last axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.products import dot, total

_SINE_TERMS = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


@dataclass(frozen=True)
class SuiteFunction:
    """A suite's objective. Equal settings compare equal, so they share compiled code and can be pickled."""

    formula: Callable[..., jax.Array]
    settings: tuple[Any, ...]
    dim: int

    def __call__(self, x: jax.typing.ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"{self} takes points of {self.dim} coordinates, not shape {x.shape}")
        return self.formula(x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float), *self.settings)

    def __repr__(self) -> str:
        return f"{self.formula.__module__.rpartition('._')[2]}{self.settings}"


def like(x: jax.Array, constant: Any) -> np.ndarray:
    """A constant in the precision of `x`, with as many axes, so that nothing is promoted."""
    array = np.asarray(constant, x.dtype)
    return array.reshape((1,) * (x.ndim - array.ndim) + array.shape)


def times(x: jax.Array, matrix: np.ndarray) -> jax.Array:
    """Row vectors times a matrix, in their own precision."""
    return dot(x, matrix.astype(x.dtype))


def average(terms: jax.Array) -> jax.Array:
    return total(terms) / terms.shape[-1]


def _sine_near_zero(r: jax.Array) -> jax.Array:
    # A Taylor series vectorises, unlike the library sine, and is exact to rounding for |r| <= 1/2.
    terms = _SINE_TERMS if r.dtype == np.float64 else _SINE_TERMS[:7]
    square, series = r * r, jnp.full_like(r, terms[-1])
    for term in reversed(terms[:-1]):
        series = series * square + term
    return series * r


def sin_pi(z: jax.Array) -> jax.Array:
    """sin(pi z)."""
    r = z - 2 * jnp.round(z / 2)
    return _sine_near_zero(jnp.where(jnp.abs(r) > 0.5, jnp.where(r > 0, 1 - r, -1 - r), r))


def sin_pi_squared(z: jax.Array) -> jax.Array:
    """sin(pi z)^2, which is (1 - cos(2 pi z)) / 2 without the cancellation."""
    return _sine_near_zero(z - jnp.round(z)) ** 2


def sphere(z: jax.Array) -> jax.Array:
    return total(z * z)


def elliptic(z: jax.Array) -> jax.Array:
    return total(like(z, np.logspace(0, 6, z.shape[-1])) * z * z)


def schwefel_1_2(z: jax.Array) -> jax.Array:
    return sphere(jnp.cumsum(z, axis=-1))


def rosenbrock_term(a: jax.Array, b: jax.Array) -> jax.Array:
    return 100 * (a * a - b) ** 2 + (a - 1) ** 2


def rosenbrock(z: jax.Array) -> jax.Array:
    return total(rosenbrock_term(z[..., :-1], z[..., 1:]))


def rastrigin(z: jax.Array) -> jax.Array:
    return total(z * z + 20 * sin_pi_squared(z))


def griewank(z: jax.Array) -> jax.Array:
    turns = z * like(z, 1 / (2 * np.pi * np.sqrt(np.arange(1, z.shape[-1] + 1))))
    return 1 - jnp.prod(1 - 2 * sin_pi_squared(turns), axis=-1) + sphere(z) / 4000


def ackley(z: jax.Array, ripple: Callable[[jax.Array], jax.Array] = sin_pi_squared) -> jax.Array:
    radius = jnp.sqrt(average(z * z))
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * average(ripple(z)))
