"""A fit with no constraints or integers. Its Gauss-Newton firework burns alone, and no other kind is compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.archive import Archive, empty_archive, with_optimum
from fwax._algorithms.interface.arena import Arena, note_optima, progress_of, set_progress
from fwax._algorithms.interface.changes import has_changed
from fwax._algorithms.shaped.setup import Setup
from fwax._base.algebra import product
from fwax._base.branches import select
from fwax._problems.residuals import score_of_norm
from fwax.kinds import Proposal, Sparks, Start
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.descent import Descent
from fwax.kinds._gauss_newton.kind import batch_of, first_search, next_descent
from fwax.kinds._gauss_newton.learning import Frugally, InFull
from fwax.kinds._gauss_newton.search import Search, after_batch, floor_of, level_share, new_search, sparks_of
from fwax.operators._points import Points

# Two optima are one if the model puts them within so many rounding errors of each other.
_SAME_ROUNDINGS = 100.0


class FitSwarm(NamedTuple):
    """`width` is the unit of length where a side is open. There is an `archive` only if the user asked for optima."""

    best: Points
    search: Search
    width: jax.Array | None
    archive: Archive | None


def first_swarm(start: Start, is_frugal: bool, rows: int | None, domain: ScaledDomain, count: int) -> FitSwarm:
    """The swarm before its first batch, for `count` residuals and so many `rows` of optima."""
    search = first_search(start, Frugally.blank(count, domain) if is_frugal else InFull(), domain)
    best = Points(search.descent.x[None], search.descent.value[None], jnp.ones(1, bool))
    return FitSwarm(
        best, search, domain.width if domain.is_open else None, empty_archive(rows, domain.box) if rows else None
    )


def ask(key: jax.Array, swarm: FitSwarm, setup: Setup) -> Proposal:
    x, wanted = sparks_of(swarm.search, key, setup.batch_size, setup.domain)
    return Proposal(x, wanted=None if isinstance(swarm.search.learner, InFull) else wanted)


def tell(key: jax.Array, swarm: FitSwarm, sparks: Sparks, arena: Arena, domain: ScaledDomain) -> FitSwarm:
    progress, batch, archive = progress_of(arena), batch_of(sparks), swarm.archive
    if sparks.foreign is not None and isinstance(swarm.search.learner, InFull):
        batch = batch._replace(live=batch.live & ~sparks.foreign)
    # A descent is worth finishing if it may get into the archive.
    rival = swarm.search.best.norm if archive is None else jnp.sqrt(jnp.max(archive.value))
    search, has_ended = after_batch(swarm.search, batch, rival, domain)
    count, descent = batch.residuals.shape[1], search.descent
    if archive is not None:
        value = jnp.where(
            has_ended & ~search.is_cut_short & descent.model.sizes.any(), score_of_norm(descent.model.norm), np.inf
        )
        margin = value - score_of_norm(floor_of(descent.model.norm, descent.rounding))
        archive = with_optimum(archive, descent.x, value, margin, is_same=_same_row(archive, descent, count))
    search = select(has_ended, next_descent(search, key, (progress.position, progress.score), count, domain), search)
    return FitSwarm(
        swarm.best._replace(x=progress.position[None], value=progress.score[None]), search, swarm.width, archive
    )


def refreshed(swarm: FitSwarm, best: Points, domain: ScaledDomain) -> FitSwarm:
    """The swarm once the objective has changed. It descends again from the `best` point, if that has another value."""
    search = new_search(best.x[0], domain.lengths_at(best.x[0]), swarm.search.learner, domain)
    archive = swarm.archive and empty_archive(len(swarm.archive.x), domain.box)
    return select(has_changed(swarm.best, best), FitSwarm(best, search, swarm.width, archive), swarm)


def note_best(arena: Arena, swarm: FitSwarm) -> None:
    """A run in which start after start has failed ends as if that were confirmed."""
    if swarm.archive is not None:
        note_optima(arena, swarm.archive)
        return
    best = swarm.search.best
    progress, floor = progress_of(arena), score_of_norm(best.floor)
    if progress.confirm is not None:
        floor = jnp.where(jnp.isinf(best.norm) & (best.votes >= progress.confirm), progress.score, floor)
        progress = progress._replace(hits=best.votes.astype(np.int32))
    set_progress(arena, progress._replace(floor=floor))


def _same_row(archive: Archive, descent: Descent, count: int) -> jax.Array:
    """Marks the optimum, if any, at which the descent's model has about the descent's own residuals."""
    model = descent.model
    unit = (
        jnp.sqrt(level_share(count)) * model.norm + _SAME_ROUNDINGS * descent.rounding + np.finfo(model.norm.dtype).tiny
    )
    changes = (archive.x - descent.x[None]) * (model.sizes / descent.lengths / unit)[None]
    distances = jnp.sum(product(changes, model.overlaps) * changes, axis=1)
    is_near = (jnp.abs(archive.x - descent.x[None]) <= descent.probes[None]).all(axis=1)
    distances = jnp.where(archive.is_filled, jnp.where(is_near, 0, jnp.nan_to_num(distances, nan=np.inf)), np.inf)
    return (np.arange(len(distances)) == jnp.argmin(distances)) & (distances < 1)
