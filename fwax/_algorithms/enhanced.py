"""The explosion and selection that EFWA introduced and its successors kept."""

from collections.abc import Callable

import jax

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info
from fwax._algorithms.sharing import SharedSparks, with_mutants
from fwax._base.settings import option, size
from fwax.operators._draws import MASKS

Mutation = Callable[[jax.Array, jax.Array, jax.Array, ops.Domain], jax.Array]


def with_gaussian_sparks(
    keys: jax.Array,
    x: jax.Array,
    slots: ops.Slots,
    fireworks: ops.Points,
    count: int,
    domain: ops.Domain,
    mutate: Mutation = ops.gaussian_sparks,
) -> tuple[jax.Array, ops.Slots]:
    """The explosion sparks `x`, and then `count` mutants of random fireworks. It takes two keys."""
    if not count:
        return x, slots
    parents = ops.pick(keys[0], count, fireworks.size)
    return with_mutants(x, slots, mutate(keys[1], fireworks.x[parents], fireworks.best().x, domain), parents)


class EnhancedSparks(SharedSparks):
    """Shared sparks with an offset for every coordinate, Gaussian sparks, and elite-random selection.

    Args:
        mask: Which coordinates a spark moves: "half", "all" or "count".
        gaussian_sparks: Mutation sparks per generation.
    """

    mask: str = option("half", MASKS)
    gaussian_sparks: int = size(5, least=0)

    def _throw(
        self,
        key: jax.Array,
        fireworks: ops.Points,
        amplitudes: jax.Array,
        arena: Arena,
        mutate: Mutation = ops.gaussian_sparks,
    ) -> tuple[ops.Points, ops.Slots]:
        """Make and evaluate the explosion sparks and the mutation sparks."""
        keys = jax.random.split(key, 3)
        slots = self._slots(ops.spark_shares(fireworks.value))
        x = ops.explode(keys[0], fireworks.x, amplitudes, slots, arena.domain, mask=self.mask)
        x, slots = with_gaussian_sparks(keys[1:], x, slots, fireworks, self.gaussian_sparks, arena.domain, mutate)
        return arena.evaluate(x, slots.live), slots

    def _select(self, key: jax.Array, info: Info) -> tuple[ops.Points, Info]:
        """The next fireworks, by elite-random selection from the fireworks and the sparks."""
        pool = info.fireworks.join(info.sparks)
        selected = ops.elite_random_selection(key, pool, self.fireworks)
        return pool.take(selected), info._replace(selected=selected)
