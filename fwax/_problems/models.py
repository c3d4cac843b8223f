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


@jax.tree_util.register_static
class Tie(Held):
    """Stands for a flax variable that the point also holds earlier on. Its `value` is that variable's number."""

    def __reduce__(self) -> tuple[object, ...]:
        return Tie, (self.value,)

    def differs_from(self, value: PyTree) -> bool:
        return False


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


def is_flax_variable(node: object) -> bool:
    return _is_a(node, "flax", "Variable")


def is_model_state(node: object) -> bool:
    """Whether a model keeps this for itself, as it does a batch's statistics, where parameters are trained."""
    is_equinox_state = _is_a(node, "equinox", "State") or _is_a(node, "equinox", "StateIndex")
    return is_equinox_state or (is_flax_variable(node) and not _is_a(node, "flax", "Param"))


def _is_a(node: object, package: str, name: str) -> bool:
    """`isinstance`, with no need to import the package."""
    return any(kind.__name__ == name and _package(kind) == package for kind in type(node).__mro__)


def with_ties(point: PyTree) -> PyTree:
    """The point with a `Tie` wherever it holds one of flax's variables a second time."""
    variables = filter(is_flax_variable, jax.tree.leaves(point, is_leaf=is_flax_variable))
    identities = iter([*map(id, variables)])
    seen: list[int] = []

    def read(node: PyTree) -> PyTree:
        if is_flax_variable(node):
            if (identity := next(identities)) in seen:
                return Tie(seen.index(identity))
            seen.append(identity)
        return node

    return jax.tree.map(read, keeping_order(point), is_leaf=is_flax_variable)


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
    return with_held(map_models(lambda model: map_in_order(as_jax, model), with_ties(point)))


def with_held(point: PyTree, batch: tuple[int, ...] = ()) -> PyTree:
    """The point as the user knows it. In a batch of points, held arrays are repeated, so that `vmap` can take it."""

    def released(leaf: PyTree) -> PyTree:
        if type(leaf) is not Held:
            return leaf
        if not (batch and is_array(value := leaf.value)):
            return leaf.value
        return (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, batch + value.shape)

    point = jax.tree.map(released, keeping_order(point), is_leaf=is_held)
    nodes, structure = jax.tree.flatten(keeping_order(point), lambda node: is_held(node) or is_flax_variable(node))
    variables = [*filter(is_flax_variable, nodes)]
    return jax.tree.unflatten(structure, [variables[node.value] if is_held(node) else node for node in nodes])
