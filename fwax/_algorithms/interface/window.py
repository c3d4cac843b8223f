"""Gives `scale` to the algorithms whose steps are shares of the box's width, by showing them a smaller box.

This window reaches `scale` to each side of the best point so far. Once that point is further than `scale` from the
start, the window grows in proportion, so that a distant optimum takes few generations more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwax._algorithms.interface.arena import Arena, progress_of, task_of
from fwax._algorithms.interface.procedure import Procedure, Turn, wrapped
from fwax._base.types import Array, PyTree
from fwax._problems.domain import Domain
from fwax._problems.task import Task


class WindowState(NamedTuple):
    """The algorithm's own swarm, and the position at which the run began."""

    inner: PyTree
    origin: jax.Array


def with_window(inner: Procedure) -> Procedure:
    def around(turn: Turn, state: WindowState | None, arena: Arena) -> tuple[WindowState, PyTree]:
        task = task_of(arena)
        swarm, origin = state or (None, task.centre())
        best = origin if state is None else inner.answer(swarm, progress_of(arena)).position
        arena.domain = _window(task, origin, best)
        swarm, info = turn(swarm, arena)
        return WindowState(swarm, origin), info

    def reevaluate(key: jax.Array, state: WindowState, arena: Arena) -> WindowState:
        """The origin does not depend on the objective, so it stays."""
        return around(lambda swarm, arena: (inner.reevaluate(key, swarm, arena), None), state, arena)[0]

    return wrapped(inner, around)._replace(reevaluate=reevaluate)


def _window(task: Task, origin: jax.Array, best: Array) -> Domain:
    """The part of the domain around `best`, which is one position or the rows of a front."""
    domain = task.space.domain()
    scale = jnp.asarray(task.scale, domain.dtype)
    scale = jnp.where(task.space.flags("integer"), jnp.maximum(scale, 1), scale)  # or they could never change
    best = domain.clip(jnp.atleast_2d(best))
    travelled = jnp.sqrt(jnp.max(jnp.mean(((best - origin[None]) / scale[None]) ** 2, axis=1)))
    reach = scale * jnp.maximum(travelled, 1)
    return Domain(domain.clip(best.min(axis=0) - reach), domain.clip(best.max(axis=0) + reach))
