from typing import ClassVar

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.enhanced import CoreAmplitude
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._base.settings import number, size


class AFWA(CoreAmplitude):
    """Adaptive FWA (Li, Zheng and Tan 2014).

    `EFWA` without the floor. The core firework's amplitude follows the distance from the best point to the
    nearest one that is worse than the old core. The paper's Algorithm 4 prints the comparison backwards.

    Args:
        stretch: Lambda, the factor on that distance.
        min_sparks, max_sparks: By default 1% and 50% of `sparks`.
        gaussian_sparks: 5 for AFWA-G, the paper's choice; 0 for AFWA-NG.

    Example:
        >>> fwax.AFWA().stretch
        1.3
    """

    _usual_limits: ClassVar[tuple[float, float]] = (0.01, 0.5)

    sparks: int = size(200)
    amplitude: float = number(0.5, above=0)
    stretch: float = number(1.3, above=0)

    def next_amplitude(self, swarm: Swarm, info: Info, arena: Arena) -> jax.Array:
        pool, core_value = swarm.fireworks.join(info.sparks), jnp.min(swarm.fireworks.value)
        return ops.adaptive_amplitude(swarm.amplitude, pool, core_value, arena.domain, self.stretch)
