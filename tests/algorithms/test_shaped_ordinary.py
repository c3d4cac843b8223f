"""The default algorithm on ordinary problems that mislead a local model, and on problems built from their answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import fwax

pytestmark = pytest.mark.usefixtures("float64")
SEEDS = range(3)
solve = functools.partial(fwax.minimize, jit=False)


def deliveries(x, spare=0):
    sent = x.reshape(2, 3)
    return np.concatenate([sent.sum(axis=1) - [35 + spare, 25], [20, 18, 22] - sent.sum(axis=0)])


def transport(seed, spare=0, **terms):
    limits = functools.partial(deliveries, spare=spare)
    return solve(lambda x: x @ [4, 6, 9, 5, 3, 7], [(0, 40)] * 6, constraints=limits, budget=600, seed=seed, **terms)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [None, [0, 13, 22, 20, 5, 0]])
def test_inequalities_that_leave_no_interior_are_met_to_rounding(x0):
    for seed in SEEDS:
        result = transport(seed, x0=x0)
        assert result.success and result.fun == pytest.approx(318, abs=1e-6) and deliveries(result.x).max() < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("spare", [5, 1e-6])
def test_with_an_interior_the_answer_is_strictly_feasible(spare):
    for seed in SEEDS:
        result = transport(seed, spare)
        assert result.success and result.fun < 318.001 and deliveries(result.x, spare).max() <= 0


@pytest.mark.slow
@pytest.mark.parametrize(("spare", "forgiven"), [(0, 1e-11), (5, 0)])
def test_a_collapsed_region_forgives_no_more_than_rounding(spare, forgiven):
    for seed in range(70):  # a collapse spoils the models in only a few runs of a hundred
        result = transport(seed, spare)
        assert result.success and deliveries(result.x, spare).max() <= forgiven


@pytest.mark.slow
def test_inequalities_that_contradict_each_other_slightly_are_a_failure():
    assert not transport(0, spare=-1e-6).success


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fwax.kinds.Guided(), pytest.param(fwax.kinds.Tangential(), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("quantity", "side", "sign"),
    [(lambda x: x**-3.0, (1e-9, 5), 1), (lambda x: 1e-10 * np.expm1(x / 0.026), (0, 5), -1), (np.exp, (-60, 60), -1)],
)
def test_a_band_is_not_forgiven_the_rounding_of_vast_values_elsewhere(kind, quantity, side, sign):
    def run(low, high, seed):
        limits = {"constraints": lambda x: [quantity(x[0]) - high, low - quantity(x[0])], "budget": 300}
        return solve(lambda x: sign * x[0], [side], algorithm=fwax.ShapedFWA(kinds=[kind]), seed=seed, **limits)

    for seed in range(4):
        result = run(1, 2, seed)
        assert not result.success or 1 - 1e-9 <= quantity(result.x[0]) <= 2 + 1e-9
        assert not run(2, 1, seed).success


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e-19])
def test_a_start_in_small_units_sets_the_scale(unit):
    times = np.linspace(0, 5 * unit, 50)

    def misfit(p):
        with np.errstate(all="ignore"):
            return np.sum((p[0] * np.exp(-times / p[1]) - 3 * np.exp(-times / (1.2 * unit))) ** 2)

    for seed in SEEDS:
        assert solve(misfit, x0=[2, 2 * unit], budget=1_000, seed=seed).fun < 1e-16


@pytest.mark.slow
@pytest.mark.parametrize("about_zero", [1e-13, -1e-6, 1e-100])
def test_a_start_of_about_zero_does_not(about_zero):
    assert solve(lambda x: np.sum((x - 6) ** 2), x0=[about_zero, 1], budget=1_000).fun < 1e-12


@pytest.mark.slow
def test_a_constraint_that_is_the_worst_of_several_is_as_good_as_nan_outside_it():
    def worst(x):
        return np.max(np.linspace(1, 6, 12) / x) - 1

    terms = {"constraints": worst, "x0": np.full(12, 8.0), "budget": 3_000}
    assert np.median([solve(np.sum, [(0.1, 10)] * 12, seed=seed, **terms).fun for seed in range(5)]) < 43


@pytest.mark.slow
def test_a_smooth_constraint_in_a_box_that_is_far_too_wide_is_not_taken_for_a_kink():
    weights = np.array([4, 2.25, 1, 0.25])
    terms = {"constraints": lambda x: weights @ (1 / x) - 0.04, "x0": np.ones(4), "budget": 500}
    found = [solve(np.sum, [(1e-3, 3e5)] * 4, seed=seed, **terms).fun for seed in range(5)]
    assert np.median(found) == pytest.approx(np.sqrt(weights).sum() ** 2 / 0.04, rel=1e-3)


@pytest.mark.slow
def test_there_is_no_cliff_past_sixty_variables():
    rng = np.random.default_rng(0)
    rows, answer, weights = rng.normal(size=(20, 100)), rng.uniform(-2, 2, 100), rng.uniform(1, 10, 100)
    is_active = np.arange(20) < 10

    def bowl(x):
        return weights @ (x - answer) ** 2 - is_active @ rows @ (x - answer)

    def planes(x):
        return np.pad(rows @ (x - answer) - ~is_active, (0, 80), constant_values=-1)

    assert solve(bowl, [(-5, 5)] * 100, constraints=planes, budget=5_000).fun < 1e-6
    assert solve(np.sum, [(-10, 10)] * 100, constraints=lambda x: -7 - x, budget=2_000).fun < -699.9999


@pytest.mark.slow
def test_an_assignment_is_solved():
    costs, bounds = np.random.default_rng(0).integers(1, 30, (6, 6)), fwax.Box(0, 1, (6, 6), integer=True)
    terms = {"equalities": lambda x: np.concatenate([x.sum(axis=0), x.sum(axis=1)]) - 1, "budget": 1_000}
    for seed in SEEDS:
        result = solve(lambda x: np.sum(costs * x), bounds, seed=seed, **terms)
        assert result.success and result.fun == costs[linear_sum_assignment(costs)].sum()


@pytest.mark.slow
def test_a_vast_integer_counts_as_infinite():
    result = solve(lambda x: 10**400 if x[0] > 0 else np.sum((x + 1) ** 2), [(-5, 5)] * 2, algorithm="gfwa", budget=900)
    assert result.x[0] <= 0 and result.fun < 0.1


@pytest.mark.parametrize("start", [1, 1.0, True])
def test_options_that_are_equal_are_told_apart_by_their_type(start):
    search = fwax.AskTell({"a": fwax.Choice([1, 1.0, True, "sqrt"])}, x0={"a": start}, algorithm="gfwa", budget=100)
    assert type(search.ask(1)[0]["a"]) is type(start)


def built_from_its_answer(seed, dim=5):
    """A convex problem whose least value is its offset. Its constraints may be redundant, opposed or joined by max."""
    rng = np.random.default_rng(seed)
    scales, rows = 10.0 ** rng.uniform(-6, 6, dim), rng.normal(size=(6, dim))
    room, forces, bends = np.array([0, 0, 0, 0, 1, 2.0]), np.array([*rng.uniform(0.5, 2, 3), 0, 0, 0]), np.zeros(6)
    rows[3] = [rows[0], rows[0] + rows[1], -rows[0], rows[3]][seed % 4]
    bends[2] = rng.choice([0, 0.3])
    return {
        "scales": scales,
        "answer": scales * rng.uniform(-2, 2, dim),
        "rows": rows,
        "room": room,
        "bends": bends,
        "units": 10.0 ** rng.uniform(-4, 4, 6),
        "slope": -forces @ rows,
        "curvature": rng.choice([0.01, 1]) * rng.uniform(0.1, 3, dim),
        "kinks": (seed % 3 == 0) * rng.uniform(0, 1, dim),
        "joined": np.float64(seed % 5 == 1),
        "size": 10.0 ** rng.uniform(-6, 6),
        "offset": rng.choice([0, 1e3]),
    }


def built_objective(x, p):
    z = (x - p["answer"]) / p["scales"]
    return p["size"] * (p["offset"] + p["slope"] @ z + p["curvature"] @ z**2 + p["kinks"] @ jnp.abs(z))


def built_constraints(x, p):
    z = (x - p["answer"]) / p["scales"]
    entries = p["rows"] @ z + p["bends"] * (z @ z) - p["room"]
    return p["units"] * entries.at[1].set(jnp.where(p["joined"], jnp.maximum(entries[1], entries[2]), entries[1]))


def built_error(seed, budget):
    p = built_from_its_answer(seed)
    bounds = fwax.Box(-5 * p["scales"], 5 * p["scales"])
    problem = fwax.Problem(built_objective, bounds, constraints=built_constraints, args=(p,))
    result = fwax.run(jax.random.key(seed), problem, fwax.ShapedFWA(frugal=True), budget)
    assert np.max(built_constraints(result.x, p) / p["units"]) < 1e-12 or result.violation > 0
    return float(result.fun / p["size"] - p["offset"]) if result.violation == 0 else np.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_problems_built_from_their_answers_are_solved_and_more_budget_does_no_harm(seed):
    small, large = built_error(seed, 1_000), built_error(seed, 5_000)
    assert -1e-9 < large < 1e-3 and large < max(2 * small, 1e-4)
