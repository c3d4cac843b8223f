"""Keeps an `AskTell` search in step with a study's finished trials."""

import contextlib
import math
import statistics
import warnings
from collections.abc import Mapping

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from fwax._search.ask_tell import AskTell
from fwax.optuna._distributions import at_share, holds, variable_of

Numbers = dict[str, float]
Trials = Mapping[int, FrozenTrial]
_LEAST_BUDGET, _USUAL_BUDGET = 10, 100
_MOST_REPEATS = 10  # in a row, after which the trial is uniform


class Follower:
    """A search of one space that starts from the `finished` trials. It minimizes `sign` times their values.

    Attributes:
        asked: For each trial that is out, the point that it was given.
    """

    def __init__(
        self, space: dict[str, BaseDistribution], finished: Trials, sign: int, planned: int | None, seed: int
    ) -> None:
        self.space, self.asked = dict(space), dict[int, Numbers]()
        self._sign, self._constraints, self._taken = sign, _constraint_names(finished), set(finished)
        left = (planned or 0) - len(finished)
        self._budget = max(left, _LEAST_BUDGET) if left > 0 else max(_USUAL_BUDGET, len(finished))
        rows = [(point, trial) for trial in finished.values() if (point := self._point_of(trial)) is not None]
        outcomes = [self._outcome(trial, finished) for _, trial in rows]
        known = [point for point, _ in rows], [value for value, _ in outcomes], [limits for _, limits in outcomes]
        bounds = {name: variable_of(distribution) for name, distribution in space.items()}
        known = known[: 3 if self._constraints else 2] if rows else None  # type: ignore[assignment]
        self._search = AskTell(bounds, budget=self._budget, seed=seed, known=known)

    def can_follow(self, space: dict[str, BaseDistribution], finished: Trials) -> bool:
        """Not if the space or the constraints have changed, or if a trial had a value fixed in place of ours."""
        overruled = (_is_overruled(finished[number], self.asked[number]) for number in self.asked.keys() & finished)
        return space == self.space and _constraint_names(finished) == self._constraints and not any(overruled)

    def catch_up(self, finished: Trials) -> None:
        for number in sorted(finished.keys() - self._taken):
            self._taken.add(number)
            if number in self.asked:
                self._tell(self.asked.pop(number), finished[number], finished)
            elif (point := self._point_of(finished[number])) is not None:
                # Another job's point may be near one of ours, or repeat it with another value. Neither is a mistake.
                with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
                    self._tell(point, finished[number], finished)

    def ask(self, number: int, finished: Trials) -> Numbers | None:
        """A point for this trial, or None if a discrete space has none left.

        A point that differs from a complete trial only in parameters that the trial did not use gets its value at once.
        """
        for _ in range(_MOST_REPEATS):
            if number in self.asked or (point := self._next_point()) is None:
                break
            if twin := next((trial for trial in finished.values() if _repeats(point, trial)), None):
                self._tell(point, twin, finished)
            else:
                self.asked[number] = point
        return self.asked.get(number)

    def _next_point(self) -> Numbers | None:
        if not (points := self._search.ask(1)) and self._search.result.nfev + len(self.asked) >= self._budget:
            self._budget *= 2
            self._search.extend(self._budget)
            points = self._search.ask(1)
        return points[0] if points else None

    def _tell(self, point: Numbers, trial: FrozenTrial, finished: Trials) -> None:
        value, limits = self._outcome(trial, finished)
        self._search.tell([value], constraints=[limits] if self._constraints else None, points=[point])

    def _point_of(self, trial: FrozenTrial) -> Numbers | None:
        """None for a trial that lies outside the space. A parameter that it did not have gets its middle value."""
        own = {name: number for name, number in numbers_of(trial).items() if name in self.space}
        if not own or not all(holds(self.space[name], number) for name, number in own.items()):
            return None
        return {name: own.get(name, at_share(distribution, 0.5)) for name, distribution in self.space.items()}

    def _outcome(self, trial: FrozenTrial, finished: Trials) -> tuple[float, list[float]]:
        """A trial that lacks a constraint counts as failed."""
        limits = [_constraints_of(trial).get(name, math.nan) for name in self._constraints]
        return math.nan if np.isnan(limits).any() else _value(trial, finished, self._sign), limits


def numbers_of(trial: FrozenTrial) -> Numbers:
    return {name: trial.distributions[name].to_internal_repr(value) for name, value in trial.params.items()}


def _value(trial: FrozenTrial, finished: Trials, sign: int) -> float:
    """A pruned trial counts as its last report, but as no better than the median of the complete ones."""
    if trial.state == TrialState.FAIL or trial.value is None:
        return math.nan
    if trial.state == TrialState.COMPLETE:
        return sign * trial.value
    complete = [sign * (each.value or 0) for each in finished.values() if each.state == TrialState.COMPLETE]
    return max(sign * trial.value, statistics.median_high(complete or [-math.inf]))


def _is_overruled(trial: FrozenTrial, asked: Numbers) -> bool:
    return any(
        name in asked and holds(trial.distributions[name], asked[name]) and not _are_close(number, asked[name])
        for name, number in numbers_of(trial).items()
    )


def _repeats(point: Numbers, trial: FrozenTrial) -> bool:
    if trial.state != TrialState.COMPLETE or not trial.params.keys() < point.keys():
        return False
    return all(point[name] == number for name, number in numbers_of(trial).items())


def _are_close(first: float, second: float) -> bool:
    """Some databases keep single precision."""
    return math.isclose(first, second, rel_tol=1e-5, abs_tol=1e-12)


def _constraints_of(trial: FrozenTrial) -> Mapping[str, float]:
    return getattr(trial, "constraints", {})  # Optuna 4 has none


def _constraint_names(finished: Trials) -> list[str]:
    return sorted({name for trial in finished.values() for name in _constraints_of(trial)})
