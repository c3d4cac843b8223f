"""Settings and steps common to the algorithms whose fireworks compete for a total of sparks."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Swarm
from fwax._base.settings import number, size


def first_swarm(key: jax.Array, count: int, arena: Arena, amplitudes: tuple[int, ...] = ()) -> Swarm:
    """Fireworks anywhere in the box, and amplitudes (of the given shape) as wide as it."""
    return Swarm(arena.evaluate(ops.scatter(key, count, arena.domain)), jnp.ones(amplitudes, arena.domain.dtype))


def with_mutants(x: jax.Array, slots: ops.Slots, mutants: jax.Array, parents: jax.Array) -> tuple[jax.Array, ops.Slots]:
    """Explosion sparks and mutation sparks as one batch."""
    if len(parents) == 0:
        return x, slots
    return jnp.concatenate([x, mutants]), slots.join(ops.Slots(parents, jnp.ones(len(parents), bool)))


class SharedSparks(Algorithm):
    """Fireworks that share a total of sparks and of amplitude.

    Args:
        fireworks: How many there are.
        sparks: The explosion sparks that they share. Better fireworks throw more.
        min_sparks, max_sparks: Limits per firework; by default 4% and 80% of `sparks`.
        amplitude: The total that they share, as a fraction of the box's width. Worse fireworks get more.
    """

    _usual_limits: ClassVar[tuple[float, float]] = (0.04, 0.8)

    fireworks: int = size(5)
    sparks: int = size(50)
    min_sparks: int | None = size(None, least=0)
    max_sparks: int | None = size(None)
    amplitude: float = number(0.2, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        least, most = self._limits()
        if least > most:
            raise ValueError(f"min_sparks ({least}) must not exceed max_sparks ({most})")

    def start(self, key: jax.Array, arena: Arena) -> Swarm:
        return first_swarm(key, self.fireworks, arena)

    def _limits(self) -> tuple[int, int]:
        """The fewest and the most sparks of one firework."""
        usual_least, usual_most = (max(1, int(share * self.sparks + 0.5)) for share in self._usual_limits)
        least = usual_least if self.min_sparks is None else self.min_sparks
        return least, self.max_sparks or (self.sparks if self.fireworks == 1 else usual_most)

    def _least_evaluations(self, fullest: int) -> int:
        """One firework may have the whole share and be held to its limit, and each count may be rounded down."""
        least, most = self._limits()
        return max(least * self.fireworks, min(self.sparks - self.fireworks // 2, most + least * (self.fireworks - 1)))

    def _slots(self, shares: jax.Array) -> ops.Slots:
        """The slots of one explosion, given each firework's share of the sparks."""
        least, most = self._limits()
        if len(shares) == 1:
            return ops.even_slots(1, max(least, min(self.sparks, most)))
        # The best firework always throws, or a run with min_sparks=0 could stall.
        is_best = (shares == jnp.max(shares)).astype(jnp.int32)
        counts = jnp.maximum(ops.spark_counts(shares, self.sparks, least, most), is_best)
        # Multiples of four let the explosion lay sparks side by side.
        return ops.counted_slots(counts, -(-(self.sparks + len(shares) * max(least, 1)) // 4) * 4)
