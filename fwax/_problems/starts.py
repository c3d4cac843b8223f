"""Reads the search space off `x0`, where there are no bounds."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import warn
from fwax._base.pytrees import keeping_order, map_in_order
from fwax._base.types import Bounds, DType, Point, PyTree
from fwax._problems.models import (
    Held,
    is_array,
    is_float_array,
    is_library_layer,
    is_model,
    is_model_state,
    is_never_searched,
    with_ties,
)
from fwax._problems.variables import Box, as_numbers, with_leaf_dtype

_LINEN_STATISTICS = jax.tree_util.DictKey("batch_stats")


def open_bounds(x0: Point, dtype: DType | None) -> tuple[Bounds, DType | None]:
    """Bounds with no limits in the structure of `x0`, and the search's dtype. A list of numbers counts as one array."""
    if x0 is None:
        raise ValueError("without bounds, fwax needs x0 to start from; give one or both")
    x0 = keeping_order(_with_state_held(with_ties(x0.to_numpy() if hasattr(x0, "to_numpy") else x0)))
    arrays = [leaf for leaf in jax.tree.leaves(x0, is_leaf=_is_nested_numbers) if is_float_array(leaf)]
    precision = _precision(arrays, is_tree=not is_array(x0)) if dtype is None else dtype
    integers: list[str] = []

    def box(path: jax.tree_util.KeyPath, leaf: PyTree, in_model: bool = False) -> Box:
        variable = Box(-np.inf, np.inf, as_numbers(f"x0{jax.tree_util.keystr(path)}", leaf, argument="").shape)
        size = leaf.dtype.itemsize if is_float_array(leaf) else 8
        would_widen = precision is None and not is_array(x0) and not isinstance(leaf, np.generic)
        is_kept = size < 4 or (size == 4 and dtype is None and (in_model or would_widen))
        return with_leaf_dtype(variable, leaf.dtype.name if is_kept else "any" if in_model and is_array(leaf) else "")

    def read(path: jax.tree_util.KeyPath, node: PyTree) -> Bounds:
        if is_model(node) and (is_library_layer(node) or any(map(is_float_array, jax.tree.leaves(node)))):
            return jax.tree.map_with_path(
                lambda rest, leaf: box(path + rest, leaf, True) if _is_parameter(leaf) else Held(leaf),
                keeping_order(node),
            )
        if is_model(node):
            return jax.tree.map_with_path(lambda rest, leaf: read(path + rest, leaf), node, is_leaf=_is_nested_numbers)
        if is_never_searched(node):
            return Held(node)
        if isinstance(node, int) or (is_array(node) and jnp.issubdtype(node.dtype, jnp.integer)):
            integers.append(f"x0{jax.tree_util.keystr(path)}")
        return box(path, node)

    bounds = jax.tree.map_with_path(read, x0, is_leaf=lambda node: _is_nested_numbers(node) or is_model(node))
    if not jax.tree.leaves(bounds):
        raise ValueError(f"x0 holds no real numbers to search: {x0!r:.80}. Functions, keys and booleans are held fixed")
    if integers and arrays:
        warn(
            f"{integers[0]} is an integer, but is searched as a real number. Write it as a float if that is meant; "
            "otherwise pass it in args, or give bounds with fwax.Box(low, high, integer=True)"
        )
    return bounds, precision


def _with_state_held(x0: Point) -> Point:
    """flax's linen keeps a model's statistics in a dict, under a name of its own."""

    def read(path: jax.tree_util.KeyPath, node: PyTree) -> PyTree:
        return map_in_order(Held, node) if is_model_state(node) or _LINEN_STATISTICS in path else node

    return jax.tree.map_with_path(read, keeping_order(x0), is_leaf=is_model_state)


def _is_parameter(leaf: PyTree) -> bool:
    """A complex array counts, so that it is refused and not left as it is in silence."""
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.size > 0


def _precision(arrays: Sequence[PyTree], is_tree: bool) -> str | None:
    """JAX arrays decide first. One NumPy array is searched in float64, as in SciPy, but a pytree of them is weights."""
    deciding = [each for each in arrays if isinstance(each, jax.Array)] or [
        each for each in arrays if is_tree and each.ndim
    ]
    return "float32" if deciding and all(each.dtype.itemsize <= 4 for each in deciding) else None


def _is_nested_numbers(node: Point) -> bool:
    if type(node) not in (list, tuple) or not node:
        return False
    is_regular = all(map(_is_nested_numbers, node)) and len({np.shape(item) for item in node}) == 1
    return is_regular or all(map(np.isscalar, node))
