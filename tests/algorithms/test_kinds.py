"""`fwax.kinds`: each kind alone, users' own kinds, and how full the default's batches are."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import fwax
from fwax import kinds

BOUNDS = [(-5, 5)] * 3


def bowl(x):
    return ((x - 1) ** 2).sum()


BOWL = fwax.Problem(bowl, BOUNDS)


class Climber(kinds.Kind):
    growth: float = 1.3

    def init(self, start, context):
        return {"x": start.x, "value": jnp.inf, "reach": start.amplitudes * context.domain.width}

    def ask(self, key, state, context):
        steps = jax.random.normal(key, (context.batch_size, context.domain.dim), context.domain.dtype)
        return kinds.Proposal(state["x"][None] + state["reach"][None] * steps)

    def tell(self, state, sparks, context):
        best = sparks.best()
        won = best.value[0] < state["value"]
        reach = state["reach"] * jnp.where(won, self.growth, 0.6)
        x, value = jnp.where(won, best.x[0], state["x"]), jnp.minimum(best.value[0], state["value"])
        return {"x": x, "value": value, "reach": reach}, kinds.Report()


class Marker(kinds.Kind):
    """Evaluates one point over and over, which shows whose turn it is."""

    mark: float = 0.0

    def init(self, start, context):
        return ()

    def ask(self, key, state, context):
        return kinds.Proposal(jnp.full((context.batch_size, context.domain.dim), self.mark))

    def tell(self, state, sparks, context):
        return state, kinds.Report(ended=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [kinds.Gaussian(), kinds.Differential(), kinds.Axial(), kinds.Guided(), Climber()], ids=type
)
def test_each_kind_works_alone(kind):
    assert fwax.run(KEY, BOWL, fwax.ShapedFWA(kinds=[kind]), 2_000).fun < 1e-6


@pytest.mark.slow
def test_a_kind_alone_is_restarted_and_nothing_else_is_compiled():
    def two_wells(x):
        return jnp.minimum(jnp.sum(x**2), 4 * jnp.sum((x - 3.5) ** 2) - 1)

    def search(key):
        return fwax.run(key, fwax.Problem(two_wells, BOUNDS), fwax.ShapedFWA(kinds=[kinds.Gaussian()]), 100_000).fun

    assert search(KEY) < -0.999
    program = str(jax.make_jaxpr(search)(KEY))
    assert "eigh" not in program and "atan" not in program


@pytest.mark.slow
def test_the_budget_follows_the_shares_and_new_numbers_need_no_new_program():
    def marks(share):
        first, second = Marker(mark=0.0, reward=1), Marker(mark=2.0, reward=1, share=share)
        algorithm = fwax.ShapedFWA(kinds=[first, second])

        def step(state, key):
            state, info = algorithm.step(key, state, BOWL)
            return state, info.sparks.x[0, 0]

        return jax.lax.scan(step, algorithm.init(KEY, BOWL, 10_000), jax.random.split(KEY, 200))[1].mean() / 2

    np.testing.assert_allclose(jax.vmap(marks)(jnp.array([0, 1, 3.0])), [0, 0.5, 0.75], atol=0.01)


def share_of_marks(algorithm, mark, noise=0.0):
    seen, rng = [], np.random.default_rng(0)
    search = fwax.AskTell(BOUNDS, algorithm, budget=400, noisy=noise > 0)
    while not search.done:
        seen.extend(points := search.ask())
        search.tell([bowl(x) + noise * rng.normal() for x in points])
    return np.mean(np.array(seen)[:, 0] == mark)


@pytest.mark.slow
def test_a_kind_with_a_small_share_leaves_a_small_budget_to_the_others():
    assert share_of_marks(fwax.ShapedFWA(kinds=[Climber(share=0.01), Marker(mark=2.0)]), 2) > 0.8


class CostlyMarker(Marker):
    def claim_budget(self, dim, batch_size, budget):
        return kinds.Claim(first=batch_size, is_costly=True)


@pytest.mark.slow
def test_a_pure_run_lights_a_costly_kind_only_in_its_periods_and_a_frugal_one_at_any_time():
    def spent_at_marks(frugal):
        algorithm = fwax.ShapedFWA(kinds=[Marker(), CostlyMarker(mark=2.0, share=0.1)], frugal=frugal)

        def step(state, key):
            after, info = algorithm.step(key, state, BOWL)
            return after, jnp.where(info.sparks.x[0, 0] == 2, state.nfev, -1)

        spent = jax.lax.scan(step, algorithm.init(KEY, BOWL, 5_400), jax.random.split(KEY, 900))[1]
        return spent[spent >= 0]

    timed, free = spent_at_marks(None), spent_at_marks(True)
    assert 3_000 <= timed.min() < 3_050 and timed.max() < 3_000 * 2**0.5
    assert free.min() < 100 and free.max() > 5_000


class Drifter(kinds.Kind):
    """Uses the hooks of a kind that burns alone."""

    burns_alone = True

    def init(self, start, context):
        return start.x

    def ask(self, key, state, context):
        return kinds.Proposal(kinds.Seeded(lambda row: self.spark(key, state, row), context.batch_size, at_once=4), key)

    def spark(self, key, state, row):
        return state + 0.1 * jax.random.normal(jax.random.fold_in(key, row), state.shape)

    def tell(self, state, sparks, context):
        return self.spark(sparks.notes, state, jnp.argmin(sparks.value)), kinds.Report()

    def estimate_optimum(self, state):
        return state


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], [Marker(share=0.01)]], ids=["alone", "in a programme"])
def test_a_users_kind_can_make_its_sparks_from_a_key(others):
    assert fwax.run(KEY, BOWL, fwax.ShapedFWA(kinds=[Drifter(), *others]), 1_500).fun < 0.01


def test_the_built_in_kinds_override_nothing_private():
    assert not [name for name in vars(kinds.Kind) if name.startswith("_") and not name.startswith("__")]


class PinnedGaussian(kinds.Gaussian):
    def ask(self, key, state, context):
        proposal = super().ask(key, state, context)
        return proposal._replace(x=proposal.x.at[:, 0].set(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen", [[PinnedGaussian()], [Marker(mark=2.0), kinds.Gaussian(share=0)]], ids=["subclass", "no share"]
)
def test_noise_does_not_replace_a_users_kind(chosen):
    assert share_of_marks(fwax.ShapedFWA(kinds=chosen), 2, noise=1.0) > 0.7


@pytest.mark.slow
def test_a_firework_that_proposes_nan_is_ended():
    """Each firework has one sound batch, and then one that is evaluated at the lower bounds."""
    assert share_of_marks(fwax.ShapedFWA(kinds=[Climber(growth=np.nan)]), -5) == pytest.approx(0.5, abs=0.05)


def test_a_subclass_can_change_a_default_without_annotating_it():
    class Refining(kinds.Gaussian):
        start, share = "best", 0.1

    assert (Refining().start, Refining().share) == ("best", 0.1) and 0.1 in jax.tree.leaves(Refining())
    with pytest.raises(ValueError, match="share"):
        Refining(share=-1)


def test_an_array_that_changed_in_place_makes_another_kind():
    class Weighted(Marker):
        weights: np.ndarray = None

    weights = np.ones(2)
    before = Weighted(weights=weights)
    weights *= 2
    assert jax.tree.structure(Weighted(weights=weights)) != jax.tree.structure(before) and before.weights[0] == 1


@pytest.mark.slow
def test_a_users_kind_follows_an_equality():
    problem = fwax.Problem(bowl, BOUNDS, equalities=lambda x: x.sum(), tolerance=1e-4)
    result = fwax.run(KEY, problem, fwax.ShapedFWA(kinds=[Climber()]), 3_000)
    assert result.violation == 0 and abs(result.fun - 3) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [kinds.Gaussian(share=2), Climber()], ids=type)
def test_a_saved_search_goes_on_with_its_kinds(chosen, tmp_path):
    algorithm = fwax.ShapedFWA(kinds=[chosen])
    search = fwax.AskTell(BOUNDS, pickle.loads(pickle.dumps(algorithm)), budget=99)
    for _ in range(3):
        search.tell([bowl(x) for x in search.ask()])
    search.save(path := tmp_path / "search")
    loaded = fwax.AskTell.load(path, algorithm=algorithm if isinstance(chosen, Climber) else None)
    np.testing.assert_array_equal(loaded.ask(), search.ask())
    with pytest.raises(ValueError, match="algorithm"):
        fwax.AskTell.load(path, algorithm=fwax.ShapedFWA(kinds=[dataclasses.replace(chosen, reward=2)]))


@pytest.mark.parametrize("given", [[], kinds.Gaussian(), [kinds.Gaussian], "gaussian", [kinds.Axial(share=0)]], ids=str)
def test_kinds_must_be_a_list_of_kinds(given):
    with pytest.raises(ValueError, match="kinds"):
        fwax.ShapedFWA(kinds=given)


@pytest.mark.parametrize(
    ("method", "answer", "words"),
    [
        ("ask", jnp.zeros((6, 3)), "Broken.ask must return fwax.kinds.Proposal"),
        ("ask", kinds.Proposal(jnp.zeros(3)), r"\(6, 3\), not \(3,\)"),
        ("init", "nothing", "Broken.init must return arrays"),
        ("ask", kinds.Proposal(jnp.zeros((6, 3)), wanted=jnp.ones(6, bool)), "one whole number"),
        ("tell", ((), kinds.Report(values=1.0)), "an entry for each spark"),
        ("claim_budget", 100, "Broken.claim_budget must return fwax.kinds.Claim"),
        ("open_run", jnp.zeros((6, 3)), "Broken.open_run must return fwax.kinds.Proposal"),
        ("watch_sparks", None, "Broken.watch_sparks must return a state like"),
        ("relight", 1.0, "Broken.relight must return a state like"),
        ("tell", (), "Broken.tell must return two things"),
        ("tell", ((1.0,), kinds.Report()), "like the one that init made"),
        ("tell", ((), kinds.Report(ended=jnp.zeros(6, bool))), "single values"),
    ],
)
def test_a_wrong_answer_from_a_kind_is_named(method, answer, words):
    broken = type("Broken", (Marker,), {method: lambda *_: answer})
    with pytest.raises((TypeError, ValueError), match=words):
        fwax.run(KEY, BOWL, fwax.ShapedFWA(kinds=[broken()]), 100)


@pytest.mark.slow
def test_the_defaults_own_list_gives_the_defaults_run(float64):
    listed = fwax.ShapedFWA(kinds=kinds.default(3))
    own, chosen = (fwax.run(KEY, fwax.Problem(jnp.sum, BOUNDS), each, 3_000) for each in (fwax.ShapedFWA(), listed))
    assert own.nit == chosen.nit and np.array_equal(own.x, chosen.x)


@pytest.mark.slow
def test_a_model_fills_its_batches_in_a_pure_run_unless_the_budget_is_small():
    algorithm = fwax.ShapedFWA(kinds=[kinds.Guided()])
    assert fwax.run(KEY, BOWL, algorithm, 600).nit == 99
    assert fwax.run(KEY, BOWL, algorithm, 60).nit > 20
    assert fwax.run(KEY, BOWL, dataclasses.replace(algorithm, frugal=True), 600).nit > 150
    assert fwax.minimize(bowl, BOUNDS, algorithm=algorithm, budget=600).nit > 150


def test_gauss_newton_asks_for_residuals():
    with pytest.raises(ValueError, match="GaussNewton needs residuals=True"):
        fwax.run(KEY, BOWL, fwax.ShapedFWA(kinds=[kinds.GaussNewton()]), 100)
