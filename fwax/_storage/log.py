"""The CSV file that `log=` writes: a line for each evaluation, as soon as it ends."""

import csv
import io
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fwax._problems.outcomes import Outcome
from fwax._problems.space import Space
from fwax._storage.columns import CONSTRAINT, EQUALITY, SECONDS, VALUE, loosely, numbered, variable_columns
from fwax._storage.files import locked, patiently, replacing
from fwax._storage.spreadsheets import as_text, csv_text, decode, from_text, number_reader, read_table

_SYNC_SECONDS = 1.0
_KINDS = (VALUE, CONSTRAINT, EQUALITY)
# Without this mark, Excel reads anything but ASCII in the system's own encoding.
_UTF8_MARK = "\ufeff"
_PANDAS_INDEX = re.compile(r"|Unnamed: [\d.]+")


class Line(NamedTuple):
    """One evaluation. `measured` has its values, constraints and equalities, which are empty if the call failed."""

    numbers: list[float]
    measured: tuple[list[float], ...]
    seconds: float


def lines_of(numbers: np.ndarray, outcome: Outcome, seconds: list[float], failed: bool) -> list[Line]:
    tables: list[list[list[float]]] = [
        [[]] * len(numbers) if table is None or failed else table.reshape(len(numbers), -1).astype(float).tolist()
        for table in (outcome.fun, outcome.constraints, outcome.equalities)
    ]
    return list(map(Line, numbers.tolist(), zip(*tables, strict=True), seconds))


class Log:
    """An existing file is added to if it has this problem's columns, and otherwise refused.

    Others may add to the file or save it again at any time, so it is looked at anew whenever it has changed.

    Attributes:
        unwritten: The lines that a failed write has left over. The next write tries them again.
    """

    def __init__(self, path: Path, space: Space, several: bool) -> None:
        self.path, self._columns, self._several = path.absolute(), variable_columns(space), several
        self.unwritten: list[Line] = []
        self._widths: tuple[int, ...] = (1 + several, 0, 0)
        self._has_options, self._index = any(column.options for column in self._columns), list[str]()
        self._is_plain = all(each.coordinate == place and not each.integer for place, each in enumerate(self._columns))
        self._last_seen: tuple[int, ...] = ()
        self._has_rows, self._synced = False, 0.0
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self.write([])
        except OSError:  # a log that cannot be written to can still be read
            if not self.path.is_file() or not self.path.stat().st_size:
                raise

    def write(self, lines: list[Line]) -> None:
        """Afterwards the file holds whole lines only, even if this raises."""
        self.unwritten += lines
        patiently(self._write_unwritten)

    def _write_unwritten(self) -> None:
        while True:
            with locked(self.path) as file:
                state = os.fstat(file.fileno())
                size = state.st_size if (state.st_ino, state.st_size) == self._last_seen else self._inspect(file)
                if (widths := self._widths_needed()) == self._widths:
                    size = self._append(file, size, self._text(self.unwritten).encode())
                    self._has_rows, self.unwritten = self._has_rows or bool(self.unwritten), []
                    self._last_seen = state.st_ino, size
                    return
                self._widen(file, widths)

    def _append(self, file: io.FileIO, size: int, content: bytes) -> int:
        """Returns the file's new size."""
        try:
            written = 0
            while written < len(content):  # a disk that is filling up takes a part
                written += file.write(content[written:])
            if time.monotonic() >= self._synced + _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        except BaseException:
            file.truncate(size)
            raise
        return size + written

    def _text(self, lines: list[Line]) -> str:
        rows = map(self._cells, lines)  # numbers need no quotes, and are quicker to join
        return csv_text(rows) if self._has_options else "".join(",".join(map(str, row)) + "\n" for row in rows)

    def _cells(self, line: Line) -> list[str | float]:
        own = line.numbers if self._is_plain else [each.cell(line.numbers[each.coordinate]) for each in self._columns]
        cells: list[str | float] = [*[""] * len(self._index), *own]
        for numbers, width in zip(line.measured, self._widths, strict=True):
            cells += [*numbers, *[""] * (width - len(numbers))]
        return [*cells, "" if line.seconds != line.seconds else round(line.seconds, 6)]

    def _names(self, widths: tuple[int, ...]) -> list[str]:
        measured = (name for kind, width in zip(_KINDS, widths, strict=True) for name in numbered(kind, width))
        return [*(column.name for column in self._columns), *measured, SECONDS]

    def _header(self, widths: tuple[int, ...]) -> bytes:
        options = "".join(str(option) for column in self._columns for option in column.options)
        text = csv_text([self._index + self._names(widths)])
        return (text if (text + options).isascii() else _UTF8_MARK + text).encode()

    def _inspect(self, file: io.FileIO) -> int:
        """Check the file's columns, mend a last line that a crash cut short, and return its size."""
        with open(file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            first = reader.readline(2**26)
            reader.seek(max(0, (size := reader.seek(0, os.SEEK_END)) - 64 * len(first) - 2**16))
            last = reader.read().rpartition(b"\n")[2]
        if len(first) < len(self._header(self._widths)) - 1 and self._header(self._widths).startswith(first):
            file.truncate(0)
            self._has_rows = False
            return self._append(file, 0, self._header(self._widths))
        header = _cells_in(first)
        index = header[: next((n for n, name in enumerate(header) if not _PANDAS_INDEX.fullmatch(name)), 0)]
        kinds = [loosely(name)[:1] for name in header[len(index) + len(self._columns) :]]
        widths = tuple(kinds.count((kind,)) for kind in _KINDS)
        if header != index + list(map(as_text, self._names(widths))) or (widths[0] > 1) != self._several:
            raise ValueError(
                f"log {self.path} is not from this problem, whose columns begin {self._columns[0].name!r}: it has "
                f"{', '.join(header)[:200] or 'none'}. It is left as it is; name another file, or save it "
                "again with commas and the columns that it had"
            )
        self._index, self._widths, self._has_rows = index, widths, size > len(first)
        if last and len(_cells_in(last)) == len(header) and b"\0" not in last:
            return self._append(file, size, b"\n")
        return file.truncate(size - len(last)) if last else size

    def _widths_needed(self) -> tuple[int, ...]:
        """The first values show how many columns there are, and later ones can only add to them."""
        found = {tuple(map(len, line.measured)) for line in self.unwritten if line.measured[0]}
        if not found or found == {self._widths}:
            return self._widths
        if self._has_rows and (fewest := min(found)[0]) < self._widths[0]:
            return fewest, *self._widths[1:]  # which `_widen` refuses, unless all the lines so far are failures
        return tuple(map(max, (0, 0, 0), *found, *[self._widths] * self._has_rows))

    def _widen(self, file: io.FileIO, new: tuple[int, ...]) -> None:
        """Write the file again, with blanks in the new columns."""
        old, first = self._widths, len(self._index) + len(self._columns)
        starts = np.cumsum([first, *old]).tolist()
        file.seek(0)
        with replacing(self.path) as copy:
            copy.write(self._header(new))
            with open(file.fileno(), encoding="utf-8-sig", errors="surrogateescape", newline="", closefd=False) as text:
                text.readline()
                for row in filter(None, csv.reader(text)):
                    if new[0] != old[0] and any(row[first : starts[1]]):
                        raise ValueError(
                            f"log {self.path} has {old[0]} values for each point, not {new[0]}; name another file"
                        )
                    spans = zip(starts, starts[1:], new, strict=False)
                    measured = (cell for start, stop, n in spans for cell in (row[start:stop] + [""] * n)[:n])
                    buffer = io.StringIO()
                    csv.writer(buffer, lineterminator="\n").writerow([*row[:first], *measured, *row[starts[-1] :]])
                    copy.write(buffer.getvalue().encode(errors="surrogateescape"))
            if os.name == "nt":
                file.close()  # Windows cannot replace an open file


def _cells_in(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8-sig")]), [])
    except (UnicodeDecodeError, csv.Error):
        return []


def read_log(path: Path, objective: int, tolerance: float) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Without its problem: each variable's numbers or texts, one objective's values, and which rows are feasible."""

    def kind(name: str) -> str:
        return next((each for each in (*_KINDS, SECONDS) if loosely(name)[:1] == (each,)), "")

    text = decode(path)[0]
    separator, table = read_table(path, text, lambda names: VALUE in map(kind, names))
    header = table[0][1] if table else []
    if table and not text.endswith("\n") and len(table[-1][1]) < len(header):
        table.pop()  # it is being written, or was cut short
    rows = [row for _, row in table[1:] if len(row) >= len(header) - 1]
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
