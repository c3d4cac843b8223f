"""Reads points that a user hands over, and recognises those that were asked for."""

import decimal
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from fwax._base.checks import warn
from fwax._base.types import Point, PyTree
from fwax._problems.space import Space
from fwax._storage.evaluations import read_frame

# A point that was rounded by more than this share of a variable's width is another point.
COARSEST = 0.005
_FLOAT32_ROUNDING = 2.0**-23


def numbers_of(space: Space, points: Point, name: str) -> np.ndarray:
    """The numbers (n, D) of a sequence of points, of one point, or of a table or pytree with a row per point."""
    is_one_variable = jax.tree_util.treedef_is_leaf(space.structure)
    if hasattr(points, "to_frame") and not is_one_variable and all(isinstance(name, str) for name in points.index):
        points = points.to_frame().T  # one row of a DataFrame
    if hasattr(points, "columns"):
        try:
            return read_frame(points, space, needs_values=False).numbers
        except ValueError:
            if not (space.is_one_array and len(points.columns) == space.dim):
                raise
            points = points.to_numpy()  # columns with no names of ours stand in the variables' order
    points = list(points) if hasattr(points, "__next__") else points
    variable = space.variables[0]
    if is_one_variable and not variable.options:
        try:
            table = np.asarray(points, float)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be numbers of shape {variable.shape} each, not {points!r:.200}") from None
        is_column = space.dim == 1 and table.ndim <= 2 and table.shape[1:] in ((), (1,))
        if variable.shape not in (table.shape, table.shape[1:]) and table.size and not is_column:
            raise ValueError(f"{name} has shape {table.shape}, but each point has shape {variable.shape}")
        return table.reshape(-1, space.dim)

    def one(point: Point) -> np.ndarray:
        return np.concatenate([piece.ravel() for piece in space.numbers_of(point, f"each of {name}")])

    try:
        if isinstance(points, list | tuple | np.ndarray):
            return np.array([one(point) for point in points]).reshape(-1, space.dim)
        return one(points)[None]
    except ValueError as error:
        try:
            return one(points)[None] if not isinstance(points, dict) else np.array(list(map(one, _rows(space, points))))
        except (TypeError, ValueError):
            raise error from None


def inside(space: Space, numbers: np.ndarray, name: str = "", lines: Sequence[int] = ()) -> np.ndarray:
    """Which points are in the space, but for their last digits. If they have a `name`, the others draw a warning."""
    clipped = np.clip(numbers, *np.asarray(space.limits))
    numbers = np.where(np.isclose(numbers, clipped, rtol=1e-12, atol=0), clipped, numbers)
    kept = np.asarray(space.holds(numbers).all(axis=1))
    if name and not kept.all():
        first = int(np.argmin(kept))
        place = f"on line {lines[first]}" if lines else f"at index {first}"
        warn(
            f"{name}: {np.sum(~kept):,} of {len(kept):,} points lie outside the bounds or between their steps. "
            f"The search leaves them out; the first is {place}"
        )
    return kept


def positions_of(space: Space, numbers: np.ndarray) -> np.ndarray:
    """The positions of points that are in the space."""
    return space.position(np.clip(numbers, *np.asarray(space.walls()))).astype(space.dtype)


def recognised(space: Space, told: np.ndarray, asked: np.ndarray, coarsest: float) -> np.ndarray:
    """For each told point the index of the asked one that it is, perhaps rounded; or -1. Each is used once."""
    found, is_free = np.full(len(told), -1), np.ones(len(asked), bool)
    for row, near in enumerate(candidates(space, told, asked, coarsest)):
        if len(near := near[is_free[near]]):
            found[row], is_free[near[0]] = near[0], False
    return found


def candidates(space: Space, told: np.ndarray, table: np.ndarray, coarsest: float) -> Iterator[np.ndarray]:
    """For each told point the rows that it may have been rounded from, by up to a share of the width; nearest first."""
    if not len(told) or not len(table):
        yield from [np.zeros(0, int)] * len(told)
        return
    (low, high), table = np.asarray(space.limits), table.astype(float)
    width = np.where((high > low) & np.isfinite(high - low), high - low, np.abs(table).max(axis=0, initial=1))
    reach = coarsest * width * np.where(space.flags("integer"), np.any(table != np.round(table), axis=0) * 1e-3, 1)
    column = np.argmax(table.std(axis=0) / width)
    order = np.argsort(table[:, column], kind="stable")
    starts = np.searchsorted(table[order, column], told[:, column] - reach[column])
    stops = np.searchsorted(table[order, column], told[:, column] + reach[column], "right")
    for point, start, stop in zip(told, starts, stops, strict=True):
        gaps = np.abs(table[rows := order[start:stop]] - point)
        is_near = (gaps <= (np.minimum(_rounding(point), reach) if coarsest and len(rows) else 0)).all(axis=1)
        yield rows[is_near][np.argsort((gaps[is_near] / width).max(axis=1), kind="stable")]


def has_fine_digits(space: Space, numbers: np.ndarray) -> bool:
    low, high = np.asarray(space.limits)
    width = np.where(np.isfinite(high - low), high - low, np.abs(numbers))
    return bool(np.any((_rounding(numbers) <= COARSEST * width) & ~np.asarray(space.flags("integer"))))


def _rounding(numbers: np.ndarray) -> np.ndarray:
    """How far each number may be from what it was rounded or cut from, by the digits that it shows."""
    last_digits = [decimal.Decimal(repr(number)).normalize().as_tuple().exponent for number in numbers.tolist()]
    units = np.array([10.0**digit if isinstance(digit, int) else 0 for digit in last_digits])
    return np.maximum(units, _FLOAT32_ROUNDING * np.abs(numbers))


def _rows(space: Space, columns: Point) -> list[Point]:
    plain: PyTree = jax.tree.structure(space.structure.unflatten(range(len(space.variables))))
    return [plain.unflatten(row) for row in zip(*plain.flatten_up_to(columns), strict=True)]
