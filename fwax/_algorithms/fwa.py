import jax

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import SharedSparks, with_mutants
from fwax._base.settings import size


class FWA(SharedSparks):
    """The original Fireworks Algorithm (Tan and Zhu 2010).

    Better fireworks throw more sparks within smaller amplitudes. Gaussian sparks scale a firework's
    coordinates, and selection favours points far from the others. The scaling and the modulo mapping pull
    towards the origin, so it does well only if the optimum is there.

    Args:
        fireworks: N.
        sparks: M, the explosion sparks shared among the fireworks.
        min_sparks, max_sparks: Limits per firework; by default 4% and 80% of `sparks`.
        amplitude: The total amplitude that the fireworks share, as a fraction of the box's width.
        gaussian_sparks: Mutation sparks per generation.

    Example:
        >>> fwax.FWA(sparks=100).amplitude
        0.2
    """

    gaussian_sparks: int = size(5, least=0)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, selection_key = jax.random.split(key)
        info = self._throw(spark_key, swarm.fireworks, arena)
        pool = swarm.fireworks.join(info.sparks)
        selected = ops.distance_selection(selection_key, pool, self.fireworks, arena.domain)
        return swarm._replace(fireworks=pool.take(selected)), info._replace(selected=selected)

    def _throw(self, key: jax.Array, fireworks: ops.Points, arena: Arena) -> Info:
        explosion_key, parent_key, mutation_key = jax.random.split(key, 3)
        slots = self._slots(ops.spark_shares(fireworks.value))
        amplitudes = self.amplitude * ops.amplitude_shares(fireworks.value)
        x = original_explosion(explosion_key, fireworks, amplitudes, slots, arena.domain)
        parents = ops.pick(parent_key, self.gaussian_sparks, self.fireworks)
        x, slots = with_mutants(x, slots, ops.scaling_sparks(mutation_key, fireworks.x[parents], arena.domain), parents)
        return Info(fireworks, amplitudes, arena.evaluate(x, slots.live), slots.owner)

    def _numbers_held(self, dim: int) -> int:
        return super()._numbers_held(max(dim, self.sparks))  # selection compares every pair


def original_explosion(
    key: jax.Array, fireworks: ops.Points, amplitudes: jax.Array, slots: ops.Slots, domain: ops.Domain
) -> jax.Array:
    """One offset per spark, added to a random number of coordinates."""
    return ops.explode(
        key,
        fireworks.x,
        amplitudes,
        slots,
        domain,
        mask="count",
        shared_offset=True,
        mapping=ops.modulo_mapping,
    )
