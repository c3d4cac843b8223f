"""`residuals=True`. Most tests fit one curve of three parameters to 30 points, and so share a compiled program."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Recorded
from scipy import optimize

import fwax

T = np.linspace(0, 4, 30)
BOUNDS = [(0, 10)] * 3
SUM_ONLY = fwax.BBFWA(sparks=10, shrinkage=0.8)


def curve(t, height, rate, floor, xp=np):
    return height * xp.exp(-rate * t) + floor


def observed(seed=0):
    return curve(T, 2, 1.3, 0.5) + 0.01 * np.random.default_rng(seed).normal(size=len(T))


Y = observed()
BEST, COVARIANCE = optimize.curve_fit(curve, T, Y, [2, 1.3, 0.5], ftol=1e-15, xtol=1e-15)
ERRORS = np.sqrt(np.diag(COVARIANCE))


def misfits(p):
    return curve(T, *p) - Y


def fit(fun=misfits, bounds=BOUNDS, budget=300, **options):
    return fwax.minimize(fun, bounds, residuals=True, budget=budget, **options)


def assert_agrees_with_curve_fit(result):
    assert result.x == pytest.approx(BEST, rel=1e-6) and result.x_error == pytest.approx(ERRORS, rel=1e-4)


@pytest.mark.slow
def test_a_fit_agrees_with_curve_fit_within_its_budget():
    result = fit(fun := Recorded(misfits))
    assert_agrees_with_curve_fit(result)
    assert result.covariance == pytest.approx(COVARIANCE, rel=1e-4) and len(fun.points) == result.nfev == 300
    assert np.array_equal(result.residuals, misfits(result.x)) and result.fun == pytest.approx(sum(result.residuals**2))
    assert np.min(fun.points) >= 0 and np.max(fun.points) <= 10 and "x_error" in str(result)


@pytest.mark.slow
def test_with_no_budget_a_fit_ends_once_it_is_confirmed():
    result = fit(fun := Recorded(misfits), budget=None)
    assert_agrees_with_curve_fit(result)
    assert result.status == fwax.Status.CONVERGED and result.converged and len(fun.points) == result.nfev < 400


@pytest.mark.parametrize("algorithm", ["shaped", SUM_ONLY])
def test_a_fit_that_is_cut_short_is_no_success_and_has_no_errors(algorithm):
    result = fit(budget=8 if algorithm == "shaped" else 130, algorithm=algorithm)
    assert result.fun > 1.01 * sum(misfits(BEST) ** 2) and np.isnan(result.x_error).all()
    assert not (result.success or result.converged) and "before it had converged" in result.message


def test_padding_does_not_count_as_data():
    result = fit(lambda p: np.where(T < 1.1, misfits(p), 0))
    _, covariance = optimize.curve_fit(curve, T[T < 1.1], Y[T < 1.1], BEST)
    assert result.x_error == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


@pytest.mark.slow
def test_a_residual_that_is_always_nan_is_named_soon():
    result = fit(lambda p: np.where(np.arange(30) == 7, np.nan, misfits(p)), budget=None)
    assert not result.success and "residuals[7]" in result.message and result.nfev < 2_000


def test_both_parts_of_complex_residuals_count():
    result = fit(lambda p: misfits(p)[:15] + 1j * misfits(p)[15:])
    assert_agrees_with_curve_fit(result)
    assert np.array_equal(result.residuals.imag, misfits(result.x)[15:])


def test_a_line_far_from_zero_has_the_errors_of_the_shifted_fit():
    def line(t, height, centre, width):
        return height / (1 + ((t - centre) / width) ** 2)

    t = np.linspace(-20, 20, 30)
    y = line(t, 2, 3, 4) + 0.02 * np.random.default_rng(0).normal(size=30)
    result = fit(lambda p: line(1e9 + t, *p) - y, [(0, 10), (1e9 - 20, 1e9 + 20), (0.1, 10)], budget=None)
    assert result.x_error == pytest.approx(np.sqrt(np.diag(optimize.curve_fit(line, t, y, [2, 3, 4])[1])), rel=0.01)


@pytest.mark.slow
def test_optima_gives_each_root():
    def equations(p):
        return np.append([np.sin(p[0]), p[1] - p[0] / 2, p[2] - 1], np.zeros(27))

    found = fit(equations, [(-1, 10), (-1, 10), (0, 10)], budget=1_500, optima=8).optima
    assert np.sort(found.x[found.fun < 1e-20, 0]) == pytest.approx(np.pi * np.arange(4), abs=1e-9)


@pytest.mark.slow
def test_a_fit_too_large_for_memory_is_refused():
    problem = fwax.Problem(lambda p: jnp.repeat(p, 50_000), [(0, 1)] * 2_000, residuals=True)
    with pytest.raises(ValueError, match="100,000,000 residuals needs about"):
        fwax.run(KEY, problem)


@pytest.mark.slow
def test_an_equality_that_fixes_a_variable_gives_the_errors_of_the_reduced_fit():
    result = fit(budget=2_000, equalities=lambda p: p[1] - 1.3)
    _, covariance = optimize.curve_fit(lambda t, a, c: curve(t, a, 1.3, c), T, Y, [2, 0.5])
    assert result.x_error == pytest.approx(np.insert(np.sqrt(np.diag(covariance)), 1, 0), rel=1e-3)


@pytest.mark.slow
def test_a_search_may_learn_of_its_constraints_from_the_first_values():
    search = fwax.AskTell(BOUNDS, residuals=True, budget=1_000)
    search.tell([np.nan for _ in search.ask()])
    while not search.done:
        points = search.ask()
        search.tell([misfits(p) for p in points], constraints=[p[0] + p[2] - 2.4 for p in points])
    (height, rate), _ = optimize.curve_fit(lambda t, a, b: curve(t, a, b, 2.4 - a), T, Y, [2, 1.3])
    assert search.result.x == pytest.approx([height, rate, 2.4 - height], rel=1e-3)


@pytest.mark.slow
def test_in_float32_each_run_says_whether_it_converged_in_any_unit_and_keeps_its_order():
    bounds = {"rate": (0, 10), "height": (0, 10), "floor": (0, 10)}

    def one(key, unit, budget):
        problem = fwax.Problem(lambda p: unit * (curve(T, **p, xp=jnp) - Y), bounds, residuals=True)
        return fwax.run(key, problem, budget=budget)

    units, budgets = np.array([1, 1e-21, 1e-18, 1e21, 1], np.float32), np.array([400, 400, 400, 400, 12])
    results = jax.jit(jax.vmap(one))(jax.random.split(KEY, 5), units, budgets)
    errors = np.stack(list(results.x_error.values()), axis=1)
    assert results.success.tolist() == results.converged.tolist() == [True] * 4 + [False] and np.isnan(errors[4]).all()
    assert errors[:4] == pytest.approx(np.tile(ERRORS[[1, 0, 2]], (4, 1)), rel=0.01)
    assert errors[:4] ** 2 == pytest.approx(np.diagonal(results.covariance, axis1=1, axis2=2)[:4], rel=1e-3)


@pytest.mark.slow
def test_two_arcs_are_told_apart_as_often_as_by_plain_restarts():
    def impedance(p):
        return p[0] + 1 / (1 / p[1] + p[2] * s ** p[3]) + 1 / (1 / p[4] + s * p[5])

    s, rng = 2j * np.pi * np.geomspace(0.1, 1e5, 40), np.random.default_rng(0)
    truth = np.array([20, 300, 2e-6, 0.85, 1500, 4e-4])
    data = impedance(truth) * (1 + 0.01 * (rng.normal(size=40) + 1j * rng.normal(size=40)))
    box = fwax.Box([1e-2, 1e-2, 1e-12, 0.3, 1e-2, 1e-12], [1e7, 1e7, 1, 1, 1e7, 1], log=True)
    enough = np.sum(np.abs((impedance(truth) - data) / data) ** 2)
    runs = [
        fit(lambda p: (impedance(p) - data) / abs(data), box, 1_000, seed=seed, target=enough) for seed in range(20)
    ]
    assert sum(run.fun <= enough for run in runs) >= 17


def test_a_target_ends_a_fit_with_its_errors():
    result = fit(budget=5_000, target=1.001 * sum(misfits(BEST) ** 2))
    assert result.nfev < 150 and result.x_error == pytest.approx(ERRORS, rel=0.02)


@pytest.mark.parametrize("sizes", [(1e12, 1e-12, 1), (1e-12, 1e9, 1e-9)])
def test_units_do_not_matter(sizes):
    result = fit(lambda p: 1e-9 * misfits(p / sizes), [(0, 10 * size) for size in sizes])
    assert result.x / sizes == pytest.approx(BEST, rel=1e-6)
    assert result.x_error / sizes == pytest.approx(ERRORS, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_an_unknown_frequency_is_found(seed):
    def wave(p):
        return p[0] * np.sin(p[1] * T + p[2]) - 2 * np.sin(17 * T + 1)

    assert fit(wave, [(0, 5), (0, 22), (-3, 3)], budget=3_000, target=1e-18, seed=seed).x == pytest.approx([2, 17, 1])


def test_a_variable_on_a_wall_is_marked():
    result = fit(bounds=[(0, 10), (0, 10), (0.6, 10)])
    assert result.x[2] == pytest.approx(0.6) and np.isinf(result.x_error).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("parameters", "marked"),
    [
        (lambda p: (p[0] * p[2], p[1], 0.5), [True, False, True]),
        (lambda p: (p[0] + p[2], p[1], 0.5), [True, False, True]),
        (lambda p: (p[0], p[1], 0.5), [False, False, True]),
    ],
)
def test_variables_that_the_data_do_not_determine_are_marked(parameters, marked):
    result = fit(lambda p: misfits(parameters(p)))
    assert np.isinf(result.x_error).tolist() == marked and 0.003 < result.x_error[1] < 0.01


def test_a_fixed_variable_has_no_error():
    result = fit(bounds=[(0, 10), (0, 10), (0.5, 0.5)])
    _, covariance = optimize.curve_fit(lambda t, a, b: curve(t, a, b, 0.5), T, Y, [2, 1.3])
    assert result.x_error == pytest.approx([*np.sqrt(np.diag(covariance)), 0], rel=1e-4)


@pytest.mark.slow
def test_a_nan_among_the_residuals_fails_the_point():
    assert_agrees_with_curve_fit(fit(lambda p: np.where((T > 3) & (p[0] > 3), np.nan, misfits(p))))
    assert_agrees_with_curve_fit(fit(lambda p: np.nan if p[1] > 3 else misfits(p)))
    assert not fit(lambda p: np.append(misfits(p)[1:], np.nan), budget=50).success


def test_residuals_may_be_a_pytree():
    result = fit(lambda p: {"late": misfits(p)[10:].reshape(4, 5), "early": list(misfits(p)[:10])})
    assert_agrees_with_curve_fit(result)
    assert np.array_equal(result.residuals["late"].ravel(), misfits(result.x)[10:])


def test_ask_and_tell_survive_saving(tmp_path):
    search = fwax.AskTell(BOUNDS, residuals=True, budget=300)
    for turn in range(300):
        if not search.done:
            search.tell([misfits(p) for p in search.ask()])
        if turn == 5:
            search.save(tmp_path / "search")
            search = fwax.AskTell.load(tmp_path / "search")
    assert_agrees_with_curve_fit(search.result)


@pytest.mark.parametrize("keywords", [["checkpoint"], ["checkpoint", "log"]])
def test_an_interrupted_fit_resumes(keywords, tmp_path):
    def interrupted(p):
        if len(first.points) == 40:
            raise OSError("the instrument is off")
        return misfits(p)

    first, file = Recorded(interrupted), {keyword: tmp_path / keyword for keyword in keywords}
    with pytest.raises(OSError, match="instrument"):
        fit(first, jit=False, **file)
    result = fit(second := Recorded(misfits), jit=False, trust_checkpoint=True, **file)
    assert_agrees_with_curve_fit(result)
    assert len(second.points) == 260 and np.array_equal(result.residuals, misfits(result.x))


@pytest.mark.slow
@pytest.mark.parametrize("asynchronous", [False, 3])
def test_workers(asynchronous):
    with ThreadPoolExecutor(3) as pool:
        assert_agrees_with_curve_fit(fit(workers=pool, asynchronous=asynchronous, budget=600))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_asking_for_more_points_than_it_wants_does_not_derail_a_fit(seed):
    search = fwax.AskTell(BOUNDS, budget=300, residuals=True, seed=seed)
    while not search.done:
        points = search.ask(8)[::-1]
        search.tell([misfits(p) for p in points], points=points)
    assert_agrees_with_curve_fit(search.result)


def test_the_covariance_is_in_the_order_in_which_the_bounds_were_written():
    bounds = {"shape": {"rate": (0, 10), "height": (0, 10)}, "floor": (0, 10)}
    result = fit(lambda p: curve(T, **p["shape"], floor=p["floor"]) - Y, bounds, algorithm=SUM_ONLY, budget=5_000)
    assert result.covariance == pytest.approx(COVARIANCE[[1, 0, 2]][:, [1, 0, 2]], rel=0.05)


@pytest.mark.slow
def test_a_sum_in_place_of_the_residuals_draws_a_warning():
    with pytest.warns(UserWarning, match="not their sum"):
        fit(lambda p: np.sum(misfits(p) ** 2), algorithm=SUM_ONLY)


def test_a_papers_algorithm_sees_the_sum_and_gets_errors_too():
    result = fit(algorithm=SUM_ONLY, budget=5_000)
    assert result.x == pytest.approx(BEST, rel=0.01) and result.x_error == pytest.approx(ERRORS, rel=0.02)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: fit(maximize=True), "maximize"),
        (lambda: fit(polish=True), "polish=True does not go with residuals"),
        (lambda: fit(lambda p: misfits(p)[: 30 if p[0] == 5 else 29]), "same shape at every point"),
        (lambda: fit(lambda p: np.zeros(0)), "no residuals"),
        (lambda: fwax.minimize(misfits, BOUNDS, algorithm=SUM_ONLY), "residuals=True"),
        (
            lambda: fwax.minimize(sum, BOUNDS, algorithm=fwax.ShapedFWA(kinds=[fwax.kinds.GaussNewton()])),
            "residuals=True",
        ),
    ],
)
def test_mistakes_are_told_their_cure(call, cure):
    with pytest.raises(ValueError, match=cure):
        call()


@pytest.mark.slow
def test_log_variables_have_errors_in_their_own_units():
    result = fit(bounds=fwax.Box(1e-6, 1e6, shape=(3,), log=True), budget=1_000)
    assert_agrees_with_curve_fit(result)
    assert result.covariance == pytest.approx(COVARIANCE, rel=1e-4)


@pytest.mark.slow
def test_open_bounds():
    assert_agrees_with_curve_fit(fit(bounds=None, x0=[1.0, 1.0, 0.0]))


@pytest.mark.slow
@pytest.mark.parametrize("keyword", ["constraints", "equalities"])
def test_constraints(keyword):
    result = fit(budget=2_000, **{keyword: lambda p: p[0] + p[2] - 2.4})
    (height, rate), _ = optimize.curve_fit(lambda t, a, b: curve(t, a, b, 2.4 - a), T, Y, [2, 1.3])
    assert result.violation == 0 and result.x == pytest.approx([height, rate, 2.4 - height], rel=1e-4)


@pytest.mark.slow
def test_an_integer_is_found_but_has_no_error():
    result = fit(bounds=fwax.Box(0, 10, shape=(3,), integer=[True, False, False]), budget=1_000)
    assert result.x[0] == 2 and np.isnan(result.x_error).tolist() == [True, False, False]


@pytest.mark.slow
def test_fits_in_a_vmap_have_their_own_errors_in_float32():
    def one(key, y):
        problem = fwax.Problem(lambda p: curve(T, *p, xp=jnp) - y, BOUNDS, residuals=True)
        return fwax.run(key, problem, budget=300)

    data = np.array([observed(seed) for seed in range(8)])
    results = jax.vmap(one)(jax.random.split(KEY, 8), data)
    for y, x, covariance in zip(data, results.x, results.covariance, strict=True):
        best, expected = optimize.curve_fit(curve, T, y, BEST)
        assert x == pytest.approx(best, rel=1e-3) and np.asarray(covariance) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_the_optimizer_fits_inside_a_scan():
    optimizer = fwax.optimizer(BOUNDS, fwax.ShapedFWA(), budget=200, residuals=len(T))

    def turn(state, _):
        x, _ = optimizer.ask(state)
        return optimizer.tell(state, jax.vmap(lambda p: curve(T, *p, xp=jnp) - Y)(x)), None

    result = optimizer.result(jax.lax.scan(turn, optimizer.init(KEY), length=200)[0])
    assert result.x == pytest.approx(BEST, rel=1e-3) and result.x_error == pytest.approx(ERRORS, rel=0.01)


@pytest.mark.slow
def test_a_million_residuals_take_memory_in_proportion():
    def one(key, t, y):
        problem = fwax.Problem(lambda p: curve(t, *p, xp=jnp) - y, BOUNDS, residuals=True)
        return fwax.run(key, problem, budget=300).x_error

    column = jax.ShapeDtypeStruct((1_000_000,), np.float32)
    memory = jax.jit(one).lower(KEY, column, column).compile().memory_analysis().temp_size_in_bytes
    assert memory < 20 * (len(BOUNDS) + 1) * 4 * column.size
