import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.dynfwa import DynFWA
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._base.settings import number


class CoFFWA(DynFWA):
    """The cooperative framework for FWA (Zheng, Li, Janecek and Tan 2017).

    As in `DynFWA`, but each firework chooses among its own sparks only, and one that comes too near the core
    firework starts afresh.

    Args:
        crowding: How near is too near, in multiples of the core's amplitude.

    Example:
        >>> fwax.CoFFWA().crowding
        10.0
    """

    crowding: float = number(10.0, least=0)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, restart_key = jax.random.split(key)
        info, slots = self._throw(jax.random.split(spark_key, 3), swarm, arena)
        fireworks = ops.independent_selection(swarm.fireworks, info.sparks, slots)
        amplitude = jnp.minimum(1, self.next_amplitude(swarm, info, arena))

        crowded = ops.crowded(fireworks, self.crowding * amplitude, arena.domain)
        fresh = arena.evaluate(ops.scatter(restart_key, self.fireworks, arena.domain), crowded)
        return Swarm(fireworks.replaced(fresh.live, fresh), amplitude), info

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._keeps("select"):
            raise ValueError("CoFFWA has no common pool, so it would never call select; override generation instead")

    def _idle_settings(self) -> dict[str, str]:
        return super()._idle_settings() | ({"crowding": "with one firework"} if self.fireworks == 1 else {})
