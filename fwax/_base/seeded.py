"""A batch that is never held whole, because any of its rows can be made again from a key."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.chunks import entries
from fwax._base.devices import default_device
from fwax._base.types import Array

# The numbers in one chunk of sparks. A CPU is fastest inside its cache, and an accelerator when it is kept full.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**22, 2**24


@dataclass(frozen=True)
class Seeded:
    """`count` positions, of which `row(index)` makes one. A compiled objective gets them `at_once` at a time.

    Attributes:
        has_firework: Whether row 0 is the firework itself.

    Example:
        >>> fwax.kinds.Seeded(lambda index: jnp.full(2, index), count=1_000, at_once=10).first(2).tolist()
        [[0, 0], [1, 1]]
    """

    row: Callable[[jax.Array], jax.Array]
    count: int
    at_once: int
    has_firework: jax.Array | bool = True

    def __len__(self) -> int:
        return self.count

    def first(self, count: int) -> jax.Array:
        """The first rows, as an array."""
        return jax.vmap(self.row)(jnp.arange(count, dtype=np.int32))


def as_seeded(x: Array | Seeded) -> Seeded:
    return x if isinstance(x, Seeded) else Seeded(functools.partial(entries, jnp.asarray(x)), len(x), len(x))


def rows_at_once(dim: int, chosen: int | None = None) -> int:
    """How many sparks to hold at a time, unless the user has `chosen` a number."""
    return chosen or max(1, (_CPU_CHUNK if default_device().platform == "cpu" else _ACCELERATOR_CHUNK) // dim)
