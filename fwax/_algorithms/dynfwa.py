import functools

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.enhanced import CoreAmplitude
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._base.settings import number, size


class DynFWA(CoreAmplitude):
    """Dynamic search FWA (Zheng, Janecek, Li and Tan 2014).

    `EFWA` without the floor. The core firework has its own amplitude, which starts as wide as the box, grows
    when any spark beats that firework, and shrinks otherwise.

    Args:
        growth, shrinkage: The two factors, C_a and C_r.
        gaussian_sparks: 0 for dynFWA-NG, the paper's choice; 5 for dynFWA-G.

    Example:
        >>> fwax.DynFWA(gaussian_sparks=5).growth
        1.2
    """

    sparks: int = size(150)
    gaussian_sparks: int = size(0, least=0)
    growth: float = number(1.2, least=1)
    shrinkage: float = number(0.9, above=0, most=1)

    def next_amplitude(self, swarm: Swarm, info: Info, arena: Arena) -> jax.Array:
        bests = [batch.best().value[0] for batch in (info.sparks, info.guides) if batch is not None]
        improved = functools.reduce(jnp.minimum, bests) < jnp.min(swarm.fireworks.value)
        return ops.dynamic_amplitude(swarm.amplitude, improved, self.growth, self.shrinkage)
