"""Values as a few short lines of text, however large they are."""

from collections import OrderedDict

import jax
import numpy as np

from fwax._base.types import PyTree

# At most so many leaves of a pytree are shown.
_MOST_LEAVES = 8
# A line is cut after so many characters.
_WIDEST = 100


def brief(value: PyTree) -> list[str]:
    """A line for each leaf, after its path if there are several."""
    if value is None or jax.tree_util.all_leaves([value]):
        return [_one_line(value)]
    leaves = jax.tree.leaves_with_path(OrderedDict(value) if type(value) is dict else value, lambda node: node is None)
    named = [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]
    lines = [_cut(f"{name}: {_one_line(leaf)}") for name, leaf in named[:_MOST_LEAVES]]
    return lines + [f"and {len(named) - _MOST_LEAVES:,} more"] * (len(named) > _MOST_LEAVES) or [_one_line(value)]


def _one_line(leaf: PyTree) -> str:
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, float | np.ndarray | np.generic | jax.Array):
        return _cut(repr(leaf))
    array = np.asarray(leaf)
    if array.ndim == 0:
        return f"{array.item():.10g}" if array.dtype.kind == "f" else _cut(repr(array.item()))
    numbers = array.ravel()[:6].tolist()
    text = ", ".join(f"{number:.6g}" if isinstance(number, float) else f"{number!r:.20}" for number in numbers)
    return (
        f"[{text}]"
        if array.shape == (len(numbers),)
        else f"[{text}{', ...' * (array.size > 6)}] of shape {array.shape}"
    )


def _cut(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _WIDEST else text[: _WIDEST - 3] + "..."
