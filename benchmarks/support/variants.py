"""The default algorithm with one part of its programme switched off at a time."""

import jax.numpy as jnp

import fwax
from fwax._algorithms.shaped.programme import AXIAL, GUIDED, PATIENT, QUICK, REFINING, SWARM


class Ablated(fwax.ShapedFWA):
    """Each field is 1 for a part that is on, or 0. They are leaves, so that the variants share one compilation."""

    quick: float = 1.0
    patient: float = 1.0
    swarm: float = 1.0
    axial: float = 1.0
    refining: float = 1.0
    long_life: float = 1.0
    reward: float = 1.0
    loser_out: float = 1.0

    def _rules(self, *given):
        whole = super()._rules(*given)
        on = {GUIDED: 1, QUICK: self.quick, PATIENT: self.patient, SWARM: self.swarm}
        on |= {AXIAL: self.axial, REFINING: self.refining}
        return whole._replace(
            shares=tuple(share * on[role] for role, share in enumerate(whole.shares)),
            rewards=tuple(reward**self.reward for reward in whole.rewards),
            long_life=whole.long_life * self.long_life,
            horizon=jnp.where(self.loser_out > 0, whole.horizon, jnp.inf),
        )


class Unguided(Ablated):
    """As on a problem with too many variables for a model."""

    def _can_model(self, arena):
        return False


WHOLE = "nothing"
# The part that is off, and the algorithm without it.
VARIANTS = {
    WHOLE: Ablated(),
    "Guided fireworks": Unguided(),
    "Quick fireworks": Ablated(quick=0.0),
    "Patient fireworks": Ablated(patient=0.0),
    "Swarms": Ablated(swarm=0.0),
    "A swarm's long life": Ablated(long_life=0.0),
    "Axial fireworks": Ablated(axial=0.0),
    "Refining fireworks": Ablated(refining=0.0),
    "The reward": Ablated(reward=0.0),
    "Loser-out": Ablated(loser_out=0.0),
}
