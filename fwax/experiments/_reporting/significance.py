"""What a report says of its significance tests."""

from collections.abc import Iterator

import numpy as np

from fwax.experiments import _statistics as statistics
from fwax.experiments._reporting.document import Field, Section, table_of
from fwax.experiments._results import Results
from fwax.experiments._statistics import LEVEL, Duel

# By rival, and then by function.
Duels = dict[str, dict[str, Duel]]
_VERDICTS = {1: "win", 0: "tie", -1: "loss"}


def shown_p(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2g}"


def power_cautions(results: Results, baseline: str, duels: Duels) -> list[str]:
    """Says where there are too few runs for a difference of any size to be sure of passing the corrected level."""
    weak: dict[tuple[int, int], list[str]] = {}
    for rival, by_function in duels.items():
        tested = [function for function, duel in by_function.items() if duel.basis == "rank-sum"]
        tied = [function for function in tested if not by_function[function].verdict]
        sizes = {(results.cells[baseline, f].runs or 0, results.cells[rival, f].runs or 0) for f in tied}
        if few := [min(pair) for pair in sizes if len(tested) * statistics.least_rank_sum_p(*pair) >= LEVEL]:
            weak.setdefault((min(few), len(tested)), []).append(rival)
    return [
        f"Caution: {runs} runs are too few. With Holm's correction over {tests} function{'s' * (tests > 1)}, the "
        f"rank-sum test cannot reach the {LEVEL:.0%} level even where every run of one algorithm beats every run of "
        f"the other, so ties with {', '.join(rivals)} do not show that the algorithms are alike. It takes "
        f"{statistics.runs_needed(tests)} runs."
        for (runs, tests), rivals in weak.items()
    ]


def significance_sections(results: Results, baseline: str, duels: Duels, digits: int | None) -> Iterator[Section]:
    if not duels:
        return
    overall = statistics.holm([statistics.signed_rank(results, baseline, rival, digits) for rival in duels])
    rows = []
    for (rival, by_function), p_value in zip(duels.items(), overall, strict=True):
        verdicts = [duel.verdict for duel in by_function.values()]
        bases = ", ".join(sorted({duel.basis for duel in by_function.values()})) or "-"
        rows.append([rival, *(str(verdicts.count(side)) for side in _VERDICTS), bases, shown_p(p_value)])
    yield Section(
        f"Wins, ties and losses of {baseline}",
        f"Functions on which it is better, level or worse, at the {LEVEL:.0%} level. Where no test is possible, "
        "for want of runs or of a deviation with a run count, the means decide. Wilcoxon's signed-rank test compares "
        "the means across functions, with Holm's correction over the rivals.",
        table_of(["Rival", "Win", "Tie", "Loss", "Decided by", "Signed-rank p"], *rows),
        "wins",
    )
    yield from _by_function(results, baseline, duels, "rank-sum", "Wilcoxon's rank-sum test")
    yield from _by_function(results, baseline, duels, "t-test", "Welch's t-test")


def _by_function(results: Results, baseline: str, duels: Duels, basis: str, test: str) -> Iterator[Section]:
    def p_of(duel: Duel | None) -> float:
        return np.nan if duel is None else duel.rank_sum if basis == "rank-sum" else duel.t_test

    def shown(duel: Duel | None) -> Field:
        if duel is None or np.isnan(p_of(duel)):
            return Field("-")
        if duel.basis != basis:
            return Field(f"p = {shown_p(p_of(duel))}")
        return Field(_VERDICTS[duel.verdict], f"(p = {shown_p(p_of(duel))})")

    if rivals := [rival for rival in duels if not np.all(np.isnan([p_of(duel) for duel in duels[rival].values()]))]:
        rows = ([Field(name), *(shown(duels[rival].get(name)) for rival in rivals)] for name in results.functions)
        text = f"Whether {baseline} wins against each rival. Two-sided, with Holm's correction over each column."
        text += " A bare p-value is for reference: the rank-sum test decides there." if basis == "t-test" else ""
        header = ["Function", *rivals]
        yield Section(f"{baseline} by function: {test}", text, table_of(header, *rows), basis)
