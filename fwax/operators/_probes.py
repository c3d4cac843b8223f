"""Measures the slopes of a fit's residuals, from probes that each leave a centre along one axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.layout import rows_of
from fwax._base.types import Array
from fwax.operators._ranking import running_sum


class Probes(NamedTuple):
    """Each variable is moved from the `centre` to its entry in each row of `ends`, while the others stay.

    Attributes:
        lacking: For the centre and then each probe, whether it has yet to be evaluated.
        residuals: A row for each of them.
    """

    centre: jax.Array
    ends: jax.Array
    lacking: jax.Array
    residuals: jax.Array

    @property
    def steps(self) -> jax.Array:
        return self.ends - self.centre[None]

    @property
    def changes(self) -> jax.Array:
        """How the residuals change over each of the `steps`."""
        return (self.residuals[1:] - self.residuals[:1]).reshape(*self.ends.shape, -1)


def all_points(centre: jax.Array, ends: jax.Array) -> jax.Array:
    """The centre and all its probes."""
    is_moved = np.eye(len(centre), dtype=bool)[None]
    return jnp.concatenate([centre[None], *jnp.where(is_moved, ends[:, None], centre[None, None])])


def lacking_points(probes: Probes, count: int) -> tuple[jax.Array, jax.Array]:
    """The first `count` points that have yet to be evaluated, filled up with the centre, and which rows hold one."""
    dim, rows = len(probes.centre), np.arange(count, dtype=np.int32)
    places = running_sum(probes.lacking.astype(np.int32))
    probe = jnp.sum(places[None] <= rows[:, None], axis=1, dtype=np.int32) - 1
    live = places[-1] > rows
    is_moved = (live & (probe >= 0))[:, None] & (probe[:, None] % dim == np.arange(dim, dtype=np.int32)[None])
    return jnp.where(is_moved, rows_of(probes.ends.ravel(), probe)[:, None], probes.centre[None]), live


def with_rows_told(probes: Probes, x: jax.Array, live: Array, residuals: jax.Array) -> Probes:
    """Take the residuals of those rows that are lacking points, wherever in the batch they are."""
    moves = jnp.sum(x != probes.centre[None], axis=1)
    is_end = (moves == 1)[:, None, None] & (x[:, None] == probes.ends[None]) & (probes.steps != 0)[None]
    hits = jnp.concatenate([(moves == 0)[:, None], is_end.reshape(len(x), -1)], axis=1)
    rows = jnp.max(jnp.where(hits & live[:, None], np.arange(len(x), dtype=np.int32)[:, None], -1), axis=0)
    is_new = probes.lacking & (rows >= 0)
    found = jnp.where(is_new[:, None], rows_of(residuals, rows), probes.residuals)
    return probes._replace(lacking=probes.lacking & ~is_new, residuals=found)
