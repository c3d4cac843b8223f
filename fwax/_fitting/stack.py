"""Reads `fit`'s arguments as a stack of data sets, and cuts that into queues of jobs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import is_traced, map_in_order
from fwax._base.types import Array, DType, Point, PyTree
from fwax._fitting.work import Job
from fwax._problems.outcomes import real_array
from fwax._problems.residuals import raveled
from fwax._problems.space import Space


class Stack(NamedTuple):
    """`shape` is that of the separate fits. The arrays have one axis for them all, and are read only as needed."""

    shape: tuple[int, ...]
    data: Array
    sigma: Array | None
    x0: Array | None
    inputs: PyTree

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def queue(self, first: int, length: int, dtype: DType) -> Job:
        """So many jobs from the `first` on. Where the stack ends, its last job is repeated."""
        numbers = np.arange(first, first + length, dtype=np.int32)

        def cut(table: Array) -> Array:
            return (
                table[first : first + length] if first + length <= self.size else table[numbers.clip(max=self.size - 1)]
            )

        def rows(table: Array) -> Array:
            xp = _module_for(table)
            return raveled(real_array(table, xp, "data", may_be_complex=True), xp, (length,))[0].astype(dtype)

        data, sigma, x0, inputs = jax.tree.map(cut, self[1:])
        if np.iscomplexobj(data):  # a measurement is missing as a whole, and its two parts have one deviation
            data = data + 0 * data
            sigma = sigma if sigma is None or np.iscomplexobj(sigma) else sigma * (1 + 1j)
        return Job(numbers, rows(data), None if sigma is None else rows(sigma), x0, inputs)


def as_array(given: PyTree, name: str) -> Array:
    """An array stays as it is, for it may be a file that is larger than the memory."""
    if isinstance(given, np.ndarray | jax.Array) and jnp.issubdtype(given.dtype, np.number):
        return given
    return real_array(given, jnp if is_traced(given) else np, name, may_be_complex=True)


def as_inputs(inputs: PyTree) -> PyTree:
    """A list of numbers, or a column of a table, becomes an array. All else reaches the model as it is."""

    def is_column(node: PyTree) -> bool:
        is_series = hasattr(node, "to_numpy") and np.ndim(node) == 1
        return is_series or (
            isinstance(node, list | range) and len(node) > 0 and all(map(np.isreal, node)) and np.ndim(node[0]) == 0
        )

    return jax.tree.map(lambda node: np.asarray(node) if is_column(node) else node, inputs, is_leaf=is_column)


def axes_of_inputs(data: Array, inputs: PyTree) -> int:
    """How many axes the stack has, if each fit has its own inputs: all that they share with the data, but the last."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(inputs)]
    shared = [count for count in range(1, data.ndim) if all(shape[:count] == data.shape[:count] for shape in shapes)]
    if not shared or not shapes:
        raise ValueError(
            "with inputs_per_fit=True, every array of inputs needs the leading axes of a stack of data, but the data "
            f"have shape {data.shape} and the inputs {', '.join(map(str, shapes)) or 'have no array'}"
        )
    return shared[-1]


def read_stack(data: Array, axes: int, sigma: PyTree, x0: Point, inputs: PyTree, space: Space) -> Stack:
    """`inputs` are None unless they differ by fit."""
    shape, size = data.shape[:axes], math.prod(data.shape[:axes])
    if not data.size:
        raise ValueError(f"there are no data: they have shape {data.shape}")

    def for_each(name: str, given: PyTree, own: tuple[int, ...]) -> Array:
        array = as_array(given, name)
        try:
            return _module_for(array).broadcast_to(array, shape + own).reshape(size, *own)
        except ValueError:
            raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {shape + own}") from None

    sigma = None if sigma is None else for_each("sigma", sigma, data.shape[axes:])
    if x0 is not None:
        like = jax.eval_shape(space.decode_variables, jax.ShapeDtypeStruct((space.dim,), space.dtype))
        structure: PyTree = jax.tree.structure(like)
        try:
            pairs = zip(jax.tree.leaves_with_path(like), structure.flatten_up_to(x0), strict=True)
        except (ValueError, TypeError):
            raise ValueError(f"x0 must have the structure of bounds, {structure}, not {x0!r:.80}") from None
        leaves = [for_each(f"x0{jax.tree_util.keystr(path)}", given, each.shape) for (path, each), given in pairs]
        x0 = space.encode_batch(structure.unflatten(leaves))[0]
    inputs = map_in_order(lambda leaf: leaf.reshape(size, *leaf.shape[axes:]), inputs)
    return Stack(shape, data.reshape(size, *data.shape[axes:]), sigma, x0, inputs)


def _module_for(array: Array) -> PyTree:
    return jnp if isinstance(array, jax.Array) else np
