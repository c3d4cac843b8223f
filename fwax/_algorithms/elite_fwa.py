import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.fwa import FWA
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._base.settings import option, size
from fwax.operators._approximation import MODELS, SAMPLINGS


class EliteFWA(FWA):
    """`FWA` with an elite from a fitted landscape (Pei, Zheng, Tan and Takagi 2012).

    Each generation fits a model per coordinate to a sample of the pool. Its optimum replaces the pool's worst
    point if it is better. The default is the paper's best, LS2-BST10.

    Args:
        sampling: "BST" (the best), "DIS" (the nearest to the best) or "RAN" (at random).
        samples: K, the size of the sample.
        model: "LS1" (a line) or "LS2" (a parabola).

    Example:
        >>> fwax.EliteFWA(model="LS1", sampling="DIS", samples=5).sparks
        50
    """

    sampling: str = option("BST", SAMPLINGS)
    samples: int = size(10)
    model: str = option("LS2", MODELS)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, sample_key, selection_key = jax.random.split(key, 3)
        info = self._throw(spark_key, swarm.fireworks, arena)
        pool = swarm.fireworks.join(info.sparks)

        sample = ops.elite_sample(sample_key, pool, self.samples, self.sampling, arena.domain)
        elite = arena.evaluate(ops.approximation_elite(sample, self.model, arena.domain))
        worst = ops.lowest(jnp.where(pool.live, -pool.value, jnp.inf))
        dropped = jnp.where(elite.value[0] < pool.value[worst], worst, pool.size)
        pool = pool.join(elite)
        pool = pool._replace(live=pool.live & (jnp.arange(pool.size, dtype=jnp.int32) != dropped))

        selected = ops.elite_random_selection(selection_key, pool, self.fireworks)
        return swarm._replace(fireworks=pool.take(selected)), info._replace(guides=elite, selected=selected)
