import secrets
import threading
import zlib
from collections import defaultdict
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from fwax._base.checks import whole_number
from fwax.optuna._branches import side_spark
from fwax.optuna._distributions import at_share, covering, nearest
from fwax.optuna._follower import Follower, Numbers

_FINISHED = TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL


class Sampler(BaseSampler):
    """An Optuna sampler that runs fwax's default algorithm, for studies with one objective.

    It searches all the parameters that finished trials have had, and learns from every trial in the study's storage,
    whoever ran it. docs/optuna.md has the rules.

    Args:
        n_trials: How many trials the study is to have in all. The search plans for that, and goes on if there are
            more. By default it plans for 100 more, and doubles that whenever they are spent.
        seed: With one job, the same seed gives the same trials.
        n_startup_trials: The first trials are uniform, and show which parameters there are.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=fwax.optuna.Sampler(n_trials=20, seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 1) ** 2, n_trials=20)
        >>> round(study.best_params["x"], 2)
        1.0
    """

    def __init__(self, *, n_trials: int | None = None, seed: int | None = None, n_startup_trials: int = 6) -> None:
        self._planned = None if n_trials is None else whole_number("n_trials", n_trials)
        self._seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)
        self._startup = whole_number("n_startup_trials", n_startup_trials, least=0)
        self._lock = threading.RLock()
        self._forget(None)

    def __getstate__(self) -> tuple[int | None, int, int]:
        """All else is read from the study again."""
        return self._planned, self._seed, self._startup

    def __setstate__(self, state: tuple[int | None, int, int]) -> None:
        Sampler.__init__(self, n_trials=state[0], seed=state[1], n_startup_trials=state[2])

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        with self._lock:
            self._read(study, trial)
            space = {name: covering(seen) for name, seen in sorted(self._distributions.items())}
        return {name: distribution for name, distribution in space.items() if not distribution.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            self._read(study, trial)
            point = self._points[trial.number] = self._ask(study, trial, search_space) if search_space else None
        return {name: self._value(trial, name, distribution, point) for name, distribution in search_space.items()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """For a new parameter, a uniform value. For one whose range has moved, the nearest to the search's choice."""
        _require_one_objective(study)
        with self._lock:
            point = self._points.get(trial.number)
        return self._value(trial, param_name, param_distribution, point)

    def _forget(self, study_name: str | None) -> None:
        self._study_name, self._finished = study_name, dict[int, FrozenTrial]()
        self._distributions: dict[str, list[BaseDistribution]] = defaultdict(list)
        self._follower: Follower | None = None
        self._points: dict[int, Numbers | None] = {}

    def _read(self, study: Study, trial: FrozenTrial) -> None:
        """Trials are kept, since Hyperband shows a sampler only one bracket's at a time."""
        _require_one_objective(study)
        if study.study_name != self._study_name or trial.number in self._finished:
            self._forget(study.study_name)
        for each in study.get_trials(deepcopy=False, states=_FINISHED):
            if each.number not in self._finished:
                self._finished[each.number] = each
                for name, distribution in each.distributions.items():
                    self._distributions[name].append(distribution)

    def _ask(self, study: Study, trial: FrozenTrial, space: dict[str, BaseDistribution]) -> dict[str, float] | None:
        if len(self._finished) < self._startup:
            return None
        sign, rng = -1 if study.direction == StudyDirection.MAXIMIZE else 1, self._random(trial, "")
        if point := side_spark(self._finished.values(), sign, trial.number, rng):
            return point
        if self._follower is None or not self._follower.can_follow(space, self._finished):
            seed = int(rng.integers(2**63))
            self._follower = Follower(space, self._finished, sign, self._planned, seed)
        self._follower.catch_up(self._finished)
        return self._follower.ask(trial.number, self._finished)

    def _value(
        self, trial: FrozenTrial, name: str, distribution: BaseDistribution, point: dict[str, float] | None
    ) -> Any:
        number = point[name] if point and name in point else at_share(distribution, self._random(trial, name).random())
        return distribution.to_external_repr(float(nearest(distribution, number)))

    def _random(self, trial: FrozenTrial, name: str) -> np.random.Generator:
        """Jobs that share a seed still draw other numbers, since their trials differ."""
        return np.random.default_rng([self._seed, trial.number, zlib.crc32(name.encode())])


def _require_one_objective(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"fwax.optuna.Sampler takes one objective, but this study has {len(study.directions)} directions; "
            "use Optuna's NSGAIISampler, or fwax.pareto"
        )
