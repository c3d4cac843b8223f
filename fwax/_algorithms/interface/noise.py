"""With a noisy objective, any algorithm's answer is chosen from a short list, and measured, by a retest.

The algorithm searches by its own rules. During a retest its batches are filled with repeats of the listed points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import retest as retests
from fwax._algorithms.interface.arena import Arena, Batch, Source, inner_arena, measure, progress_of, task_of
from fwax._algorithms.interface.procedure import Procedure, Turn
from fwax._algorithms.interface.progress import Evaluated, evaluated
from fwax._algorithms.interface.retest import Candidate, Retest
from fwax._base.layout import look_up, row_of
from fwax._base.pytrees import choose
from fwax._base.types import PyTree
from fwax._problems.domain import Domain
from fwax._problems.outcomes import Outcome, is_sound, worst_score
from fwax.operators._points import Points
from fwax.operators._ranking import first_places, ranks

# A retest chooses among so many points.
_LISTED = 8
# Once a call has failed, the last so many stay listed, in case all later points lie where calls fail.
_FALLBACKS = 4


class NoiseState(NamedTuple):
    """The algorithm's own swarm, the points with the best single values, and the latest retest with its points."""

    inner: PyTree
    luckiest: Points
    luckiest_outcome: Outcome
    listed: jax.Array
    retest: Retest
    fun_error: jax.Array


def with_retests(algorithm: Procedure) -> Procedure:
    return retests.retested(algorithm, _around)


def _first_state(domain: Domain) -> NoiseState:
    x, none, zeros = jnp.tile(domain.lower, (_LISTED, 1)), jnp.zeros(_LISTED, bool), jnp.zeros(_LISTED, domain.dtype)
    luckiest, retest = Points(x, zeros + worst_score(domain.dtype), none), retests.no_retest(_LISTED, domain.dtype)
    return NoiseState(None, luckiest, Outcome(zeros, zeros), x, retest, zeros[0] + np.inf)


def _around(algorithm: Procedure, turn: Turn, before: NoiseState | None, arena: Arena) -> tuple[NoiseState, PyTree]:
    """During a retest the algorithm sees only dead rows, and its swarm stays as it was."""
    task, progress = task_of(arena), progress_of(arena)
    centre = None if before is None else algorithm.centre(before.inner, arena.domain)
    state = _first_state(arena.domain) if before is None else _begun_if_due(before, arena, centre)
    on_retest, favourite = progress.nfev < state.retest.last, centre is not None

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal state
        rows, wanted = retests.repeats(state.retest, len(batch.x), arena, favourite)
        x, live = choose(on_retest, (look_up(state.listed, rows), wanted), (batch.x, jnp.asarray(batch.live)))
        points, outcome, foreign = measure(arena, x, live, are_repeats=on_retest)
        inside = points._replace(x=arena.domain.clip(points.x))
        retest = retests.with_samples(state.retest, retests.rows_at(state.listed, inside.x), points.live, outcome, task)
        tried = state._replace(inner=None, retest=retests.chosen_if_due(retest, arena, favourite))
        searched = _with_luckiest(state, inside, outcome, arena)
        state = choose(on_retest, tried, searched)._replace(inner=state.inner)
        return evaluated(task, points.x, points.live & ~on_retest, outcome, foreign)

    searching = retests.while_searching(progress, is_fresh=before is None)
    inner, info = turn(state.inner, inner_arena(arena, Source(evaluate), searching))
    inner = inner if before is None else choose(on_retest, before.inner, inner)
    tables = (*state.luckiest[:2], *state.luckiest_outcome[:2])
    chosen, lucky = row_of(state.listed, jnp.maximum(state.retest.chosen, 0)), Candidate(*(rows[0] for rows in tables))
    return state._replace(inner=inner, fun_error=retests.report(state.retest, on_retest, chosen, lucky, arena)), info


def _begun_if_due(state: NoiseState, arena: Arena, centre: jax.Array | None) -> NoiseState:
    is_due, begun = retests.next_retest(state.retest, progress_of(arena), state.luckiest.value[0])
    x, wanted = state.luckiest.x, state.luckiest.live
    if centre is not None:
        # A centre may never have been evaluated, so it does not stand unopposed.
        x = jnp.concatenate([jnp.where(begun.listed[1], arena.domain.clip(centre), x[0])[None], x[:-1]])
        wanted = jnp.append(True, wanted[:-1] & jnp.any(x[1:] != x[:1], axis=1))
    listed, retest = choose(is_due, (x, retests.listing(begun, wanted)), (state.listed, state.retest))
    return state._replace(listed=listed, retest=retest)


def _with_luckiest(state: NoiseState, points: Points, outcome: Outcome, arena: Arena) -> NoiseState:
    """Values under different shared keys cannot be compared, so there the list has the latest batches' winners."""
    shares_key = task_of(arena).shares_key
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
    stays = (np.arange(_LISTED) >= _LISTED - _FALLBACKS) & is_sound(state.luckiest.value)
    stays &= progress_of(arena).nfailed != 0
    pool, outcomes = choose(stays, (state.luckiest, state.luckiest_outcome), (pool, outcomes))
    return state._replace(inner=None, luckiest=pool, luckiest_outcome=outcomes)


def _taken(tables: PyTree, indices: jax.Array) -> PyTree:
    return jax.tree.map(lambda table: look_up(table, indices), tables)
