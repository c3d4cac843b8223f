"""The default algorithm's parts, one at a time."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, points
from scipy import optimize

import fwax
from fwax import kinds
from fwax import operators as ops
from fwax._algorithms.shaped import life, programme, timetable
from fwax.kinds import Context, Sparks, Start
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gaussian import walls
from fwax.kinds._guided import quadratic
from fwax.kinds._guided.projection import project
from fwax.kinds._outputs import Outputs

pytestmark = pytest.mark.usefixtures("float64")
AXIAL, DIFFERENTIAL, GAUSSIAN = kinds.Axial(), kinds.Differential(), kinds.Gaussian()
GUIDED_PLACE, DIFFERENTIAL_PLACE, REFINING_PLACE = 0, 3, 4


def box(low, high, dim):
    return ScaledDomain(*(jnp.full(dim, float(value)) for value in (low, high, high - low)), False, False, (), ())


def context_of(domain, count, best, used=0, allowance=1e9):
    used, no = jnp.int32(used), jnp.bool_(False)
    return Context(domain, count, jnp.array(1e5), best, jnp.array(float(allowance)), used, used, no, no, (0, 0), 0.0)


def told(batch, notes, foreign=None):
    none = batch.x[:, :0]
    return Sparks(*batch, ops.ranks(batch.value), Outputs(batch.value, none, none), notes, foreign)


@pytest.mark.slow
def test_fold_covers_the_box_and_leaves_its_middle_alone():
    domain, x = box(-1, 3, 101), jnp.linspace(-1, 3, 101)
    np.testing.assert_allclose(walls.fold(walls.unfold(x, domain), domain), x, atol=1e-12)
    np.testing.assert_array_equal(walls.fold(x, domain)[6:-6], x[6:-6])
    everywhere = walls.fold(jnp.linspace(-5, 7, 1_201), box(-1, 3, 1))
    assert box(-1, 3, 1).contains(everywhere).all() and np.abs(np.diff(everywhere)).max() < 0.0101


@pytest.mark.parametrize("foreign", [None, np.ones(5, bool)], ids=["own sparks", "late sparks"])
def test_axial_guide_joins_the_moves_that_helped(foreign):
    sparks = points([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3], [4, 0, 0]], [5, 4, 6, 1, 3])
    context = context_of(box(0, 9, 3), 5, points([[0, 0, 0]], [5]))
    learnt, _ = jax.jit(AXIAL.tell)(AXIAL.init(None, context), told(sparks, np.zeros(5, bool), foreign), context)
    assert learnt.guide.tolist() == [4, 0, 3]


def population_after(dim, values, to_beat, crossovers, cursor):
    """Members with the value 0, at the end of their allowance, meet sparks that lie at their own numbers.

    With 15 variables they are a ring of twelve, and with one they are a steady population of four.
    """
    sparks = points(np.tile(np.arange(len(values), dtype=float)[:, None], dim), values)
    context = context_of(box(-1, 99, dim), len(values), points([[-1] * dim], [0]), used=47_999, allowance=47_999)
    state = DIFFERENTIAL.init(Start(jnp.zeros(dim), jnp.ones(dim)), context)
    state = state._replace(value=0 * state.value, cursor=jnp.int32(cursor))
    notes = jnp.array(to_beat), jnp.array([[0.5] * len(values), crossovers])
    return jax.jit(DIFFERENTIAL.tell)(state, told(sparks, notes), context)[0]


def test_successes_replace_the_oldest_members_however_good_and_teach_by_gain():
    after = population_after(15, [4, 7, 1], [5.0, 5, 5], [0.6, 1, 0.2], cursor=11)
    assert after.value[:12].tolist() == [4, *[0] * 10, 1] and after.cursor == 1
    np.testing.assert_allclose(after.means[1], 0.7 * 0.8 + 0.3 * (2 * 0.04 + 0.36) / (2 * 0.2 + 0.6))
    np.testing.assert_allclose(after.success_rate, 0.5 * 3 / 12 * 2 / 3)


def test_of_more_successes_than_members_the_best_enter():
    after = population_after(15, np.arange(80.0)[::-1], [99.0] * 80, [0.5] * 80, cursor=0)
    assert after.x[:13, 0].tolist() == [*range(79, 67, -1), -1]


def test_each_member_of_a_steady_population_gives_way_to_its_best_successful_spark():
    after = population_after(1, [-1, -4, 1, 3, -2, -3, 2, -5], [0.0] * 8, [0.5] * 8, cursor=1)
    assert after.x[:5, 0].tolist() == [7, 4, 1, -1, -1] and after.value[:4].tolist() == [-5, -2, -4, 0]


@pytest.mark.slow
def test_a_population_begins_within_the_scale():
    seen, algorithm = [], fwax.ShapedFWA(kinds=[DIFFERENTIAL])
    terms = {"x0": np.full(3, 7.0), "scale": 0.1, "algorithm": algorithm, "budget": 40}
    fwax.minimize(lambda x: seen.append(x - 7) or float(seen[-1] @ seen[-1]), [(-1e6, 1e6)] * 3, **terms)
    assert 0.05 < np.abs(seen[-20:]).mean() < 0.2


@pytest.mark.slow
def test_a_gaussian_firework_learns_the_same_from_positions_alone():
    context = context_of(box(-9, 9, 4), 8, points([[1, 2, 3, 4]], [0]))
    state = GAUSSIAN.init(Start(jnp.zeros(4), jnp.linspace(0.01, 0.04, 4)), context)

    @jax.jit
    def learnt(key, foreign):
        x, notes = GAUSSIAN.ask(KEY, state, context).x, GAUSSIAN.ask(key, state, context).notes
        sparks = told(ops.Points(x, x @ np.arange(4.0), jnp.ones(8, bool)), notes, jnp.full(8, foreign))
        return GAUSSIAN.tell(state, sparks, context)[0].normal

    own, late = learnt(KEY, False), learnt(jax.random.key(1), True)
    np.testing.assert_allclose(late.centre, own.centre, atol=1e-12)
    np.testing.assert_allclose(late.shape, own.shape, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("count", [64, 65])
def test_a_large_batch_teaches_the_same_pair_by_pair(count):
    context = context_of(box(-9, 9, 9), count, points([np.zeros(9)], [0]))
    state = GAUSSIAN.init(Start(jnp.zeros(9), jnp.linspace(0.01, 0.4, 9)), context)

    @jax.jit
    def learnt(foreign):
        x, notes, *_ = GAUSSIAN.ask(KEY, state, context)
        batch = ops.Points(x, (x - 1) ** 2 @ np.arange(9.0), jnp.arange(count) < 60)
        return GAUSSIAN.tell(state, told(batch, notes, foreign), context)[0].normal

    by_pairs, by_sparks = learnt(None), learnt(np.zeros(count, bool))
    np.testing.assert_allclose(by_pairs.centre, by_sparks.centre, atol=1e-12)
    np.testing.assert_allclose(by_pairs.shape, by_sparks.shape, atol=1e-12)


def test_a_gaussian_firework_that_found_the_best_point_is_resumed_there():
    context = context_of(box(-9, 9, 2), 6, points([[1, 2]], [3]))
    leader = GAUSSIAN.init(Start(jnp.ones(2), jnp.full(2, 0.07)), context)._replace(best=jnp.array(3.0))
    elsewhere = GAUSSIAN.relight(leader, Start(jnp.zeros(2), jnp.full(2, 0.2)), context)
    again = GAUSSIAN.relight(elsewhere, Start(context.best.x[0], jnp.full(2, 0.2)), context)
    assert (elsewhere.normal.amplitude, again.normal.amplitude) == (0.2, 0.07)


@pytest.mark.parametrize(("record", "hopeless"), [(-50, False), (-70, True)])
def test_loser_out(record, hopeless):
    """It gains 1 in a window and its spread is 1, so in 30 windows it may hope to go from 0 to -60."""
    before = life.new_life(float)._replace(earlier=jnp.array([1.0, 2.0]))
    values = life.best_and_median(jnp.array([8.0, 0, 1]), jnp.array([2, 0, 1]), jnp.int32(3))
    assert jax.jit(life.follow)(before, values, 3, 3.0, record, 30.0)[1] == hopeless


def next_order(spent, bests, remaining, unsettled=False, constraints=False, budget=1e5):
    """`spent` and `bests` are those of the guided, quick, patient, differential and refining kinds."""
    spent, bests = jnp.array(spent, np.int32), jnp.array(bests, float)
    none = jnp.zeros(5, bool)
    listed = kinds.default(10, constraints=constraints)[:5]
    accounts = programme.Accounts(spent, jnp.sign(spent), bests, none, none, *jnp.array([unsettled, True]))
    context = replace(context_of(box(0, 1, 10), 10, points([[0]], [0])), budget=jnp.array(budget))
    terms = programme.terms_of(listed, 10, 10, context.budget)
    return jax.jit(
        lambda: programme.next_order(accounts, terms, programme.News(jnp.array(float(remaining))), context)
    )()


@pytest.mark.parametrize("unsettled", [False, True])
def test_the_last_evaluations_go_to_an_unsettled_best_point(unsettled):
    assert (next_order([15_000] * 5, [1] * 5, 9_000, unsettled).kind == REFINING_PLACE) == unsettled


@pytest.mark.parametrize(
    ("bests", "budget", "share"),
    [([4, 2, 3], 1e5, 0.94), ([4, 2, 3], 5e4, 0.47), ([0, 3, 2], 1e5, 0.125), ([4, 3, 2], 1e5, 0.125)],
)
def test_a_long_life_grows_with_the_budget_unless_a_guided_or_patient_firework_leads(bests, budget, share):
    order = next_order([9_000, 5_000, 5_000, 0, 0], [*bests, 9, 9], 40_000, budget=budget)
    assert order.kind == DIFFERENTIAL_PLACE and order.allowance == pytest.approx(share * 40_000)


@pytest.mark.parametrize("constraints", [False, True])
def test_under_constraints_a_model_follows_up_another_kind(constraints):
    order = next_order([50_000, 5_000, 0, 0, 0], [4, 1, 9, 9, 9], 40_000, constraints=constraints)
    assert (order.kind == GUIDED_PLACE) == constraints


def test_the_timetable_holds_back_only_costly_kinds_and_opens_ever_more_rarely():
    context = context_of(box(0, 1, 4), 8, points([[0]], [0]))
    terms, spent = programme.terms_of(kinds.default(4), 4, 8, context.budget), np.arange(0, 100_000, 100.0)
    waits = jax.vmap(lambda spent: timetable.must_wait(terms, context.budget - spent, context))(spent)
    is_open = ~np.asarray(waits[:, GUIDED_PLACE])
    assert not waits[:, 1:].any() and 0.3 < is_open.mean() < 0.55
    np.testing.assert_allclose(spent[1:][is_open[1:] & ~is_open[:-1]], 4_000 * 2 ** np.arange(5), atol=100)
    assert not timetable.must_wait(terms, 100.0, replace(context, budget=jnp.array(800.0))).any()


def test_a_fit_recovers_a_quadratic_and_leaves_out_what_it_should():
    rng = np.random.default_rng(0)
    s, slope, curvature = rng.normal(size=(40, 3)), rng.normal(size=3), np.cov(rng.normal(size=(3, 5)))
    values = 2 + s @ slope + np.sum(s @ curvature * s, axis=1) / 2
    values[0], trust = 1e9, np.r_[0.0, np.ones(39)]
    model, _ = jax.jit(quadratic.fit)(s, values[None], trust, np.zeros((1, 3, 3)), np.zeros((3, 3)))
    np.testing.assert_allclose(model.slope[0], slope, atol=1e-3)
    np.testing.assert_allclose(model.curvature[0], curvature, atol=1e-3)


@pytest.mark.parametrize("count", [4, 9], ids=["walls", "constraints"])
def test_projection_agrees_with_scipy(count):
    rng, give = np.random.default_rng(0), np.full(count, 1e-14)
    projected = jax.jit(lambda *given: project(*given, give, jnp.zeros(count))[0])
    for _ in range(20):
        point, rows = 3 * rng.normal(size=4), rng.normal(size=(count, 4))
        low, high = rng.random((2, count)) * [[-1], [1]]
        limits = optimize.LinearConstraint(rows, low, high)
        found = optimize.minimize(
            lambda y, to: np.sum((y - to) ** 2), np.zeros(4), point, constraints=limits, tol=1e-12
        )
        np.testing.assert_allclose(projected(point, rows, low, high), found.x, atol=1e-5)
