"""The default algorithm with one part switched off at a time."""

import functools

import jax
import numpy as np

import fwax
from fwax._algorithms.shaped.programme import Rules
from support.peers import SOLVED
from support.quality_tasks import FIRST_SEED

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
    "whole": Ablated(),
    "no patient fireworks": Ablated(patient=0.0),
    "no swarms": Ablated(swarm=0.0),
    "no axial fireworks": Ablated(axial=0.0),
    "no local fireworks": Ablated(local=0.0),
    "no quick restarts": Ablated(quick=0.0),
    "no reward": Ablated(reward=1.0),
    "no loser-out": Ablated(horizon=1e300),
    "no wall penalty": Ablated(wall=0.0),
}


@functools.cache
def _any_function(dim):
    functions = [fwax.suites.cec2013(number, dim).fun for number in range(1, 29)]
    return lambda x, number: jax.lax.switch(number - 1, functions, x)


def ablation(variant, number, dim, runs=15):
    problem, key = (
        fwax.Problem(_any_function(dim), [(-100, 100)] * dim, args=(number,)),
        jax.random.key(FIRST_SEED + number),
    )
    return {
        10_000 * dim: np.asarray(
            fwax.run_many(key, problem, VARIANTS[variant], 10_000 * dim, runs, target=SOLVED / 2).fun
        )
    }
