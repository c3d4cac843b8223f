"""Every speed trick against the plain form that it stands for, on seeded random inputs full of ties."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, box, points
from scipy import stats

from fwax import operators as ops
from fwax._base.layout import row_by_masking, row_by_slicing
from fwax._base.stream import fast_key
from fwax.operators import _explosion, _ranking
from fwax.operators._selection import best_of_batches


@pytest.mark.parametrize("size", [1, 7, 101, 200, 1500])
def test_ranks_minima_and_sums(size):
    rng = np.random.default_rng(size)
    values, groups = rng.integers(0, 9, size).astype(np.float32), rng.integers(0, 3, size)
    assert jax.jit(ops.lowest)(values) == np.argmin(values)
    for least in map(jax.jit, (_ranking.least, _ranking.least_in_one_pass, _ranking.least_in_two_passes)):
        assert least(values) == (values.min(), values.argmin())
    np.testing.assert_array_equal(jax.jit(_ranking.running_sum)(values), np.cumsum(values))
    within = np.zeros(size)
    for group in set(groups):
        within[groups == group] = stats.rankdata(values[groups == group], "ordinal") - 1
    forms = ops.ranks, _ranking.ranks_by_sorting, _ranking.ranks_by_counting, _ranking.ranks_by_comparing
    for ranks in map(jax.jit, forms):
        np.testing.assert_array_equal(ranks(values, None), stats.rankdata(values, "ordinal") - 1)
        np.testing.assert_array_equal(ranks(values, groups), within)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_ranks_of_every_sort_of_float(dtype, float64):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    sizes = np.array([0, limits.tiny, 1, 1 + limits.eps, limits.max, np.inf], dtype)
    values = rng.choice(np.append(sizes, -sizes), (3, 77))
    np.testing.assert_array_equal(jax.vmap(ops.ranks)(values), stats.rankdata(values, "ordinal", axis=1) - 1)


@pytest.mark.parametrize("mask", ["all", "half"])
@pytest.mark.parametrize("even", [True, False])
def test_explosion_equals_the_formula(mask, even):
    key, domain = fast_key(KEY), ops.Domain(jnp.array([-1.0, 0, 5]), jnp.array([1.0, 10, 5]))
    centres, amplitudes = jnp.array([[0.9, 5, 5], [0, 1, 5]]), jnp.array([0.1, 0.6])
    slots = ops.even_slots(2, 8) if even else ops.counted_slots(jnp.array([3, 11]), 16)
    offset_key, mask_key, mapping_key = jax.random.split(key, 3)
    steps = amplitudes[slots.owner, None] * domain.width * jax.random.uniform(offset_key, (16, 3), minval=-1)
    plain = centres[slots.owner] + steps * ops.dimension_mask(mask_key, (16, 3), mask)
    found = ops.explode(key, centres, amplitudes, slots, domain, mask=mask)
    np.testing.assert_allclose(found, ops.random_mapping(mapping_key, plain, domain), atol=1e-5)


@pytest.mark.parametrize(("mask", "shared_offset"), [("all", False), ("half", False), ("count", True)])
@pytest.mark.parametrize("slots", [ops.even_slots(2, 100), ops.Slots(np.arange(200) % 2, np.ones(200, bool))])
def test_an_accelerator_throws_the_sparks_that_a_cpu_does(mask, shared_offset, slots):
    rule = {"mask": mask, "shared_offset": shared_offset, "mapping": ops.random_mapping, "draw": "uniform"}
    throw = functools.partial(_explosion.plain_explosion, **rule)
    operands = jax.random.split(fast_key(KEY), 3), jnp.eye(2, 3), jnp.array([[0.25], [0.5]]), box(-1, 1, 3)
    forms = _explosion.explosion_by_points, _explosion.explosion_in_long_rows
    np.testing.assert_array_equal(*(jax.jit(functools.partial(form, throw, slots))(*operands) for form in forms))


@pytest.mark.slow
@pytest.mark.parametrize("select", [ops.archive_selection, ops.shifted_selection])
def test_an_accelerator_thins_a_front_as_a_cpu_does(select, request):
    angles = np.random.default_rng(0).uniform(0, np.pi / 2, (8, 60)).astype(np.float32)
    fronts = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    expected = jax.vmap(lambda front: select(front, 20))(fronts)
    request.getfixturevalue("loops_in_blocks")
    np.testing.assert_array_equal(jax.vmap(lambda front: select(front, 20))(fronts), expected)
    np.testing.assert_array_equal(select(jnp.asarray(fronts[0]), 20), expected[0])


@pytest.mark.parametrize("row_of", [row_by_masking, row_by_slicing])
def test_a_row_is_untouched_by_the_others(row_of):
    tables = np.array([[np.nan, 1], [-np.inf, -2], [3, np.inf]], np.float32), np.array([True, False, True])
    tables += (np.array([2**32 - 1, 0, 7], np.uint32),)
    for table, found in zip(tables, jax.vmap(row_of, (None, 0))(tables, jnp.arange(3)), strict=True):
        np.testing.assert_array_equal(found, table, strict=True)


def test_the_best_of_some_batches_is_that_of_the_joined_pool():
    def both(values):
        pool = ops.Points(jnp.arange(42.0).reshape(21, 2), values, values != 1)
        batches = [pool.take(np.arange(*ends)) for ends in ((0, 1), (1, 19), (19, 21))]
        selected = ops.elite_random_selection(KEY, pool, 1)
        return (best_of_batches(batches), selected), (pool.take(selected), selected)

    found, expected = jax.jit(jax.vmap(both))(np.random.default_rng(0).integers(0, 12, (200, 21)).astype(np.float32))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert {0, 1, 20} <= set(expected[1][:, 0].tolist())


@pytest.mark.parametrize("key", [KEY, fast_key(KEY)], ids=["jax", "fast"])
def test_keys_and_draws_do_not_depend_on_their_layout(key):
    apart = [jax.random.key_data(jax.random.fold_in(key, index)) for index in range(3)]  # as a GPU makes them
    np.testing.assert_array_equal(apart, jax.random.key_data(jax.random.split(key, 3)))
    np.testing.assert_array_equal(jax.random.bits(key, (20, 30)).ravel(), jax.random.bits(key, (600,)))


@pytest.mark.parametrize("amplitudes", [[0.01, 0.04], [0.01, 0.06], [0.5, 0.9]])
def test_a_large_explosion_is_mapped_whenever_it_can_stray(amplitudes):
    key, domain, centres = fast_key(KEY), box(-1, 1, 8), jnp.zeros((1, 8)).at[0, 5].set(-0.9)

    def both(amplitude):
        explode = functools.partial(ops.explode, key, centres, amplitude, ops.even_slots(1, 400), domain)
        return explode(), ops.random_mapping(jax.random.split(key, 3)[2], explode(mapping=None), domain)

    np.testing.assert_allclose(*jax.vmap(both)(jnp.array(amplitudes)), atol=1e-6)
    np.testing.assert_allclose(*both(amplitudes[1]), atol=1e-6)


def test_a_large_explosion_has_a_gradient():
    def mean(centres):
        return ops.explode(fast_key(KEY), centres, 0.01, ops.even_slots(1, 400), box(-1, 1, 8)).mean(axis=0).sum()

    np.testing.assert_allclose(jax.grad(mean)(jnp.zeros((1, 8))), 1, rtol=1e-5)


def test_many_wide_draws_begin_as_few_do(float64):
    few, many = (jax.random.uniform(fast_key(KEY), (size,), np.float64) for size in (10, 1000))
    np.testing.assert_array_equal(many[:10], few)


def test_even_and_counted_slots_agree():
    rng = np.random.default_rng(0)
    sparks, fireworks = points(rng.normal(size=(30, 4)), rng.integers(0, 6, 30)), points(np.zeros((3, 4)), [0, 3, 9])
    even, counted = ops.even_slots(3, 10), ops.counted_slots(jnp.full(3, 10), 30)
    for rule in (
        lambda slots: ops.guiding_vector(sparks, slots, 3),
        lambda slots: ops.elite_centroid(sparks, slots, 3),
        lambda slots: ops.independent_selection(fireworks, sparks, slots).x,
    ):
        np.testing.assert_allclose(rule(even), rule(counted), atol=1e-6)


def test_count_mask_has_a_uniform_count_and_no_favourite_coordinate():
    mask = np.asarray(ops.dimension_mask(KEY, (20_000, 6), "count"))
    assert stats.chisquare(np.bincount(mask.sum(axis=1))[1:]).pvalue > 1e-3 and mask.any(axis=1).all()
    assert stats.chisquare(mask.sum(axis=0)).pvalue > 1e-3


@pytest.mark.parametrize("rule", ["distance", "fitness", "elite-random"])
def test_selections_draw_with_the_papers_probabilities(rule):
    x, values = np.array([[0, 0], [1, 0], [0, 9], [3, 3], [5, 5]], float), np.array([4, 1, 9, 2, 99], float)
    pool = points(x, values)._replace(live=jnp.arange(5) < 4)
    chosen, weights = {
        "distance": (
            ops.distance_selection(KEY, pool, 20_000, box(0, 9, 2)),
            np.linalg.norm(x[:4, None] - x[:4], axis=2).sum(1),
        ),
        "fitness": (ops.fitness_selection(KEY, pool, 20_000), 9 - values[:4]),
        "elite-random": (ops.elite_random_selection(KEY, pool, 20_000), np.ones(4)),
    }[rule]
    assert chosen[0] == 1
    np.testing.assert_allclose(np.bincount(chosen, minlength=4) / 20_000, weights / weights.sum(), atol=0.012)


def plain_dominance(values):
    return (values[:, None] <= values).all(axis=2) & (values[:, None] < values).any(axis=2)


@pytest.mark.parametrize("seed", range(3))
def test_strength_fitness_is_spea2s(seed):
    values = np.random.default_rng(seed).random((30, 3))
    dominates = plain_dominance(values)
    raw = dominates.sum(axis=1) @ dominates
    scaled = values / np.ptp(values[raw == 0], axis=0)
    fifth = np.sort(np.linalg.norm(scaled[:, None] - scaled, axis=2), axis=1)[:, 5]
    np.testing.assert_allclose(ops.strength_fitness(jnp.asarray(values)), raw + 1 / (fifth + 2), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_archive_thinning_equals_measuring_afresh_each_time(seed):
    first = np.sort(np.random.default_rng(seed).random(40))
    values, kept = np.stack([first, 1 - first**2], axis=1), list(range(40))
    scaled = values / np.ptp(values, axis=0)
    while len(kept) > 12:
        gaps = np.sort(np.linalg.norm(scaled[kept][:, None] - scaled[kept], axis=2), axis=1)[:, 1:3]
        kept.pop(min(range(1, len(kept) - 1), key=lambda row: tuple(gaps[row])))
    assert sorted(ops.archive_selection(jnp.asarray(values), 12).tolist()) == kept
