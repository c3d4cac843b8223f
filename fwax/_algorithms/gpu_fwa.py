import jax

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena, evaluate_mapped
from fwax._algorithms.interface.procedure import Stage
from fwax._algorithms.interface.state import Info, Swarm
from fwax._base.settings import number, size


class GPUFWA(Algorithm):
    """GPU-FWA (Ding, Zheng and Tan 2013): many fireworks that search alone and rarely interact.

    One `step` is a round: every firework takes `greedy_steps` steps at a fixed amplitude, and then all but
    the best move towards or away from the best. The survey prints no settings, so the defaults are fwax's.

    Args:
        fireworks: How many search side by side.
        sparks: m, per firework and greedy step.
        greedy_steps: L.
        amplitude: The total amplitude that the fireworks share.
        floor: Added to every amplitude; without it the best firework would never move.
        spread: d. The mutation scales distances to the best by U(1 - d, 1 + d).

    Example:
        >>> fwax.GPUFWA(fireworks=96).greedy_steps
        30
    """

    fireworks: int = size(48)
    sparks: int = size(16)
    greedy_steps: int = size(30)
    amplitude: float = number(1.0, above=0)
    floor: float = number(1e-6, least=0)
    spread: float = number(0.5, least=0, most=1)

    def start(self, key: jax.Array, arena: Arena) -> Swarm:
        return self._ready(arena.evaluate(ops.scatter(key, self.fireworks, arena.domain)))

    def stages(self) -> tuple[Stage, ...]:
        return Stage(self._greedy_step, repeats=self.greedy_steps), Stage(self._attract_repulse)

    def _greedy_step(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, None]:
        slots = ops.even_slots(self.fireworks, self.sparks)
        x = ops.explode(
            key,
            swarm.fireworks.x,
            swarm.amplitude,
            slots,
            arena.domain,
            mask="half",
            mapping=ops.wrap_mapping,
        )
        sparks = evaluate_mapped(arena, x)
        return swarm._replace(fireworks=ops.independent_selection(swarm.fireworks, sparks, slots)), None

    def _attract_repulse(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        fireworks = swarm.fireworks
        x = ops.attract_repulse(key, fireworks.x, fireworks.best().x, self.spread, arena.domain)
        moved = arena.evaluate(x, ~ops.is_core(fireworks))
        info = Info(fireworks, swarm.amplitude, moved, ops.even_slots(self.fireworks, 1).owner)
        return self._ready(fireworks.replaced(moved.live, moved)), info

    def _ready(self, fireworks: ops.Points) -> Swarm:
        """Fix the amplitudes for the next round."""
        return Swarm(fireworks, self.amplitude * ops.amplitude_shares(fireworks.value) + self.floor)

    def _numbers_held(self, dim: int) -> int:
        return self.fireworks * self.sparks * dim
