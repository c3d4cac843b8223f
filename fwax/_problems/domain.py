"""The flat box in which algorithms move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Domain(NamedTuple):
    """The box that operators work in: a lower and an upper limit per coordinate.

    Example:
        >>> ops.Domain(jnp.array([0.0, -1.0]), jnp.array([1.0, 3.0])).width.tolist()
        [1.0, 4.0]
    """

    lower: jax.Array
    upper: jax.Array

    @property
    def width(self) -> jax.Array:
        return self.upper - self.lower

    @property
    def unit(self) -> jax.Array:
        """The width, but 1 for a fixed variable, so that one can divide by it."""
        return jnp.where(self.width > 0, self.width, 1)

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    def contains(self, x: jax.Array) -> jax.Array:
        """Which coordinates lie within their limits."""
        lower, upper = self.like(x)
        return (x >= lower) & (x <= upper)

    def clip(self, x: jax.Array) -> jax.Array:
        """Move each coordinate to the nearest value in the box, and NaN to the lower limit."""
        lower, upper = self.like(x)
        x = jnp.where(x > lower, x, lower)
        return jnp.where(x < upper, x, upper)

    def like(self, x: jax.Array) -> "Domain":
        """The same limits with as many axes as `x`, so that they broadcast without implicit rank promotion."""
        return Domain(*(jnp.expand_dims(limit, tuple(range(jnp.ndim(x) - jnp.ndim(limit)))) for limit in self))
