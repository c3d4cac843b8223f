import jax
import jax.numpy as jnp
import optax

from fwax import operators as ops
from fwax._algorithms.enhanced import EnhancedSparks
from fwax._algorithms.interface.algorithm import Traits
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Swarm
from fwax._base.settings import number

_FLOORS = {"nonlinear": ops.nonlinear_floor, "linear": ops.linear_floor}


class EFWA(EnhancedSparks):
    """Enhanced FWA (Zheng, Janecek and Tan 2013), which has no pull to the origin.

    Every coordinate gets its own offset, strays are redrawn, Gaussian sparks move along the line to the best
    firework, and amplitudes have a floor that falls over the run. The floor also limits its accuracy.
    The other settings are `FWA`'s.

    Args:
        floor: "nonlinear", "linear", or any optax schedule from the share of budget spent (0 to 1) to the
            least amplitude.
        initial_floor, final_floor: The ends of the two named schedules.
        mask: Which coordinates a spark moves: "half", "all" or "count".
        gaussian_sparks: 5 for EFWA-G, 0 for EFWA-NG.

    Example:
        >>> import optax
        >>> algorithm = fwax.EFWA(floor=optax.cosine_decay_schedule(0.02, decay_steps=1))
    """

    _traits = Traits(needs_budget=True)

    floor: str | optax.Schedule = "nonlinear"
    initial_floor: float = number(0.02, least=0)
    final_floor: float = number(0.001, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.floor) or (isinstance(self.floor, str) and self.floor in _FLOORS)):
            raise ValueError(f"floor must be 'nonlinear', 'linear' or an optax schedule, not {self.floor!r}")

    def amplitudes(self, swarm: Swarm, arena: Arena) -> jax.Array:
        schedule = self.floor if callable(self.floor) else _FLOORS[self.floor](self.initial_floor, self.final_floor)
        return jnp.maximum(super().amplitudes(swarm, arena), jnp.asarray(schedule(arena.spent), arena.domain.dtype))

    def _idle_settings(self) -> dict[str, str]:
        return dict.fromkeys(["initial_floor", "final_floor"] * callable(self.floor), "if floor is a schedule")
