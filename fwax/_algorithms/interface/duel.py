"""What `noise` does, for an algorithm that moves one firework and whose batches are `Seeded`.

A point may be millions of numbers, so the trial has only two: the firework, and the spark with the best single value.
Until then the answer is the firework, as it was last evaluated.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import trial as trials
from fwax._algorithms.interface.arena import Arena, Batch, Source, inner_arena, measure_seeded, progress_of, task_of
from fwax._algorithms.interface.progress import Evaluated, evaluated
from fwax._algorithms.interface.trial import Candidate, Trial
from fwax._base.chunks import entries
from fwax._base.layout import row_of
from fwax._base.pytrees import choose
from fwax._base.seeded import as_seeded
from fwax._base.types import PyTree
from fwax._problems.domain import Domain
from fwax._problems.outcomes import is_sound, worst_score
from fwax.operators._ranking import lowest


class Duel(NamedTuple):
    """The algorithm's own swarm, the firework's rival, and the latest trial."""

    inner: PyTree
    rival: Candidate
    trial: Trial
    fun_error: jax.Array


def start(function: Callable[[Arena], PyTree], arena: Arena) -> Duel:
    zero, lower = jnp.zeros((), arena.domain.dtype), arena.domain.lower
    nobody = Candidate(lower, zero + worst_score(zero.dtype), zero, zero)
    unlit = Duel(None, nobody, trials.no_trial(2, zero.dtype), zero + np.inf)
    return turn(lambda _, arena: (function(arena), None), unlit, arena, lambda *_: None)[0]


def turn(
    function: Callable[[PyTree, Arena], tuple[PyTree, PyTree]],
    state: Duel,
    arena: Arena,
    centre_of: Callable[[PyTree, Domain], jax.Array | None],
) -> tuple[Duel, PyTree]:
    """Run one stage of the algorithm. During a trial it sees only dead rows, and its swarm stays as it was."""
    task, progress, (inner, rival, trial, _) = task_of(arena), progress_of(arena), state
    own = None if inner is None else centre_of(inner, arena.domain)
    centre = rival.x if own is None else own
    if inner is not None:
        is_due, begun = trials.next_trial(trial, progress, rival.value)
        # The firework may never have been evaluated where it stands, so in a trial with one place it gives way.
        wanted = jnp.stack([begun.listed[1], jnp.bool_(True)])
        begun = trials.listing(begun, wanted)
        trial = choose(is_due, begun, trial)
    on_trial = progress.nfev < trial.last
    latest = Candidate(progress.position, progress.score, progress.fun, progress.violation)

    def entrant(row: jax.Array) -> jax.Array:
        return jnp.where(row == 0, centre, state.rival.x)

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal rival, trial, latest
        sparks = as_seeded(batch.x)
        rows, wanted = trials.repeats(trial, len(sparks), arena, favourite=True)
        x = replace(sparks, row=lambda index: jnp.where(on_trial, entrant(entries(rows, index)), sparks.row(index)))
        told = measure_seeded(arena, x, jnp.where(on_trial, wanted, batch.live), are_repeats=on_trial)
        theirs = np.arange(2, dtype=np.int32)[:, None] == rows[None]
        if told.foreign is not None:
            theirs = jnp.where(told.foreign[None], trials.rows_at(jnp.stack([centre, state.rival.x]), told.x), theirs)
        tried = trials.with_samples(trial, theirs, told.live, told.outcome)
        trial = choose(on_trial, trials.chosen_if_due(tried, arena, favourite=True), trial)

        told = evaluated(task, told.x, told.live & ~on_trial, told.outcome, told.foreign)
        best, firework = _candidate(told, lowest(told.scores)), _candidate(told, jnp.int32(0))
        rival = choose((best.value < rival.value) | (progress.nfev + progress.skipped == 0), best, rival)
        is_own = True if told.foreign is None else ~told.foreign[0]
        is_firework = sparks.has_firework & is_own & is_sound(firework.value)
        latest = choose(is_firework, firework, choose(is_sound(latest.value), latest, rival))
        return told

    source = Source(evaluate, evaluate_seeded=evaluate)
    after, info = function(inner, inner_arena(arena, source, trials.while_searching(progress)))
    error = trials.report(trial, on_trial, entrant(trial.chosen), latest, arena)
    return Duel(after if inner is None else choose(on_trial, inner, after), rival, trial, error), info


def _candidate(batch: Evaluated, row: jax.Array) -> Candidate:
    fun, violation = batch.outcome[:2]
    numbers = row_of((batch.scores, fun, jnp.zeros_like(fun) if violation is None else violation), row)
    return Candidate(as_seeded(batch.x).row(row), *(jnp.where(jnp.isnan(each), 0, each) for each in numbers))
