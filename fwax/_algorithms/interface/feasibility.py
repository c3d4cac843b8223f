"""Which points meet the constraints, as far as the constraints' own size and rounding let one tell.

A batch comes with the violations that a fixed tolerance gives. If the user chose none, an equality in small units gets
a finer one, from how much it changes among the run's first points. An algorithm that knows the slopes can also have
the rounding forgiven.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.progress import Evaluated, Progress, evaluated
from fwax._base.types import Array
from fwax._problems.outcomes import Outcome
from fwax._problems.task import Task
from fwax.operators._ranking import ranks

# An equality must hold to this share of its typical change between two of the first points.
_SHARE_OF_CHANGE = 1e-5
# That change is taken over at most so many rows of a batch.
SAMPLED_ROWS = 16
# Until an equality has changed, it must hold to this.
_FIRST_TOLERANCE = 1e-12


def judged_anew(
    progress: Progress, batch: Evaluated, task: Task, slack: Array | None = None
) -> tuple[Progress, Evaluated]:
    """The batch under the run's own tolerances, less the rounding that a `Proposal.slack` forgives."""
    outcome, tolerances = batch.outcome, jnp.asarray(task.tolerance, task.space.dtype)
    if task.adapts_tolerance and outcome.equalities is not None and outcome.equalities.size:
        shown = jnp.minimum(tolerances, _SHARE_OF_CHANGE * _typical_changes(batch))
        known = jnp.zeros_like(shown) if progress.tolerances is None else progress.tolerances
        known = jnp.where((known > 0) & (progress.nfev > 0), known, jnp.maximum(known, shown))
        progress, tolerances = progress._replace(tolerances=known), jnp.where(known > 0, known, _FIRST_TOLERANCE)
        excess = jnp.fmax(jnp.abs(outcome.equalities) - tolerances[None], 0).sum(axis=1)
        outcome = outcome._replace(violation=jnp.maximum(outcome.violation, excess))
    if slack is not None and outcome.violation is not None:
        outcome = _forgiven(outcome, slack, tolerances, task.adapts_tolerance)
    return progress, batch if outcome is batch.outcome else evaluated(task, batch.x, batch.live, outcome, batch.foreign)


def _typical_changes(batch: Evaluated) -> jax.Array:
    """For each equality, the median of its changes from the first row; or 0 if it has none."""
    values = jnp.where(batch.live[:, None], batch.outcome.equalities, np.nan)[:SAMPLED_ROWS].T
    changes = jnp.abs(values - values[:, :1])
    changes = jnp.where(changes > 0, changes, np.inf)
    middle = (jnp.sum(changes < np.inf, axis=1, keepdims=True, dtype=np.int32) - 1) // 2
    return jnp.sum(jnp.where(jax.vmap(ranks)(changes) == middle, changes, 0), axis=1)


def _forgiven(outcome: Outcome, slack: Array, tolerances: Array, adapts: bool) -> Outcome:
    """The outcome with no violation where all inequalities that have `slack` are that near 0, and the rest are met."""
    is_met, count = ~jnp.isnan(outcome.fun), 0
    if (entries := outcome.constraints) is not None:
        own = slack[None, : (count := entries.shape[1])]
        is_met &= jnp.where(own > 0, jnp.abs(entries) <= own, entries <= 0).all(axis=1)
    if outcome.equalities is not None:
        allowed = jnp.maximum(tolerances, slack[count:] if adapts else jnp.zeros_like(slack[count:]))
        is_met &= (jnp.abs(outcome.equalities) <= allowed[None]).all(axis=1)
    return outcome._replace(violation=jnp.where(is_met, 0, outcome.violation))
