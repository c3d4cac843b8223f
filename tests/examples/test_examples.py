"""Each example's answer, against something that does not use fwax."""

import bilevel
import cart_pole
import engineering
import equations
import fertilisation
import filters
import fine_tuning
import knapsack
import many_fits
import moocore
import nist_fit
import nmf
import numpy as np
import own_loop
import pytest
import quickstart
import spam
import tuning
from helpers import KEY, ROOT, reference, run_python
from scipy import signal

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "examples"


def test_quickstart_finds_the_seven_atom_cluster(float64):
    assert quickstart.lowest_energies(7, runs=4).min() == pytest.approx(-16.505384, abs=1e-6)


@pytest.mark.parametrize(("index", "root"), list(enumerate([[2.09455148], [1], [-1, 1, -1, 1, -1, 1], [4, 3, 1]])))
def test_equations(index, root):
    result = equations.solve(*equations.SYSTEMS[index])
    assert np.sqrt(result.fun) < 1e-8 and result.x == pytest.approx(root, abs=1e-7)


def test_one_call_returns_all_nine_roots():
    roots = equations.roots(*equations.SYSTEMS[4])
    assert len(np.unique(roots.round(4), axis=0)) == len(roots) == 9
    assert np.abs(equations.himmelblau_slopes(*roots.T)).max() < 1e-8


def test_fwa_comes_as_near_a_root_as_the_survey_prints():
    assert equations.solve(*equations.SYSTEMS[1], "fwa").x == pytest.approx([1], abs=1 - 0.98973242)


def test_fwa_fills_the_small_knapsack():
    assert knapsack.TEN_ITEMS[0][knapsack.by_fireworks(*knapsack.TEN_ITEMS, "fwa")].sum() == 295


@pytest.mark.parametrize("items", [knapsack.TEN_ITEMS, knapsack.random_items(100)], ids=["10", "100"])
def test_knapsack(items):
    values, weights, capacity = items
    taken = knapsack.by_fireworks(*items)
    assert weights[taken].sum() <= capacity and values[taken].sum() == knapsack.by_dynamic_programming(*items)
    assert knapsack.by_dynamic_programming(*knapsack.TEN_ITEMS) == 295


@pytest.mark.parametrize("name", engineering.DESIGNS)
def test_engineering_designs_are_feasible_and_match_the_best_known_to_its_printed_digits(name):
    result, best_known = engineering.solve(name), engineering.DESIGNS[name][-1]
    assert result.success and result.violation == 0
    assert round(result.fun, len(str(best_known).partition(".")[2])) == best_known


@pytest.mark.parametrize(("bands", "exact"), [(filters.LOW_PASS, 0.05537221), (filters.BAND_PASS, 0.07479229)])
def test_fir_is_within_a_thousandth_of_least_squares(bands, exact):
    assert filters.least_squares_cost(bands) == pytest.approx(exact, abs=1e-8)
    assert filters.checked_by_scipy(filters.design_fir(bands), bands)[0] == pytest.approx(exact, rel=1e-3)


def test_iir_is_stable_and_beats_the_fir():
    sections = filters.design_iir(filters.LOW_PASS, runs=4)
    assert np.abs(signal.sos2zpk(sections)[1]).max() < 1
    assert filters.checked_by_scipy(sections, filters.LOW_PASS)[0] < 0.055


def test_nmf_gets_ahead_early_and_never_gets_worse():
    helped, plain = nmf.compare(starts=2)
    assert np.all(helped[:, :2] < plain[:, :2]) and np.all(helped.mean(axis=0)[:5] < plain.mean(axis=0)[:5])
    assert np.all(np.diff(helped) < 0.01)


def test_fertilisation_front_reaches_the_known_ends_and_beats_random_search():
    front, random = fertilisation.by_mofoa().fun, fertilisation.by_random_search()
    assert front[:, 0].min() < 0.005 and front[:, 1].min() < 0.01
    assert moocore.hypervolume(front, ref=fertilisation.REFERENCE) > 2 * moocore.hypervolume(
        random, ref=fertilisation.REFERENCE
    )


def test_control_policy_swings_up(monkeypatch):
    """Some runs settle on a poor policy, and rounding decides which. So it is compiled as it is for the gallery."""
    monkeypatch.delenv("XLA_FLAGS")
    rewards = "[control.mean_reward(control.train(seed).x, control.unseen_starts()) for seed in range(5)]"
    median = run_python("-c", f"import control, numpy; print(numpy.median({rewards}))", cwd=EXAMPLES)
    assert float(median) > -200


def test_a_half_trained_policy_stays_compiled_although_its_episodes_are_chaotic(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    run_python(
        "-W", "error::UserWarning", "-c", "import control; assert control.train(0, 3_200).compiled", cwd=EXAMPLES
    )


def test_fine_tuning_raises_a_reward_that_has_no_gradient():
    (_, before), (evaluations, after) = fine_tuning.fine_tune(width=64, budget=12_000, reports=1)
    assert evaluations == 12_000 and before < 0.7 and after > before + 0.1


def test_nist_fit_reaches_the_certified_values():
    data = nist_fit.read_dataset(reference("nist/Kirby2.dat"))
    result = nist_fit.fit(data)
    assert result.fun == pytest.approx(data.certified_rss, rel=1e-9) and result.x == pytest.approx(
        data.certified, rel=1e-5
    )
    assert result.x_error == pytest.approx(data.certified_errors, rel=1e-3)


def test_nist_file_cut_short_is_refused(tmp_path):
    (tmp_path / "cut.dat").write_bytes(reference("nist/Kirby2.dat").read_bytes()[:-200])
    with pytest.raises(ValueError, match="promises 151 observations"):
        nist_fit.read_dataset(tmp_path / "cut.dat")


def test_spam_filter_is_accurate_and_its_search_never_sees_the_test_fold():
    corpus = spam.read_corpus(reference("pu/PU123ACorpora.tar.gz"), "pu1")
    assert len(corpus.messages) == 1_090 and spam.SpamFilter(corpus).scores(strategy=1, folds=2, budget=20)[2] > 93
    in_test = corpus.part == 1
    garbled = [
        message[::-1] // 2 if hidden else message for message, hidden in zip(corpus.messages, in_test, strict=True)
    ]
    spoilt = corpus._replace(messages=garbled, is_spam=corpus.is_spam ^ in_test)
    first, second = (
        spam.SpamFilter(data).tune(tuple(range(2, 11)), strategy=2, budget=12) for data in (corpus, spoilt)
    )
    assert first == second


def test_tuning_beats_the_untuned_model():
    untuned = tuning.error({"scaler": "range", "components": 2, "kernel": "rbf", "C": 1.0, "gamma": 0.1})
    result = tuning.by_fwax(calls=40, seed=0)
    assert result.fun == tuning.error(result.x) < untuned


def test_many_fits():
    truth, found, errors = many_fits.fit_all(1_000)
    gaps = np.abs(found - truth)
    assert np.mean(gaps[:, 2] < 1) > 0.99
    assert np.mean(gaps < errors) == pytest.approx(0.67, abs=0.04)  # Student's t with 17 degrees of freedom


def test_own_loop_carries_its_state():
    result, temperature = own_loop.tune(KEY)
    assert result.nfev == 600 and abs(temperature - own_loop.SET_POINT) < 2
    assert result.fun < own_loop.trial(temperature, {"proportional": 1.0, "integral": 0.1})[1]


@pytest.mark.parametrize("name", ["GFWA", "default"])
def test_the_cart_pole_is_controlled_as_well_as_by_the_cross_entropy_method(name):
    ours, theirs = (cart_pole.measured(cart_pole.PLANNERS[each], seeds=8)[0] for each in (name, "cross-entropy"))
    assert ours.mean() < 1.02 * theirs.mean()
    assert np.cos(cart_pole.episode(cart_pole.PLANNERS[name], KEY)[1][2]) > 0.98


def test_two_parameters_are_learnt_through_a_global_search():
    assert bilevel.learn(bilevel.measurements()) == pytest.approx(bilevel.TRUTH, rel=0.02)
