"""Answers that could claim too much: in odd units, at the ends of the floats, or from arguments that were traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, QUICK, jax_sphere, numpy_sphere

import fwax
from fwax import Status

BBFWA = QUICK["algorithm"]


def by_ask_and_tell(fun, bounds, equalities=None, constraints=None, **options):
    search = fwax.AskTell(bounds, **options)
    limits = {"equalities": equalities, "constraints": constraints}
    while not search.done:
        x = search.ask()
        search.tell(list(map(fun, x)), **{name: list(map(each, x)) for name, each in limits.items() if each})
    return search.result


def by_run(fun, bounds, budget, algorithm="shaped", target=None, **options):
    return fwax.run(KEY, fwax.Problem(fun, bounds, **options), algorithm, budget, target=target)


DRIVERS = [fwax.minimize, by_run, by_ask_and_tell]


@pytest.mark.slow
@pytest.mark.parametrize("solve", DRIVERS)
def test_a_run_that_is_still_falling_far_out_is_no_success(solve):
    options = {"x0": np.zeros(2), "scale": 1.0, "algorithm": fwax.BBFWA(sparks=10), "budget": 450}
    result = solve(lambda x: x.sum(), None, **options)
    assert result.status == Status.UNBOUNDED and not result.success and abs(result.x).max() < 1e13
    far = solve(lambda x: abs(x - 1e7).sum(), None, **options | {"budget": 2_000})
    assert far.success and np.allclose(far.x, 1e7, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [50, 100, 300, 1_000])
def test_the_default_tells_a_far_optimum_from_none(budget):
    for seed in range(3):
        options = {"x0": np.zeros(2), "budget": budget, "seed": seed}
        assert fwax.minimize(lambda x: x[0] + x[1] ** 2, **options).status == Status.UNBOUNDED
        assert fwax.minimize(lambda x: np.sum((x - 1e9) ** 2), **options | {"budget": 100 + budget}).success


@pytest.mark.slow
@pytest.mark.parametrize("solve", DRIVERS)
def test_vast_values_are_told_apart_under_constraints(solve):
    unit = 1e19 if solve is by_run else 1e200
    result = solve(lambda x: unit * (1 + ((x - 1) ** 2).sum()), PLANE, constraints=lambda x: x[0] - 4, **QUICK)
    assert result.success and np.allclose(result.x, 1, atol=2e-3)
    result = solve(lambda x: unit * (9 + x[0]), PLANE, constraints=lambda x: 1e-20 * (2 - x[0]), target=unit, **QUICK)
    assert result.status == Status.BUDGET and 2 <= result.x[0] < 2.01


@pytest.mark.parametrize("algorithm", [BBFWA, pytest.param("shaped", marks=pytest.mark.slow)], ids=["bbfwa", "default"])
def test_a_run_with_a_bad_traced_argument_fails_alone(algorithm):
    sound = {"low": 1.0, "high": 5.0, "scale": 1.0, "x0": 2.0, "budget": 600.0, "target": -np.inf}
    cases = [
        ({}, Status.BUDGET),
        *(({"scale": scale}, Status.BAD_SCALE) for scale in (0, -1, np.nan, np.inf)),
        *(({"low": low}, Status.BAD_BOUNDS) for low in (6, np.nan, 0, -1)),
        ({"high": np.inf}, Status.BAD_BOUNDS),
        *(({name: np.nan}, Status.BAD_ARGUMENT) for name in ("x0", "target", "budget")),
        ({"budget": 0}, Status.BAD_ARGUMENT),
    ]

    @jax.jit
    @jax.vmap
    def solve(given):
        bounds = fwax.Box(given["low"], given["high"], log=True)
        problem = fwax.Problem(jax_sphere, bounds, x0=given["x0"], scale=given["scale"])
        return fwax.run(KEY, problem, algorithm, given["budget"], target=given["target"])

    found, plain = (
        solve({name: np.array([(sound | each)[name] for each in changes], np.float32) for name in sound})
        for changes in ([change for change, _ in cases], [{}] * len(cases))
    )
    assert found.status.tolist() == [status for _, status in cases] and "scale" in found.message[1]
    assert not (found.success[1:].any() or found.nfev[1:].any() or found.converged[1:].any())
    assert found.x[0] == plain.x[0] == pytest.approx(1.5, abs=1e-3)


def test_a_run_with_a_bad_traced_setting_fails_alone():
    def status(shrinkage):
        return by_run(jax_sphere, PLANE, 100, fwax.BBFWA(sparks=10, shrinkage=shrinkage)).status

    assert jax.vmap(status)(jnp.array([1, 0, 1.5, np.nan])).tolist() == [Status.BUDGET, *[Status.BAD_ARGUMENT] * 3]


@pytest.mark.slow
def test_an_optimizer_with_bad_traced_bounds_is_done_at_once():
    def first(high):
        optimizer = fwax.optimizer(fwax.Box(0, high), **QUICK)
        state = optimizer.init(KEY)
        return optimizer.result(optimizer.tell(state, optimizer.ask(state)[0])).status

    assert jax.vmap(first)(jnp.array([1.0, -1.0])).tolist() == [Status.RUNNING, Status.BAD_BOUNDS]


@pytest.mark.parametrize(
    ("bounds", "fault"),
    [
        ([(1e9 + 1, 1e9 + 5)], "too close together"),
        ([(0, 1), (1e9, 1e9 + 200)], "at coordinate 1 are too close together"),
        ([(0, 1e-40)], "too close together"),
        (fwax.Box(1e30, 1.00001e30, log=True), "too close together"),
        (fwax.Box(1e-40, 1, log=True), "too near 0 for a logarithm"),
        (fwax.Box(1e9, 2e9, step=1), "too large"),
        (fwax.Box(1e16, None), "too large"),
    ],
)
def test_bounds_that_float32_cannot_hold_are_refused(bounds, fault):
    for solve in (by_run, lambda *given, **options: fwax.minimize(*given, dtype="float32", **options)):
        with pytest.raises(ValueError, match=f"{fault} in float32.*use float64"):
            solve(jnp.sum, bounds, **QUICK)
    with pytest.raises(ValueError, match=fault):
        fwax.AskTell(bounds, dtype="float32")
    assert fwax.Problem(sum, bounds, dtype="float64").dim


@pytest.mark.slow
def test_float64_holds_more_and_no_answer_is_rounded_out_of_its_bounds():
    assert fwax.minimize(lambda x: abs(x[0] - 1e9 - 3), [(1e9 + 1, 1e9 + 5)], **QUICK).fun < 1e-4
    assert float(by_run(jnp.sum, [(1e-40, 1)], x0=[1e-40], **QUICK).x[0]) >= 1e-40
    with pytest.raises(ValueError, match="too near 0 for a logarithm in float64"):
        fwax.Problem(sum, fwax.Box(1e-320, 1, log=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot follow an equality")
@pytest.mark.parametrize("solve", DRIVERS)
def test_an_equality_in_small_units_is_not_met_everywhere(solve):
    terms = {"equalities": lambda x: x[0] - 5e-8, **QUICK}
    result = solve(lambda x: 1e9 * x.sum(), [(0, 1e-7)], **terms)
    assert result.success and result.x[0] == pytest.approx(5e-8, rel=1e-4, abs=0)
    assert solve(lambda x: 1e9 * x.sum(), [(0, 1e-7)], tolerance=1e-6, **terms).x[0] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1, 1e13])
@pytest.mark.parametrize("solve", [fwax.minimize, by_ask_and_tell])
def test_the_default_meets_each_equality_in_its_own_units(solve, unit):
    def equalities(x):
        return [unit * (x @ x - 1.1), 1e3 * unit * (x[0] - 0.3 * x[1])]

    result = solve(lambda x: float(x.sum()), [(-2, 2)] * 3, equalities=equalities, budget=1_000)
    assert result.success and result.fun == pytest.approx(-np.sqrt(1.1 * (1 + 1.3**2 / 1.09)), abs=1e-4)


@pytest.mark.slow
def test_known_points_and_a_saved_search_keep_a_small_tolerance(tmp_path):
    x = np.array([[0, 0, 0], [9e-8, 0, 0], [5e-8, 1e-8, 0]])
    search = fwax.AskTell([(0, 1e-7)] * 3, budget=1_000, known=(x, 1e9 * x.sum(axis=1), None, x[:, [0, 0]] - 5e-8))
    assert search.result.violation == 0 and search.result.fun == pytest.approx(60)
    for _ in range(8):
        search.tell(1e9 * (x := np.array(search.ask())).sum(axis=1), equalities=x[:, [0, 0]] - 5e-8)
        search.save(tmp_path / "search")
        search = fwax.AskTell.load(tmp_path / "search")
    assert search.result.violation == 0 and search.result.x[0] == pytest.approx(5e-8, rel=1e-4, abs=0)


@pytest.mark.slow
def test_an_arm_reaches_its_targets_in_float32_in_any_unit():
    def tip(angles):
        turned = jnp.cumsum(angles)
        return jnp.stack([jnp.cos(turned), jnp.sin(turned)]) @ jnp.array([400.0, 300, 200])

    @jax.jit
    def solve(key, goal, unit):
        problem = fwax.Problem(lambda x: x @ x, [(-3.2, 3.2)] * 3, equalities=lambda x: unit * (tip(x) - goal))
        result = fwax.run(key, problem, budget=3_000)
        return result.success, result.fun, jnp.abs(tip(result.x) - goal).max()

    goals = jax.vmap(tip)(jax.random.uniform(KEY, (32, 3), minval=-2, maxval=2))
    cases = zip(jax.random.split(KEY, 32), goals, strict=True)
    successes, costs, misses = np.array([[solve(*case, unit) for unit in (1e-12, 1e-3, 1.0, 1e6)] for case in cases]).T
    assert successes.all() and misses.max() < 0.01
    assert np.mean(costs < 1.01 * costs.min(axis=0)) > 0.98  # some goals have a second local optimum


@pytest.mark.slow
@pytest.mark.parametrize("keying", [True, "shared"])
@pytest.mark.parametrize("solve", [fwax.minimize, by_run])
def test_an_objective_that_takes_a_key_is_measured_fairly(solve, keying):
    result = solve(lambda x, key: jax_sphere(x) + jax.random.normal(key), PLANE, stochastic=keying, **QUICK)
    assert abs(result.fun - numpy_sphere(result.x)) < 3 * result.fun_error < 1


@pytest.mark.slow
def test_with_aux_the_value_is_a_fair_call_and_not_the_luckiest():
    def fun(x, key):
        return (value := jax_sphere(x) + jax.random.normal(key)), value

    found = fwax.run_many(KEY, fwax.Problem(fun, PLANE, stochastic=True, has_aux=True), runs=100, **QUICK)
    luck = found.fun - jax.vmap(jax_sphere)(found.x)
    assert abs(luck.mean()) < 0.3 and np.allclose(found.fun, found.aux, atol=1e-5)
    assert found.fun_error.mean() == pytest.approx(1, abs=0.1)
    plain = fwax.minimize(fun, PLANE, stochastic=True, has_aux=True, jit=False, **QUICK)
    assert plain.fun == plain.aux and plain.fun_error < 2
