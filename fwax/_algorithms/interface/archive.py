"""A fixed table of the distinct optima that a run has reached, for any algorithm to hold in its swarm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import choose
from fwax._base.types import Array
from fwax._problems.domain import Domain
from fwax._problems.outcomes import is_sound, worst_score

# Every margin is at least so many units in the last place of its value.
_ROUNDING = 64


class Archive(NamedTuple):
    """A row for each optimum, in no order. An empty row has the worst score.

    Attributes:
        value: Its score, as in `Points`.
        margin: How far its value may lie above the bottom of its basin.
        hits: The searches from independent starts that have ended there.
    """

    x: jax.Array
    value: jax.Array
    margin: jax.Array
    hits: jax.Array

    @property
    def is_filled(self) -> jax.Array:
        return self.value < worst_score(self.value.dtype)

    def level_with(self, value: jax.Array, margin: Array | float = 0.0) -> jax.Array:
        """Which rows have this value, as far as the margins can tell."""
        return self.is_filled & (jnp.abs(self.value - value) <= self.margin + margin)


def empty_archive(rows: int, domain: Domain) -> Archive:
    zeros = jnp.zeros(rows, domain.dtype)
    return Archive(jnp.tile(domain.lower, (rows, 1)), zeros + worst_score(domain.dtype), zeros, zeros.astype(np.int32))


def least_margin(value: jax.Array, margin: jax.Array) -> jax.Array:
    return jnp.maximum(margin, _ROUNDING * np.finfo(value.dtype).eps * jnp.abs(value))


def with_optimum(
    archive: Archive,
    x: jax.Array,
    value: jax.Array,
    margin: jax.Array,
    is_independent: Array | bool = True,
    is_same: jax.Array | None = None,
) -> Archive:
    """The archive once a search has converged. A value that is infeasible, not finite or the worst changes nothing.

    A known optimum keeps the better point and the smaller margin, and gains a hit if the search `is_independent`. A new
    one has one hit, and takes the place of the worst if it is better.

    Args:
        is_same: Marks the one row, if any, that holds this optimum. By default a level value decides, which suits an
            archive of one row: it then counts the hits on the best value.
    """
    margin = least_margin(value, margin)
    is_same = (archive.level_with(value, margin) if is_same is None else is_same) & is_sound(value)
    is_its_row: Array = np.ones(1, bool)
    if len(is_same) > 1:
        is_worst = np.arange(len(is_same), dtype=np.int32) == jax.lax.argmax(archive.value, 0, np.int32)
        is_its_row = jnp.where(is_same.any(), is_same, is_worst)
    enters = is_its_row & (value < archive.value) & is_sound(value)
    hits = jnp.where(is_same, archive.hits + jnp.asarray(is_independent, np.int32), 1)
    margins = jnp.where(is_same, jnp.minimum(archive.margin, margin), margin)
    point = choose(enters, (x[None], value[None]), archive[:2])
    return Archive(*point, *choose(is_same | enters, (margins, hits), archive[2:]))
