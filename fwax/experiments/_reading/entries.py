"""One cell of a printed table: a number, perhaps with its deviation, its rank and marks of significance."""

import re
from typing import NamedTuple

from fwax._storage.spreadsheets import is_number, tidy_number

_MARK = r"(?:[-+=≈∼~*†‡§¶↑↓↔▲▼△▽•◦°<>a-d]|\([-+=≈∼~]\)|\[[-+=≈∼~]\])"
_NUMBER = r"[-+]?(?:[\d.,' ]{0,40}\d\.?(?:[eE][-+]?\d+)?|(?i:inf|infinity))"
_GAP = rf"(?:\s|\^|{_MARK}){{0,8}}"
_ENTRY = re.compile(
    rf"\**(?P<number>{_NUMBER})?(?P<a>{_GAP}?)(?:(?:±|\+/?-|_)\s*(?P<spread>{_NUMBER}))?(?P<b>{_GAP}?)"
    rf"(?:[(\[]\s*±?\s*(?P<bracketed>{_NUMBER})\s*[)\]])?(?P<c>{_GAP})"
)
_TYPESETTING = re.compile(r"\\(?:textbf|mathbf|bm|underline|cellcolor(?:\[\w+\])?\{.*?\})|[${}]")
_SIGNS = {"pm": "±", "times": "×", "approx": "≈", "dagger": "†", "ddagger": "‡", "sim": "~"}
_BARE_POWER = re.compile(r"(?:^|(?<=[±(])\s*)10(?=\^[-+−]?\d|[⁺⁻])")
_SHARED_POWER = re.compile(r"^\(([-+\d.,]+)\s*±\s*([\d.,]+)\)\s*([eE][-+]?\d+)")
_SOLVED = re.compile(r"<\s*1([.,]0+)?[eE]-0*([89]|[1-9]\d)")
# Physicists write 1.2 ± 0.3e-5 for (1.2 ± 0.3)e-5, and 1.234(5) for 1.234 ± 0.005.
AMBIGUOUS = re.compile(
    r"[-+]?\d*[.,]\d+\(\d\d?\)|[-+]?(?=[0.,]*[1-9])[\d.,]+\s*±\s*(0?[.,]0*[1-9]\d*[eE]|[\d.,]+\s*[×x])"
)


class Entry(NamedTuple):
    """The numbers are still text, since their decimal mark depends on the whole table. Absent parts are empty."""

    number: str = ""
    spread: str = ""
    bracketed: str = ""
    marks: str = ""


def without_typesetting(text: str) -> str:
    return _TYPESETTING.sub("", re.sub(rf"\\({'|'.join(_SIGNS)})", lambda found: _SIGNS[found[1]], text))


def parse_entry(cell: str) -> Entry | None:
    """None for a cell that holds something else, or only a mark."""
    if is_number(cell):
        return Entry(cell)
    text = tidy_number(_BARE_POWER.sub("1×10", without_typesetting(cell))).strip() if len(cell) < 120 else ""
    if not (found := _ENTRY.fullmatch(_SHARED_POWER.sub(r"\1\3 ± \2\3", _SOLVED.sub("0", text)))):
        return None
    numbers = [(found[part] or "").strip() for part in ("number", "spread", "bracketed")]
    if not any(numbers) or not all(is_number(number) for number in numbers if number):
        return None
    return Entry(numbers[0], numbers[1], numbers[2], (found["a"] + found["b"] + found["c"]).strip())
