"""Quick statistical tests of the fast random stream, laid out as runs consume it."""

import functools

import jax
import numpy as np
import pytest
from helpers import KEY
from scipy import stats

import fwax
from fwax._base.stream import fast_key


@functools.cache
def words():
    """Bits by (run, generation, use, draw), from consecutive seeds."""

    def of_generation(seed, generation):
        key = jax.random.fold_in(jax.random.fold_in(fast_key(jax.random.key(seed)), generation), 0)
        return jax.vmap(lambda key: jax.random.bits(key, (64,)))(jax.random.split(key, 4))

    return np.asarray(jax.jit(jax.vmap(jax.vmap(of_generation, (None, 0)), (0, None)))(np.arange(64), np.arange(64)))


def test_every_bit_is_fair():
    ones = np.array([((words() >> bit) & 1).sum() for bit in range(32)])
    assert np.abs(ones / words().size - 0.5).max() < 4 * 0.5 / np.sqrt(words().size)


@pytest.mark.parametrize("axis", range(4), ids=["runs", "generations", "uses", "draws"])
@pytest.mark.parametrize("shift", [0, 27], ids=["low bits", "high bits"])
def test_neighbours_are_independent(axis, shift):
    digits = (np.moveaxis(words(), axis, 0) >> shift) & 31
    assert 1e-4 < stats.chisquare(np.bincount((32 * digits[::2] + digits[1::2]).ravel())).pvalue < 1 - 1e-4


def test_words_repeat_as_often_as_chance_says():
    expected = words().size ** 2 / 2**33
    assert abs(words().size - len(np.unique(words())) - expected) < 5 * np.sqrt(expected)


def test_float64_draws_use_all_their_bits(float64):
    draws = np.asarray(jax.random.uniform(fast_key(KEY), (20_000,), np.float64))
    assert stats.kstest(draws * 2**32 % 1, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_results_equal_those_with_jaxs_generator():
    problem = fwax.Problem(fwax.suites.classic(13, 3).fun, [(-5.12, 5.12)] * 30)
    fast, standard = (
        fwax.run_many(KEY, problem, fwax.GFWA(sparks=20, rng=rng), 2_000, 100).fun for rng in ("fast", "jax")
    )
    assert not np.array_equal(fast, standard) and stats.mannwhitneyu(fast, standard).pvalue > 1e-3
