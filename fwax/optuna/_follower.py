"""Keeps a campaign in step with a study's finished trials."""

import math
import statistics
from collections.abc import Mapping, Sequence

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.constraints import constrained
from fwax._problems.outcomes import Outcome
from fwax._problems.task import make_task
from fwax._search.arguments import checked_task, key_from, steps_scope
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.campaign.points import positions_of
from fwax.optuna._distributions import at_share, from_variable, holds, to_variable, variable_of

Params = dict[str, float]
Trials = Mapping[int, FrozenTrial]
# A search plans for at least this many trials.
_LEAST_BUDGET = 10
# It plans for this many if the user has not said.
_USUAL_BUDGET = 100
# After this many points in a row that repeat a trial, the trial is uniform.
_MOST_REPEATS = 10


class Follower:
    """A search of one space that starts from the `finished` trials. It minimizes `sign` times their values."""

    def __init__(
        self, space: dict[str, BaseDistribution], finished: Trials, sign: int, planned: int | None, seed: int
    ) -> None:
        self._space, self._asked = dict(sorted(space.items())), dict[int, Job]()
        self._sign, self._constraints, self._taken = sign, _constraint_names(finished), set[int]()
        left = (planned or 0) - len(finished)
        budget = max(left, _LEAST_BUDGET) if left > 0 else max(_USUAL_BUDGET, len(finished))
        task = make_task({name: variable_of(distribution) for name, distribution in self._space.items()})
        with steps_scope(task):
            algorithm = resolve(DEFAULT_ALGORITHM)
            task = checked_task(task, algorithm, budget, None, None, can_stop=True)
            self._campaign = Campaign.begin(Plan(algorithm, task, key_from(seed)))
            self._campaign.expect_late_results()

    def can_follow(self, space: dict[str, BaseDistribution], finished: Trials) -> bool:
        """Not if the space or the constraints have changed, or if a trial had a value fixed in place of ours."""
        ended = self._asked.keys() & finished
        overruled = (_is_overruled(finished[number], self._params_of(self._asked[number])) for number in ended)
        return space == self._space and _constraint_names(finished) == self._constraints and not any(overruled)

    def ask(self, number: int, finished: Trials) -> Params | None:
        """A point for this trial, or None if a discrete space has none left.

        A point that differs from a complete trial only in parameters that the trial did not use gets its value at once.
        """
        with steps_scope(self._campaign.task):
            self._catch_up(finished)
            for _ in range(_MOST_REPEATS):
                if number in self._asked or (job := self._next_job()) is None:
                    break
                point = self._params_of(job)
                if twin := next((trial for trial in finished.values() if _repeats(point, trial)), None):
                    self._campaign.tell(Finished(job, self._outcome([twin], finished)))
                else:
                    self._asked[number] = job
        return self._params_of(self._asked[number]) if number in self._asked else None

    def _catch_up(self, finished: Trials) -> None:
        """Our own trials are known by their numbers. All others become known points, whatever they repeat."""
        new = sorted(finished.keys() - self._taken)
        others = {n: point for n in new if n not in self._asked and (point := self._point_of(finished[n])) is not None}
        self._taken.update(new)
        for number in sorted(self._asked.keys() & new):
            self._campaign.tell(Finished(self._asked.pop(number), self._outcome([finished[number]], finished)))
            self._campaign.advance()
        if others:
            numbers = [list(map(to_variable, self._space.values(), point.values())) for point in others.values()]
            x = positions_of(self._campaign.task.space, np.array(numbers, float))
            self._campaign.add_known(x, self._outcome([finished[number] for number in others], finished))

    def _next_job(self) -> Job | None:
        campaign = self._campaign
        if (job := campaign.ask(1)) is None and campaign.nfev + campaign.npending >= campaign.task.budget:
            campaign.extend(2 * campaign.task.budget, None)
            job = campaign.ask(1)
        return job

    def _params_of(self, job: Job) -> Params:
        with steps_scope(self._campaign.task):
            numbers = self._campaign.task.space.numbers(job.x)[0].tolist()
        return dict(zip(self._space, map(from_variable, self._space.values(), numbers), strict=True))

    def _point_of(self, trial: FrozenTrial) -> Params | None:
        """None for a trial that lies outside the space. A parameter that it did not have gets its middle value."""
        own = {name: number for name, number in numbers_of(trial).items() if name in self._space}
        if not own or not all(holds(self._space[name], number) for name, number in own.items()):
            return None
        return {name: own.get(name, at_share(distribution, 0.5)) for name, distribution in self._space.items()}

    def _outcome(self, trials: Sequence[FrozenTrial], finished: Trials) -> Outcome:
        """A trial that lacks a constraint counts as failed."""
        stated = map(_constraints_of, trials)
        limits = np.array([[each.get(name, math.nan) for name in self._constraints] for each in stated], float)
        values = np.where(np.isnan(limits).any(axis=1), np.nan, [_value(each, finished, self._sign) for each in trials])
        return constrained(values, limits if self._constraints else None, None, 0)


def numbers_of(trial: FrozenTrial) -> Params:
    return {name: trial.distributions[name].to_internal_repr(value) for name, value in trial.params.items()}


def _value(trial: FrozenTrial, finished: Trials, sign: int) -> float:
    """A pruned trial counts as its last report, but as no better than the median of the complete ones."""
    if trial.state == TrialState.FAIL or trial.value is None:
        return math.nan
    if trial.state == TrialState.COMPLETE:
        return sign * trial.value
    complete = [sign * (each.value or 0) for each in finished.values() if each.state == TrialState.COMPLETE]
    return max(sign * trial.value, statistics.median_high(complete or [-math.inf]))


def _is_overruled(trial: FrozenTrial, asked: Params) -> bool:
    return any(
        name in asked and holds(trial.distributions[name], asked[name]) and not _are_close(number, asked[name])
        for name, number in numbers_of(trial).items()
    )


def _repeats(point: Params, trial: FrozenTrial) -> bool:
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
