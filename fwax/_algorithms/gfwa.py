import jax

from fwax import operators as ops
from fwax._algorithms.dynfwa import DynFWA
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.settings import number, option, size
from fwax._algorithms.interface.state import Info, Swarm
from fwax.operators._draws import MASKS


class GFWA(DynFWA):
    """Guided FWA (Li, Zheng and Tan 2017).

    `DynFWA` with one more spark per firework, at the firework plus the mean of its best sparks less the mean
    of its worst. That needs the sparks' values, so a generation is two batches.

    Args:
        fireworks: Mu. With more than one, they share sparks and amplitude as in `DynFWA`.
        sparks: Lambda, the explosion sparks of all fireworks together.
        sigma: The share of a firework's sparks in each of the two means.
        mask: "all", or "half" for the dimension-selection variant GFWA-ds.

    Example:
        >>> result = fwax.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3, algorithm=fwax.GFWA(sparks=50))
        >>> result.x.round(6).tolist()
        [1.0, 1.0, 1.0]
    """

    fireworks: int = size(1)
    sparks: int = size(200)
    sigma: float = number(0.2, above=0, most=1)
    mask: str = option("all", MASKS)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, mapping_key, selection_key = jax.random.split(key, 3)
        amplitudes = self._amplitudes(swarm.fireworks, swarm.amplitude)
        sparks, slots = self._throw(spark_key, swarm.fireworks, amplitudes, arena)

        guided = swarm.fireworks.x + ops.guiding_vector(sparks, slots, self.fireworks, self.sigma)
        guides = arena.evaluate(ops.random_mapping(mapping_key, guided, arena.domain))

        fireworks, info = self._select(selection_key, Info(swarm.fireworks, amplitudes, sparks, slots.owner, guides))
        return Swarm(fireworks, self._next_amplitude(swarm, fireworks)), info
