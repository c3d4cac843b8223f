"""Turns the rows of a table into records."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fwax._storage.spreadsheets import NumberReader, Sheet, number_reader, read_sheets
from fwax.experiments._reading import words
from fwax.experiments._reading.columns import Layout, read_layout
from fwax.experiments._reading.entries import Entry, is_blank, parse_entry
from fwax.experiments._reading.grid import SEPARATOR_NAMES, Grid, read_grid
from fwax.experiments._reading.numbers import brackets_hold_ranks, numbers_in
from fwax.experiments._reading.records import Account, Origin, Reading, Record, listed
from fwax.experiments._reading.rows import Line, read_lines

_LAYOUTS = (
    "It needs a column headed function, and either a column for each algorithm, or the columns algorithm and "
    "error (a row per run) or mean"
)
_HIGHER_IS_BETTER = re.compile(r"(?i)accuracy|higher is better|larger is better|maximi[sz]|reward|profit|hypervolume")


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
    dim = words.dimension_in(sheet.name) or words.dimension_in(" ".join(grid.titles)) or words.dimension_in(path.stem)
    name = sheet.name if several and not words.is_dimension(sheet.name) else path.stem
    return _Context(name, dim, (("sheet", sheet.name),) if several else ())


def _read_sheet(reading: Reading, sheet: Sheet, grid: Grid, context: _Context) -> None:
    account, title = Account(), " ".join(grid.titles)
    account.remarks["Title lines"] += grid.titles
    tables: list[tuple[Layout, list[Line], str]] = []
    for block in filter(lambda block: block.rows, grid.blocks):
        layout = read_layout(block)
        layout.second = "se" if words.mentions_standard_errors(title) else layout.second
        # The last rows of one table may be the title of the next.
        section = tables[-1][2] if tables else ""
        tables.append((layout, *read_lines(block, layout, section, account)))
    entries = [
        [[parse_entry(line.cells[column.place]) for line in lines] for column in layout.results]
        for layout, lines, _ in tables
    ]
    texts = [text for table in entries for column in table for entry in column if entry for text in entry[:3] if text]
    read = number_reader(texts, grid.separator)

    form = f"Sheet {listed([sheet.name])}" if sheet.name else f"Split at {SEPARATOR_NAMES[grid.separator]}"
    reading.remarks.append(f"{form}, with decimal {'points' if read.mark == '.' else 'commas'}")
    for (layout, lines, _), table in zip(tables, entries, strict=True):
        reading.remarks.append(_described(layout, context))
        reading.counts_evaluations &= "step" not in layout.keys or "evaluations" in layout.keys
        reading.records += _records(layout, lines, table, read, context, account)
        reading.algorithms += [column.name for column in layout.results if layout.names == "algorithm"]
    if context.dim:
        reading.remarks.append(f"D = {context.dim} by its title or name")
    if not read.certain and read.mark == ",":
        reading.cautions.append("commas were read as decimal marks, though they could mark thousands")
    grouped = re.compile(r"-?\d{1,3}\.\d{3}" if read.mark == "," else r"-?\d{1,3},\d{3}")
    account.cautions["the mark was taken to group thousands in"] += filter(grouped.fullmatch, texts)
    reading.higher_is_better |= bool(_HIGHER_IS_BETTER.search(title))
    reading.cautions += [f"{what} {listed(names)}" for what, names in account.cautions.items() if names]
    reading.remarks += [f"{what}: {listed(names)}" for what, names in account.remarks.items() if names]


def _described(layout: Layout, context: _Context) -> str:
    parts = [f"{key} from {listed([layout.titles[place] or 'no heading'])}" for key, place in layout.keys.items()]
    parts += [f"{layout.names}s from the headings"] if layout.names else []
    for key in ("algorithm", "function"):
        if key not in layout.keys and key != layout.names and not any(getattr(c, key, "") for c in layout.results):
            parts.append(f"the {key} is named {listed([context.name])}, after its source")
    for statistic in ("value", "mean", "std", "se", "variance", "runs", "violation"):
        if titles := [column.title for column in layout.results if column.statistic == statistic]:
            parts.append(f"{statistic} from {listed(titles)}")
    text = "; ".join(parts)
    return text[:1].upper() + text[1:]


def _records(
    layout: Layout,
    lines: list[Line],
    table: list[list[Entry | None]],
    read: NumberReader,
    context: _Context,
    account: Account,
) -> Iterator[Record]:
    keys, titles = layout.keys, layout.titles
    places = [keys.get(key) for key in ("algorithm", "function", "dim", "measure")]
    run_at, moment_at = keys.get("run"), keys.get("evaluations", keys.get("step"))
    others = layout.others + ([keys["step"]] if "step" in keys and "evaluations" in keys else [])
    ranked = brackets_hold_ranks(layout, table)
    others = [place for place in others if place not in layout.run_parts]
    account.remarks["Columns that hold no results"] += [
        titles[place] or f"column {place + 1}" for place in sorted(others)
    ]
    account.remarks["Runs are also told apart by"] += [titles[place] for place in layout.run_parts]
    columns = {column.place: column for column in layout.results}

    @functools.cache
    def origin_of(
        place: int, section: str, algorithm: str, function: str, dim: str, measure: str
    ) -> tuple[Origin, float]:
        """Whose numbers a cell holds, and the factor that its headings put on them."""
        column = columns[place]
        algorithm = algorithm or (column.name if layout.names == "algorithm" else context.name)
        function = function or column.function or (column.name if layout.names == "function" else context.name)
        dim = words.dimension_in(dim) or re.sub(r"[.,]0+$", "", dim)
        dim = dim or column.dim or words.dimension_in(section) or context.dim
        function, factor = words.split_factor(function)
        if factor * column.factor != 1:
            account.cautions["numbers were multiplied by the power of ten in"].append(
                function if factor != 1 else column.title
            )
        return Origin(words.plain_name(algorithm), words.function_name(function), dim, measure), factor * column.factor

    for line, entries in zip(lines, zip(*table, strict=True), strict=True):
        cells = line.cells
        names = ["" if place is None else cells[place] for place in places]
        rest = context.others + tuple((titles[place], cells[place]) for place in others)
        rest += (("section", line.section),) if line.section else ()
        try:
            moment = None if moment_at is None or is_blank(cells[moment_at]) else _count(cells[moment_at], read)
            for column, entry in zip(layout.results, entries, strict=True):
                origin, factor = origin_of(column.place, line.section, *names)
                run = column.run or ("" if run_at is None or cells[run_at] == line.statistic else cells[run_at])
                for place in layout.run_parts if run else ():
                    run += f" {cells[place]}"
                for statistic, text in numbers_in(column, line, entry, ranked, layout, account):
                    statistic = "value" if run and not statistic else statistic
                    yield Record(origin, statistic, read(text) * factor, line.number, run, moment, rest)
        except ValueError as error:
            raise ValueError(f"line {line.number}: {error}") from None


def _count(cell: str, read: NumberReader) -> float:
    """Evaluations are whole, so in "10,000" the mark can only group thousands."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([., ]\d{3})+", cell)
    count = float(re.sub(r"\D", "", cell)) if grouped else NumberReader(read.mark, True, read.separator)(cell)
    if not math.isfinite(count):
        raise ValueError(f"{cell!r} is not a count; correct it")
    return count
