"""Translates between the user's variables and the flat vectors that algorithms move."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import Static, is_traced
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
    """A search space. `limits` has shape (2, D), in the user's units.

    `limits32` holds them rounded inwards: JAX would round to the nearest float32, which can lie outside.
    """

    limits: Any
    limits32: Any
    variables: tuple[Variable, ...] = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})
    precision: str = field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return sum(math.prod(variable.shape) for variable in self.variables)

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(np.dtype(self.precision))

    @property
    def compilable(self) -> bool:
        """Whether compiled code can hold every value of every variable."""
        return all(_option_table(v) is not None for v in self.variables if v.options)

    def domain(self) -> Domain:
        """The box in search coordinates. Integers get half a step beyond each end, to be equally likely."""
        low, high = jnp.asarray(self._limits(), self.dtype)
        margin = 0.5 * jnp.asarray(self._flags("integer") & (low < high), self.dtype)
        return Domain(self._to_search(low - margin, jnp), self._to_search(high + margin, jnp))

    def unravel(self, x: Any) -> Any:
        """Cut vectors (..., D) into the structure of the bounds, still in search coordinates."""
        return self.structure.unflatten(piece for _, piece in self._pieces(x))

    def decode(self, x: jax.Array) -> Any:
        """Turn vectors (..., D) into the user's variables, in JAX."""
        if not self.compilable:
            raise ValueError(
                "bounds: a compiled objective needs each Choice's options to be numbers or arrays of one shape; "
                "use minimize with jit=False, or AskTell"
            )
        leaves = [jnp.asarray(_option_table(v))[leaf] if v.options else leaf for v, leaf in self._numbers(x, jnp)]
        return self.structure.unflatten(leaves)

    def decode_batch(self, x: np.ndarray) -> Any:
        """Turn vectors (n, D) into one pytree of NumPy arrays with a leading axis."""
        return self.structure.unflatten(_options_array(v)[a] if v.options else a for v, a in self._numbers(x, np))

    def decode_each(self, x: np.ndarray) -> list[Any]:
        """Turn vectors (n, D) into a list of points made of NumPy arrays, Python numbers and options."""
        columns = [
            [v.options[i].value for i in leaf] if v.options else list(leaf) if v.shape else leaf.tolist()
            for v, leaf in self._numbers(x, np)
        ]
        if jax.tree_util.treedef_is_leaf(self.structure):
            return columns[0]
        return [self.structure.unflatten(row) for row in zip(*columns, strict=True)]

    def encode(self, x0: Any) -> Any:
        """Turn a point in the user's terms into a vector, refusing one that is not in the space."""
        try:
            leaves = self.structure.flatten_up_to(x0)
        except (ValueError, TypeError):
            raise ValueError(f"x0 must have the structure of bounds, {self.structure}, not {x0!r}") from None
        xp = jnp if is_traced(leaves, self.limits) else np
        pieces = []
        for (variable, limits), leaf, name in zip(self._pieces(self.limits), leaves, self._names("x0"), strict=True):
            piece = _start_numbers(name, variable, leaf, xp)
            if xp is np:
                _check_start(name, variable, piece, *np.asarray(limits))
            pieces.append(piece.ravel())
        return self._to_search(xp.concatenate(pieces), xp).astype(self.dtype)

    def bounds(self) -> Any:
        """The space as a pytree of Box and Choice."""
        return self.structure.unflatten(
            Choice([option.value for option in v.options])
            if v.options
            else Box(limits[0], limits[1], v.shape, v.log, v.integer)
            for v, limits in self._pieces(self.limits)
        )

    def _limits(self) -> Any:
        return self.limits32 if self.dtype == np.float32 else self.limits

    def _names(self, root: str) -> list[str]:
        numbered = self.structure.unflatten(range(len(self.variables)))
        return [root + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    def _flags(self, name: str) -> Any:
        """One flag per coordinate, or plain False, which costs compiled code nothing."""
        flags = [getattr(variable, name) for variable in self.variables]
        if not any(flags):
            return False
        return np.concatenate([np.broadcast_to(f, v.shape).ravel() for f, v in zip(flags, self.variables, strict=True)])

    def _to_search(self, values: Any, xp: Any) -> Any:
        log = self._flags("log")
        return values if log is False else xp.where(log, xp.log(xp.where(log, values, 1)), values)

    def _pieces(self, x: Any) -> Iterator[tuple[Variable, Any]]:
        start = 0
        for variable in self.variables:
            stop = start + math.prod(variable.shape)
            yield variable, x[..., start:stop].reshape(x.shape[:-1] + variable.shape)
            start = stop

    def _numbers(self, x: Any, xp: Any) -> Iterator[tuple[Variable, Any]]:
        log, integer = self._flags("log"), self._flags("integer")
        if log is not False:
            x = xp.where(log, xp.exp(xp.where(log, x, 0)), x)
        if integer is not False:
            x = xp.where(integer, xp.round(x), x)
        if log is not False or integer is not False:
            x = xp.clip(x, *xp.asarray(self._limits(), x.dtype))
        # The copy keeps an objective that writes into its argument away from our records.
        for variable, piece in self._pieces(x.copy() if xp is np else x):
            yield variable, piece.astype(int) if variable.integer is True else piece


def make_space(bounds: Any, dtype: Any = None) -> Space:
    """Build the space that `bounds` describes. Without `dtype` it is as precise as JAX currently allows."""
    leaves, structure = jax.tree.flatten(read_bounds(bounds), is_leaf=is_variable)
    boxes = [Box(0, len(leaf.options) - 1, integer=True) if isinstance(leaf, Choice) else leaf for leaf in leaves]
    xp = jnp if is_traced(boxes) else np
    variables, columns = [], []
    for leaf, box in zip(leaves, boxes, strict=True):
        shape = np.broadcast_shapes(box.shape, *map(np.shape, (box.low, box.high, box.log, box.integer)))
        options = tuple(map(Static, leaf.options)) if isinstance(leaf, Choice) else ()
        variables.append(Variable(shape, box.log, box.integer, options))
        low, high = xp.asarray(box.low, float), xp.asarray(box.high, float)
        whole = np.asarray(box.integer)
        ends = xp.where(whole, xp.ceil(low), low), xp.where(whole, xp.floor(high), high)
        columns.append(xp.stack([xp.broadcast_to(end, shape).ravel() for end in ends]))
    limits = xp.concatenate(columns, axis=1)
    space = Space(limits, _round_inwards(limits, xp), tuple(variables), structure, _precision(boxes, dtype))
    if xp is np:
        _check_range(space)
    return space


def _precision(boxes: list[Box], dtype: Any) -> str:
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


def _round_inwards(limits: Any, xp: Any) -> Any:
    with np.errstate(over="ignore"):
        low, high = limits.astype(np.float32)
    inner_low = xp.where(low < limits[0], xp.nextafter(low, np.float32(np.inf)), low)
    inner_high = xp.where(high > limits[1], xp.nextafter(high, np.float32(-np.inf)), high)
    # A fixed variable may have no float32 inside its limits; it takes the nearest.
    return xp.where(inner_low <= inner_high, xp.stack([inner_low, inner_high]), low)


def _check_range(space: Space) -> None:
    info = np.finfo(space.dtype)
    size = np.abs(space.limits).max(axis=0)
    largest = np.where(space._flags("integer"), 2.0**info.nmant, float(info.max) / 16)
    if (size > largest).any():
        index, place = coordinate_of(size > largest)
        raise ValueError(
            f"bounds{place} reach {size[index]:g}, past the limit of {np.broadcast_to(largest, size.shape)[index]:g} "
            f"for such a variable in {info.dtype}; rescale it" + (" or use float64" if info.bits == 32 else "")
        )


def _option_table(variable: Variable) -> np.ndarray | None:
    """The options as one numeric array, if they make one."""
    values = [option.value for option in variable.options]
    numeric = all(isinstance(v, int | float | np.number | np.ndarray | jax.Array) for v in values)
    return np.asarray(values) if numeric and len({np.shape(v) for v in values}) == 1 else None


def _options_array(variable: Variable) -> np.ndarray:
    table = _option_table(variable)
    return np.fromiter((option.value for option in variable.options), object) if table is None else table


def _start_numbers(name: str, variable: Variable, value: Any, xp: Any) -> Any:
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


def _check_start(name: str, variable: Variable, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    faults = {
        "outside its bounds": ~((value >= low) & (value <= high)),
        "not a whole number in": np.asarray(variable.integer) & (value != np.round(value)),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            index, place = coordinate_of(faulty)
            raise ValueError(f"{name}{place} is {value[index]:g}, {fault} [{low[index]:g}, {high[index]:g}]")
