"""The pictures of an HTML report, as SVG."""

import io
import warnings
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from fwax._base.checks import import_extra
from fwax.experiments._results import SOLVED, TARGETS, Cell, Results, measure_of, sign_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_DASHES = ("-", "--", ":", "-.")
_LONGEST_NAME = 32


def _figure(width: float, height: float) -> "Figure":
    return import_extra("matplotlib.figure", "experiments").Figure(figsize=(width, height), layout="constrained")


def _svg(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts serve for names in any script.
    style = {"svg.fonttype": "none", "svg.hashsalt": "fwax"}
    with import_extra("matplotlib", "experiments").rc_context(style), warnings.catch_warnings(action="ignore"):
        figure.savefig(
            buffer, format="svg", metadata={"Date": None, "Creator": None, "Type": None}, bbox_inches="tight"
        )
    return buffer.getvalue()


def _literal(name: str) -> str:
    shown = "".join(letter for letter in name if letter.isprintable())
    return (shown if len(shown) <= _LONGEST_NAME else f"{shown[:18]}…{shown[-13:]}").replace("$", r"\$")


class _Style(TypedDict):
    color: str
    linestyle: str


def _style(index: int) -> _Style:
    return {"color": f"C{index % 10}", "linestyle": _DASHES[index // 10 % len(_DASHES)]}


def _legend(figure: "Figure", lines: dict[str, "Line2D"]) -> None:
    legend = figure.legend(
        lines.values(), ["x"] * len(lines), loc="outside upper center", ncols=min(len(lines), 4), frameon=False
    )
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(_literal(name))  # set late, since a label that starts with "_" would be dropped


def _errors_at(cell: Cell, moments: np.ndarray, worst: float = np.inf) -> np.ndarray:
    """(runs, moments): each run's error as last recorded, and `worst` before its first record."""
    return np.array(
        [np.append(worst, errors)[np.searchsorted(counts, moments, "right")] for counts, errors in cell.curves]
    )


def _last_moment(results: Results) -> int:
    return max(int(counts[-1]) for cell in results.cells.values() for counts, _ in cell.curves)


def convergence(results: Results) -> bytes:
    """Every cell of `results` must have curves."""
    functions, lines = results.functions, dict[str, "Line2D"]()
    columns = min(4, len(functions))
    rows = -(-len(functions) // columns)
    figure = _figure(max(2.8 * columns, 7), 2.1 * rows + 0.7 + 0.25 * -(-len(results.algorithms) // 4))
    for place, function in enumerate(functions, 1):
        lines |= _panel(figure.add_subplot(rows, columns, place), results, function)
    measures = {"error" if measure_of(results, function) == "error" else "value" for function in functions}
    figure.supxlabel("evaluations", fontsize=10)
    figure.supylabel(" or ".join(sorted(measures)), fontsize=10)
    _legend(figure, lines)
    return _svg(figure)


def _panel(axes: "Axes", results: Results, function: str) -> dict[str, "Line2D"]:
    measure, lines, medians = measure_of(results, function), {}, []
    cells = {key: cell for key, cell in results.cells.items() if key[1] == function}
    moments = np.linspace(0, 1, 101)[1:] * max(1, _last_moment(Results(cells)))
    for index, algorithm in enumerate(results.algorithms):
        if cell := cells.get((algorithm, function)):
            values = _errors_at(cell, moments, sign_of(measure) * np.inf)
            values = np.maximum(values, SOLVED) if measure == "error" else values
            low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
            (lines[algorithm],) = axes.plot(moments, median, linewidth=1.2, **_style(index))
            axes.fill_between(moments, low, high, color=_style(index)["color"], alpha=0.18, linewidth=0)
            medians += median[np.isfinite(median)].tolist()
    logarithmic = bool(medians) and (measure == "error" or 0 < 20 * min(medians) < max(medians))
    axes.set(yscale="log" if logarithmic else "linear", xlim=(0, moments[-1]))
    axes.set_title(_literal(f"f{function}" if function.partition(" (")[0].isdecimal() else function), fontsize=10)
    axes.tick_params(which="both", labelsize=7)
    axes.locator_params(axis="x", nbins=4)
    return lines


def runtime_ecdf(results: Results) -> bytes:
    """Every algorithm must have curves on every function."""
    figure, lines = _figure(7, 4), {}
    axes, moments = figure.subplots(), np.geomspace(1, max(2, _last_moment(results)), 200).round()
    for index, algorithm in enumerate(results.algorithms):
        cells = (results.cells[algorithm, function] for function in results.functions)
        reached = np.mean(
            [(_errors_at(cell, moments)[..., None] <= TARGETS).mean(axis=(0, 2)) for cell in cells], axis=0
        )
        (lines[algorithm],) = axes.step(moments, reached, where="post", **_style(index))
    axes.set(xscale="log", xlabel="evaluations", ylabel="share of targets reached", ylim=(0, 1.02))
    axes.grid(alpha=0.25)
    _legend(figure, lines)
    return _svg(figure)


def critical_difference_diagram(ranks: dict[str, float], gap: float) -> bytes:
    names, count = sorted(ranks, key=ranks.__getitem__), len(ranks)
    ordered = np.array([ranks[name] for name in names])
    reach = np.searchsorted(ordered, ordered + gap, "right") - 1
    groups = [(i, j) for i, j in enumerate(reach) if j > i and (i == 0 or j > reach[i - 1])]
    half = -(-count // 2)
    depth = 0.5 * len(groups) + half + 0.6
    figure = _figure(8, 0.28 * depth + 1)
    axes = figure.subplots()
    for place, name in enumerate(names):
        left = place < half
        edge, level = 1 if left else count, 0.5 * len(groups) + 1 + (place if left else count - 1 - place)
        axes.plot([ranks[name], ranks[name], edge], [0, level, level], color="0.4", linewidth=0.9, clip_on=False)
        label, offset = f"{_literal(name)} ({ranks[name]:.2f})", (-5 if left else 5, 0)
        axes.annotate(
            label, (edge, level), offset, textcoords="offset points", ha="right" if left else "left", va="center"
        )
    for level, (first, last) in enumerate(groups, 1):
        axes.plot(ordered[[first, last]], [0.5 * level] * 2, color="C3", linewidth=3.5, solid_capstyle="round")
    axes.set(xlim=(1, count), ylim=(depth, 0), yticks=[], xticks=range(1, count + 1))
    axes.set_title(f"average rank (critical difference {gap:.2f})", fontsize=10)
    axes.xaxis.tick_top()
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    return _svg(figure)
