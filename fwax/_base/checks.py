"""Argument checks whose errors name the argument and the cure."""

import difflib
import importlib
import inspect
import math
import warnings
from collections.abc import Iterable, Mapping, Set
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import is_traced
from fwax._base.types import Array, Numbers, Scalar

T = TypeVar("T")
MAX_BUDGET = 2**31 - 1


def whole_number(name: str, value: Numbers, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int. Floats such as 1e5 pass, since people type them."""
    if is_traced(value):
        raise ValueError(f"{name} sets a size, so it cannot be traced by jit or vmap; pass a Python integer")
    numeric = type(value) is int or (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf")
    if not numeric or not least <= value <= most or value == math.inf or value != int(value):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def real_number(
    name: str, value: Numbers, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> Numbers:
    """Return a finite number within the limits as a float. Arrays (for sweeps) and tracers stay as they are."""
    if is_traced(value):
        return value
    array = np.asarray(value)
    array = array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array  # bfloat16 is no float to NumPy
    if array.dtype.kind not in "iuf" or not np.all(is_within(array, above, least, most)):
        limits = {"above": above, "at least": least, "at most": most}
        span = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise ValueError(f"{name} must be a finite number {span}".rstrip() + f", not {value!r}")
    return float(array) if array.ndim == 0 else value


def is_within(value: Array, above: float = -math.inf, least: float = -math.inf, most: float = math.inf) -> Array:
    return (value < math.inf) & (value > above) & (value >= least) & (value <= most)


def one_of(name: str, value: Numbers, options: Iterable[T]) -> T:
    """Return `value` if it is one of the options; otherwise list them and suggest the nearest."""
    options = list(options)
    if np.ndim(value) == 0 and value in options:
        return options[options.index(value)]
    words = [str(option) for option in options]
    nearest = difflib.get_close_matches(str(value), words, n=1, cutoff=0.4) if isinstance(value, str) else []
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"{name} must be one of {', '.join(words)}, not {value!r}.{hint}")


def flag(name: str, value: object) -> bool:
    """Return a yes or a no. A list or a string is refused, since `[False]` and "no" would both read as yes."""
    if isinstance(value, str | bytes | Mapping | Set) or np.ndim(value) != 0:  # type: ignore[arg-type]
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def flags(name: str, value: Numbers) -> bool | tuple[bool, ...]:
    """Return one flag, or one for each item of a sequence."""
    return flag(name, value) if np.ndim(value) == 0 else tuple(flag(f"each of {name}", item) for item in value)


def require_untraced(*values: object) -> None:
    if is_traced(*values):
        raise ValueError(
            "minimize, pareto and AskTell cannot run under jit, vmap or grad; use fwax.run or fwax.optimizer"
        )


def warn(message: str) -> None:
    """Warn at the line of the user's own call, however deep inside fwax and JAX the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("fwax", "jax", "contextlib"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def checked_budget(budget: Scalar) -> Scalar:
    """Return a budget that the 32-bit evaluation counter can hold."""
    return budget if is_traced(budget) else whole_number("budget", budget, most=MAX_BUDGET)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cure = f'run `pip install "fwax[{extra}]"`, or `pip install ".[{extra}]"` in a clone'
        raise ImportError(f"this needs {module.partition('.')[0]}: {cure}") from error


def usual_budget(dim: int) -> int:
    return min(MAX_BUDGET, 10_000 * dim)
