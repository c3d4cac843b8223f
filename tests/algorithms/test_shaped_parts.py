"""The default algorithm's parts, one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, points
from scipy import optimize

from fwax import operators as ops
from fwax._algorithms.shaped import axial, burn, differential, gaussian, programme, quadratic, walls
from fwax._algorithms.shaped.kind import Landing, Order, Scene, Site, volley_of
from fwax._algorithms.shaped.projection import project
from fwax._algorithms.shaped.readings import Readings
from fwax._algorithms.shaped.terrain import Terrain

pytestmark = pytest.mark.usefixtures("float64")


def box(low, high, dim):
    return Terrain(*(jnp.full(dim, float(value)) for value in (low, high, high - low)), False, (), ())


def scene_of(domain, count, record, used=0, allowance=1e9):
    order = Order(jnp.int32(0), *jnp.array([allowance, 1, 20, 0]))
    return Scene(
        domain, count, False, *jnp.array([1e5, 0]), record, order, burn.new_burn(float)._replace(used=jnp.int32(used))
    )


def landing_of(sparks, foreign=None):
    none, signs = sparks.x[:, :0], burn.Signs(*jnp.zeros(4, bool))
    return Landing(sparks, ops.ranks(sparks.value), Readings(sparks.value, none, none), foreign, signs)


def test_fold_covers_the_box_and_leaves_its_middle_alone():
    domain, x = box(-1, 3, 101), jnp.linspace(-1, 3, 101)
    np.testing.assert_allclose(walls.fold(walls.unfold(x, domain), domain), x, atol=1e-12)
    np.testing.assert_array_equal(walls.fold(x, domain)[6:-6], x[6:-6])
    everywhere = walls.fold(jnp.linspace(-5, 7, 1_201), box(-1, 3, 1))
    assert box(-1, 3, 1).contains(everywhere).all() and np.abs(np.diff(everywhere)).max() < 0.0101


@pytest.mark.parametrize("foreign", [None, np.ones(5, bool)], ids=["own sparks", "late sparks"])
def test_axial_guide_joins_the_moves_that_helped(foreign):
    sparks = points([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3], [4, 0, 0]], [5, 4, 6, 1, 3])
    scene = scene_of(box(0, 9, 3), 5, points([[0, 0, 0]], [5]))
    learnt, _ = jax.jit(axial.learn)(axial.unlit(scene), volley_of(sparks.x), landing_of(sparks, foreign), scene)
    assert learnt.guide.tolist() == [4, 0, 3]


def test_swarm_keeps_the_better_remembers_by_gain_and_drops_its_worst():
    sparks = points([[1], [2], [3]], [1, 4, 7])
    scene = scene_of(box(0, 9, 1), 3, sparks.best(), used=999, allowance=999)
    swarm = differential.unlit(scene, None)
    values = swarm.value.at[:6].set(jnp.array([5.0, 9, 5, 5, 5, 4]))
    swarm = swarm._replace(value=values, size=jnp.int32(6), cursor=jnp.int32(3))
    volley = volley_of(sparks.x, jnp.array([0.2, 0.6, 1]), jnp.array([0.5, 0.5, 1]))
    after, _ = jax.jit(differential.learn)(swarm, volley, landing_of(sparks), scene)
    assert after.value[: after.size].tolist() == [5, 4, 5, 1, 4]
    np.testing.assert_allclose(after.memory[0], [(2 * 0.04 + 0.36) / (2 * 0.2 + 0.6), 0.5])


def test_a_firework_with_several_sparks_takes_the_best_and_first():
    sparks = points(np.arange(8.0)[:, None], [3, 9, 1, 2, 2, 8, 1, 4])
    scene = scene_of(box(0, 9, 1), 8, sparks.best(), used=999)
    swarm = differential.unlit(scene, None)
    swarm = swarm._replace(value=swarm.value + 5, x=swarm.x * 0 - 1, size=jnp.int32(4))
    after, _ = jax.jit(differential.learn)(swarm, volley_of(sparks.x), landing_of(sparks), scene)
    assert after.x[:4, 0].tolist() == [4, -1, 2, 3]


def test_a_gaussian_firework_learns_the_same_from_positions_alone():
    scene = scene_of(box(-9, 9, 4), 8, points([[1, 2, 3, 4]], [0]))
    firework = gaussian.light(gaussian.unlit(scene, None), Site(jnp.zeros(4), jnp.linspace(0.01, 0.04, 4)), scene)

    @jax.jit
    def learnt(key, foreign):
        x = gaussian.throw(KEY, firework, scene).x
        landing = landing_of(ops.Points(x, x @ np.arange(4.0), jnp.ones(8, bool)), jnp.full(8, foreign))
        return gaussian.learn(firework, gaussian.throw(key, firework, scene), landing, scene)[0]

    own, late = learnt(KEY, False), learnt(jax.random.key(1), True)
    np.testing.assert_allclose(late.centre, own.centre, atol=1e-12)
    np.testing.assert_allclose(late.shape, own.shape, atol=1e-12)


@pytest.mark.parametrize("count", [64, 65])
def test_a_large_batch_teaches_the_same_pair_by_pair(count):
    scene = scene_of(box(-9, 9, 9), count, points([np.zeros(9)], [0]))
    firework = gaussian.light(gaussian.unlit(scene, None), Site(jnp.zeros(9), jnp.linspace(0.01, 0.4, 9)), scene)

    @jax.jit
    def learnt(foreign):
        volley = gaussian.throw(KEY, firework, scene)
        sparks = ops.Points(volley.x, (volley.x - 1) ** 2 @ np.arange(9.0), jnp.arange(count) < 60)
        return gaussian.learn(firework, volley, landing_of(sparks, foreign), scene)[0]

    by_pairs, by_sparks = learnt(None), learnt(np.zeros(count, bool))
    np.testing.assert_allclose(by_pairs.centre, by_sparks.centre, atol=1e-12)
    np.testing.assert_allclose(by_pairs.shape, by_sparks.shape, atol=1e-12)


def test_a_gaussian_firework_that_set_the_record_is_resumed_there():
    scene = scene_of(box(-9, 9, 2), 6, points([[1, 2]], [3]))
    leader = gaussian.unlit(scene, None)._replace(amplitude=jnp.array(0.07), best=jnp.array(3.0))
    elsewhere = gaussian.light(leader, Site(jnp.zeros(2), jnp.full(2, 0.2)), scene)
    again = gaussian.light(elsewhere, Site(scene.record.x[0], jnp.full(2, 0.2)), scene)
    assert (elsewhere.amplitude, again.amplitude) == (0.2, 0.07)


@pytest.mark.parametrize(("record", "hopeless"), [(-50, False), (-70, True)])
def test_loser_out(record, hopeless):
    """It gains 1 in a window and its spread is 1, so in 30 windows it may hope to go from 0 to -60."""
    state = burn.new_burn(float)._replace(earlier=jnp.array([2.0, 1.0]), window=jnp.array(3.0))
    sparks = points([[0], [0], [0]], [0, 1, 8])
    assert jax.jit(burn.follow)(state, sparks, jnp.arange(3), record, 30.0)[1].hopeless == hopeless


def next_order(spent, bests, remaining, unrefined=False, constrained=False):
    spent, bests = jnp.array(spent, np.int32), jnp.array(bests, float)
    accounts = programme.Accounts(
        spent, jnp.sign(spent), bests, jnp.zeros(6, bool), jnp.bool_(unrefined), jnp.bool_(True)
    )
    rules, scene = programme.usual_rules(10, True, constrained, False), scene_of(box(0, 1, 10), 10, points([[0]], [0]))
    return jax.jit(programme.next_order)(accounts, rules, float(remaining), scene)


@pytest.mark.parametrize("unrefined", [False, True])
def test_the_last_evaluations_go_to_an_unrefined_record(unrefined):
    assert (next_order([15_000] * 6, [1] * 6, 9_000, unrefined).role == programme.REFINING) == unrefined


@pytest.mark.parametrize(("patient_best", "long"), [(0, False), (5, True)])
def test_a_swarm_gets_a_long_life_unless_a_patient_firework_leads(patient_best, long):
    order = next_order([5_000, 0, 5_000, 0, 500, 900], [3, 9, patient_best, 9, 2, 4], 88_000)
    assert order.role == programme.SWARM and (order.allowance > 40_000) == long


@pytest.mark.parametrize("constrained", [False, True])
def test_under_constraints_a_model_follows_up_another_kind(constrained):
    order = next_order([5_000, 0, 0, 0, 500, 50_000], [1, 9, 9, 9, 2, 4], 40_000, constrained=constrained)
    assert (order.role == programme.GUIDED) == constrained


def test_a_fit_recovers_a_quadratic_and_leaves_out_what_it_should():
    rng = np.random.default_rng(0)
    s, slope, curvature = rng.normal(size=(40, 3)), rng.normal(size=3), np.cov(rng.normal(size=(3, 5)))
    values = 2 + s @ slope + np.sum(s @ curvature * s, axis=1) / 2
    values[0], trust = 1e9, np.r_[0.0, np.ones(39)]
    model, _ = jax.jit(quadratic.fit)(s, values[None], trust, np.zeros((1, 3, 3)), np.zeros((3, 3)))
    np.testing.assert_allclose(model.slope[0], slope, atol=1e-3)
    np.testing.assert_allclose(model.curvature[0], curvature, atol=1e-3)


def test_projection_agrees_with_scipy():
    rng, give = np.random.default_rng(0), np.full(9, 1e-14)
    projected = jax.jit(lambda *given: project(*given, give, jnp.zeros(9))[0])
    for _ in range(20):
        point, rows, (low, high) = 3 * rng.normal(size=4), rng.normal(size=(9, 4)), rng.random((2, 9)) * [[-1], [1]]
        limits = optimize.LinearConstraint(rows, low, high)
        found = optimize.minimize(
            lambda y, to: np.sum((y - to) ** 2), np.zeros(4), point, constraints=limits, tol=1e-12
        )
        np.testing.assert_allclose(projected(point, rows, low, high), found.x, atol=1e-5)
