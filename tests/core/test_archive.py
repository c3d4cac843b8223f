"""The archive of optima, and what every driver makes of it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwax
from fwax import operators as ops
from fwax._algorithms.interface.archive import empty_archive, with_optimum
from fwax._algorithms.interface.arena import note_optima, task_of

LINE = ops.Domain(jnp.zeros(1), jnp.ones(1))
BOUNDS = {"n": fwax.Box(0, 3, integer=True), "a": fwax.Box(1.0, 1.0)}


def after(archive, x, value, **keywords):
    return with_optimum(archive, jnp.array([x]), jnp.float32(value), jnp.float32(0.01), **keywords)


def test_one_row_counts_the_independent_hits_on_the_best_value():
    archive = after(after(after(empty_archive(1, LINE), 0.1, 2), 0.2, 1.995), 0.3, 2, is_independent=False)
    assert (archive.x.item(), archive.value.item(), archive.hits.item()) == pytest.approx((0.2, 1.995, 2))
    for ignored in (3, np.nan, np.inf, 1e30):
        assert jax.tree.all(jax.tree.map(np.array_equal, after(archive, 0.4, ignored), archive))
    assert after(archive, 0.5, 1).hits.item() == 1


def test_a_new_optimum_takes_the_place_of_the_worst():
    archive = empty_archive(2, LINE)
    for x, value in ((0.1, 3), (0.2, 1), (0.3, 1), (0.4, 2), (0.2, 1)):
        archive = after(archive, x, value, is_same=archive.x[:, 0] == np.float32(x))
    assert np.allclose(archive.x[:, 0], [0.3, 0.2]) and archive.hits.tolist() == [1, 2]


class Guesser(fwax.Algorithm):
    """It takes every point that it draws for an optimum."""

    def start(self, key, arena):
        return self.generation(key, empty_archive(task_of(arena).optima or 1, arena.domain), arena)[0]

    def generation(self, key, archive, arena):
        x, value, _ = arena.evaluate(jnp.round(ops.scatter(key, 1, arena.domain)))
        is_same = archive.is_filled & (archive.x == x).all(axis=1)
        archive = with_optimum(archive, x[0], value[0], 0 * value[0], is_same=is_same)
        note_optima(arena, archive)
        return archive, None

    def _knows_optima(self, task):
        return True

    def _answer(self, archive, progress):
        return super()._answer(archive, progress)._replace(optima=archive if len(archive.x) > 1 else None)


def height(p):
    return p["a"] * p["n"]


PROBLEM = fwax.Problem(height, BOUNDS, maximize=True)


@pytest.mark.slow
def test_each_run_of_a_batch_ends_when_it_is_confirmed():
    result = fwax.run_many(jax.random.key(0), PROBLEM, Guesser(), 500, runs=8, confirm=5)
    assert (result.status == fwax.Status.CONVERGED).all() and result.success.all() and result.converged.all()
    assert len(set(result.nfev.tolist())) > 1 and result.nfev.max() < 100 and result.optima is None


def test_the_pure_functions_pad_their_optima():
    x, fun = fwax.run(jax.random.key(0), PROBLEM, Guesser(), 100, optima=5).optima
    np.testing.assert_array_equal(fun, [3, 2, 1, 0, np.nan])
    assert list(x) == ["n", "a"] and x["n"][:4].tolist() == [3, 2, 1, 0] and np.isnan(x["a"][4])


def test_a_loop_of_ones_own_ends_when_it_is_confirmed():
    state = Guesser().init(jax.random.key(0), PROBLEM, np.inf, confirm=5)
    while not state.done:
        state, _ = Guesser().step(jax.random.key(int(state.nit)), state, PROBLEM)
    assert state.converged and state.swarm.hits.item() == 5


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_confirmed_run_resumes_and_goes_on_to_more_hits(tmp_path, jit):
    def solve(confirm, optima=4, **keywords):
        keywords |= {"algorithm": Guesser(), "budget": np.inf, "jit": jit, "confirm": confirm, "optima": optima}
        return fwax.minimize(lambda x: 1 + jnp.round(x[0]), [(0, 2)], **keywords)

    path = tmp_path / "run.npz"
    first, again = solve(5, checkpoint=path), solve(5, checkpoint=path)
    assert (
        first.status == again.status == fwax.Status.CONVERGED and first.nfev == again.nfev and again.converged is True
    )
    assert again.optima.fun.tolist() == [1, 2, 3] and again.optima.x.tolist() == [[0], [1], [2]]
    assert solve(9, checkpoint=path).nfev == solve(9).nfev > first.nfev
    with pytest.raises(ValueError, match="differs in optima"):
        solve(9, optima=3, checkpoint=path)


def test_a_saved_search_keeps_its_terms_and_a_better_point_undoes_its_claim():
    search = pickle.loads(pickle.dumps(fwax.AskTell([(0, 2)], Guesser(), confirm=3, optima=4)))
    while not search.done:
        search.tell(search.ask()[:, 0])
    assert search.result.status == fwax.Status.CONVERGED and search.result.optima.fun[0] == 0
    search.tell([[0.5]], [-1.0])
    assert not search.result.converged and not search.done


@pytest.mark.parametrize("keyword", ["confirm", "optima"])
def test_the_keywords_are_refused_where_convergence_cannot_be_told(keyword):
    for given, cause in (({"algorithm": "bbfwa"}, "BBFWA cannot"), ({"noisy": True}, "deterministic")):
        with pytest.raises(ValueError, match=f"{keyword} needs .*{cause}"):
            fwax.minimize(np.sum, [(0, 1)], **given, **{keyword: 3})
    for bad in (0, 2.5, True, "3"):
        with pytest.raises(ValueError, match=f"{keyword} must be a whole number"):
            fwax.optimizer([(0, 1)], **{keyword: bad})


@pytest.mark.slow
def test_a_missed_target_is_named():
    result = fwax.minimize(lambda x: 7 + x[0], [(0, 1)], algorithm="bbfwa", budget=20, target=1e-9)
    assert result.message == "The budget is spent. The target was missed." and result.converged is False
    results = jax.vmap(lambda goal: fwax.run(jax.random.key(0), PROBLEM, Guesser(), 50, target=goal))(jnp.array([3, 4]))
    assert results.message == ["The target is met.", result.message]
