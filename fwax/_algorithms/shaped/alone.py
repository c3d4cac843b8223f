"""A firework that burns alone. It needs no programme, and so no batch has to be held whole."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena, devices_of, measure_seeded, progress_of, task_of
from fwax._algorithms.interface.state import Info, seeded_info
from fwax._algorithms.shaped.layers import first_reach, free_layers
from fwax._base.devices import default_device
from fwax._base.pytrees import is_traced
from fwax._base.seeded import as_seeded, rows_at_once
from fwax._base.types import PyTree
from fwax._problems.task import Task
from fwax.kinds import Context, Kind, Sparks, Start, _checked
from fwax.kinds._domain import scaled_domain
from fwax.kinds._outputs import Outputs

# On a CPU a batch is about the root of the budget, over this number.
_ROOTS_PER_BATCH = 4
# An accelerator takes as long over few points as over many, so its batch is this many times larger.
_ACCELERATOR_FACTOR = 8
# But a run needs about so many generations.
_FEWEST_GENERATIONS = 100
# No batch is smaller than this.
_SMALLEST_BATCH = 16
# No batch on a CPU is larger than this.
_LARGEST_BATCH = 128
# A batch that may be held whole takes at most as much memory as this many chunks of sparks.
_MOST_CHUNKS_HELD = 16
# A budget that is traced counts as this one.
_USUAL_BUDGET = 25_600


class AloneState(NamedTuple):
    """The kind's own state, and the last batch's scores, whose number is the size of every batch."""

    firework: PyTree
    scores: jax.Array


def suited_batch(task: Task, is_held: bool) -> int:
    """A power of two, so that most changes of the budget need no new compilation."""
    budget = _USUAL_BUDGET if is_traced(task.budget) else int(np.max(task.budget))
    size = min(math.sqrt(budget) / _ROOTS_PER_BATCH, _LARGEST_BATCH)
    if default_device().platform != "cpu":
        size = min(_ACCELERATOR_FACTOR * size, budget / _FEWEST_GENERATIONS)
    if is_held:
        size = min(size, _MOST_CHUNKS_HELD * rows_at_once(task.space.dim))
    return max(2 ** round(math.log2(size)), _SMALLEST_BATCH)


def start(kind: Kind, batch_size: int | None, arena: Arena) -> AloneState:
    task = task_of(arena)
    context = _context(batch_size or task.batch_size or _SMALLEST_BATCH, arena)
    domain, centre = context.domain, context.domain.clip(task.centre())
    measure_seeded(arena, as_seeded(centre[None]))
    reach = first_reach(task, domain) if task.scale is None else jnp.minimum(task.scale, domain.width)
    context = replace(context, domain=replace(domain, width=reach.astype(domain.dtype)))
    firework = _checked.init(kind, Start(centre, jnp.ones_like(centre)), context)
    return AloneState(firework, jnp.zeros(context.batch_size, domain.dtype))


def generation(kind: Kind, key: jax.Array, swarm: AloneState, arena: Arena) -> tuple[AloneState, Info]:
    state, batch_size = swarm.firework, len(swarm.scores)
    context = _context(batch_size, arena)
    proposal = kind.ask(key, state, context)
    rows = as_seeded(proposal.x)
    batch = measure_seeded(arena, rows)
    none = jnp.zeros((batch_size, 0), context.domain.dtype)
    outputs = Outputs(batch.outcome.fun * task_of(arena).sign, none, none)
    sparks = Sparks(batch.x, batch.scores, batch.live, ops.ranks(batch.scores), outputs, proposal.notes, batch.foreign)
    centre = kind.estimate_optimum(state)
    reach = jnp.max(jnp.abs(rows.row(jnp.int32(batch_size - 1)) - centre) / context.domain.unit)
    swarm = AloneState(_checked.tell(kind, state, sparks, context)[0], batch.scores)
    return swarm, seeded_info(batch, centre, reach, rows.at_once)


def _context(batch_size: int, arena: Arena) -> Context:
    task, progress, yes = task_of(arena), progress_of(arena), jnp.bool_(True)
    return Context(
        domain=replace(scaled_domain(task.space, None), is_free=free_layers(task)),
        batch_size=batch_size,
        budget=arena.budget,
        best=ops.Points(progress.position[None], progress.score[None], yes[None]),
        allowance=arena.budget,
        used=progress.nfev,
        spent=progress.nfev,
        leads=yes,
        refined_later=~yes,
        constraint_counts=(0, 0),
        tolerance=jnp.asarray(task.tolerance, arena.domain.dtype),
        devices=devices_of(arena),
    )
