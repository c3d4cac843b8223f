"""What `noise` does, for an algorithm that moves one firework and whose batches are `Seeded`.

A point may be millions of numbers, so the retest has only two: the firework, and its rival. That is the start, so that
a run cannot undo earlier training. A spark takes the rival's place if the start fails, or the firework is infeasible.
Until the retest, the answer is the firework, as it was last evaluated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import retest as retests
from fwax._algorithms.interface.arena import Arena, Batch, Source, inner_arena, measure_seeded, progress_of, task_of
from fwax._algorithms.interface.procedure import Procedure, Turn
from fwax._algorithms.interface.progress import Evaluated, evaluated
from fwax._algorithms.interface.retest import Candidate, Retest
from fwax._base.layout import row_of
from fwax._base.pytrees import choose
from fwax._base.seeded import as_seeded
from fwax._base.types import PyTree
from fwax._problems.outcomes import is_sound, worst_score
from fwax.operators._ranking import lowest


class SeededNoiseState(NamedTuple):
    """The algorithm's own swarm, the rival, whose `value` is the run's best single score, and the latest retest."""

    inner: PyTree
    rival: Candidate
    retest: Retest
    fun_error: jax.Array


def with_seeded_retests(algorithm: Procedure) -> Procedure:
    return retests.retested(algorithm, _around)


def _around(
    algorithm: Procedure, turn: Turn, before: SeededNoiseState | None, arena: Arena
) -> tuple[SeededNoiseState, PyTree]:
    """During a retest the algorithm sees only dead rows, and its swarm stays as it was."""
    task, progress, zero = task_of(arena), progress_of(arena), jnp.zeros((), arena.domain.dtype)
    nobody = Candidate(arena.domain.lower, zero + worst_score(zero.dtype), zero, zero)
    inner, rival, retest, _ = before or (None, nobody, retests.no_retest(2, zero.dtype), None)
    own = None if before is None else algorithm.centre(inner, arena.domain)
    centre, challenger = rival.x if own is None else own, rival.x
    if before is not None:
        is_due, begun = retests.next_retest(retest, progress, rival.value)
        # The firework may never have been evaluated where it stands, so in a retest with one place it gives way.
        wanted = jnp.stack([begun.listed[1], jnp.bool_(True)])
        begun = retests.listing(begun, wanted)
        retest = choose(is_due, begun, retest)
    on_retest = progress.nfev < retest.last
    latest = Candidate(progress.position, progress.score, progress.fun, progress.violation)

    def entrant(row: jax.Array) -> jax.Array:
        return jnp.where(row == 0, centre, challenger)

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal rival, retest, latest
        # A batch repeats one point, so that its rows can share their products as sparks do.
        wanted = retests.repeats(retest, len(batch.x), arena, favourite=False)[1]
        row = jnp.where(retest.chosen < 0, ~retests.is_early(retest, progress.nfev), retest.chosen > 0).astype(np.int32)
        x = as_seeded(batch.x).or_repeats(on_retest, entrant(row))
        told = measure_seeded(arena, x, jnp.where(on_retest, wanted, batch.live), are_repeats=on_retest)
        theirs = np.arange(2, dtype=np.int32)[:, None] == jnp.full((1, len(x)), row)
        if told.foreign is not None:
            theirs = jnp.where(told.foreign[None], retests.rows_at(jnp.stack([centre, challenger]), told.x), theirs)
        tried = retests.with_samples(retest, theirs, told.live, told.outcome, task)
        retest = choose(on_retest, retests.chosen_if_due(tried, arena, favourite=False), retest)

        told = evaluated(task, told.x, told.live & ~on_retest, told.outcome, told.foreign)
        best, firework = _candidate(told, lowest(told.scores)), _candidate(told, jnp.int32(0))
        rival = _next_rival(rival, firework, best, before is None)
        is_firework = is_sound(firework.value) & (True if told.foreign is None else ~told.foreign[0])
        latest = choose(is_firework, firework, choose(is_sound(latest.value), latest, rival))
        return told

    source = Source(evaluate, evaluate_seeded=evaluate)
    after, info = turn(inner, inner_arena(arena, source, retests.while_searching(progress, is_fresh=before is None)))
    error = retests.report(retest, on_retest, entrant(retest.chosen), latest, arena)
    return SeededNoiseState(after if before is None else choose(on_retest, inner, after), rival, retest, error), info


def _next_rival(rival: Candidate, firework: Candidate, best: Candidate, is_start: bool) -> Candidate:
    if is_start:
        return choose(is_sound(firework.value), firework, best)
    is_needed = ~is_sound(rival.value) & (best.value < rival.value)
    gives_way = is_needed | ((firework.violation > 0) & is_sound(best.value))
    return choose(gives_way, best, rival)._replace(value=jnp.minimum(rival.value, best.value))


def _candidate(batch: Evaluated, row: jax.Array) -> Candidate:
    fun, violation = batch.outcome[:2]
    numbers = row_of((batch.scores, fun, jnp.zeros_like(fun) if violation is None else violation), row)
    return Candidate(as_seeded(batch.x).row(row), *(jnp.where(jnp.isnan(each), 0, each) for each in numbers))
