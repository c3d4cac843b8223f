"""Each part of the default algorithm, on a problem that needs it."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, box, points
from scipy import stats

import fwax
from fwax import operators as ops
from fwax._algorithms.shaped import axial, burn, differential, gaussian, programme

pytestmark = pytest.mark.usefixtures("float64")
ROTATION = stats.ortho_group.rvs(10, random_state=0)


def rastrigin(z):
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))


def landscapes(x, kind, units):
    z = x / units - np.linspace(-3, 3, 10)
    ellipsoid = np.logspace(0, 6, 10) @ (ROTATION @ z) ** 2
    return jnp.stack([ellipsoid, rastrigin(z), rastrigin(ROTATION @ z), jnp.sum(x / units + 5)])[kind]


def errors(kind, budget, units=1.0):
    units = np.broadcast_to(units, 10)
    problem = fwax.Problem(landscapes, fwax.Box(-5 * units, 5 * units), args=(kind, units))
    return np.asarray(fwax.run_many(KEY, problem, "shaped", budget, runs=5, target=1e-9).fun)


@pytest.mark.parametrize("units", [1.0, np.logspace(-9, 9, 10)], ids=["plain", "mixed units"])
def test_learns_a_rotated_valley(units):
    assert errors(0, 7_000, units).max() < 1e-8


def test_solves_separable_ripples():
    assert errors(1, 40_000).max() < 1e-8


def test_sees_through_rotated_ripples():
    assert np.median(errors(2, 100_000)) < 1


def test_reaches_a_corner():
    assert errors(3, 4_000).max() < 1e-8


def test_memory_is_linear_in_many_variables():
    def largest_array(dim):
        state = jax.eval_shape(lambda: fwax.ShapedFWA().init(KEY, fwax.Problem(jnp.sum, fwax.Box(0, 1, (dim,))), 9))
        return max(leaf.size for leaf in jax.tree.leaves(state))

    assert largest_array(10_000) == 10 * largest_array(1_000)


def test_diagonal_shape_learns_scales():
    scales = np.logspace(0, 4, 250)
    problem = fwax.Problem(lambda x: scales @ (x - 1.5) ** 2, [(-5, 5)] * 250)
    assert fwax.run(KEY, problem, "shaped", 80_000, target=1e-6).fun < 1e-6


def test_batch_size_sets_every_ask():
    search = fwax.AskTell([(-5, 5)] * 5, fwax.ShapedFWA(batch_size=51), budget=51 * 99)
    while not search.done:
        x = search.ask()
        assert len(x) == 51
        search.tell(np.abs(x - 1).sum(axis=1))
    assert search.result.fun < 1e-4


def test_fold_covers_the_box_and_leaves_its_middle_alone():
    domain, x = box(-1, 3, 1), jnp.linspace(-1, 3, 101)[:, None]
    np.testing.assert_allclose(gaussian.fold(gaussian.unfold(x, domain), domain), x, atol=1e-12)
    np.testing.assert_array_equal(gaussian.fold(x[6:-6], domain), x[6:-6])
    everywhere = gaussian.fold(jnp.linspace(-30, 30, 6_001)[:, None], domain)
    assert domain.contains(everywhere).all() and np.abs(np.diff(everywhere, axis=0)).max() < 0.0101


def test_axial_guide_joins_the_moves_that_helped():
    sparks = points([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3], [4, 0, 0]], [5, 4, 6, 1, 3])
    moves, firework = axial.Moves(jnp.array([0, 1, 2, 0]), jnp.zeros(4, bool)), axial.light(jnp.zeros(3))
    assert axial.learn(firework, moves, sparks, points([[9, 9, 9]], [5]))[0].guide.tolist() == [4, 0, 3]
    assert axial.learn(firework, moves, sparks, points([[9, 9, 9]], [0]))[0].guide.tolist() == [9, 9, 9]


def test_swarm_keeps_the_better_remembers_by_gain_and_drops_its_worst():
    swarm = differential.unlit(box(0, 9, 1))
    size, values = jnp.int32(6), swarm.value.at[:6].set(jnp.array([5, 9, 5, 5, 5, 4]))
    swarm = swarm._replace(value=values, size=size, first_size=size, unborn=jnp.int32(0), cursor=jnp.int32(3))
    trial = differential.Trial(jnp.array([3, 4, 5]), jnp.array([[0.2, 0.5], [0.6, 0.5], [1, 1]]))
    after = differential.learn(swarm, trial, points([[1], [2], [3]], [2, 4, 7]), jnp.array(1.0), active=True)
    assert after.value[: after.size].tolist() == [5, 4, 5, 2, 4]
    np.testing.assert_allclose(after.memory[0], [(3 * 0.04 + 0.36) / (3 * 0.2 + 0.6), 0.5])


@pytest.mark.parametrize(("record", "hopeless"), [(-50, False), (-70, True)])
def test_loser_out(record, hopeless):
    """It gains 1 in a window and its spread is 1, so in 30 windows it may hope to go from 0 to -60."""
    state = burn.new_burn(points([[0]], [1]), True)._replace(earlier=jnp.array([2.0, 1.0]))
    sparks = points([[0], [0], [0]], [0, 1, 8])
    assert burn.follow(state, sparks, ops.ranks(sparks.value), 3, record, horizon=30)[1].hopeless == hopeless


def test_a_valley_that_runs_into_a_corner_is_no_trap():
    problem = fwax.Problem(lambda x: (x[0] + x[1] - 2) ** 2 + 1e6 * (x[0] - x[1]) ** 2, [(-5, 5)] * 2)
    assert fwax.run_many(KEY, problem, "shaped", 2_000, runs=100, x0=[5, 5]).fun.max() < 1e-8


def test_under_random_ranks_the_scaled_path_is_standard_normal():
    domain = box(-1e3, 1e3, 10)

    def squared_lengths(key, hasty):
        def generation(firework, key):
            throw_key, rank_key = jax.random.split(key)
            z = gaussian.throw(throw_key, firework, 10, domain)[1].z
            learnt = gaussian.learn(firework, z, jax.random.permutation(rank_key, 10), jnp.ones(()), hasty, domain)
            return firework._replace(step_path=learnt.step_path), jnp.linalg.norm(learnt.step_path) ** 2

        return jax.lax.scan(generation, gaussian.light(jnp.zeros(10), 1e-3, domain), jax.random.split(key, 20_000))[1]

    hasty, scaled = jax.vmap(squared_lengths, (None, 0))(KEY, jnp.array([True, False])).mean(axis=1) / 10
    assert hasty < 0.8 and scaled == pytest.approx(1, abs=0.03)


def test_a_large_batch_gets_as_many_hasty_generations(monkeypatch):
    """At D = 10 the usual batch is 10, so the rule's 300 D / B0 is 300."""
    seen, learn = [], gaussian.learn

    def watched(firework, z, places, patience, hasty, domain):
        jax.debug.callback(lambda now: seen.append(bool(now)), hasty, ordered=True)
        return learn(firework, z, places, patience, hasty, domain)

    monkeypatch.setattr(gaussian, "learn", watched)
    # An objective of its own, so that no other test shares the patched program.
    algorithm, problem = fwax.ShapedFWA(batch_size=200), fwax.Problem(lambda x: x @ x, [(-5, 5)] * 10)
    state, step = algorithm.init(KEY, problem, 10**6), jax.jit(lambda state: algorithm.step(KEY, state, problem))
    for generations in (300, 301):
        burnt = state.swarm.burn._replace(used=jnp.full_like(state.swarm.burn.used, generations * 200))
        step(dataclasses.replace(state, swarm=state.swarm._replace(burn=burnt)))
    jax.effects_barrier()
    assert seen == [True, False]


@pytest.mark.parametrize("unrefined", [False, True])
def test_a_refining_firework_waits_for_a_record_to_refine(unrefined):
    arena = SimpleNamespace(domain=box(0, 1, 10), budget=1e5, remaining=1e4)
    accounts = programme.new_accounts(float)._replace(spent=jnp.array([9, 0, 9, 9, 9]) * 9_999, unrefined=unrefined)
    assert (programme.next_order(accounts, programme.Rules(), 10, arena).kind == programme.REFINING) == unrefined
