"""Reads a table of evaluations: a log, or a user's own sheet with such columns in any order."""

import collections
import csv
import functools
import io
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
from fwax._storage.spreadsheets import SEPARATORS, Row, from_text, is_number, number_reader, read_sheets

# A longer file is read as a stream, some cells at a time, so that memory does not grow with it.
_LONGEST_READ_WHOLE, _BLOCK_CELLS = 2**23, 2**17
_GROUPED = re.compile(r"[+-]?[1-9]\d?\d?([.,' ]\d\d\d)+")
_MISSING = frozenset(
    ["", "nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "<na>", "null", "none", "-", "–", "—"]
)
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[^\d\s,()\[\]][^()\[\]]*[)\]]\s*$")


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


class _Header(NamedTuple):
    """The line that names a table's columns. `source` is what messages call the table."""

    source: str
    line: int
    names: list[str]
    separator: str


def read_evaluations(path: Path, space: Space) -> Iterator[Evaluations]:
    """The table of a text file, or of the one sheet of a workbook that has such columns, in blocks of rows."""
    columns = variable_columns(space)
    telling = {loosely(column.name)[:1] for column in columns} | {(VALUE,)}

    def fits(names: list[str]) -> bool:
        return bool(_measured(VALUE, names)) and None not in _places(columns, names)

    def is_near(names: list[str]) -> bool:
        return sum(loosely(_UNIT.sub("", name))[:1] in telling for name in names) >= min(2, len(columns))

    if path.stat().st_size > _LONGEST_READ_WHOLE:
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            header = _find_header(path, iter([file.readline(_LONGEST_READ_WHOLE)]), fits)
            if header and "\ufffd" not in "".join(header.names):
                yield from _blocks(header, file, space, strict=True)
                return
    sheets = read_sheets(path)
    for is_header in (fits, is_near):
        texts = {sheet.name: io.StringIO(sheet.text, newline="") for sheet in sheets}
        headers = {name: header for name, text in texts.items() if (header := _find_header(path, text, is_header))}
        if len(headers) > 1 and is_header is fits:
            raise ValueError(
                f"{path} has several sheets of evaluations ({', '.join(headers)}); save the one to read as a file of "
                "its own"
            )
        for name, header in headers.items():
            yield from _blocks(header, texts[name], space, strict=True)
            return
    names = ", ".join([*(column.name for column in columns[:8]), VALUE])
    raise ValueError(f"{path} has no line that names the columns; from line 1 on, none has {names}")


def read_logged(path: Path, space: Space) -> Iterator[Evaluations]:
    """A log that is being added to, in blocks. It may hold other runs, so a row that makes no sense has NaN numbers."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        names = next(csv.reader([file.readline()]))
        yield from _blocks(_Header(str(path), 1, names, ","), file, space, strict=False)


def read_frame(frame: Any, space: Space, needs_values: bool) -> Evaluations:
    """The same from a DataFrame, whose index may hold variables too. Lines are counted from 1, below the names."""
    levels = [name for name in getattr(frame.index, "names", ()) if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    cells = [(number, list(map(str, row))) for number, row in enumerate(frame.itertuples(index=False), 1)]
    header = _Header("the table", 0, list(map(str, frame.columns)), ",")
    return _Reader(header, space, needs_values).read(cells, strict=True)


def _find_header(path: Path, lines: Iterator[str], is_header: Callable[[list[str]], bool]) -> _Header | None:
    for number, line in enumerate(lines, 1):
        for separator in SEPARATORS:
            try:
                names = [name.strip() for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
            except csv.Error:
                continue
            if is_header(names):
                return _Header(str(path), number, names, separator)
    return None


def _blocks(header: _Header, lines: Iterable[str], space: Space, strict: bool) -> Iterator[Evaluations]:
    reader, rows = _Reader(header, space, needs_values=True), _rows(header, lines)
    while block := list(itertools.islice(rows, 1 + _BLOCK_CELLS // len(header.names))):
        yield reader.read(block, strict)


def _rows(header: _Header, lines: Iterable[str]) -> Iterator[Row]:
    """The rows below the header, less empty ones, repeats of the header, and a log's last line if it is cut short."""
    latest = ""
    reader = csv.reader((latest := line for line in lines), delimiter=header.separator, skipinitialspace=True)
    try:
        for cells in reader:
            number, row = header.line + reader.line_num, list(map(str.strip, cells))
            if SECONDS in header.names[len(row) :] and not latest.endswith(("\n", "\r")):
                warn(f"{header.source}, line {number}: it is cut short, so it is left out")
            elif any(row) and row != header.names:
                yield number, row
    except csv.Error as error:
        raise ValueError(f"{header.source}, line {header.line + reader.line_num}: {error}; check its quotes") from None


class _Reader:
    """Turns the rows under one header into numbers."""

    def __init__(self, header: _Header, space: Space, needs_values: bool) -> None:
        source, line, names, separator = self._header = header
        columns = variable_columns(space)
        places = _places(columns, names)
        self._measured = [_measured(kind, names) for kind in (VALUE, CONSTRAINT, EQUALITY)]
        lacking = [column.name for column, place in zip(columns, places, strict=True) if place is None]
        if lacking := lacking + [VALUE] * (needs_values and not self._measured[0]):
            raise ValueError(f"{source}, line {line}: no column is named {lacking[0]!r}, among {names}; name one so")
        found = {place: column for place, column in zip(places, columns, strict=True) if place is not None}
        self._variables = sorted(found, key=lambda place: found[place].coordinate)
        self._options = {place: _option_reader(column, separator) for place, column in found.items() if column.options}
        self._used = [*found, *itertools.chain(*self._measured)]
        uses = collections.Counter(name.strip() for name in names)
        if twice := [names[place] for place in self._used if uses[names[place].strip()] > 1]:
            raise ValueError(f"{source}, line {line}: two columns are named {twice[0]!r}; rename or remove one")
        self._is_at_top = True

    def read(self, rows: list[Row], strict: bool) -> Evaluations:
        source, _, names, separator = self._header
        if self._is_at_top and rows and self._holds_units(rows[0][1]):
            rows = rows[1:]
        if RUN in names:
            rows = [row for row in rows if not self._is_unfinished(*row, strict)]
        self._is_at_top, lines = False, [number for number, _ in rows]
        faulty = np.array([any(row[len(names) :]) for _, row in rows], bool)
        if strict and faulty.any():
            line = lines[faulty.argmax()]
            raise ValueError(f"{source}, line {line}: it has more cells than there are columns; check its separators")
        cells = [column[1:] for column in itertools.zip_longest(names, *(row for _, row in rows), fillvalue="")]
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
                    if place in self._options or cell.casefold() not in _MISSING:
                        found[row] = self._options.get(place, read_number)(cell)
                    elif is_variable:
                        raise ValueError("a variable has no number here; fill it in, or remove the line")
                except ValueError as error:
                    if strict:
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
            [sum((np.array(cells[p], str) != "" for p in group), none) for group in self._measured[1:]]
        )
        own = (_plain_numbers(cells[names.index(name)]) if name in names else None for name in (SECONDS, RUN, NUMBER))
        return Evaluations(numbers, values, constraints, equalities, blank, filled, *own, lines)  # type: ignore[call-arg, arg-type]

    def _is_unfinished(self, line: int, row: list[str], warns: bool) -> bool:
        cell = "".join(row[self._header.names.index(RUN) :][:1])
        if (found := cell.removesuffix(".0") == str(UNFINISHED)) and warns:
            warn(
                f"{self._header.source}, line {line}: it had no end, so it is left out; clear its {RUN} if it is whole"
            )
        return found

    def _holds_units(self, row: list[str]) -> bool:
        """Whether a row has neither a number nor an option in any column that is read."""

        def is_data(place: int, cell: str) -> bool:
            try:
                return is_number(cell) or (place in self._options and bool(cell) and self._options[place](cell) >= 0)
            except ValueError:
                return False

        return not any(is_data(place, row[place]) for place in self._used if place < len(row))


def _plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
    except ValueError:
        return None


def _places(columns: Sequence[Column], header: Sequence[str]) -> list[int | None]:
    """Each variable's column. An array's entries may be counted from 1."""
    exact = {from_text(name): place for place, name in enumerate(header)}
    loose: dict[tuple[str | int, ...], int | None] = {}
    for place, name in enumerate(header):
        key = loosely(_UNIT.sub("", name))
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
    keys = [loosely(_UNIT.sub("", name)) for name in header]
    found = [(key[1:], place) for place, key in enumerate(keys) if key[:1] == (kind,) and len(key) <= 2]
    return [place for _, place in sorted(found)]


def _option_reader(column: Column, separator: str) -> Callable[[str], float]:
    """Spreadsheets and pandas change the case of True, the form of a number, and what looks like a missing value."""

    def forms(cell: str) -> list[str | float]:
        tidy = " ".join(from_text(cell).split())
        folded = unicodedata.normalize("NFKC", tidy).casefold()
        if folded in _MISSING:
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
