"""Theorems 1 to 3 of the GFWA paper, and two exact moments, on f = x_1^2 with amplitude 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, box

from fwax import operators as ops

SPARKS, SIGMA, DELTA, TAIL = 200, 0.2, 0.05, 40


@functools.cache
def vectors(first_coordinate):
    slots = ops.even_slots(1, SPARKS)

    def one(key):
        x = ops.explode(key, jnp.array([[first_coordinate, 0, 0]]), 1.0, slots, box(0, 1, 3), mapping=None)
        return ops.guiding_vector(ops.Points(x, x[:, 0] ** 2, slots.live), slots, 1, SIGMA)[0]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(KEY, 3_000)))


def test_theorem_1_irrelevant_directions_stay_short():
    assert np.mean(np.abs(vectors(2.0)[:, 1:]) <= np.sqrt(2 / (3 * SIGMA * SPARKS * DELTA))) >= 1 - DELTA


def test_theorem_2_the_step_is_long_far_from_the_optimum():
    bound = 2 * (1 - SIGMA) ** (1 - SIGMA) * SIGMA**SIGMA * DELTA ** (1 / SPARKS) - 1
    assert np.mean(np.abs(vectors(2.0)[:, 0]) > bound) >= 1 - DELTA


def test_theorem_3_the_step_is_short_at_the_optimum():
    assert np.mean(np.abs(vectors(0.0)[:, 0]) <= np.sqrt(4 / (3 * SIGMA * SPARKS * DELTA))) >= 1 - DELTA


def test_exact_moments():
    assert vectors(2.0)[:, 1:].std() == pytest.approx(np.sqrt(2 / (3 * TAIL)), rel=0.04)
    assert vectors(2.0)[:, 0].mean() == pytest.approx(-2 * (SPARKS - TAIL) / (SPARKS + 1), abs=0.003)
