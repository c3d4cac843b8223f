"""What a fit's objective returns: an array or a pytree of residuals, as one row for each point."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.pytrees import keeping_order
from fwax._base.types import Array, Numbers, NumPyOrJax, PyTree
from fwax._problems.outcomes import Outcome, real_array


class Form(NamedTuple):
    """The structure of one point's residuals, and the shape of each leaf."""

    structure: PyTree
    shapes: tuple[tuple[int, ...], ...]

    @property
    def outline(self) -> str:
        """In words, with the keys of dicts in a fixed order."""
        return (
            str(jax.tree.map(str, self.structure.unflatten(map(str, self.shapes))))
            .replace("'(", "(")
            .replace(")'", ")")
        )

    def unravel(self, rows: Array) -> PyTree:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        pieces = zip([0, *ends], ends, self.shapes, strict=False)
        return self.structure.unflatten(rows[..., a:b].reshape(rows.shape[:-1] + shape) for a, b, shape in pieces)


def arrays_in(returned: PyTree, xp: NumPyOrJax, source: str = "the objective") -> PyTree:
    """A copy with an array of real numbers for each leaf. A list of numbers counts as one array."""
    return jax.tree.map(lambda leaf: real_array(leaf, xp, source), keeping_order(returned), is_leaf=_is_array_like)


def raveled(arrays: PyTree, xp: NumPyOrJax, batch: tuple[int, ...] = ()) -> tuple[Array, Form]:
    """The residuals in one row, or in a row for each point of a `batch`."""
    leaves, structure = jax.tree.flatten(keeping_order(arrays))
    if misfits := [leaf.shape for leaf in leaves if leaf.shape[: len(batch)] != batch]:
        raise ValueError(f"residuals must come in a row for each of the {batch[0]} points, not in shape {misfits[0]}")
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("there are no residuals: check that the data are not empty")
    rows = xp.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)
    return rows, Form(structure, tuple(leaf.shape[len(batch) :] for leaf in leaves))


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
