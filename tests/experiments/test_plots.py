import numpy as np
import pytest
from helpers import KEY
from matplotlib import pyplot
from PIL import Image

import fwax

PROBLEM = fwax.suites.classic(10, 3)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_convergence_and_amplitude_draw_the_runs_numbers():
    found = fwax.diagnose(KEY, PROBLEM, "bbfwa", 2_000)
    np.testing.assert_array_equal(fwax.plots.convergence(found).lines[0].get_ydata(), found.history)
    axes = fwax.plots.amplitude(found, label="BBFWA")
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), found.amplitude)
    assert axes.get_yscale() == "log"


def test_convergence_of_many_runs_is_the_median_in_a_band():
    result = fwax.run_many(KEY, PROBLEM, "bbfwa", 2_000, runs=16)
    axes = fwax.plots.convergence(result)
    (line,), (band,) = axes.lines, axes.collections
    np.testing.assert_array_equal(line.get_ydata(), np.median(result.history, axis=0))
    x, y = band.get_paths()[0].vertices.T
    at_the_end = y[x == x.max()]
    assert all(np.isclose(at_the_end, quartile).any() for quartile in np.quantile(result.fun, [0.25, 0.75]))


@pytest.mark.parametrize(("objectives", "kind"), [(2, "rectilinear"), (3, "3d"), (5, "rectilinear")])
def test_front(objectives, kind):
    axes = fwax.plots.front(fwax.Result(None, np.eye(objectives), *[None] * 7))
    assert axes.name == kind and axes.has_data()


def test_animation_has_a_frame_per_generation(tmp_path):
    fwax.plots.animate(KEY, PROBLEM, "bbfwa", generations=3).save(tmp_path / "sparks.gif", writer="pillow")
    with Image.open(tmp_path / "sparks.gif") as picture:
        assert picture.n_frames == 3
    with pytest.raises(ValueError, match="two variables"):
        fwax.plots.animate(KEY, fwax.suites.classic(1), "bbfwa")


def test_a_log_shows_progress_and_each_variable(tmp_path):
    rows = ["$a^$,rate,value,constraint,seconds", "'=x,1e-5,3,-1,1", "b,0.1,1,2,1", "b,1e-5,,,1", "b,1,2,0,1", "b,0."]
    (tmp_path / "log").write_text("\n".join(rows))
    progress, kind, rate = (figure := fwax.plots.log(tmp_path / "log")).axes
    figure.canvas.draw()
    assert progress.lines[-1].get_ydata().tolist() == [3, 3, 3, 2] and rate.get_xscale() == "log"
    assert [label.get_text() for label in kind.get_xticklabels()] == ["=x", "b"] and kind.get_xlabel() == "$a^$"
