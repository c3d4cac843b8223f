"""With a noisy objective, any algorithm's answer is chosen from a short list, and measured, by a trial.

The algorithm searches by its own rules. During a trial its batches are filled with repeats of the listed points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import trial as trials
from fwax._algorithms.interface.arena import Arena, Batch, Source, inner_arena, measure, progress_of, task_of
from fwax._algorithms.interface.progress import Evaluated, evaluated
from fwax._algorithms.interface.trial import Candidate, Trial
from fwax._base.layout import look_up, row_of
from fwax._base.pytrees import choose
from fwax._base.types import PyTree
from fwax._problems.domain import Domain
from fwax._problems.outcomes import Outcome, is_sound, worst_score
from fwax.operators._points import Points
from fwax.operators._ranking import first_places, ranks

_LISTED = 8


class Averaging(NamedTuple):
    """The algorithm's own swarm, the points with the best single values, and the latest trial with its points."""

    inner: PyTree
    luckiest: Points
    luckiest_outcome: Outcome
    listed: jax.Array
    trial: Trial
    fun_error: jax.Array


def start(function: Callable[[Arena], PyTree], arena: Arena) -> Averaging:
    domain = arena.domain
    x, none, zeros = jnp.tile(domain.lower, (_LISTED, 1)), jnp.zeros(_LISTED, bool), jnp.zeros(_LISTED, domain.dtype)
    luckiest, trial = Points(x, zeros + worst_score(domain.dtype), none), trials.no_trial(_LISTED, domain.dtype)
    unlit = Averaging(None, luckiest, Outcome(zeros, zeros), x, trial, zeros[0] + np.inf)
    return turn(lambda _, arena: (function(arena), None), unlit, arena, lambda *_: None)[0]


def turn(
    function: Callable[[PyTree, Arena], tuple[PyTree, PyTree]],
    state: Averaging,
    arena: Arena,
    centre_of: Callable[[PyTree, Domain], jax.Array | None],
) -> tuple[Averaging, PyTree]:
    """Run one stage of the algorithm. During a trial it sees only dead rows, and its swarm stays as it was."""
    task, progress = task_of(arena), progress_of(arena)
    centre = None if state.inner is None else centre_of(state.inner, arena.domain)
    if state.inner is not None:
        state = _begun_if_due(state, arena, centre)
    on_trial, favourite = progress.nfev < state.trial.last, centre is not None

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal state
        rows, wanted = trials.repeats(state.trial, len(batch.x), arena, favourite)
        x, live = choose(on_trial, (look_up(state.listed, rows), wanted), (batch.x, jnp.asarray(batch.live)))
        points, outcome, foreign = measure(arena, x, live, are_repeats=on_trial)
        inside = points._replace(x=arena.domain.clip(points.x))
        trial = trials.with_samples(state.trial, trials.rows_at(state.listed, inside.x), points.live, outcome)
        tried = state._replace(inner=None, trial=trials.chosen_if_due(trial, arena, favourite))
        searched = _with_luckiest(state, inside, outcome, task.shares_key)
        state = choose(on_trial, tried, searched)._replace(inner=state.inner)
        return evaluated(
            task, points.x, points.live & ~on_trial, outcome, foreign if isinstance(foreign, jax.Array) else None
        )

    inner, info = function(state.inner, inner_arena(arena, Source(evaluate), trials.while_searching(progress)))
    inner = inner if state.inner is None else choose(on_trial, state.inner, inner)
    tables = (*state.luckiest[:2], *state.luckiest_outcome[:2])
    chosen, lucky = row_of(state.listed, jnp.maximum(state.trial.chosen, 0)), Candidate(*(rows[0] for rows in tables))
    return state._replace(inner=inner, fun_error=trials.report(state.trial, on_trial, chosen, lucky, arena)), info


def _begun_if_due(state: Averaging, arena: Arena, centre: jax.Array | None) -> Averaging:
    is_due, begun = trials.next_trial(state.trial, progress_of(arena), state.luckiest.value[0])
    x, wanted = state.luckiest.x, state.luckiest.live
    if centre is not None:
        # A centre may never have been evaluated, so it does not stand unopposed.
        x = jnp.concatenate([jnp.where(begun.listed[1], arena.domain.clip(centre), x[0])[None], x[:-1]])
        wanted = jnp.append(True, wanted[:-1] & jnp.any(x[1:] != x[:1], axis=1))
    listed, trial = choose(is_due, (x, trials.listing(begun, wanted)), (state.listed, state.trial))
    return state._replace(listed=listed, trial=trial)


def _with_luckiest(state: Averaging, points: Points, outcome: Outcome, shares_key: bool) -> Averaging:
    """Values under different shared keys cannot be compared, so there the list has the latest batches' winners."""
    violation = jnp.zeros_like(outcome.fun) if outcome.violation is None else outcome.violation
    entering = first_places(points.value, 1 if shares_key else min(_LISTED, points.size))
    batch = _taken((points, Outcome(outcome.fun, violation)), entering)
    pool, outcomes = jax.tree.map(
        lambda *tables: jnp.concatenate(tables), (state.luckiest, state.luckiest_outcome), batch
    )
    ages = np.roll(np.arange(pool.size, dtype=pool.value.dtype), -1)
    places = ranks(jnp.where(is_sound(pool.value), ages, pool.value) if shares_key else pool.value)
    same = jnp.all(pool.x[:, None] == pool.x[None], axis=2) & pool.live[None]
    is_new = pool.live & ~jnp.any(same & (places[None] < places[:, None]), axis=1)
    kept = first_places(jnp.where(is_new, places, pool.size), _LISTED)
    pool = _taken(Points(pool.x, jnp.where(is_new, pool.value, worst_score(pool.x.dtype)), is_new), kept)
    outcomes = jax.tree.map(lambda table: jnp.where(jnp.isnan(table), 0, table), _taken(outcomes, kept))
    return state._replace(inner=None, luckiest=pool, luckiest_outcome=outcomes)


def _taken(tables: PyTree, indices: jax.Array) -> PyTree:
    return jax.tree.map(lambda table: look_up(table, indices), tables)
