"""What a fit's objective returns: an array or a pytree of residuals, as one row for each point."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import length
from fwax._base.pytrees import keeping_order
from fwax._base.types import Array, Numbers, NumPyOrJax, PyTree
from fwax._problems.outcomes import Outcome, real_array

# A sum of squares is its own score from this power of the least float on.
_LEAST_PLAIN = 0.8
# It is so up to this power of the largest float.
_MOST_PLAIN = 0.4
# Beyond those, the score grows as this power of the residuals' length.
_SQUEEZE = 0.08


class Form(NamedTuple):
    """The structure of one point's residuals, the shape of each leaf, and which leaves are complex."""

    structure: PyTree
    shapes: tuple[tuple[int, ...], ...]
    are_complex: tuple[bool, ...]

    @property
    def outline(self) -> str:
        """In words, with the keys of dicts in a fixed order."""
        return (
            str(jax.tree.map(str, self.structure.unflatten(map(str, self.shapes))))
            .replace("'(", "(")
            .replace(")'", ")")
        )

    def unravel(self, rows: Array) -> PyTree:
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.are_complex, strict=True):
            middle, end = start + math.prod(shape), start + math.prod(shape) * (1 + is_complex)
            leaf = rows[..., start:middle] + 1j * rows[..., middle:end] if is_complex else rows[..., start:end]
            leaves.append(leaf.reshape(rows.shape[:-1] + shape))
            start = end
        return self.structure.unflatten(leaves)


def arrays_in(returned: PyTree, xp: NumPyOrJax, source: str = "the objective") -> PyTree:
    """A copy with an array of numbers for each leaf. A list of numbers counts as one array."""

    def array(leaf: PyTree) -> Array:
        return real_array(leaf, xp, source, may_be_complex=True)

    return jax.tree.map(array, keeping_order(returned), is_leaf=_is_array_like)


def raveled(arrays: PyTree, xp: NumPyOrJax, batch: tuple[int, ...] = ()) -> tuple[Array, Form]:
    """The residuals in one row, or in a row for each point of a `batch`. Imaginary parts follow real ones."""
    leaves, structure = jax.tree.flatten(keeping_order(arrays))
    if misfits := [leaf.shape for leaf in leaves if leaf.shape[: len(batch)] != batch]:
        raise ValueError(f"residuals must come in a row for each of the {batch[0]} points, not in shape {misfits[0]}")
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("there are no residuals: check that the data are not empty")
    are_complex = tuple(leaf.dtype.kind == "c" for leaf in leaves)
    parts = (part for leaf in leaves for part in ((leaf.real, leaf.imag) if leaf.dtype.kind == "c" else (leaf,)))
    rows = xp.concatenate([part.reshape(*batch, -1) for part in parts], axis=-1)
    return rows, Form(structure, tuple(leaf.shape[len(batch) :] for leaf in leaves), are_complex)


def stacked(rows: Sequence[Array], xp: NumPyOrJax = np) -> Array:
    """A table of the points' rows. A point that failed may have a single NaN or infinity in place of its row."""
    counts = {len(row) for row in rows if not is_failure(row)}
    if len(counts) > 1:
        raise changed_count(*sorted(counts)[:2])
    return xp.stack([xp.broadcast_to(row, max(counts, default=1)) for row in rows])


def told_rows(given: PyTree, count: int, xp: NumPyOrJax, source: str) -> Array:
    """From a list with an entry for each point, or from arrays with a leading axis. One point needs neither."""
    if isinstance(given, list) and len(given) == count:
        return stacked([raveled(arrays_in(each, xp, source), xp)[0] for each in given], xp)
    if isinstance(given, list) and count > 1:
        raise ValueError(f"{source}: got {len(given)} rows of residuals for the {count} points; use NaN for failures")
    arrays = arrays_in(list(given) if isinstance(given, Iterator) else given, xp, source)
    return raveled(arrays, xp)[0][None] if count == 1 else raveled(arrays, xp, (count,))[0]


def sum_of_squares(rows: Array, xp: NumPyOrJax = np) -> Array:
    with np.errstate(over="ignore"):
        return xp.sum(rows * rows, axis=-1)


def score_of_norm(norm: jax.Array) -> jax.Array:
    """The sum of the squares of residuals of this length; or where that would underflow or overflow, a stand-in."""
    info = np.finfo(norm.dtype)
    plain = jnp.clip(norm, float(info.tiny) ** (_LEAST_PLAIN / 2), float(info.max) ** (_MOST_PLAIN / 2))
    return plain**2 * jnp.where(norm == plain, 1, (norm / plain) ** _SQUEEZE)


def fit_scores(outcome: Outcome) -> jax.Array:
    """What stands for `fun` in the ranking, so that a fit does not depend on the unit of its residuals."""
    if outcome.residuals is None or not outcome.residuals.shape[1]:
        return outcome.fun
    info, norm = np.finfo(outcome.residuals.dtype), length(outcome.residuals)
    is_plain = (outcome.fun > float(info.tiny) ** _LEAST_PLAIN) & (outcome.fun < float(info.max) ** _MOST_PLAIN)
    return jnp.where(is_plain, outcome.fun, score_of_norm(jnp.where(jnp.isnan(norm), jnp.sqrt(outcome.fun), norm)))


def with_residuals(outcome: Outcome, rows: Array | None, task_is_fit: bool) -> Outcome:
    """The outcome with these rows, if the run can use them. Failures alone say nothing of their number."""
    is_blank = rows is None or (isinstance(rows, np.ndarray) and rows.shape[1] == 1 and not np.isfinite(rows).any())
    return outcome._replace(residuals=rows) if task_is_fit and not is_blank else outcome


def is_failure(row: Numbers) -> bool:
    return isinstance(row, np.ndarray) and row.size == 1 and not np.isfinite(row).any()


def changed_count(before: object, now: object) -> ValueError:
    return ValueError(
        f"the residuals must have the same shape at every point, but {before} became {now}; "
        "give 0 for one that does not apply, or NaN to fail the point"
    )


def _is_array_like(node: PyTree) -> bool:
    def is_number(item: PyTree) -> bool:
        return (
            isinstance(item, float) or item is None or getattr(item, "shape", () if np.isscalar(item) else None) == ()
        )

    return node is None or (type(node) in (list, tuple) and all(map(is_number, node)))
