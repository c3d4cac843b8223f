import base64
import csv
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import reference
from scipy import stats

from fwax import experiments
from fwax._cli import main
from fwax.experiments import _statistics
from fwax.experiments._results import cell_of_runs, standings

NAMES = ["=SUM(A1)", "<script>alert(1)</script>", "_a|b & $\\oops{%$", "'=quoted", "烟花"]


@pytest.mark.parametrize(
    ("table", "ties", "ranks"),
    [
        ("coffwa-2", "average", [4.14, 3.23, 5.16, 4.62, 6.77, 4.38, 4.54, 3.16]),
        ("afwa-2", "min", [2.4286, 2.1786, 3.3571, 1.8929]),
        ("gfwa-4", "average", [4.16, 3.54, 4.79, 5.36, 6.70, 4.32, 4.14, 3.00]),
        ("gfwa-6", "average", [2.4, 1.8, 1.8]),
    ],
)
def test_the_papers_average_ranks(table, ties, ranks, capsys):
    found = experiments.published(table).average_ranks(ties)
    assert list(found.values()) == pytest.approx(ranks, abs=0.0051)
    assert main(["report", "--published", table, "--ties", ties]) == 0
    assert f"{min(ranks):.2f}" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["gfwa-2", "gfwa-3", "gfwa-4", "gfwa-6", "coffwa-2", "afwa-2", "dynfwa-1", "shade"])
def test_shipped_figures_equal_the_reference_transcription(name):
    file = {"dynfwa-1": "dynfwa2014_table1", "shade": "shade2013"}.get(name, name.replace("-", "_table"))
    theirs, ours = experiments.load(reference(f"published/{file}.csv")).cells, experiments.published(name).cells
    np.testing.assert_equal(*({key: (cell.mean, cell.std) for key, cell in cells.items()} for cells in (ours, theirs)))


def test_holm_and_critical_difference_by_hand():
    np.testing.assert_allclose(_statistics.holm([0.04, np.nan, 0.01, 0.03, 0.5]), [0.09, np.nan, 0.04, 0.09, 0.5])
    assert _statistics.critical_difference(functions=14, algorithms=4) == pytest.approx(1.25, abs=0.005)


def test_duels_use_scipys_tests_and_count_solved_runs_as_ties():
    low, high = np.arange(1.0, 11), np.arange(8.0, 18)
    runs = {
        ("A", "1"): low,
        ("B", "1"): high,
        ("A", "2"): high,
        ("B", "2"): low,
        ("A", "3"): low * 1e-10,
        ("B", "3"): high * 1e-10,
    }
    results = experiments.Results({key: cell_of_runs(errors) for key, errors in runs.items()}, {"suite": "cec2013"})
    duels = _statistics.duels(standings(results, None), "A", "B")
    assert [duel.verdict for duel in duels.values()] == [1, -1, 0]
    assert duels["1"].p_values["rank-sum"] == pytest.approx(3 * stats.mannwhitneyu(low, high).pvalue)
    assert duels["1"].p_values["t-test"] == pytest.approx(3 * stats.ttest_ind(low, high, equal_var=False).pvalue)


@pytest.fixture
def hostile():
    curves = [(np.array([1, 50]), np.array([np.inf, error])) for error in (1.0, 2.0)]
    cells = {
        (name, function): cell_of_runs([index, 2], curves) for index, name in enumerate(NAMES) for function in "12"
    }
    return experiments.Results(cells)


def test_names_stay_text_in_html_and_its_figures(hostile):
    page = experiments.report(hostile, "html")
    assert "<script" not in page and "&lt;script&gt;" in page and "http" not in page
    pictures = re.findall(r"base64,([^\"]+)", page)
    assert len(pictures) == 3
    for picture in pictures:
        words = "".join(ElementTree.fromstring(base64.b64decode(picture)).itertext())
        assert all(name in words for name in NAMES)


def test_names_stay_text_in_latex_markdown_and_csv(hostile, tmp_path):
    assert r"\_a\textbar{}b \& \$\textbackslash{}oops\{\%\$" in experiments.report(hostile, "latex")
    assert r"\_a\|b &amp; \$\\oops{%\$" in experiments.report(hostile, "markdown")
    table = experiments.report(hostile, "csv")
    assert not any(row[1].startswith("=") for row in csv.reader(table.splitlines()))
    (tmp_path / "table.csv").write_text(table, "utf-8")
    assert experiments.load(tmp_path / "table.csv").algorithms == NAMES


@pytest.mark.parametrize("form", ["text", "html"])
@pytest.mark.parametrize(
    "errors",
    [
        {("A", "1"): [1]},
        {("A", "1"): [1], ("B", "2"): [1]},
        {(name, function): [0, 0] for name in "ABC" for function in "12"},
        {(name, function): [np.inf, 1] if name != "C" else [1, 2] for name in "ABC" for function in "12"},
    ],
    ids=["one cell", "nothing shared", "all tied", "infinite"],
)
def test_degenerate_tables_still_report(errors, form):
    text = experiments.report(experiments.Results({key: cell_of_runs(runs) for key, runs in errors.items()}), form)
    assert "Errors" in text and not re.search(r"\bnan\b", text)


def test_command_adds_published_columns_and_spares_its_source(tmp_path, capsys):
    source = tmp_path / "mine.csv"
    source.write_text("function,algorithm,mean\nF2,Mine,1\n")
    assert main(["report", "--published", str(source), "--out", str(tmp_path / "report.md")]) == 0
    text = (tmp_path / "report.md").read_text("utf-8")
    assert r"CoFFWA \[coffwa-2\]" in text and "Li, S. Zheng and Y. Tan" in text and "\n| 3 |" not in text
    assert main(["report", str(source), "--out", str(source)]) == 2
    assert "would be lost" in capsys.readouterr().err and source.read_text().endswith("Mine,1\n")


def table(tmp_path, rows, header="function,algorithm,error"):
    (tmp_path / "in.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "in.csv"


def said(results, *arguments, **options):
    return " ".join(experiments.report(results, *arguments, **options).split())


def test_thirty_functions_are_not_taken_for_cec2013(tmp_path, capsys):
    assert main(["report", str(table(tmp_path, (f"F{n},A,1" for n in range(1, 31)))), "--published"]) == 2
    assert "cec2013, which has 28 functions" in capsys.readouterr().err
    assert main(["report", str(table(tmp_path, (f"F{n},A,1" for n in range(1, 29)))), "--published"]) == 0
    assert "Caution: the sources do not name their suite" in capsys.readouterr().out


@pytest.mark.parametrize(("runs", "verdicts"), [(1, "28 0 0 means"), (6, "0 28 0 rank-sum"), (7, "28 0 0 rank-sum")])
def test_too_few_runs_are_not_ties_in_silence(runs, verdicts):
    scales = {"A": 1, "B": 1e6}
    cells = {(a, str(f)): cell_of_runs(scales[a] * np.arange(1, runs + 1)) for a in scales for f in range(28)}
    text = said(experiments.Results(cells))
    assert f"B {verdicts}" in text and ("6 runs are too few" in text and "It takes 7 runs" in text) == (runs == 6)


def test_the_diagram_uses_average_ranks_whatever_the_ties():
    def diagram(ties):
        return re.search(r"base64,([^\"]+)", experiments.report(experiments.published("afwa-2"), "html", ties=ties))[1]

    assert diagram("min") == diagram("average")


@pytest.mark.parametrize("header", ["function,algorithm,mean", "function,algorithm,mean,std,runs"])
def test_the_rule_of_1e_8_holds_for_printed_means_too(tmp_path, header):
    printed = experiments.load(table(tmp_path, ["1,Theirs,1e-13" + ",1e-15,51" * ("std" in header)], header))
    results = experiments.Results({("Ours", "1"): cell_of_runs([5e-9] * 9)}, {"suite": "cec2013"}) | printed
    assert results.average_ranks() == {"Ours": 1.5, "Theirs": 1.5} and "Theirs 0 1 0" in said(results)


def test_another_source_learns_that_a_function_has_no_known_optimum(tmp_path):
    ours = experiments.Results({("Ours", "Beam"): cell_of_runs([5e-9], measure="cost")}, measures={"Beam": "cost"})
    results = ours | experiments.load(table(tmp_path, ["beam,Theirs,1e-12"]))
    assert results.cells["Theirs", "Beam"].mean == 1e-12 and results.average_ranks() == {"Ours": 2, "Theirs": 1}


def test_values_that_differ_by_rounding_only_are_tied():
    cells = {("A", "f"): experiments.Cell(2**0.5), ("B", "f"): experiments.Cell(2**0.5 + 1e-15)}
    assert experiments.Results(cells, measures={"f": "cost"}).average_ranks() == {"A": 1.5, "B": 1.5}


def test_an_optimum_that_runs_beat_is_called_into_question():
    assert "stated optimum" in said(experiments.Results({("A", "f"): cell_of_runs([-1, 3])}, measures={"f": "error"}))


def test_an_infeasible_run_never_wins(tmp_path):
    cells = {
        (name, "f"): cell_of_runs(values, measure="cost", violations=np.array(violations))
        for name, values, violations in [("A", [7, 8], [0, 0]), ("B", [1, 6], [2, 0]), ("C", [0, 0], [1, 1])]
    }
    results = experiments.Results(cells, measures={"f": "cost"})
    assert "7.5 ± 7.1e-01* 6 (1 of 2 feasible) infeasible" in said(results)
    (tmp_path / "means.csv").write_text(experiments.report(results, "csv"))
    for each in (results, experiments.load(tmp_path / "means.csv")):
        assert each.average_ranks() == {"A": 1, "B": 2, "C": 3}
