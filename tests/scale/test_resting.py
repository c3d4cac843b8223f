"""Runs in one `vmap` that end at different times."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, jax_sphere

import fwax

BOX = [(-5, 5)] * 2


def noisy_sphere(x, key):
    return jax_sphere(x) + jax.random.normal(key)


CASES = {
    "target": (fwax.Problem(jax_sphere, BOX), fwax.BBFWA(sparks=10), 1e-3),
    "noise": (fwax.Problem(noisy_sphere, BOX, stochastic=True, noisy=True), fwax.BBFWA(sparks=10), None),
    "front": (fwax.Problem(lambda x: jnp.stack([x @ x, jax_sphere(x)]), BOX), fwax.ParetoFWA(), None),
}


@pytest.mark.parametrize(
    "case", ["target", *(pytest.param(name, marks=pytest.mark.slow) for name in ("noise", "front"))]
)
def test_a_run_that_ends_early_gives_what_it_gives_alone(case, float64):
    problem, algorithm, target = CASES[case]

    def run(key, budget):
        return fwax.run(key, problem, algorithm, budget, target=target)

    keys, budgets = jax.random.split(KEY, 4), np.array([[1, 333], [900, 2_000]], np.int32)
    together = jax.jit(jax.vmap(jax.vmap(run)))(keys.reshape(2, 2), budgets)
    alone = jax.tree.map(lambda *rows: np.reshape(rows, (2, 2, *rows[0].shape)), *map(run, keys, budgets.flat))
    assert len(set(together.nit.ravel().tolist())) > 2
    chex.assert_trees_all_close(together, alone, rtol=1e-6)
