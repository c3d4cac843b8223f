"""The CSV file that `log=` writes: a line for each evaluation, as soon as it ends."""

import atexit
import contextlib
import csv
import errno
import io
import os
import re
import secrets
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fwax._base.checks import warn
from fwax._problems.outcomes import Outcome
from fwax._problems.space import Space
from fwax._storage.columns import (
    CONSTRAINT,
    EQUALITY,
    NO_RUN,
    NUMBER,
    RUN,
    SECONDS,
    UNFINISHED,
    VALUE,
    loosely,
    numbered,
    variable_columns,
)
from fwax._storage.files import locked, patiently, replacing
from fwax._storage.spreadsheets import as_text, csv_text

# Lines are forced onto the disk this often, since that is slow.
_SYNC_SECONDS = 1.0
_KINDS = (VALUE, CONSTRAINT, EQUALITY)
# Without this mark, Excel reads anything but ASCII in the system's own encoding.
_UTF8_MARK = "\ufeff"
_PANDAS_INDEX = re.compile(r"|Unnamed: [\d.]+")
# A run is named by a number of nine digits, which a spreadsheet saves in full.
RUNS = range(10**8, 10**9)


class DiskFull(OSError):
    """There is no room for more lines, which waiting seldom cures."""


class Line(NamedTuple):
    """One evaluation. `measured` has its values, constraints and equalities, which are empty if the call failed."""

    numbers: list[float]
    measured: tuple[list[float], ...]
    seconds: float
    number: int


def lines_of(numbers: np.ndarray, outcome: Outcome | None, seconds: list[float], tickets: np.ndarray) -> list[Line]:
    """Calls that failed have no `outcome`."""
    tables: list[list[list[float]]] = [
        [[]] * len(numbers) if table is None else table.reshape(len(numbers), -1).astype(float).tolist()
        for table in ((outcome.fun, outcome.constraints, outcome.equalities) if outcome else [None] * len(_KINDS))
    ]
    return list(map(Line, numbers.tolist(), zip(*tables, strict=True), seconds, tickets.tolist()))


class Log:
    """An existing file is added to if it has this problem's columns, and otherwise refused.

    Others may add to the file or save it again at any time, so it is looked at anew whenever it has changed.

    Attributes:
        run: What tells this run's rows from those of other runs.
        unwritten: The lines that a failed write has left over. The next write tries them again.
    """

    def __init__(
        self, path: Path, space: Space, several: bool, run: int | None = None, unwritten: Iterable[Line] = ()
    ) -> None:
        self.path, self.run, self.unwritten = path.absolute(), run or secrets.choice(RUNS), list(unwritten)
        self._space, self._columns, self._several = space, variable_columns(space), several
        self._widths: tuple[int, ...] = (1 + several, 0, 0)
        self._has_options, self._index = any(column.options for column in self._columns), list[str]()
        self._is_plain = all(each.coordinate == place and not each.integer for place, each in enumerate(self._columns))
        self._has_rows = self._is_numbered = self._ends_whole = False
        self._size, self._synced = -1, 0.0
        # After a write that failed, some of its lines may be in the file all the same.
        self._is_in_doubt = bool(self.unwritten)

    def open(self) -> None:
        """Make the file, or check its columns."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._write_unwritten()
        except OSError:  # a log that cannot be written to can still be read
            if not self.path.is_file() or not self.path.stat().st_size:
                raise

    def write(self, lines: list[Line]) -> None:
        """Lines that cannot be written now are kept for later. Of the reasons for that, a full disk raises."""
        was_behind = bool(self.unwritten)
        self.unwritten += lines
        try:
            self._write_unwritten()
        except OSError as error:
            if not was_behind:
                atexit.register(self.close)
            if isinstance(error, DiskFull):
                error.add_note(f"fwax has kept the values, and adds them to {self.path} with the next ones")
                raise
            if not was_behind:
                warn(f"log {self.path} cannot be written just now ({error}); its rows are kept, and added later")

    def retry(self) -> None:
        """Write what is left over, if that can be done now."""
        if self.unwritten:
            with contextlib.suppress(OSError):
                self._write_unwritten()

    def close(self) -> None:
        """Write what is left over. If the file still takes nothing, those lines go to a log beside it."""
        atexit.unregister(self.close)
        if not self.unwritten or not self.path.parent.exists():
            return
        try:
            patiently(self._write_unwritten)
        except OSError as error:
            beside = self.path.with_stem(f"{self.path.stem}.unwritten")
            spare = Log(beside, self._space, self._several, self.run, self.unwritten)
            with contextlib.suppress(OSError, ValueError):
                spare.open()
            place = "only in the checkpoint, if there is one" if spare.unwritten else f"in {spare.path}"
            warn(f"log {self.path} cannot be written ({error}), so its last {len(self.unwritten):,} rows are {place}")

    def _write_unwritten(self) -> None:
        was_in_doubt, self._is_in_doubt = self._is_in_doubt, True
        while True:
            with locked(self.path) as file:
                if (size := file.seek(0, os.SEEK_END)) != self._size or was_in_doubt:
                    size = self._inspect(file)
                widths = self._widths_needed()
                if self.unwritten and not (widths == self._widths and self._is_numbered and self._ends_whole):
                    self._rewrite(file, widths)
                    continue
                content = self._text(self.unwritten).encode()
                size = self._append(file, size, self._not_yet_in(file, content) if was_in_doubt else content)
            # Only now, since a network drive may report an error as the file is closed.
            self._has_rows, self.unwritten = self._has_rows or bool(self.unwritten), []
            self._size, self._is_in_doubt = size, False
            return

    def _not_yet_in(self, file: io.FileIO, content: bytes) -> bytes:
        """Those lines that the file has not gained since the last good write."""
        lacking = dict.fromkeys(content.splitlines(keepends=True))
        with open(file.fileno(), "rb", closefd=False) as reader:
            reader.seek(max(0, self._size))
            for line in reader:
                lacking.pop(line, None)
        return b"".join(lacking)

    def _append(self, file: io.FileIO, size: int, content: bytes) -> int:
        """Returns the file's new size. It holds whole lines only, even if this raises."""
        try:
            written = 0
            while written < len(content):  # a disk that is filling up takes a part
                written += file.write(content[written:])
        except BaseException as error:
            file.truncate(size)
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise DiskFull(*error.args) from None
            raise
        if time.monotonic() >= self._synced + _SYNC_SECONDS:
            os.fsync(file.fileno())
            self._synced = time.monotonic()
        return size + written

    def _text(self, lines: list[Line]) -> str:
        rows = map(self._cells, lines)  # numbers need no quotes, and are quicker to join
        return csv_text(rows) if self._has_options else "".join(",".join(map(str, row)) + "\n" for row in rows)

    def _cells(self, line: Line) -> list[str | float]:
        own = line.numbers if self._is_plain else [each.cell(line.numbers[each.coordinate]) for each in self._columns]
        cells: list[str | float] = [*[""] * len(self._index), *own]
        for numbers, width in zip(line.measured, self._widths, strict=True):
            cells += [*numbers, *[""] * (width - len(numbers))]
        return [*cells, "" if line.seconds != line.seconds else round(line.seconds, 6), self.run, line.number]

    def _names(self, widths: tuple[int, ...]) -> list[str]:
        measured = (name for kind, width in zip(_KINDS, widths, strict=True) for name in numbered(kind, width))
        return [*(column.name for column in self._columns), *measured, SECONDS, RUN, NUMBER]

    def _header(self, widths: tuple[int, ...]) -> bytes:
        options = "".join(str(option) for column in self._columns for option in column.options)
        text = csv_text([self._index + self._names(widths)])
        return (text if (text + options).isascii() else _UTF8_MARK + text).encode()

    def _inspect(self, file: io.FileIO) -> int:
        """Check the file's columns, or finish its header, and return its size."""
        with open(file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            first = reader.readline(2**26)
            reader.seek(max(0, (size := reader.seek(0, os.SEEK_END)) - 1))
            self._ends_whole = reader.read() == b"\n"
        if not first.endswith(b"\n") and (whole := self._header(self._widths)).startswith(first):
            first, size, self._ends_whole = whole, self._append(file, size, whole[size:]), True
        header = _cells_in(first)
        index = header[: next((n for n, name in enumerate(header) if not _PANDAS_INDEX.fullmatch(name)), 0)]
        kinds = [loosely(name)[:1] for name in header[len(index) + len(self._columns) :]]
        widths = tuple(kinds.count((kind,)) for kind in _KINDS)
        wanted = index + list(map(as_text, self._names(widths)))
        if header not in (wanted, wanted[: wanted.index(SECONDS) + 1]) or (widths[0] > 1) != self._several:
            raise ValueError(
                f"log {self.path} is not from this problem, whose columns begin {self._columns[0].name!r}: it has "
                f"{', '.join(header)[:200] or 'none'}. It is left as it is; name another file, or save it "
                "again with commas and the columns that it had"
            )
        self._index, self._widths, self._has_rows = index, widths, size > len(first)
        self._is_numbered = header == wanted
        return size

    def _widths_needed(self) -> tuple[int, ...]:
        """The first values show how many columns there are, and later ones can only add to them."""
        found = {tuple(map(len, line.measured)) for line in self.unwritten if line.measured[0]}
        if not found or found == {self._widths}:
            return self._widths
        if self._has_rows and (fewest := min(found)[0]) < self._widths[0]:
            return fewest, *self._widths[1:]  # which `_rewrite` refuses, unless all the lines so far are failures
        return tuple(map(max, (0, 0, 0), *found, *[self._widths] * self._has_rows))

    def _rewrite(self, file: io.FileIO, new: tuple[int, ...]) -> None:
        """Write the file again with all the columns that it needs, and with an end to its last line.

        If that line stops before its seconds, a crash may have cut its value. But a person may have written it, so it
        is kept and marked.
        """
        old, first, latest = self._widths, len(self._index) + len(self._columns), ""
        starts = np.cumsum([first, *old]).tolist()
        run_column = starts[-1] + 1
        full = run_column + 2 * self._is_numbered
        file.seek(0)
        with replacing(self.path) as copy:
            copy.write(self._header(new))
            with open(file.fileno(), encoding="utf-8-sig", errors="surrogateescape", newline="", closefd=False) as text:
                text.readline()
                for row in filter(None, csv.reader(latest := line.replace("\0", "") for line in text)):
                    is_unfinished = len(row) < run_column and not latest.endswith(("\n", "\r"))
                    row += [""] * (full - len(row))
                    row[full:full] = [] if self._is_numbered else [str(NO_RUN), "0"]
                    row[run_column] = str(UNFINISHED) if is_unfinished else row[run_column]
                    if new[0] != old[0] and any(row[first : starts[1]]):
                        raise ValueError(
                            f"log {self.path} has {old[0]} values for each point, not {new[0]}; name another file"
                        )
                    spans = zip(starts, starts[1:], new, strict=False)
                    measured = (cell for start, stop, n in spans for cell in (row[start:stop] + [""] * n)[:n])
                    buffer = io.StringIO()
                    csv.writer(buffer, lineterminator="\n").writerow([*row[:first], *measured, *row[starts[-1] :]])
                    copy.write(buffer.getvalue().encode(errors="replace" if is_unfinished else "surrogateescape"))
            if os.name == "nt":
                file.close()  # Windows cannot replace an open file
        self._size = -1


def _cells_in(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8-sig")]), [])
    except (UnicodeDecodeError, csv.Error):
        return []
