"""Reads a table of evaluations: a log, or a user's own sheet with such columns in any order."""

import collections
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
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
    Row,
    csv_rows,
    from_text,
    is_missing,
    is_number,
    number_reader,
    open_sheets,
    open_text,
)

# So many cells are read at a time, so that memory does not grow with the file.
_BLOCK_CELLS = 2**17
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

    def fits(names: list[str]) -> bool:
        return bool(_measured(VALUE, names)) and None not in _places(columns, names)

    def is_near(names: list[str]) -> bool:
        return sum(_key(name)[:1] in telling for name in names) >= min(2, len(columns))

    for is_header in (fits, is_near):  # one that is only near serves to say which column it lacks
        with open_sheets(path, is_header) as sheets:
            found = {sheet.name: (sheet.header, sheet.separator, sheet.rows) for sheet in sheets if sheet.header}
            if len(found) > 1 and is_header is fits:
                raise ValueError(
                    f"{path} has several sheets of evaluations ({', '.join(found)}); save the one to read as a file "
                    "of its own"
                )
            for header, separator, rows in found.values():
                yield from _Reader(str(path), header, separator, space).blocks(rows)
                return
    names = ", ".join([*(column.name for column in columns[:8]), VALUE])
    raise ValueError(f"{path} has no line that names the columns; from line 1 on, none has {names}")


def read_logged(path: Path, space: Space) -> Iterator[Evaluations]:
    """A log that is being added to, in blocks. It may hold other runs, so a row that makes no sense has NaN numbers."""
    with path.open("rb") as file:
        rows = csv_rows(str(path), open_text(path, file, "utf-8-sig"), ",")
        yield from _Reader(str(path), next(rows, Row(1, [])), ",", space, strict=False).blocks(rows)


def read_frame(frame: Any, space: Space, needs_values: bool) -> Evaluations:
    """The same from a DataFrame, whose index may hold variables too. Lines are counted from 1, below the names."""
    levels = [name for name in getattr(frame.index, "names", ()) if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = Row(0, list(map(str, frame.columns)))
    rows = [Row(line, list(map(str, row))) for line, row in enumerate(frame.itertuples(index=False), 1)]
    if needs_values:
        _require_no_summary(
            "the table", [Row(line, [str(label)]) for line, label in enumerate(frame.index, 1)], 0, True
        )
    reader = _Reader("the table", header, ",", space, needs_values)
    return reader.read(list(_whole_rows("the table", header.cells, rows, warns=True)))


def read_log(path: Path, objective: int, tolerance: float) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Without its problem: each variable's numbers or texts, one objective's values, and which rows are feasible."""
    with open_sheets(path, lambda names: bool(_measured(VALUE, names))) as sheets:
        sheet = next((sheet for sheet in sheets if sheet.header), None)
        names = sheet.header.cells if sheet and sheet.header else []
        rows = list(_whole_rows(str(path), names, sheet.rows, warns=False)) if sheet else []
    rows = [row for row in rows if any(map(is_number, row.cells))]  # and not units
    measured = [_measured(kind, names) for kind in (VALUE, CONSTRAINT, EQUALITY)]
    if not sheet or not rows or sum(map(len, measured)) == len(names) or not 0 <= objective < len(measured[0]):
        raise ValueError(f"{path} is not a log with evaluations of objective {objective} in it")
    cells = _by_column(names, rows)
    read = number_reader((cell for place in itertools.chain(*measured) for cell in cells[place]), sheet.separator)

    def variable(column: Sequence[str]) -> np.ndarray:
        try:
            return np.array([read(cell) for cell in column])
        except ValueError:
            return np.array(list(map(from_text, column)))

    values, constraints, equalities = (
        np.reshape([np.nan if is_missing(c) else read(c) for place in group for c in cells[place]], (-1, len(rows)))
        for group in measured
    )
    feasible = (constraints <= 0).all(axis=0) & (np.abs(equalities) <= tolerance).all(axis=0)
    places = [place for place, name in enumerate(names) if not re.fullmatch("|seconds|fwax_.*", name.lower())]
    variables = {from_text(names[n]): variable(cells[n]) for n in places if n not in itertools.chain(*measured)}
    return variables, values[objective], np.asarray(feasible)


def _whole_rows(source: str, names: list[str], rows: Iterable[Row], warns: bool) -> Iterator[Row]:
    """Leaves out repeats of the header, and a log's lines that a crash cut short."""
    run = slice(names.index(RUN), names.index(RUN) + 1) if RUN in names else slice(0)
    for row in rows:
        is_cut = not row.is_ended and SECONDS in names[len(row.cells) :]
        is_unfinished = row.cells[run] in ([f"{UNFINISHED}"], [f"{UNFINISHED}.0"])
        if warns and is_cut:
            warn(f"{source}, line {row.line}: it is cut short, so it is left out")
        elif warns and is_unfinished:
            warn(f"{source}, line {row.line}: it had no end, so it is left out; clear its {RUN} if it is whole")
        elif not (is_cut or is_unfinished or row.cells == names):
            yield row


def _by_column(names: list[str], rows: list[Row]) -> list[Sequence[str]]:
    return [column[1:] for column in itertools.zip_longest(names, *(row.cells for row in rows), fillvalue="")]


def _require_no_summary(source: str, rows: list[Row], place: int, is_leading: bool) -> None:
    """A row that sums up the others is labelled as a statistic, or by a word where the rows above are numbered."""
    labels = [(row.line, row.cells[place] if place < len(row.cells) else "") for row in rows]
    if not labels or _SUMMARY.fullmatch(labels[0][1]):  # such words are then the column's data
        return
    numbered = 0
    for index, (line, label) in enumerate(labels):
        has_digit = any(map(str.isdigit, label))
        follows_numbers = is_leading and numbered == index > 1 and not has_digit and not is_missing(label)
        if follows_numbers or _SUMMARY.fullmatch(label):
            raise ValueError(
                f"{source}, line {line}: the row {label!r} seems to sum up the others; remove it, or if it is an "
                "evaluation, label it as they are"
            )
        numbered += has_digit


class _Reader:
    """Turns the rows under one header into numbers. Unless `strict`, a row that makes no sense has NaN numbers."""

    def __init__(
        self, source: str, header: Row, separator: str, space: Space, needs_values: bool = True, strict: bool = True
    ) -> None:
        self._source, self._names, self._separator, self._strict = source, header.cells, separator, strict
        names, columns, where = header.cells, variable_columns(space), f"{source}, line {header.line}"
        places = _places(columns, names)
        self._measured = [_measured(kind, names) for kind in (VALUE, CONSTRAINT, EQUALITY)]
        lacking = [column.name for column, place in zip(columns, places, strict=True) if place is None]
        if lacking := lacking + [VALUE] * (needs_values and not self._measured[0]):
            raise ValueError(f"{where}: no column is named {lacking[0]!r}, among {names}; name one so")
        found = {place: column for place, column in zip(places, columns, strict=True) if place is not None}
        self._variables = sorted(found, key=lambda place: found[place].coordinate)
        self._options = {place: _option_reader(column, separator) for place, column in found.items() if column.options}
        self._used = [*found, *itertools.chain(*self._measured)]
        uses = collections.Counter(name.strip() for name in names)
        if twice := [names[place] for place in self._used if uses[names[place].strip()] > 1]:
            raise ValueError(f"{where}: two columns are named {twice[0]!r}; rename or remove one")
        self._unused = sorted(set(range(len(names))) - set(self._used)) if strict and needs_values else []
        if strangers := _other_variables(columns, names, self._unused):
            raise ValueError(
                f"{where}: the column {strangers[0]!r} seems to be a variable that this problem lacks, so the values "
                "would be another problem's; if they hold without it, remove that column"
            )
        self._is_at_top = True

    def blocks(self, rows: Iterable[Row]) -> Iterator[Evaluations]:
        whole = _whole_rows(self._source, self._names, rows, warns=self._strict)
        while block := list(itertools.islice(whole, 1 + _BLOCK_CELLS // len(self._names))):
            yield self.read(block)

    def read(self, rows: list[Row]) -> Evaluations:
        source, names, separator = self._source, self._names, self._separator
        if self._is_at_top and rows and self._holds_units(rows[0].cells):
            rows = rows[1:]
        self._is_at_top, lines = False, [row.line for row in rows]
        faulty = np.array([any(row.cells[len(names) :]) for row in rows], bool)
        if self._strict and faulty.any():
            line = lines[faulty.argmax()]
            raise ValueError(f"{source}, line {line}: it has more cells than there are columns; check its separators")
        for place in self._unused:
            _require_no_summary(source, rows, place, is_leading=place < min(self._used))
        cells = _by_column(names, rows)
        numeric = [place for place in self._used if place not in self._options]
        plain = {place: _plain_numbers(cells[place]) for place in numeric} if separator == "," else {}
        is_plain = separator == "," and all(numbers is not None for numbers in plain.values())
        read_number = float if is_plain else number_reader((c for place in numeric for c in cells[place]), separator)

        def converted(place: int, is_variable: bool) -> np.ndarray:
            found = plain.get(place) if is_plain else None
            if found is not None and not (is_variable and np.isnan(found).any()):
                return found
            found = np.full(len(rows), np.nan)
            for row, cell in enumerate(cells[place]):
                try:
                    if place in self._options or not (is_missing(cell) or cell.casefold() in _FAILED_FORMULAS):
                        found[row] = self._options.get(place, read_number)(cell)
                    elif is_variable:
                        raise ValueError("a variable has no number here; fill it in, or remove the line")
                except ValueError as error:
                    if self._strict:
                        raise ValueError(f"{source}, line {lines[row]}, column {names[place]!r}: {error}") from None
                    faulty[row] = True
            return found

        numbers = np.stack([converted(place, True) for place in self._variables], axis=1)
        values, constraints, equalities = (
            np.stack([converted(place, False) for place in group], axis=1) if group else None
            for group in self._measured
        )
        numbers[faulty] = np.nan
        blank = None if values is None else np.array([not cell for cell in cells[self._measured[0][0]]], bool)
        none = np.zeros(len(rows), int)
        filled = np.column_stack(
            [sum((np.array(cells[place], str) != "" for place in group), none) for group in self._measured[1:]]
        )
        seconds, run, number = (
            _log_numbers(cells[names.index(name)]) if name in names else None for name in (SECONDS, RUN, NUMBER)
        )
        return Evaluations(numbers, values, constraints, equalities, blank, filled, seconds, run, number, lines)

    def _holds_units(self, row: list[str]) -> bool:
        """Whether a row has neither a number nor an option in any column that is read."""

        def is_data(place: int, cell: str) -> bool:
            try:
                return is_number(cell) or (place in self._options and bool(cell) and self._options[place](cell) >= 0)
            except ValueError:
                return False

        return not any(is_data(place, row[place]) for place in self._used if place < len(row))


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


def _plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
    except ValueError:
        return None


def _log_numbers(cells: Sequence[str]) -> np.ndarray:
    """One of a log's own columns. A note that someone has written there is no number."""
    if (numbers := _plain_numbers(cells)) is not None:
        return numbers
    return np.full(1, np.nan) if len(cells) == 1 else np.concatenate([_log_numbers([cell]) for cell in cells])


def _places(columns: Sequence[Column], header: Sequence[str]) -> list[int | None]:
    """Each variable's column. An array's entries may be counted from 1."""
    exact = {from_text(name): place for place, name in enumerate(header)}
    loose: dict[tuple[str | int, ...], int | None] = {}
    for place, name in enumerate(header):
        key = _key(name)
        loose[key] = None if key in loose else place  # two that are alike fit neither
    keys = [loosely(column.name) for column in columns]

    def from_one(key: tuple[str | int, ...]) -> tuple[str | int, ...]:
        return tuple(part + 1 if isinstance(part, int) else part for part in key)

    stems = [column.name.partition("[")[0] if "[" in column.name else None for column in columns]
    shifted: dict[tuple[str | int, ...], tuple[str | int, ...]] = {}
    for stem in set(stems) - {None}:
        mine, skip = [key for key, each in zip(keys, stems, strict=True) if each == stem], len(loosely(stem or ""))
        if mine[0] not in loose and all(key[:skip] + from_one(key[skip:]) in loose for key in mine):
            shifted |= {key: key[:skip] + from_one(key[skip:]) for key in mine}
        elif len(mine) == 1 and mine[0] not in loose:
            shifted[mine[0]] = mine[0][:skip]
    is_alone = {key: keys.count(key) == 1 for key in keys} if len(set(keys)) < len(keys) else dict.fromkeys(keys, True)
    return [
        loose.get(shifted[key]) if key in shifted else exact.get(column.name, loose.get(key) if is_alone[key] else None)
        for column, key in zip(columns, keys, strict=True)
    ]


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

    table: dict[str | float, int | None] = {}
    for index, option in enumerate(column.options):
        for form in {str(option), *forms(str(option))[1:]}:
            table[form] = None if form in table else index

    @functools.lru_cache(4096)
    def read(cell: str) -> float:
        found = next((index for form in forms(cell) if (index := table.get(form)) is not None), None)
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
