"""Makes results of records: runs, logs of runs, or printed statistics."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from fwax.experiments._reading.groups import Groups, grouped
from fwax.experiments._reading.records import Origin, Reading, Record, listed
from fwax.experiments._reading.words import SPREADS
from fwax.experiments._results import Cell, Results, cell_of_runs, sign_of

# What stands for a cell, in order of preference. The empty statistic is a number that stands alone under a name.
_CENTRES = ("value", "mean", "", "median", "best")

Series = list[Record]


def results_of(reading: Reading, measure: str | None, dim: int | None, runs: int | None) -> Results:
    """`measure` and `runs` serve where the source does not state them, and `dim` picks one of its dimensions."""
    if not (groups := grouped(reading, dim)):
        return Results({}, sources=(f"{reading.name}: Not read, as it has no results at D = {dim}.",))
    measures = {o.function: stated for o in groups if (stated := o.measure or measure)}
    cells, ends, is_logged = {}, defaultdict(set), _are_logs(groups, sign_of(measure or "error"))
    for origin, records in groups.items():
        by_statistic = defaultdict(list)
        for record in records:
            by_statistic[record.statistic].append(record)
        if (origin.algorithm, origin.function) in cells:
            raise ValueError(f"{origin.algorithm} on function {origin.function} has two measures; keep one")
        if (centre := _centre(reading, origin, by_statistic)) is None:
            continue
        if centre == "value" or by_statistic[centre][0].run:
            series, violations = _series(origin, by_statistic[centre], is_logged), by_statistic.get("violation", [])
            cell = _cell_of_series(reading, series, violations, measures.get(origin.function, "error"))
        else:
            last = {statistic: _in_order(origin, found)[-1] for statistic, found in by_statistic.items()}
            series, cell = [[last[centre]]], _printed_cell(reading, last, centre, runs)
        cells[origin.algorithm, origin.function] = cell
        ends[origin.function].add(max(run[-1].moment or 0 for run in series))
    if not cells:
        raise ValueError("it has neither errors nor means; label a column or its rows 'error' or 'mean'")

    dims, moments = {origin.dim for origin in groups}, set().union(*ends.values()) - {0}
    settings = {"dim": int(min(dims))} if len(dims) == 1 and min(dims).isdecimal() else {}
    settings |= {"budget": int(*moments)} if reading.counts_evaluations and len(moments) == 1 else {}
    if 0 < len(named := [name for name in ends if not name.partition(" (")[0].isdecimal()]) < len(ends) / 2:
        reading.remark("Caution: beside the numbered functions, these were taken for functions too:", *named)
    if uneven := [function for function, moments in ends.items() if len(moments - {0}) > 1]:
        reading.remark("Caution: the algorithms end after different numbers of evaluations on", *uneven)
    remarks = [f"{text} {listed(names)}".strip() + "." for text, names in reading.remarks.items()]
    cautions = [text.replace(":", f": {reading.name}:", 1) for text in remarks if text.startswith("Caution:")]
    account = " ".join([f"{reading.name}:", *(text for text in remarks if not text.startswith("Caution:"))])
    return Results(cells, settings, tuple(cautions), measures, sources=(account,), zero_below=reading.zero_below)


def _centre(reading: Reading, origin: Origin, by_statistic: dict[str, list[Record]]) -> str | None:
    """The statistic that stands for the cell. A lone value with a deviation beside it is a mean."""
    if len(by_statistic.get("value", ())) == 1 and by_statistic.keys() & {"mean", *SPREADS}:
        by_statistic.setdefault("mean", by_statistic.pop("value"))
    # Within a run, the mean is the population's, and the result is its best.
    if (best := by_statistic.get("best")) and "value" not in by_statistic:
        is_alone = by_statistic.keys() <= {"best", "violation"}
        if is_alone or best[0].run or (len(best) > 1 and not reading.counts_evaluations):
            by_statistic["value"] = by_statistic.pop("best")
    centre = next((statistic for statistic in _CENTRES if statistic in by_statistic), None)
    if centre is None:
        reading.remark("Caution: there is no mean, and so no result, for", f"{origin.algorithm} on {origin.function}")
    elif centre in ("median", "best"):
        reading.remark(f"Caution: there is no mean, so the {centre} stands for it")
    used = {centre, "violation"} if centre == "value" else {centre, *SPREADS, "runs", "feasible"}
    if unused := by_statistic.keys() - used:
        reading.remark("Statistics left out:", *sorted(unused))
    return centre


def _in_order(origin: Origin, records: list[Record]) -> Series:
    ordered = sorted(records, key=lambda record: record.moment or 0)
    for first, second in itertools.pairwise(ordered):
        if first.moment == second.moment:
            raise ValueError(
                f"line {second.line}: {origin.algorithm} on function {origin.function} repeats line {first.line}; "
                "remove one of them, or add a column that tells them apart, such as run or dim"
            )
    return ordered


def _stretches(records: list[Record]) -> list[Series]:
    """Rows with no run number, cut into runs where the count falls back. If no count repeats, they are one run."""
    if len({record.moment for record in records}) == len(records):
        ordered = sorted(records, key=lambda record: record.moment or 0)
        if records in (ordered, ordered[::-1]):
            return [ordered]
    found = [[records[0]]]
    for before, record in itertools.pairwise(records):
        found += [[]] if (record.moment or 0) <= (before.moment or 0) else []
        found[-1].append(record)
    return found


def _are_logs(groups: Groups, sign: int) -> bool:
    """Whether rows with evaluations and no run number are moments of runs, and not each the end of one."""
    cells = [[r for r in records if r.statistic in ("value", "best") and not r.run] for records in groups.values()]
    counts = [Counter(record.moment for record in records) for records in cells if records]
    if all(len(count) == 1 for count in counts):
        return False
    runs = [run for records in cells if len(records) > 1 for run in _stretches(records)]
    improves = all(sign * a.number >= sign * b.number for run in runs for a, b in itertools.pairwise(run))
    if all(len(run) > 1 for run in runs) and (improves or len(set(map(frozenset, counts))) == 1 < len(counts)):
        return True
    # Some runs stop once solved, and the rest end together.
    if any(count[max(count, key=lambda moment: moment or 0)] > max(1, count.total() / 2) for count in counts):
        return False
    raise ValueError("its rows may be whole runs, or moments of a run; add a column that numbers the runs")


def _series(origin: Origin, records: list[Record], is_logged: bool) -> list[Series]:
    if not records[0].run:
        return _stretches(records) if is_logged else [[record] for record in records]
    runs = defaultdict(list)
    for record in records:
        runs[record.run].append(record)
    return [run if len(run) == 1 else _in_order(origin, run) for run in runs.values()]


def _cell_of_series(reading: Reading, series: list[Series], violations: list[Record], measure: str) -> Cell:
    curves = []
    if any(len(run) > 1 for run in series):
        reading.remark("Each run is judged at its last row")
        curves = [(np.array([r.moment or 0 for r in run]), np.array([r.number for r in run])) for run in series]
        if any(np.any(sign_of(measure) * values[1:] > sign_of(measure) * values[:-1]) for _, values in curves):
            reading.remark("Caution: a run gets worse as it goes. It is judged at its last row, not at its best")
    by_line = {record.line: record.number for record in violations}
    ended = np.array([by_line.get(run[-1].line, 0.0) for run in series]) if violations else None
    return cell_of_runs([run[-1].number for run in series], curves * reading.counts_evaluations, measure, ended)


def _printed_cell(reading: Reading, last: dict[str, Record], centre: str, runs: int | None) -> Cell:
    numbers = {statistic: record.number for statistic, record in last.items()}
    for statistic in numbers.keys() & {*SPREADS, "runs", "feasible"}:
        if numbers[statistic] < (statistic == "runs") or not (statistic in SPREADS or numbers[statistic].is_integer()):
            raise ValueError(f"line {last[statistic].line}: std must not be negative, and runs must be a whole number")
    runs = int(numbers["runs"]) if "runs" in numbers else runs
    std = numbers.get("std", math.sqrt(numbers.get("variance", np.nan)))
    if "se" in numbers and np.isnan(std):
        std = numbers["se"] * math.sqrt(runs or np.nan)
        reading.remark(f"Standard errors are {'turned into deviations' if runs else 'left out; they need --runs'}")
    # Only how many runs ended infeasible is known, not by how much.
    violations = np.where(np.arange(runs) < numbers["feasible"], 0, np.inf) if runs and "feasible" in numbers else None
    return Cell(numbers[centre], std if centre in ("mean", "") else np.nan, runs, violations=violations)
