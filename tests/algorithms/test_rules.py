"""Each algorithm's own rules, checked in NumPy on what its steps report."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY

import fwax

pytestmark = pytest.mark.usefixtures("float64")
DIM, WIDTH, BUDGET, EPS = 4, 200, 20_000, np.finfo(float).eps


def rugged(x):
    return jnp.sum((x - 30) ** 2 / 40 + 10 - 10 * jnp.cos((x - 30) / 2))


def steps(algorithm, count=40):
    """(state before, state after, info) for each of the first generations."""
    problem = fwax.Problem(rugged, [(-100, 100)] * DIM)
    state = algorithm.init(KEY, problem, BUDGET)
    for key in jax.random.split(KEY, count):
        after, info = algorithm.step(key, state, problem)
        yield jax.device_get((state, after, info))
        state = after


def pool_of(info):
    parts = [info.fireworks, info.sparks, *([info.guides] if info.guides else [])]
    return (np.concatenate([part[field][part.live] for part in parts]) for field in (0, 1))


def shares(gaps):
    return (gaps + EPS) / np.sum(gaps + EPS)


def counts_of(info, extra):
    """Explosion sparks per firework; the last `extra` slots are mutation sparks."""
    keep = slice(len(info.owner) - extra)
    return np.bincount(info.owner[keep][info.sparks.live[keep]], minlength=len(info.fireworks.x))


def own_best(info, firework):
    return min(info.fireworks.value[firework], *info.sparks.value[info.owner == firework])


def guiding_vector(info, firework):
    mine = (info.owner == firework) & info.sparks.live
    x, tail = info.sparks.x[mine][np.argsort(info.sparks.value[mine], kind="stable")], -(-mine.sum() // 5)
    return x[:tail].mean(axis=0), x[:tail].mean(axis=0) - x[-tail:].mean(axis=0)


def test_fwa_shares_sparks_and_amplitudes_and_uses_one_offset_per_spark():
    for before, after, info in steps(fwax.FWA()):
        values = info.fireworks.value
        assert np.abs(counts_of(info, 5) - np.clip(50 * shares(values.max() - values), 2, 40)).max() <= 0.5 + 1e-9
        np.testing.assert_allclose(info.amplitudes * WIDTH, 40 * shares(values - values.min()))
        assert after.nfev - before.nfev == counts_of(info, 5).sum() + 5
        parents = info.fireworks.x[info.owner[:-5]]
        for offsets in (info.sparks.x[:-5] - parents)[np.abs(parents).max(axis=1) < 60]:
            assert np.allclose(offsets[offsets != 0], offsets[np.argmax(np.abs(offsets))])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("floor", "expected"),
    [
        ("nonlinear", lambda t: 0.02 - 0.019 * np.sqrt((2 * BUDGET - t) * t) / BUDGET),
        ("linear", lambda t: 0.02 - 0.019 * t / BUDGET),
        (optax.cosine_decay_schedule(0.05, 1), lambda t: 0.025 * (1 + np.cos(np.pi * t / BUDGET))),
    ],
    ids=["nonlinear", "linear", "optax"],
)
def test_efwa_amplitudes_have_a_falling_floor(floor, expected):
    for before, _, info in steps(fwax.EFWA(floor=floor)):
        plain = 0.2 * shares(info.fireworks.value - info.fireworks.value.min())
        np.testing.assert_allclose(info.amplitudes, np.maximum(plain, expected(float(before.nfev))), rtol=1e-6)


@pytest.mark.slow
def test_ifwa_goes_by_rank_and_bs_keeps_the_best():
    for before, after, info in steps(fwax.IFWA(selection="best")):
        transfer = 1 / (1 + np.exp(np.arange(5) / (20 - 19 * before.nfev / BUDGET)))
        order = np.argsort(info.fireworks.value, kind="stable")
        np.testing.assert_array_equal(counts_of(info, 5)[order], np.floor(50 * shares(transfer) + 0.5))
        np.testing.assert_allclose(info.amplitudes[order], 0.2 * shares(transfer)[::-1])
        np.testing.assert_array_equal(after.swarm.fireworks.value, np.sort(list(pool_of(info))[1])[:5])


@pytest.mark.slow
def test_elite_is_the_vertex_of_a_parabola_through_the_best_ten():
    checked = 0
    for _, _, info in steps(fwax.EliteFWA(), 20):
        x, values = pool_of(info._replace(guides=None))
        best = np.argsort(values, kind="stable")[:10]
        for column, elite in zip(x[best].T, info.guides.x[0], strict=True):
            if len(set(column.round(3))) > 2 and (fit := np.polyfit(column, values[best], 2))[0] > 0:
                assert elite == pytest.approx(np.clip(-fit[1] / (2 * fit[0]), -100, 100), rel=1e-5)
                checked += 1
    assert checked > 5


@pytest.mark.parametrize(
    "algorithm", [fwax.DynFWA(), fwax.BBFWA(), fwax.MFWA(), fwax.GFWA(fireworks=3)], ids=lambda a: type(a).__name__
)
def test_core_amplitude_is_dynamic(algorithm):
    amplitude, factors = 1.0, set()
    for _, after, info in steps(algorithm):
        assert info.amplitudes[np.argmin(info.fireworks.value)] == pytest.approx(amplitude)
        best = list(pool_of(info))[1].min()
        factors.add(factor := 1.2 if best < info.fireworks.value.min() else 0.9)
        amplitude *= factor
        assert after.swarm.fireworks.value.min() == best
    assert factors == {0.9, 1.2}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [fwax.AFWA(), fwax.MFWA(amplitude_rule="adaptive")], ids=["AFWA", "MFWA"])
def test_adaptive_amplitude_follows_the_nearest_worse_point(algorithm):
    for before, after, info in steps(algorithm):
        x, values = pool_of(info)
        nearest = np.abs(x - x[values.argmin()]).max(axis=1)[values > info.fireworks.value.min()].min()
        assert after.swarm.amplitude == pytest.approx(0.5 * (before.swarm.amplitude + 1.3 * nearest / WIDTH))


def test_gfwa_guides_each_firework_by_its_own_sparks():
    checked = 0
    for _, _, info in steps(fwax.GFWA(fireworks=3)):
        for firework in range(3):
            expected = info.fireworks.x[firework] + guiding_vector(info, firework)[1]
            inside = np.abs(expected) <= 100
            np.testing.assert_allclose(info.guides.x[firework][inside], expected[inside], atol=1e-9)
            checked += inside.sum()
    assert checked > 300


@pytest.mark.slow
def test_gfwa_can_take_its_guide_from_sparks_before_they_are_mapped(monkeypatch):
    """The guide itself is left unmapped here, so that its vector shows."""
    monkeypatch.setattr(fwax.operators, "random_mapping", lambda key, x, domain: x)
    for guide_from, outside in (("mapped", False), ("unmapped", True)):
        # With one spark in each mean, the guiding vector is the best spark less the worst.
        algorithm = fwax.GFWA(sparks=3, sigma=0.1, guide_from=guide_from)
        problem = fwax.Problem(jnp.sum, [(-1, 1)] * 200)
        info = algorithm.step(KEY, algorithm.init(KEY, problem, BUDGET), problem)[1]
        best, worst = (info.sparks.x[pick(info.sparks.value)] for pick in (np.argmin, np.argmax))
        same = np.isclose(info.guides.x[0] - info.fireworks.x[0], best - worst)
        # The first explosion is twice as wide as the box, so both sparks stay inside in a quarter of the coordinates.
        assert same.mean() == pytest.approx(0.25 if outside else 1, abs=0.1)


def test_gfwa_pickled_before_it_had_guide_from_keeps_its_rule():
    old = copy.copy(fwax.GFWA(sigma=0.3))
    del old.__dict__["guide_from"]
    assert pickle.loads(pickle.dumps(old)) == fwax.GFWA(sigma=0.3)


@pytest.mark.slow
def test_coffwa_selects_per_firework_and_restarts_the_crowded():
    fates = set()
    for before, after, info in steps(fwax.CoFFWA(), 100):
        x = np.concatenate([info.fireworks.x, info.sparks.x])
        values, owner = np.append(info.fireworks.value, info.sparks.value), np.append(np.arange(5), info.owner)
        chosen = [np.where(owner == firework, values, np.inf).argmin() for firework in range(5)]
        core = values[chosen].argmin()
        crowded = np.abs(x[chosen] - x[chosen[core]]).max(axis=1) < 10 * after.swarm.amplitude * WIDTH
        crowded[core] = False
        np.testing.assert_array_equal((after.swarm.fireworks.x != x[chosen]).any(axis=1), crowded)
        assert after.nfev - before.nfev == info.sparks.live.sum() + crowded.sum() and after.swarm.amplitude <= 1
        fates.add(int(crowded.sum()))
    assert 4 in fates and len(fates) > 1


@pytest.mark.slow
def test_lotfwa_restarts_those_too_slow_to_catch_up():
    restarts = 0
    for before, after, info in steps(fwax.LoTFWA(), 60):
        values = np.minimum([own_best(info, firework) for firework in range(5)], info.guides.value)
        gains, left = info.fireworks.value - values, (BUDGET - before.nfev - 305) / 305
        lost = (gains > 1e-8) & (gains * left < values - values.min())
        np.testing.assert_allclose(
            after.swarm.amplitude, np.where(lost, 1, info.amplitudes * np.where(gains > 1e-8, 1.2, 0.9))
        )
        np.testing.assert_array_equal(after.swarm.fireworks.value != values, lost)
        restarts += lost.sum()
    assert restarts > 0


@pytest.mark.slow
def test_mgfwa_guides_lie_along_the_vector_from_the_elite_centroid():
    strides = []
    for _, _, info in steps(fwax.MGFWA()):
        assert np.all(
            np.abs(info.sparks.x - info.fireworks.x[info.owner]).max(axis=1) <= info.amplitudes[info.owner] * WIDTH
        )
        for firework, guides in enumerate(info.guides.x.reshape(5, 10, DIM)):
            centroid, vector = guiding_vector(info, firework)
            if np.abs(centroid + 1.5 * vector).max() < 100:
                along = (guides - centroid) @ vector / (vector @ vector)
                np.testing.assert_allclose(guides, centroid + along[:, None] * vector, atol=1e-9)
                strides += along.tolist()
    assert 0 <= min(strides) < 0.05 and 1.45 < max(strides) <= 1.5


@pytest.mark.slow
def test_cultural_beliefs_span_the_best_fifth():
    for _, after, info in steps(fwax.CulturalFWA()):
        x, values = pool_of(info)
        elite = x[np.argsort(values, kind="stable")[: int(0.2 * len(x) + 0.5)]]
        np.testing.assert_allclose(after.swarm.amplitude * WIDTH, np.ptp(elite, axis=0))


@pytest.mark.slow
def test_gpu_fwa_round_is_greedy_steps_and_then_attract_repulse():
    for before, after, info in steps(fwax.GPUFWA(fireworks=6, sparks=4, greedy_steps=3), 10):
        assert after.nfev - before.nfev == 6 * 4 * 3 + 5
        assert np.all(info.fireworks.value <= before.swarm.fireworks.value)
        core, values = info.fireworks.value.argmin(), after.swarm.fireworks.value
        assert values[core] == info.fireworks.value[core]
        np.testing.assert_array_equal(np.delete(values, core), np.delete(info.sparks.value, core))
        np.testing.assert_allclose(after.swarm.amplitude, shares(values - values.min()) + 1e-6)


def test_spso2007_pulls_towards_the_best_of_a_ring():
    for before, after, _ in steps(fwax.SPSO2007()):
        (x, velocity, memory, _), ring = before.swarm, (np.arange(50)[:, None] + [0, -1, 1]) % 50
        guide = memory.x[ring[np.arange(50), memory.value[ring].argmin(axis=1)]]
        pulls, kick = 2.05 * np.stack([memory.x - x, guide - x]), after.swarm.velocity / 0.72984 - velocity
        assert np.all(
            (kick >= np.minimum(pulls, 0).sum(axis=0) - 1e-9) & (kick <= np.maximum(pulls, 0).sum(axis=0) + 1e-9)
        )
        assert np.abs(after.swarm.memory.x).max() <= 100


@pytest.mark.slow
def test_spso2011_radius_is_uniform():
    radii = []
    for before, after, _ in steps(fwax.SPSO2011()):
        x, velocity, memory, links = before.swarm
        informant = np.where(links, memory.value, np.inf).argmin(axis=1)
        alone = (informant == np.arange(40))[:, None]
        centre = (0.5 + np.log(2)) * np.where(alone, (memory.x - x) / 2, (memory.x + memory.x[informant] - 2 * x) / 3)
        jump, size = after.swarm.velocity - velocity / (2 * np.log(2)) - centre, np.linalg.norm(centre, axis=1)
        free = (np.abs(after.swarm.x).max(axis=1) < 100) & (size > 0)
        radii += (np.linalg.norm(jump, axis=1)[free] / size[free]).tolist()
    assert max(radii) <= 1 + 1e-9 and np.mean(radii) == pytest.approx(0.5, abs=0.04)


def test_guided_descent_with_plain_steps_jumps_to_the_guiding_spark():
    for _, after, info in steps(fwax.GuidedDescent(optimizer=optax.sgd(1.0), sparks=50, sigma=0.2), 5):
        np.testing.assert_allclose(after.swarm.centre, info.fireworks.x[0] + guiding_vector(info, 0)[1])
