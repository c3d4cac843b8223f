"""Translates between the user's variables and the flat vectors that algorithms move.

A point has three forms. The user's is shaped like the bounds. Its *numbers* are a vector in the user's units, with
each option as its index. Its *position* is a vector in search coordinates: logarithms where asked, counts of
steps where there are steps, and not rounded.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import real_number
from fwax._base.pytrees import Static, is_traced, keeping_order, leaves_in_order
from fwax._base.types import Array, Bounds, Numbers, NumPyOrJax, Point, PyTree
from fwax._problems.domain import Domain
from fwax._problems.models import is_float_array, is_held, with_held, with_jax_parameters
from fwax._problems.variables import Box, Choice, Flags, Steps, coordinate_of, with_leaf_dtype

# An open side has a wall so far away that only an objective which falls for ever gets there. Its square is finite.
FAR = {"float32": 1e15, "float64": 1e100}
# A number that has been through a logarithm and back can be off by this many rounding errors.
_ROUNDINGS = 128


class Variable(NamedTuple):
    """What compiled code must know about one leaf of the bounds.

    Attributes:
        open: Which of its limits are infinite.
        dtype: As for `with_leaf_dtype`.
    """

    shape: tuple[int, ...]
    log: Flags
    integer: Flags
    step: Steps
    options: tuple[Static, ...]
    open: tuple[Flags, Flags]
    dtype: str = ""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Space:
    """A search space.

    Attributes:
        limits: Shape (2, D), in the user's units.
        limits32: The same, rounded inwards: JAX would round to the nearest float32, which can lie outside.
        has_held: Whether `structure` has `Held` nodes.
        precision: The dtype that was asked for. JAX's setting can still lower it.
        past_float32: Why float32 cannot hold these bounds, if it cannot.
    """

    limits: Array
    limits32: Array
    variables: tuple[Variable, ...] = field(metadata={"static": True})
    structure: PyTree = field(metadata={"static": True})
    precision: str = field(metadata={"static": True})
    past_float32: str = field(metadata={"static": True})
    has_held: bool = field(default=False, metadata={"static": True})

    def __getstate__(self) -> dict[str, PyTree]:
        """A model can be pickled where its bare structure cannot."""
        return vars(self) | {"structure": None, "numbered": self._numbered()}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "numbered" in state:
            state["structure"] = jax.tree.structure(keeping_order(state.pop("numbered")))
        vars(self).update(state)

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

    @property
    def is_open(self) -> bool:
        return any(any(variable.open) for variable in self.variables)

    @property
    def size(self) -> float:
        """How many points there are. It is infinite unless every variable is discrete or fixed."""
        low, high = self.position(np.asarray(self.limits))
        if self.is_open or np.any((low < high) & ~np.asarray(self.flags("integer"))):
            return math.inf
        low, high = np.where(self.flags("log"), self.limits, [low, high])
        with np.errstate(over="ignore"):
            return float(np.prod(np.round(high - low) + 1))

    def domain(self) -> Domain:
        """The box in search coordinates. Whole numbers get half a step beyond each end, to be equally likely."""
        low, high = jnp.asarray(self.walls(jnp), self.dtype)
        margin = 0.5 * jnp.asarray(self.flags("integer") & (low < high), self.dtype)
        if (steps := self._each("step")) is not False:
            margin *= np.where(steps > 0, steps, 1).astype(self.dtype)
        return Domain(self.position(low - margin, jnp), self.position(high + margin, jnp))

    def walls(self, xp: NumPyOrJax = np) -> Array:
        """The limits as this precision holds them, with a far wall on each open side."""
        limits = self.limits32 if self.dtype == np.float32 else self.limits
        if not self.is_open:
            return limits
        far = np.where(self.flags("integer"), 2.0 ** np.finfo(self.dtype).nmant, FAR[self.dtype.name])
        far = np.stack([-far, far]).reshape(2, -1).astype(limits.dtype)
        if all(variable.open == (True, True) for variable in self.variables):  # a program then holds no table of them
            return xp.broadcast_to(far, limits.shape)
        return xp.where(self.open_sides(), far, limits)

    def open_sides(self) -> np.ndarray:
        """For the lower and the upper side of each coordinate, whether it has no limit."""
        sides = ([np.broadcast_to(v.open[side], math.prod(v.shape)) for v in self.variables] for side in range(2))
        return np.stack([np.concatenate(side) for side in sides])

    def open_variables(self) -> np.ndarray:
        """Whether each coordinate has an open side; or one flag for all, so that a program holds no table of them."""
        is_open = np.logical_or(*self.open_sides())
        return is_open[:1] if is_open.all() == is_open.any() else is_open

    def flags(self, name: str) -> Numbers:
        """A flag per coordinate, or plain False, which costs compiled code nothing.

        "log" marks logarithms. "integer" marks all that is rounded: integers, options and counts of steps.
        """
        steps = self._each("step") if name == "integer" else False
        return self._each(name) if steps is False else self._each(name) | (steps > 0)

    def grains(self) -> np.ndarray:
        """The least change that each coordinate must hold exactly: 1 for whole numbers, or its step, or 0."""
        return np.where(self._each("integer"), 1.0, self._each("step"))

    def option_counts(self) -> np.ndarray:
        """For each coordinate, the number of its unordered options, or 0."""
        return np.repeat([len(v.options) for v in self.variables], [math.prod(v.shape) for v in self.variables])

    def paths(self) -> list[jax.tree_util.KeyPath]:
        """Where each of `variables` stands in the bounds."""
        return [path for path, _ in jax.tree.leaves_with_path(self._numbered())]

    def held_values(self) -> list[PyTree]:
        """The leaves of a point that are not searched."""
        nodes = jax.tree.leaves(self._numbered(), is_leaf=is_held) if self.has_held else ()
        return [node.value for node in nodes if is_held(node)]

    def bounds(self) -> Bounds:
        """The space as a pytree of Box and Choice."""
        return self.structure.unflatten(
            Choice([option.value for option in v.options])
            if v.options
            else with_leaf_dtype(Box(limits[0], limits[1], v.shape, v.log, v.integer, v.step), v.dtype)
            for v, limits in self._pieces(self.limits)
        )

    def position(self, numbers: Array, xp: NumPyOrJax = np) -> Numbers:
        """The positions of numbers (..., D)."""
        wide = functools.partial(_broadcast_like, numbers, xp)
        if (steps := self._each("step")) is not False:
            low = xp.where(steps > 0, self.limits[0], 0)
            numbers = (numbers - wide(low)) / wide(np.where(steps > 0, steps, 1))
        if (log := self.flags("log")) is not False:
            log = np.broadcast_to(log, numbers.shape)
            numbers = xp.where(log, xp.log(xp.where(log, numbers, 1)), numbers)
        return numbers

    def numbers(self, x: Array, xp: NumPyOrJax = np) -> Numbers:
        """The numbers that positions (..., D) stand for."""
        if not any(v.log or v.integer or v.step for v in self.variables):
            return x
        log, integer = self.flags("log"), self.flags("integer")
        wide = functools.partial(_broadcast_like, x, xp)
        if log is not False:
            x = xp.where(log, xp.exp(xp.where(log, x, 0)), x)
        if integer is not False:
            x = xp.where(integer, xp.round(x), x)
        if (steps := self._each("step")) is not False:
            low = xp.where(steps > 0, self.limits[0], 0)
            x = xp.where(steps > 0, on_grid(wide(low), wide(steps), x, xp), x)
        return xp.clip(x, *map(wide, xp.asarray(self.walls(xp))))

    def holds(self, numbers: np.ndarray) -> np.ndarray:
        """Which entries of numbers (..., D) the variables can take."""
        low, high = np.asarray(self.limits)
        inside = np.isfinite(numbers) & (numbers >= low) & (numbers <= high)
        nearest = self.numbers(self.position(np.where(inside, numbers, np.clip(0, low, high))))
        is_on_grid = np.isclose(nearest, numbers, rtol=0, atol=1e-6 * self._each("step"))
        return inside & (is_on_grid | ~np.asarray(self.flags("integer")))

    def unravel(self, x: Array) -> PyTree:
        """Cut vectors (..., D) into the structure of the bounds, still in search coordinates."""
        return self.structure.unflatten(piece for _, piece in self._pieces(x))

    def decode(self, x: jax.Array) -> Point:
        """Turn positions (..., D) into the user's variables, in JAX."""
        return self._whole(self.decode_variables(x), x.shape[:-1])

    def decode_variables(self, x: jax.Array) -> Point:
        """`decode` without the held leaves, which could not come out of `jit`. `in_order` puts them back."""
        if not self.compilable:
            raise ValueError(
                "bounds: a compiled objective needs each Choice's options to be numbers or arrays of one shape; "
                "use minimize with jit=False, or AskTell"
            )
        leaves = [jnp.asarray(_option_table(v))[leaf] if v.options else leaf for v, leaf in self._leaves(x, jnp)]
        return self.structure.unflatten(leaves)

    def assembled(self, layers: Sequence[jax.Array]) -> Point:
        """`decode` for one position that comes as an array for each variable, if those are plain real numbers."""
        pairs = zip(self.variables, layers, strict=True)
        leaves = (layer if v.dtype in ("", "any") else layer.astype(v.dtype) for v, layer in pairs)
        return self._whole(self.structure.unflatten(leaves), ())

    def decode_batch(self, x: np.ndarray) -> Point:
        """Turn positions (n, D) into one pytree of NumPy arrays with a leading axis."""
        leaves = (_options_array(v)[a] if v.options else a for v, a in self._leaves(x, np))
        return self._whole(self.structure.unflatten(leaves), x.shape[:-1])

    def decode_each(self, x: np.ndarray) -> list[Point]:
        """Turn positions (n, D) into a list of points made of NumPy arrays, Python numbers and options."""
        columns = [
            [v.options[i].value for i in leaf] if v.options else list(leaf) if v.shape or v.dtype else leaf.tolist()
            for v, leaf in self._leaves(x, np)
        ]
        if jax.tree_util.treedef_is_leaf(self.structure):
            return columns[0]
        points = [self.structure.unflatten(row) for row in zip(*columns, strict=True)]
        return list(map(with_held, points)) if self.has_held else points

    def for_user(self, points: Point) -> Point:
        """Decoded points as a user gets them to keep."""
        return with_jax_parameters(points) if any(variable.dtype for variable in self.variables) else points

    def in_order(self, point: Point) -> Point:
        """A point that has been through JAX, with its dicts back in the user's order, and its held leaves."""
        leaves = jax.tree.leaves(point)
        batch = leaves[0].shape[: leaves[0].ndim - len(self._leaf_shape(0))] if self.has_held else ()
        return self._whole(self.structure.unflatten(leaves), batch)

    def users_order(self) -> np.ndarray:
        """The coordinates in the order in which the bounds were written. A position has dicts' keys sorted."""
        return np.concatenate([piece.ravel() for piece in leaves_in_order(self.unravel(np.arange(self.dim)))])

    def numbers_of(self, point: Point, name: str, xp: NumPyOrJax = np) -> list[Array]:
        """A point in the user's terms as one array per variable. Only its form is checked."""
        try:
            leaves, held = self._matched(point)
        except (ValueError, TypeError):
            plain = jax.tree.structure(self._numbered())
            raise ValueError(f"{name} must have the structure of bounds, {plain}, not {point!r}") from None
        if any(node.differs_from(value) for node, value in held):
            raise ValueError(f"{name} differs from the problem in a key or setting that is held fixed; make a new one")
        names = (name + jax.tree_util.keystr(path) for path in self.paths())
        return [_as_numbers(*each, xp) for each in zip(names, self.variables, leaves, strict=True)]

    def encode(self, x0: Point) -> Array:
        """The position of a point in the user's terms, refusing one that is not in the space."""
        xp = jnp if is_traced(x0, self.limits) else np
        numbers = xp.concatenate([piece.ravel() for piece in self.numbers_of(x0, "x0", xp)])
        if xp is np and not (held := self.holds(numbers)).all():
            self._refuse("x0{}", numbers, held)
        return self.position(numbers, xp).astype(self.precision if xp is np else self.dtype)

    def numbers_of_batch(self, points: Point, xp: NumPyOrJax) -> Array:
        """Points in the user's terms, with a leading axis, as numbers (n, D).

        What is not among its options stands a little off the nearest one's index.
        """
        try:
            leaves = [xp.asarray(leaf, float) for leaf in self.by_variable(points)]
        except (ValueError, TypeError):
            plain = jax.tree.structure(self._numbered())
            wanted = f"the structure of bounds, {plain}, with a column of numbers in each place"
            raise ValueError(f"points must have {wanted}, not {points!r:.80}") from None
        rows, columns = max(leaves[0].shape[:1], default=1), []
        for number, (variable, leaf, path) in enumerate(zip(self.variables, leaves, self.paths(), strict=True)):
            if leaf.shape != (rows, *self._leaf_shape(number)):
                raise ValueError(
                    f"points{jax.tree_util.keystr(path)} has shape {leaf.shape}; it needs one row for each point, "
                    f"each of the shape of its bounds, {self._leaf_shape(number)}"
                )
            if variable.options:
                options = xp.asarray(_option_table(variable), self.dtype).reshape(1, len(variable.options), -1)
                given = leaf.astype(self.dtype).reshape(rows, 1, options.shape[2])
                gaps = xp.abs(xp.where(given == options, 0, given) - xp.where(given == options, 0, options)).sum(axis=2)
                leaf = gaps.argmin(axis=1).astype(leaf.dtype) + xp.where(gaps.min(axis=1) == 0, 0, 0.25)
            columns.append(leaf.reshape(rows, math.prod(variable.shape)))
        return xp.concatenate(columns, axis=1)

    def encode_batch(self, points: Point, checked: Array | bool = True) -> tuple[Array, Array]:
        """The nearest positions to some points, and which lie in the space. `checked` rows must, unless traced."""
        xp = jnp if is_traced(points, checked, self.limits) else np
        numbers = self.numbers_of_batch(points, xp)
        low, high = xp.asarray(self.walls(xp), numbers.dtype)[:, None]
        x = self.position(xp.fmin(xp.fmax(numbers, low), high), xp)
        size = xp.abs(numbers) + _broadcast_like(numbers, xp, xp.where(self._each("step") > 0, xp.abs(low[0]), 0))
        holds = xp.abs(self.numbers(x, xp) - numbers) <= _ROUNDINGS * float(np.finfo(self.dtype).eps) * size
        holds &= xp.isfinite(numbers)
        for row in np.flatnonzero(checked & ~holds.all(axis=1)) if xp is np else ():
            self._refuse(f"points{{}}[{row}]", numbers[row], holds[row])
        return x.astype(self.dtype), holds.all(axis=1)

    def with_dtypes_of(self, x0: Point) -> "Space":
        """Where `x0` has 16-bit floats, so has every point. Those limits are rounded inwards, to hold after a cast."""
        if not any(map(_is_narrow, jax.tree.leaves(x0))):
            return self
        self.numbers_of(x0, "x0", jnp)
        variables, tables = [], []
        for (variable, limits), leaf in zip(self._pieces(self.limits), self.by_variable(x0), strict=True):
            if _is_narrow(leaf) and not (variable.options or variable.integer or variable.step):
                variable = variable._replace(dtype=leaf.dtype.name)
                limits = limits if is_traced(limits) else _inwards(limits, leaf.dtype)
            variables.append(variable)
            tables.append(limits.reshape(2, -1))
        if is_traced(self.limits):
            return replace(self, variables=tuple(variables))
        limits = np.concatenate(tables, axis=1)
        limits32 = np.where(limits == self.limits, self.limits32, limits).astype(np.float32)
        return replace(self, limits=limits, limits32=limits32, variables=tuple(variables))

    def scales(self, scale: Numbers) -> list[Numbers]:
        """`scale=` for each variable. It is like the bounds, but one number may stand for a whole branch."""
        paths = {_names_in(path): path for path in self.paths()}
        entries = jax.tree.leaves_with_path(scale, lambda path, _: _names_in(path) in paths, is_leaf_takes_path=True)
        given = {_names_in(path): each for path, each in entries if _names_in(path) in paths or np.ndim(each) == 0}

        def of_variable(names: tuple[str, ...]) -> Numbers:
            for branch in (names[:end] for end in range(len(names) + 1) if names[:end] in given):
                return given[branch]
            lacking = jax.tree_util.keystr(paths[names])
            raise ValueError(f"scale must be a number or have the structure of x0, but it has nothing for x0{lacking}")

        return [of_variable(_names_in(path)) for path in self.paths()]

    def lengths(self, scale: Numbers) -> Array:
        """`scale=` as a length per coordinate."""
        xp, leaves = jnp if is_traced(scale) else np, self.scales(scale)
        try:
            pairs = zip(leaves, self.variables, strict=True)
            lengths = xp.concatenate([xp.broadcast_to(xp.asarray(leaf, float), v.shape).ravel() for leaf, v in pairs])
        except (TypeError, ValueError):
            raise ValueError(f"scale must be a number or have the structure of x0, not {scale!r:.80}") from None
        for leaf in jax.tree.leaves(leaves):
            real_number("scale", leaf, above=0)
        return lengths if (steps := self._each("step")) is False else lengths / np.where(steps > 0, steps, 1)

    def by_variable(self, tree: PyTree) -> list[PyTree]:
        """What a pytree like the bounds has for each variable."""
        return self._matched(tree)[0]

    def _refuse(self, pattern: str, numbers: Array, held: Array) -> None:
        """Name the first of a point's numbers that is not `held`. Its path goes into the `pattern`."""
        tables = self._pieces(np.stack([numbers, *np.asarray(self.limits), held]))
        for (variable, (value, low, high, fits)), path in zip(tables, self.paths(), strict=True):
            if fits.all():
                continue
            name, (index, place) = pattern.format(jax.tree_util.keystr(path)), coordinate_of(np.asarray(fits == 0))
            if variable.options:
                raise ValueError(f"{name} is not among the options {[option.value for option in variable.options]}")
            fault = "not a whole number in" if variable.step is None else "not on a step of"
            if not (np.isfinite(value[index]) and low[index] <= value[index] <= high[index]):
                fault = "outside its bounds"
            raise ValueError(f"{name}{place} is {value[index]:g}, {fault} [{low[index]:g}, {high[index]:g}]")

    def _whole(self, point: Point, batch: tuple[int, ...]) -> Point:
        return with_held(point, batch) if self.has_held else point

    def _leaf_shape(self, number: int) -> tuple[int, ...]:
        variable = self.variables[number]
        return np.shape(variable.options[0].value) if variable.options else variable.shape

    def _matched(self, tree: PyTree) -> tuple[list[PyTree], list[tuple[PyTree, PyTree]]]:
        """What a pytree like the bounds has for each variable; and each held node with what it has there."""
        nodes, plain = jax.tree.flatten(self._numbered(), is_leaf=is_held)
        pairs = list(zip(nodes, plain.flatten_up_to(tree), strict=True))  # type: ignore[attr-defined]
        return [part for node, part in pairs if not is_held(node)], [pair for pair in pairs if is_held(pair[0])]

    def _each(self, name: str) -> Numbers:
        values = [getattr(variable, name) or False for variable in self.variables]
        if not any(values):
            return False
        return np.concatenate(
            [np.broadcast_to(f, v.shape).ravel() for f, v in zip(values, self.variables, strict=True)]
        )

    def _numbered(self) -> PyTree:
        return self.structure.unflatten(range(len(self.variables)))

    def _pieces(self, x: Array) -> Iterator[tuple[Variable, Array]]:
        start = 0
        for variable in self.variables:
            stop = start + math.prod(variable.shape)
            yield variable, x[..., start:stop].reshape(x.shape[:-1] + variable.shape)
            start = stop

    def _leaves(self, x: Array, xp: NumPyOrJax) -> Iterator[tuple[Variable, Array]]:
        # The copy keeps an objective that writes into its argument away from our records.
        for variable, piece in self._pieces(self.numbers(x).copy() if xp is np else self.numbers(x, xp)):
            yield variable, piece.astype(int) if variable.integer is True else _as_leaf(piece, variable.dtype, xp)


def _names_in(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    """They are the same for a model's attributes and for a dict's keys."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _is_narrow(leaf: PyTree) -> bool:
    return is_float_array(leaf) and leaf.dtype.itemsize < 4


def _inwards(limits: Array, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        nearest = limits.astype(dtype)
    is_outside = np.stack([nearest[0].astype(float) < limits[0], nearest[1].astype(float) > limits[1]])
    return np.where(is_outside, np.nextafter(nearest, nearest[::-1]), nearest).astype(float)


def _as_leaf(piece: Array, dtype: str, xp: NumPyOrJax) -> Array:
    if dtype in ("", "any") or dtype == piece.dtype.name:
        return piece
    largest = float(jnp.finfo(jnp.dtype(dtype)).max)
    return xp.clip(piece, -largest, largest).astype(jnp.dtype(dtype))


def on_grid(low: Array, step: Array, count: Array, xp: NumPyOrJax) -> Array:
    """low + count * step, rounded so that three steps of 0.1 make 0.3."""
    grid = low + count * step
    if xp is not np or grid.dtype != np.float64:
        return grid
    with np.errstate(all="ignore"):
        unit = 10.0 ** np.clip(13 - np.ceil(np.log10(np.abs(low) + np.abs(count * step))), 0, 22)
        return np.where(np.isfinite(grid), np.round(grid * unit) / unit, grid)


def _broadcast_like(like: Array, xp: NumPyOrJax, table: Array) -> Array:
    return xp.broadcast_to(xp.asarray(table, like.dtype), like.shape)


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
        value = next((i for i in places if _sort_of(values[i]) == _sort_of(value)), places[0])
    try:
        numbers = xp.asarray(value, float)
    except (TypeError, ValueError):
        cure = (
            "" if jax.tree_util.all_leaves([value]) else "; for a pytree, the bounds need a Box for each of its arrays"
        )
        raise ValueError(f"{name} must be numbers of shape {variable.shape}, not {value!r:.80}{cure}") from None
    if numbers.shape != variable.shape:
        raise ValueError(f"{name} has shape {numbers.shape}, but its bounds have shape {variable.shape}")
    return numbers


def _sort_of(value: object) -> str:
    """It tells apart 1, 1.0 and True, which are equal."""
    return np.asarray(value).dtype.kind if isinstance(value, int | float | np.generic | np.ndarray | jax.Array) else ""
