"""A firework that burns alone. It needs no programme, and so no batch has to be held whole."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena, devices_of, measure_seeded, progress_of, task_of
from fwax._algorithms.interface.state import Info, seeded_info
from fwax._algorithms.shaped.layers import first_reach
from fwax._base.seeded import as_seeded
from fwax._base.types import PyTree
from fwax.kinds import Context, Kind, Sparks, Start, _checked
from fwax.kinds._domain import scaled_domain
from fwax.kinds._outputs import Outputs


def start(kind: Kind, batch_size: int, arena: Arena) -> PyTree:
    task, domain = task_of(arena), scaled_domain(task_of(arena).space, None)
    centre = domain.clip(task.centre())
    measure_seeded(arena, as_seeded(centre[None]))
    reach = first_reach(task, domain) if task.scale is None else jnp.minimum(task.scale, domain.width)
    context = replace(_context(batch_size, arena), domain=replace(domain, width=reach.astype(domain.dtype)))
    return _checked.init(kind, Start(centre, jnp.ones_like(centre)), context)


def generation(kind: Kind, batch_size: int, key: jax.Array, state: PyTree, arena: Arena) -> tuple[PyTree, Info]:
    context = _context(batch_size, arena)
    proposal = kind.ask(key, state, context)
    rows = as_seeded(proposal.x)
    batch = measure_seeded(arena, rows)
    none = jnp.zeros((batch_size, 0), context.domain.dtype)
    outputs = Outputs(batch.outcome.fun * task_of(arena).sign, none, none)
    sparks = Sparks(batch.x, batch.scores, batch.live, ops.ranks(batch.scores), outputs, proposal.notes, batch.foreign)
    centre = kind.estimate_optimum(state)
    reach = jnp.max(jnp.abs(rows.row(jnp.int32(batch_size - 1)) - centre) / context.domain.unit)
    return _checked.tell(kind, state, sparks, context)[0], seeded_info(batch, centre, reach, rows.at_once)


def _context(batch_size: int, arena: Arena) -> Context:
    task, progress, yes = task_of(arena), progress_of(arena), jnp.bool_(True)
    return Context(
        domain=scaled_domain(task.space, None),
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
