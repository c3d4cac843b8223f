import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import first_swarm
from fwax._base.settings import number, size


class LoTFWA(Algorithm):
    """Loser-out tournament FWA (Li and Tan 2018).

    Each firework searches like a `GFWA` of its own. One that improves too slowly to catch the best before the
    budget ends starts afresh.

    Args:
        fireworks: How many compete.
        sigma: The share of a firework's sparks in each of its guiding vector's two means.
        growth, shrinkage: The two factors on each firework's amplitude.
        sparks: Explosion sparks in all; each firework gets an equal whole number of them.
        least_gain: A smaller gain is no improvement. It is absolute, so it halts refinement near that level.

    Example:
        >>> fwax.LoTFWA(least_gain=0).fireworks
        5
    """

    fireworks: int = size(5)
    sparks: int = size(300)
    sigma: float = number(0.2, above=0, most=1)
    growth: float = number(1.2, least=1)
    shrinkage: float = number(0.9, above=0, most=1)
    least_gain: float = number(1e-8, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparks < self.fireworks:
            raise ValueError(f"sparks ({self.sparks}) must be at least fireworks ({self.fireworks}), who share them")

    def start(self, key: jax.Array, arena: Arena) -> Swarm:
        return first_swarm(key, self.fireworks, arena, amplitudes=(self.fireworks,))

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, guide_key, restart_key = jax.random.split(key, 3)
        slots = ops.even_slots(self.fireworks, self.sparks // self.fireworks)
        sparks = arena.evaluate(self._explode(spark_key, swarm, slots, arena.domain))
        guides = arena.evaluate(self._guide(guide_key, swarm, sparks, slots, arena.domain))

        guide_slots = ops.even_slots(self.fireworks, guides.size // self.fireworks)
        fireworks = ops.independent_selection(swarm.fireworks, sparks, slots)
        fireworks = ops.independent_selection(fireworks, guides, guide_slots)
        gains = swarm.fireworks.value - fireworks.value
        amplitudes = ops.dynamic_amplitude(swarm.amplitude, gains > self.least_gain, self.growth, self.shrinkage)

        lost = ops.losers(fireworks.value, gains, arena.remaining / (sparks.size + guides.size), self.least_gain)
        fresh = arena.evaluate(ops.scatter(restart_key, self.fireworks, arena.domain), lost)
        info = Info(swarm.fireworks, swarm.amplitude, sparks, slots.owner, guides)
        return Swarm(fireworks.replaced(fresh.live, fresh), jnp.where(fresh.live, 1, amplitudes)), info

    def _explode(self, key: jax.Array, swarm: Swarm, slots: ops.Slots, domain: ops.Domain) -> jax.Array:
        return ops.explode(key, swarm.fireworks.x, swarm.amplitude, slots, domain)

    def _guide(
        self, key: jax.Array, swarm: Swarm, sparks: ops.Points, slots: ops.Slots, domain: ops.Domain
    ) -> jax.Array:
        guided = swarm.fireworks.x + ops.guiding_vector(sparks, slots, self.fireworks, self.sigma)
        return ops.random_mapping(key, guided, domain)
