"""The budget and the best point so far, kept in one place for every algorithm and driver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._problems.domain import Domain
from fwax._problems.outcomes import Outcome, score, worst_score
from fwax.operators._ranking import lowest, running_sum


class Terms(NamedTuple):
    """What a run is given besides its problem. `target` has the user's sign; `start` is an encoded `x0`."""

    budget: Any
    target: Any = None
    start: Any = None


class Tally(NamedTuple):
    """Counters and the best point. `goal` is the score to reach, which matters only if `has_goal`."""

    budget: jax.Array
    goal: jax.Array
    has_goal: jax.Array
    nfev: jax.Array
    nit: jax.Array
    position: jax.Array
    score: jax.Array
    fun: jax.Array
    violation: jax.Array

    @property
    def on_target(self) -> jax.Array:
        return self.has_goal & (self.score <= self.goal) & (self.violation == 0)

    @property
    def done(self) -> jax.Array:
        return (self.nfev >= self.budget) | self.on_target


def new_tally(terms: Terms, domain: Domain, maximize: bool) -> Tally:
    sign, dtype = -1 if maximize else 1, domain.dtype
    return Tally(
        budget=jnp.asarray(terms.budget).astype(np.int32),
        goal=jnp.asarray(0 if terms.target is None else sign * terms.target).astype(dtype),
        has_goal=jnp.bool_(terms.target is not None),
        nfev=jnp.zeros((), np.int32),
        nit=jnp.zeros((), np.int32),
        position=domain.lower,
        score=jnp.full((), worst_score(dtype), dtype),
        fun=jnp.full((), sign * np.inf, dtype),
        violation=jnp.zeros((), dtype),
    )


def admit(tally: Tally, wanted: Any) -> Any:
    """Which of the wanted slots count: the first ones, for as long as the budget lasts."""
    room = jnp.where(tally.done, 0, tally.budget - tally.nfev)
    if isinstance(wanted, np.ndarray):
        return wanted & (np.cumsum(wanted, dtype=np.int32) <= room)
    return wanted & (running_sum(wanted.astype(np.int32)) <= room)


def record(
    tally: Tally, x: jax.Array, live: jax.Array, outcome: Outcome, domain: Domain, maximize: bool
) -> tuple[Tally, jax.Array]:
    """Count a batch and keep its best point if that is the best so far. Also returns the batch's scores."""
    dtype = domain.dtype
    scores = jnp.where(live if outcome.fun.ndim == 1 else live[:, None], score(outcome, maximize), worst_score(dtype))
    # With several objectives, the first one stands in here.
    first_scores, first_values = (table.reshape(len(live), -1)[:, 0] for table in (scores, outcome.fun))
    best = lowest(first_scores)

    def at_best(rows: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(rows, best, keepdims=False, allow_negative_indices=False)

    least, fun = jnp.min(first_scores), at_best(first_values)
    better = (least < tally.score) | (tally.nfev == 0)
    violation = jnp.zeros((), dtype) if outcome.violation is None else at_best(outcome.violation)
    tally = tally._replace(
        nfev=tally.nfev + jnp.sum(live, dtype=np.int32),
        position=jnp.where(better, domain.clip(at_best(x)), tally.position),
        score=jnp.where(better, least, tally.score),
        fun=jnp.where(better, jnp.where(jnp.isnan(fun), -np.inf if maximize else np.inf, fun), tally.fun),
        violation=jnp.where(better, jnp.where(jnp.isnan(violation), np.inf, violation), tally.violation),
    )
    return tally, scores
