"""Reads a table of evaluations: a log, or a user's own sheet with such columns in any order."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fwax._problems.space import Space
from fwax._storage.columns import CONSTRAINT, EQUALITY, VALUE, Column, loosely, variable_columns
from fwax._storage.spreadsheets import decode, from_text, number_reader, read_table

_MISSING = frozenset(
    ["", "nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "<na>", "null", "none", "-", "–", "—"]
)
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[^\d\s,()\[\]][^()\[\]]*[)\]]\s*$")


class Evaluations(NamedTuple):
    """A row per evaluation. A kind of column that the table lacks is None.

    Attributes:
        numbers: The variables, as `Space.numbers` has them.
        blank: Whether the row's values were left blank, as for a call that failed.
        lines: Where each row stands in its file.
    """

    numbers: np.ndarray
    values: np.ndarray | None
    constraints: np.ndarray | None = None
    equalities: np.ndarray | None = None
    blank: np.ndarray | None = None
    lines: Sequence[int] = ()


def read_evaluations(path: Path, space: Space) -> Evaluations:
    columns, (text, _) = variable_columns(space), decode(path)
    telling = {loosely(column.name)[:1] for column in columns} | {(VALUE,)}

    def fits(header: list[str]) -> bool:
        return None not in _places(columns, header) and bool(_measured(VALUE, header))

    def is_near(header: list[str]) -> bool:
        return sum(loosely(_UNIT.sub("", name))[:1] in telling for name in header) >= min(2, len(columns))

    separator, rows = read_table(path, text, fits)
    if not rows:
        separator, rows = read_table(path, text, is_near)
    if not rows:
        names = ", ".join([*(column.name for column in columns[:8]), VALUE])
        raise ValueError(f"{path} has no line that names the columns; from line 1 on, none has {names}")
    (line, header), *rows = rows
    rows = [(number, row) for number, row in rows if row != header]  # files that were joined repeat their header
    return _read(f"{path}", line, header, rows, separator, space, needs_values=True)


def read_frame(
    header: Sequence[str], rows: Sequence[Sequence[object]], space: Space, needs_values: bool
) -> Evaluations:
    """The same from a DataFrame's column names and rows. Lines are counted from 1, below the names."""
    cells = [(number, [str(cell) for cell in row]) for number, row in enumerate(rows, 1)]
    return _read("the table", 0, list(map(str, header)), cells, ",", space, needs_values)


def _read(
    source: str,
    line: int,
    header: list[str],
    rows: list[tuple[int, list[str]]],
    separator: str,
    space: Space,
    needs_values: bool,
) -> Evaluations:
    columns, lines = variable_columns(space), [number for number, _ in rows]
    places, measured = _places(columns, header), [_measured(kind, header) for kind in (VALUE, CONSTRAINT, EQUALITY)]
    lacking = [column.name for column, place in zip(columns, places, strict=True) if place is None]
    if lacking := lacking + [VALUE] * (needs_values and not measured[0]):
        raise ValueError(f"{source}, line {line}: no column is named {lacking[0]!r}, among {header}; name one so")
    used = [place for place in [*places, *(place for group in measured for place in group)] if place is not None]
    if twice := [header[place] for place in used if [name.strip() for name in header].count(header[place].strip()) > 1]:
        raise ValueError(f"{source}, line {line}: two columns are named {twice[0]!r}; rename or remove one")
    for number, row in rows:
        if any(row[len(header) :]):
            raise ValueError(f"{source}, line {number}: it has more cells than there are columns; check its separators")

    cells = {place: [row[place] if place < len(row) else "" for _, row in rows] for place in used}
    texts = {place for column, place in zip(columns, places, strict=True) if column.options}
    numeric = {place: column for place, column in cells.items() if place not in texts}
    is_plain = separator == "," and all(map(_are_plain_numbers, numeric.values()))
    read_number = float if is_plain else number_reader((cell for each in numeric.values() for cell in each), separator)

    def converted(place: int, read: Callable[[str], float]) -> np.ndarray:
        found = np.empty(len(rows))
        for row, cell in enumerate(cells[place]):
            try:
                found[row] = read(cell)
            except ValueError as error:
                raise ValueError(f"{source}, line {lines[row]}, column {header[place]!r}: {error}") from None
        return found

    def read_variable(cell: str) -> float:
        if cell.casefold() in _MISSING:
            raise ValueError("a variable has no number here; fill it in, or remove the line")
        return read_number(cell)

    def read_value(cell: str) -> float:
        return np.nan if cell.casefold() in _MISSING else read_number(cell)

    numbers = np.empty((len(rows), space.dim))
    for column, place in zip(columns, places, strict=True):
        assert place is not None
        numbers[:, column.coordinate] = converted(place, _option_reader(column) if column.options else read_variable)
    tables = [
        np.stack([converted(place, read_value) for place in group], axis=1) if group else None for group in measured
    ]
    blank = np.array([not cell for cell in cells[measured[0][0]]], bool) if measured[0] else None
    return Evaluations(numbers, tables[0], tables[1], tables[2], blank, lines)


def _are_plain_numbers(cells: list[str]) -> bool:
    try:
        np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return False
    return True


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


def _option_reader(column: Column) -> Callable[[str], float]:
    """Spreadsheets change the case of True, and the form of what looks like a number."""

    def forms(cell: str) -> list[str | float]:
        tidy = " ".join(from_text(cell).split())
        folded = unicodedata.normalize("NFKC", tidy).casefold()
        try:
            return [tidy, f"~{folded}", float(tidy.replace(",", ".").replace("−", "-"))]
        except ValueError:
            return [tidy, f"~{folded or 'none'}"]

    table: dict[str | float, int | None] = {}
    for index, option in enumerate(column.options):
        for form in {str(option), *forms(str(option))[1:]}:
            table[form] = None if form in table else index

    def read(cell: str) -> float:
        for form in forms(cell):
            if (index := table.get(form)) is not None:
                return index
        raise ValueError(f"{cell!r} is not among the options {', '.join(map(str, column.options))}; correct it")

    return read
