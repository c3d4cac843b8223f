import jax

from fwax import operators as ops
from fwax._algorithms.interface.state import Swarm
from fwax._algorithms.lotfwa import LoTFWA
from fwax._base.settings import number, size


class MGFWA(LoTFWA):
    """Multi-guiding spark FWA (Meng and Tan 2024).

    `LoTFWA` with several guiding sparks per firework, at random lengths along the guiding vector from the mean
    of its best sparks. Strays are redrawn near their firework.

    Args:
        guiding_sparks: Per firework.
        max_stride: Each goes U(0, max_stride) guiding vectors.

    Example:
        >>> fwax.MGFWA().guiding_sparks
        10
    """

    guiding_sparks: int = size(10)
    max_stride: float = number(1.5, above=0)

    def _explode(self, key: jax.Array, swarm: Swarm, slots: ops.Slots, domain: ops.Domain) -> jax.Array:
        spark_key, mapping_key = jax.random.split(key)
        x = ops.explode(spark_key, swarm.fireworks.x, swarm.amplitude, slots, domain, mapping=None)
        return ops.local_mapping(mapping_key, x, swarm.fireworks.x[slots.owner], swarm.amplitude[slots.owner], domain)

    def _guide(
        self, key: jax.Array, swarm: Swarm, sparks: ops.Points, slots: ops.Slots, domain: ops.Domain
    ) -> jax.Array:
        stride_key, mapping_key = jax.random.split(key)
        owner = ops.even_slots(self.fireworks, self.guiding_sparks).owner
        origin = ops.elite_centroid(sparks, slots, self.fireworks, self.sigma)[owner]
        direction = ops.guiding_vector(sparks, slots, self.fireworks, self.sigma)[owner]
        x = origin + self.max_stride * jax.random.uniform(stride_key, (len(owner), 1), domain.dtype) * direction
        return ops.local_mapping(mapping_key, x, swarm.fireworks.x[owner], swarm.amplitude[owner], domain)
