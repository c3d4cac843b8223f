"""`fwax.fit`. The quick tests share two programs: one for a NumPy model, and one for a JAX model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fwax

T = np.linspace(0, 4, 30)
BOUNDS = {"rate": (0, 10), "height": (0, 10), "floor": (-1, 10)}
TRUTH = {"rate": 1.3, "height": 2.0, "floor": 0.5}


def decay(p, t):
    return p["height"] * np.exp(-p["rate"] * t) + p["floor"]


def jax_decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["floor"]


def curves(*shape, noise=0.02, seed=0):
    return decay(TRUTH, T) + noise * np.random.default_rng(seed).normal(size=(*shape, len(T)))


def by_curve_fit(y, t=T, **options):
    def model(t, *values):
        return decay(dict(zip(BOUNDS, values, strict=True)), t)

    return optimize.curve_fit(model, t, y, list(TRUTH.values()), nan_policy="omit", ftol=1e-14, xtol=1e-14, **options)


def table(named):
    return np.stack(list(named.values()), axis=-1)


def test_one_data_set_gives_what_curve_fit_does():
    calls, y = [], curves()
    result = fwax.fit(lambda p, t: calls.append(p) or decay(p, t), list(T), pd.Series(y), BOUNDS)
    best, covariance = by_curve_fit(y)
    assert table(result.x) == pytest.approx(best, rel=1e-6) and result.covariance == pytest.approx(covariance, rel=1e-4)
    assert result.status is fwax.Status.CONVERGED and result.success is True and type(result.x["rate"]) is float
    assert result.residuals == pytest.approx(decay(result.x, T) - y) and result.fun == pytest.approx(
        sum(result.residuals**2)
    )
    assert len(calls) - 2 == result.nfev < 300 and not result.compiled and "x_error" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("model", [decay, jax_decay])
def test_each_fit_of_a_stack_is_its_own_and_a_hopeless_one_says_why(model):
    data = np.ma.masked_array(curves(2, 70), np.zeros((2, 70, 30), bool))
    data[0, 1, ::3], data[0, 2, 5], data[1, 0], data[1, 1, 4] = np.ma.masked, np.nan, np.nan, np.inf
    result = fwax.fit(model, T, data, BOUNDS)
    assert result.x["rate"].shape == (2, 70) and result.covariance.shape == (2, 70, 3, 3)
    assert np.argwhere(~result.success).tolist() == [[1, 0], [1, 1]] and np.isnan(result.x["rate"][1, :2]).all()
    assert "every measurement is missing" in result.message[1][0] and "infinite" in result.message[1][1]
    assert np.isnan(result.residuals[0, 1, ::3]).all()
    for place in [(0, 0), (0, 1), (0, 2), (1, 69)]:
        best, covariance = by_curve_fit(data[place].filled(np.nan))
        assert table(result.x)[place] == pytest.approx(best, rel=1e-3)
        assert table(result.x_error)[place] == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.01)


def test_a_model_that_is_always_nan_somewhere_fails_soon():
    result = fwax.fit(lambda p, t: np.ma.masked_array(decay(p, t), t == t[3]), T, curves(), BOUNDS)
    assert not result.success and "residuals[3]" in result.message and result.nfev < 2_000


@pytest.mark.slow
@pytest.mark.parametrize("gap", [np.nan, np.ma.masked])
def test_a_measurement_is_missing_if_its_input_is(gap):
    t = np.ma.masked_array(T.copy())
    t[5] = gap
    best, _ = by_curve_fit(np.delete(curves(), 5), np.delete(T, 5))
    assert table(fwax.fit(decay, t, curves(), BOUNDS).x) == pytest.approx(best, rel=1e-6)


def test_integer_inputs_do_not_wrap_around():
    result = fwax.fit(lambda p, n: decay(p, -n * -T[1]), np.arange(30, dtype=np.uint8)[::-1], curves()[::-1], BOUNDS)
    assert table(result.x) == pytest.approx(by_curve_fit(curves())[0], rel=1e-6)


@pytest.mark.slow
def test_a_fit_that_is_pressed_against_failing_points_has_no_error_there():
    result = fwax.fit(lambda p, t: decay(p, t) + (np.nan if p["rate"] > 1.2 else 0), T, curves(), BOUNDS)
    assert np.isinf(table(result.x_error)).tolist() == [True, False, False]


def test_a_large_offset_leaves_the_errors():
    result = fwax.fit(decay, T, curves() + 1e8, BOUNDS | {"floor": (0, 2e8)})
    assert table(result.x_error) ** 2 == pytest.approx(np.diag(by_curve_fit(curves())[1]), rel=0.01)


def test_a_small_budget_is_kept_and_gives_no_success():
    result = fwax.fit(decay, T, curves(), BOUNDS, budget=8)
    assert result.nfev <= 8 and result.status == fwax.Status.NOT_CONVERGED and np.isnan(table(result.x_error)).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": curves(5).T}, r"\(30,\).*\(30, 5\)"),
        ({"data": curves()[:29]}, r"\(30,\).*\(29,\)"),
        ({"data": np.zeros((0, 30))}, "no data"),
        ({"data": curves() + 0j}, "both real or both complex"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        ({"sigma": 1, "loss": "poisson"}, "leave out sigma"),
        ({"loss": "linear"}, "loss"),
        ({"x0": {"rate": 1}}, "structure of bounds"),
        ({"x0": TRUTH | {"rate": 20}}, "outside its bounds"),
        ({"model": lambda t, a, b: a * t + b}, r"f\(t, \*p\)"),
        ({"inputs_per_fit": True}, "leading axes"),
        ({"bounds": BOUNDS | {"rate": (0, None)}}, "needs x0"),
        ({"bounds": BOUNDS | {"rate": fwax.Box(0, 5, integer=True)}}, "fwax.minimize"),
    ],
)
def test_mistakes_are_told_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        fwax.fit(**{"model": decay, "inputs": T, "data": curves(), "bounds": BOUNDS} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "absolute_sigma"), [(decay, True), (jax_decay, False)])
def test_inputs_sigma_and_x0_may_differ_by_fit(model, absolute_sigma):
    rng = np.random.default_rng(0)
    t, sigma = rng.uniform(0, 4, (5, 30)), rng.uniform(0.01, 0.1, (5, 30))
    data, x0 = decay(TRUTH, t) + sigma * rng.normal(size=t.shape), TRUTH | {"rate": rng.uniform(1, 2, 5)}
    options = {"sigma": sigma, "absolute_sigma": absolute_sigma, "inputs_per_fit": True}
    result = fwax.fit(model, t, data, BOUNDS | {"height": (None, None)}, x0=x0, **options)
    for row in range(5):
        _, covariance = by_curve_fit(data[row], t[row], sigma=sigma[row], absolute_sigma=absolute_sigma)
        assert result.covariance[row] == pytest.approx(covariance, abs=0.005 * np.diag(covariance).min(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squares", "poisson", "soft_l1", "huber", "cauchy"])
def test_the_truth_is_within_one_error_as_often_as_it_should_be(loss):
    rng, t = np.random.default_rng(1), np.linspace(0, 4, 60)
    truth = {"rate": 1.3, "height": 60.0, "floor": 4.0}
    clean = np.broadcast_to(decay(truth, t), (2, 10_000, 60))
    noise = rng.normal(size=clean.shape) * (1 if loss == "squares" else np.where(rng.random(clean.shape) < 0.1, 10, 1))
    data = rng.poisson(clean).astype(float) if loss == "poisson" else clean + noise
    data[1][rng.random(data[1].shape) < 0.25] = np.nan
    bounds = {"rate": (0, 10), "height": (0, 500), "floor": (0, 50)}
    result = fwax.fit(jax_decay, t, data, bounds, loss=loss, f_scale=1.5)
    shares = np.mean(np.abs(table(result.x) - table(truth)) < table(result.x_error), axis=1)
    assert result.success.mean() > 0.999 and np.all((shares > 0.65) & (shares < 0.71)), shares
    if loss not in ("squares", "poisson"):

        def misfits(p):
            return decay(dict(zip(truth, p, strict=True)), t) - data[0, 0]

        found = optimize.least_squares(misfits, table(truth), loss=loss, f_scale=1.5)
        assert np.all(np.abs(table(result.x)[0, 0] - found.x) < 0.1 * table(result.x_error)[0, 0])
        if loss != "cauchy":  # far below the noise, f_scale makes these the sum of absolute values
            sharp = fwax.fit(jax_decay, t, data[:, :4_000], bounds, loss=loss, f_scale=0.01)
            assert np.mean(np.abs(table(sharp.x) - table(truth)) < table(sharp.x_error)) == pytest.approx(
                0.68, abs=0.04
            )
        assert result.fun[0, 0] == pytest.approx(2 * found.cost, rel=1e-3)


@pytest.mark.slow
def test_hard_cases_for_the_errors_in_float32():
    data = np.stack([curves() + 1_000, curves() * 1e-21, 0 * T]).astype(np.float32)
    inputs = {"t": np.tile(T, (3, 1)), "unit": np.array([1, 1e-21, 1]), "base": np.array([1_000.0, 0, 0])}

    def model(p, given):
        return given["unit"] * jax_decay(p, given["t"]) + given["base"]

    result = fwax.fit(model, inputs, data, BOUNDS | {"height": (-1, 10)}, inputs_per_fit=True)
    expected = np.sqrt(np.diag(by_curve_fit(curves())[1]))
    assert table(result.x_error)[:2] == pytest.approx(np.tile(expected, (2, 1)), rel=0.02)
    assert result.x_error["rate"][2] == np.inf and result.success.all()


@pytest.mark.slow
def test_with_known_noise_a_parameter_needs_only_one_measurement():
    def model(p, _):
        return np.array([2 * p[0], p[1] * p[2]])

    result = fwax.fit(model, None, [1.0, 3.0], [(0, 5)] * 3, sigma=0.1, absolute_sigma=True)
    assert result.x_error == pytest.approx([0.05, np.inf, np.inf])


@pytest.mark.slow
def test_complex_data_count_twice():
    def model(p, t):
        return p[0] * np.exp((1j * p[1] - 1) * t)

    rng = np.random.default_rng(0)
    data = model([2, 9], T) + 0.02 * (rng.normal(size=30) + 1j * rng.normal(size=30))
    data[4] = np.nan
    result = fwax.fit(model, T, data, [(0, 5), (0, 20)], sigma=0.02)
    parts = np.concatenate([data.real, data.imag + 0 * data.real])
    best, covariance = optimize.curve_fit(
        lambda i, *p: np.append(model(p, T).real, model(p, T).imag)[i.astype(int)],
        np.arange(60),
        parts,
        [2, 9],
        nan_policy="omit",
    )
    assert result.x == pytest.approx(best, rel=1e-6) and result.x_error**2 == pytest.approx(
        np.diag(covariance), rel=1e-3
    )


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_follows_a_changed_closure():
    data, offset = jnp.asarray(curves(2, 3)), np.zeros(())

    def shifted(p, t):
        return jax_decay(p, t) + offset

    inside = jax.jit(jax.vmap(lambda data, key: fwax.fit(shifted, T, data, BOUNDS, seed=key)))
    result = inside(data, jax.random.split(jax.random.key(0)))
    assert result.success.all() and table(result.x)[1, 2] == pytest.approx(
        by_curve_fit(curves(2, 3)[1, 2])[0], rel=1e-3
    )
    before = float(fwax.fit(shifted, T, data[0, 0], BOUNDS).x["floor"])
    offset += 1
    assert float(fwax.fit(shifted, T, data[0, 0], BOUNDS).x["floor"]) == pytest.approx(before - 1, abs=1e-3)


@pytest.mark.slow
def test_a_file_is_fitted_piece_by_piece_with_a_progress_bar(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fwax._fitting.lanes._MOST_TO_IDLE", 32)  # so the last jobs move to fewer lanes, as on a GPU
    np.save(tmp_path / "stack.npy", data := curves(20_000).astype(np.float32))
    result = fwax.fit(jax_decay, T, np.load(tmp_path / "stack.npy", mmap_mode="r"), BOUNDS, progress=True)
    assert np.all(result.fun <= np.sum((data - decay(TRUTH, T)) ** 2, axis=1) * (1 + 1e-4)) and result.success.all()
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_one_of_many_shallow_optima_is_not_soon_confirmed():
    """At uneven times a wrong frequency leaves residuals that look like noise."""
    rng = np.random.default_rng(11)
    times, frequencies = np.sort(rng.uniform(0, 30, 100)), rng.uniform(0.5, 19, 200)
    data = np.sin(frequencies[:, None] * times + 1) + rng.normal(0, 0.3, (200, 100))
    result = fwax.fit(lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]), times, data, [(0, 5), (0, 20), (-np.pi, np.pi)])
    assert np.mean(np.abs(result.x[:, 1] - frequencies) < 0.05) >= 0.95
