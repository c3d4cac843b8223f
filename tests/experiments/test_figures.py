"""Figures as a journal prints them."""

import re
import shutil

import matplotlib
import numpy as np
import pytest
from helpers import DATA
from matplotlib.text import Text

from fwax import experiments
from fwax._cli import main
from fwax.experiments._results import cell_of_runs
from fwax.experiments._running.benchmarks import SUITES

COUNTS = np.array([1, 100, 500, 1_000])
FALLING = [1e4, 10, 1e-3, 1e-6]


def results_of(algorithms, curves, **settings):
    def cell(errors, scale):
        return cell_of_runs([scale * errors[-1]] * 3, [(COUNTS, scale * np.array(errors))] * 3)

    cells = {(a, name): cell(errors, 1.0 + n) for n, a in enumerate(algorithms) for name, errors in curves.items()}
    return experiments.Results(cells, settings)


def test_the_command_saves_vector_files_of_a_columns_or_a_pages_width(tmp_path):
    folder = shutil.copytree(DATA / "results_v2", tmp_path / "results")
    (tmp_path / "theirs.csv").write_text("function,algorithm,mean\nbowl,Theirs,1\n")
    with matplotlib.rc_context({"savefig.bbox": "tight", "pdf.fonttype": 3}):
        assert main(["report", str(folder), str(tmp_path / "theirs.csv"), "--figures", str(tmp_path / "new")]) == 0
    files = {path.stem: path.read_bytes() for path in (tmp_path / "new").iterdir()}
    widths = {name: float(re.search(rb"/MediaBox \[ 0 0 (\S+)", pdf)[1]) / 72 for name, pdf in files.items()}
    narrow = ["convergence-bowl", "convergence-disc", "critical-differences", "runtime-distribution"]
    assert widths == pytest.approx({"convergence": 7.16} | dict.fromkeys(narrow, 3.5))
    assert all(
        b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf for pdf in files.values()
    )


def test_a_single_mean_has_no_figure(tmp_path, capsys):
    (tmp_path / "one.csv").write_text("function,algorithm,mean\n1,A,1\n")
    assert main(["report", str(tmp_path / "one.csv"), "--figures", str(tmp_path / "new")]) == 2
    assert "nothing to draw" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("suite", "first", "last"),
    [
        ("classic", "Sphere", "Rastrigin"),
        ("cec2013", "Sphere", "Composition 8"),
        ("cec2010", "Elliptic", "Rosenbrock"),
        ("bbob", "Sphere", "Lunacek"),
    ],
)
def test_functions_have_their_names(suite, first, last):
    count = SUITES[suite].functions
    figure = experiments.figures(results_of("A", {"1": FALLING, str(count): FALLING}, suite=suite))["convergence"]
    assert [axes.get_title() for axes in figure.axes] == [f"F1 {first}", f"F{count} {last}"]


def test_many_functions_take_several_pages_and_each_has_its_own_file():
    figures = experiments.figures(results_of("A", dict.fromkeys([*map(str, range(1, 20)), "a/b", "A B"], FALLING)))
    assert [len(figures[name].axes) for name in ("convergence", "convergence-2")] == [12, 9]
    assert len(figures) == 21 + 3 and all(re.fullmatch("[a-z0-9-]+", name) for name in figures)


def test_awkward_names_and_errors_stay_in_the_figure_and_apart_in_grey():
    names = ["_a$x$ 50% & b", "mine:VeryLongVariantName(sparks=200,sigma=0.25)", *(f"L-SHADE {n}" for n in range(10))]
    curves = {"zero $_%&": [1e4, 10, 1e-3, 0], "negative": [1e4, 10, 1e-3, -2], "a long name " * 4: [0] * 4}
    figures = experiments.figures(results_of(names, curves))
    for figure in (figures[name] for name in ("convergence", "convergence-negative", "critical-differences")):
        figure.draw_without_rendering()
        box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
        assert min(box.x0, box.y0, width - box.x1, height - box.y1) >= 0
        assert min(text.get_fontsize() for text in figure.findobj(Text)) >= 7
    for axes in figures["convergence"].axes:
        assert len({(line.get_marker(), line._unscaled_dash_pattern.__repr__()) for line in axes.lines}) == len(names)
        low, high = axes.get_ylim()
        assert all(low < min(line.get_ydata()) <= max(line.get_ydata()) < high for line in axes.lines)
