"""Lets a model be a point. What is not a parameter is held fixed, and each parameter keeps its dtype."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import Static, is_traced, keeping_order, map_in_order
from fwax._base.stream import as_numpy, is_key
from fwax._base.types import PyTree

_MODEL_LIBRARIES = ("equinox", "flax")


@jax.tree_util.register_static
class Held:
    """Stands for a leaf that is not searched. It is static, so fwax's own code sees only the variables."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        by_content = is_array(value) and not is_traced(value)
        self._key = (
            (type(value), str(value.dtype), value.shape, as_numpy(value).tobytes()) if by_content else Static(value)
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._key == other._key

    def __reduce__(self) -> tuple[object, ...]:
        return Held, (self.value,)

    def __repr__(self) -> str:
        return f"Held({self.value!r})"

    def differs_from(self, value: PyTree) -> bool:
        """Whether `value` is known to be another number or array."""
        if is_traced(self.value, value) or not (is_array(self.value) or np.isscalar(self.value)):
            return False
        mine, theirs = (as_numpy(each) if is_array(each) else each for each in (self.value, value))
        return not np.array_equal(mine, theirs)


def is_held(node: object) -> bool:
    return isinstance(node, Held)


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_float_array(leaf: PyTree) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_model(node: object) -> bool:
    """Whether this is a pytree from equinox or flax, or any other that can be called."""
    is_candidate = callable(node) or any(_package(kind) in _MODEL_LIBRARIES for kind in type(node).__mro__)
    return is_candidate and not jax.tree_util.all_leaves([node])


def is_library_layer(node: object) -> bool:
    """Whether this is one of equinox's or flax's own layers, whose Python numbers are settings."""
    return callable(node) and _package(type(node)) in _MODEL_LIBRARIES


def tied_parameters(model: PyTree) -> list[str]:
    """The first two places in a flax model that hold one and the same parameter. A pytree cannot keep that tie."""

    def is_variable(node: object) -> bool:
        return any(kind.__name__ == "Param" and _package(kind) == "flax" for kind in type(node).__mro__)

    places: dict[int, list[str]] = {}
    for path, node in jax.tree.leaves_with_path(model, is_leaf=is_variable):
        if is_variable(node):
            places.setdefault(id(node), []).append(jax.tree_util.keystr(path))
    return next((found[:2] for found in places.values() if len(found) > 1), [])


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def is_never_searched(leaf: PyTree) -> bool:
    """Functions, strings, booleans and keys, old-style keys too."""
    if not is_array(leaf):
        return callable(leaf) or isinstance(leaf, bool | str | np.dtype)
    is_raw_key = isinstance(leaf, jax.Array) and leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,)
    return is_key(leaf) or is_raw_key or leaf.dtype == bool or not leaf.size


def map_models(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`tree` with each of its outermost models replaced."""
    return jax.tree.map(lambda node: function(node) if is_model(node) else node, keeping_order(tree), is_leaf=is_model)


def with_jax_parameters(point: PyTree) -> PyTree:
    """The point with JAX arrays in its models, whose layers may not work on NumPy's. float64 ones would lose digits."""

    def as_jax(leaf: PyTree) -> PyTree:
        return jnp.asarray(leaf) if is_float_array(leaf) and leaf.dtype.itemsize <= 4 else leaf

    if not any(map(is_model, jax.tree.leaves(point, is_leaf=is_model))):
        return point
    return map_models(lambda model: map_in_order(as_jax, model), point)


def with_held(point: PyTree, batch: tuple[int, ...] = ()) -> PyTree:
    """The point as the user knows it. In a batch of points, held arrays are repeated, so that `vmap` can take it."""

    def released(leaf: PyTree) -> PyTree:
        value = leaf.value if is_held(leaf) else leaf
        if not (is_held(leaf) and batch and is_array(value)):
            return value
        return (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, batch + value.shape)

    return jax.tree.map(released, keeping_order(point), is_leaf=is_held)
