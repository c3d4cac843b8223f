"""Seeded property tests of the rules that move points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, box, points
from scipy import stats

from fwax import operators as ops
from fwax._base.stream import fast_key

WIDE = box(-1000, 1000, 6)
PARENTS, BEST = jnp.tile(jnp.arange(1.0, 7), (4_000, 1)), jnp.full(6, -3.0)


@pytest.mark.parametrize("mapping", [ops.random_mapping, ops.modulo_mapping, ops.wrap_mapping])
@pytest.mark.parametrize("seed", range(3))
def test_mappings_bring_strays_home_and_leave_the_rest(mapping, seed):
    rng = np.random.default_rng(seed)
    lower = rng.normal(size=6) * 10.0 ** rng.integers(-3, 4, 6)
    domain = ops.Domain(jnp.asarray(lower), jnp.asarray(lower + np.append(0, 10.0 ** rng.integers(-3, 4, 5))))
    x = (domain.lower + domain.width * rng.normal(0.5, 1, (200, 6))).at[0].set(jnp.nan).at[1].set(jnp.inf)
    mapped = mapping(KEY, x, domain)
    assert domain.contains(mapped).all() and jnp.all((mapped == x) | ~domain.contains(x))


def test_random_mapping_is_uniform():
    assert stats.kstest(ops.random_mapping(KEY, jnp.full((5_000, 1), 7.0), box(0, 1, 1))[:, 0], "uniform").pvalue > 1e-3


def factor_per_spark(ratios, unmoved):
    """The one factor that all of a spark's moved coordinates share."""
    moved = np.ma.masked_where(unmoved, ratios)[~np.all(unmoved, axis=1)]
    assert moved.ptp(axis=1).max() < 1e-4
    return moved.mean(axis=1).data


def test_fwa_gaussian_sparks_scale_by_one_factor():
    sparks = np.asarray(ops.scaling_sparks(KEY, PARENTS, WIDE))
    assert stats.kstest(factor_per_spark(sparks / PARENTS, sparks == PARENTS), stats.norm(1).cdf).pvalue > 1e-3


def test_efwa_gaussian_sparks_move_half_the_coordinates_along_the_line_to_the_best():
    sparks = np.asarray(ops.gaussian_sparks(KEY, PARENTS, BEST, WIDE))
    assert np.mean(sparks == PARENTS) == pytest.approx(0.5, abs=0.02)
    assert (
        stats.kstest(factor_per_spark((sparks - PARENTS) / (BEST - PARENTS), sparks == PARENTS), "norm").pvalue > 1e-3
    )


def test_attract_repulse_scales_the_distance_to_the_best():
    sparks = np.asarray(ops.attract_repulse(KEY, PARENTS, BEST, 0.5, WIDE))
    factors = factor_per_spark((sparks - BEST) / (PARENTS - BEST), sparks == PARENTS)
    assert stats.kstest(factors, stats.uniform(0.5, 1).cdf).pvalue > 1e-3


def test_cultural_sparks_step_towards_the_best():
    steps = PARENTS - ops.cultural_sparks(KEY, PARENTS, BEST, jnp.full(6, 0.5), WIDE)
    assert stats.kstest(steps.ravel() / 0.5, "halfnorm").pvalue > 1e-3


def test_random_sparks_redraw_from_the_whole_box():
    sparks = ops.random_sparks(KEY, PARENTS, WIDE)
    assert stats.kstest(sparks[sparks != PARENTS], stats.uniform(-1000, 2000).cdf).pvalue > 1e-3


@pytest.mark.parametrize("values", [[1, 1, 1], [3e38, -3e38, 0], [0, 1e-40, 0]])
def test_shares_sum_to_one_at_the_extremes(values):
    for rule in (ops.spark_shares, ops.amplitude_shares):
        assert float(rule(jnp.array(values, np.float32)).sum()) == pytest.approx(1)


@pytest.mark.slow
def test_the_three_samplings_and_the_line_model():
    pool, domain = points([[0.0], [1], [8], [3], [9]], [0, 9, 1, 8, 2]), box(0, 9, 1)
    assert ops.elite_sample(KEY, pool, 3, "BST", domain).x.ravel().tolist() == [0, 8, 9]
    near = ops.elite_sample(KEY, pool, 3, "DIS", domain)
    assert near.x.ravel().tolist() == [0, 1, 3] and ops.approximation_elite(near, "LS1", domain) == 1.5
    assert ops.approximation_elite(near, "LS2", domain) == 0, "a parabola with no minimum leaves the best in place"
    drawn = jax.vmap(lambda key: ops.elite_sample(key, pool, 3, "RAN", domain).value)(jax.random.split(KEY, 99))
    assert all(len(set(row)) == 3 for row in drawn.tolist()) and len(np.unique(drawn)) == 5


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("uniform", stats.uniform(-1, 2)),
        ("normal", stats.norm()),
        ("cauchy", stats.cauchy()),
        ("levy", stats.levy_stable(1.5, 0)),
    ],
)
def test_explosion_offsets_follow_their_distribution(draw, law):
    def sparks(mapping):
        slots, domain = ops.even_slots(1, 25_000), box(-50, 50, 4)
        return ops.explode(fast_key(KEY), jnp.zeros((1, 4)), jnp.array(0.01), slots, domain, draw=draw, mapping=mapping)

    edges = np.array([-30, -10, -3, -1, -0.5, 0, 0.5, 1, 3, 10, 30])
    shares, expected = np.mean(np.ravel(sparks(None))[:, None] < edges, axis=0), law.cdf(edges)
    assert np.all(np.abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / 100_000) + 1e-9)
    assert np.abs(sparks(ops.random_mapping)).max() <= 50


def test_an_unknown_draw_is_named():
    with pytest.raises(ValueError, match="Did you mean 'levy'"):
        ops.explode(KEY, jnp.zeros((1, 2)), jnp.array(0.1), ops.even_slots(1, 3), box(0, 1, 2), draw="lévy")
