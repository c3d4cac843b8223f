"""What comes back from an objective: checking it, and ranking it by one finite score."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Outcome(NamedTuple):
    """The objective's values at a batch of points, and their constraint violations (None if unconstrained)."""

    fun: Any
    violation: Any = None


def worst_score(dtype: Any) -> Any:
    """The score of NaN, and of slots that were not evaluated."""
    return np.finfo(dtype).max


def score(outcome: Outcome, maximize: bool) -> jax.Array:
    """One finite number per point and objective, lower for better.

    From best to worst: feasible points by value, infeasible points by violation, +inf, NaN. With constraints,
    the top half of the exponent range is set aside for violations. Scores from different generations then
    stay comparable, so every algorithm handles constraints without knowing of them.
    """
    values = -outcome.fun if maximize else outcome.fun
    worst = worst_score(values.dtype)
    infinite = np.nextafter(worst, 0, dtype=values.dtype)
    rows = values.reshape(len(values), -1)
    scores = jnp.clip(rows, -worst, infinite)
    unusable = jnp.isnan(rows).any(axis=1, keepdims=True)
    if outcome.violation is not None:
        violation = outcome.violation[:, None]
        by_violation = float(worst) ** 0.75 / 2 * jnp.sqrt(jnp.sqrt(jnp.minimum(violation, worst)))
        by_value = jnp.where(rows == jnp.inf, infinite, jnp.minimum(scores, float(worst) ** 0.5 / 4))
        scores = jnp.where(violation > 0, by_violation, by_value)
        unusable = jnp.isnan(violation) | (unusable & (violation <= 0))
    return jnp.where(unusable, worst, scores).reshape(values.shape)


def real_array(returned: Any, xp: Any, source: str = "the objective") -> Any:
    """Return what a user's function gave as an array of real numbers, or say what came back instead."""
    try:
        if returned is not None and not isinstance(returned, str | bytes):
            array = xp.asarray(returned)
            if array.dtype.kind in "iufb" or jnp.issubdtype(array.dtype, jnp.floating):
                return array
            if array.dtype.kind == "O":  # Fraction, Decimal, or a huge int
                return np.array([float(item) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    is_complex = isinstance(returned, complex) or getattr(getattr(returned, "dtype", None), "kind", "") == "c"
    what = "a complex number" if is_complex else f"{returned!r:.80} ({type(returned).__name__})"
    raise TypeError(f"{source} must return real numbers, but returned {what}")


def objective_values(returned: Any, xp: Any, batch: tuple[int, ...], several: bool) -> Any:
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
            "for one objective use fwax.minimize"
        )
    if not several and math.prod(each) != 1:
        raise ValueError(
            f"the objective must return one number, but returned a vector of shape {each}; "
            "sum it, or use fwax.pareto for several objectives"
        )
    return values if several else values.reshape(batch)


def constraint_values(returned: Any, xp: Any, batch: tuple[int, ...]) -> Any:
    """Shape a constraint's return as `batch` plus one axis of entries."""
    values = real_array(returned, xp, "constraints")
    if values.shape[: len(batch)] != batch:
        raise ValueError(
            f"with batched=True, constraints must return one row per point: it got {batch[0]} points "
            f"and returned shape {values.shape}"
        )
    return values.reshape((*batch, -1))
