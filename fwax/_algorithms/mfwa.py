import jax

from fwax import operators as ops
from fwax._algorithms.bbfwa import BBFWA
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Swarm
from fwax._base.settings import number, option, size
from fwax.operators._draws import MASKS


class MFWA(BBFWA):
    """Minimalist FWA (Zheng, Li, Janecek and Tan 2017): the core firework of `DynFWA` or `AFWA` on its own.

    The paper prints no spark count; 150 is dynFWA's.

    Args:
        amplitude_rule: "dynamic" uses `growth` and `shrinkage`; "adaptive" uses `stretch`.
        stretch: The factor on `AFWA`'s distance.

    Example:
        >>> fwax.MFWA(amplitude_rule="adaptive").mask
        'half'
    """

    sparks: int = size(150)
    mask: str = option("half", MASKS)
    amplitude_rule: str = option("dynamic", ("dynamic", "adaptive"))
    stretch: float = number(1.3, above=0)

    def _next_amplitude(self, before: Swarm, firework: ops.Points, sparks: ops.Points, arena: Arena) -> jax.Array:
        if self.amplitude_rule == "dynamic":
            return super()._next_amplitude(before, firework, sparks, arena)
        pool, core_value = before.fireworks.join(sparks), before.fireworks.value[0]
        return ops.adaptive_amplitude(before.amplitude, pool, core_value, arena.domain, self.stretch)

    def _idle_settings(self) -> dict[str, str]:
        names = ["stretch"] if self.amplitude_rule == "dynamic" else ["growth", "shrinkage"]
        return dict.fromkeys(names, f"with amplitude_rule={self.amplitude_rule!r}")
