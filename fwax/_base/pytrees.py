"""Helpers for immutable pytrees."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp

from fwax._base.types import PyTree

T = TypeVar("T")


def choose(condition: jax.typing.ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees; the condition lines up with the leading axes of each leaf."""

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing), a, b)

    return jax.tree.map(pick, if_true, if_false)


def is_traced(*values: PyTree) -> bool:
    """Whether any of the values is only known when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def unchecked(cls: type[T], **fields: object) -> T:
    """Make an instance without validation, since JAX rebuilds pytrees around arbitrary leaves."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


@jax.tree_util.register_static
class Static:
    """Lets any object be part of a compilation's key: by value if hashable, else by identity."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        try:
            hash(value)
            self._key: tuple[object, ...] = (type(value), value)
        except TypeError:
            self._key = (id(value),)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple[object, ...]:
        return Static, (self.value,)

    def __repr__(self) -> str:
        return repr(self.value)


@jax.tree_util.register_pytree_with_keys_class
class _DictInOrder:
    """Flattens in sorted order, as a dict does, but comes back as a plain dict in its own order."""

    def __init__(self, items: dict[Hashable, PyTree]) -> None:
        self.items = items

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], tuple[Hashable, ...]]:
        names = sorted(self.items)  # type: ignore[type-var]
        return [(jax.tree_util.DictKey(name), self.items[name]) for name in names], tuple(self.items)

    @classmethod
    def tree_unflatten(cls, order: tuple[Hashable, ...], children: Iterable[PyTree]) -> dict[Hashable, PyTree]:
        found = dict(zip(sorted(order), children, strict=True))  # type: ignore[type-var]
        return {name: found[name] for name in order}


def keeping_order(tree: PyTree) -> PyTree:
    """`tree`, such that flattening and rebuilding it once leaves its dicts' keys unsorted."""

    def is_dict(node: object) -> bool:
        return type(node) is dict

    def wrapped(node: PyTree) -> PyTree:
        return _DictInOrder({name: keeping_order(item) for name, item in node.items()}) if is_dict(node) else node

    return jax.tree.map(wrapped, tree, is_leaf=is_dict)


def leaves_in_order(tree: PyTree) -> list[PyTree]:
    """`jax.tree.leaves`, with the entries of each dict in its own order."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict)
    return [leaf for node in nodes for leaf in (leaves_in_order([*node.values()]) if type(node) is dict else [node])]


def map_in_order(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`jax.tree.map` that keeps the order of dicts."""
    return jax.tree.map(function, keeping_order(tree))
