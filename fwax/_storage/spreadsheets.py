"""Files as rows of cells, and cells as numbers, in the forms that spreadsheets save and open."""

import contextlib
import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from fwax._base.checks import import_extra

LARGEST_FILE = 256 * 2**20
# The rarest first, since a file with semicolons has commas too.
SEPARATORS = ("\t", ";", "|", ",")

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# So much of a file's start shows its encoding.
_TELLING_BYTES = 200_000
_MOST_ROWS_ABOVE_HEADER = 200
# So many numbers settle a table's decimal mark. Any other that does not fit it is refused.
_MOST_VOTES = 25
# Some programs write a formula and leave it to the spreadsheet to work out. It would read as an empty cell.
_FORMULA_WITH_NO_RESULT = re.compile(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_FORMULA = re.compile(r"'*[\s]*[=+\-@]|'*[\t\r]")
_GROUPED, _PLAIN = r"[1-9]\d?\d?({group}\d\d\d)+({mark}\d*)?", r"\d+({mark}\d*)?|{mark}\d+"
_NUMBER = rf"[+-]?(({_GROUPED}|{_PLAIN})([eE][+-]?\d+)?|(?i:inf|infinity))"
_PATTERNS = {mark: re.compile(_NUMBER.format(mark=f"[{mark}]", group=f"[{group} ']")) for mark, group in (".,", ",.")}
_BARE = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][+-]?[0-9]+)?")
_POWER_OF_TEN = re.compile(r"\s*[x×*·]\s*10\s*(?:\^\{?([+-]?\d+)\}?|([+-]\d+))")
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SPACED_EXPONENT = re.compile(r"(?<=[\d)]) ?[eEdD] ?([+-]) ?(?=\d)")
_MISSING = frozenset(["", "nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "-", "--", "–", "—", "−", "/"])


class Row(NamedTuple):
    """A row that is not empty, with the line on which it starts. A file's last row may lack a line end."""

    line: int
    cells: list[str]
    is_ended: bool = True


class Sheet(NamedTuple):
    """A text file, which has no `name`, or a sheet of a workbook. `rows` come below the header, as they are read.

    Where no header is found, the sheet's first rows are `above`.
    """

    name: str
    separator: str
    above: list[Row]
    header: Row | None
    rows: Iterator[Row]
    encoding: str = ""


def as_text(name: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Strings are written as text, and numbers in full."""
    buffer = io.StringIO()
    guarded = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(guarded)
    return buffer.getvalue()


def open_text(path: Path, file: BinaryIO, encoding: str | None = None) -> io.TextIOWrapper:
    """The one place where bytes become text."""
    if encoding is None:
        import chardet

        encoding = chardet.detect(file.read(_TELLING_BYTES), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise ValueError(f"{path} is not text: it has control characters, as old workbooks do; save it as CSV or .xlsx")
    file.seek(0)
    return io.TextIOWrapper(file, "utf-8" if encoding == "ascii" else encoding, "backslashreplace", newline="")


def csv_rows(source: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """`source` is what messages call the file."""
    latest, start = "", 1
    reader = csv.reader((latest := line for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            is_wrapped = reader.line_num > start or (cells and "\n" in cells[-1])
            if is_wrapped and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error(f"a quote opens a cell that runs on to line {reader.line_num}")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(start, cells, latest[-1] in "\r\n")
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {start}: {error}; remove any inch mark or ditto mark there") from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a quoted cell has taken in the rows below it, and is no wrapped text."""
    has_numbers = any(is_number(part.strip()) for line in cell.splitlines() for part in line.split(separator))
    return ("\n" in cell or "\r" in cell) and has_numbers and 2 * cell.count(separator) >= width - 1


@contextlib.contextmanager
def open_sheets(
    path: Path,
    is_header: Callable[[list[str]], bool],
    separators: Sequence[str] = SEPARATORS,
    split: Callable[[str, Iterable[str], str], Iterator[Row]] = csv_rows,
) -> Iterator[list[Sheet]]:
    """Each sheet of an .xlsx workbook that is not empty; or a text file, split at the separator that gives a header."""

    def sheet_of(name: str, separator: str, rows: Iterator[Row]) -> Sheet:
        above: list[Row] = []
        for row in itertools.islice(rows, _MOST_ROWS_ABOVE_HEADER):
            if len(row.cells) > 1 and is_header(row.cells):
                return Sheet(name, separator, above, row, rows)
            above.append(row)
        return Sheet(name, separator, above, None, rows)

    with path.open("rb") as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read(LARGEST_FILE))
        is_workbook = file.read(4) == b"PK\x03\x04"
        file.seek(0)
        if is_workbook:
            yield [sheet_of(name, ",", iter(rows)) for name, rows in _workbook_rows(path, file).items() if rows]
            return
        text, fault = open_text(path, file), None
        for separator in separators:
            text.seek(0)
            try:
                sheet = sheet_of("", separator, split(str(path), text, separator))
            except ValueError as error:  # quotes that make no sense may do so with another separator
                fault = error
                continue
            if sheet.header:
                fault = None
                break
        if fault:
            raise fault
        yield [sheet._replace(encoding=text.encoding)]


def require_small(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(f"{path} holds more than the limit of {LARGEST_FILE // 2**20} MiB; split it, or thin it out")


def _workbook_rows(path: Path, file: BinaryIO) -> dict[str, list[Row]]:
    damaged = ValueError(f"{path} is an archive or a damaged workbook; unpack it, or save the sheet as CSV or .xlsx")
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise damaged from None
    require_small(path, sum(member.file_size for member in archive.infolist()))
    tables = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
    if any(map(_FORMULA_WITH_NO_RESULT.search, tables)):
        raise ValueError(f"{path} has formulas whose results are not saved in it; open and save it in a spreadsheet")
    openpyxl, sheets = import_extra("openpyxl", "experiments"), {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # other programs state them wrongly
                rows = [list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)]
                width = max((place for row in rows for place, cell in enumerate(row, 1) if cell), default=0)
                padded = ((row + [""] * width)[:width] for row in rows)
                sheets[sheet.title] = [Row(line, row) for line, row in enumerate(padded, 1) if any(row)]
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise damaged from error
    return sheets


def _cell_text(value: object) -> str:
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)):
        return f"{value!r}0"  # or it could pass for thousands, beside text with decimal commas
    return "" if value is None else str(value).strip()


class NumberReader:
    """Reads the numbers of one table, with the decimal `mark` that the first of its `cells` to show one have."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        marked = [cell for cell in cells if "," in cell or "." in cell]
        shown = list(itertools.islice((marks for marks in map(_marks_fitting, marked) if len(marks) == 1), _MOST_VOTES))
        lead = shown.count(",") - shown.count(".")
        self.mark = "," if lead > 0 or (not lead and any("," in cell for cell in marked)) else "."
        self._group = "." if self.mark == "," else ","
        # Semicolons separate cells just where commas mark decimals.
        self.is_in_doubt = not lead and bool(marked) and (self.mark == ",") != (separator == ";")

    def __call__(self, cell: str) -> float:
        if not self.is_in_doubt and self._group not in cell and _BARE.fullmatch(cell):
            return float(cell.replace(",", "."))
        if self.mark not in (marks := _marks_fitting(cell)):
            reason = f" with this file's decimal mark, {self.mark!r}" if marks else ""
            raise ValueError(f"{cell!r} is not a number{reason}; correct it")
        if self.is_in_doubt and self.mark in cell and len(marks) > 1:
            raise ValueError(
                f"{cell!r} is ambiguous: the {'comma' if self.mark == ',' else 'point'} may mark decimals or "
                "thousands; save the numbers without marks for thousands, or with more decimals"
            )
        return float(re.sub(f"[ '{self._group}]", "", tidy_number(cell)).replace(",", "."))


def _marks_fitting(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(tidy_number(cell)))


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_BARE.fullmatch(cell) or _marks_fitting(cell))


def tidy_number(cell: str) -> str:
    """Typeset signs and powers of ten, as a keyboard has them. Other raised digits stay apart, after a caret."""
    text = unicodedata.normalize("NFKC", _RAISED.sub(r"^\g<0>", cell))
    text = text.translate({0x2212: "-", 0x2013: "-", 0x2010: "-", 0x2019: "'", 0x221E: "inf"})
    return _SPACED_EXPONENT.sub(r"e\1", _POWER_OF_TEN.sub(r"e\1\2", text))
