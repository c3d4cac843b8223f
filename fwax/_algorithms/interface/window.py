"""Gives `scale` to the algorithms whose steps are shares of the box's width, by showing them a smaller box.

This window reaches `scale` to each side of the best point so far. Once that point is further than `scale` from the
start, the window grows in proportion, so that a distant optimum takes few generations more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwax._base.types import Array, PyTree
from fwax._problems.domain import Domain
from fwax._problems.task import Task


class Windowed(NamedTuple):
    """The algorithm's own swarm, and the position at which the run began."""

    inner: PyTree
    origin: jax.Array


def window(task: Task, origin: jax.Array, best: Array) -> Domain:
    """The part of the domain around `best`, which is one position or the rows of a front."""
    domain = task.space.domain()
    scale = jnp.asarray(task.scale, domain.dtype)
    scale = jnp.where(task.space.flags("integer"), jnp.maximum(scale, 1), scale)  # or they could never change
    best = domain.clip(jnp.atleast_2d(best))
    travelled = jnp.sqrt(jnp.max(jnp.mean(((best - origin[None]) / scale[None]) ** 2, axis=1)))
    reach = scale * jnp.maximum(travelled, 1)
    return Domain(domain.clip(best.min(axis=0) - reach), domain.clip(best.max(axis=0) + reach))
