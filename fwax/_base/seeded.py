"""A batch that is never held whole, because any of its rows can be made again from a key."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.chunks import entries
from fwax._base.devices import default_device
from fwax._base.low_rank import LowRank, Operand, base_of
from fwax._base.types import Array

# The numbers in one chunk of sparks on a CPU, which is fastest inside its cache.
_CPU_CHUNK = 2**22
# Those on an accelerator, which is fastest when it is kept full.
_ACCELERATOR_CHUNK = 2**24

Layers = Callable[[jax.Array], list[Operand]]


@dataclass(frozen=True)
class Seeded:
    """`count` positions, of which `row(index)` makes one. A compiled objective gets them `at_once` at a time.

    Under noise, row 0 is taken for the firework itself.

    Attributes:
        layers: Makes the same row as one array for each variable, some of them `LowRank`. Such rows are far smaller.
        layers_at_once: How many of those the objective gets at a time. By default, its own arrays decide.

    Example:
        >>> fwax.kinds.Seeded(lambda index: jnp.full(2, index), count=1_000, at_once=10).first(2).tolist()
        [[0, 0], [1, 1]]
    """

    row: Callable[[jax.Array], jax.Array]
    count: int
    at_once: int
    layers: Layers | None = None
    layers_at_once: int | None = None

    def __len__(self) -> int:
        return self.count

    def first(self, count: int) -> jax.Array:
        """The first rows, as an array."""
        return jax.vmap(self.row)(jnp.arange(count, dtype=np.int32))

    def or_repeats(self, condition: jax.Array, point: jax.Array) -> "Seeded":
        """If the condition holds, every row is this point."""

        def layers(index: jax.Array) -> Iterator[Operand]:
            start = 0
            for own in self.layers(index):  # type: ignore[misc]
                base = base_of(own)
                chosen = jnp.where(condition, point[start : (start := start + base.size)].reshape(base.shape), base)
                yield (
                    LowRank(chosen, jnp.where(condition, 0, own.gains), own.factors)
                    if isinstance(own, LowRank)
                    else chosen
                )

        return replace(
            self,
            row=lambda index: jnp.where(condition, point, self.row(index)),
            layers=self.layers and (lambda index: [*layers(index)]),
        )


def as_seeded(x: Array | Seeded) -> Seeded:
    return x if isinstance(x, Seeded) else Seeded(functools.partial(entries, jnp.asarray(x)), len(x), len(x))


def rows_at_once(dim: int, chosen: int | None = None) -> int:
    """How many sparks to hold at a time, unless the user has `chosen` a number."""
    return chosen or max(1, (_CPU_CHUNK if default_device().platform == "cpu" else _ACCELERATOR_CHUNK) // dim)
