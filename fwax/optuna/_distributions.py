"""Optuna's distributions as fwax's variables. A value travels as a number, with a category as its index."""

import math
from collections.abc import Sequence

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from fwax._problems.variables import Box, Choice

Ranged = FloatDistribution | IntDistribution
# A range that so many trials in a row have had is taken to stay.
_SETTLED_TRIALS = 3
# Floats cannot count many more steps than this, so a larger range is searched by its share, from 0 to 1.
_MOST_STEPS = 2**50


def variable_of(distribution: BaseDistribution) -> Box | Choice:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if _is_vast(distribution):
        return Box(0, 1)
    ranged, is_integer = _ranged(distribution), isinstance(distribution, IntDistribution)
    step = None if is_integer and ranged.step == 1 else ranged.step
    return Box(ranged.low, ranged.high, log=ranged.log, integer=is_integer, step=step)


def to_variable(distribution: BaseDistribution, number: float) -> float:
    return share_of(_ranged(distribution), number) if _is_vast(distribution) else number


def from_variable(distribution: BaseDistribution, value: float) -> float:
    return at_share(distribution, value) if _is_vast(distribution) else value


def nearest(distribution: BaseDistribution, number: float) -> float:
    """The nearest number that the distribution holds."""
    if isinstance(distribution, CategoricalDistribution):
        return min(round(number), len(distribution.choices) - 1)
    low, high, step = (getattr(_ranged(distribution), name) for name in ("low", "high", "step"))
    number = number if step is None else low + round((number - low) / step) * step
    # Optuna stores a value as a float, which must not lie past an integer limit.
    inner_low = low if float(low) >= low else math.nextafter(low, math.inf)
    inner_high = high if float(high) <= high else math.nextafter(high, -math.inf)
    return min(max(number, inner_low), inner_high)


def holds(distribution: BaseDistribution, number: float) -> bool:
    return math.isclose(nearest(distribution, number), number, rel_tol=1e-9, abs_tol=1e-9 * _step(distribution))


def at_share(distribution: BaseDistribution, share: float) -> float:
    """The number below which this share of uniform draws would lie."""
    if isinstance(distribution, CategoricalDistribution):
        return nearest(distribution, share * len(distribution.choices) - 0.5)
    ranged = _ranged(distribution)
    low, high = ranged.low - _step(ranged) / 2, ranged.high + _step(ranged) / 2
    return nearest(ranged, low * (high / low) ** share if ranged.log else low + share * (high - low))


def share_of(distribution: Ranged, number: float) -> float:
    """The inverse of `at_share`, for a range whose steps are too fine to matter."""
    low, high, place = map(math.log if distribution.log else float, (distribution.low, distribution.high, number))
    return min(max((place - low) / (high - low), 0), 1) if high > low else 0.5


def covering(seen: Sequence[BaseDistribution]) -> BaseDistribution:
    """The latest of a parameter's distributions. If its range keeps changing, one that covers them all."""
    latest = seen[-1]
    if isinstance(latest, CategoricalDistribution) or all(each == latest for each in seen[-_SETTLED_TRIALS:]):
        return latest
    latest, alike = _ranged(latest), [_ranged(each) for each in seen if type(each) is type(latest)]
    low, high = min(each.low for each in alike), max(each.high for each in alike)
    if latest.step is not None:
        steps = np.floor(np.array([latest.low - low, high - latest.high]) / latest.step + 1e-9)
        low, high = latest.low - int(steps[0]) * latest.step, latest.high + int(steps[1]) * latest.step
    return type(latest)(low, high, log=latest.log, step=latest.step)  # type: ignore[arg-type]


def _is_vast(distribution: BaseDistribution) -> bool:
    if not (step := _step(distribution)):
        return False
    return max(abs(_ranged(distribution).low), abs(_ranged(distribution).high)) / step > _MOST_STEPS


def _step(distribution: BaseDistribution) -> float:
    return getattr(distribution, "step", None) or 0


def _ranged(distribution: BaseDistribution) -> Ranged:
    if not isinstance(distribution, Ranged):
        raise ValueError(
            f"fwax.optuna.Sampler cannot sample a {type(distribution).__name__}; "
            "use suggest_float, suggest_int or suggest_categorical"
        )
    return distribution
