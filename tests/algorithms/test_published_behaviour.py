"""Whole runs against what the papers report."""

import jax
import numpy as np
import pytest
from helpers import KEY, points

import fwax
from fwax._runs.diagnose import count_events

pytestmark = pytest.mark.usefixtures("float64")


def sphere_errors(algorithm):
    """Median errors at shift indices 0 and 6."""
    plain = fwax.suites.classic(1)

    def run(key, shift):
        problem = fwax.Problem(lambda x, shift: plain.fun(x - shift), plain.bounds, args=(shift,))
        return fwax.run(key, problem, algorithm, 30_000).fun

    return np.median(jax.vmap(run)(jax.random.split(KEY, 6), np.repeat([0.0, 70.0], 3)).reshape(2, 3), axis=1)


@pytest.mark.slow
def test_fwa_is_drawn_to_the_origin():
    centred, shifted = sphere_errors("fwa")
    assert centred < 1e-20 and shifted > 1


@pytest.mark.slow
def test_efwa_is_not():
    centred, shifted = sphere_errors("efwa")
    assert 1 / 3 < centred / shifted < 3


@pytest.mark.slow
def test_diagnostics_describe_the_same_run():
    problem, algorithm = fwax.suites.classic(13, 3), fwax.GFWA(fireworks=3, sparks=30)
    keys = jax.random.split(KEY, 32)
    found = jax.vmap(lambda key: fwax.diagnose(key, problem, algorithm, 9_000))(keys)
    results = jax.vmap(lambda key: fwax.run(key, problem, algorithm, 9_000))(keys)
    np.testing.assert_allclose(found.history[:, :32], results.history[:, :32])  # later, rounding can part two programs
    np.testing.assert_array_equal(found.history_nfev[:, -1], 9_000)
    assert np.all((found.alpha_core <= found.alpha_general) & (found.alpha_general <= 1) & (found.amplitude[:, 0] == 1))
    assert found.theta_core.mean() < found.alpha_core.mean()
    assert 1 / 31 < found.contribution_ratio.mean() < 1
    assert np.median(found.amplitude[:, -1]) < 0.1


@pytest.mark.parametrize(
    ("sparks", "guides", "credit", "by_guide", "next_general"),
    [
        ([0, 9, 9, 9], [9, 9, 9], [1, 1, 1], False, [True, False, True, False]),
        ([9, 9, 0, 9], [9, 9, 9], [1, 0, 1], False, [False, True, False, False]),
        ([9, 9, 0.5, 9], [9, 9, 0], [1, 0, 0], True, [False, False, False, True]),
        ([1, 9, 9, 9], [9, 9, 9], [0, 0, 0], False, [True, True, True, False]),
    ],
)
def test_events_are_credited_to_the_best_sparks_parent(sparks, guides, credit, by_guide, next_general):
    batches = (points(np.zeros((len(values), 1)), values) for values in ([1, 2, 3], sparks, guides))
    fireworks, sparks, guides = batches
    info = fwax.Info(fireworks, None, sparks, np.array([0, 0, 1, 2]), guides, selected=np.array([0, 1, 4, 6]))
    events, general = count_events(info, jax.numpy.array([True, True, False]), late=False)
    assert events.improvements.tolist() == credit and not events.late_improvements.any()
    assert events.sparks.tolist() == [7, 3, 5] and events.by_guides == by_guide
    assert general.tolist() == next_general
