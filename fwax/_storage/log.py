"""The CSV file that `log=` writes: a line for each evaluation, as soon as it ends."""

import csv
import io
import os
import time
from pathlib import Path

import numpy as np

from fwax._problems.outcomes import Outcome
from fwax._problems.space import Space
from fwax._storage.columns import CONSTRAINT, EQUALITY, SECONDS, VALUE, loosely, numbered, variable_columns
from fwax._storage.files import patiently, write_atomically
from fwax._storage.spreadsheets import as_text, csv_text, decode, from_text, number_reader, read_table

_SYNC_SECONDS = 1.0
_KINDS = (VALUE, CONSTRAINT, EQUALITY)
# Without this mark, Excel reads anything but ASCII in the system's own encoding.
_UTF8_MARK = "\ufeff"


class Log:
    """An existing file is added to if it has this problem's columns, and otherwise refused.

    Attributes:
        rows: The evaluations in the file.
        before: How many of them are not this run's.
    """

    def __init__(self, path: Path, space: Space, several: bool) -> None:
        self.path, self._space, self._columns = path.absolute(), space, variable_columns(space)
        self._widths, self._synced = (1 + several, 0, 0), 0.0
        content = path.read_bytes() if path.exists() else b""
        self.rows = self.before = self._take_over(content, several) if content else 0
        self._has_values = self.rows > 0
        if not content:
            write_atomically(self.path, self._header().encode())

    def write(self, x: np.ndarray, outcome: Outcome, seconds: float, failed: bool) -> None:
        """A call that failed has blank values."""
        tables = [
            np.zeros((len(x), 0)) if table is None or failed else table.reshape(len(x), -1)
            for table in (outcome.fun, outcome.constraints, outcome.equalities)
        ]
        if not failed:
            self._make_room(tuple(table.shape[1] for table in tables))
        rows = []
        for row, numbers in enumerate(self._space.numbers(x).tolist()):
            cells: list[str | float] = [column.cell(numbers[column.coordinate]) for column in self._columns]
            for table, width in zip(tables, self._widths, strict=True):
                cells += [*table[row].astype(float).tolist(), *[""] * (width - table.shape[1])]
            rows.append([*cells, "" if np.isnan(seconds) else round(seconds, 6)])
        patiently(lambda: self._append(csv_text(rows).encode()))
        self.rows += len(rows)

    def _append(self, content: bytes) -> None:
        with self.path.open("ab", buffering=0) as file:
            file.write(content if file.tell() else self._header().encode() + content)
            if time.monotonic() >= self._synced + _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def _names(self) -> list[str]:
        measured = (name for kind, width in zip(_KINDS, self._widths, strict=True) for name in numbered(kind, width))
        return [*(column.name for column in self._columns), *measured, SECONDS]

    def _header(self) -> str:
        options = "".join(str(option) for column in self._columns for option in column.options)
        text = csv_text([self._names()])
        return text if (text + options).isascii() else _UTF8_MARK + text

    def _take_over(self, content: bytes, several: bool) -> int:
        """Check the file's columns, mend a last line that a crash cut short, and count its rows."""
        try:
            header, *rows = [row for row in _rows(content) if row] or [[]]
        except (UnicodeDecodeError, csv.Error):
            header, rows = [], []
        kinds = [loosely(name)[:1] for name in header[len(self._columns) :]]
        self._widths = tuple(kinds.count((kind,)) for kind in _KINDS)  # type: ignore[assignment]
        if header != list(map(as_text, self._names())) or (self._widths[0] > 1) != several:
            raise ValueError(
                f"log {self.path} is not from this problem, whose columns begin {self._columns[0].name!r}: it has "
                f"{', '.join(header)[:200] or 'none'}. It is left as it is; name another file, or remove any column "
                "that was added to it"
            )
        if not content.endswith(b"\n"):
            is_whole = not rows or len(rows[-1]) == len(header)
            write_atomically(self.path, content + b"\n" if is_whole else content[: content.rindex(b"\n") + 1])
            return len(rows) - (not is_whole)
        return len(rows)

    def _make_room(self, widths: tuple[int, ...]) -> None:
        """The first values show how many columns there are. The lines so far get blanks in new ones."""
        old, first = self._widths, len(self._columns)
        new = tuple(map(max, old, widths)) if self._has_values else widths
        self._has_values = True
        if new == old:
            return
        rows = [row for row in _rows(self.path.read_bytes()) if row][1:]
        starts = np.cumsum([first, *old]).tolist()
        if new[0] != old[0] and any(any(row[first : starts[1]]) for row in rows):
            raise ValueError(f"log {self.path} has {old[0]} values for each point, not {new[0]}; name another file")
        self._widths, buffer = new, io.StringIO()  # type: ignore[assignment]
        for row in rows:
            groups = (
                (row[start:stop] + [""] * width)[:width]
                for start, stop, width in zip(starts, starts[1:], new, strict=False)
            )
            cells = [*row[:first], *(cell for group in groups for cell in group), *row[starts[-1] :]]
            csv.writer(buffer, lineterminator="\n").writerow(cells)
        write_atomically(self.path, (self._header() + buffer.getvalue()).encode())


def _rows(content: bytes) -> list[list[str]]:
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def read_log(path: Path, objective: int, tolerance: float) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Without its problem: each variable's numbers or texts, one objective's values, and which rows are feasible."""

    def kind(name: str) -> str:
        return next((each for each in (*_KINDS, SECONDS) if loosely(name)[:1] == (each,)), "")

    separator, table = read_table(path, decode(path)[0], lambda names: VALUE in map(kind, names))
    header = table[0][1] if table else []
    rows = [row for _, row in table[1:] if len(row) >= len(header) - 1]  # the last line may be being written
    if not rows or not 0 <= objective < list(map(kind, header)).count(VALUE) or all(map(kind, header)):
        raise ValueError(f"{path} is not a log with evaluations of objective {objective} in it")
    columns = dict(zip(header, zip(*rows, strict=False), strict=False))
    read = number_reader((cell for name in columns if kind(name) for cell in columns[name]), separator)

    def numbers(wanted: str) -> np.ndarray:
        cells = (cell for name in columns if kind(name) == wanted for cell in columns[name])
        return np.array([np.nan if cell in ("", "nan") else read(cell) for cell in cells]).reshape(-1, len(rows))

    def variable(cells: tuple[str, ...]) -> np.ndarray:
        try:
            return np.array([read(cell) for cell in cells])
        except ValueError:
            return np.array(list(map(from_text, cells)))

    feasible = (numbers(CONSTRAINT) <= 0).all(axis=0) & (np.abs(numbers(EQUALITY)) <= tolerance).all(axis=0)
    variables = {from_text(name): variable(cells) for name, cells in columns.items() if not kind(name)}
    return variables, numbers(VALUE)[objective], np.asarray(feasible)
