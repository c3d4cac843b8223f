"""Finds the tables in a sheet: the separator, the title lines, and each header with the rows under it."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fwax._storage.spreadsheets import SEPARATORS, Row, split_rows
from fwax.experiments._reading import words
from fwax.experiments._reading.entries import TYPESETTING, parse_entry, typed_signs

SPACES, LATEX = " ", "&"
SEPARATOR_NAMES = {**SEPARATORS, LATEX: "LaTeX's ampersands", SPACES: "spaces"}
_LINES_SEARCHED = 200
# In a table pasted from a PDF, these belong to the number before them.
_LOOSE_PART = re.compile(r"\s*(±|\+/-)\s*|\s+(?=\(\S+\)|[-+−=≈~*†‡](?:\s|$))")
_RULES = re.compile(
    r"\\(hline|(top|mid|bottom)rule|(cline|cmidrule)(\(\w+\))?\{.*?\}|(begin|end)\{.*|multirow\{.*?\}\{.*?\})|\\\\|(?<!\\)%.*"
)
_MULTICOLUMN = re.compile(r"\\multicolumn\{(\d\d?)\}\{.*?\}([^&]*)")


class Block(NamedTuple):
    """One table. `header` has its one to three rows, from the top; all rows are as the sheet has them."""

    header: list[list[str]]
    rows: list[Row]
    by_spaces: bool = False


class Grid(NamedTuple):
    separator: str
    titles: list[str]
    blocks: list[Block]


def read_grid(path: Path, text: str) -> Grid | None:
    """None if no line can be the header."""
    lines = io.StringIO(text, newline="").readlines()
    if not (found := _first_header(lines[:_LINES_SEARCHED])):
        return None
    separator, start = found
    above = [(number, _split(line, separator)) for number, line in enumerate(lines[:start], 1)]
    above = [row for row in above if any(row[1])]
    if separator in (SPACES, LATEX):
        rows = [(number, _split(line, separator)) for number, line in enumerate(lines[start:], start + 1)]
        rows = [row for row in rows if any(row[1])]
    else:
        rows = split_rows(path, lines, separator, start)
    if separator == "|":  # Markdown's rule under the header
        rows = [row for row in rows if not all(re.fullmatch(r":?-{2,}:?|", cell) for cell in row[1])]
    blocks = list(_blocks(above, _aligned(rows) if separator == SPACES else rows))
    blocks = [block._replace(by_spaces=separator == SPACES) for block in blocks]
    titles = [" ".join(filter(None, cells)) for _, cells in above]
    return Grid(separator, [title for title in titles if not title.startswith("sep=")], blocks)


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return _LOOSE_PART.sub(r"\1", line).split()
    if separator == LATEX:
        line = _MULTICOLUMN.sub(lambda span: span[2] + "&" * (int(span[1]) - 1), _RULES.sub("", line))
        return [
            TYPESETTING.sub("", cell).replace("\\", "").strip() for cell in re.split(r"(?<!\\)&", typed_signs(line))
        ]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _aligned(rows: list[Row]) -> list[Row]:
    """Text from a PDF has no blank cells, so put back those of a two-line header and of rows of statistics."""
    (first, header), *body = rows
    below, names = body[0][1] if body else [], header[1:]
    if len(below) > 1 and all(map(words.statistic_of, below)) and names and len(below) % len(names) == 0:
        spread = [cell for name in names for cell in [name, *[""] * (len(below) // len(names) - 1)]]
        return [(first, [header[0], *spread]), (body[0][0], ["", *below]), *body[1:]]
    labelled = [index for index, (_, cells) in enumerate(body) if len(cells) > 2 and words.statistic_of(cells[1])]
    if not labelled:
        return rows
    width = len(body[labelled[0]][1])
    header = [header[0], "", *names] if len(header) == width - 1 else header

    def padded(cells: list[str]) -> list[str]:
        if len(cells) != width - 1:
            return cells
        return ["", *cells] if words.statistic_of(cells[0]) else [cells[0], "", *cells[1:]]

    return [(first, header), *((number, padded(cells)) for number, cells in body)]


def filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _has_numbers(cells: list[str]) -> bool:
    return any(cell and parse_entry(cell) for cell in cells[1:])


def _names_a_key(cells: list[str]) -> bool:
    return filled(cells) > 1 and any(words.key_of(cell) in ("function", "algorithm") for cell in cells)


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    """Without a heading such as "function", it takes numbers under words, and something that marks out the rows."""
    if _names_a_key(cells):
        return True
    data = next(filter(_has_numbers, below[:3]), None)
    if not data or not cells or _has_numbers(cells) or not any(cells[1:]) or len(data) > len(cells):
        return False
    corner = words.word_of(cells[0])
    lettered = words.is_lettered_function(data[0]) or any(map(words.is_lettered_function, cells[1:]))
    keyed = filled(cells) > 1 and (corner in words.WEAK_KEYS or corner in words.KEYS)
    return lettered or keyed or (not corner and bool(data[0]))


def _first_header(lines: list[str]) -> tuple[str, int] | None:
    """The separator, and the header's place among the lines."""
    for separators in (SEPARATORS, [LATEX], [SPACES]):
        found = []
        for separator in separators:
            rows = [(place, cells) for place, line in enumerate(lines) if any(cells := _split(line, separator))]
            for index, (place, cells) in enumerate(rows):
                below = [cells for _, cells in rows[index + 1 : index + 12] if filled(cells) > 1]
                if _is_header(cells, below) and not _is_preamble(cells, below, separator):
                    found.append((not any(map(_has_numbers, below)), place, -filled(cells), separator))
                    break
        if found:
            _, place, _, separator = min(found)
            return separator, place
    return None


def _is_preamble(cells: list[str], below: list[list[str]], separator: str) -> bool:
    """Whether a line such as "Algorithm, GFWA" only comes before the header."""
    if separator == SPACES:
        return not below or not any(map(_has_numbers, below[:2])) or bool(_names_a_key(below[0]))
    wider = [row for row in below if _names_a_key(row) and filled(row) > 2 and not _has_numbers(row)]
    return bool(wider) and (filled(cells) <= 2 or not _names_a_key(cells)) and _names_a_key(cells) <= bool(cells[0])


def _blocks(above: list[Row], rows: list[Row]) -> Iterator[Block]:
    """A header that comes again starts a new table. A row that turns out to top a header is taken from `above`."""
    first = rows[0][1]
    keys = [place for place, cell in enumerate(first) if words.key_of(cell) in ("function", "algorithm")]
    place = keys[0] if keys else 0
    labels = {cells[place] for _, cells in rows if len(cells) > place}
    again = {label for label in labels if words.key_of(label) in ("function", "algorithm")} | {first[place]}
    starts = [
        index
        for index, (_, cells) in enumerate(rows)
        if index == 0 or (cells[place : place + 1] and cells[place] in again and _starts_again(cells, first, place))
    ]
    blocks: list[Block] = []
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        header, body = [rows[start][1]], rows[start + 1 : stop]
        if blocks and not blocks[-1].rows and len(blocks[-1].header) < 3 and header != blocks[-1].header[-1:]:
            header = blocks.pop().header + header
        while body and len(header) < 3 and _continues_header(body[0][1], place):
            header.append(body.pop(0)[1])
        before = blocks[-1].rows if blocks else above
        if before and _lacks_names(header) and any(before[-1][1][1:]) and not _has_numbers(before[-1][1]):
            header.insert(0, before.pop()[1])
        blocks.append(Block(header, body))
    for block in blocks:
        yield from _halves(block)


def _halves(block: Block) -> Iterator[Block]:
    """To save space, papers print the rest of a table beside its start."""
    top = next((row for row in block.header if _names_a_key(row)), [])
    cuts = [place for place, cell in enumerate(top) if cell == top[0] and words.key_of(cell) == "function"]
    if len(cuts) < 2:
        yield block
        return
    for part in itertools.starmap(slice, itertools.pairwise([*cuts, None])):
        rows = [(number, cells[part]) for number, cells in block.rows if any(cells[part])]
        yield Block([cells[part] for cells in block.header], rows)


def _starts_again(cells: list[str], first: list[str], place: int) -> bool:
    return cells == first or (bool(cells[place]) and filled(cells) > 1 and not _has_numbers(cells))


def _continues_header(cells: list[str], place: int) -> bool:
    label = cells[place] if place < len(cells) else ""
    return (not label or bool(words.key_of(label))) and any(cells[place + 1 :]) and not _has_numbers(cells)


def _lacks_names(header: list[list[str]]) -> bool:
    """Whether two columns have the same headings, so that a row above must tell them apart."""
    if len(header) > 1:
        return False
    titles = [cell for cell in header[0] if cell]
    return len(set(titles)) < len(titles) and all(titles.count(t) > 1 or not _is_name(t) for t in titles)


def _is_name(title: str) -> bool:
    return not (words.key_of(title) or words.statistic_of(title) or words.word_of(title) in words.WEAK_KEYS)
