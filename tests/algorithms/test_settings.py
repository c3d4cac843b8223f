import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, KEY, jax_sphere

import fwax

NAMES = (
    "fwa efwa ifwa-fs ifwa-bs elite-fwa dynfwa afwa mfwa coffwa gfwa gpu-fwa cultural-fwa bbfwa lotfwa mgfwa "
    "spso2007 spso2011 shaped"
)


def test_names_are_the_promised_ones_in_any_case():
    assert list(fwax.ALGORITHMS) == NAMES.split()
    assert fwax.ALGORITHMS["CoFFWA"]() == fwax.CoFFWA()


def test_misspelt_name_lists_the_names_and_suggests_one():
    with pytest.raises(ValueError, match=r"lotfwa.*Did you mean 'dynfwa'"):
        fwax.minimize(jax_sphere, BOX, algorithm="dynfaw")


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (fwax.GFWA, {"sparks": 0}),
        (fwax.GFWA, {"sparks": 2.5}),
        (fwax.GFWA, {"sigma": 0}),
        (fwax.GFWA, {"mask": "some"}),
        (fwax.GFWA, {"rng": "slow"}),
        (fwax.DynFWA, {"shrinkage": 1.5}),
        (fwax.DynFWA, {"min_sparks": 200}),
        (fwax.EFWA, {"floor": "cubic"}),
        (fwax.FWA, {"amplitude": np.nan}),
        (fwax.LoTFWA, {"sparks": 3}),
        (fwax.GPUFWA, {"greedy_steps": -1}),
        (fwax.ShapedFWA, {"batch_size": 1}),
        (fwax.GuidedDescent, {"optimizer": "adam"}),
        (fwax.MOFOA, {"archive": 2}),
    ],
)
def test_bad_setting_is_named(make, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        make(**settings)


def test_algorithms_are_frozen_values():
    algorithm = fwax.GFWA(sparks=50)
    assert pickle.loads(pickle.dumps(algorithm)) == algorithm != fwax.GFWA()
    assert 50 not in jax.tree.leaves(algorithm) and 0.2 in jax.tree.leaves(algorithm)
    with pytest.raises(dataclasses.FrozenInstanceError):
        algorithm.sparks = 3


@pytest.mark.slow
def test_vmap_sweeps_a_number():
    problem = fwax.Problem(jax_sphere, BOX)
    sweep = jax.vmap(lambda rate: fwax.run(KEY, problem, fwax.BBFWA(sparks=20, shrinkage=rate), 4_000).fun)
    shrinking, never_shrinking = sweep(jnp.array([0.8, 1.0]))
    assert shrinking < 1e-6 and never_shrinking > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        fwax.GFWA(fireworks=3, sparks=30, gaussian_sparks=2, mask="half"),
        fwax.CoFFWA(gaussian_sparks=5, rng="jax"),
        fwax.AFWA(gaussian_sparks=0, fireworks=1),
        fwax.EliteFWA(model="LS1", sampling="RAN", samples=3, gaussian_sparks=0),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_variants_solve_a_shifted_sphere(algorithm):
    result = fwax.run(KEY, fwax.Problem(jax_sphere, BOX), algorithm, 30_000)
    assert result.nfev == 30_000 and result.fun < 0.01
