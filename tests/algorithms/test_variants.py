"""A researcher's own rules, points and loops."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, jax_sphere, run_python
from test_docs import blocks

import fwax
from fwax import operators as ops

SPHERE = fwax.Problem(jax_sphere, PLANE)
SMALL = fwax.BBFWA(sparks=10, shrinkage=0.7)
RULES = {
    "spark_shares": lambda self, swarm, arena: jnp.full(self.fireworks, 1 / self.fireworks),
    "amplitudes": lambda self, swarm, arena: jnp.full(self.fireworks, 0.0123),
    "explode": lambda self, key, centres, amplitudes, slots, domain: centres[slots.owner] + 7,
    "mutate": lambda self, key, parents, swarm, arena: parents - 20,
    "select": lambda self, key, pool, arena: jnp.arange(self.fireworks) + self.fireworks,
    "next_amplitude": lambda self, swarm, info, arena: swarm.amplitude / 4,
}


@pytest.mark.slow
@pytest.mark.parametrize(("parent", "fireworks"), [(fwax.EFWA, 3), (fwax.DynFWA, 3), (fwax.GFWA, 1)])
def test_every_rule_can_be_replaced(parent, fireworks):
    def boxed(x):
        return jnp.where(jnp.abs(x).max() > 5, -jnp.inf, jax_sphere(x))

    algorithm = type("Variant", (parent,), RULES)(fireworks=fireworks, sparks=12, gaussian_sparks=2)
    problem = fwax.Problem(boxed, PLANE)
    state, info = algorithm.step(KEY, algorithm.init(KEY, problem, 100), problem)
    x, owner = (np.asarray(table)[info.sparks.live] for table in (info.sparks.x, info.owner))
    assert np.bincount(owner[:-2]).tolist() == [12 // fireworks] * fireworks
    np.testing.assert_allclose(info.amplitudes, 0.0123)
    np.testing.assert_allclose(x - info.fireworks.x[owner], [[7, 7]] * 12 + [[-20, -20]] * 2, rtol=1e-5)
    np.testing.assert_array_equal(state.swarm.fireworks.x, x[:fireworks])
    assert state.swarm.amplitude == 0.25 and state.best_fun >= 0


class CauchyGFWA(fwax.GFWA):
    def explode(self, *arguments, **options):
        return super().explode(*arguments, draw="cauchy", **options)


@pytest.mark.slow
def test_a_variant_keeps_its_parents_settings():
    settings = [{}, {"growth": 3}, {"mask": "half"}, {"gaussian_sparks": 5}, {"fireworks": 3}]
    algorithms = [fwax.GFWA(), *(CauchyGFWA(**each) for each in settings)]
    problem = fwax.Problem(jax_sphere, [(-5, 5)] * 10)
    assert len({float(fwax.run(KEY, problem, algorithm, 8_000).fun) for algorithm in algorithms}) == len(algorithms)
    # With so heavy a tail a guide seldom wins, so this setting shows in the guides and not in the result.
    state = CauchyGFWA().init(KEY, problem, 8_000)
    mapped, unmapped = (CauchyGFWA(guide_from=way).step(KEY, state, problem)[1] for way in ("mapped", "unmapped"))
    assert np.allclose(mapped.sparks.x, unmapped.sparks.x) and not np.allclose(mapped.guides.x, unmapped.guides.x)


def test_a_rule_that_would_be_ignored_is_refused():
    with pytest.raises(ValueError, match="never call select"):
        type("Variant", (fwax.CoFFWA,), {"select": RULES["select"]})()


def test_a_sampler_that_needs_jaxs_generator_gives_the_cure():
    class Poisson(fwax.BBFWA):
        def generation(self, key, swarm, arena):
            return super().generation(key, swarm._replace(amplitude=0.1 + jax.random.poisson(key, 2.0)), arena)

    with pytest.raises(NotImplementedError, match="pass rng='jax'"):
        fwax.run(KEY, SPHERE, Poisson(), 300)
    assert fwax.run(KEY, SPHERE, Poisson(rng="jax"), 300).nfev == 300


@pytest.mark.slow
def test_sparks_are_decoded_as_the_objective_saw_them():
    bounds = {"rate": fwax.Box(1e-4, 1, log=True), "n": fwax.Box(1, 9, integer=True), "c": fwax.Choice([0.5, 4.0])}
    problem = fwax.Problem(lambda p: p["rate"] + p["n"] * p["c"], bounds)
    _, info = SMALL.step(KEY, SMALL.init(KEY, problem, 100), problem)
    points = problem.decode(info.sparks.x.reshape(2, 5, 3))
    assert list(points) == list(bounds) and points["n"].dtype == np.int32
    np.testing.assert_allclose(problem.fun(points).ravel(), info.sparks.value, rtol=1e-6)
    state = jax.jit(lambda points: SMALL.init(KEY, problem, 100, points=points))(problem.decode(info.sparks.x))
    assert state.best_fun == pytest.approx(float(info.sparks.value.min()), rel=1e-5)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        problem.decode(np.zeros(2))


def test_a_loop_of_ones_own_needs_no_budget_unless_there_is_a_schedule():
    state, _ = SMALL.step(KEY, SMALL.init(KEY, SPHERE, np.inf), SPHERE)
    assert state.nfev == 11 and not state.done and not fwax.optimizer(PLANE, SMALL, np.inf).init(KEY).done
    with pytest.raises(ValueError, match="EFWA follows a schedule"):
        fwax.EFWA().init(KEY, SPHERE, np.inf)


@pytest.mark.parametrize(("x0", "best"), [([1.5, 1.5], [1.5, 1.5]), ([-4.0, 4.0], [1.0, 1.0])])
def test_the_first_firework_is_the_best_of_x0_and_the_points(x0, best):
    state = SMALL.init(KEY, SPHERE, 100, x0=x0, points=[[0.0, 0.0], [1.0, 1.0], [5.0, 5.0]])
    assert state.nfev == 4 and state.best_x.tolist() == state.swarm.fireworks.x[0].tolist() == best


@pytest.mark.slow
def test_points_take_the_place_of_sparks_once_in_a_generation():
    algorithm = fwax.GPUFWA(fireworks=2, sparks=3, greedy_steps=4)
    state = algorithm.init(KEY, SPHERE, 100)
    counts = [algorithm.step(KEY, state, SPHERE, points=np.ones((rows, 2)))[0].nfev for rows in (0, 2, 10)]
    assert counts == [27, 27, 31]


@pytest.mark.parametrize(("points", "message"), [([[0, 6]], "outside its bounds"), ([0, 1], "one row for each")])
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        SMALL.init(KEY, SPHERE, 100, points=points)


def steps(algorithm, state, problem, count):
    keys = jax.random.split(KEY, count)
    return jax.lax.scan(lambda state, key: (algorithm.step(key, state, problem)[0], None), state, keys)[0]


@pytest.mark.slow
def test_a_swarm_that_has_come_to_rest_improves_on_a_migrant():
    problem = fwax.Problem(lambda x: jnp.minimum(jax_sphere(x), 1e4 * jax_sphere(x + 4) - 9), PLANE)
    state = steps(SMALL, SMALL.init(KEY, problem, np.inf, x0=[1.0, 1.0]), problem, 300)
    assert state.swarm.amplitude < 1e-20 and state.best_fun >= 0
    state, _ = SMALL.step(KEY, state, problem, points=[[-2.49, -2.5]])
    assert steps(SMALL, state, problem, 100).best_fun < -8.99


def shifted(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lag"), [("gfwa", 0.02), pytest.param("shaped", 0.005, marks=pytest.mark.slow)])
def test_a_drifting_optimum_is_followed(name, lag):
    algorithm, centres = fwax.ALGORITHMS[name](), np.append(np.zeros(60), np.linspace(0, 3, 200))

    def step(state, inputs):
        problem = fwax.Problem(shifted, [(-5, 5)] * 5, args=(inputs[1],))
        state, _ = algorithm.step(inputs[0], algorithm.refresh(state, problem), problem)
        return state, (state.best_fun, shifted(state.best_x, inputs[1]))

    first = algorithm.init(KEY, fwax.Problem(shifted, [(-5, 5)] * 5, args=(0.0,)), np.inf)
    _, (reported, true) = jax.lax.scan(step, first, (jax.random.split(KEY, 260), centres))
    np.testing.assert_allclose(reported, true, rtol=1e-4, atol=1e-12)
    assert true[60:].mean() < lag  # to stand still would give 15


WRAPPED = {
    "window": (SMALL, shifted, {"x0": np.zeros(2), "scale": 1.0}),
    "noise": (SMALL, shifted, {"bounds": PLANE, "noisy": True}),
    "seeded noise": (fwax.GuidedDescent(sparks=8), shifted, {"bounds": PLANE, "noisy": True}),
    "fit": (SMALL, lambda x, centre: x - centre, {"bounds": PLANE, "residuals": True}),
    "front": (fwax.ParetoFWA(archive=8, sparks=8), lambda x, c: jnp.stack([shifted(x, c), x @ x]), {"bounds": PLANE}),
    "mofoa": (fwax.MOFOA(archive=8, fireworks=2), lambda x, c: jnp.stack([shifted(x, c), x @ x]), {"bounds": PLANE}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.parametrize("budget", [10_000, 70], ids=["early", "late"])
def test_refresh_and_points_pass_through_every_wrapper(name, budget):
    algorithm, fun, options = WRAPPED[name]
    before, after = (fwax.Problem(fun, args=(centre,), **options) for centre in (1.0, -2.0))
    state = steps(algorithm, algorithm.init(KEY, before, budget, points=np.ones((2, 2))), before, 5)
    assert state.best_fun == 0 or name == "seeded noise"
    fresh = algorithm.refresh(state, after)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    assert fresh.best_fun == pytest.approx(float(shifted(fresh.best_x, -2.0)))
    assert fresh.best_fun <= shifted(state.best_x, -2)
    if budget > 70:
        state, _ = algorithm.step(KEY, fresh, after, points=np.full((1, 2), -2.0))
        assert steps(algorithm, state, after, 1).best_fun == 0


def test_refresh_reopens_a_run_whose_target_no_longer_holds_but_not_a_spent_one():
    near, far = (fwax.Problem(shifted, PLANE, args=(centre,)) for centre in (0.0, 3.0))
    met, spent = (SMALL.init(KEY, near, budget, x0=np.zeros(2), target=0.1) for budget in (100, 1))
    assert met.done and not SMALL.refresh(met, far).done and SMALL.refresh(met, far).best_fun == 18
    chex.assert_trees_all_equal(SMALL.refresh(spent, far), spent)


def test_refresh_serves_an_algorithm_that_keeps_no_values():
    class RandomSearch(fwax.Algorithm):
        def start(self, key, arena):
            return self.generation(key, None, arena)[0]

        def generation(self, key, swarm, arena):
            arena.evaluate(ops.scatter(key, 5, arena.domain))
            return None, None

    state = RandomSearch().init(KEY, SPHERE, 100)
    fresh = RandomSearch().refresh(state, fwax.Problem(shifted, PLANE, args=(-4.0,)))
    assert fresh.nfev == 6 and fresh.best_fun == pytest.approx(float(shifted(state.best_x, -4)))


def annealed_length(cities, rng, calls=20_000):
    """Plain simulated annealing with reversals, cooled geometrically from 0.2 to 0.02."""
    between, tour = np.linalg.norm(cities[:, None] - cities[None], axis=2).tolist(), rng.permutation(30).tolist()
    now = best = sum(between[tour[place - 1]][tour[place]] for place in range(30))
    cuts = np.sort(rng.integers(1, 30, (calls, 2)))
    margins = np.geomspace(0.2, 0.02, calls) * rng.exponential(size=calls)
    for (first, last), margin in zip(cuts.tolist(), margins.tolist(), strict=True):
        a, b, c, d = tour[first - 1], tour[first], tour[last], tour[(last + 1) % 30]
        if (rise := between[a][c] + between[b][d] - between[a][b] - between[c][d]) < margin:
            tour[first : last + 1], now = tour[first : last + 1][::-1], now + rise
            best = min(best, now)
    return best


@pytest.mark.slow
def test_the_manuals_tour_is_level_with_simulated_annealing():
    names, rng = {"jax": jax, "jnp": jnp, "fwax": fwax, "ops": ops, "key": KEY}, np.random.default_rng(0)
    exec(next(block for block in blocks("writing.md") if "class TourFWA" in block), names)
    maps = rng.uniform(size=(40, 30, 2))

    def run(key, cities):
        return fwax.run(key, fwax.Problem(names["length"], names["tours"], args=(cities,)), names["TourFWA"](), 20_000)

    results = jax.vmap(run)(jax.random.split(KEY, len(maps)), maps)
    assert np.all(np.sort(results.x) == np.arange(30))
    ratio = np.mean(results.fun / np.array([annealed_length(cities, rng) for cities in maps]))
    print(ratio)
    assert ratio < 1.01


@pytest.mark.slow
def test_the_manuals_islands_agree_across_devices():
    opening = "import jax, jax.numpy as jnp, numpy as np, fwax; jax.config.update('jax_num_cpu_devices', 4)"
    islands = [block for block in blocks("writing.md") if '"islands"' in block]
    run_python("-c", "\n".join([opening, "key = jax.random.key(0)", *islands, "assert values.shape == (4,)"]))


def test_a_point_that_is_not_among_the_options_is_named_or_under_jit_takes_the_nearest():
    problem, algorithm = fwax.Problem(lambda p: p["k"], {"k": fwax.Choice([10.0, 30.0, 20.0])}), fwax.BBFWA(sparks=4)

    def first_point(values):
        return algorithm.init(KEY, problem, budget=1, points={"k": values}).best_x["k"]

    assert [jax.jit(first_point)(jnp.array([value])) for value in (29.0, 19.0, 99.0)] == [30, 20, 30]
    with pytest.raises(ValueError, match=r"points\['k'\]\[0\] is not among the options \[10.0, 30.0, 20.0\]"):
        first_point([19.0])


def test_decode_gives_options_that_are_not_numbers():
    problem = fwax.Problem(sum, {"act": fwax.Choice(["relu", "tanh"]), "x": fwax.Box(0, 1)})
    assert problem.decode([[0.9, 0.25], [-3, 2]])["act"].tolist() == ["tanh", "relu"]
    assert problem.decode([0.9, 0.25]) == {"act": "tanh", "x": 0.25}


def test_only_the_proportions_of_a_variants_spark_shares_matter():
    class Ranked(fwax.DynFWA):
        def spark_shares(self, swarm, arena):
            return jnp.array([4.0, 3, 2, 1])

    problem, algorithm = fwax.Problem(jnp.sum, [(0, 1)] * 2), Ranked(fireworks=4, sparks=50)
    _, info = algorithm.step(KEY, algorithm.init(KEY, problem, budget=999), problem)
    assert np.bincount(info.owner[info.sparks.live]).tolist() == [20, 15, 10, 5]
