"""The guided fireworks algorithm."""

import functools

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.dynfwa import DynFWA
from fwax._algorithms.enhanced import with_gaussian_sparks
from fwax._algorithms.interface.arena import Arena, evaluate_mapped
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import first_swarm, share_amplitude, share_sparks, spark_limits
from fwax._base.settings import number, option, size
from fwax.operators._draws import MASKS
from fwax.operators._selection import elite_random_survivors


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

    def start(self, key: jax.Array, arena: Arena) -> Swarm:
        return first_swarm(key, self.fireworks, arena)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, mapping_key, selection_key = jax.random.split(key, 3)
        keys, fireworks, domain = jax.random.split(spark_key, 3), swarm.fireworks, arena.domain

        # Spark counts and amplitudes: equations 2 to 4.
        limits = spark_limits(self.fireworks, self.sparks, self.min_sparks, self.max_sparks)
        slots = share_sparks(ops.spark_shares(fireworks.value), self.sparks, *limits)
        amplitudes = share_amplitude(fireworks, self.amplitude, core_amplitude=swarm.amplitude)

        # Explosion sparks: Algorithm 1.
        explode = functools.partial(ops.explode, keys[0], fireworks.x, amplitudes, slots, domain, mask=self.mask)
        x, slots = with_gaussian_sparks(keys[1:], explode(), slots, fireworks, self.gaussian_sparks, domain)
        sparks = sample = evaluate_mapped(arena, x, slots.live)

        # Guiding sparks: Algorithm 2.
        if self.guide_from == "unmapped":
            thrown = explode(mapping=None)  # the same key, so the same sparks
            sample = sparks._replace(x=sparks.x.at[: len(thrown)].set(thrown))
        guided = fireworks.x + ops.guiding_vector(sample, slots, self.fireworks, self.sigma)
        guides = arena.evaluate(ops.random_mapping(mapping_key, guided, domain))

        # Selection, and the core's next amplitude: Algorithm 3 and equation 5.
        survivors, selected = elite_random_survivors(selection_key, (fireworks, sparks, guides), self.fireworks)
        improved = jnp.min(survivors.value) < jnp.min(fireworks.value)
        amplitude = ops.dynamic_amplitude(swarm.amplitude, improved, self.growth, self.shrinkage)
        return Swarm(survivors, amplitude), Info(fireworks, amplitudes, sparks, slots.owner, guides, selected)
