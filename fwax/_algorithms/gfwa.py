"""The guided fireworks algorithm."""

import jax

from fwax import operators as ops
from fwax._algorithms.dynfwa import DynFWA
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._base.settings import number, option, size
from fwax.operators._draws import MASKS


class GFWA(DynFWA):
    """Guided FWA (Li, Zheng and Tan 2017): a `DynFWA` in which each firework also makes a guiding spark.

    Each firework throws sparks uniformly within its amplitude. Its guiding spark lies at the firework plus the
    mean of its best sparks less the mean of its worst. That needs the sparks' values, so a generation is two
    batches. The best point becomes the core firework, whose amplitude starts as wide as the box, grows after an
    improvement, and shrinks otherwise. A coordinate that leaves the box is redrawn.

    Args:
        fireworks: Mu. All but the core are drawn at random from the last generation's points.
        sparks: Lambda, the explosion sparks of all fireworks together. Better fireworks throw more.
        sigma: The share of a firework's sparks in each of the two means.
        growth, shrinkage: C_a and C_r, the factors on the core's amplitude.
        mask: Which coordinates a spark moves: "all", "half" (the paper's GFWA-ds) or "count".
        guide_from: "mapped" takes the two means over the sparks as they were evaluated, and "unmapped" over
            where they fell before strays were redrawn. The paper leaves this open.
        amplitude: With several fireworks, the total that they share, as a fraction of the box's width. Worse
            fireworks get more of it.
        min_sparks, max_sparks: Limits per firework; with several, by default 4% and 80% of `sparks`.
        gaussian_sparks: `EFWA`'s mutation sparks, which count among their firework's. The paper has none.
        rng: "fast" for fwax's counter-based stream, or "jax" for the generator of the key that is passed in.

    Example:
        >>> result = fwax.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3, algorithm=fwax.GFWA(sparks=50))
        >>> result.x.round(6).tolist()
        [1.0, 1.0, 1.0]
    """

    fireworks: int = size(1)
    sparks: int = size(200)
    sigma: float = number(0.2, above=0, most=1)
    growth: float = number(1.2, least=1)
    shrinkage: float = number(0.9, above=0, most=1)
    mask: str = option("all", MASKS)
    guide_from: str = option("mapped", ("mapped", "unmapped"))
    amplitude: float = number(0.2, above=0)
    min_sparks: int | None = size(None, least=0)
    max_sparks: int | None = size(None)
    gaussian_sparks: int = size(0, least=0)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, mapping_key, selection_key = jax.random.split(key, 3)
        keys, fireworks, domain = jax.random.split(spark_key, 3), swarm.fireworks, arena.domain

        # Spark counts, amplitudes and explosion sparks: equations 2 to 4 and Algorithm 1, which are dynFWA's.
        info, slots = self._throw(keys, swarm, arena)

        # Guiding sparks: Algorithm 2.
        sample = info.sparks
        if self.guide_from == "unmapped":  # the same key, so the same sparks
            own_slots = self._shared_slots(swarm, arena)
            thrown = self.explode(keys[0], fireworks.x, info.amplitudes, own_slots, domain, mapping=None)
            sample = sample._replace(x=sample.x.at[: len(thrown)].set(thrown))
        guided = fireworks.x + ops.guiding_vector(sample, slots, self.fireworks, self.sigma)
        info = info._replace(guides=arena.evaluate(ops.random_mapping(mapping_key, guided, domain)))

        # Selection, and the core's next amplitude: Algorithm 3 and equation 5.
        fireworks, info = self._survivors(selection_key, info, arena)
        return Swarm(fireworks, self.next_amplitude(swarm, info, arena)), info
