"""Turns the rows of a table into records."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fwax._storage.spreadsheets import NumberReader, Sheet, number_reader, read_sheets
from fwax.experiments._reading import words
from fwax.experiments._reading.columns import Column, Layout, read_layout
from fwax.experiments._reading.entries import Entry, is_blank, parse_entry
from fwax.experiments._reading.grid import SEPARATOR_NAMES, Block, Grid, filled, read_grid
from fwax.experiments._reading.records import Origin, Reading, Record, listed

_LAYOUTS = (
    "It needs a column headed function, and either a column for each algorithm, or the columns algorithm and "
    "error (a row per run) or mean"
)
_MISSING = "Numbers are missing on lines"
_NAMES = ("function", "algorithm", "dim")
_TALLY = re.compile(r"\d+\s*[+=−-]?\s*/\s*\d+\s*[+=−-]?(\s*/\s*\d+\s*[+=−-]?)?")
_PLACE = re.compile(r"[1-9]\d?([.,][05])?")

Remarks = defaultdict[str, list[str]]


class _Line(NamedTuple):
    """A row of results, with its merged cells filled in. `section` is the text of the last row that stood alone."""

    number: int
    cells: list[str]
    statistic: str
    section: str


class _Context(NamedTuple):
    """What a sheet says of all its rows: a name for a key that no column gives, and a dimension."""

    name: str
    dim: str
    others: tuple[tuple[str, str], ...]


def read_tables(path: Path) -> Reading:
    """Every table of a text file or a workbook."""
    reading, sheets = Reading(path.name), read_sheets(path)
    grids = [(sheet, read_grid(path, sheet.text)) for sheet in sheets]
    found = [(sheet, grid) for sheet, grid in grids if grid]
    if not found:
        first = next((line for sheet in sheets for line in sheet.text[:10_000].splitlines() if line.strip()), "")
        cause = f"has no header row that is understood; it starts with {first[:60]!r}" if first else "is empty"
        raise ValueError(f"{path} {cause}. {_LAYOUTS}")
    if skipped := [sheet.name for sheet, grid in grids if not grid]:
        reading.cautions.append(f"no table was found on the sheets {listed(skipped)}")
    if sheets[0].guessed:
        reading.cautions.append("it was read as Windows-1252. If a name looks wrong, save it as UTF-8")
    for sheet, grid in found:
        try:
            _read_sheet(reading, sheet, grid, _context(path, sheet, grid, several=len(found) > 1))
        except ValueError as error:
            place = f"{path}, sheet {sheet.name}" if sheet.name else str(path)
            raise ValueError(f"{place}{',' if str(error).startswith('line ') else ':'} {error}") from None
    if not reading.records:
        raise ValueError(f"{path} has a header but no results")
    return reading


def _context(path: Path, sheet: Sheet, grid: Grid, several: bool) -> _Context:
    dim = words.dimension_in(sheet.name) or words.dimension_in(" ".join(grid.titles))
    name = sheet.name if several and not words.is_dimension(sheet.name) else path.stem
    return _Context(name, dim, (("sheet", sheet.name),) if several else ())


def _read_sheet(reading: Reading, sheet: Sheet, grid: Grid, context: _Context) -> None:
    remarks: Remarks = defaultdict(list, {"Title lines": grid.titles})
    tables: list[tuple[Layout, list[_Line], str]] = []
    for block in filter(lambda block: block.rows, grid.blocks):
        layout = read_layout(block)
        # The last rows of one table may be the title of the next.
        section = tables[-1][2] if tables else ""
        tables.append((layout, *_lines(block, layout, section, remarks)))
    entries = [
        [[parse_entry(line.cells[column.place]) for line in lines] for column in layout.results]
        for layout, lines, _ in tables
    ]
    texts = (text for table in entries for column in table for entry in column if entry for text in entry[:3])
    read = number_reader(texts, grid.separator)

    form = f"Sheet {listed([sheet.name])}" if sheet.name else f"Split at {SEPARATOR_NAMES[grid.separator]}"
    reading.remarks.append(f"{form}, with decimal {'points' if read.mark == '.' else 'commas'}")
    for (layout, lines, _), table in zip(tables, entries, strict=True):
        reading.remarks.append(_described(layout, context))
        reading.counts_evaluations &= "step" not in layout.keys or "evaluations" in layout.keys
        reading.records += _records(layout, lines, table, read, context, remarks)
    if context.dim:
        reading.remarks.append(f"D = {context.dim} by its title")
    if not read.certain and read.mark == ",":
        reading.cautions.append("commas were read as decimal marks, though they could mark thousands")
    if missing := remarks.pop(_MISSING, None):
        reading.cautions.append(f"{_MISSING.lower()} {listed(missing)}")
    reading.remarks += [f"{what}: {listed(names)}" for what, names in remarks.items() if names]


def _described(layout: Layout, context: _Context) -> str:
    parts = [f"{key} from {listed([layout.titles[place] or 'no heading'])}" for key, place in layout.keys.items()]
    parts += [f"{layout.names}s from the headings"] if layout.names else []
    for key in ("algorithm", "function"):
        if key not in layout.keys and key != layout.names and not any(getattr(c, key, "") for c in layout.results):
            parts.append(f"the {key} is named {listed([context.name])}, after its source")
    for statistic in ("value", "mean", "std", "variance", "runs", "violation"):
        if titles := [column.title for column in layout.results if column.statistic == statistic]:
            parts.append(f"{statistic} from {listed(titles)}")
    text = "; ".join(parts)
    return text[:1].upper() + text[1:]


def _lines(block: Block, layout: Layout, section: str, remarks: Remarks) -> tuple[list[_Line], str]:
    """The rows that hold results, and the section in which the table ends."""
    keys, width = layout.keys, len(layout.titles)
    names = sorted(keys[key] for key in (*_NAMES, "run") if key in keys)
    side = keys.get("function", keys.get("algorithm"))
    is_long, summaries = {"function", "algorithm"} <= keys.keys(), _summary_labels(block, layout)
    runs = {cells[keys["run"]] for _, cells in block.rows if len(cells) > keys["run"]} if "run" in keys else set()
    statistics = {text for text in runs if not text.isdecimal() and words.statistic_of(text)}
    lines, last = [], [""] * width
    for number, cells in block.rows:
        if filled(cells) == 1 and not any(c.place < len(cells) and cells[c.place] for c in layout.results):
            section = next(filter(None, cells))
            remarks["Rows with no results"].append(section)
            if side is not None and len(cells) > side and cells[side]:
                last = [*last[:side], section, *last[side + 1 :]]
            continue
        label = cells[side] if side is not None and side < len(cells) else ""
        statistic = cells[keys["statistic"]] if keys.get("statistic", width) < min(width, len(cells)) else ""
        if not statistic and keys.get("run", width) < min(width, len(cells)) and cells[keys["run"]] in statistics:
            statistic = cells[keys["run"]]
        if side is not None and "statistic" not in keys and last[side] and not is_long and not statistic:
            label, statistic = _statistic_below(label, cells, layout, starts=last[side] == section)
            cells = [*cells[:side], label, *cells[side + 1 :]]
        if label in summaries or (not label and _sums_up(cells, layout, statistic, last, summaries)):
            remarks["Summary rows, left out"].append(label or statistic or next(filter(None, cells)))
            if label and side is not None:
                last = [*last[:side], label, *last[side + 1 :]]
            continue
        if len(cells) != width:
            if any(cells[width:]) or len(cells) <= max(column.place for column in layout.results):
                cure = "quote any cell that holds the separator" if len(cells) > width else "complete or remove the row"
                raise ValueError(f"line {number}: {len(cells)} cells under {width} headings; {cure}")
            cells = (cells + [""] * width)[:width]
        for place in names:
            if not cells[place]:
                _fill_from_above(cells, last, place, names, layout, statistic, number)
                remarks["Blank cells filled from above in"].append(layout.titles[place] or "the first column")
        lines.append(_Line(number, cells, statistic, section))
        last = cells
    return lines, section


def _summary_labels(block: Block, layout: Layout) -> set[str]:
    """Labels such as "Average rank", and in a printed table any words that come after numbered functions."""
    side = layout.keys.get("function", layout.keys.get("algorithm"))
    if side is None:
        return set()
    rows = (cells for _, cells in block.rows if len(cells) > side and cells[side] and filled(cells) > 1)
    if (run := layout.keys.get("run")) is not None:  # a numbered run is no summary, whatever its function is called
        rows = (cells for cells in rows if not (len(cells) > run and cells[run].isdecimal()))
    labels = list(dict.fromkeys(cells[side] for cells in rows))
    found = {label for label in labels if words.is_summary(label)}
    numbered = [words.function_name(label).isdecimal() for label in labels]
    count = sum(numbered)
    if layout.names == "algorithm" and count > 1 and all(numbered[:count]):
        found |= set(labels[count:])
    return found


def _sums_up(cells: list[str], layout: Layout, statistic: str, last: list[str], summaries: set[str]) -> bool:
    """Whether a row with no label of its own is a summary, or goes on with one."""
    side = layout.keys.get("function", layout.keys.get("algorithm"))
    if side is not None and last[side] in summaries:
        return True
    labels = [cells[place] for place in layout.others if place < len(cells)]
    if not statistic and any(map(words.is_summary, labels)) and layout.names:
        return True
    return any(map(_TALLY.fullmatch, cells)) or (words.is_summary(statistic) and not words.statistic_of(statistic))


def _statistic_below(label: str, cells: list[str], layout: Layout, starts: bool) -> tuple[str, str]:
    """A row may go on with the function above it, as "Std" or as numbers in brackets do. Gives (label, statistic)."""
    meaning = words.statistic_of(label)
    if meaning in ("std", "variance") or (starts and meaning):
        return "", label
    if not label:
        entries = [parse_entry(cells[c.place]) for c in layout.results if c.place < len(cells) and cells[c.place]]
        if entries and all(entry and not entry.number for entry in entries):
            return "", "std"
    return label, ""


def _fill_from_above(
    cells: list[str], last: list[str], place: int, names: list[int], layout: Layout, statistic: str, number: int
) -> None:
    """A merged cell is blank on all its rows but the first, and so is each name to its left."""
    key = next(key for key, at in layout.keys.items() if at == place)
    nested = all(cells[left] == last[left] for left in names if left < place)
    told_apart = statistic or place != names[-1] or {"evaluations", "step"} & layout.keys.keys()
    if last[place] and nested and (told_apart or (key == "dim" and place == names[0])):
        cells[place] = last[place]
    elif key in ("function", "algorithm"):
        hint = ", or if the row holds deviations, label it Std" if layout.names and last[place] else " on every row"
        raise ValueError(f"line {number}: the {key} is blank; fill it in{hint}")


def _records(
    layout: Layout,
    lines: list[_Line],
    table: list[list[Entry | None]],
    read: NumberReader,
    context: _Context,
    remarks: Remarks,
) -> Iterator[Record]:
    keys, titles = layout.keys, layout.titles
    places = [keys.get(key) for key in ("algorithm", "function", "dim", "measure")]
    run_at, moment_at = keys.get("run"), keys.get("evaluations", keys.get("step"))
    others = layout.others + ([keys["step"]] if "step" in keys and "evaluations" in keys else [])
    ranked = _brackets_hold_ranks(layout, table)
    others = [place for place in others if place not in layout.run_parts]
    remarks["Columns that hold no results"] += [titles[place] or f"column {place + 1}" for place in sorted(others)]
    remarks["Runs are also told apart by"] += [titles[place] for place in layout.run_parts]
    columns = {column.place: column for column in layout.results}

    @functools.cache
    def origin_of(place: int, section: str, algorithm: str, function: str, dim: str, measure: str) -> Origin:
        column = columns[place]
        algorithm = algorithm or (column.name if layout.names == "algorithm" else context.name)
        function = function or column.function or (column.name if layout.names == "function" else context.name)
        dim = words.dimension_in(dim) or re.sub(r"[.,]0+$", "", dim)
        dim = dim or column.dim or words.dimension_in(section) or context.dim
        return Origin(words.plain_name(algorithm), words.function_name(function), dim, measure)

    for line, entries in zip(lines, zip(*table, strict=True), strict=True):
        cells = line.cells
        names = ["" if place is None else cells[place] for place in places]
        rest = context.others + tuple((titles[place], cells[place]) for place in others)
        rest += (("section", line.section),) if line.section else ()
        try:
            moment = None if moment_at is None or is_blank(cells[moment_at]) else _count(cells[moment_at], read)
            for column, entry in zip(layout.results, entries, strict=True):
                origin = origin_of(column.place, line.section, *names)
                run = column.run or ("" if run_at is None or cells[run_at] == line.statistic else cells[run_at])
                for place in layout.run_parts if run else ():
                    run += f" {cells[place]}"
                for statistic, text in _numbers(column, line, entry, ranked, layout, remarks):
                    statistic = "value" if run and not statistic else statistic
                    yield Record(origin, statistic, read(text), line.number, run, moment, rest)
        except ValueError as error:
            raise ValueError(f"line {line.number}: {error}") from None


def _count(cell: str, read: NumberReader) -> float:
    """Evaluations are whole, so in "10,000" the mark can only group thousands."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([., ]\d{3})+", cell)
    count = float(re.sub(r"\D", "", cell)) if grouped else NumberReader(read.mark, True, read.separator)(cell)
    if not math.isfinite(count):
        raise ValueError(f"{cell!r} is not a count; correct it")
    return count


def _brackets_hold_ranks(layout: Layout, table: list[list[Entry | None]]) -> bool:
    """Whether the numbers in brackets are places from 1 to the number of algorithms, and no heading says otherwise."""
    bracketed = [entry.bracketed for column in table for entry in column if entry and entry.bracketed]
    if not bracketed or any(re.search(r"(?i)\((std|sd|dev)", column.title) for column in layout.results):
        return False
    most = len(layout.results) if layout.names == "algorithm" else len(table[0])
    return all(_PLACE.fullmatch(text) and float(text.replace(",", ".")) <= most for text in bracketed) and any(
        float(text.replace(",", ".")) < 2 for text in bracketed
    )


def _numbers(
    column: Column, line: _Line, entry: Entry | None, ranked: bool, layout: Layout, remarks: Remarks
) -> list[tuple[str, str]]:
    """The statistics in one cell, each with its text."""
    statistic, cell = column.statistic, line.cells[column.place]
    if line.statistic and statistic in ("", "value"):
        statistic = words.statistic_of(line.statistic) or "unused"
    if statistic == "unused":
        remarks["Rows left out" if line.statistic else "Columns left out"].append(line.statistic or column.title)
        return []
    if entry is None:
        # In a table with a column per algorithm or per run, or with means, a blank is a result that is missing.
        if is_blank(cell) and statistic in ("violation", "std", "variance", "runs", "feasible"):  # need not be known
            return []
        if is_blank(cell) and (statistic != "value" or column.run or layout.names):
            remarks[_MISSING].append(str(line.number))
            return []
        raise ValueError(f"{cell!r} is not a number; correct it, or remove the row")
    if entry.marked:
        remarks["Marks of significance, replaced by this report's tests, in"].append(column.title)
    spread = entry.spread or ("" if ranked else entry.bracketed)
    if entry.bracketed:
        role = "standard deviations" if spread is entry.bracketed else "ranks and left out"
        remarks[f"Numbers in brackets, read as {role}, in"].append(column.title)
    if not entry.number:
        if statistic not in ("std", "variance"):
            raise ValueError(f"{cell!r} has a deviation and no mean; correct it")
        return [(statistic, spread)] if spread else []
    if not spread or statistic not in ("", "value", "mean"):
        return [(statistic, entry.number)]
    if entry.spread:
        remarks["Numbers after ±, read as standard deviations, in"].append(column.title)
    return [("mean", entry.number), ("std", spread)]
