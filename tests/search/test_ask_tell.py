import numpy as np
import optax
import pytest
from helpers import BOX, assert_same_result, numpy_sphere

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
