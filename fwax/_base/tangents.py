"""Says what a value's derivative is, where JAX would find a wrong one by itself."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.meshes import past_the_border
from fwax._base.types import PyTree

T = TypeVar("T")


@jax.custom_jvp
def moving_with(value: jax.Array, source: jax.Array, factor: jax.Array) -> jax.Array:
    """`value`, with `factor` times the derivative of `source`."""
    # XLA drops this. It makes `vmap` batch the value wherever it batches the derivative.
    return jnp.where(source > factor, value, value)


@moving_with.defjvp
def _tangent_of_source(given: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    value = moving_with(*given)
    return value, jnp.broadcast_to(given[2] * tangents[1], value.shape).astype(value.dtype)


def held_still(function: Callable[[], T]) -> tuple[T, list[jax.Array]]:
    """What `function` gives, with no derivative taken inside it; and the traced real arrays that it closes over."""
    traced, layout = jax.make_jaxpr(function, return_shape=True)()
    constants = [jax.lax.stop_gradient(each) if _is_traced_real(each) else each for each in traced.consts]
    outputs = jax.core.eval_jaxpr(traced.jaxpr, constants)
    return jax.tree.unflatten(jax.tree.structure(layout), outputs), list(filter(_is_traced_real, traced.consts))


def without_derivatives(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose every derivative is NaN. A search only compares values, so JAX would find 0 for most."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> T:
        outputs, inputs = held_still(lambda: function(*arguments))
        source = sum((jnp.sum(past_the_border(each)).real.astype(np.float32) for each in inputs), np.float32(0))
        unknown = np.float32(np.nan)
        return jax.tree.map(lambda leaf: moving_with(leaf, source, unknown) if _is_real(leaf) else leaf, outputs)

    return call


def _is_real(leaf: PyTree) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _is_traced_real(leaf: PyTree) -> bool:
    return isinstance(leaf, jax.core.Tracer) and _is_real(leaf)
