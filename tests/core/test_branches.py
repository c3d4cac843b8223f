"""Branches and loops that skip work under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fwax._base.branches import in_any_run, one_of, rarely, repeat_while, when


@pytest.mark.parametrize("branch", [when, rarely])
def test_branches_change_only_the_runs_that_ask(branch):
    def run(condition, step):
        return branch(condition, lambda pair: (pair[0] + step, pair[1]), (jnp.ones(2), jnp.int32(7)))[0][0]

    conditions, steps = np.array([[True, False, True], [False] * 3]), np.arange(1.0, 4)
    assert jax.vmap(jax.vmap(run), (0, None))(conditions, steps).tolist() == [[2, 1, 4], [1, 1, 1]]


def test_all_runs_hear_whether_any_of_them_asks():
    conditions = np.array([[False, False], [False, True]])
    assert jax.vmap(jax.vmap(in_any_run))(conditions).all() and not jax.vmap(in_any_run)(conditions[0]).any()


def test_each_run_repeats_for_as_long_as_it_alone_would():
    def run(limit):
        return repeat_while(lambda x: x < limit, lambda x: 2 * x, jnp.int32(1))

    assert jax.vmap(jax.vmap(run))(np.array([[5, 100], [0, 8]])).tolist() == [[8, 128], [1, 8]] and run(9) == 16


def test_each_run_takes_its_own_branch():
    def run(place, x):
        return one_of(place, [jnp.negative, jnp.square, jnp.zeros_like], x)

    places, x = np.array([[0, 1, 1], [2, 0, 0]]), np.arange(2.0, 5)
    assert jax.vmap(jax.vmap(run), (0, None))(places, x).tolist() == [[-2, 9, 16], [0, -3, -4]]
    assert jax.vmap(run, (None, 0))(1, x).tolist() == [4, 9, 16]


def test_tangents_follow_each_runs_own_branches():
    def run(place, x):
        return rarely(place == 1, lambda y: y * x, one_of(place, [jnp.negative, jnp.square], x))

    assert jax.vmap(jax.jacfwd(run, 1))(np.array([0, 1]), np.array([5.0, 2.0])).tolist() == [-1, 12]
