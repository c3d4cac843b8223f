import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from helpers import KEY, Recorded, assert_same_result

import fwax

SMALL = {"algorithm": fwax.MOFOA(archive=20, fireworks=4), "budget": 1_003}


def two_wells(x):
    return [np.sum((x - 1) ** 2), np.sum((x - 3) ** 2)]


def zdt1(x):
    g = 1 + 9 * jnp.mean(jnp.abs(x[1:] - 0.35))
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def test_front_of_a_shifted_zdt1_under_vmap():
    results = fwax.run_many(KEY, fwax.Problem(zdt1, [(0, 1)] * 10), fwax.MOFOA(), 15_000, runs=2)
    assert results.fun.shape == (2, 100, 2) and results.success.all()
    assert min(moocore.hypervolume(front, ref=1.1) for front in np.asarray(results.fun)) > 0.86


def test_init_and_step():
    problem, algorithm = fwax.Problem(zdt1, [(0, 1)] * 3), SMALL["algorithm"]
    state = algorithm.init(KEY, problem, budget=50)
    state, _ = jax.lax.scan(lambda state, key: algorithm.step(key, state, problem), state, jax.random.split(KEY, 3))
    assert state.nfev == 50 and state.swarm.fun.shape == (20, 2)


def test_python_objective_with_nan_and_a_constraint():
    fun = Recorded(lambda x: [np.nan, 0] if x[1] < 0 else two_wells(x))
    front = fwax.pareto(fun, [(-5, 5)] * 2, constraints=lambda x: x[0] - 2, **SMALL)
    assert len(fun.points) == front.nfev == 1_003 and front.success and not front.compiled
    np.testing.assert_array_equal(front.fun, [two_wells(x) for x in front.x])
    assert moocore.is_nondominated(front.fun).all() and np.all(np.diff(front.fun[:, 0]) > 0)
    assert front.x[:, 0].max() <= 2 and not front.violation.any() and front.fun[0, 0] < 0.01


@pytest.mark.slow
def test_a_short_front_of_categories_is_not_padded():
    table = {"slow": (1, 9), "poor": (0, 0), "fast": (8, 2)}
    front = fwax.pareto(lambda p: table[p["name"]], {"name": fwax.Choice(list(table))}, maximize=True, **SMALL)
    assert front.x["name"].tolist() == ["slow", "fast"] and front.fun.tolist() == [[1, 9], [8, 2]]


def test_budget_of_one_and_only_nan():
    assert fwax.pareto(two_wells, [(-5, 5)] * 2, **SMALL | {"budget": 1}).fun.shape == (1, 2)
    assert "NaN" in fwax.pareto(lambda x: [np.nan, 1], [(-5, 5)] * 2, **SMALL).message


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "jit"), [(two_wells, "auto"), (zdt1, True)])
def test_resumes_from_a_checkpoint(fun, jit, tmp_path):
    options = SMALL | {"checkpoint": tmp_path / "front", "jit": jit}
    assert fwax.pareto(fun, [(0, 1)] * 2, callback=lambda now: now.nit == 5, **options).nfev == 120
    assert_same_result(fwax.pareto(fun, [(0, 1)] * 2, **options), fwax.pareto(fun, [(0, 1)] * 2, jit=jit, **SMALL))


@pytest.mark.parametrize(("fun", "message"), [(np.sum, "fwax.minimize"), (lambda x: [1] * (2 + (x[0] > 0)), "values")])
def test_wrong_returns(fun, message):
    with pytest.raises(ValueError, match=message):
        fwax.pareto(fun, [(-5, 5)] * 2, **SMALL)


@pytest.mark.parametrize("keyword", ["target", "polish", "residuals", "confirm", "optima", "budgett"])
def test_a_keyword_that_it_does_not_take_is_named(keyword):
    with pytest.raises(TypeError, match=keyword):
        fwax.pareto(pytest.fail, [(0, 1)], **{keyword: 1})


@pytest.mark.slow
def test_jit_true_never_calls_the_objective_on_numbers():
    def traced_only(x, key):
        assert isinstance(x, jax.core.Tracer)
        return zdt1(x) + 1e-3 * jax.random.normal(key)

    assert fwax.pareto(traced_only, [(0, 1)] * 2, jit=True, stochastic=True, **SMALL).fun.shape[1] == 2


@pytest.mark.slow
def test_eight_objectives_reach_the_front():
    def dtlz2(x):
        cosines, sines = jnp.cos(x[:7] * np.pi / 2), jnp.sin(x[:7] * np.pi / 2)
        return (1 + jnp.sum((x[7:] - 0.4) ** 2)) * jnp.append(1, jnp.cumprod(cosines)) * jnp.append(sines, 1)

    front = fwax.pareto(dtlz2, [(0, 1)] * 17, budget=25_000)
    assert np.median(np.linalg.norm(front.fun, axis=1)) < 1.02 and front.fun.max(axis=0).min() > 0.6


@pytest.mark.slow
def test_a_run_that_began_with_mofoa_as_the_default_goes_on_with_it(tmp_path):
    options = {"budget": 300, "checkpoint": tmp_path / "front"}
    first = fwax.pareto(two_wells, [(-5, 5)] * 2, algorithm=fwax.MOFOA(), **options)
    assert_same_result(fwax.pareto(two_wells, [(-5, 5)] * 2, **options), first)


@pytest.mark.slow
def test_an_equality_draws_a_warning():
    with pytest.warns(UserWarning, match="ParetoFWA cannot follow an equality"):
        fwax.pareto(lambda x: list(x), [(0, 1)] * 2, equalities=lambda x: x @ x - 1, budget=1)


@pytest.mark.slow
def test_a_larger_archive_gives_no_fewer_points():
    problem = fwax.Problem(lambda x: jnp.stack([jnp.sum(x**2), jnp.sum((x - 2) ** 2)]), [(-5, 5)] * 5)
    fronts = [fwax.run(KEY, problem, fwax.ParetoFWA(archive=size), 3_000).fun for size in (200, 1_000)]
    small, large = (len(np.unique(front, axis=0)) for front in fronts)
    assert 150 <= small <= large
