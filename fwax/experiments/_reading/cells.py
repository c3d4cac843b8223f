"""Makes results of records: runs, logs of runs, or printed statistics."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from fwax.experiments._reading.groups import Groups, grouped
from fwax.experiments._reading.records import Origin, Reading, Record, listed
from fwax.experiments._results import Cell, Results, cell_of_runs, sign_of

# What stands for a cell, in order of preference. The empty statistic is a number that stands alone under a name.
_CENTRES = ("value", "mean", "", "median", "best")
_BESIDE = {"value": {"violation"}, "mean": {"std", "se", "variance", "runs", "feasible"}}

Series = list[Record]


def results_of(reading: Reading, measure: str | None, dim: int | None, runs: int | None) -> Results:
    """`measure` and `runs` serve where the source does not state them, and `dim` picks one of its dimensions."""
    groups, cells, ends = grouped(reading, dim), {}, defaultdict(set)
    measures = {origin.function: stated for origin in groups if (stated := origin.measure or measure)}
    logged = _are_logs(groups)
    if not groups:
        return Results({}, sources=(f"{reading.name}: Not read, as it has no results at D = {dim}.",))
    for origin, records in groups.items():
        by_statistic = defaultdict(list)
        for record in records:
            by_statistic[record.statistic].append(record)
        if (centre := _centre(reading, origin, by_statistic)) is None:
            continue
        if centre == "value" or (centre != "median" and by_statistic[centre][0].run):
            series = _series(origin, by_statistic[centre], logged)
            violations = by_statistic.get("violation", [])
            cell = _cell_of_series(reading, series, violations, measures.get(origin.function, "error"))
            ends[origin.function].add(max(run[-1].moment or 0 for run in series))
        else:
            last = {statistic: _last(origin, found) for statistic, found in by_statistic.items()}
            cell = _printed_cell(last, centre, runs)
            if "se" in last:
                use = "turned into deviations" if cell.runs else "left out, for want of a run count; give --runs"
                reading.remarks.append(f"Standard errors are {use}")
            ends[origin.function].add(last[centre].moment or 0)
        if (origin.algorithm, origin.function) in cells:
            raise ValueError(f"{origin.algorithm} on function {origin.function} has two measures; keep one")
        cells[origin.algorithm, origin.function] = cell
    if not cells:
        unread = "".join(f" ({remark})" for remark in reading.remarks if remark.startswith("Rows left out"))
        raise ValueError(f"it has neither errors nor means{unread}; label a column or its rows 'error' or 'mean'")

    dims = list(dict.fromkeys(origin.dim for origin in groups))
    settings = {"dim": int(dims[0])} if len(dims) == 1 and dims[0].isdecimal() else {}
    if len(dims) > 1 and not any("(D = " in origin.function for origin in groups):
        reading.remarks.append(f"The functions have different dimensions: {listed(filter(None, dims))}")
    if uneven := [function for function, moments in ends.items() if len(moments - {0}) > 1]:
        reading.cautions.append(f"the algorithms end after different numbers of evaluations on {listed(uneven)}")
    if reading.counts_evaluations and len(moments := set().union(*ends.values()) - {0}) == 1:
        settings["budget"] = int(moments.pop())
    if reading.higher_is_better and not measures:
        reading.cautions.append("lower counts as better. If the title means that higher is, use --measure score")
    places = {name: place for place, name in enumerate(dict.fromkeys(reading.algorithms))}
    cells = dict(sorted(cells.items(), key=lambda item: places.get(item[0][0], len(places)))) if places else cells
    _sum_up(reading, cells)
    account = f"{reading.name}: " + ". ".join(dict.fromkeys(reading.remarks)) + "."
    cautions = tuple(f"Caution: {reading.name}: {text}." for text in dict.fromkeys(reading.cautions))
    return Results(cells, settings, cautions, measures, sources=(account,))


def _sum_up(reading: Reading, cells: dict[tuple[str, str], Cell]) -> None:
    forms = Counter(
        "a mean" if cell.errors is None and np.isnan(cell.std) else "a mean and a deviation" if cell.errors is None
        else "runs logged as they went" if cell.curves else "runs"
        for cell in cells.values()
    )  # fmt: skip
    reading.remarks += [f"Statistics left out: {listed(sorted(reading.unused))}"] if reading.unused else []
    reading.remarks.append("Cells: " + ", ".join(f"{count:,} with {form}" for form, count in forms.items()))


def _centre(reading: Reading, origin: Origin, by_statistic: dict[str, list[Record]]) -> str | None:
    """The statistic that stands for the cell. A lone value with a deviation beside it is a mean."""
    lone = len(by_statistic.get("value", ())) == 1
    if lone and by_statistic.keys() & {"std", "se", "variance"} and "mean" not in by_statistic:
        by_statistic["mean"] = by_statistic.pop("value")
    # Within a run, the mean is the population's, and the result is its best.
    best = by_statistic.get("best", [])
    if best and "value" not in by_statistic and (best[0].run or (len(best) > 1 and not reading.counts_evaluations)):
        by_statistic["value"] = by_statistic.pop("best")
    elif len(best) > 1 and "mean" in by_statistic and "value" not in by_statistic:
        reading.cautions.append("the mean was taken for that of several runs; if it is a population's, remove it")
    if by_statistic.keys() <= {"best", "violation"} and "best" in by_statistic:
        by_statistic["value"] = by_statistic.pop("best")
    if lone and {"value", "mean"} <= by_statistic.keys():
        by_statistic["best"] = by_statistic.pop("value")  # one figure beside a mean is not the runs
    centre = next((statistic for statistic in _CENTRES if statistic in by_statistic), None)
    if centre is None:
        reading.cautions.append(f"{origin.algorithm} on function {origin.function} has no mean, and is left out")
    elif centre in ("median", "best"):
        reading.cautions.append(f"there is no mean, so the {centre} stands for it")
    unused = by_statistic.keys() - {centre} - _BESIDE.get("mean" if centre == "" else str(centre), set())
    reading.unused |= unused if centre is not None else set()
    return centre


def _repeated(origin: Origin, first: Record, second: Record) -> ValueError:
    return ValueError(
        f"line {second.line}: {origin.algorithm} on function {origin.function} repeats line {first.line}; remove "
        "one of them, or add a column that tells them apart, such as run or dim"
    )


def _in_order(origin: Origin, records: list[Record]) -> Series:
    ordered = sorted(records, key=lambda record: record.moment or 0)
    for first, second in itertools.pairwise(ordered):
        if first.moment == second.moment:
            raise _repeated(origin, first, second)
    return ordered


def _last(origin: Origin, records: list[Record]) -> Record:
    return _in_order(origin, records)[-1]


def _stretches(records: list[Record]) -> list[Series]:
    """Rows with no run number, cut into runs: by turn if all have the same moments, or where the count falls back."""
    moments = Counter(record.moment for record in records)
    if len(set(moments.values())) == 1:
        ordered, runs = sorted(records, key=lambda record: record.moment or 0), len(records) // len(moments)
        if runs > 1 or all(a.number >= b.number for a, b in itertools.pairwise(ordered)):
            return [ordered[run::runs] for run in range(runs)]
    found = [[records[0]]]
    for before, record in itertools.pairwise(records):
        found += [[]] if (record.moment or 0) <= (before.moment or 0) else []
        found[-1].append(record)
    return found


def _are_logs(groups: Groups) -> bool:
    """Whether rows with evaluations and no run number are moments of runs, and not each the end of one."""
    cells = [[r for r in records if r.statistic in ("value", "best") and not r.run] for records in groups.values()]
    cells = [records for records in cells if records and records[0].moment is not None]
    moments = {frozenset(record.moment for record in records) for records in cells}
    if all(len(found) == 1 for found in moments):
        return False
    if len(moments) == 1 and len(cells) > 1:
        return True
    # Runs that stop once solved also differ in their evaluations, but in no order.
    rising = [all((a.moment or 0) < (b.moment or 0) for a, b in itertools.pairwise(records)) for records in cells]
    steps = [b.number - a.number for cell in cells for run in _stretches(cell) for a, b in itertools.pairwise(run)]
    one_way = bool(steps) and (max(steps) <= 0 or min(steps) >= 0) and 2 * len(steps) >= sum(map(len, cells))
    ended_alike = any(max(Counter(r.moment for r in records).values()) > len(records) / 2 > 1 for records in cells)
    return (all(rising) and len(steps) > len(cells)) or (
        one_way and not ended_alike and (max(steps) <= 0 or all(rising))
    )


def _series(origin: Origin, records: list[Record], logged: bool) -> list[Series]:
    if not records[0].run:
        return _stretches(records) if logged else [[record] for record in records]
    runs = defaultdict(list)
    for record in records:
        runs[record.run].append(record)
    return [run if len(run) == 1 else _in_order(origin, run) for run in runs.values()]


def _cell_of_series(reading: Reading, series: list[Series], violations: list[Record], measure: str) -> Cell:
    curves = []
    if any(len(run) > 1 for run in series):
        reading.remarks.append("Each run is judged at its last row")
        curves = [(np.array([r.moment or 0 for r in run]), np.array([r.number for r in run])) for run in series]
        if any(np.any(sign_of(measure) * values[1:] > sign_of(measure) * values[:-1]) for _, values in curves):
            reading.cautions.append("a run gets worse as it goes. It is judged at its last row, not at its best")
    by_line = {record.line: record.number for record in violations}
    ended = np.array([by_line.get(run[-1].line, 0.0) for run in series]) if violations else None
    return cell_of_runs([run[-1].number for run in series], curves * reading.counts_evaluations, measure, ended)


def _printed_cell(last: dict[str, Record], centre: str, runs: int | None) -> Cell:
    for statistic in last.keys() & {"std", "se", "variance", "runs", "feasible"}:
        number = last[statistic].number
        if number < (statistic == "runs") or (statistic in ("runs", "feasible") and not number.is_integer()):
            raise ValueError(
                f"line {last[statistic].line}: std must not be negative, and runs must be a whole number; "
                "check the columns"
            )
    std = last["std"].number if "std" in last else math.sqrt(last["variance"].number) if "variance" in last else np.nan
    runs = int(last["runs"].number) if "runs" in last else runs
    std = last["se"].number * math.sqrt(runs) if "se" in last and runs and np.isnan(std) else std
    # Only how many runs ended infeasible is known, not by how much.
    feasible = last["feasible"].number if "feasible" in last else None
    violations = np.where(np.arange(runs) < feasible, 0, np.inf) if runs and feasible is not None else None
    return Cell(last[centre].number, std if centre in ("mean", "") else np.nan, runs, violations=violations)
