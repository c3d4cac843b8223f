"""What users' functions give back, and arguments in the forms that users have them."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, PLANE, QUICK, Recorded, assert_same_result, jax_sphere, numpy_sphere
from scipy import optimize

import fwax

FRONT = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 400}


def test_a_buffer_that_is_used_again_is_copied():
    out, pair, limit, rows = np.zeros(1), np.zeros(2), np.zeros(1), np.zeros(10)

    def into(buffer, values):
        buffer[: np.size(values)] = values
        return buffer[: np.size(values)]

    result = fwax.minimize(
        lambda x: into(out, numpy_sphere(x)), PLANE, constraints=lambda x: into(limit, x[0]), **QUICK
    )
    assert_same_result(result, fwax.minimize(numpy_sphere, PLANE, constraints=lambda x: x[0], **QUICK))
    result = fwax.minimize(lambda x: into(rows, ((x - 1.5) ** 2).sum(axis=1)), PLANE, batched=True, **QUICK)
    assert_same_result(result, fwax.minimize(numpy_sphere, PLANE, **QUICK))
    front = fwax.pareto(lambda x: into(pair, [x[0], -x[0]]), PLANE, **FRONT)
    np.testing.assert_array_equal(front.fun[:, 0], front.x[:, 0])


MISSING = [np.ma.masked, pd.NA, np.ma.array([0.0], mask=True), [np.ma.masked], pd.Series([None], dtype="Float64")]


@pytest.mark.parametrize("missing", MISSING, ids=["masked", "NA", "masked array", "in a list", "Series"])
def test_a_missing_value_counts_as_nan(missing):
    assert fwax.minimize(lambda x: missing if x[0] < 0 else 1 + numpy_sphere(x), PLANE, **QUICK).fun == pytest.approx(1)
    result = fwax.minimize(numpy_sphere, PLANE, constraints=lambda x: missing if x[0] > 0 else -1, **QUICK)
    assert result.x[0] <= 0


def test_missing_values_in_batches_fronts_and_tell():
    def masked(x):
        return np.ma.masked_where(x[:, 0] < 0, 1 + x[:, 0])

    assert fwax.minimize(masked, PLANE, batched=True, **QUICK).fun >= 1
    assert fwax.pareto(lambda x: [pd.NA if x[0] < 0 else x[0], -x[0]], PLANE, **FRONT).x[:, 0].min() >= 0
    search = fwax.AskTell(PLANE, **QUICK)
    while not search.done:
        search.tell(masked(search.ask()))
    assert search.result.fun >= 1


@pytest.mark.parametrize(
    "limit", [lambda x: x[0] + x[1] <= 1, lambda x: [x[0] - 9, x[1] <= 1], {"type": "ineq", "fun": lambda x: x[0] < 1}]
)
@pytest.mark.parametrize("jit", ["auto", False, True])
def test_a_boolean_constraint_is_refused_with_both_cures(limit, jit):
    with pytest.raises(ValueError, match="True or False.*a - b.*pass or fail"):
        fwax.minimize(jax_sphere if jit else numpy_sphere, PLANE, constraints=limit, jit=jit, **QUICK)


def test_booleans_in_tell_are_refused():
    search = fwax.AskTell(PLANE, **QUICK)
    with pytest.raises(ValueError, match="True or False"):
        search.tell([1.0], constraints=search.ask()[:, 0] < 0)
    assert len(search.pending) == 1


@pytest.mark.parametrize(
    "bounds",
    [([0, 0], [5, 5]), [(0, 0), (5, 5)], np.array([[0, 0], [5, 5]]), ([0, 0], [5, 9]), {"x": ([0, 0], [5, 5])}],
)
def test_lower_and_upper_arrays_are_pointed_to_box(bounds):
    with pytest.raises(ValueError, match=r"fwax.Box\(lower, upper\)"):
        fwax.Problem(numpy_sphere, bounds)


def test_pairs_may_still_fix_variables():
    for bounds in ([(0, 0), (5, 9)], [(1, 1), (1, 1)], fwax.Box([0, 5], [0, 5])):
        assert fwax.Problem(numpy_sphere, bounds).dim == 2


@pytest.mark.slow
def test_each_objective_has_its_own_direction():
    front = fwax.pareto(lambda x: [numpy_sphere(x), x[0]], PLANE, maximize=[False, True], **FRONT)
    turned = fwax.pareto(lambda x: [numpy_sphere(x), -x[0]], PLANE, **FRONT)
    np.testing.assert_array_equal(front.fun, turned.fun * [1, -1])
    with pytest.raises(ValueError, match="3 flags"):
        fwax.pareto(lambda x: x, PLANE, maximize=[False, True, True], **FRONT)


@pytest.mark.parametrize("name", ["maximize", "batched", "stochastic", "polish", "progress", "trust_checkpoint"])
@pytest.mark.parametrize("value", ["False", [False]])
def test_no_flag_takes_a_list_or_a_string_for_true(name, value):
    with pytest.raises(ValueError, match=f"{name} must be True or False"):
        fwax.minimize(numpy_sphere, PLANE, **{name: value})


def test_nor_do_a_boxs_flags():
    with pytest.raises(ValueError, match="log must be True or False"):
        fwax.Box(1, 2, log="no")


@pytest.mark.parametrize(
    "bounds", [[(-5, 5)], PLANE, fwax.Box(-5, 5), {"x": (-5, 5)}], ids=["one", "two", "scalar", "dict"]
)
def test_tell_takes_points_first_as_pycma_does(bounds):
    search = fwax.AskTell(bounds, **QUICK | {"budget": 300})
    while not search.done:
        points = search.ask()[::-1]
        search.tell(points, [numpy_sphere(np.array(p["x"] if isinstance(p, dict) else p)) for p in points])
    assert search.result.fun < 1e-3 and search.result.success


def test_two_arguments_are_points_and_values_in_one_variable_too():
    search = fwax.AskTell([(-5, 5)], **QUICK)
    while not search.done:
        x = search.ask(1)[0]
        search.tell(x, (x[0] - 1) ** 2 - 100)
    with pytest.raises(TypeError, match="constraints= and equalities= by keyword"):
        search.tell(x, 1.0, -1.0)
    with pytest.raises(TypeError, match="NaN marks a failure"):
        search.tell(x, None)
    assert search.result.x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "constraint",
    [
        optimize.LinearConstraint([[1, 1]], ub=1, keep_feasible=True),
        optimize.NonlinearConstraint(lambda x: [x[0] + x[1], x[0]], -np.inf, [1, 9], keep_feasible=[True, False]),
        optimize.Bounds(-5, 0.5, keep_feasible=True),
    ],
    ids=["linear", "nonlinear", "bounds"],
)
def test_keep_feasible_spares_the_objective(constraint):
    fun = Recorded()
    result = fwax.minimize(fun, PLANE, constraints=[constraint, lambda x: -x[1]], x0=[4, 4], polish=True, **QUICK)
    assert np.sum(fun.points, axis=1).max() <= 1 and 540 <= len(fun.points) == result.nfev <= 600
    assert result.success and result.fun == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_keep_feasible_ends_where_nothing_is_feasible_and_holds_for_fronts():
    nowhere = optimize.LinearConstraint([[1, 1]], ub=-11, keep_feasible=True)
    result = fwax.minimize(pytest.fail, PLANE, constraints=nowhere, algorithm=fwax.BBFWA(sparks=5_000), budget=5_000)
    assert result.status == fwax.Status.INFEASIBLE and result.nfev == 0
    corner, fun = optimize.LinearConstraint([[1, 1]], lb=9.5, keep_feasible=True), Recorded(lambda x: [*x, -x[0]])
    assert fwax.pareto(fun, PLANE, constraints=corner, **FRONT).fun.shape[1] == 3
    assert np.sum(fun.points, axis=1).min() >= 9.5


@pytest.mark.filterwarnings("ignore:BBFWA cannot follow")
def test_equalities_hold_to_the_tolerance():
    options = QUICK | {"tolerance": 0.5}
    result = fwax.minimize(numpy_sphere, PLANE, equalities=lambda x: x[0], **options)
    assert result.success and result.x[0] == pytest.approx(0.5, abs=1e-3)
    assert_same_result(
        result, fwax.minimize(numpy_sphere, PLANE, constraints=optimize.LinearConstraint([[1, 0]], 0, 0), **options)
    )
    search = fwax.AskTell(PLANE, **options)
    while not search.done:
        search.tell(list(map(numpy_sphere, search.ask())), equalities=search.ask()[:, 0])
    assert_same_result(result, search.result)


def test_a_constraint_may_give_more_entries_at_some_points():
    ragged = fwax.minimize(numpy_sphere, PLANE, constraints=lambda x: [gap for gap in x - 1 if gap > 0], **QUICK)
    assert_same_result(ragged, fwax.minimize(numpy_sphere, PLANE, constraints=lambda x: x - 1, **QUICK))


def test_which_constraints_get_args():
    def decorated(*arguments):
        return (lambda x: x[1] - 9)(*arguments)

    constraints = [lambda x, *a: x[0] - a[0], lambda x, limit=1: x[1] - limit, decorated]
    result = fwax.minimize(lambda x, _: numpy_sphere(x), PLANE, args=(-1,), constraints=constraints, **QUICK)
    assert -1.5 < result.x[0] <= -1 and 0 < result.x[1] <= 1


def test_limits_are_checked_in_the_precision_of_the_run():
    wide = fwax.Box(0, 10**7, integer=True)
    assert fwax.minimize(lambda n: abs(n - 9_999_999), wide, x0=9_999_999, **QUICK).x == 9_999_999
    for attempt in (
        lambda: fwax.minimize(abs, wide, dtype="float32"),
        lambda: fwax.run(KEY, fwax.Problem(jnp.abs, wide), **QUICK),
    ):
        with pytest.raises(ValueError, match="float64"):
            attempt()


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame({"low": [-5, -5], "high": [5, 5]}),
        lambda: {"a": (-5, 5), "b": (-5, 5)}.values(),
        lambda: (pair for pair in PLANE),
        lambda: pd.Series(PLANE),
    ],
    ids=["DataFrame", "values", "generator", "Series"],
)
def test_bounds_in_other_containers(make):
    assert_same_result(fwax.minimize(numpy_sphere, make(), **QUICK), fwax.minimize(numpy_sphere, PLANE, **QUICK))


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng, np.random.SeedSequence])
def test_numpy_seeds(make):
    first, again, other = (fwax.minimize(numpy_sphere, PLANE, seed=make(n), **QUICK).fun for n in (1, 1, 2))
    assert first == again != other


def test_an_infinite_budget_needs_another_end():
    options = QUICK | {"budget": np.inf}
    assert fwax.minimize(numpy_sphere, PLANE, max_time=0.05, **options).status == fwax.Status.TIME
    with pytest.raises(ValueError, match="max_time"):
        fwax.minimize(numpy_sphere, PLANE, **options)


def test_a_search_can_be_pickled_with_points_pending():
    search = fwax.AskTell({"wave": fwax.Choice([np.sin, np.cos]), "x": (0, 1)}, **QUICK)
    search.tell([1.0] * len(search.ask()))
    asked = search.ask(3)
    copy = pickle.loads(pickle.dumps(search))
    assert copy.pending == asked and copy.ask(2) == search.ask(2) and copy.result.nfev == 1


def by_scipy(x0=(0, 0), bounds=PLANE, options=(), **keywords):
    return optimize.minimize(
        numpy_sphere, x0, bounds=bounds, method=fwax.scipy_method, options=QUICK | dict(options), **keywords
    )


def test_scipy_method_takes_what_scipys_methods_take():
    wall = {"type": "INEQ", "fun": lambda x, top: top - x[0], "args": (1,)}
    # The quick algorithm's steps would shrink before it has crept along the wall.
    patient = {"algorithm": fwax.BBFWA(sparks=10, shrinkage=0.97), "budget": 10_000}
    found = by_scipy([9, -9], [(-5, 5)], patient, constraints=wall)
    np.testing.assert_allclose(found.x, [1, 1.5], atol=1e-3)
    with warnings.catch_warnings(action="error"):
        inner = {"method": fwax.scipy_method, "bounds": PLANE, "options": QUICK}
        assert optimize.basinhopping(numpy_sphere, [0, 0], 2, stepsize=20, minimizer_kwargs=inner, rng=0).fun < 1e-9


def test_scipy_method_says_why_it_stopped():
    limited = by_scipy(options={"maxiter": 3})
    assert limited.nit == 3 and "maxiter" in limited.message and "callback" not in limited.message
    stopped = by_scipy(callback=lambda x: next(iter(())))
    assert (stopped.success, stopped.status) == (False, 99)


@pytest.mark.slow
def test_a_papers_algorithm_warns_of_an_equality_in_every_driver():
    problem = fwax.Problem(jnp.sum, PLANE, equalities=lambda x: x[0])
    search = fwax.AskTell(PLANE, **QUICK)
    points, optimizer = search.ask(), fwax.optimizer(PLANE, "bbfwa")

    def told(key):
        state = optimizer.init(key)
        x, _ = optimizer.ask(state)
        return optimizer.tell(state, x[:, 1], equalities=x[:, 0])

    for call in (
        lambda: jax.eval_shape(lambda key: fwax.run(key, problem, "bbfwa", 9), jax.random.key(0)),
        lambda: jax.eval_shape(lambda key: fwax.run_many(key, problem, "bbfwa", 9, 2), jax.random.key(0)),
        lambda: jax.eval_shape(lambda key: fwax.BBFWA().init(key, problem, 9), jax.random.key(0)),
        lambda: search.tell(points[:, 1], equalities=points[:, 0]),
        lambda: jax.eval_shape(told, jax.random.key(0)),
    ):
        with pytest.warns(UserWarning, match="cannot follow an equality"):
            call()
