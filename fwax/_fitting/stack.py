"""Reads `fit`'s arguments as a stack of data sets, and cuts that into queues of jobs."""

import math
from numbers import Real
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
        if sigma is not None:
            data = data + _module_for(sigma).where(sigma != sigma, np.nan, 0).astype(dtype)
        if np.iscomplexobj(data):  # a measurement is missing as a whole, and its two parts have one deviation
            data = data + 0 * data
            sigma = sigma if sigma is None or np.iscomplexobj(sigma) else sigma * (1 + 1j)
        return Job(numbers, rows(data), None if sigma is None else rows(sigma), x0, inputs)


def as_array(given: PyTree, name: str) -> Array:
    """An array stays as it is, for it may be a file that is larger than the memory."""
    if isinstance(given, np.ndarray | jax.Array) and jnp.issubdtype(given.dtype, np.number):
        return given
    return real_array(given, jnp if is_traced(given) else np, name, may_be_complex=True)


def as_inputs(inputs: PyTree, as_floats: bool = True) -> PyTree:
    """Lists of numbers and columns of tables become arrays, with NaN where masked.

    As for `curve_fit`, integers become floats, which do not wrap around. Inside a dict they stay, to serve as indices.
    """
    if type(inputs) is dict:
        return {name: as_inputs(part, as_floats=False) for name, part in inputs.items()}
    is_list = isinstance(inputs, list | range) and len(inputs) > 0 and all(isinstance(each, Real) for each in inputs)
    if type(inputs) in (tuple, list) and not is_list:
        return type(inputs)(as_inputs(part, as_floats) for part in inputs)
    if not (is_list or isinstance(inputs, np.ndarray) or (hasattr(inputs, "to_numpy") and np.ndim(inputs) == 1)):
        return inputs
    array = _filled(inputs) if np.ma.is_masked(inputs) else np.asarray(inputs)
    return array.astype(float) if as_floats and array.dtype.kind in "iu" else array


def without_gaps(data: Array, own: tuple[int, ...], inputs: PyTree) -> Array:
    """The data, with NaN wherever an array of inputs with an entry for each measurement has one."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, np.ndarray | jax.Array) and leaf.shape in (own, data.shape) and leaf.dtype.kind == "f":
            xp = jnp if is_traced(leaf) else np
            if xp is jnp or np.isnan(leaf).any():
                data = xp.where(xp.isnan(leaf), np.nan, 0).astype(leaf.dtype) + data
    return data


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
        array = _filled(given) if np.ma.is_masked(given) else as_array(given, name)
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
        if size == 1:
            space.encode(structure.unflatten(leaf[0] for leaf in leaves))
        # An earlier result may be the guess for a stack, with NaN for its failures.
        x0 = space.encode_batch(structure.unflatten(_module_for(leaf).nan_to_num(leaf) for leaf in leaves), False)[0]
    inputs = map_in_order(lambda leaf: leaf.reshape(size, *leaf.shape[axes:]), inputs)
    return Stack(shape, data.reshape(size, *data.shape[axes:]), sigma, x0, inputs)


def _filled(masked: np.ma.MaskedArray) -> np.ndarray:
    return np.ma.filled(masked.astype(float), np.nan)


def _module_for(array: Array) -> PyTree:
    return jnp if isinstance(array, jax.Array) else np
