import jax

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import first_swarm
from fwax._base.settings import number, option, size
from fwax.operators._draws import MASKS


class BBFWA(Algorithm):
    """Bare bones FWA (Li and Tan 2018): one firework, one box explosion, keep the best.

    The amplitude starts as wide as the box, grows after an improvement and shrinks otherwise.

    Args:
        sparks: Points per generation.
        growth, shrinkage: The amplitude's two factors.
        mask: Which coordinates a spark moves: "all", "half" or "count".

    Example:
        >>> fwax.BBFWA(sparks=300).shrinkage
        0.9
    """

    sparks: int = size(200)
    growth: float = number(1.2, least=1)
    shrinkage: float = number(0.9, above=0, most=1)
    mask: str = option("all", MASKS)

    def start(self, key: jax.Array, arena: Arena) -> Swarm:
        return first_swarm(key, 1, arena)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        slots = ops.even_slots(1, self.sparks)
        sparks = arena.evaluate(
            ops.explode(key, swarm.fireworks.x, swarm.amplitude, slots, arena.domain, mask=self.mask)
        )
        firework = ops.independent_selection(swarm.fireworks, sparks, slots)
        info = Info(swarm.fireworks, swarm.amplitude[None], sparks, slots.owner)
        return Swarm(firework, self._next_amplitude(swarm, firework, sparks, arena)), info

    def _next_amplitude(self, before: Swarm, firework: ops.Points, sparks: ops.Points, arena: Arena) -> jax.Array:
        improved = firework.value[0] < before.fireworks.value[0]
        return ops.dynamic_amplitude(before.amplitude, improved, self.growth, self.shrinkage)
