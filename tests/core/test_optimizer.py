"""The pure ask and tell gives what `run` gives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, PLANE, jax_sphere

import fwax
from fwax import operators as ops

pytestmark = pytest.mark.usefixtures("float64")


class Roundabout(fwax.Algorithm):
    """A user's algorithm that starts in two batches, keeps a key, and has a stage with no evaluation."""

    def start(self, key, arena):
        first = arena.evaluate(ops.scatter(key, 3, arena.domain))
        return first.join(arena.evaluate(first.best().x / 2)).best(), jax.random.key(7)

    def stages(self):
        return fwax.Stage(self.rest), fwax.Stage(self.generation, repeats=2)

    def rest(self, key, swarm, arena):
        return (swarm[0], jax.random.split(swarm[1])[0]), None

    def generation(self, key, swarm, arena):
        best, own_key = swarm
        sparks = arena.evaluate(best.x + jax.random.normal(key, (4, 2)) * jax.random.uniform(own_key))
        rare = arena.evaluate(sparks.best().x / 2, sparks.best().value > 2 * best.value)
        return (best.join(sparks, rare).best(), own_key), None


def loop(optimizer, fun, key, x0=None, **measured):
    def step(state):
        points, _ = optimizer.ask(state)
        after = optimizer.tell(state, jax.vmap(fun)(points), **{k: jax.vmap(g)(points) for k, g in measured.items()})
        chex.assert_trees_all_equal_shapes_and_dtypes(state, after)
        return after

    return optimizer.result(jax.lax.while_loop(lambda state: ~state.done, step, optimizer.init(key, x0)))


def assert_close(first, second):
    chex.assert_trees_all_close(first, second, rtol=1e-6, atol=1e-9)


def two_wells(x):
    return jnp.stack([jax_sphere(x), jax_sphere(x + 2)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "fun"),
    [
        (Roundabout(), jax_sphere),
        (fwax.GPUFWA(fireworks=3, sparks=2, greedy_steps=3), jax_sphere),
        (fwax.LoTFWA(sparks=15), jax_sphere),
        (fwax.MOFOA(archive=8, fireworks=3), two_wells),
    ],
    ids=["own", "stages", "three batches", "front"],
)
def test_equals_run_under_vmap(algorithm, fun):
    keys, x0 = jax.random.split(KEY, 3), np.array([4.0, -4.0])
    optimizer, problem = fwax.optimizer(PLANE, algorithm, budget=203), fwax.Problem(fun, PLANE)
    told = jax.jit(jax.vmap(lambda key: loop(optimizer, fun, key, x0)))(keys)
    assert_close(told, jax.vmap(lambda key: fwax.run(key, problem, algorithm, 203, x0=x0))(keys))
    assert (told.nfev == 203).all()


@pytest.mark.slow
def test_an_algorithm_of_ones_own_pauses_for_python_and_is_saved(tmp_path):
    search = fwax.AskTell(PLANE, Roundabout(), budget=41, seed=KEY)
    while not search.done:
        search.save(tmp_path / "search")
        search = fwax.AskTell.load(tmp_path / "search", algorithm=Roundabout())
        search.tell(np.sum((search.ask() - 1.5) ** 2, axis=1))
    np.testing.assert_allclose(search.result.x, fwax.run(KEY, fwax.Problem(jax_sphere, PLANE), Roundabout(), 41).x)


@pytest.mark.slow
def test_the_default_takes_constraints_in_a_loop_without_being_told_how_many():
    measured = {"constraints": lambda x: x - 1, "equalities": lambda x: x[0] - x[1]}
    told = loop(fwax.optimizer(PLANE, budget=30), jax_sphere, KEY, **measured)
    assert_close(told, fwax.run(KEY, fwax.Problem(jax_sphere, PLANE, **measured), "shaped", 30))


@pytest.mark.slow
def test_dead_rows_lie_in_the_box_and_are_ignored():
    optimizer = fwax.optimizer({"b": (0, 1), "a": (2, 3)}, fwax.GFWA(sparks=5), budget=10, maximize=True)
    state, counts = optimizer.init(KEY), []
    assert optimizer.result(state).status == fwax.Status.RUNNING
    while not state.done:
        points, live = optimizer.ask(state)
        chex.assert_shape([*points.values(), live], (5,))
        assert list(points) == ["b", "a"] and ((points["a"] >= 2) & (points["a"] <= 3)).all()
        state = optimizer.tell(state, np.where(live, points["a"], 99))
        counts.append((int(live.sum()), int(state.nfev), int(optimizer.result(state).nfev)))
    assert counts == [(1, 1, 1), (5, 6, 6), (1, 7, 7), (3, 10, 10)]
    assert optimizer.result(state).fun == optimizer.result(state).x["a"] and not optimizer.ask(state)[1].any()
    chex.assert_trees_all_equal(optimizer.tell(state, np.full(5, 99.0)), state)


@pytest.mark.slow
def test_wrong_numbers_of_values_are_named():
    optimizer = fwax.optimizer(PLANE, fwax.MOFOA(archive=8, fireworks=3), budget=50)
    state = optimizer.init(KEY)
    with pytest.raises(ValueError, match="3 values for the 15 points"):
        optimizer.tell(state, np.ones((3, 2)))
    with pytest.raises(ValueError, match="pass objectives=3"):
        jax.jit(optimizer.tell)(state, np.ones((15, 3)))
    chex.assert_shape(optimizer.result(optimizer.tell(state, np.ones((15, 3)))).fun, (8, 3))


@pytest.mark.parametrize("told", [{}, {"constraints": np.ones((5, 1))}, {"constraints": np.ones((5, 3))}])
def test_declared_constraints_must_all_be_told(told):
    optimizer = fwax.optimizer(PLANE, fwax.SPSO2007(particles=5), budget=50, constraints=2)
    state = optimizer.init(KEY)
    with pytest.raises(ValueError, match="was given constraints=2"):
        optimizer.tell(state, np.ones(5), **told)
    assert optimizer.tell(state, np.ones(5), np.ones((5, 2))).nfev == 5


def test_declared_equalities_must_be_told():
    optimizer = fwax.optimizer(PLANE, fwax.SPSO2007(particles=5), budget=50, equalities=1)
    with pytest.raises(ValueError, match="got 0 equalities"):
        optimizer.tell(optimizer.init(KEY), np.ones(5), np.ones((5, 1)))


MIXED = {
    "rate": fwax.Box(1e-6, 1, log=True),
    "count": fwax.Box(1, 9, integer=True),
    "size": fwax.Choice([0.1, 0.7, 5.0]),
    "mix": fwax.Box(-0.3, 0.3, step=0.1),
}


def mixed_cost(point):
    return jnp.log(point["rate"]) ** 2 + point["count"] + point["size"] + point["mix"]


@pytest.mark.slow
def test_telling_the_points_that_were_asked_changes_nothing():
    optimizer = fwax.optimizer(MIXED, fwax.BBFWA(sparks=5), budget=50)
    state = optimizer.init(KEY)
    for _ in range(3):
        points, _ = optimizer.ask(state)
        plain, state = (optimizer.tell(state, mixed_cost(points), points=told) for told in (None, points))
        chex.assert_trees_all_equal(state, plain)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jit", "plain"])
def test_a_replaced_row_can_be_the_answer(wrap):
    optimizer = fwax.optimizer(MIXED, fwax.BBFWA(sparks=5), budget=50)
    state, mine = optimizer.init(KEY), {"rate": 0.9, "count": 1, "size": 0.1, "mix": 0.0}
    points = jax.tree.map(lambda rows, value: rows.at[0].set(value), optimizer.ask(state)[0], mine)
    result = optimizer.result(wrap(optimizer.tell)(state, mixed_cost(points), points=points))
    np.testing.assert_allclose([result.x[name] for name in mine], list(mine.values()), atol=1e-12)


@pytest.mark.parametrize("fault", [{"rate": 2.0}, {"count": 2.5}, {"size": 0.3}, {"mix": 0.05}, {"rate": np.nan}])
def test_a_replaced_row_outside_the_bounds_is_never_the_answer(fault):
    optimizer = fwax.optimizer(MIXED, fwax.BBFWA(sparks=5), budget=50)
    state = optimizer.init(KEY)
    points = optimizer.ask(state)[0] | {name: np.full(5, value) for name, value in fault.items()}
    with pytest.raises(ValueError, match=rf"points\['{next(iter(fault))}'\]\[0\]"):
        optimizer.tell(state, np.zeros(5), points=points)
    assert optimizer.result(jax.jit(optimizer.tell)(state, np.zeros(5), points=points)).fun == np.inf


@pytest.mark.parametrize("points", [np.zeros(2), np.zeros((4, 2)), np.zeros((5, 3)), {"x": 0}])
def test_points_of_the_wrong_shape_are_named(points):
    optimizer = fwax.optimizer(PLANE, fwax.BBFWA(sparks=5), budget=50)
    with pytest.raises(ValueError, match="points"):
        optimizer.tell(optimizer.init(KEY), np.zeros(5), points=points)
