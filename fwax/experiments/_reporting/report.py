"""Decides what a report says."""

from collections.abc import Iterator
from statistics import median_low
from typing import TYPE_CHECKING

import numpy as np

from fwax._base.checks import import_extra, one_of
from fwax._storage.spreadsheets import csv_text
from fwax.experiments import _statistics as statistics
from fwax.experiments._reporting.document import Field, Section, table_of
from fwax.experiments._reporting.latex import floats_of, write_latex
from fwax.experiments._reporting.page import write_html
from fwax.experiments._reporting.plain import write_markdown, write_text
from fwax.experiments._reporting.significance import power_cautions, shown_p, significance_sections, with_marks
from fwax.experiments._results import (
    SOLVED,
    VALUE_DIGITS,
    Results,
    Standings,
    measure_of,
    shared_places,
    standings,
    zero_below,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WRITERS = {"text": write_text, "markdown": write_markdown, "latex": write_latex, "html": write_html}
FORMATS = (*_WRITERS, "csv")


def report(
    results: Results,
    format: str = "text",
    *,
    baseline: str | None = None,
    ties: str = "average",
    digits: int | None = None,
) -> str:
    """Means, ranks, significance tests and running times, as a document.

    Args:
        format: "text", "markdown", "latex", "html" (one self-contained page, with figures) or "csv" (the means).
        baseline: The algorithm that each other one is tested against; by default the first.
        ties: "average", or "min" to give tied algorithms the best of their ranks, as the papers do.
        digits: Compare errors at this many significant digits, as is fair beside printed tables.

    Example:
        >>> "Friedman" in fwax.experiments.report(fwax.experiments.published("afwa-2"), "markdown")
        True
    """
    if not results.cells:
        raise ValueError("there are no results to report yet; let fwax bench finish a cell first")
    if one_of("format", format, FORMATS) == "csv":
        return _csv(results)
    return "\n".join(_WRITERS[format](_sections(results, format, baseline, ties, digits))).rstrip() + "\n"


def figures(results: Results, *, digits: int | None = None) -> dict[str, "Figure"]:
    """The report's figures by name, as matplotlib figures of the size at which they are to be printed.

    They are "critical-differences"; and if the runs' progress is known, "runtime-distribution", "convergence" with a
    panel for each function (and "convergence-2" and so on, if they take several pages), and for each function
    a figure of its own, such as "convergence-f13".

    Args:
        digits: Rank the errors at this many significant digits.

    Example:
        >>> list(fwax.experiments.figures(fwax.experiments.published("afwa-2")))
        ['critical-differences']
    """
    return {each.name: each.figure for each in _figures(results, digits, singly=True) if each.figure}


def latex_tables(results: Results, baseline: str | None, ties: str, digits: int | None) -> dict[str, str]:
    """Each table of the LaTeX report by its name, as a paper can include it."""
    sections = _sections(results, "latex", baseline, ties, digits)
    return {each.name: "\n".join(floats_of(each)).lstrip() + "\n" for each in sections if each.table}


def _sections(results: Results, format: str, baseline: str | None, ties: str, digits: int | None) -> list[Section]:
    spellings = {name.casefold(): name for name in results.algorithms}
    if baseline not in results.algorithms:
        baseline = results.algorithms[0] if baseline is None else spellings.get(baseline.casefold(), baseline)
    baseline = str(one_of("baseline", baseline, results.algorithms))
    table, places = standings(results, digits), shared_places(results, digits)
    duels = {rival: statistics.duels(table, baseline, rival) for rival in results.algorithms if rival != baseline}
    sections = [_introduction(results, table, power_cautions(duels))]
    sections += [Section("How the files were read", "\n".join(results.sources))] if results.sources else []
    means = _means(results, table, digits, "*" if format == "text" else "Bold")
    sections += [with_marks(means, baseline, duels) if format == "latex" and duels else means]
    sections += [_ranks(results.average_ranks(ties, digits), places, ties)] if duels and len(places) else []
    sections += significance_sections(results.functions, baseline, duels) if duels else []
    sections += _costs(results)
    sections += _figures(results, digits, singly=False) if format == "html" else []
    return sections


def _figures(results: Results, digits: int | None, singly: bool) -> Iterator[Section]:
    import_extra("matplotlib", "experiments")
    from fwax.experiments._reporting.drawing import figure_sections

    return figure_sections(results, digits, singly)


def _csv(results: Results) -> str:
    measured = bool(_functions_of(results, "cost", "score"))
    constrained = any(cell.violations is not None for cell in results.cells.values())
    header = ["function", "algorithm", "mean", "std", "runs", *["measure"] * measured, *["feasible runs"] * constrained]
    rows: list[list[object]] = [[*header]]
    for function, by_algorithm in standings(results, None).items():
        for algorithm, each in by_algorithm.items():
            cell = each.cell
            row = [function, algorithm, cell.mean, "" if np.isnan(cell.std) else cell.std, cell.runs]
            rows.append(row + [measure_of(results, function)] * measured + [each.feasible_runs] * constrained)
    return csv_text(rows)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _functions_of(results: Results, *measures: str) -> list[str]:
    return [function for function in results.functions if measure_of(results, function) in measures]


def _introduction(results: Results, table: Standings, cautions: list[str]) -> Section:
    settings = results.settings
    facts = [f"{_count(len(results.algorithms), 'algorithm')} on {_count(len(table), 'function')}"]
    facts += [f"D = {settings['dim']}"] if "dim" in settings else []
    facts += [f"shift index {settings['shift_index']}"] if "shift_index" in settings else []
    facts += [_count(int(settings["budget"]), "evaluation")] if "budget" in settings else []
    if runs := sorted({cell.runs for cell in results.cells.values() if cell.runs}):
        facts.append(("" if len(runs) == 1 else f"{runs[0]:,} to ") + _count(runs[-1], "run"))
    errors, values = _functions_of(results, "error"), _functions_of(results, "cost", "score")
    least = f"{zero_below(results, errors[0]) if errors else 0:g}".replace("e-0", "e-")
    rules = [f"An error below {least}, of a run or as a printed mean, counts as 0."] if float(least) else []
    if values:
        where = f"On {', '.join(values)} no optimum is known" if errors else "No optimum is known"
        rules.append(f"{where}, so values are shown as they are.")
    lines = [" ".join([", ".join(facts) + ".", *rules]), *results.notes, *cautions]
    if negative := [name for name in errors if min(min(s.runs or [s.mean]) for s in table[name].values()) < -SOLVED]:
        lines.append(
            f"Caution: on {', '.join(negative)} some errors are negative, so the stated optimum is not the best, or "
            "the numbers are no errors. Lower counts as better; --measure says otherwise."
        )
    if missing := len(results.algorithms) * len(table) - len(results.cells):
        lines.append(f"Missing: {_count(missing, 'cell')}. Ranks use only the functions that every algorithm has.")
    return Section(f"Results on {settings['suite']}" if "suite" in settings else "Results", "\n".join(lines))


def _number_format(means: list[float], measure: str, digits: int | None) -> str:
    """Values can lie far from 0 and close together, so they get the digits that tell them apart."""
    if measure == "error":
        return f".{min(max(digits or 3, 3), 17) - 1}e"
    return max((f".{n}g" for n in range(6, VALUE_DIGITS + 1)), key=lambda form: len({f"{m:{form}}" for m in means}))


def _means(results: Results, table: Standings, digits: int | None, mark: str) -> Section:
    spread, rows = {name for (name, _), cell in results.cells.items() if not np.isnan(cell.std)}, []
    for function, row in table.items():
        measure, best, fields = measure_of(results, function), min(row.values()), {}
        form = _number_format([each.cell.mean for each in row.values()], measure, digits)
        for name, each in row.items():
            asides = [] if np.isnan(each.cell.std) else [f"± {each.cell.std:.1e}"]
            asides += [f"({each.feasible_runs} of {each.cell.runs} feasible)"] if each.infeasible_share else []
            shown = Field(f"{each.cell.mean:{form}}", " ".join(asides), each == best)
            fields[name] = Field("infeasible") if each.infeasible_share == 1 else shown
        first = Field(function, "(higher is better)" if measure == "score" else "")
        rows.append([first, *(fields.get(name, Field("-")) for name in results.algorithms)])
    header = [Field(name, "mean ± SD" if name in spread else "mean") for name in results.algorithms]
    errors, values = _functions_of(results, "error"), _functions_of(results, "cost", "score")
    text = f"Mean{' ± standard deviation (SD)' if spread else ''}. {mark} marks the best mean."
    if any(each.infeasible_share for row in table.values() for each in row.values()):
        text += " Means are of the runs that ended feasible, and a larger share of such runs ranks first."
    title = "Errors and values" if errors and values else "Errors" if errors else "Values"
    return Section(title, text, table_of(["Function", *header], *rows), "errors")


def _ranks(ranks: dict[str, float], places: np.ndarray, ties: str) -> Section:
    text = f"By the means on {_count(len(places), 'function')}; 1 is best, and ties "
    text += "share their average rank." if ties == "average" else "take the best of their ranks."
    if test := statistics.friedman(places):
        text += f" Friedman's test: chi-squared = {test[0]:.2f}, p = {shown_p(test[1])}."
    rows = ([name, f"{ranks[name]:.2f}"] for name in sorted(ranks, key=ranks.__getitem__))
    return Section("Average ranks", text, table_of(["Algorithm", "Average rank"], *rows), "ranks")


def _costs(results: Results) -> Iterator[Section]:
    """What ran each algorithm, and how long it took."""
    cells, rows = results.cells.items(), [["Algorithm", "Library and version", "Evaluations"]]
    for name, library in results.libraries.items():
        made = [counts[-1] for (owner, _), cell in cells if owner == name for counts, _ in cell.curves]
        rows.append([name, library, f"{np.mean(made):,.0f}" if made else "-"])
    if results.libraries:
        text = "What ran each algorithm, and the evaluations that a run made, on average."
        yield Section("Libraries", text, table_of(*rows), "libraries")
    seconds = {key: f"{median_low(cell.seconds):.3g}" for key, cell in cells if cell.seconds is not None}
    if timed := dict.fromkeys(name for name, _ in seconds):
        rows = [[function, *(seconds.get((name, function), "-") for name in timed)] for function in results.functions]
        text = (
            "Seconds for the median run, with the objective's time. Runs that were compiled together share their "
            "time equally, less the compilation; elsewhere the first run bears that."
        )
        header = [Field("Function"), *(Field(name, "seconds") for name in timed)]
        yield Section("Running times", text, table_of(header, *rows), "times")
