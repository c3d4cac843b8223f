"""The default algorithm with one part switched off at a time."""

from unittest import mock

import jax
import jax.numpy as jnp

import fwax
from fwax._algorithms.shaped import axial, gaussian
from fwax._algorithms.shaped.programme import AXIAL, PATIENT, QUICK, SWARM, Rules
from fwax._base.pytrees import choose


def independent_sparks(key, shape, count):
    z = jax.random.normal(key, (count, len(shape)), shape.dtype)
    return z, gaussian._shaped(z, shape)


def switched(module, name, on, otherwise):
    """While this patch holds, the module's function gives way to `otherwise` unless `on`."""
    usual = getattr(module, name)
    return mock.patch.object(module, name, lambda *given: choose(on > 0, usual(*given), otherwise(*given)))


class Ablated(fwax.ShapedFWA):
    """Each field is 1 for a part that is on, or 0. They are leaves, so that every variant shares one compilation."""

    quick: float = 1.0
    patient: float = 1.0
    swarm: float = 1.0
    axial: float = 1.0
    refining: float = 1.0
    reward: float = 1.0
    loser_out: float = 1.0
    wall: float = 1.0
    mirroring: float = 1.0
    path_scaling: float = 1.0
    active: float = 1.0
    guiding: float = 1.0

    def _rules(self):
        whole, kinds = Rules(), {QUICK: self.quick, PATIENT: self.patient, SWARM: self.swarm, AXIAL: self.axial}
        return Rules(
            shares=[share * kinds.get(kind, 1) for kind, share in enumerate(whole.shares)],
            refines=self.refining > 0,
            reward=whole.reward**self.reward,
            horizon=jnp.where(self.loser_out > 0, whole.horizon, jnp.inf),
            # Independent sparks do not cancel, so their path needs no scaling either.
            haste=jnp.where(self.path_scaling * self.mirroring > 0, whole.haste, jnp.inf),
            wall=whole.wall * self.wall,
        )

    def generation(self, key, swarm, arena):
        with (
            switched(gaussian, "_mirrored_pairs", self.mirroring, independent_sparks),
            switched(gaussian, "_active_weight", self.active, lambda rates, *_: jnp.zeros_like(rates.shape)),
            switched(axial, "_joined", self.guiding, lambda sparks, _: sparks.best().x[0]),
        ):
            return super().generation(key, swarm, arena)


WHOLE = "nothing"
# The part that is off, and the algorithm without it.
VARIANTS = {
    WHOLE: Ablated(),
    "Quick restarts": Ablated(quick=0.0),
    "Patient fireworks": Ablated(patient=0.0),
    "Swarms": Ablated(swarm=0.0),
    "Axial fireworks": Ablated(axial=0.0),
    "Refining fireworks": Ablated(refining=0.0),
    "The reward": Ablated(reward=0.0),
    "Loser-out": Ablated(loser_out=0.0),
    "The wall penalty": Ablated(wall=0.0),
    "Mirrored pairs": Ablated(mirroring=0.0),
    "Path scaling": Ablated(path_scaling=0.0),
    "Active updates": Ablated(active=0.0),
    "The guiding spark": Ablated(guiding=0.0),
}
