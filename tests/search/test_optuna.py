"""`fwax.optuna.Sampler`, in real studies."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

import fwax

optuna = pytest.importorskip("optuna")
suite = pytest.importorskip("optuna.testing.pytest_samplers")
optuna.logging.set_verbosity(optuna.logging.ERROR)
COMPLETE, PRUNED, FAIL = (getattr(optuna.trial.TrialState, name) for name in ("COMPLETE", "PRUNED", "FAIL"))


def mixed(trial):
    """Its least value is 0, and 40 uniform trials come within 0.3 of it in about one study of 20."""
    rate = trial.suggest_float("rate", 1e-5, 1, log=True)
    share = trial.suggest_float("share", 0.1, 0.9, step=0.1)
    width = trial.suggest_int("width", 8, 64, step=8)
    depth = trial.suggest_int("depth", 1, 100, log=True)
    shape = trial.suggest_categorical("shape", ["flat", None, 2.5])
    misses = math.log10(rate) + 3, 4 * (share - 0.3), (width - 24) / 16, math.log10(depth / 10)
    return sum(miss**2 for miss in misses) + (shape is not None)


def study_of(n_trials=40, seed=0, **terms):
    return optuna.create_study(sampler=fwax.optuna.Sampler(n_trials=n_trials, seed=seed), **terms)


class TestOptunasOwnSuite(suite.RelativeSamplerTestCase, suite.SingleOnlySamplerTestCase):
    @pytest.fixture
    def sampler(self):
        return fwax.optuna.Sampler

    @pytest.mark.slow
    @pytest.mark.parametrize("n_jobs", [1, 2])
    def test_trial_relative_params(self, n_jobs, sampler):
        super().test_trial_relative_params(n_jobs, sampler)


@pytest.mark.slow
class TestOptunasBasicSuite(suite.BasicSamplerTestCase):
    @pytest.fixture
    def sampler(self):
        return fwax.optuna.Sampler


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_every_sort_of_parameter_is_searched_in_either_direction(sign):
    study = study_of(direction="minimize" if sign > 0 else "maximize")
    study.optimize(lambda trial: sign * mixed(trial), n_trials=40)
    assert sign * study.best_value < 0.3
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 40


@pytest.mark.slow
def test_a_seed_repeats_a_study_and_the_plan_can_be_overrun():
    first, second = study_of(20), study_of(20)
    for study in (first, second):
        study.optimize(mixed, n_trials=50)
    assert [trial.params for trial in first.trials] == [trial.params for trial in second.trials]
    assert np.median([trial.value for trial in first.trials[25:]]) < np.median([t.value for t in first.trials[:6]])


@pytest.mark.slow
def test_failed_and_pruned_trials_turn_the_search_away():
    def objective(trial):
        value = mixed(trial)
        if trial.params["shape"] == "flat":
            raise RuntimeError
        trial.report(value, 0)
        if trial.params["shape"] == 2.5:
            trial.report(-100, 1)  # a report that looks better than any complete trial
            raise optuna.TrialPruned
        return value

    study = study_of(50)
    study.optimize(objective, n_trials=50, catch=RuntimeError)
    states = [trial.state for trial in study.trials]
    assert {PRUNED, FAIL} < set(states) and states[10:].count(COMPLETE) > 24 and study.best_value < 0.5


def test_threads_share_a_search_and_enqueued_trials_are_learnt_from():
    study = study_of()
    study.optimize(mixed, n_trials=10, n_jobs=3)
    study.enqueue_trial({"rate": 1e-3, "share": 0.3, "width": 24, "depth": 30, "shape": None})
    study.enqueue_trial({"shape": "flat"})
    study.optimize(mixed, n_trials=30, n_jobs=3)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 40
    assert study.best_value < study.trials[10].value and study.trials[11].params["shape"] == "flat"
    assert pickle.loads(pickle.dumps(study)).ask().suggest_int("width", 8, 64, step=8) % 8 == 0


@pytest.mark.slow
def test_a_study_in_sqlite_goes_on_in_a_new_process(tmp_path):
    storage = f"sqlite:///{tmp_path}/study.db"
    study_of(50, storage=storage, study_name="tuning").optimize(mixed, n_trials=30)
    program = f"""
import runpy, fwax, optuna
study = optuna.load_study(study_name="tuning", storage={storage!r}, sampler=fwax.optuna.Sampler(n_trials=50, seed=0))
study.optimize(runpy.run_path({__file__!r})["mixed"], n_trials=20)
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    trials = optuna.load_study(study_name="tuning", storage=storage).trials
    values = [trial.value for trial in trials]
    assert len({tuple(trial.params.values()) for trial in trials}) == 50
    assert np.median(values[30:36]) < np.median(values[:6]) and min(values[30:]) < 0.2


@pytest.mark.slow
def test_parameters_that_only_some_trials_have_and_ranges_that_move():
    def objective(trial):
        if trial.suggest_categorical("model", ["line", "tree"]) == "line":
            return 1 + trial.suggest_float("slope", -1, 1) ** 2
        low = trial.suggest_float("low", 0, 5)
        return (low - 2) ** 2 + (trial.suggest_float("high", low, 10) - 7) ** 2

    study = study_of(60, pruner=optuna.pruners.HyperbandPruner(max_resource=9), study_name="brackets follow the name")
    study.optimize(objective, n_trials=60)
    assert study.best_value < 0.05


@pytest.mark.slow
def test_constraints_are_kept():
    def objective(trial):
        x, y = trial.suggest_float("x", -2, 2), trial.suggest_float("y", -2, 2)
        trial.set_constraint("disc", x * x + y * y - 1)
        return x + y

    study = study_of(60)
    study.optimize(objective, n_trials=60)
    assert min(t.value for t in study.trials if t.constraints["disc"] <= 0) == pytest.approx(-math.sqrt(2), abs=1e-3)


@pytest.mark.slow
def test_a_small_discrete_space_is_tried_whole_and_then_the_study_goes_on():
    study = optuna.create_study(sampler=fwax.optuna.Sampler(seed=0, n_startup_trials=1))
    study.optimize(lambda trial: trial.suggest_int("n", 1, 12), n_trials=16)
    assert sorted(trial.value for trial in study.trials[:12]) == list(range(1, 13))


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="one objective.*2 directions"):
        study_of(directions=["minimize"] * 2).optimize(lambda trial: (mixed(trial), 0), n_trials=1)
    with pytest.raises(ValueError, match="n_trials"):
        fwax.optuna.Sampler(n_trials=0)


@pytest.mark.slow
def test_a_point_that_differs_only_in_unused_parameters_is_not_tried():
    """A uniform trial, which follows ten such points in a row, can still repeat one by chance."""

    def objective(trial):
        if trial.suggest_categorical("model", ["tree", "line"]) == "tree":
            return abs(trial.suggest_int("depth", 1, 30) - 7) / 10
        return 1 + trial.suggest_float("rate", 0, 1)

    study = study_of(30)
    study.optimize(objective, n_trials=30)
    guided = [str(trial.params) for trial in study.trials[6:]]
    assert len(set(guided)) >= len(guided) - 3 and study.best_value == 0


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + (trial.suggest_float("y", -5, 5) - 1) ** 2


@pytest.mark.parametrize("first", [{"state": FAIL}, {"values": 50.0}], ids=["failed", "worse"])
@pytest.mark.slow
def test_a_point_that_is_tried_again_is_learnt_from(first):
    study = study_of(60)
    study.optimize(bowl, n_trials=8)
    bowl(trial := study.ask())
    study.tell(trial, **first)
    study.enqueue_trial(trial.params)
    study.optimize(lambda again: 0 * bowl(again) - 100, n_trials=1)
    study.optimize(bowl, n_trials=1)
    assert study.sampler._records[0].follower._campaign.best_value == -100


@pytest.mark.slow
def test_samplers_share_a_study_with_a_trial_out_each():
    storage = optuna.storages.InMemoryStorage()
    studies = [study_of(80, seed, storage=storage, study_name="shared", load_if_exists=True) for seed in range(2)]
    for _ in range(40):
        out = [(study, trial := study.ask(), bowl(trial)) for study in studies]
        for study, trial, value in out:
            study.tell(trial, value)
    assert len(studies[0].trials) == 80 and studies[0].best_value < 1e-6


@pytest.mark.slow
def test_studies_of_one_name_each_have_their_own_search():
    def shifted(trial):
        return 100 + (trial.suggest_float("x", -5, 5) + 3) ** 2 + (trial.suggest_float("y", -5, 5) + 3) ** 2

    first = study_of(study_name="same")
    first.optimize(bowl, n_trials=15)
    second = optuna.create_study(study_name="same", sampler=optuna.samplers.RandomSampler(0))
    second.optimize(shifted, n_trials=16)
    second.sampler = first.sampler
    for _ in range(24):
        second.optimize(shifted, n_trials=1)
        first.optimize(bowl, n_trials=1)
    assert second.best_value < 100.001 and first.best_value < 0.001


@pytest.mark.parametrize(
    ("low", "high", "log"), [(0, 2**63 - 1, False), (1 - 2**63, 2**53, False), (1, 2**70 - 1, True)]
)
@pytest.mark.slow
def test_an_integer_of_any_size_is_searched(low, high, log):
    def objective(trial):
        x, scale = trial.suggest_int("x", low, high, log=log), math.log if log else float
        return (scale(high) - scale(x)) / (scale(high) - scale(low)) + trial.suggest_float("y", 0, 1)

    study = study_of()
    study.optimize(objective, n_trials=40)
    assert all(low <= trial.params["x"] <= high for trial in study.trials) and study.best_value < 0.01
