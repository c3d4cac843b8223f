"""The explosion and selection that EFWA introduced and its successors kept."""

from collections.abc import Callable

import jax

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.settings import option, size
from fwax._algorithms.interface.state import Info
from fwax._algorithms.sharing import SharedSparks, with_mutants
from fwax.operators._draws import MASKS


class EnhancedSparks(SharedSparks):
    mask: str = option("half", MASKS)
    gaussian_sparks: int = size(5, least=0)

    def _throw(
        self,
        key: jax.Array,
        fireworks: ops.Points,
        amplitudes: jax.Array,
        arena: Arena,
        mutate: Callable[[jax.Array, jax.Array, jax.Array, ops.Domain], jax.Array] = ops.gaussian_sparks,
    ) -> tuple[ops.Points, ops.Slots]:
        """Make and evaluate the explosion sparks and the mutation sparks."""
        explosion_key, parent_key, mutation_key = jax.random.split(key, 3)
        slots = self._slots(ops.spark_shares(fireworks.value))
        x = ops.explode(explosion_key, fireworks.x, amplitudes, slots, arena.domain, mask=self.mask)
        if self.gaussian_sparks:
            parents = ops.pick(parent_key, self.gaussian_sparks, self.fireworks)
            mutants = mutate(mutation_key, fireworks.x[parents], fireworks.best().x, arena.domain)
            x, slots = with_mutants(x, slots, mutants, parents)
        return arena.evaluate(x, slots.live), slots

    def _select(self, key: jax.Array, info: Info) -> tuple[ops.Points, Info]:
        """The next fireworks, by elite-random selection from everything in `info`."""
        pool = info.fireworks.join(info.sparks, *([] if info.guides is None else [info.guides]))
        selected = ops.elite_random_selection(key, pool, self.fireworks)
        return pool.take(selected), info._replace(selected=selected)
