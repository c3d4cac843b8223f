"""Helpers for immutable pytrees."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def choose(condition: jax.typing.ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees; the condition lines up with the leading axes of each leaf."""

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing), a, b)

    return jax.tree.map(pick, if_true, if_false)


def is_traced(*values: Any) -> bool:
    """Whether any of the values is only known when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def unchecked(cls: type[T], **fields: Any) -> T:
    """Make an instance without validation, since JAX rebuilds pytrees around arbitrary leaves."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


@jax.tree_util.register_static
class Static:
    """Lets any object be part of a compilation's key: by value if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: tuple[Any, ...] = (type(value), value)
        except TypeError:
            self._key = (id(value),)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Static, (self.value,)

    def __repr__(self) -> str:
        return repr(self.value)
