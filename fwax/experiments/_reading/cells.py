"""Pools records into cells. Rows that differ in more than their run are kept apart, by a tag on a name."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from operator import attrgetter

import numpy as np

from fwax.experiments._reading.records import Origin, Reading, Record, errors_in, listed
from fwax.experiments._reading.words import SPREADS, WEAK_KEYS, word_of
from fwax.experiments._results import Cell, Results, cell_of_runs, sign_of

# What stands for a cell, in order of preference.
_CENTRES = ("value", "mean", "", "median", "best")

Groups = dict[Origin, list[Record]]


def results_of(reading: Reading, measure: str | None, dim: int | None, runs: int | None) -> Results:
    """`measure` and `runs` serve where the source does not state them, and `dim` picks one of its dimensions."""
    if not (groups := _by_dimension(reading, dim)):
        return Results({}, sources=(f"{reading.path.name}: Not read, as it has no results at D = {dim}.",))
    cells, ends = {}, defaultdict[str, set[float]](set)
    with errors_in(reading.path):
        groups = _by_settings(reading, groups)
        is_logged = _are_logs(groups, sign_of(measure or "error"))
        for origin, records in groups.items():
            if origin[:2] in cells:
                raise ValueError(f"{origin.algorithm} on function {origin.function} has two measures; keep one")
            if cell := _cell(reading, origin, records, origin.measure or measure or "error", is_logged, runs):
                cells[origin.algorithm, origin.function] = cell
                ends[origin.function] |= {max(record.moment for record in records)} - {0}
        if not cells:
            raise ValueError("it has neither errors nor means; label a column or its rows 'error' or 'mean'")

    dims, moments = {origin.dim for origin in groups}, set().union(*ends.values())
    settings = {"dim": int(min(dims))} if len(dims) == 1 and min(dims).isdecimal() else {}
    settings |= {"budget": int(*moments)} if reading.counts_evaluations and len(moments) == 1 else {}
    measures = {origin.function: stated for origin in groups if (stated := origin.measure or measure)}
    if 0 < len(named := [name for name in ends if not name.partition(" (")[0].isdecimal()]) < len(ends) / 2:
        reading.remark("Caution: beside the numbered functions, these were taken for functions too:", *named)
    if uneven := [function for function, moments in ends.items() if len(moments) > 1]:
        reading.remark("Caution: the algorithms end after different numbers of evaluations on", *uneven)
    remarks = [f"{text} {listed(names)}".strip() + "." for text, names in reading.remarks.items()]
    cautions = [text.replace(":", f": {reading.path.name}:", 1) for text in remarks if text.startswith("Caution:")]
    account = " ".join([f"{reading.path.name}:", *(text for text in remarks if not text.startswith("Caution:"))])
    return Results(cells, settings, tuple(cautions), measures, sources=(account,), zero_below=reading.zero_below)


def _grouped(records: Iterable[Record], key: Callable[[Record], Hashable]) -> dict:
    groups = defaultdict(list)
    for record in records:
        groups[key(record)].append(record)
    return dict(groups)


def _tagged(origin: Origin, key: str, title: str, value: str) -> Origin:
    return origin._replace(**{key: f"{getattr(origin, key)} ({title} = {value})"}) if value else origin


def _by_dimension(reading: Reading, dim: int | None) -> Groups:
    if others := dict.fromkeys(origin.dim for origin in reading.groups if dim and origin.dim not in ("", str(dim))):
        reading.remark("Dimensions left out:", *others)
    groups = {origin: records for origin, records in reading.groups.items() if records and origin.dim not in others}
    if len({(origin.function, origin.dim) for origin in groups}) == len({origin.function for origin in groups}):
        return groups
    reading.remark("Dimensions kept apart:", *(origin.dim or "none stated" for origin in groups))
    return {_tagged(origin, "function", "D", origin.dim): records for origin, records in groups.items()}


def _by_settings(reading: Reading, groups: Groups) -> Groups:
    """A column that varies within a cell is a setting, whose values are kept apart, or a fact about each run."""
    pairs = {pair for records in groups.values() for record in records for pair in record.settings.items()}
    # A setting has fewer values than a fact, so it comes first.
    counts = Counter(title for title, _ in pairs)
    for _, title in sorted((count, title) for title, count in counts.items() if count > 1):
        split = {o: _grouped(each, lambda r: r.settings.get(title, "")) for o, each in groups.items()}  # noqa: B023
        varying = {origin: parts for origin, parts in split.items() if len(parts) > 1}
        if varying and _is_setting(title, [groups[origin] for origin in varying], list(varying.values())):
            reading.remark("Results kept apart by", title)
            # A setting that all algorithms share belongs to the function.
            choices = {(origin.function, frozenset(parts)) for origin, parts in split.items()}
            key = "function" if len(choices) == len(dict(choices)) else "algorithm"
            names = {getattr(origin, key) for origin in varying}
            groups = {
                _tagged(origin, key, title, value if getattr(origin, key) in names else ""): records
                for origin, parts in split.items()
                for value, records in parts.items()
            }
    return groups


def _is_setting(title: str, cells: list[list[Record]], splits: list[dict[str, list[Record]]]) -> bool:
    """It is one if rows would be repeats without it, or if it puts the runs into classes of equal size."""
    for records in cells:
        places = [(r.statistic, r.run, r.moment) for r in records if r.run or r.statistic != "value"]
        if len(set(places)) < len(places):
            return True
    sizes, is_shared = [set(map(len, parts.values())) for parts in splits], len(set(map(frozenset, splits))) == 1
    has_runs, is_logged = bool(cells[0][0].run), len({record.moment for record in cells[0]}) > 1
    if cells[0][0].statistic != "value" or word_of(title) in WEAK_KEYS or (has_runs and is_logged):
        return False
    if all(len(size) == 1 and size != {1} for size in sizes) and (is_shared or not has_runs):
        return True
    if has_runs or (all(size == {1} for size in sizes) and not is_shared):
        return False
    raise ValueError(
        f"the column {title!r} may number the runs, measure their progress or hold a setting; head it 'run' or "
        "'evaluations', add a column that numbers the runs of each setting, or remove it"
    )


def _are_logs(groups: Groups, sign: int) -> bool:
    """Whether rows with evaluations and no run number are the moments of one run, and not each the end of one."""
    cells = ([r for r in records if not r.run and r.statistic in ("value", "best")] for records in groups.values())
    forwards = [rows if rows[0].moment <= rows[-1].moment else rows[::-1] for rows in cells if rows]
    steps = [pair for rows in forwards for pair in itertools.pairwise(rows)]
    if all(a.moment == b.moment for a, b in steps):
        return False
    improves = all(sign * a.number >= sign * b.number for a, b in steps)
    is_one_grid = len({tuple(record.moment for record in rows) for rows in forwards}) == 1 < len(forwards)
    if all(a.moment < b.moment for a, b in steps) and (improves or is_one_grid):
        return True
    raise ValueError("its rows may be whole runs, or moments of a run; add a column that numbers the runs")


def _in_order(origin: Origin, records: list[Record]) -> list[Record]:
    if len(records) == 1:  # as most runs are
        return records
    ordered = sorted(records, key=attrgetter("moment"))
    for first, second in itertools.pairwise(ordered):
        if first.moment == second.moment:
            raise ValueError(
                f"line {second.line}: {origin.algorithm} on function {origin.function} repeats line {first.line}; "
                "remove one of them, or add a column that tells them apart, such as run or dim"
            )
    return ordered


def _cell(
    reading: Reading, origin: Origin, records: list[Record], measure: str, is_logged: bool, runs: int | None
) -> Cell | None:
    found = _grouped(records, attrgetter("statistic"))
    if len(found.get("value", ())) == 1 and found.keys() & {"mean", *SPREADS}:  # with a deviation, it is a mean
        found.setdefault("mean", found.pop("value"))
    # Within a run, the mean is the population's, and the result is its best.
    if (best := found.get("best")) and "value" not in found:
        is_alone = found.keys() <= {"best", "violation"}
        if is_alone or best[0].run or (len(best) > 1 and not reading.counts_evaluations):
            found["value"] = found.pop("best")
    if (centre := next((statistic for statistic in _CENTRES if statistic in found), None)) is None:
        reading.remark("Caution: there is no mean, and so no result, for", f"{origin.algorithm} on {origin.function}")
        return None
    if centre in ("median", "best"):
        reading.remark(f"Caution: there is no mean, so the {centre} stands for it")
    is_printed = centre != "value" and not found[centre][0].run
    if unused := found.keys() - {centre, *([*SPREADS, "runs", "feasible"] if is_printed else ["violation"])}:
        reading.remark("Statistics left out:", *sorted(unused))
    if is_printed:
        return _printed_cell(reading, {name: _in_order(origin, each)[-1] for name, each in found.items()}, centre, runs)
    series = [[record] for record in found[centre]]
    if found[centre][0].run or is_logged:
        series = [_in_order(origin, run) for run in _grouped(found[centre], attrgetter("run")).values()]
    curves = []
    if any(len(run) > 1 for run in series):
        reading.remark("Each run is judged at its last row")
        curves = [(np.array([r.moment for r in run]), np.array([r.number for r in run])) for run in series]
    if any(np.any(sign_of(measure) * values[1:] > sign_of(measure) * values[:-1]) for _, values in curves):
        reading.remark("Caution: a run gets worse as it goes. It is judged at its last row, not at its best")
    by_line = {record.line: record.number for record in found.get("violation", ())}
    violations = np.array([by_line.get(run[-1].line, 0.0) for run in series]) if by_line else None
    return cell_of_runs([run[-1].number for run in series], curves * reading.counts_evaluations, measure, violations)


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
