"""The kinds of variable that a user can declare."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import flags, real_number, whole_number
from fwax._base.pytrees import is_traced, unchecked
from fwax._base.types import Array, Numbers, PyTree, Scalar

Flags = bool | tuple[bool, ...]
Steps = float | tuple[float, ...] | None


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Box:
    """A number, or an array of numbers, between `low` and `high` inclusive.

    Args:
        low, high: The limits; scalars or arrays. `low == high` fixes a variable. A limit that is infinite or None
            leaves that side open; the search then needs `x0`.
        shape: The shape to which the limits are broadcast.
        log: Search the logarithm, so that every decade gets equal attention.
        integer: Take whole numbers only, each equally likely at the start.
        step: Take only `low + k * step`, for whole k. With `integer`, those come as integers.

    `log`, `integer` and `step` also take one value per element of a vector.

    Example:
        >>> bounds = {"rate": fwax.Box(1e-5, 1.0, log=True), "weights": fwax.Box(-1, 1, shape=(2, 3))}
        >>> fwax.Problem(lambda x: x["rate"], bounds).dim
        7
    """

    low: Numbers
    high: Numbers
    shape: tuple[int, ...] = ()
    log: Flags = False
    integer: Flags = False
    step: Steps = None

    def __post_init__(self) -> None:
        sizes = self.shape if isinstance(self.shape, Iterable) else (self.shape,)
        self.__dict__.update(
            low=as_numbers("low", self.low, -np.inf),
            high=as_numbers("high", self.high, np.inf),
            shape=tuple(whole_number("each size in a Box's shape", size) for size in sizes),
            log=flags("log", self.log),
            integer=flags("integer", self.integer),
            step=_as_steps(self.step),
        )
        parts = (self.low, self.high, self.log, self.integer, self.step or 0)
        try:
            np.broadcast_shapes(self.shape, *map(np.shape, parts))
        except ValueError:
            raise ValueError(
                f"bounds: low of shape {self.low.shape}, high of shape {self.high.shape}, shape={self.shape} "
                "and any per-element flags must broadcast together"
            ) from None
        if not is_traced(self.low, self.high):
            _check_limits(*np.broadcast_arrays(*parts))

    def tree_flatten(self) -> tuple[tuple[Array, Array], PyTree]:
        return (self.low, self.high), (self.shape, self.log, self.integer, self.step, leaf_dtype(self))

    @classmethod
    def tree_unflatten(cls, static: PyTree, limits: tuple[Array, Array]) -> "Box":
        shape, log, integer, step, dtype = static
        box = unchecked(cls, low=limits[0], high=limits[1], shape=shape, log=log, integer=integer, step=step)
        return with_leaf_dtype(box, dtype)


def with_leaf_dtype(box: Box, dtype: str) -> Box:
    """Mark a new Box as an array of `x0` that stays an array: of this dtype, or with "any" of the search's."""
    if dtype:
        vars(box)["_leaf_dtype"] = dtype
    return box


def leaf_dtype(box: Box) -> str:
    return vars(box).get("_leaf_dtype", "")


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Choice:
    """One of a list of options. The objective receives the option itself.

    The default algorithm takes them as unordered; the papers' search them by their place in the list. A compiled
    objective needs options that are numbers or arrays of one shape; a Python objective takes anything.

    Example:
        >>> fwax.AskTell({"kernel": fwax.Choice(["rbf", "poly"])}).ask()[0]["kernel"] in ("rbf", "poly")
        True
    """

    options: PyTree

    def __post_init__(self) -> None:
        if isinstance(self.options, str | set | frozenset) or not isinstance(self.options, Iterable):
            raise ValueError(f"bounds: Choice takes an ordered list of options, not {self.options!r}")
        object.__setattr__(self, "options", tuple(self.options))
        if not self.options:
            raise ValueError("bounds: Choice needs at least one option")


def as_numbers(name: str, value: Numbers, for_none: Scalar = np.nan, argument: str = "bounds: ") -> Array:
    """Return real numbers as an array. JAX arrays stay as they are, since they choose the precision."""
    if isinstance(value, jax.Array) and not jnp.iscomplexobj(value):
        return value
    try:
        if is_traced(value) and not isinstance(value, jax.Array):
            return jnp.asarray(value)
        if np.asarray(value).dtype.kind == "O":
            value = np.where(np.equal(value, None), for_none, np.asarray(value))  # type: ignore[call-overload]
        if np.asarray(value).dtype.kind in "iufO" or jnp.issubdtype(np.asarray(value).dtype, jnp.floating):
            return np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.array(value, np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{argument}{name} must be real numbers in a regular array, not {value!r}")


def coordinate_of(faulty: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first true entry, and words that name it."""
    index = tuple(int(i) for i in np.argwhere(faulty)[0])
    return index, f" at coordinate {index[0] if len(index) == 1 else index}" if index else ""


def _as_steps(step: Numbers) -> Steps:
    if step is None:
        return None
    if np.ndim(step) == 0:
        return real_number("step", step, above=0)
    return tuple(real_number("each step (or 0 for none)", each or 0, least=0) for each in step)


def _check_limits(low: np.ndarray, high: np.ndarray, log: np.ndarray, integer: np.ndarray, step: np.ndarray) -> None:
    if low.size == 0:
        raise ValueError("bounds is empty; give one (low, high) pair per variable")
    faults = {
        "must be finite, or infinite on their own side": ~((low < np.inf) & (high > -np.inf)),
        "are reversed; each pair is (low, high), and separate arrays go in fwax.Box(lower, upper)": low > high,
        "must be positive for log=True": log & (low <= 0),
        "hold no whole number, but integer=True": integer & (np.ceil(low) > np.floor(high)),
        "cannot have both step and log=True; list the values in a Choice": (step > 0) & log,
        "need a finite low for step to count from": (step > 0) & np.isinf(low),
        "need a whole low and step for integer=True": (step > 0) & integer & ((np.round(low) != low) | (step % 1 != 0)),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            index, place = coordinate_of(faulty)
            raise ValueError(f"bounds ({low[index]:g}, {high[index]:g}){place} {fault}")
