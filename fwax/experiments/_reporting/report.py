"""Decides what a report says."""

import re
from collections.abc import Iterator
from dataclasses import replace
from statistics import median_low
from typing import TYPE_CHECKING

import numpy as np

from fwax._base.checks import import_extra, one_of
from fwax._storage.spreadsheets import csv_text
from fwax.experiments import _statistics as statistics
from fwax.experiments._reporting.document import TALLY, Field, Section, table_of
from fwax.experiments._reporting.latex import floats_of, write_latex
from fwax.experiments._reporting.page import write_html
from fwax.experiments._reporting.plain import write_markdown, write_text
from fwax.experiments._reporting.significance import Duels, power_cautions, shown_p, significance_sections
from fwax.experiments._results import (
    SOLVED,
    VALUE_DIGITS,
    Results,
    counted,
    infeasible_runs,
    measure_of,
    shared_functions,
    shared_places,
    standing,
    zero_below,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WRITERS = {"text": write_text, "markdown": write_markdown, "latex": write_latex, "html": write_html}
FORMATS = (*_WRITERS, "csv")
# So many panels fill a page.
_MOST_PANELS = 20
# By the baseline's verdict, the rival's mark.
_MARKS = {-1: "+", 0: "≈", 1: "−"}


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
    rivals = [name for name in results.algorithms if name != baseline]
    duels = {rival: statistics.duels(results, baseline, rival, digits) for rival in rivals}
    ranked = bool(rivals and shared_functions(results))

    sections = [_introduction(results, power_cautions(results, baseline, duels))]
    sections += [Section("How the files were read", "\n".join(results.sources))] if results.sources else []
    means = _means(results, digits, "*" if format == "text" else "Bold")
    sections += [_with_marks(means, results, baseline, duels) if format == "latex" and duels else means]
    sections += [_ranks(results, ties, digits)] if ranked else []
    sections += significance_sections(results, baseline, duels, digits)
    sections += _costs(results)
    sections += _figures(results, digits, singly=False) if format == "html" else []
    return sections


def _csv(results: Results) -> str:
    measured = bool(_functions_of(results, "cost", "score"))
    constrained = any(cell.violations is not None for cell in results.cells.values())
    header = ["function", "algorithm", "mean", "std", "runs", *["measure"] * measured, *["feasible runs"] * constrained]
    rows: list[list[object]] = [[*header]]
    for function in results.functions:
        for algorithm in results.algorithms:
            if (algorithm, function) in results.cells:
                cell = counted(results, algorithm, function)
                row = [function, algorithm, cell.mean, "" if np.isnan(cell.std) else cell.std, cell.runs or ""]
                row += [measure_of(results, function)] * measured
                rows.append(row + [cell.runs - infeasible_runs(cell) if cell.runs else ""] * constrained)
    return csv_text(rows)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _functions_of(results: Results, *measures: str) -> list[str]:
    return [function for function in results.functions if measure_of(results, function) in measures]


def _introduction(results: Results, cautions: list[str]) -> Section:
    settings = results.settings
    facts = [f"{_count(len(results.algorithms), 'algorithm')} on {_count(len(results.functions), 'function')}"]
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
    if any(cell.mean < -SOLVED for (_, name), cell in results.cells.items() if name not in results.measures):
        lines.append(
            "Caution: some means are negative, so they may not be errors. Lower counts as better; --measure says "
            "otherwise."
        )
    if beaten := [name for name in errors if name in results.measures and _has_negative_run(results, name)]:
        lines.append(
            f"Caution: on {', '.join(beaten)} some errors are negative, so the stated optimum is not the best."
        )
    if missing := len(results.algorithms) * len(results.functions) - len(results.cells):
        lines.append(f"Missing: {_count(missing, 'cell')}. Ranks use only the functions that every algorithm has.")
    return Section(f"Results on {settings['suite']}" if "suite" in settings else "Results", "\n".join(lines))


def _has_negative_run(results: Results, function: str) -> bool:
    for cell in filter(None, (results.cells.get((name, function)) for name in results.algorithms)):
        errors = np.array([cell.mean]) if cell.errors is None else cell.errors
        if np.any((errors < -SOLVED) & (cell.errors is None or cell.violations is None or cell.violations <= 0)):
            return True
    return False


def _digits_needed(means: list[float]) -> int:
    """Values can lie far from 0 and close together, so they get the digits that tell them apart."""
    counts = {n: len({f"{mean:.{n}g}" for mean in means}) for n in range(6, VALUE_DIGITS + 1)}
    return max(counts, key=counts.__getitem__)


def _mean_row(results: Results, function: str, digits: int | None) -> list[Field]:
    measure = measure_of(results, function)
    cells = {name: counted(results, name, function) for name in results.algorithms if (name, function) in results.cells}
    standings = {name: standing(results, name, function, digits) for name in cells}
    form = (
        f".{min(max(digits or 3, 3), 17) - 1}e"
        if measure == "error"
        else f".{_digits_needed([cell.mean for cell in cells.values()])}g"
    )
    row = [Field(function, "(higher is better)" if measure == "score" else "")]
    for name in results.algorithms:
        if not (cell := cells.get(name)):
            row.append(Field("-"))
        elif standings[name].infeasible_share == 1:
            row.append(Field("infeasible"))
        else:
            asides = [] if np.isnan(cell.std) else [f"± {cell.std:.1e}"]
            if failed := infeasible_runs(cell):
                asides.append(f"({(cell.runs or 0) - failed} of {cell.runs} feasible)")
            row.append(Field(f"{cell.mean:{form}}", " ".join(asides), standings[name] == min(standings.values())))
    return row


def _means(results: Results, digits: int | None, mark: str) -> Section:
    spread = {name for (name, _), cell in results.cells.items() if not np.isnan(cell.std)}
    header = [Field(name, "mean ± SD" if name in spread else "mean") for name in results.algorithms]
    errors, values = _functions_of(results, "error"), _functions_of(results, "cost", "score")
    text = f"Mean{' ± standard deviation (SD)' if spread else ''}. {mark} marks the best mean."
    if any(map(infeasible_runs, results.cells.values())):
        text += " Means are of the runs that ended feasible, and a larger share of such runs ranks first."
    rows = (_mean_row(results, function, digits) for function in results.functions)
    title = "Errors and values" if errors and values else "Errors" if errors else "Values"
    return Section(title, text, table_of(["Function", *header], *rows), "errors")


def _with_marks(means: Section, results: Results, baseline: str, duels: Duels) -> Section:
    """The table as papers print it, with a mark beside each rival's mean, and their count below."""
    (header, *rows), tallies = means.table or [], [Field(TALLY)]
    for place, name in enumerate(results.algorithms, 1):
        marks = {function: _MARKS[duel.verdict] for function, duel in duels.get(name, {}).items()}
        for row, function in zip(rows, results.functions, strict=True):
            row[place] = row[place]._replace(mark=marks.get(function, ""))
        tallies.append(Field("/".join(str([*marks.values()].count(mark)) for mark in "+≈−") if marks else ""))
    tests = {"rank-sum": "Wilcoxon's rank-sum test", "t-test": "Welch's t-test"}
    bases = sorted({duel.basis for by_function in duels.values() for duel in by_function.values()})
    level = f" at the {statistics.LEVEL:.0%} level with Holm's correction"
    how = [tests[basis] + level for basis in bases if basis in tests]
    how += ["the means alone" + " where no test is possible" * bool(how)] if "means" in bases or not how else []
    text = f"{means.text} +, ≈ and − mark a result better than, level with or worse than that of {baseline}, by "
    return means._replace(text=text + ", or ".join(how) + ".", table=[header, *rows, tallies])


def _ranks(results: Results, ties: str, digits: int | None) -> Section:
    ranks, places = results.average_ranks(ties, digits), shared_places(results, digits)
    text = f"By the means on {_count(len(places), 'function')}; 1 is best, and ties "
    text += "share their average rank." if ties == "average" else "take the best of their ranks."
    if test := statistics.friedman(places):
        text += f" Friedman's test: chi-squared = {test[0]:.2f}, p = {shown_p(test[1])}."
    rows = ([name, f"{ranks[name]:.2f}"] for name in sorted(ranks, key=ranks.__getitem__))
    return Section("Average ranks", text, table_of(["Algorithm", "Average rank"], *rows), "ranks")


def _costs(results: Results) -> Iterator[Section]:
    """What ran each algorithm, and how long it took."""
    seconds = {key: median_low(cell.seconds) for key, cell in results.cells.items() if cell.seconds is not None}
    timed = list(dict.fromkeys(name for name, _ in seconds))
    if results.libraries:
        rows = []
        for name in filter(results.libraries.__contains__, results.algorithms):
            cells = [cell for (owner, _), cell in results.cells.items() if owner == name]
            made = [counts[-1] for cell in cells for counts, _ in cell.curves]
            rows.append([name, results.libraries[name], f"{np.mean(made):,.0f}" if made else "-"])
        text = "What ran each algorithm, and the evaluations that a run made, on average."
        yield Section(
            "Libraries", text, table_of(["Algorithm", "Library and version", "Evaluations"], *rows), "libraries"
        )
    if timed:
        rows = [
            [function, *(f"{seconds[name, function]:.3g}" if (name, function) in seconds else "-" for name in timed)]
            for function in results.functions
        ]
        text = (
            "Seconds for the median run, with the objective's time. Runs that were compiled together share their "
            "time equally, less the compilation; elsewhere the first run bears that."
        )
        header = [Field("Function"), *(Field(name, "seconds") for name in timed)]
        yield Section("Running times", text, table_of(header, *rows), "times")


def _figures(results: Results, digits: int | None, singly: bool) -> Iterator[Section]:
    """If `singly`, each function's convergence comes in a figure of its own too."""
    import_extra("matplotlib", "experiments")
    from fwax.experiments._reporting import drawing

    if len(results.algorithms) > 1 and (shared := shared_functions(results)):
        ranks = results.average_ranks("average", digits)  # Nemenyi's test holds for these only
        figure = drawing.critical_differences(ranks, statistics.critical_difference(len(shared), len(ranks)))
        text = (
            f"A bar joins algorithms that Nemenyi's test cannot tell apart at the {statistics.LEVEL:.0%} level. "
            "For this test, ties always share their average rank."
        )
        yield Section("Critical differences", text, None, "critical-differences", figure)
    traced = replace(results, cells={key: cell for key, cell in results.cells.items() if cell.curves})
    has_bands, functions = len(traced.algorithms) <= drawing.MOST_BANDS, traced.functions
    text = f"The median run{', in a band from the first to the third quartile' * has_bands}."
    pages = -(-len(functions) // _MOST_PANELS)
    size = 4 * -(-len(functions) // (4 * pages or 1))  # the pages are about equally full
    for page in range(pages):
        name, figure = f"convergence-{page + 1}", drawing.convergence(traced, functions[size * page :][:size])
        yield Section("Convergence", text, None, name.removesuffix("-1"), figure)
    names: list[str] = []
    for function in functions if singly else ():
        slug = re.sub(r"[\W_]+", "-", function.lower())[:60].strip("-") or "function"
        name = f"convergence-{'f' * slug[0].isdecimal()}{slug}"
        names.append(name if name not in names else f"{name}-{len(names) + 1}")
        yield Section("Convergence", text, None, names[-1], drawing.convergence(traced, [function]))
    if shared := [name for name in shared_functions(traced) if measure_of(traced, name) == "error"]:
        text = "The share of (function, run, target) triples reached, for 51 errors from 1e2 down to 1e-8."
        figure = drawing.runtime_distribution(traced, shared)
        yield Section("Runtime distribution", text, None, "runtime-distribution", figure)
