"""Translates between the user's variables and the flat vectors that algorithms move.

A point has three forms. The user's is shaped like the bounds. Its *numbers* are a vector in the user's units, with
each option as its index. Its *position* is a vector in search coordinates: logarithms where asked, and not rounded.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import Static, is_traced, keeping_order
from fwax._base.types import Array, Bounds, DType, Numbers, NumPyOrJax, Point, PyTree
from fwax._problems.bounds import is_variable, read_bounds
from fwax._problems.domain import Domain
from fwax._problems.variables import Box, Choice, Flags, coordinate_of


class Variable(NamedTuple):
    """What compiled code must know about one leaf of the bounds."""

    shape: tuple[int, ...]
    log: Flags
    integer: Flags
    options: tuple[Static, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Space:
    """A search space.

    Attributes:
        limits: Shape (2, D), in the user's units.
        limits32: The same, rounded inwards: JAX would round to the nearest float32, which can lie outside.
        precision: The dtype that was asked for. JAX's setting can still lower it.
        past_float32: Why float32 cannot hold these bounds, if it cannot.
    """

    limits: Numbers
    limits32: Numbers
    variables: tuple[Variable, ...] = field(metadata={"static": True})
    structure: PyTree = field(metadata={"static": True})
    precision: str = field(metadata={"static": True})
    past_float32: str = field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return sum(math.prod(variable.shape) for variable in self.variables)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(np.dtype(self.precision)))

    @property
    def compilable(self) -> bool:
        """Whether compiled code can hold every value of every variable."""
        return all(_option_table(v) is not None for v in self.variables if v.options)

    @property
    def is_one_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and bool(self.variables[0].shape)

    def domain(self) -> Domain:
        """The box in search coordinates. Integers get half a step beyond each end, to be equally likely."""
        low, high = jnp.asarray(self._limits(), self.dtype)
        margin = 0.5 * jnp.asarray(self.flags("integer") & (low < high), self.dtype)
        return Domain(self.position(low - margin, jnp), self.position(high + margin, jnp))

    def flags(self, name: str) -> Numbers:
        """Per coordinate, whether it is "log" or "integer"; or plain False, which costs compiled code nothing."""
        flags = [getattr(variable, name) for variable in self.variables]
        if not any(flags):
            return False
        return np.concatenate([np.broadcast_to(f, v.shape).ravel() for f, v in zip(flags, self.variables, strict=True)])

    def paths(self) -> list[jax.tree_util.KeyPath]:
        """Where each of `variables` stands in the bounds."""
        return [path for path, _ in jax.tree.leaves_with_path(self._numbered())]

    def bounds(self) -> Bounds:
        """The space as a pytree of Box and Choice."""
        return self.structure.unflatten(
            Choice([option.value for option in v.options])
            if v.options
            else Box(limits[0], limits[1], v.shape, v.log, v.integer)
            for v, limits in self._pieces(self.limits)
        )

    def position(self, numbers: Numbers, xp: NumPyOrJax = np) -> Numbers:
        log = self.flags("log")
        if log is False:
            return numbers
        log = np.broadcast_to(log, numbers.shape)
        return xp.where(log, xp.log(xp.where(log, numbers, 1)), numbers)

    def numbers(self, x: Numbers, xp: NumPyOrJax = np) -> Numbers:
        """The numbers that positions (..., D) stand for."""
        log, integer = self.flags("log"), self.flags("integer")
        if log is not False:
            x = xp.where(log, xp.exp(xp.where(log, x, 0)), x)
        if integer is not False:
            x = xp.where(integer, xp.round(x), x)
        if log is not False or integer is not False:
            x = xp.clip(x, *(xp.broadcast_to(limit, x.shape) for limit in xp.asarray(self._limits(), x.dtype)))
        return x

    def unravel(self, x: Array) -> PyTree:
        """Cut vectors (..., D) into the structure of the bounds, still in search coordinates."""
        return self.structure.unflatten(piece for _, piece in self._pieces(x))

    def decode(self, x: jax.Array) -> Point:
        """Turn positions (..., D) into the user's variables, in JAX."""
        if not self.compilable:
            raise ValueError(
                "bounds: a compiled objective needs each Choice's options to be numbers or arrays of one shape; "
                "use minimize with jit=False, or AskTell"
            )
        leaves = [jnp.asarray(_option_table(v))[leaf] if v.options else leaf for v, leaf in self._leaves(x, jnp)]
        return self.structure.unflatten(leaves)

    def decode_batch(self, x: np.ndarray) -> Point:
        """Turn positions (n, D) into one pytree of NumPy arrays with a leading axis."""
        return self.structure.unflatten(_options_array(v)[a] if v.options else a for v, a in self._leaves(x, np))

    def decode_each(self, x: np.ndarray) -> list[Point]:
        """Turn positions (n, D) into a list of points made of NumPy arrays, Python numbers and options."""
        columns = [
            [v.options[i].value for i in leaf] if v.options else list(leaf) if v.shape else leaf.tolist()
            for v, leaf in self._leaves(x, np)
        ]
        if jax.tree_util.treedef_is_leaf(self.structure):
            return columns[0]
        return [self.structure.unflatten(row) for row in zip(*columns, strict=True)]

    def in_order(self, point: Point) -> Point:
        """A point that has been through JAX, with its dicts back in the user's order."""
        return self.structure.unflatten(jax.tree.leaves(point))

    def numbers_of(self, point: Point, name: str, xp: NumPyOrJax = np) -> list[Numbers]:
        """A point in the user's terms as one array per variable. Only its form is checked."""
        plain: PyTree = jax.tree.structure(self._numbered())
        try:
            leaves = plain.flatten_up_to(point)
        except (ValueError, TypeError):
            raise ValueError(f"{name} must have the structure of bounds, {plain}, not {point!r}") from None
        names = (name + jax.tree_util.keystr(path) for path in self.paths())
        return [_as_numbers(*each, xp) for each in zip(names, self.variables, leaves, strict=True)]

    def encode(self, x0: Point) -> Array:
        """The position of a point in the user's terms, refusing one that is not in the space."""
        xp = jnp if is_traced(x0, self.limits) else np
        pieces = self.numbers_of(x0, "x0", xp)
        if xp is np:
            for (variable, limits), piece, path in zip(self._pieces(self.limits), pieces, self.paths(), strict=True):
                _check_inside("x0" + jax.tree_util.keystr(path), variable, piece, *np.asarray(limits))
        return self.position(xp.concatenate([piece.ravel() for piece in pieces]), xp).astype(self.dtype)

    def _limits(self) -> Numbers:
        return self.limits32 if self.dtype == np.float32 else self.limits

    def _numbered(self) -> PyTree:
        return self.structure.unflatten(range(len(self.variables)))

    def _pieces(self, x: Numbers) -> Iterator[tuple[Variable, Numbers]]:
        start = 0
        for variable in self.variables:
            stop = start + math.prod(variable.shape)
            yield variable, x[..., start:stop].reshape(x.shape[:-1] + variable.shape)
            start = stop

    def _leaves(self, x: Numbers, xp: NumPyOrJax) -> Iterator[tuple[Variable, Numbers]]:
        # The copy keeps an objective that writes into its argument away from our records.
        for variable, piece in self._pieces(self.numbers(x).copy() if xp is np else self.numbers(x, xp)):
            yield variable, piece.astype(int) if variable.integer is True else piece


def make_space(bounds: Bounds, dtype: DType | None = None) -> Space:
    """Build the space that `bounds` describes. Without `dtype` it is as precise as JAX allows when it is used."""
    leaves, structure = jax.tree.flatten(keeping_order(read_bounds(bounds)), is_leaf=is_variable)
    boxes = [Box(0, len(leaf.options) - 1, integer=True) if isinstance(leaf, Choice) else leaf for leaf in leaves]
    xp = jnp if is_traced(boxes) else np
    variables, columns, integers = [], [], []
    for leaf, box in zip(leaves, boxes, strict=True):
        shape = np.broadcast_shapes(box.shape, *map(np.shape, (box.low, box.high, box.log, box.integer)))
        options = tuple(map(Static, leaf.options)) if isinstance(leaf, Choice) else ()
        variables.append(Variable(shape, box.log, box.integer, options))
        low, high = (xp.broadcast_to(xp.asarray(end, float), shape).ravel() for end in (box.low, box.high))
        integers.append(whole := np.broadcast_to(box.integer, shape).ravel())
        columns.append(xp.stack([xp.where(whole, xp.ceil(low), low), xp.where(whole, xp.floor(high), high)]))
    limits, precision, past_float32 = xp.concatenate(columns, axis=1), _precision(boxes, dtype), ""
    if xp is np:
        if excess := _excess(limits, np.concatenate(integers), precision):
            raise ValueError(excess)
        past_float32 = _excess(limits, np.concatenate(integers), "float32")
    return Space(limits, _round_inwards(limits, xp), tuple(variables), structure, precision, past_float32)


def _precision(boxes: list[Box], dtype: DType | None) -> str:
    if dtype is None:
        given = {a.dtype.name for a in jax.tree.leaves(boxes) if isinstance(a, jax.Array)}
        return "float32" if "float32" in given and "float64" not in given else "float64"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
    return name


def _round_inwards(limits: Numbers, xp: NumPyOrJax) -> Array:
    with np.errstate(over="ignore"):
        low, high = limits.astype(np.float32)
    inner_low = xp.where(low.astype(limits.dtype) < limits[0], xp.nextafter(low, np.float32(np.inf)), low)
    inner_high = xp.where(high.astype(limits.dtype) > limits[1], xp.nextafter(high, np.float32(-np.inf)), high)
    # A fixed variable may have no float32 inside its limits; it takes the nearest.
    return xp.where(inner_low <= inner_high, xp.stack([inner_low, inner_high]), low[None])


def _excess(limits: Numbers, integer: np.ndarray, precision: str) -> str:
    """Why the precision cannot hold these limits, or "" if it can."""
    info, size = np.finfo(precision), np.abs(limits).max(axis=0)
    largest = np.where(integer, 2.0**info.nmant, float(info.max) / 16)
    if not (size > largest).any():
        return ""
    index, place = coordinate_of(size > largest)
    return (
        f"bounds{place} reach {size[index]:g}, past the limit of {largest[index]:g} for such a variable in "
        f"{precision}; rescale it" + (" or use float64" if info.bits == 32 else "")
    )


def _option_table(variable: Variable) -> np.ndarray | None:
    """The options as one numeric array, if they make one."""
    values = [option.value for option in variable.options]
    numeric = all(isinstance(v, int | float | np.number | np.ndarray | jax.Array) for v in values)
    return np.asarray(values) if numeric and len({np.shape(v) for v in values}) == 1 else None


def _options_array(variable: Variable) -> np.ndarray:
    table = _option_table(variable)
    return np.fromiter((option.value for option in variable.options), object) if table is None else table


def _as_numbers(name: str, variable: Variable, value: Numbers, xp: NumPyOrJax) -> Array:
    if variable.options:
        values = [option.value for option in variable.options]
        places = [i for i, option in enumerate(values) if option is value or np.array_equal(option, value)]
        if not places:
            raise ValueError(f"{name} is {value!r}, which is not among the options {values}")
        value = places[0]
    try:
        numbers = xp.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers of shape {variable.shape}, not {value!r}") from None
    if numbers.shape != variable.shape:
        raise ValueError(f"{name} has shape {numbers.shape}, but its bounds have shape {variable.shape}")
    return numbers


def _check_inside(name: str, variable: Variable, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    faults = {
        "outside its bounds": ~((value >= low) & (value <= high)),
        "not a whole number in": np.asarray(variable.integer) & (value != np.round(value)),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            index, place = coordinate_of(faulty)
            raise ValueError(f"{name}{place} is {value[index]:g}, {fault} [{low[index]:g}, {high[index]:g}]")
