"""What a report says of its significance tests."""

from collections.abc import Iterator

import numpy as np

from fwax.experiments import _statistics as statistics
from fwax.experiments._reporting.document import TALLY, Field, Section, table_of
from fwax.experiments._statistics import LEVEL, TESTS, Duel

# By rival, and then by function.
Duels = dict[str, dict[str, Duel]]
_VERDICTS = {1: "win", 0: "tie", -1: "loss"}
# By the baseline's verdict, the rival's mark.
_MARKS = {-1: "+", 0: "≈", 1: "−"}


def shown_p(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2g}"


def power_cautions(duels: Duels) -> list[str]:
    """Says where there are too few runs for a difference of any size to be sure of passing the corrected level."""
    weak: dict[tuple[int, int], list[str]] = {}
    for rival, by_function in duels.items():
        tested = [duel for duel in by_function.values() if duel.basis == "rank-sum"]
        sizes = {(len(duel.ours.runs), len(duel.theirs.runs)) for duel in tested if not duel.verdict}
        if few := [min(pair) for pair in sizes if len(tested) * statistics.least_rank_sum_p(*pair) >= LEVEL]:
            weak.setdefault((min(few), len(tested)), []).append(rival)
    return [
        f"Caution: {runs} runs are too few. With Holm's correction over {tests} function{'s' * (tests > 1)}, the "
        f"rank-sum test cannot reach the {LEVEL:.0%} level even where every run of one algorithm beats every run of "
        f"the other, so ties with {', '.join(rivals)} do not show that the algorithms are alike. It takes "
        f"{statistics.runs_needed(tests)} runs."
        for (runs, tests), rivals in weak.items()
    ]


def significance_sections(functions: list[str], baseline: str, duels: Duels) -> Iterator[Section]:
    overall, rows = statistics.holm(list(map(statistics.signed_rank, duels.values()))), []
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
    for test, title in TESTS.items():
        if rivals := [rival for rival in duels if any(test in duel.p_values for duel in duels[rival].values())]:
            body = ([Field(name), *(_shown(duels[rival].get(name), test) for rival in rivals)] for name in functions)
            text = f"Whether {baseline} wins against each rival. Two-sided, with Holm's correction over each column."
            text += " A bare p-value is for reference: the rank-sum test decides there." if test == "t-test" else ""
            yield Section(f"{baseline} by function: {title}", text, table_of(["Function", *rivals], *body), test)


def _shown(duel: Duel | None, test: str) -> Field:
    if duel is None or test not in duel.p_values:
        return Field("-")
    p_value = f"p = {shown_p(duel.p_values[test])}"
    return Field(_VERDICTS[duel.verdict], f"({p_value})") if duel.basis == test else Field(p_value)


def with_marks(means: Section, baseline: str, duels: Duels) -> Section:
    """The table as papers print it, with a mark beside each rival's mean, and their count below."""
    (header, *rows), tallies = means.table or [], [Field(TALLY)]
    for place, name in enumerate(header[1:], 1):
        marks = {function: _MARKS[duel.verdict] for function, duel in duels.get(name.text, {}).items()}
        for row in rows:
            row[place] = row[place]._replace(mark=marks.get(row[0].text, ""))
        tallies.append(Field("/".join(str([*marks.values()].count(mark)) for mark in "+≈−") if marks else ""))
    bases = {duel.basis for by_function in duels.values() for duel in by_function.values()}
    how = [f"{title} at the {LEVEL:.0%} level with Holm's correction" for test, title in TESTS.items() if test in bases]
    how += ["the means alone" + " where no test is possible" * bool(how)] if "means" in bases or not how else []
    text = f"{means.text} +, ≈ and − mark a result better than, level with or worse than that of {baseline}, by "
    return means._replace(text=text + ", or ".join(how) + ".", table=[header, *rows, tallies])
