"""Matrix products at full precision, which is not every device's default."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import Array


def dot(a: Array, b: Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")


def total(terms: jax.Array) -> jax.Array:
    """The sum over the last axis. On a CPU, XLA splits a long formula that feeds `jnp.sum` into many passes."""
    return dot(terms, np.ones(terms.shape[-1], terms.dtype))
