"""Decides what a report says."""

from collections.abc import Iterator

import numpy as np

from fwax._base.checks import one_of
from fwax._storage.spreadsheets import csv_text
from fwax.experiments import _figures as figures
from fwax.experiments import _statistics as statistics
from fwax.experiments._document import WRITERS, Section, Strong
from fwax.experiments._results import Cell, Results, rounded, shared_functions, shared_means

FORMATS = (*WRITERS, "csv")


def report(
    results: Results,
    format: str = "text",
    *,
    baseline: str | None = None,
    ties: str = "average",
    digits: int | None = None,
) -> str:
    """Means, ranks and significance tests, as a document.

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
        rows = [
            (function, algorithm, cell.mean, "" if np.isnan(cell.std) else cell.std, cell.runs or "")
            for function in results.functions
            for algorithm in results.algorithms
            if (cell := results.cells.get((algorithm, function)))
        ]
        return csv_text([("function", "algorithm", "mean", "std", "runs"), *rows])
    spellings = {name.casefold(): name for name in results.algorithms}
    baseline = results.algorithms[0] if baseline is None else spellings.get(baseline.casefold(), baseline)
    baseline = one_of("baseline", baseline, results.algorithms)
    ranks = results.average_ranks(ties, digits) if shared_functions(results) and len(spellings) > 1 else {}

    sections = [_introduction(results), _errors(results, digits, "*" if format == "text" else "Bold")]
    sections += [_ranks(results, ranks, ties, digits)] if ranks else []
    sections += _tests(results, str(baseline), digits)
    sections += _pictures(results, ranks) if format == "html" else []
    return "\n".join(WRITERS[format](sections)).rstrip() + "\n"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _introduction(results: Results) -> Section:
    settings = results.settings
    facts = [f"{_count(len(results.algorithms), 'algorithm')} on {_count(len(results.functions), 'function')}"]
    facts += [f"D = {settings['dim']}"] if "dim" in settings else []
    facts += [f"shift index {settings['shift_index']}"] if "shift_index" in settings else []
    facts += [_count(settings["budget"], "evaluation")] if "budget" in settings else []
    if runs := sorted({cell.runs for cell in results.cells.values() if cell.runs}):
        facts.append(("" if len(runs) == 1 else f"{runs[0]} to ") + _count(runs[-1], "run"))
    lines = [", ".join(facts) + ". A run's error below 1e-8 counts as 0.", *results.notes]
    if missing := len(results.algorithms) * len(results.functions) - len(results.cells):
        lines.append(f"Missing: {_count(missing, 'cell')}. Ranks use only the functions that every algorithm has.")
    return Section(f"Results on {settings['suite']}" if "suite" in settings else "Results", "\n".join(lines))


def _errors(results: Results, digits: int | None, mark: str) -> Section:
    def shown(cell: Cell | None, best: float) -> str:
        if cell is None:
            return "-"
        text = f"{cell.mean:.2e}" + ("" if np.isnan(cell.std) else f" ± {cell.std:.1e}")
        return Strong(text) if rounded(cell.mean, digits) == best else text

    table = [["Function", *results.algorithms]]
    for function in results.functions:
        cells = [results.cells.get((algorithm, function)) for algorithm in results.algorithms]
        best = min(rounded(cell.mean, digits) for cell in cells if cell)
        table.append([function, *(shown(cell, best) for cell in cells)])
    return Section("Errors", f"Mean ± standard deviation. {mark} marks the lowest mean.", table)


def _ranks(results: Results, ranks: dict[str, float], ties: str, digits: int | None) -> Section:
    means = shared_means(results, digits)
    text = f"By mean error on {_count(len(means), 'function')}; 1 is best, and ties "
    text += "share their average rank." if ties == "average" else "take the best of their ranks."
    if test := statistics.friedman(means):
        text += f" Friedman's test: chi-squared = {test[0]:.2f}, p = {_p(test[1])}."
    rows = [[name, f"{ranks[name]:.2f}"] for name in sorted(ranks, key=ranks.__getitem__)]
    return Section("Average ranks", text, [["Algorithm", "Average rank"], *rows])


def _p(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2g}"


def _tests(results: Results, baseline: str, digits: int | None) -> Iterator[Section]:
    duels = {name: statistics.duels(results, baseline, name, digits) for name in results.algorithms if name != baseline}
    if not duels:
        return
    overall = statistics.holm([statistics.signed_rank(results, baseline, rival, digits) for rival in duels])
    table = [["Rival", "Win", "Tie", "Loss", "Decided by", "Signed-rank p"]]
    for (rival, by_function), p_value in zip(duels.items(), overall, strict=True):
        verdicts = [duel.verdict for duel in by_function.values()]
        bases = ", ".join(sorted({duel.basis for duel in by_function.values()})) or "-"
        table.append([rival, *(str(verdicts.count(side)) for side in (1, 0, -1)), bases, _p(p_value)])
    yield Section(
        f"Wins, ties and losses of {baseline}",
        f"Functions on which it is better, level or worse, at the {statistics.LEVEL:.0%} level. Where no test is "
        "possible the means decide. Wilcoxon's signed-rank test compares the means across functions, with Holm's "
        "correction over the rivals.",
        table,
    )
    tested = [rival for rival in duels if any(duel.basis != "means" for duel in duels[rival].values())]
    table = [["Function", *tested]]
    for function in results.functions:
        found = (duels[rival].get(function) for rival in tested)
        table.append(
            [function, *(f"{_p(d.rank_sum)} / {_p(d.t_test)} {'=+-'[d.verdict]}" if d else "-" for d in found)]
        )
    if tested:
        yield Section(
            f"Tests of {baseline} by function",
            "P-values of Wilcoxon's rank-sum test / Welch's t-test, two-sided, with Holm's correction over each "
            "column. The sign is + for a win, = for a tie and - for a loss.",
            table,
        )


def _pictures(results: Results, ranks: dict[str, float]) -> Iterator[Section]:
    if ranks:
        gap = statistics.critical_difference(len(shared_functions(results)), len(ranks))
        text = f"A red bar joins algorithms that Nemenyi's test cannot tell apart at the {statistics.LEVEL:.0%} level."
        yield Section("Critical differences", text, svg=figures.critical_difference_diagram(ranks, gap))
    traced = Results({key: cell for key, cell in results.cells.items() if cell.curves})
    if traced.cells:
        text = "The median run, in a band from the first to the third quartile. Errors stop at 1e-8."
        yield Section("Convergence", text, svg=figures.convergence(traced))
    if shared := shared_functions(traced):
        text = "The share of (function, run, target) triples reached, for 51 targets from 1e2 down to 1e-8."
        complete = Results({key: cell for key, cell in traced.cells.items() if key[1] in shared})
        yield Section("Runtime distribution", text, svg=figures.runtime_ecdf(complete))
