"""Builds a `Space` from bounds."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import Static, is_traced, keeping_order
from fwax._base.tangents import moving_with
from fwax._base.types import Array, Bounds, DType, NumPyOrJax, Point, PyTree
from fwax._problems.bounds import is_variable, read_bounds
from fwax._problems.models import Held, is_held
from fwax._problems.space import FAR, Space, Variable, on_grid
from fwax._problems.variables import Box, Choice, Flags, coordinate_of, leaf_dtype

# A variable that is not fixed needs about so many floats between its limits.
_FEWEST_FLOATS = 8


def make_space(bounds: Bounds, dtype: DType | None = None) -> Space:
    """Build the space that `bounds` describes. Without `dtype` it is as precise as JAX allows when it is used."""
    tree = read_bounds(bounds)
    leaves, structure = jax.tree.flatten(keeping_order(tree), is_leaf=is_variable)
    boxes = [Box(0, len(leaf.options) - 1, integer=True) if isinstance(leaf, Choice) else leaf for leaf in leaves]
    xp = jnp if is_traced(boxes) else np
    variables, columns = [], []
    for leaf, box in zip(leaves, boxes, strict=True):
        shape = np.broadcast_shapes(box.shape, *map(np.shape, (box.low, box.high, box.log, box.integer, box.step or 0)))
        options = tuple(map(Static, leaf.options)) if isinstance(leaf, Choice) else ()
        sides = _is_infinite(box.low, shape), _is_infinite(box.high, shape)
        variables.append(Variable(shape, box.log, box.integer, box.step, options, sides, leaf_dtype(box)))
        low, high = (xp.broadcast_to(xp.asarray(end, float), shape).ravel() for end in (box.low, box.high))
        whole = np.broadcast_to(box.integer, shape).ravel()
        if box.step is not None:
            step = np.broadcast_to(box.step, shape).ravel()
            count = xp.floor((high - xp.where(step > 0, low, 0)) / np.where(step > 0, step, 1) + 1e-9)
            with np.errstate(invalid="ignore"):
                high = xp.where((step > 0) & xp.isfinite(high), xp.minimum(high, on_grid(low, step, count, xp)), high)
        columns.append(xp.stack([xp.where(whole, xp.ceil(low), low), xp.where(whole, xp.floor(high), high)]))
    limits, has_held = xp.concatenate(columns, axis=1), any(map(is_held, jax.tree.leaves(tree, is_leaf=is_held)))
    space = Space(
        limits, _round_inwards(limits, xp), tuple(variables), structure, _precision(boxes, dtype), "", has_held
    )
    if xp is np and (refusal := _why_not_held(space, space.precision)):
        raise ValueError(refusal)
    return replace(space, past_float32=_why_not_held(space, "float32")) if xp is np else space


def with_frozen(space: Space, x0: Point, scale: PyTree) -> Space:
    """The arrays of `x0` whose `scale` is 0 are held. A scale that makes no sense is left for `lengths` to refuse."""
    try:
        starts, scales = space.by_variable(x0), space.scales(scale)
        frozen = [not is_traced(each) and np.all(np.equal(each, 0)) for each in scales]
    except (TypeError, ValueError):
        return space
    if all(frozen) or not any(frozen):
        return space
    rows = zip(frozen, starts, jax.tree.leaves(space.bounds(), is_leaf=is_variable), strict=True)
    bounds = space.structure.unflatten(Held(start) if is_frozen else box for is_frozen, start, box in rows)
    return make_space(bounds, np.dtype(space.precision))


def _is_infinite(limit: Array, shape: tuple[int, ...]) -> Flags:
    """Traced limits must be finite, as nothing can be known of them."""
    infinite = np.asarray(False) if is_traced(limit) else np.isinf(np.asarray(limit))
    return (
        bool(infinite.all())
        if infinite.all() == infinite.any()
        else tuple(np.broadcast_to(infinite, shape).ravel().tolist())
    )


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


def _round_inwards(limits: Array, xp: NumPyOrJax) -> Array:
    with np.errstate(over="ignore"):
        low, high = limits.astype(np.float32)
    tiny = np.finfo(np.float32).tiny  # XLA reads smaller numbers as 0
    low, high = (
        xp.where((limits[0] > 0) & (low < tiny), tiny, low),
        xp.where((limits[1] < 0) & (high > -tiny), -tiny, high),
    )

    def next_towards(end: float, limit: Array) -> Array:
        if xp is np:
            return np.nextafter(limit, np.float32(end))
        return moving_with(jnp.nextafter(jax.lax.stop_gradient(limit), np.float32(end)), limit, np.float32(1))

    inner_low = xp.where(low.astype(limits.dtype) < limits[0], next_towards(np.inf, low), low)
    inner_high = xp.where(high.astype(limits.dtype) > limits[1], next_towards(-np.inf, high), high)
    # A fixed variable may have no float32 inside its limits; it takes the nearest.
    return xp.where(inner_low <= inner_high, xp.stack([inner_low, inner_high]), low[None])


def _why_not_held(space: Space, precision: str) -> str:
    """Why the precision cannot hold these limits, or "" if it can."""
    info, (low, high), log = np.finfo(precision), space.limits, space.flags("log")
    size, grain = np.where(np.isinf(space.limits), 0, np.abs(space.limits)).max(axis=0), space.grains()
    largest = np.where(space.open_variables(), FAR[precision] / 100, float(info.max) / 16)
    largest = np.where(grain > 0, np.minimum(largest, grain * 2.0**info.nmant), largest)
    with np.errstate(all="ignore"):
        spacing = float(info.eps) * size * np.where(log, np.maximum(1, np.abs(np.log(size))), 1)
        # Limits that float64 can hardly tell apart stand for a fixed variable.
        least = np.maximum(_FEWEST_FLOATS * spacing * (info.bits == 32), float(info.tiny / info.eps))
        faults = {
            "are too large": size > largest,
            "are too near 0 for a logarithm": log & (low < float(info.tiny)),
            "are too close together": (grain == 0) & (low < high) & (high - low < least),
        }
    for fault, faulty in faults.items():
        if faulty.any():
            index, place = coordinate_of(faulty)
            cure = "shift or rescale that variable" + (", or use float64" if info.bits == 32 else "")
            return f"bounds ({low[index]:.12g}, {high[index]:.12g}){place} {fault} in {precision}; {cure}"
    return ""
