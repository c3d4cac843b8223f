"""Reads a table of evaluations: a log, or a user's own sheet with such columns in any order."""

import collections
import contextlib
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fwax._base.checks import warn
from fwax._problems.space import Space
from fwax._storage.columns import (
    CONSTRAINT,
    EQUALITY,
    NUMBER,
    RUN,
    SECONDS,
    UNFINISHED,
    VALUE,
    Column,
    loosely,
    variable_columns,
)
from fwax._storage.spreadsheets import (
    NumberReader,
    Row,
    csv_rows,
    from_text,
    is_missing,
    is_number,
    open_sheets,
    open_text,
)

# So many cells are read at a time, so that memory does not grow with the file.
_BLOCK_CELLS = 2**17
_MEASURED = (VALUE, CONSTRAINT, EQUALITY)
_LOG_COLUMNS = (SECONDS, RUN, NUMBER)
_UNFINISHED_CELLS = ([f"{UNFINISHED}"], [f"{UNFINISHED}.0"])
_GROUPED = re.compile(r"[+-]?[1-9]\d?\d?([.,' ]\d\d\d)+")
_FAILED_FORMULAS = ("#num!", "#div/0!", "#value!")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[^\d\s,()\[\]][^()\[\]]*[)\]]\s*$")
_SUMMARY = re.compile(
    r"(?i)((mean|average|avg|median|std?|stdev|sd|sem?|standard|dev|deviation|error|variance|min|minimum|max|maximum"
    r"|sum|total|grand|overall|count|range)(\W+|$))+"
)
# Columns that people and programs put in front of a log's own.
_LABEL = re.compile(r"(?i)|unnamed.*|index|run|trial|id|no\.?|#|date|time|timestamp|seconds|fwax_.*|notes?|comments?")


class Evaluations(NamedTuple):
    """A row per evaluation. A kind of column that the table lacks is None.

    Attributes:
        numbers: The variables, as `Space.numbers` has them.
        blank: Whether the row's values were left blank, as for a call that failed.
        filled: How many of its cells for constraints, and for equalities, are not blank.
        seconds: How long each call took, or NaN.
        run, number: The run that logged each row, and the point's number in that run.
        lines: Where each row stands in its file.
    """

    numbers: np.ndarray
    values: np.ndarray | None
    constraints: np.ndarray | None = None
    equalities: np.ndarray | None = None
    blank: np.ndarray | None = None
    filled: np.ndarray | None = None
    seconds: np.ndarray | None = None
    run: np.ndarray | None = None
    number: np.ndarray | None = None
    lines: Sequence[int] = ()

    def take(self, rows: np.ndarray) -> "Evaluations":
        return Evaluations(*(None if table is None else table[rows] for table in self[:-1]))  # type: ignore[arg-type]


def read_evaluations(path: Path, space: Space) -> Iterator[Evaluations]:
    """The table of a text file, or of the one sheet of a workbook that has such columns, in blocks of rows."""
    columns = variable_columns(space)
    telling = {loosely(column.name)[:1] for column in columns} | {(VALUE,)}

    def has_all(names: list[str]) -> bool:
        return bool(_measured(VALUE, names)) and None not in _places(columns, names)

    def is_near(names: list[str]) -> bool:
        return sum(_key(name)[:1] in telling for name in names) >= min(2, len(columns))

    for is_header in (has_all, is_near):  # one that is only near serves to say which column it lacks
        with open_sheets(path, is_header) as sheets:
            found = {sheet.name: (sheet.header, sheet.separator, sheet.rows) for sheet in sheets if sheet.header}
            if len(found) > 1 and is_header is has_all:
                raise ValueError(
                    f"{path} has several sheets of evaluations ({', '.join(found)}); save the one to read as a file "
                    "of its own"
                )
            for header, separator, rows in found.values():
                yield from _Reader(str(path), header, separator, columns).blocks(rows)
                return
    names = ", ".join([*(column.name for column in columns[:8]), VALUE])
    raise ValueError(f"{path} has no line that names the columns; from line 1 on, none has {names}")


def read_logged(path: Path, space: Space) -> Iterator[Evaluations]:
    """A log that is being added to, in blocks. It may hold other runs, so a row that makes no sense has NaN numbers."""
    with path.open("rb") as file:
        rows = csv_rows(str(path), open_text(path, file, "utf-8-sig"), ",")
        yield from _Reader(str(path), next(rows, Row(1, [])), ",", variable_columns(space), strict=False).blocks(rows)


def read_frame(frame: Any, space: Space, needs_values: bool) -> Evaluations:
    """The same from a DataFrame, whose index may hold variables too. Lines are counted from 1, below the names."""
    levels = [name for name in getattr(frame.index, "names", ()) if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    rows = [Row(line, list(map(str, row))) for line, row in enumerate(frame.itertuples(index=False), 1)]
    if needs_values:
        _require_no_summary("the table", range(1, len(rows) + 1), list(map(str, frame.index)), is_leading=True)
    header = Row(0, list(map(str, frame.columns)))
    return _Reader("the table", header, ",", variable_columns(space), needs_values).read(rows)


def read_log(path: Path, objective: int, tolerance: float) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Without its problem: each variable's numbers or texts, one objective's values, and which rows are feasible."""
    with open_sheets(path, lambda names: bool(_measured(VALUE, names))) as sheets:
        found = ((sheet.header, sheet.separator, list(sheet.rows)) for sheet in sheets if sheet.header)
        header, separator, rows = next(found, (Row(1, []), ",", []))
    names, rows = header.cells, [row for row in rows if any(map(is_number, row.cells))]  # and not units
    rows = _whole_rows(str(path), names, rows, warns=False)
    places = [n for n, name in enumerate(names) if not re.fullmatch("(?i)|seconds|fwax_.*", name)]
    places = [n for n in places if not any(_measured(kind, [names[n]]) for kind in _MEASURED)]
    if not (rows and places and 0 <= objective < len(_measured(VALUE, names))):
        raise ValueError(f"{path} is not a log with evaluations of objective {objective} in it")
    table, cells = _Reader(str(path), header, separator, [], needs_values=False).read(rows), _by_column(names, rows)
    read, variables = NumberReader(itertools.chain(*cells), separator), {}
    for place in places:
        numbers, faults = _converted(cells[place], read, may_lack=False)
        variables[from_text(names[place])] = np.array(list(map(from_text, cells[place]))) if faults else numbers
    feasible = np.ones(len(rows), bool) if table.constraints is None else (table.constraints <= 0).all(axis=1)
    feasible &= table.equalities is None or (np.abs(table.equalities) <= tolerance).all(axis=1)
    return variables, np.asarray(table.values)[:, objective], np.asarray(feasible)


def _whole_rows(source: str, names: list[str], rows: list[Row], warns: bool) -> list[Row]:
    """Leaves out repeats of the header, and a log's lines that a crash cut short."""
    if rows and not rows[-1].is_ended and SECONDS in names[len(rows[-1].cells) :]:
        if warns:
            warn(f"{source}, line {rows[-1].line}: it is cut short, so it is left out")
        rows = rows[:-1]
    run = slice(names.index(RUN), names.index(RUN) + 1) if RUN in names else slice(0)
    unfinished = {row.line for row in rows if row.cells[run] in _UNFINISHED_CELLS}
    for line in sorted(unfinished) if warns else ():
        warn(f"{source}, line {line}: it had no end, so it is left out; clear its {RUN} if it is whole")
    return [row for row in rows if row.cells != names and row.line not in unfinished]


def _by_column(names: list[str], rows: list[Row]) -> list[Sequence[str]]:
    return [column[1:] for column in itertools.zip_longest(names, *(row.cells for row in rows), fillvalue="")]


def _require_no_summary(source: str, lines: Sequence[int], labels: Sequence[str], is_leading: bool) -> None:
    """A row that sums up the others is labelled as a statistic, or by a word where the rows above are numbered."""
    worded = [row for row, digit in enumerate(map(re.compile(r"\d").search, labels)) if not digit]
    for row in worded if worded and not _SUMMARY.fullmatch(labels[0]) else ():  # or such words are the column's data
        if _SUMMARY.fullmatch(labels[row]) or (is_leading and row == worded[0] > 1 and not is_missing(labels[row])):
            raise ValueError(
                f"{source}, line {lines[row]}: the row {labels[row]!r} seems to sum up the others; remove it, or if "
                "it is an evaluation, label it as they are"
            )


class _Reader:
    """Turns the rows under one header into numbers. Unless `strict`, a row that makes no sense has NaN numbers."""

    def __init__(
        self,
        source: str,
        header: Row,
        separator: str,
        columns: list[Column],
        needs_values: bool = True,
        strict: bool = True,
    ) -> None:
        self._source, self._names, self._separator, self._strict = source, header.cells, separator, strict
        names, places, where = header.cells, _places(columns, header.cells), f"{source}, line {header.line}"
        self._measured = [_measured(kind, names) for kind in _MEASURED]
        lacking = [column.name for column, place in zip(columns, places, strict=True) if place is None]
        if lacking := lacking + [VALUE] * (needs_values and not self._measured[0]):
            raise ValueError(f"{where}: no column is named {lacking[0]!r}, among {names}; name one so")
        found = {place: column for place, column in zip(places, columns, strict=True) if place is not None}
        self._variables = sorted(found, key=lambda place: found[place].coordinate)
        self._options = {place: _option_reader(column, separator) for place, column in found.items() if column.options}
        self._used, uses = [*found, *itertools.chain(*self._measured)], collections.Counter(names)
        if twice := [names[place] for place in self._used if uses[names[place]] > 1]:
            raise ValueError(f"{where}: two columns are named {twice[0]!r}; rename or remove one")
        self._unused = sorted(set(range(len(names))) - set(self._used)) if strict and needs_values else []
        if strangers := _other_variables(columns, names, self._unused):
            raise ValueError(
                f"{where}: the column {strangers[0]!r} seems to be a variable that this problem lacks, so the values "
                "would be another problem's; if they hold without it, remove that column"
            )
        self._is_at_top = True

    def blocks(self, rows: Iterator[Row]) -> Iterator[Evaluations]:
        while block := list(itertools.islice(rows, 1 + _BLOCK_CELLS // len(self._names))):
            yield self.read(block)

    def read(self, rows: list[Row]) -> Evaluations:
        source, names = self._source, self._names
        rows = _whole_rows(source, names, rows, warns=self._strict)
        rows = rows[1:] if self._is_at_top and rows and self._holds_units(rows[0].cells) else rows
        self._is_at_top, lines, cells = False, [row.line for row in rows], _by_column(names, rows)
        crowded = [row for column in cells[len(names) :] for row, cell in enumerate(column) if cell]
        faults = dict.fromkeys(crowded, ": it has more cells than there are columns; check its separators")
        for place in self._unused:
            _require_no_summary(source, lines, cells[place], is_leading=place < min(self._used))
        read = NumberReader(itertools.chain(*(cells[n] for n in self._used if n not in self._options)), self._separator)

        def table_of(places: list[int], may_lack: bool) -> np.ndarray:
            table = np.empty((len(rows), len(places)))
            for column, place in enumerate(places):
                table[:, column], found = _converted(cells[place], self._options.get(place, read), may_lack)
                faults.update({row: f", column {names[place]!r}: {found[row]}" for row in found.keys() - faults})
            return table

        numbers = table_of(self._variables, may_lack=False)
        values, constraints, equalities = (table_of(each, may_lack=True) if each else None for each in self._measured)
        if faults and self._strict:
            raise ValueError(f"{source}, line {lines[min(faults)]}{faults[min(faults)]}")
        numbers[list(faults)] = np.nan
        blank = None if values is None else np.array([not cell for cell in cells[self._measured[0][0]]], bool)
        none = np.zeros(len(rows), int)
        filled = np.stack([sum((np.array(cells[n], str) != "" for n in each), none) for each in self._measured[1:]], 1)
        own = {name: _converted(cells[n], read, True)[0] for n, name in enumerate(names) if name in _LOG_COLUMNS}
        seconds, run, number = map(own.get, _LOG_COLUMNS)
        return Evaluations(numbers, values, constraints, equalities, blank, filled, seconds, run, number, lines)

    def _holds_units(self, row: list[str]) -> bool:
        """Whether a row has no number or option in any column that is read. Numbers with units, as 1mm, are data."""
        cells = {place: row[place] for place in self._used if place < len(row) and row[place]}
        faults = (_converted([cells[place]], read, False)[1] for place, read in self._options.items() if place in cells)
        are_amounts = all(re.match(r"[-+.,]*\d", cell) for cell in cells.values()) and bool(cells)
        return all(faults) and not (are_amounts or any(map(is_number, cells.values())))


def _converted(cells: Sequence[str], read: Callable[[str], float], may_lack: bool) -> tuple[np.ndarray, dict[int, str]]:
    """A column's numbers, and by row what is wrong with the cells that give none."""
    is_numeric = isinstance(read, NumberReader)
    if isinstance(read, NumberReader) and read.mark == "." and not read.is_in_doubt:
        with contextlib.suppress(ValueError):  # NumPy is quicker where all is plain
            numbers = np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
            if may_lack or not np.isnan(numbers).any():
                return numbers, {}
    numbers, faults = np.full(len(cells), np.nan), {}
    for row, cell in enumerate(cells):
        try:
            numbers[row] = read(cell)
        except ValueError as error:
            if not is_numeric or not (is_missing(cell) or cell.casefold() in _FAILED_FORMULAS):
                faults[row] = str(error)
            elif not may_lack:
                faults[row] = "a variable has no number here; fill it in, or remove the line"
    return numbers, faults


def _key(name: str) -> tuple[str | int, ...]:
    return loosely(_UNIT.sub("", name))


def _other_variables(columns: Sequence[Column], names: list[str], unused: list[int]) -> list[str]:
    """Unused columns that are numbered like a variable, as x[2] is like x[1], or that stand among a log's variables."""

    def stem(name: str) -> tuple[str, ...] | None:
        words = tuple(part for part in _key(name) if isinstance(part, str))
        return words if len(words) < len(_key(name)) else None

    stems = {stem(column.name) for column in columns} - {None} if unused else set()
    is_log = SECONDS in names and {column.name for column in columns} <= set(map(from_text, names))
    first_value = min(_measured(VALUE, names), default=0) if is_log else 0
    return [
        names[place]
        for place in unused
        if stem(names[place]) in stems or (place < first_value and not _LABEL.fullmatch(names[place]))
    ]


def _unshared(pairs: Iterable[tuple[Hashable, int]]) -> dict[Hashable, int]:
    """Of keys that are alike, none is kept."""
    pairs = list(pairs)
    uses = collections.Counter(key for key, _ in pairs)
    return {key: value for key, value in pairs if uses[key] == 1}


def _places(columns: Sequence[Column], header: Sequence[str]) -> list[int | None]:
    """Each variable's column. An array's entries may be counted from 1, and a single entry needs no number."""
    exact = {from_text(name): place for place, name in enumerate(header)}
    loose = _unshared((_key(name), place) for place, name in enumerate(header))
    uses, places = collections.Counter(loosely(column.name) for column in columns), list[int | None]()

    def place_of(name: str) -> int | None:
        return exact.get(name, loose.get(loosely(name)) if uses[loosely(name)] < 2 else None)

    for stem, group in itertools.groupby((column.name for column in columns), lambda name: name.partition("[")[0]):
        names = list(group)
        from_one = [stem + re.sub(r"\d+", lambda index: str(int(index[0]) + 1), name[len(stem) :]) for name in names]
        tries = [list(map(place_of, each)) for each in (names, from_one, [stem]) if len(each) == len(names)]
        places += next((found for found in tries if None not in found), tries[0])
    return places


def _measured(kind: str, header: Sequence[str]) -> list[int]:
    """The columns named `kind`, alone or with a number, in the order of those numbers."""
    keys = list(map(_key, header))
    found = [(key[1:], place) for place, key in enumerate(keys) if key[:1] == (kind,) and len(key) <= 2]
    return [place for _, place in sorted(found)]


def _option_reader(column: Column, separator: str) -> Callable[[str], float]:
    """Spreadsheets and pandas change the case of True, the form of a number, and what looks like a missing value."""

    def forms(cell: str) -> list[str | float]:
        tidy = " ".join(from_text(cell).split())
        folded = unicodedata.normalize("NFKC", tidy).casefold()
        if is_missing(folded):
            return [tidy, f"~{folded}", "~missing"]
        try:
            number = float(tidy.replace(",", ".").replace("−", "-"))
        except ValueError:
            return [tidy, f"~{folded}"]
        return [tidy, f"~{folded}", number, f"≈{number:.12g}"]

    options = enumerate(map(str, column.options))
    table = _unshared((form, index) for index, option in options for form in {option, *forms(option)[1:]})

    @functools.lru_cache(4096)
    def read(cell: str) -> float:
        found = next((table[form] for form in forms(cell) if form in table), None)
        if _GROUPED.fullmatch(cell) and cell not in table and not (separator == "," and cell.count(".") == 1):
            thousands = table.get(float(re.sub("[.,' ]", "", cell)))
            if None not in (found, thousands):
                raise ValueError(
                    f"{cell!r} is ambiguous: its mark may be for decimals or thousands; leave the mark out"
                )
            found = thousands if found is None else found
        if found is None:
            raise ValueError(f"{cell!r} is not among the options {', '.join(map(str, column.options))}; correct it")
        return found

    return read
