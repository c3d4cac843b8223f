"""Reads every accepted way of writing bounds into a pytree of Box and Choice."""

from collections.abc import Iterator, ValuesView

import jax
import numpy as np

from fwax._base.pytrees import is_traced, keeping_order
from fwax._base.types import Bounds
from fwax._problems.models import Held, is_array, is_never_searched, map_models
from fwax._problems.variables import Box, Choice, as_numbers

_BOX_HINT = "for separate lower and upper arrays, write fwax.Box(lower, upper)"


def is_variable(node: Bounds) -> bool:
    return isinstance(node, Box | Choice)


def read_bounds(bounds: Bounds) -> Bounds:
    """Return `bounds` as a pytree whose leaves are all Box or Choice."""
    bounds = _plain(bounds)
    if _is_table(bounds):
        return _from_pairs(bounds)
    tree = jax.tree.map_with_path(
        _read_entry, keeping_order(map_models(_with_settings_held, bounds)), is_leaf=_is_entry
    )
    if not jax.tree.leaves(tree, is_leaf=is_variable):
        raise ValueError("bounds is empty; give one (low, high) pair per variable")
    return tree


def _is_entry(node: Bounds) -> bool:
    return is_variable(node) or _is_table(node)


def _with_settings_held(model: Bounds) -> Bounds:
    """A model whose parameters have been replaced by bounds still has its functions, keys and single numbers."""

    def read(node: Bounds) -> Bounds:
        is_number = np.isscalar(node) or (is_array(node) and not node.ndim)
        return Held(node) if is_number or is_never_searched(node) else node

    return jax.tree.map(read, keeping_order(model), is_leaf=_is_entry)


def _plain(node: Bounds) -> Bounds:
    """SciPy's bounds as a Box, a DataFrame as an array, and a view or an iterator as a list."""
    if hasattr(node, "lb") and hasattr(node, "ub"):
        return Box(node.lb, node.ub)
    if hasattr(node, "to_numpy"):
        return list(node.to_numpy()) if node.ndim == 1 else node.to_numpy()
    return list(node) if isinstance(node, Iterator | ValuesView) else node


def _is_table(node: Bounds) -> bool:
    """Whether this is an array or plain nested lists, with no variable or dict inside."""
    if type(node) in (list, tuple):
        return all(item is None or np.isscalar(item) or _is_table(item) for item in node)
    return isinstance(node, np.ndarray | jax.Array)


def _read_entry(path: jax.tree_util.KeyPath, entry: Bounds) -> Box | Choice:
    entry = _plain(entry)
    if is_variable(entry):
        return entry
    try:
        if not _is_table(entry):
            raise ValueError(
                f"bounds must be (low, high) pairs, fwax.Box or fwax.Choice, or a JAX pytree of these, not {entry!r}"
            )
        if np.ndim(entry) != 0 and len(entry) == 2 and np.ndim(entry[0]) == 0:
            return Box(entry[0], entry[1])
        return _from_pairs(entry)
    except ValueError as error:
        raise ValueError(f"{error} (in bounds{jax.tree_util.keystr(path)})" if path else str(error)) from None


def _from_pairs(pairs: Bounds) -> Box:
    if isinstance(pairs, list | tuple):
        for index, pair in enumerate(pairs):
            if not hasattr(pair, "__len__") or getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
                raise ValueError(
                    f"bounds at coordinate {index} is {pair!r}, not a (low, high) pair. Give one pair per "
                    f"variable, as in [(-5, 5)] * 3; {_BOX_HINT}"
                )
    table = as_numbers("the pairs", pairs, np.array([-np.inf, np.inf]) if np.shape(pairs)[-1:] == (2,) else np.nan)
    if table.size == 0:
        raise ValueError("bounds is empty; give one (low, high) pair per variable")
    if table.ndim != 2 or table.shape[1] != 2:
        raise ValueError(f"bounds has shape {table.shape}, not (variables, 2); {_BOX_HINT}")
    if len(table) == 2 and not is_traced(table) and _looks_like_lower_and_upper(pairs, np.asarray(table)):
        raise ValueError(
            f"bounds has one (low, high) pair per variable, so {table.tolist()} would fix a variable; {_BOX_HINT}. "
            f"If it is to be fixed, write fwax.Box({table[:, 0].tolist()}, {table[:, 1].tolist()})"
        )
    return Box(table[:, 0], table[:, 1])


def _looks_like_lower_and_upper(pairs: Bounds, table: np.ndarray) -> bool:
    """Read as pairs, they fix both variables. Or they fix one, and are a tuple of two arrays, as `curve_fit` takes."""
    is_fixed, is_as_in_curve_fit = table[:, 0] == table[:, 1], type(pairs) is tuple and type(pairs[0]) is not tuple
    return bool((table[0] < table[1]).all() and (is_fixed.any() if is_as_in_curve_fit else is_fixed.all()))
