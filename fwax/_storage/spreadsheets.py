"""CSV as spreadsheets save and open it: encodings, separators, decimal marks, and text that must stay text."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORMULA = re.compile(r"'*[\s]*[=+\-@]|'*[\t\r]")
_GROUPED, _PLAIN = r"[1-9]\d?\d?({group}\d\d\d)+({mark}\d*)?", r"\d+({mark}\d*)?|{mark}\d+"
_NUMBER = rf"[+-]?(({_GROUPED}|{_PLAIN})([eE][+-]?\d+)?|(?i:inf|infinity))"
_PATTERNS = {mark: re.compile(_NUMBER.format(mark=f"[{mark}]", group=f"[{group} ']")) for mark, group in (".,", ",.")}


def as_text(name: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Strings are written as text, and numbers in full."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [as_text(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    return buffer.getvalue()


def decode(path: Path) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
    marked = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    wide = ["utf-16-be" if content[:1] == b"\0" else "utf-16-le"] if b"\0" in content[:2] else []
    for encoding in marked[:1] or wide or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a"), encoding in ("cp1252", "latin-1")
    raise ValueError(f"{path} is not text, or is cut short; save it as CSV in UTF-8")


def read_table(
    path: Path, text: str, is_header: Callable[[list[str]], bool]
) -> tuple[str, list[tuple[int, list[str]]]]:
    """The separator, and the rows from the header on with their line numbers. No rows if there is no header."""
    lines = io.StringIO(text, newline="").readlines()
    for start, line in enumerate(lines):
        for separator in ",;\t|":
            if is_header([cell.strip(' "\r\n') for cell in line.split(separator)]):
                reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
                try:
                    rows = [(start + reader.line_num, [cell.strip() for cell in row]) for row in reader]
                except csv.Error as error:
                    raise ValueError(f"{path}, line {start + reader.line_num}: {error}; check its quotes") from None
                return separator, [(number, row) for number, row in rows if any(row)]
    return "", []


def number_reader(cells: Iterable[str], separator: str) -> Callable[[str], float]:
    """A function that reads the numbers of one file, with the decimal mark that its cells show."""
    plain = [_tidy(cell) for cell in cells]
    fits = {mark: sum(bool(pattern.fullmatch(cell)) for cell in plain) for mark, pattern in _PATTERNS.items()}
    with_comma = [cell for cell in plain if "," in cell]
    mark = "," if fits[","] > fits["."] or (fits[","] == fits["."] and with_comma) else "."
    unclear = fits[","] == fits["."] and separator == ","

    def read(cell: str) -> float:
        text = _tidy(cell)
        if not _PATTERNS[mark].fullmatch(text):
            raise ValueError(f"{cell!r} is not a number with this file's decimal mark, {mark!r}; correct it")
        if unclear and "," in text and _PATTERNS["."].fullmatch(text):
            raise ValueError(f"in {cell!r} the comma may mark decimals or thousands; save the numbers without it")
        return float(re.sub(f"[ '{'.' if mark == ',' else ','}]", "", text).replace(",", "."))

    return read


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate({0x2212: "-", 0x2019: "'"})
