"""A report's figures, at the size at which a journal prints them. Only a report with figures imports this."""

import contextlib
import importlib.resources
import json
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from fwax.experiments._reporting.document import Section, printable
from fwax.experiments._results import Cell, Results, measure_of, shared_places, sign_of, zero_below, zeroed
from fwax.experiments._statistics import LEVEL, critical_difference
from fwax.plots import median_with_band

# The width of one column in inches, as IEEE and Elsevier set two.
COLUMN = 3.5
# The width of their page.
PAGE = 7.16
# The height of a line of the legend, in inches.
_LINE_HEIGHT = 0.16
# About this many letters fill an inch of it.
_LETTERS_PER_INCH = 17
# A name in a legend wraps after so many letters.
_LONGEST_LABEL = 32
# More bands than this hide each other.
_MOST_BANDS = 4
# So many panels fill a page.
_MOST_PANELS = 20
_TARGETS = np.logspace(2, -8, 51)
# The three lists have no common period, so that in grey the dashes and markers tell 35 algorithms apart.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00")  # from Okabe and Ito
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 1.5)))
_MARKERS = "os^Dvx*"
_CHINESE_FONTS = ("Noto Serif CJK SC", "Noto Sans CJK SC", "Noto Sans CJK JP", "SimSun", "Songti SC")
_FONTS = ["STIXGeneral", "serif", *(name for name in _CHINESE_FONTS if name in font_manager.get_font_names())]
_STYLE = {
    "font.family": _FONTS,
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.5,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "ps.fonttype": 42,
    "svg.fonttype": "none",  # so that a browser's fonts serve for names in any script
    "svg.hashsalt": "fwax",
}


def figure_sections(results: Results, digits: int | None, singly: bool) -> Iterator[Section]:
    """If `singly`, each function's convergence comes in a figure of its own too."""
    if len(results.algorithms) > 1 and (shared := len(shared_places(results, digits))):
        ranks = results.average_ranks("average", digits)  # Nemenyi's test holds for these only
        figure = _critical_differences(ranks, critical_difference(shared, len(ranks)))
        text = (
            f"A bar joins algorithms that Nemenyi's test cannot tell apart at the {LEVEL:.0%} level. "
            "For this test, ties always share their average rank."
        )
        yield Section("Critical differences", text, None, "critical-differences", figure)
    traced = replace(results, cells={key: cell for key, cell in results.cells.items() if cell.curves})
    algorithms, functions, panels = traced.algorithms, traced.functions, {}
    pages = -(-len(functions) // _MOST_PANELS)
    size = 4 * -(-len(functions) // (4 * pages or 1))  # the pages are about equally full
    for page in range(pages):
        panels[f"convergence-{page + 1}".removesuffix("-1")] = functions[size * page :][:size]
    for place, function in enumerate(functions if singly else (), 1):
        slug = re.sub(r"[\W_]+", "-", function.lower())[:60].strip("-") or "function"
        name = f"convergence-{'f' * slug[0].isdecimal()}{slug}"
        panels[f"{name}-{place}" if name in panels else name] = [function]
    text = f"The median run{', in a band from the first to the third quartile' * (len(algorithms) <= _MOST_BANDS)}."
    yield from (Section("Convergence", text, None, name, _convergence(traced, each)) for name, each in panels.items())
    errors = [name for name in functions if measure_of(traced, name) == "error"]
    if errors := [name for name in errors if all((algorithm, name) in traced.cells for algorithm in algorithms)]:
        text = "The share of (function, run, target) triples reached, for 51 errors from 1e2 down to 1e-8."
        yield Section("Runtime distribution", text, None, "runtime-distribution", _runtime_distribution(traced, errors))


class PrintedFigure(Figure):
    """It keeps its size and its kind of fonts when it is saved, whatever matplotlib's settings are."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with style.context(["default", _STYLE]):
            super().savefig(*arguments, **options)


@contextlib.contextmanager
def _figure(width: float, height: float, names: list[str]) -> Iterator[Figure]:
    """A legend of the algorithms' `names` comes on top of the `height`."""
    room = int(_LETTERS_PER_INCH * width)
    labels = [_literal(name, _LONGEST_LABEL) for name in names]
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    rows = -(-len(labels) // max(1, room // (longest + 8)))
    lines = rows + max(("".join(labels[n : n + rows]).count("\n") for n in range(len(labels))), default=0)
    with style.context(["default", _STYLE]):
        figure = PrintedFigure((width, height + _LINE_HEIGHT * lines), layout="constrained")
        yield figure
        if labels:
            samples = [Line2D([], [], **_look(index)) for index in range(len(names))]
            layout = {"ncols": -(-len(labels) // rows), "columnspacing": 1, "handlelength": 3, "labelspacing": 0.3}
            legend = figure.legend(samples, ["x"] * len(labels), loc="outside upper center", frameon=False, **layout)
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)  # set late, since a label that starts with "_" would be dropped


def _literal(name: str, width: int) -> str:
    """A name as it is written, on up to three lines of so many letters."""
    return textwrap.fill(printable(name), width, max_lines=3, placeholder="…").replace("$", r"\$")


def _look(index: int) -> dict[str, Any]:
    colour, dashes, marker = (each[index % len(each)] for each in (_COLOURS, _DASHES, _MARKERS))
    return {"color": colour, "linestyle": dashes, "marker": marker, "markerfacecolor": "white"}


def _marked(index: int, count: int) -> slice:
    """Which of a curve's 100 points have markers. They differ by algorithm, so that equal curves all show."""
    return slice(25 * (2 * index + 1) // (2 * count), None, 25)


def _title_of(results: Results, function: str) -> str:
    """Such as "F13 Rastrigin"."""
    if not function.partition(" (")[0].isdecimal():
        return function
    suites = json.loads(importlib.resources.files("fwax.experiments").joinpath("function_names.json").read_bytes())
    names = {str(number): name for number, name in enumerate(suites.get(results.settings.get("suite"), []), 1)}
    return f"F{function} {names.get(function, '')}".rstrip()


def _errors_at(cell: Cell, moments: np.ndarray, worst: float = np.inf) -> np.ndarray:
    """(runs, moments): each run's error as last recorded, and `worst` before its first record."""
    return np.array(
        [np.append(worst, errors)[np.searchsorted(counts, moments, "right")] for counts, errors in cell.curves]
    )


def _last_moment(results: Results, functions: list[str]) -> int:
    cells = (cell for (_, function), cell in results.cells.items() if function in functions)
    return max(int(counts[-1]) for cell in cells for counts, _ in cell.curves)


def _convergence(results: Results, functions: list[str]) -> Figure:
    """A column wide for one function, and else a page wide. Every cell of `results` must have curves."""
    across = len(functions) if len(functions) < 4 else 3 if len(functions) in (5, 6, 9) else 4
    down = -(-len(functions) // across)
    size = (COLUMN, 2.3) if len(functions) == 1 else (PAGE, 0.3 + down * (1.45 if across == 4 else 1.8))
    with _figure(*size, results.algorithms) as figure:
        for place, function in enumerate(functions):
            axes = figure.add_subplot(down, across, place + 1)
            _panel(axes, results, function)
            axes.set_title(_literal(_title_of(results, function), int(0.8 * _LETTERS_PER_INCH * size[0] / across) + 2))
            axes.set_xlabel("Evaluations" if place + across >= len(functions) else "")
            if place % across == 0 or len(set(results.measures.values())) > 1:
                axes.set_ylabel("Error" if measure_of(results, function) == "error" else "Value")
    return figure


def _panel(axes: Axes, results: Results, function: str) -> None:
    measure, count, medians = measure_of(results, function), len(results.algorithms), []
    moments = np.linspace(0, 1, 101)[1:] * max(1, _last_moment(results, [function]))
    for index, algorithm in enumerate(results.algorithms):
        if cell := results.cells.get((algorithm, function)):
            values = zeroed(_errors_at(cell, moments, sign_of(measure) * np.inf), zero_below(results, function))
            look = _look(index) | {"markevery": _marked(index, count)}
            medians += median_with_band(axes, moments, values, count <= _MOST_BANDS, **look).tolist()
    _choose_scale(axes, np.array(medians)[np.isfinite(medians)], measure == "error")
    axes.set_xlim(0, moments[-1])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.locator_params(axis="x", nbins=4)
    axes.tick_params(which="both", labelsize=7, width=0.5, length=2, pad=1.5)


def _choose_scale(axes: Axes, values: np.ndarray, are_errors: bool) -> None:
    """Logarithmic if the values span decades. Errors of 0 or less then lie past a short linear stretch."""
    sizes = np.log10(np.abs(values[values != 0]))
    if not len(sizes) or np.ptp(sizes) < 1.5 or not (are_errors or values.min() > 0):
        axes.locator_params(axis="y", nbins=5)
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True, useOffset=False)
    elif values.min() > 0:
        axes.set_yscale("log")
        axes.yaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
        axes.minorticks_off()
    else:
        top, step = np.ceil(sizes.max()), np.ceil((min(np.ptp(sizes), 200) + 1) / (3 if values.min() < 0 else 4))
        ticks = 10 ** np.arange(top, max(sizes.min(), top - 200) - step, -step)
        axes.set_yscale("symlog", linthresh=ticks[-1], linscale=0.9 * step)
        axes.set_yticks([*ticks, 0, *-ticks[ticks < -(10**step) * values.min()]])
        axes.set_ylim(min(-0.3 * ticks[-1], values.min() * 10 ** (step / 3)), ticks[0] * 10 ** (step / 6))
        axes.minorticks_off()


def _runtime_distribution(results: Results, functions: list[str]) -> Figure:
    """Every algorithm must have curves on these functions."""
    moments, count = np.geomspace(1, max(2, _last_moment(results, functions)), 100).round(), len(results.algorithms)
    with _figure(COLUMN, 2.3, results.algorithms) as figure:
        axes = figure.subplots()
        for index, algorithm in enumerate(results.algorithms):
            errors = (_errors_at(results.cells[algorithm, function], moments) for function in functions)
            reached = np.mean([(each[..., None] <= _TARGETS).mean(axis=(0, 2)) for each in errors], axis=0)
            axes.plot(moments, reached, markevery=_marked(index, count), **_look(index))
        axes.set(xscale="log", xlabel="Evaluations", ylabel="Share of targets reached", ylim=(0, 1.02), xmargin=0)
        axes.grid(color="0.9", linewidth=0.4)
    return figure


def _critical_differences(ranks: dict[str, float], gap: float) -> Figure:
    """Demšar's diagram. It takes a page's width if the names need that."""
    names, count = sorted(ranks, key=ranks.__getitem__), len(ranks)
    ordered = np.array([ranks[name] for name in names])
    reach = np.searchsorted(ordered, ordered + gap, "right") - 1
    groups = [(i, j) for i, j in enumerate(reach) if j > i and (i == 0 or j > reach[i - 1])]
    labels = [_literal(f"{name} ({ranks[name]:.2f})", 40) for name in names]
    half, lines = -(-count // 2), max(label.count("\n") + 1 for label in labels)
    depth = 0.5 * len(groups) + lines * half + 0.6
    is_narrow = max(map(len, labels)) <= 18 and count <= 10
    with _figure(COLUMN if is_narrow else PAGE, _LINE_HEIGHT * depth + 0.5, []) as figure:
        axes = figure.subplots()
        for place, label in enumerate(labels):
            left = place < half
            edge, level = 1 if left else count, 0.5 * len(groups) + 1 + lines * (place if left else count - 1 - place)
            axes.plot([*ordered[[place, place]], edge], [0, level, level], color="0.3", linewidth=0.5, clip_on=False)
            offset, side = ((-3, 0), "right") if left else ((3, 0), "left")
            axes.annotate(label, (edge, level), offset, textcoords="offset points", ha=side, va="center")
        for level, group in enumerate(groups, 1):
            axes.plot(ordered[[*group]], [0.5 * level] * 2, "k", linewidth=2.2, solid_capstyle="round", clip_on=False)
        axes.set(xlim=(1, count), ylim=(depth, 0), yticks=[], xticks=range(1, count + 1, 1 + count // 20))
        axes.set_title(f"Average rank (critical difference {gap:.2f})")
        axes.xaxis.tick_top()
        axes.spines[["left", "right", "bottom"]].set_visible(False)
    return figure
