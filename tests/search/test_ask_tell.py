import jax
import numpy as np
import optax
import pytest
from helpers import BOX, PLANE, QUICK, Recorded, assert_same_result, numpy_sphere

import fwax


def finish(search, fun=numpy_sphere):
    while not search.done:
        search.tell(fun(point) for point in search.ask())
    return search.result


def test_misuse_is_refused_and_changes_nothing():
    search = fwax.AskTell(BOX, "gfwa", budget=500)
    assert search.result.x is None
    with pytest.raises(RuntimeError, match="call ask"):
        search.tell([1.0])
    search.tell(map(numpy_sphere, search.ask()))
    with pytest.raises(RuntimeError, match="call ask"):
        search.tell([1.0])
    first = search.ask()
    for wrong, message in (
        ([1.0], "1 values for the 200 points"),
        ([None] * 200, "None"),
        (np.ones((200, 2)), "vector"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            search.tell(wrong)
    np.testing.assert_array_equal(search.ask(), first)
    assert_same_result(finish(search), finish(fwax.AskTell(BOX, "gfwa", budget=500)))
    with pytest.raises(RuntimeError, match="done"):
        search.ask()


@pytest.mark.slow
def test_saving_at_every_moment_changes_nothing(tmp_path):
    bounds = {"x": fwax.Box(1e-3, 9, (2,), log=True), "kind": fwax.Choice(["a", None, (1, 2)])}
    options = {"algorithm": fwax.GPUFWA(fireworks=3, sparks=2, greedy_steps=2), "budget": 40, "maximize": True}
    options["x0"] = {"x": [1, 2], "kind": None}

    def fun(point):
        return point["x"].sum() + (point["kind"] == (1, 2))

    search, path = fwax.AskTell(bounds, **options), tmp_path / "search"
    while not search.done:
        search.save(path)
        search = fwax.AskTell.load(path)
        values = [fun(point) for point in search.ask()]
        search.save(path)
        search = fwax.AskTell.load(path)
        search.tell(values)
    assert_same_result(search.result, finish(fwax.AskTell(bounds, **options), fun))


def test_code_is_not_stored_but_asked_for(tmp_path):
    def algorithm(peak):
        return fwax.EFWA(floor=optax.linear_schedule(peak, 0, 1))

    bounds = fwax.Choice([np.sin, np.cos])
    fwax.AskTell(bounds, algorithm(0.1), budget=9).save(tmp_path / "search")
    with pytest.raises(ValueError, match="same bounds="):
        fwax.AskTell.load(tmp_path / "search")
    with pytest.raises(ValueError, match="same algorithm="):
        fwax.AskTell.load(tmp_path / "search", bounds=bounds)
    with pytest.raises(ValueError, match="differs in algorithm"):
        fwax.AskTell.load(tmp_path / "search", bounds=bounds, algorithm=algorithm(0.2))
    search = fwax.AskTell.load(tmp_path / "search", bounds=bounds, algorithm=algorithm(0.1))
    assert finish(search, lambda wave: wave(0)).x is np.sin


@pytest.mark.slow
def test_measured_constraints():
    search = fwax.AskTell(BOX, budget=3_000)
    while not search.done:
        x = search.ask()
        search.tell([numpy_sphere(point) for point in x], constraints=x[:, :2] - 1)
    np.testing.assert_allclose(search.result.x, [1, 1, 1.5, 1.5, 1.5], atol=0.02)
    assert search.result.violation == 0


@pytest.mark.parametrize("is_known", [False, True])
@pytest.mark.parametrize(
    ("first", "later"),
    [({}, {"constraints": [1]}), ({"constraints": [1]}, {}), ({"constraints": [[1, 1]]}, {"constraints": [1]})],
)
def test_values_with_other_constraints_than_the_earlier_ones_are_refused(first, later, is_known, tmp_path):
    search = fwax.AskTell(PLANE, known=([[0, 0]], [-9], *first.values()) if is_known else None, **QUICK)
    if not is_known:
        search.tell(search.ask(), [-9], **first)
    search.ask(1)
    search.save(tmp_path / "search")
    for each in (search, fwax.AskTell.load(tmp_path / "search")):
        with pytest.raises(ValueError, match="Every point needs them all"):
            each.tell([1.0], **later)
        each.tell([np.nan])
        assert not len(each.pending)


@pytest.mark.parametrize("bounds", [PLANE, fwax.Box(-5, 5, (2,), integer=True)], ids=["continuous", "discrete"])
@pytest.mark.parametrize(("value", "constraint"), [(np.nan, np.nan), (np.nan, -1), (-3, np.nan)])
def test_the_real_value_of_a_failed_point_stands(value, constraint, bounds, tmp_path):
    search = fwax.AskTell(bounds, log=tmp_path / "log", **QUICK)
    search.save(tmp_path / "search")
    search.tell(point := search.ask(), [value], constraints=[constraint])
    search.tell(search.ask(1), [1.0], constraints=[-1])
    assert search.result.fun == 1
    search.tell(point, [-3.0], constraints=[-1])
    for each in (search, fwax.AskTell.load(tmp_path / "search")):
        assert (each.result.fun, each.result.nfev, each.result.x.tolist()) == (-3, 2, point[0].tolist())
        with pytest.raises(ValueError, match="cannot be taken back"):
            each.tell(point, [-4.0], constraints=[-1])


class Permutations(fwax.Algorithm):
    def start(self, key, arena):
        return self.generation(key, None, arena)[0]

    def generation(self, key, swarm, arena):
        orders = jax.vmap(lambda key: jax.random.permutation(key, 4))(jax.random.split(key, 3))
        return arena.evaluate(orders.astype(arena.domain.dtype)), None


def test_a_users_algorithm_is_asked_for_every_point_that_is_evaluated():
    fun = Recorded(lambda p: float(p @ [1, 2, 3, 4]))
    result = fwax.minimize(fun, fwax.Box(0, 3, shape=4, integer=True), algorithm=Permutations())
    assert all(sorted(point) == [0, 1, 2, 3] for point in fun.points) and len(fun.points) == result.nfev == 24
    assert result.x.tolist() == [3, 2, 1, 0] and result.status == fwax.Status.EXHAUSTED


def test_values_and_points_of_one_variable_in_the_wrong_order_are_refused():
    search = fwax.AskTell([(0, 5)], fwax.GFWA(sparks=5), budget=40)
    points = search.ask(1)
    with pytest.raises(ValueError, match="points and then their values"):
        search.tell((points - 1) ** 2 / 10, points)
    assert len(search.pending) == 1
