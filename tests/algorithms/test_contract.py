"""What holds for every algorithm. An algorithm is tested by being listed in `fwax.ALGORITHMS`."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Recorded, assert_same_result, compilations, usually_slow
from scipy.optimize import LinearConstraint

import fwax

ALL = {**fwax.ALGORITHMS, "guided-descent": functools.partial(fwax.GuidedDescent, sparks=8)}
FRONTS = (fwax.MOFOA, fwax.ParetoFWA)
LOW, HIGH = np.array([-5, 0.1, 2, -5]), np.array([5, 0.3, 2, 5])
OPTIMUM = np.array([1.5, 0.25, 2, -2.5], np.float32)
LANDSCAPES = ("sphere", "nan half", "infinite outside", "huge", "constant", "steps", "all nan", "all infinite")


def landscape(x, kind):
    """All the hard cases in one function, so that they share one compilation. Leaving the box is rewarded."""
    sphere, largest = jnp.sum((x - OPTIMUM.astype(x.dtype)) ** 2), jnp.finfo(x.dtype).max
    cases = [
        sphere,
        jnp.where(x[0] < 0, jnp.nan, sphere),
        jnp.where(sphere > 30, jnp.inf, sphere),
        jnp.where(x[0] < 1, largest, -largest / 2),
        jnp.zeros_like(sphere),
        jnp.floor(sphere),
        sphere * jnp.nan,
        sphere + jnp.inf,
    ]
    inside = jnp.all((x >= LOW.astype(x.dtype)) & (x <= HIGH.astype(x.dtype)))
    return jnp.where(inside, jnp.stack(cases)[kind], -jnp.inf)


def problem_of(kind):
    return fwax.Problem(landscape, fwax.Box(LOW, HIGH), args=(kind,))


@pytest.fixture(params=usually_slow(ALL, ["gfwa", "bbfwa", "fwa"]), scope="module")
def algorithm(request):
    return ALL[request.param]()


@pytest.fixture(autouse=True)
def _strict_promotion():
    """A silent change of type or rank fails."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.slow
def test_hard_landscapes_under_jit_vmap_and_scan(algorithm):
    budgets = np.array([1, 5, 101, 1003, 40_000], np.int32)

    def whole_run(kind, budget):
        problem = problem_of(kind)
        first = algorithm.init(KEY, problem, budget)

        def step(state, key):
            after, _ = algorithm.step(key, state, problem)
            chex.assert_trees_all_equal_shapes_and_dtypes(state, after)
            unchanged = jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, state, after))).all()
            finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(after.swarm)]).all()
            return after, (finite & (unchanged | ~state.done), after.best_fun)

        generations = 3 if isinstance(algorithm, fwax.GPUFWA) else 400
        return jax.lax.scan(step, first, jax.random.split(KEY, generations))

    kinds, limits = np.repeat(np.arange(len(LANDSCAPES)), len(budgets)), np.tile(budgets, len(LANDSCAPES))
    state, (sound, bests) = jax.device_get(jax.jit(jax.vmap(whole_run))(kinds, limits))
    assert sound.all(), "the state stays finite, and a step past the budget changes nothing"
    assert state.best_x.dtype == state.best_fun.dtype == np.float32
    assert np.all(state.nfev <= limits)
    np.testing.assert_array_equal(state.nfev[limits <= 1003], limits[limits <= 1003])
    assert np.all((state.best_x >= LOW) & (state.best_x <= HIGH))
    assert np.all(bests[:, 1:] <= bests[:, :-1]) and np.all(bests > -np.inf)
    again = np.asarray(jax.vmap(landscape)(state.best_x, kinds))
    np.testing.assert_allclose(np.where(np.isnan(again), np.inf, again), state.best_fun, rtol=1e-5, atol=1e-12)
    assert np.all(state.best_fun[limits == 40_000][:3] < 0.1)


@pytest.fixture(scope="module")
def run(algorithm):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(key, kind, algorithm, budget):
        return fwax.run(key, problem_of(kind), algorithm, budget)

    return run


def test_run_in_float64_compiles_once_and_repeats(algorithm, run, float64):
    result = run(KEY, 0, algorithm, 30_000)
    assert result.x.dtype == np.float64 and result.nfev == 30_000 and result.success and result.fun < 0.01
    assert_same_result(result, run(KEY, 0, algorithm, 30_000))
    other_key, other_numbers = jax.random.key(1), jax.tree.map(lambda number: number * 0.99, algorithm)
    with compilations() as compiled:
        other, hopeless = run(other_key, 0, other_numbers, 3_000), run(KEY, 6, algorithm, 100)
    assert not compiled
    assert not np.array_equal(other.history, result.history)
    assert not hopeless.success and "NaN" in hopeless.message


@pytest.mark.slow
def test_the_pure_ask_and_tell_gives_what_run_gives(algorithm, run, float64):
    optimizer = fwax.optimizer(fwax.Box(LOW, HIGH), algorithm, budget=500, constraints=0, equalities=0)

    def step(state, _):
        points, live = optimizer.ask(state)
        return optimizer.tell(state, jax.vmap(landscape, (0, None))(points, 1)), live

    def whole_run(key):
        state, live = jax.lax.scan(step, optimizer.init(key), length=500)
        chex.assert_type(live, bool)
        return optimizer.result(state), live.sum()

    result, asked = jax.jit(whole_run)(KEY)
    assert int(asked) == result.nfev == 500
    expected = run(KEY, 1, algorithm, 500)
    if isinstance(algorithm, fwax.ShapedFWA):  # two programs round differently, and its models magnify that
        result, expected = ((found.x, found.fun, found.status, found.history[:8]) for found in (result, expected))
    chex.assert_trees_all_close(result, expected, rtol=1e-4, atol=1e-9)
    jax.eval_shape(jax.vmap(whole_run), KEY[None])


def moving_sphere(x, centre):
    return jnp.sum((x - centre) ** 2)


def around(centre):
    return fwax.Problem(moving_sphere, [(-5, 5)] * 3, args=(jnp.asarray(centre, np.float32),))


def steps(algorithm, state, problem, count):
    count = count // 15 if isinstance(algorithm, fwax.GPUFWA) else count
    return jax.lax.scan(lambda state, key: algorithm.step(key, state, problem), state, jax.random.split(KEY, count))


# Only the last point is near the optimum, and there are more than some algorithms have rows.
POINTS = np.append(np.random.default_rng(0).uniform(-5, -4, (6, 3)), [[3.01, 3, 3]], axis=0).astype(np.float32)


def two_wells(x):
    """The lower well is too narrow to be found by chance."""
    return jnp.minimum(moving_sphere(x, -3), jnp.where(moving_sphere(x, 3) < 1e-3, moving_sphere(x, 3) - 99, 99))


@pytest.mark.slow
def test_the_users_points_are_counted_and_the_best_is_searched_around(algorithm):
    problem = fwax.Problem(two_wells, [(-5, 5)] * 3)

    def whole_run(key, budget):
        first = algorithm.init(key, problem, budget, points=POINTS)
        alone, _ = steps(algorithm, algorithm.init(key, problem, budget), problem, 300)
        visited, _ = algorithm.step(key, alone, problem, points=POINTS)
        _, infos = steps(algorithm, visited, problem, 30)
        thrown = infos.fireworks if isinstance(algorithm, fwax.GPUFWA) else infos.sparks  # it reports no explosion
        nearest = jnp.min(jnp.where(thrown.live, jnp.abs(thrown.x - 3).max(axis=-1), np.inf))
        chex.assert_trees_all_equal_shapes_and_dtypes(first, alone, visited)
        return first, alone, visited, nearest

    keys, budgets = jax.random.split(KEY, 2), np.array([10**6, 3], np.int32)
    first, alone, visited, nearest = jax.jit(jax.vmap(whole_run))(keys, budgets)
    for state in (first, visited):
        assert state.best_fun[0] <= two_wells(POINTS[-1]) + 1e-4 and state.nfev[1] == 3
    assert first.nfev[0] >= len(POINTS) and alone.best_fun[0] >= 0 and nearest[0] < 1


@pytest.mark.slow
def test_a_row_that_was_replaced_is_searched_around(algorithm):
    optimizer = fwax.optimizer([(-5, 5)] * 3, algorithm, budget=10**6, constraints=0, equalities=0)

    def step(state, number):
        points, live = optimizer.ask(state)
        is_replaced = (number == 30) & (jnp.arange(len(live)) == jnp.argmax(live))
        points = jnp.where(is_replaced[:, None], POINTS[-1:], points)
        nearest = jnp.min(jnp.where(live, jnp.abs(points - 3).max(axis=1), np.inf))
        return optimizer.tell(state, jax.vmap(two_wells)(points), points=points), nearest

    def whole_run(key):
        state, nearest = jax.lax.scan(step, optimizer.init(key), np.arange(60))
        return optimizer.result(state).fun, nearest[31:].min()

    fun, nearest = jax.jit(jax.vmap(whole_run))(jax.random.split(KEY, 2))
    assert np.all(fun < -98.99) and np.all(nearest < 1)


@pytest.mark.slow
def test_after_refresh_the_values_are_true_and_the_search_follows(algorithm):
    def whole_run(key, centre):
        rested, _ = steps(algorithm, algorithm.init(key, around(1), 10**6), around(1), 600)
        fresh = algorithm.refresh(rested, around(centre))
        chex.assert_trees_all_equal_shapes_and_dtypes(rested, fresh)
        return rested, fresh, steps(algorithm, fresh, around(centre), 300)[0]

    centres = np.array([1, 1.5], np.float32)
    rested, fresh, moved = jax.jit(jax.vmap(whole_run))(jax.random.split(KEY, 2), centres)
    for state in (fresh, moved):
        np.testing.assert_allclose(state.best_fun, jax.vmap(moving_sphere)(state.best_x, centres), 1e-5, 1e-12)
    assert np.all(fresh.nfev > rested.nfev) and fresh.best_fun[0] <= rested.best_fun[0] * 1.001 + 1e-12
    assert moved.best_fun[1] < 0.05


def test_python_objective_sees_exactly_what_counts(algorithm):
    fun = Recorded(lambda x: np.nan if x[0] < -2 else float(np.sum((x - OPTIMUM) ** 2)))
    options = {"algorithm": algorithm, "budget": 1003, "x0": [4, 0.2, 2, 4]}
    result = fwax.minimize(fun, fwax.Box(LOW, HIGH), **options)
    assert len(fun.points) == result.nfev == 1003 and not result.compiled
    assert np.all((np.array(fun.points) >= LOW) & (np.array(fun.points) <= HIGH))
    np.testing.assert_array_equal(fun.points[0], options["x0"])
    assert result.fun == np.nanmin(fun.values) == fun.fun(result.x) == result.history[-1]

    search = fwax.AskTell(fwax.Box(LOW, HIGH), **options)
    while not search.done:
        search.tell([fun.fun(x) for x in search.ask()])
    assert_same_result(search.result, result)


@pytest.mark.slow
@pytest.mark.parametrize("make", [*ALL.values(), *FRONTS], ids=[*ALL, "mofoa", "pareto"])
def test_lowers_for_accelerators_without_callbacks_or_float64(make):
    problem = fwax.Problem(
        (lambda x: x[:2]) if make in FRONTS else jnp.sum,
        [(-5, 5)] * 3,
        constraints=LinearConstraint(np.eye(3), ub=1),
    )
    run = jax.jit(jax.vmap(lambda key: fwax.run(key, problem, make(), 1_000).fun))
    program = jax.export.export(run, platforms=["cuda", "tpu"])(jax.random.split(KEY, 2)).mlir_module()
    assert "stablehlo.while" in program
    assert all("[HIGHEST, HIGHEST]" in line for line in program.splitlines() if "stablehlo.dot_general" in line)
    assert "custom_call @xla" not in program and "xf64>" not in program and "<f64>" not in program
