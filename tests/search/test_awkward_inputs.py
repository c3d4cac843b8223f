"""Inputs that trip optimizers, through `minimize` with its default algorithm."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, PLANE, QUICK, Recorded, jax_sphere, numpy_sphere
from scipy.optimize import Bounds

import fwax


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1, 5, 101, 1003])
@pytest.mark.parametrize("extras", [{}, {"constraints": lambda x: x[0] - 1, "polish": True}], ids=["plain", "both"])
def test_calls_equal_nfev(budget, extras):
    fun = Recorded()
    result = fwax.minimize(fun, BOX, budget=budget, **extras)
    assert len(fun.points) == result.nfev <= budget
    assert extras or result.nfev == budget


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bad", "where", "dtype"),
    [
        (np.nan, lambda x: x[0] < 0, None),
        (np.inf, lambda x: numpy_sphere(x) > 16, None),
        (1e38, lambda x: numpy_sphere(x) > 16, "float32"),
    ],
    ids=["nan", "inf", "1e38"],
)
def test_bad_regions_are_left_behind(bad, where, dtype):
    result = fwax.minimize(lambda x: bad if where(x) else numpy_sphere(x), BOX, budget=5_000, dtype=dtype)
    assert result.success
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "every point gave NaN"), (np.inf, "every point gave inf")])
def test_no_finite_value(value, cause):
    result = fwax.minimize(lambda x: value, BOX, budget=500)
    assert not result.success and cause in result.message and result.nfev == 500


def rescaled(x, offset, scale):
    return offset + scale * jax_sphere(x)


@pytest.mark.slow
@pytest.mark.parametrize("args", [(100.0, 1.0), (-166.0, 1.0), (0.0, 1e-12), (0.0, 1e12)])
def test_offset_and_scale_do_not_matter(args):
    np.testing.assert_allclose(fwax.minimize(rescaled, BOX, args=args, dtype="float64").x, 1.5, atol=5e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "dtype", "expected"),
    [
        ([(2, 2), (-5, 5)], None, [2, 1.5]),
        (np.array([[-5, 5], [0, 4]]), None, [1.5, 1.5]),
        (Bounds([-5, 2], [1, 5]), None, [1, 2]),
        ([(0, 1e-6), (0, 1e6)], None, [1e-6, 1.5]),
        ([(-5, 5)], None, [1.5]),
        ([(0.1, 0.3)], "float32", [0.3]),
    ],
)
def test_odd_boxes(bounds, dtype, expected):
    fun = Recorded()
    result = fwax.minimize(fun, bounds, budget=2_000, dtype=dtype)
    low, high = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else np.transpose(bounds)
    assert result.x.dtype == (dtype or "float64")
    assert np.all((np.array(fun.points, float) >= low) & (np.array(fun.points, float) <= high))
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1), (5, -5)]}, "bounds.*coordinate 1.*reversed"),
        ({"bounds": [(0, 1), (0, np.inf)]}, "bounds.*coordinate 1.*finite"),
        ({"bounds": [(np.nan, 1)]}, "bounds.*coordinate 0.*finite"),
        ({"bounds": [(0, None)]}, "bounds.*coordinate 0.*finite.*x0"),
        ({"bounds": None}, "x0"),
        ({"scale": -1}, "scale"),
        ({"bounds": None, "x0": [0], "algorithm": "gfwa"}, "GFWA needs a box.*shaped"),
        ({"polish": True, "noisy": True}, "polish"),
        ({"bounds": []}, "bounds is empty"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, "bounds at coordinate 1"),
        ({"bounds": (np.zeros(3), np.ones(3))}, r"fwax.Box\(lower, upper\)"),
        ({"bounds": {"rate": (1, 0)}}, r"reversed.*\['rate'\]"),
        ({"x0": [0, 0, 9, 0, 0]}, "x0 at coordinate 2"),
        ({"x0": [0, 0]}, "x0 has shape"),
        ({"budget": 0}, "budget"),
        ({"budget": 2.5}, "budget"),
        ({"budget": 1e10}, "budget.*2,147,483,647"),
        ({"algorithm": fwax.GFWA(sparks=10**12)}, "memory.*limit"),
        ({"algorithm": fwax.MOFOA()}, "pareto"),
        ({"seed": -1}, "seed"),
        ({"target": np.nan}, "target"),
        ({"max_time": -1}, "max_time"),
        ({"jit": "yes"}, "jit"),
        ({"workers": 0}, "workers"),
        ({"workers": map}, "workers"),
        ({"workers": 2, "jit": True}, "workers"),
        ({"dtype": "float16"}, "dtype"),
        ({"callback": 3}, "callback"),
        ({"constraints": "x < 1"}, "constraints"),
        ({"checkpoint": "."}, "checkpoint"),
        ({"polish": True, "stochastic": True}, "polish"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(arguments, message):
    fun = Recorded()
    with pytest.raises(ValueError, match=message):
        fwax.minimize(fun, **{"bounds": BOX, **arguments})
    assert not fun.points


def test_budget_may_be_typed_as_a_float():
    assert fwax.minimize(jax_sphere, PLANE, **QUICK | {"budget": 1e5}).nfev == 100_000


@pytest.mark.slow
def test_integers_reach_their_ends_and_are_drawn_evenly():
    result = fwax.minimize(lambda n: n, fwax.Box(0, 1363, integer=True), maximize=True, budget=1_000)
    assert result.x == result.fun == 1363 and type(result.x) is int
    first = fwax.AskTell(fwax.Box(0, 3, (4_000,), integer=True), budget=9).ask()
    np.testing.assert_allclose(np.bincount(first.ravel()) / first.size, 0.25, atol=0.03)


@pytest.mark.slow
def test_maximize_with_a_target():
    result = fwax.minimize(lambda x: 10 - numpy_sphere(x), BOX, maximize=True, target=9.5)
    assert result.status == fwax.Status.TARGET and 9.5 <= result.fun <= 10 and result.nfev < 2_000
    assert np.all(np.diff(result.history) >= 0) and result.history[-1] == result.fun


@pytest.mark.slow
def test_a_target_met_at_once_and_x0_at_the_optimum():
    at_once = fwax.minimize(numpy_sphere, BOX, target=1e9)
    assert at_once.success and at_once.nit == 0 and at_once.fun == numpy_sphere(at_once.x)
    assert fwax.minimize(numpy_sphere, BOX, x0=[1.5] * 5, budget=300).fun == 0


@pytest.mark.parametrize(
    ("bounds", "algorithm"), [(PLANE, QUICK["algorithm"]), pytest.param(BOX, "shaped", marks=pytest.mark.slow)]
)
def test_a_constraint_that_nothing_meets(bounds, algorithm):
    result = fwax.minimize(numpy_sphere, bounds, constraints=lambda x: 7 - x[0], algorithm=algorithm, budget=2_000)
    assert not result.success and "feasible" in result.message
    assert result.violation == pytest.approx(2) and result.x[0] == pytest.approx(5)


@pytest.mark.parametrize(
    ("returned", "words"),
    [(np.ones(3), r"vector of shape \(3,\)"), (None, "None"), ("1.5", "'1.5' .str"), (1j, "complex")],
)
@pytest.mark.parametrize("jit", ["auto", True])
def test_a_wrong_return_is_described(returned, words, jit):
    with pytest.raises((TypeError, ValueError), match=words):
        fwax.minimize(lambda x: returned, BOX, jit=jit)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_vector_of_one_is_accepted(xp):
    assert fwax.minimize(lambda x: xp.sum(x, keepdims=True), PLANE, **QUICK).fun < 0


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt()])
def test_an_exception_keeps_its_identity_and_the_work_so_far(error, tmp_path):
    def fails_once(x):
        if len(fun.values) == 333 and not hasattr(error, "fwax_result"):
            raise error
        return numpy_sphere(x)

    fun, options = Recorded(fails_once), {"budget": 600, "checkpoint": tmp_path / "run"}
    with pytest.raises(type(error)) as caught:
        fwax.minimize(fun, BOX, **options)
    kept = caught.value.fwax_result
    assert caught.value is error and kept.nfev == 333 and kept.fun == min(fun.values) and not kept.success
    assert fwax.minimize(fun, BOX, **options).fun == fwax.minimize(numpy_sphere, BOX, budget=600).fun
    assert len(fun.values) == 600 + 5, "five calls check the checkpoint"
