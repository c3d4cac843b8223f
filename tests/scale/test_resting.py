"""Runs in one `vmap` that end at different times."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, jax_sphere, usually_slow

import fwax
from fwax._algorithms.interface.arena import progress_of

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


@pytest.mark.parametrize("kind", usually_slow(["plain", "residuals", "noisy"], ["plain"]))
def test_idle_generations_at_the_end_of_a_block_change_nothing(kind, request):
    options = {} if kind == "plain" else {kind: True}

    def results():
        problem = fwax.Problem(lambda x: x - 1 if "residuals" in options else jax_sphere(x), BOX, **options)
        return [fwax.run(KEY, problem, fwax.BBFWA(sparks=10), *terms[:1], target=terms[1]) for terms in all_terms]

    all_terms = [(1, -1.0), (95, -1.0), (333, -1.0), (3_000, 1e-2)]
    expected = results()
    request.getfixturevalue("loops_in_blocks")
    assert any(result.nit % 8 for result in expected)
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-3, atol=1e-6), results(), expected)


def test_all_runs_of_a_vmap_share_the_number_of_the_generation():
    @jax.custom_batching.custom_vmap
    def shared(number):
        return number

    @shared.def_vmap
    def _(size, batched, number):
        assert not any(batched)
        return number, False

    class Counting(fwax.BBFWA):
        def generation(self, key, swarm, arena):
            shared(progress_of(arena).nit)
            return super().generation(key, swarm, arena)

    def run(key, budget):
        return fwax.run(key, fwax.Problem(jax_sphere, BOX), Counting(), budget, target=0.1)

    jax.eval_shape(jax.vmap(run), jax.random.split(KEY, 2), np.array([100, 900]))
