import secrets
import threading
import zlib
from collections import defaultdict, deque
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial

from fwax._base.checks import whole_number
from fwax.optuna._branches import side_spark
from fwax.optuna._distributions import at_share, covering, nearest
from fwax.optuna._follower import Follower, Params

# A sampler keeps the searches of so many studies. An older one starts again from its trials.
_MOST_STUDIES = 8


class _Record:
    """What a sampler knows of one study. Trials are kept, since Hyperband shows it only one bracket's at a time."""

    def __init__(self, name: object) -> None:
        self.name, self.finished = name, dict[int, FrozenTrial]()
        self.distributions: dict[str, list[BaseDistribution]] = defaultdict(list)
        self.points: dict[int, Params | None] = {}
        self.follower: Follower | None = None

    def is_of(self, name: object, trials: list[FrozenTrial]) -> bool:
        """A trial that has finished never changes, so one that differs is from another study."""
        pairs = ((each, self.finished[each.number]) for each in trials if each.number in self.finished)
        return name == self.name and all(
            theirs is ours or (theirs.state, theirs.datetime_start) == (ours.state, ours.datetime_start)
            for theirs, ours in pairs
        )

    def add(self, trials: list[FrozenTrial]) -> None:
        for each in trials:
            if each.state.is_finished() and each.number not in self.finished:
                self.finished[each.number] = each
                for name, distribution in each.distributions.items():
                    self.distributions[name].append(distribution)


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
        self._records = deque[_Record](maxlen=_MOST_STUDIES)

    def __getstate__(self) -> tuple[int | None, int, int]:
        """All else is read from the study again."""
        return self._planned, self._seed, self._startup

    def __setstate__(self, state: tuple[int | None, int, int]) -> None:
        Sampler.__init__(self, n_trials=state[0], seed=state[1], n_startup_trials=state[2])

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        with self._lock:
            distributions = self._record_of(study, trial).distributions
            space = {name: covering(seen) for name, seen in sorted(distributions.items())}
        return {name: distribution for name, distribution in space.items() if not distribution.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            record = self._record_of(study, trial)
            point = record.points[trial.number] = self._ask(study, record, trial, search_space)
        return {name: self._value(trial, name, distribution, point) for name, distribution in search_space.items()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """For a new parameter, a uniform value. For one whose range has moved, the nearest to the search's choice."""
        with self._lock:
            point = self._record_of(study, trial).points.get(trial.number)
        return self._value(trial, param_name, param_distribution, point)

    def _record_of(self, study: Study, trial: FrozenTrial) -> _Record:
        """A sampler may serve several studies, and in different storages they may have one name."""
        _require_one_objective(study)
        name, trials = (study.study_name, study.direction), study.get_trials(deepcopy=False)
        record = next((each for each in self._records if each.is_of(name, [*trials, trial])), None)
        if record is None:
            self._records.append(record := _Record(name))
        record.add(trials)
        return record

    def _ask(
        self, study: Study, record: _Record, trial: FrozenTrial, space: dict[str, BaseDistribution]
    ) -> Params | None:
        if not space or len(record.finished) < self._startup:
            return None
        sign, rng = -1 if study.direction == StudyDirection.MAXIMIZE else 1, self._random(trial, "")
        if point := side_spark(record.finished.values(), sign, trial.number, rng):
            return point
        if record.follower is None or not record.follower.can_follow(space, record.finished):
            seed = int(rng.integers(2**63))
            record.follower = Follower(space, record.finished, sign, self._planned, seed)
        return record.follower.ask(trial.number, record.finished)

    def _value(self, trial: FrozenTrial, name: str, distribution: BaseDistribution, point: Params | None) -> Any:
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
