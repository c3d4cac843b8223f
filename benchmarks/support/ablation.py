"""The default algorithm with one part switched off at a time."""

import fwax
from fwax._algorithms.shaped.programme import Rules
from support.quality_tasks import cec2013

WHOLE = Rules()


class Ablated(fwax.ShapedFWA):
    """Its rules are leaves, so that every variant shares one compilation."""

    quick: float = WHOLE.shares[0]
    local: float = WHOLE.shares[1]
    patient: float = WHOLE.shares[2]
    swarm: float = WHOLE.shares[3]
    axial: float = WHOLE.shares[4]
    reward: float = WHOLE.reward
    horizon: float = WHOLE.horizon
    wall: float = WHOLE.wall

    def _rules(self):
        return Rules(
            (self.quick, self.local, self.patient, self.swarm, self.axial), self.reward, self.horizon, self.wall
        )


VARIANTS = {
    "no patient fireworks": Ablated(patient=0.0),
    "no swarms": Ablated(swarm=0.0),
    "no axial fireworks": Ablated(axial=0.0),
    "no local fireworks": Ablated(local=0.0),
    "no quick restarts": Ablated(quick=0.0),
    "no reward": Ablated(reward=1.0),
    "no loser-out": Ablated(horizon=1e300),
    "no wall penalty": Ablated(wall=0.0),
}


def ablation(variant, number, dim):
    return cec2013(VARIANTS[variant], number, dim)
