"""Batches of points, and the slots that give a fixed shape to a varying number of sparks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.layout import row_of
from fwax._base.pytrees import choose
from fwax._base.types import Array
from fwax.operators._ranking import least


class Points(NamedTuple):
    """Evaluated points: positions `x` (n, D), values (n,) and which of them are `live` (n,).

    Values are always finite, and lower is better: `Arena.evaluate` has dealt with NaN, `maximize` and
    constraints. A point that is not live was not evaluated and has the worst possible value.

    Example:
        >>> points = ops.Points(jnp.eye(3), jnp.array([5.0, 1.0, 3.0]), jnp.ones(3, bool))
        >>> points.best().x.tolist()
        [[0.0, 1.0, 0.0]]
    """

    x: jax.Array
    value: jax.Array
    live: jax.Array

    @property
    def size(self) -> int:
        return len(self.live)

    def take(self, indices: Array) -> "Points":
        """The points at `indices`."""
        return Points(*(jnp.asarray(field).at[indices].get(mode="clip") for field in self))

    def best(self) -> "Points":
        """The best point, as a batch of one. Of equals, the first."""
        value, index = least(self.value)
        x, live = row_of((self.x, self.live), index)
        return Points(x[None], value[None], live[None])

    def join(self, *others: "Points") -> "Points":
        """These points followed by the others."""
        return Points(*map(jnp.concatenate, zip(self, *others, strict=True)))

    def replaced(self, where: jax.Array, others: "Points") -> "Points":
        """These points, but the others' in the rows where `where` is true."""
        return choose(where, others, self)


class Slots(NamedTuple):
    """For each row of a batch: the index of the firework that owns it, and whether it is to be evaluated.

    Example:
        >>> ops.Slots(owner=jnp.array([0, 0, 1]), live=jnp.array([True, True, False])).size
        3
    """

    owner: Array
    live: Array

    @property
    def size(self) -> int:
        return len(self.owner)

    def join(self, other: "Slots") -> "Slots":
        """These slots followed by the other's."""
        return Slots(*map(jnp.concatenate, zip(self, other, strict=True)))


def even_slots(fireworks: int, each: int) -> Slots:
    """Slots for the same number of sparks from every firework.

    Example:
        >>> ops.even_slots(2, 3).owner.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    return Slots(np.repeat(np.arange(fireworks, dtype=np.int32), each), np.ones(fireworks * each, bool))


def counted_slots(counts: jax.Array, size: int) -> Slots:
    """`size` slots, of which firework i gets `counts[i]`. Those left over are not live, and cost no budget.

    Example:
        >>> slots = ops.counted_slots(jnp.array([2, 1]), size=4)
        >>> slots.owner.tolist(), slots.live.tolist()
        ([0, 0, 1, 1], [True, True, True, False])
    """
    index, ends = jnp.arange(size, dtype=np.int32), jnp.cumsum(counts, dtype=np.int32)
    owner = jnp.sum(index[None, :] >= ends[:-1, None], axis=0, dtype=np.int32)
    return Slots(owner, index < ends[-1])


def even_share(slots: Slots, fireworks: int) -> int | None:
    """The sparks per firework, if the slots are known before running to be even. Operators then go faster."""
    each = slots.size // fireworks
    known = isinstance(slots.owner, np.ndarray) and isinstance(slots.live, np.ndarray)
    return each if known and all(map(np.array_equal, slots, even_slots(fireworks, each))) else None


def ownership(slots: Slots, fireworks: int) -> jax.Array:
    """A (fireworks, slots) table of who owns which live slot."""
    return (jnp.arange(fireworks, dtype=np.int32)[:, None] == slots.owner[None]) & slots.live[None]
