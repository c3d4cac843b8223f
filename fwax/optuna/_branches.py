"""Keeps every branch of a conditional space in play. A branch is a set of parameters that some trials have had.

One model of all the parameters settles on the branch that is easiest to do well in, which need not hold the best point.
"""

from collections.abc import Iterable

import numpy as np
from optuna.distributions import FloatDistribution
from optuna.trial import FrozenTrial, TrialState

from fwax.optuna._distributions import at_share, share_of
from fwax.optuna._follower import Params, numbers_of

# One trial in this many goes to a branch that does not lead.
_PERIOD = 4
# Its step from that branch's best point is about this share of each range.
_AMPLITUDE = 0.15


def side_spark(finished: Iterable[FrozenTrial], sign: int, number: int, rng: np.random.Generator) -> Params | None:
    """For some trials, a point near the best of a branch that does not lead. Those branches take turns."""
    if number % _PERIOD:
        return None
    bests: dict[frozenset[str], FrozenTrial] = {}
    complete = (trial for trial in finished if trial.state == TrialState.COMPLETE)
    for trial in sorted(complete, key=lambda trial: sign * (trial.value or 0)):
        bests.setdefault(frozenset(trial.params), trial)
    if not (others := [trial for trial in [*bests.values()][1:] if _reals(trial)]):
        return None
    point = numbers_of(firework := others[number // _PERIOD % len(others)])
    for name, distribution in _reals(firework).items():
        share = share_of(distribution, point[name]) + _AMPLITUDE * rng.normal()
        point[name] = at_share(distribution, 1 - abs(1 - share % 2))  # reflected at the ends
    return point


def _reals(trial: FrozenTrial) -> dict[str, FloatDistribution]:
    """Only these move, since a step in any other parameter may lead to another branch."""
    ranges = ((name, each) for name, each in trial.distributions.items() if isinstance(each, FloatDistribution))
    return {name: each for name, each in ranges if each.step is None and not each.single()}
