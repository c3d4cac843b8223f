"""Reports fit the page in a real TeX and a real browser, where those are installed."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from fwax import experiments
from fwax._cli import main
from fwax.experiments._results import cell_of_runs

NAMES = [
    "GFWA",
    "σ-ΔFWA(λ=50)",
    "烟花算法",
    "mine:VeryLongVariantName(sparks=200,sigma=0.25)",
    "Łą & 50% #1_{x}",
    "[Ж]",
]
PAPER = r"\documentclass[%s]{article}\usepackage{booktabs}\begin{document}Before.\input{%s}After.\end{document}"
MEASURE = """<script>
const cut = [...document.querySelectorAll("html, div")].filter(box => box.scrollWidth > box.clientWidth + 1);
document.title = `${cut.length} cut off, ${document.querySelectorAll("table").length} tables`;
</script>"""


def program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"needs {names[0]}")


@pytest.fixture(params=[3, 12])
def results(request):
    rng, names = np.random.default_rng(0), [*NAMES, *(f"L-SHADE {n}" for n in range(6))][: request.param]
    functions = [
        *map(str, range(1, 50 if request.param == 3 else 5)),
        "Shifted rotated expanded Griewank plus Rosenbrock",
    ]
    cells = {
        (name, function): cell_of_runs(10 ** rng.normal(place, 1, 12), seconds=rng.random(12))
        for place, name in enumerate(names)
        for function in functions
    }
    libraries = dict.fromkeys(names, "own code in some_module, on fwax 0.1.0")
    return experiments.Results(cells, notes=("Caution: the budgets differ.",), libraries=libraries)


def typeset(folder, file):
    command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", file]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and not re.search("Overfull|too large", done.stdout), done.stdout[-2000:]
    command = [program("pdftotext"), f"{file}.pdf", "-"]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", check=True).stdout


@pytest.mark.parametrize("columns", [None, "onecolumn", "twocolumn"])
def test_latex_compiles_and_fits_alone_and_in_a_paper(results, columns, tmp_path):
    source = experiments.report(results, "latex", baseline=results.algorithms[2 if columns else -1])
    (tmp_path / "report.tex").write_text(source, "utf-8")
    (tmp_path / "paper.tex").write_text(PAPER % (columns, "report"))
    text = typeset(tmp_path, "paper" if columns else "report")
    assert "Caution: the budgets differ." in text and "mean ± SD" in text and ("After." in text) == bool(columns)
    assert "+/≈/−" in text


def test_each_table_can_be_included_alone(tmp_path):
    rows = (f"{function},{name},{n}" for n, name in enumerate(NAMES[1:3] * 4) for function in "12")
    (tmp_path / "runs.csv").write_text("\n".join(["function,algorithm,error", *rows]), "utf-8")
    assert main(["report", str(tmp_path / "runs.csv"), "--tables", str(tmp_path / "tables")]) == 0
    names = {path.stem for path in (tmp_path / "tables").iterdir()}
    assert names == {"errors", "ranks", "wins", "rank-sum", "t-test"}
    for name in names:
        (tmp_path / "paper.tex").write_text(PAPER % ("twocolumn", f"tables/{name}"))
        assert "Table 1" in typeset(tmp_path, "paper") and f"{{tab:{name}}}" in (tmp_path / "paper.aux").read_text()


def test_a_mark_says_how_the_rival_did():
    shifts = {"1": -20, "2": 0, "3": 20, "4": 30}
    cells = {("Ours", name): cell_of_runs(np.arange(30.0, 40)) for name in shifts}
    cells |= {("Theirs", name): cell_of_runs(np.arange(30.0, 40) + shift) for name, shift in shifts.items()}
    source = experiments.report(experiments.Results(cells), "latex")
    assert re.findall(r"(?m)^F\d.*makebox.*\{(.+)\} ", source) == ["+", r"$\approx$", "$-$", "$-$"]
    assert "& 1/1/2" in source and "than that of Ours, by Wilcoxon's rank-sum test" in source


def test_html_is_not_cut_off(results, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    flags += "--disable-component-update --disable-sync --window-size=1024,768 --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    browser = program("chromium", "chromium-browser", "google-chrome")
    page = experiments.report(results, "html")
    (tmp_path / "report.html").write_text(page + MEASURE, "utf-8")
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "report.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    assert re.search(r"<title>0 cut off, [1-9]\d* tables", shown), re.findall("<title>.*", shown)
    assert "mean ± SD" in page and re.search(r"win</span> <small>\(p = ", page)
