"""The archive of points that an algorithm for several objectives keeps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena, measure, task_of
from fwax._algorithms.interface.procedure import Answer
from fwax._base.types import Array


class Archive(NamedTuple):
    """`points.value` has a score per objective; `fun` has the values as the objective gave them."""

    points: ops.Points
    fun: jax.Array
    violation: jax.Array


def evaluated_archive(x: jax.Array, arena: Arena, live: Array | None = None) -> Archive:
    points, (fun, violation, *_), _ = measure(arena, x, live)
    fun = jnp.where(jnp.isnan(fun), task_of(arena).sign.reshape(1, -1) * np.inf, fun)
    violation = jnp.zeros(points.size, x.dtype) if violation is None else violation
    return Archive(points, fun, jnp.where(jnp.isnan(violation), jnp.inf, violation))


def pooled(*archives: Archive) -> Archive:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *archives)


def front_of(archive: Archive) -> Answer:
    """A row for each of the archive's. Those that are not on the front repeat its first point."""
    rows = _front_rows(archive.points)
    return Answer(archive.points.x[rows], archive.fun[rows], archive.violation[rows])


@jax.jit
def _front_rows(points: ops.Points) -> jax.Array:
    on_front = points.live & ~jnp.any(ops.dominance(points.value), axis=0)
    return jnp.where(on_front, jnp.arange(points.size), jnp.argmax(on_front))
