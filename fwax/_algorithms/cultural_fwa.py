import jax

from fwax import operators as ops
from fwax._algorithms.efwa import EFWA
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import first_swarm
from fwax._base.settings import number


class CulturalFWA(EFWA):
    """`EFWA` whose mutation sparks follow a belief space, after Gao and Diao 2011.

    The survey gives no rules for it, so this design is fwax's: the textbook cultural algorithm. The beliefs
    are the best point and, per coordinate, the span of the last pool's best points. `gaussian_sparks` counts
    the cultural sparks.

    Args:
        accepted: The share of the pool that shapes the beliefs.
        influence: A cultural spark's step, as a fraction of the span.

    Example:
        >>> fwax.CulturalFWA().accepted
        0.2
    """

    accepted: float = number(0.2, above=0, most=1)
    influence: float = number(0.1, above=0)

    def start(self, key: jax.Array, arena: Arena) -> Swarm:
        # The swarm's amplitude is the span, as a fraction of each variable's width.
        return first_swarm(key, self.fireworks, arena, amplitudes=(arena.domain.dim,))

    def mutate(self, key: jax.Array, parents: jax.Array, swarm: Swarm, arena: Arena) -> jax.Array:
        reach = self.influence * swarm.amplitude * arena.domain.width
        return ops.cultural_sparks(key, parents, swarm.fireworks.best().x, reach, arena.domain)

    def next_amplitude(self, swarm: Swarm, info: Info, arena: Arena) -> jax.Array:
        return ops.elite_span(swarm.fireworks.join(info.sparks), self.accepted) / arena.domain.unit

    def _idle_settings(self) -> dict[str, str]:
        names = [] if self.gaussian_sparks else ["accepted", "influence"]
        return super()._idle_settings() | dict.fromkeys(names, "with gaussian_sparks=0")
