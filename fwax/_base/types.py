"""Names for kinds of value. Those that stand for `Any` are shaped by the user, which no static type can follow."""

import os
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | Array  # a number, which may be traced
DType: TypeAlias = jax.typing.DTypeLike
FilePath: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = int | Array | np.random.Generator | np.random.RandomState | None

PyTree: TypeAlias = Any
Bounds: TypeAlias = Any  # (low, high) pairs, a Box, a Choice, or a pytree of these
Point: TypeAlias = Any  # values of the variables, shaped like the bounds; with a leading axis, several points
Numbers: TypeAlias = Any  # whatever a user gives as numbers: an array, nested lists, a column of a table
Json: TypeAlias = Any
NumPyOrJax: TypeAlias = Any  # the module numpy or jax.numpy
