"""Tables as spreadsheets save and open them: encodings, separators, decimal marks, and text that stays text."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from fwax._base.checks import import_extra

LARGEST_FILE = 256 * 2**20
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
Row = tuple[int, list[str]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Some programs write a formula and leave it to the spreadsheet to work out. It would read as an empty cell.
_FORMULA_WITH_NO_RESULT = re.compile(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_FORMULA = re.compile(r"'*[\s]*[=+\-@]|'*[\t\r]")
_GROUPED, _PLAIN = r"[1-9]\d?\d?({group}\d\d\d)+({mark}\d*)?", r"\d+({mark}\d*)?|{mark}\d+"
_NUMBER = rf"[+-]?(({_GROUPED}|{_PLAIN})([eE][+-]?\d+)?|(?i:inf|infinity))"
_PATTERNS = {mark: re.compile(_NUMBER.format(mark=f"[{mark}]", group=f"[{group} ']")) for mark, group in (".,", ",.")}
_BARE = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_POWER_OF_TEN = re.compile(r"\s*[x×*·]\s*10\s*(?:\^\{?([+-]?\d+)\}?|([+-]\d+))")
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SPACED_EXPONENT = re.compile(r"(?<=[\d)]) ?[eEdD] ?([+-]) ?(?=\d)")


class Sheet(NamedTuple):
    """A text file, or one sheet of a workbook as comma-separated text. `guessed` is true of its encoding."""

    name: str
    text: str
    guessed: bool = False


def as_text(name: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Strings are written as text, and numbers in full."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [as_text(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    return buffer.getvalue()


def read_sheets(path: Path) -> list[Sheet]:
    """The text of a file as one sheet with no name, or each sheet of an .xlsx workbook that is not empty."""
    _require_small(path, path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(LARGEST_FILE + 1)  # a pipe has no size to ask for
    _require_small(path, len(content))
    if content.startswith(b"PK\x03\x04"):
        return _workbook_sheets(path, content)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is an archive, or an old or locked workbook; save the sheet as CSV or .xlsx")
    marked = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    wide = ["utf-16-be" if content[:1] == b"\0" else "utf-16-le"] if b"\0" in content[:2] else []
    for encoding in marked[:1] or wide or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            # Text that is marked as UTF-8 is still that if a crash has cut its last letter in two.
            is_whole = not (encoding == "utf-8-sig" and content.startswith(codecs.BOM_UTF8))
            text = codecs.getincrementaldecoder(encoding)().decode(content, final=is_whole)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return [Sheet("", text.replace("\ufeff", "").rstrip("\x1a"), encoding in ("cp1252", "latin-1"))]
    raise ValueError(f"{path} is not text, or is cut short; save it as CSV in UTF-8")


def decode(path: Path) -> tuple[str, bool]:
    """The text of a file or of a workbook's only sheet, and whether its encoding had to be guessed."""
    sheets = read_sheets(path)
    if len(sheets) > 1:
        names = ", ".join(sheet.name for sheet in sheets)
        raise ValueError(f"{path} has several sheets ({names}); save the one to read as a file of its own")
    return (sheets[0].text, sheets[0].guessed) if sheets else ("", False)


def _require_small(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(f"{path} holds more than the limit of {LARGEST_FILE // 2**20} MiB; split it, or thin it out")


def _workbook_sheets(path: Path, content: bytes) -> list[Sheet]:
    damaged = ValueError(f"{path} is an archive or a damaged workbook; unpack it, or save the sheet as CSV or .xlsx")
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile:
        raise damaged from None
    _require_small(path, sum(member.file_size for member in members))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        tables = (archive.read(member) for member in members if member.filename.startswith("xl/worksheets/sheet"))
        if any(map(_FORMULA_WITH_NO_RESULT.search, tables)):
            raise ValueError(
                f"{path} has formulas whose results are not saved in it; open and save it in a spreadsheet"
            )
    openpyxl, sheets = import_extra("openpyxl", "experiments"), []
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # other programs state them wrongly
                rows = [list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)]
                width = max((place for row in rows for place, cell in enumerate(row, 1) if cell), default=0)
                buffer = io.StringIO()
                csv.writer(buffer).writerows((row + [""] * width)[:width] for row in rows)
                sheets += [Sheet(sheet.title, buffer.getvalue())] if width else []
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise damaged from error
    return sheets


def _cell_text(value: object) -> str:
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)):
        return f"{value!r}0"  # or it could pass for thousands, beside text with decimal commas
    return "" if value is None else " ".join(str(value).splitlines())


def split_rows(path: Path, lines: Sequence[str], separator: str, start: int = 0) -> list[Row]:
    """The rows from line `start` on that are not empty, each with its line number."""
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    try:
        rows = [(start + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {start + reader.line_num}: {error}; check its quotes") from None
    return [(number, row) for number, row in rows if any(row)]


def read_table(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> tuple[str, list[Row]]:
    """The separator, and the rows from the header on with their line numbers. No rows if there is no header."""
    lines = io.StringIO(text, newline="").readlines()
    for start, line in enumerate(lines):
        for separator in SEPARATORS:
            if is_header([cell.strip(' "\r\n') for cell in line.split(separator)]):
                return separator, split_rows(path, lines, separator, start)
    return "", []


class NumberReader(NamedTuple):
    """Reads the numbers of one file. `certain` is false if its cells would fit the other decimal mark as well."""

    mark: str
    certain: bool
    separator: str

    def __call__(self, cell: str) -> float:
        # Semicolons separate cells just where commas mark decimals.
        unclear = not self.certain and (self.mark == ",") != (self.separator == ";")
        if self.mark == "." and not unclear and _BARE.fullmatch(cell):
            return float(cell)
        text = tidy_number(cell)
        if not _PATTERNS[self.mark].fullmatch(text):
            reason = f" with this file's decimal mark, {self.mark!r}" if is_number(text) else ""
            raise ValueError(f"{cell!r} is not a number{reason}; correct it")
        if unclear and self.mark in text and all(pattern.fullmatch(text) for pattern in _PATTERNS.values()):
            raise ValueError(
                f"{cell!r} is ambiguous: the {'comma' if self.mark == ',' else 'point'} may mark decimals or "
                "thousands; save the numbers without marks for thousands, or with more decimals"
            )
        return float(re.sub(f"[ '{'.' if self.mark == ',' else ','}]", "", text).replace(",", "."))


def number_reader(cells: Iterable[str], separator: str) -> NumberReader:
    """A function that reads the numbers of one file, with the decimal mark that its cells show."""
    marked = [tidy_number(cell) for cell in cells if "," in cell or "." in cell]
    fits = {mark: sum(bool(pattern.fullmatch(cell)) for cell in marked) for mark, pattern in _PATTERNS.items()}
    certain = fits[","] != fits["."] or not fits["."]
    with_comma = fits[","] > fits["."] or (not certain and any("," in cell for cell in marked))
    return NumberReader("," if with_comma else ".", certain, separator)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_BARE.fullmatch(cell)) or any(pattern.fullmatch(tidy_number(cell)) for pattern in _PATTERNS.values())


def tidy_number(cell: str) -> str:
    """Typeset signs and powers of ten, as a keyboard has them. Other raised digits stay apart, after a caret."""
    if _BARE.fullmatch(cell):
        return cell
    text = unicodedata.normalize("NFKC", _RAISED.sub(r"^\g<0>", cell))
    text = text.translate({0x2212: "-", 0x2013: "-", 0x2010: "-", 0x2019: "'", 0x221E: "inf"})
    return _SPACED_EXPONENT.sub(r"e\1", _POWER_OF_TEN.sub(r"e\1\2", text))
