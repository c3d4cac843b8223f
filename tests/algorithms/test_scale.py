"""Every algorithm can start warm, from `x0` and `scale`; and the loop that a user owns has a known length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, QUICK, Recorded, jax_sphere, usually_slow

import fwax

PAPERS = [name for name in fwax.ALGORITHMS if name != "shaped"]
X0, SCALE = np.array([2.0, -3.0]), np.array([0.01, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("name", usually_slow(PAPERS, ["gfwa", "spso2011"]))
def test_the_first_sparks_lie_within_scale_and_the_search_leaves_it(name):
    algorithm, problem = fwax.ALGORITHMS[name](), fwax.Problem(jax_sphere, PLANE, x0=X0, scale=SCALE)

    def step(state, key):
        state, info = algorithm.step(key, state, problem)
        return state, jnp.where(info.sparks.live[:, None], jnp.abs(info.sparks.x - X0[None]), 0).max(axis=0)

    state, reach = jax.lax.scan(step, algorithm.init(KEY, problem, 10**6), jax.random.split(KEY, 150))
    assert name == "gpu-fwa" or np.all((reach[0] > SCALE / 4) & (reach[0] <= 2.001 * SCALE))  # it reports a round's end
    assert state.best_fun < 0.05


@pytest.mark.slow
def test_a_scale_stands_in_for_bounds_and_may_be_far_too_small():
    result = fwax.minimize(lambda x: jax_sphere(x - 1e4), x0=np.zeros(3), scale=0.01, algorithm="bbfwa", budget=60_000)
    assert result.x == pytest.approx(1e4 + 1.5, abs=0.01)


@pytest.mark.slow
def test_from_python_with_integers_walls_and_noise():
    fun = Recorded(lambda p: (p["n"] - 9) ** 2 - p["w"])
    bounds, start = {"n": fwax.Box(0, 50, integer=True), "w": (0, 1)}, {"x0": {"n": 3, "w": 0.95}, "scale": 0.1}
    result = fwax.minimize(fun, bounds, noisy=True, **start, **QUICK)
    assert all(abs(p["n"] - 3) <= 1 and 0.85 <= p["w"] <= 1 for p in fun.points[:11])
    assert result.x["n"] == 9 and 0.99 < result.x["w"] <= 1


@pytest.mark.slow
def test_a_front_spreads_from_a_warm_start():
    fun = Recorded(lambda x: [x[0] ** 2, (x[0] - 2) ** 2])
    front = fwax.pareto(fun, [(-5, 5)], x0=[1], scale=0.05, algorithm=fwax.ParetoFWA(archive=10, sparks=10), budget=900)
    assert np.abs(np.array(fun.points[:10]) - 1).max() <= 0.05 and front.x.min() < 0.2 and front.x.max() > 1.8


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (fwax.GFWA, {"amplitude": 0.01}),
        (fwax.AFWA, {"amplitude": 0.01, "fireworks": 1}),
        (fwax.MFWA, {"stretch": 2}),
        (fwax.EFWA, {"final_floor": 0.1, "floor": abs}),
        (fwax.CulturalFWA, {"influence": 1, "gaussian_sparks": 0}),
    ],
)
def test_a_setting_that_can_have_no_effect_warns(make, settings, recwarn):
    make(), fwax.GFWA(fireworks=3, amplitude=0.01)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"{next(iter(settings))} has no effect"):
        make(**settings)


def live_rows(optimizer):
    def step(state, _):
        points, live = optimizer.ask(state)
        return optimizer.tell(state, jax.vmap(jax_sphere)(points)), live.sum()

    return jax.lax.scan(step, optimizer.init(KEY), length=optimizer.asks)[1]


@pytest.mark.slow
def test_guided_descent_asks_for_full_batches():
    optimizer = fwax.optimizer(None, fwax.GuidedDescent(sparks=64), 6_400, x0=jnp.zeros(5))
    assert live_rows(optimizer).tolist() == [64] * 100


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", usually_slow(fwax.ALGORITHMS, ["gfwa"]))
def test_asks_are_enough_for_the_budget(name, noisy):
    counts = live_rows(
        fwax.optimizer(PLANE, fwax.ShapedFWA(batch_size=16) if name == "shaped" else name, 5_000, noisy=noisy)
    )
    assert counts.sum() == 5_000 and len(counts) <= 2.5 * np.count_nonzero(counts) + 20
