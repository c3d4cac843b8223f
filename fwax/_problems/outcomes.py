"""What comes back from an objective: checking it, and ranking it by one finite score."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import DType, Numbers, NumPyOrJax, PyTree


class Outcome(NamedTuple):
    """What is known about a batch of points. Each array has a row per point, or is None if there is no such thing.

    Attributes:
        fun: The objective's value, or a row of them.
        violation: How far the point is from meeting all constraints. This alone decides feasibility.
        constraints, equalities: Each one's own value: at most 0, and near 0, where it is met. NaN if unknown.
        skipped: The objective was not called here, so the point costs no budget.
        residuals: Those whose squares add up to `fun`. NaN if unknown, as for a point from a log.
    """

    fun: Numbers
    violation: Numbers = None
    constraints: Numbers = None
    equalities: Numbers = None
    skipped: Numbers = None
    residuals: Numbers = None

    def take(self, rows: Numbers) -> "Outcome":
        return Outcome(*(None if table is None else table[rows] for table in self))


class OutcomeShape(NamedTuple):
    """How many values one point has. `objectives` is the shape of its `fun`."""

    objectives: tuple[int, ...] = ()
    constrained: bool = False
    constraints: int = 0
    equalities: int = 0
    residuals: int = 0

    @classmethod
    def of(cls, outcome: Outcome) -> "OutcomeShape":
        fun, violation, constraints, equalities, _, residuals = outcome
        widths = [0 if table is None else table.shape[1] for table in (constraints, equalities, residuals)]
        return cls(fun.shape[1:], violation is not None, *widths)

    def blank(self, rows: int, dtype: DType) -> Outcome:
        constraints, equalities, residuals = (
            np.full((rows, width), np.nan, dtype) if width else None
            for width in (self.constraints, self.equalities, self.residuals)
        )
        violation = np.zeros(rows, dtype) if self.constrained else None
        fun = np.full((rows, *self.objectives), np.nan, dtype)
        return Outcome(fun, violation, constraints, equalities, residuals=residuals)


def worst_score(dtype: DType) -> np.floating:
    """The score of NaN, and of slots that were not evaluated."""
    return np.finfo(np.dtype(dtype)).max


def score(outcome: Outcome, sign: np.ndarray) -> jax.Array:
    """One finite number per point and objective, lower for better.

    From best to worst: feasible points by value, infeasible points by violation, +inf, NaN. With constraints, vast
    values and violations share the top half of the exponent range, by their fourth roots. Scores from different
    generations then stay comparable, so every algorithm handles constraints without knowing of them.
    """
    rows = jnp.reshape(outcome.fun, (len(outcome.fun), -1))
    if sign.ndim and len(sign) != rows.shape[1]:
        raise ValueError(f"maximize has {len(sign)} flags, but the objective returns {rows.shape[1]} values")
    rows = rows * sign.reshape(1, -1) if isinstance(sign, jax.Array) or np.any(sign < 0) else rows
    worst = worst_score(rows.dtype)
    infinite = np.nextafter(worst, 0, dtype=rows.dtype)
    scores = jnp.clip(rows, -worst, infinite)
    unusable = jnp.isnan(rows).any(axis=1, keepdims=True)
    if outcome.violation is not None:
        violation, exact = outcome.violation[:, None], float(worst) ** 0.5 / 4
        roots = jnp.sqrt(jnp.sqrt(jnp.where(violation > 0, jnp.minimum(violation, worst), jnp.maximum(scores, exact))))
        by_violation = float(worst) ** 0.625 / 2 + float(worst) ** 0.75 / 2 * roots
        by_value = jnp.where(rows == jnp.inf, infinite, jnp.where(scores > exact, exact**0.75 * roots, scores))
        scores = jnp.where(violation > 0, by_violation, by_value)
        unusable = jnp.isnan(violation) | (unusable & (violation <= 0))
    return jnp.where(unusable, worst, scores).reshape(outcome.fun.shape)


def is_sound(scores: jax.Array) -> jax.Array:
    """Which scores are the values of feasible points, and small enough to compute with."""
    return jnp.abs(scores) < float(worst_score(scores.dtype)) ** 0.5 / 4


def rounding_of(values: jax.Array) -> jax.Array | float:
    """The rounding error of some of an objective's values. JAX code can give float32 ones at float64 points."""
    single, own = (float(np.finfo(dtype).eps) for dtype in (np.float32, values.dtype))
    if own == single:
        return own
    is_single = (jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=23) == values).all() & values.any()
    return jnp.where(is_single, single, own)


def real_array(
    returned: Numbers, xp: NumPyOrJax, source: str = "the objective", may_be_complex: bool = False
) -> Numbers:
    """A copy of what a user's function gave, as real numbers with NaN for missing ones; or say what came instead."""
    try:
        if returned is not None and not isinstance(returned, str | bytes):
            array = xp.array(_unmasked(returned))
            if array.dtype.kind in "iufb" + "c" * may_be_complex or jnp.issubdtype(array.dtype, jnp.floating):
                return array
            if array.dtype.kind == "O":  # Fraction, Decimal, a huge int, or pandas's NA
                return np.array([_as_float(_unmasked(item)) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    is_complex = isinstance(returned, complex) or getattr(getattr(returned, "dtype", None), "kind", "") == "c"
    what = "a complex number" if is_complex else f"{returned!r:.80} ({type(returned).__name__})"
    what += "; NaN marks a failure" * ("None" in what)
    what += "; for a pytree of residuals pass residuals=True" * (source == "the objective" and type(returned) is dict)
    is_pair = source == "the objective" and isinstance(returned, tuple) and len(returned) == 2
    raise TypeError(f"{source} must give real numbers, not {what}" + "; for (value, aux) pass has_aux=True" * is_pair)


def _as_float(number: Numbers) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _unmasked(value: Numbers) -> Numbers:
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else _unmasked(item) for item in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data) if np.ma.is_masked(value) else value.data
    if isinstance(value, jax.Array) and value.dtype.itemsize < 4 and jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(np.float32)  # NumPy makes no array of a list of these
    return np.nan if type(value).__name__ == "NAType" else value


def value_and_aux(returned: PyTree) -> tuple[Numbers, PyTree]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            f"with has_aux=True the objective must return a pair (value, aux), but returned {returned!r:.80}"
        )
    return returned[0], returned[1]


def objective_values(returned: Numbers, xp: NumPyOrJax, batch: tuple[int, ...], several: bool) -> Numbers:
    """Shape an objective's return as `batch`, with one more axis if there are `several` objectives."""
    values = real_array(returned, xp)
    each = values.shape[len(batch) :]
    if values.shape[: len(batch)] != batch:
        raise ValueError(
            f"with batched=True the objective must return one value per row: it got {batch[0]} points "
            f"and returned shape {values.shape}"
        )
    if several and (len(each) != 1 or each[0] < 2):
        raise ValueError(
            f"the objective must return a vector of two or more values, but returned shape {each}; "
            "a point that fails needs a NaN for each objective, and for one objective use fwax.minimize"
        )
    if not several and math.prod(each) != 1:
        raise ValueError(
            f"the objective must return one number, but returned a vector of shape {each}; "
            "pass residuals=True to minimize the sum of its squares, sum it, or use fwax.pareto for several objectives"
        )
    return values if several else values.reshape(batch)


def in_shape(outcome: Outcome, shape: OutcomeShape, dtype: DType) -> Outcome:
    """An outcome on the host, in the given shape. Values that it lacks, or has in another number, are NaN."""
    blank = shape.blank(len(outcome.fun), dtype)
    parts = (
        stand_in if stand_in is None or part is None or part.shape != stand_in.shape else part
        for part, stand_in in zip(outcome, blank, strict=True)
    )
    return Outcome(*parts)._replace(skipped=outcome.skipped)
