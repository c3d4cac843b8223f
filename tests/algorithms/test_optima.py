"""What the default says of its optima: `converged`, `confirm` and `optima`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwax
from fwax import kinds

KEYS = jax.random.split(jax.random.key(0), 24)
GAUSSIAN = fwax.ShapedFWA(kinds=[kinds.Gaussian()])
SQUARE = [(-5, 5)] * 2
HIMMELBLAU = np.array([[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def landscape(x, number):
    shapes = [
        himmelblau(x),
        jnp.sum((x - 1.5) ** 2) + 3,
        jnp.sum(jnp.abs(x - 1.5)),
        (x[0] ** 2 - 4) ** 2 + x[0] + x[1] ** 2,  # two optima, of unequal depth
        jnp.float32(1),
        jnp.sum(x),  # in a corner
        jnp.sum(jnp.cosh((x - 1.5) / 4) - 1),  # its values are coarsely rounded
        jnp.float32(np.nan),
    ]
    return jnp.stack(shapes)[number]


def runs(number, budget, **keywords):
    return _runs(number, np.broadcast_to(budget, len(KEYS)), **keywords)


@jax.jit(static_argnames=["confirm", "optima"])
def _runs(number, budgets, **keywords):
    problem = fwax.Problem(landscape, SQUARE, args=(number,))
    return jax.vmap(lambda key, budget: fwax.run(key, problem, GAUSSIAN, budget, **keywords))(KEYS, budgets)


def assert_same_points(found, expected, tolerance=1e-2):
    apart = np.abs(np.asarray(found, float)[:, None] - np.asarray(expected)[None]).max(axis=2)
    assert len(found) == len(expected) and (apart.min(axis=0) < tolerance).all(), found


@pytest.mark.parametrize("number", [1, 2])
def test_a_run_has_converged_once_it_is_at_the_optimum(number):
    result = runs(number, np.geomspace(10, 3_000, len(KEYS)).astype(int), confirm=3)
    assert not result.converged[:8].any() and result.converged[-4:].all()
    assert np.abs(result.x - 1.5)[result.converged].max() < 3e-3


@pytest.mark.parametrize("number", [0, 1, 2, 5])
def test_an_easy_run_is_soon_confirmed(number):
    result = runs(number, 20_000, confirm=3)
    assert (result.status == fwax.Status.CONVERGED).all() and np.median(result.nfev) < 2_000


@pytest.mark.slow
@pytest.mark.parametrize("number", [4, 7])
def test_a_run_that_has_seen_no_slope_claims_nothing(number):
    result = runs(number, 500, confirm=3)
    assert not result.converged.any() and (result.nfev == 500).all()
    assert np.isnan(runs(number, 500, optima=6).optima.fun).all()


@pytest.mark.parametrize(
    ("number", "expected"),
    [(0, HIMMELBLAU), (2, [[1.5, 1.5]]), (3, [[-2.0305, 0], [1.9680, 0]]), (5, [[-5, -5]]), (6, [[1.5, 1.5]])],
)
def test_each_optimum_is_returned_once(number, expected):
    result = runs(number, 6_000, optima=6)
    assert result.converged.all()
    np.testing.assert_allclose(result.optima.fun[:, 0], result.fun, atol=1e-4)
    for x, fun in zip(*map(np.asarray, result.optima), strict=True):
        assert_same_points(x[np.isfinite(fun)], expected)
        assert not (np.diff(fun) < 0).any()


def test_a_list_with_no_kind_that_can_tell_is_refused():
    with pytest.raises(ValueError, match="confirm needs an algorithm that can tell"):
        fwax.optimizer(SQUARE, fwax.ShapedFWA(kinds=[kinds.Axial()]), confirm=3)
    with pytest.raises(ValueError, match="very many variables"):
        fwax.optimizer([(0, 1)] * 20_000, optima=3)


@pytest.mark.slow
def test_under_noise_nothing_is_claimed():
    assert fwax.minimize(lambda x: x @ x, SQUARE, algorithm=GAUSSIAN, noisy=True, budget=2_000).converged is False


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"confirm": 3}, {"optima": 4}])
def test_a_changed_objective_has_new_optima(keywords):
    before, after = (fwax.Problem(landscape, SQUARE, args=(number,)) for number in (1, 3))

    @jax.jit
    def burn(state, problem):
        keys = jax.random.split(KEYS[1], 1_000)
        return jax.lax.scan(lambda state, key: (GAUSSIAN.step(key, state, problem)[0], None), state, keys)[0]

    state = burn(GAUSSIAN.init(KEYS[0], before, np.inf, **keywords), before)
    assert state.converged and GAUSSIAN.refresh(state, before).converged
    state = GAUSSIAN.refresh(state, after)
    assert not state.converged and not state.done
    state = burn(state, after)
    assert state.converged and state.best_fun == pytest.approx(-2.0154, abs=1e-3)


@pytest.mark.slow
def test_a_resumed_survey_ends_as_an_unbroken_one(tmp_path):
    terms = {"budget": 600, "optima": 8, "checkpoint": tmp_path / "run.npz"}
    stopped = fwax.minimize(himmelblau, SQUARE, **terms, callback=lambda now: len(now.optima.fun) == 2)
    resumed, whole = (fwax.minimize(himmelblau, SQUARE, **terms | other) for other in ({}, {"checkpoint": None}))
    assert stopped.nfev < resumed.nfev
    np.testing.assert_array_equal(resumed.optima.x, whole.optima.x)
    assert_same_points(whole.optima.x, HIMMELBLAU, 1e-5)
    confirmed = fwax.minimize(himmelblau, SQUARE, optima=8, confirm=3, budget=50_000)
    assert confirmed.status == fwax.Status.CONVERGED and len(confirmed.optima.x) == 4


@pytest.mark.slow
def test_maxima_among_integers_and_logarithms():
    def height(p):
        return -((abs(p["n"]) - 3) ** 2) - (np.log10(p["rate"]) + 2) ** 2 + p["n"] / 10

    bounds = {"rate": fwax.Box(1e-5, 1, log=True), "n": fwax.Box(-9, 9, integer=True)}
    x, fun = fwax.minimize(height, bounds, maximize=True, optima=5, budget=5_000).optima
    assert list(x) == ["rate", "n"] and x["n"].tolist() == [3, -3]
    np.testing.assert_allclose([*x["rate"], *fun], [0.01, 0.01, 0.3, -0.3], rtol=1e-3)
    result = fwax.minimize(height, bounds, maximize=True, confirm=3)
    assert result.status == fwax.Status.CONVERGED and result.x["n"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("sort", ["constraints", "equalities"])
def test_optima_on_a_constraint(sort):
    terms = {sort: lambda x: x @ x - 8, "budget": 3_000}
    result = fwax.minimize(lambda x: x[0] * x[1], SQUARE, optima=5, **terms)
    assert_same_points(result.optima.x, [[2, -2], [-2, 2]])
    result = fwax.minimize(lambda x: x[0] * x[1], SQUARE, confirm=3, **terms)
    assert result.status == fwax.Status.CONVERGED and result.fun == pytest.approx(-4, abs=1e-5)


@pytest.mark.slow
def test_a_tangential_firework_confirms_an_optimum_on_a_constraint():
    algorithm, limit = fwax.ShapedFWA(kinds=[kinds.Tangential()]), lambda x: x @ x - 3
    result = fwax.minimize(np.sum, [(-5, 5)] * 3, constraints=limit, algorithm=algorithm, confirm=3, budget=5_000)
    assert result.status == fwax.Status.CONVERGED and result.fun == pytest.approx(-3, abs=1e-6)


@pytest.mark.slow
def test_the_default_confirms_no_short_list_under_vmap():
    problem = fwax.Problem(himmelblau, SQUARE)
    result = jax.vmap(lambda key: fwax.run(key, problem, budget=50_000, optima=6, confirm=2))(KEYS)
    assert (result.status == fwax.Status.CONVERGED).all()
    assert (np.isfinite(result.optima.fun).sum(axis=1) == 4).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: np.nan if x @ x > 9 else x[0] + 2 * x[1], -3 * 5**0.5),
        (lambda x: np.nan if x.sum() < 2 else x @ x, 2),
    ],
)
def test_a_halt_at_the_edge_of_failing_points_is_no_optimum(fun, least):
    for seed in range(3):
        result = fwax.minimize(fun, SQUARE, budget=2_000, optima=10, seed=seed)
        np.testing.assert_allclose(result.optima.fun, [least], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("out", "back"), [(4, 4), (16, 16), (8, 1)])
def test_late_results_do_not_draw_each_firework_back_to_one_optimum(out, back):
    for seed in range(2):
        search, rng = fwax.AskTell(SQUARE, optima=10, budget=2_000 + 400 * out, seed=seed), np.random.default_rng(seed)
        while not search.done:
            search.ask(out - len(search.pending))
            points = rng.permutation(search.pending)[:back]
            search.tell(points, himmelblau(points.T))
        assert_same_points(search.result.optima.x, HIMMELBLAU)


@pytest.mark.slow
def test_many_points_at_a_time_do_not_make_a_model_halt_short_of_the_optimum():
    centre = np.array([1.3, -2.2, 0.7, 2, -1])
    for seed in range(3):
        search, rng = fwax.AskTell([(-5, 5)] * 5, budget=640, seed=seed), np.random.default_rng(seed)
        while not search.done:
            points = rng.permutation(search.ask(32))
            search.tell(points, np.sum((points - centre) ** 2, axis=1))
            assert not search.result.converged or search.result.fun < 1e-6
        assert search.result.fun < 1e-6


@pytest.mark.slow
def test_a_small_grid_gives_all_its_roots_even_those_that_touch_at_a_corner():
    result = fwax.minimize(lambda x: (x @ x - 5) ** 2, fwax.Box(-3, 3, shape=2, integer=True), optima=10, budget=300)
    roots = [(a, b) for a in range(-3, 4) for b in range(-3, 4) if a * a + b * b == 5]
    assert_same_points(result.optima.x, roots)
    assert result.nfev <= 49


@pytest.mark.slow
def test_no_optimum_among_integers_has_a_better_neighbour():
    def miss(x):
        return (jnp.sum(x**2, axis=-1) - 25.0) ** 2

    problem = fwax.Problem(miss, fwax.Box(-10, 10, shape=2, integer=True))
    x, fun = jax.vmap(lambda key: fwax.run(key, problem, budget=5_000, optima=30).optima)(KEYS)
    x, fun = x[np.isfinite(fun)], fun[np.isfinite(fun)]
    assert len(fun) > 8 * len(KEYS)
    for step in np.concatenate([np.eye(2), -np.eye(2)]):
        assert (miss(np.clip(x + step, -10, 10)) >= fun).all()
