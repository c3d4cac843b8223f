"""Finds the tables in a sheet: each header, with the title lines over it and the rows under it."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fwax._storage.spreadsheets import Row, csv_rows
from fwax.experiments._reading import words
from fwax.experiments._reading.entries import parse_entry, without_typesetting

SEPARATORS = {"&": "LaTeX's ampersands", "\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# In a table pasted from a PDF, these belong to the number before them.
_LOOSE_PART = re.compile(r"\s*(±|\+/-)\s*|\s+(?=\(\S+\)|[-+−=≈~*†‡](?:\s|$))")
_RULES = re.compile(
    r"\\(hline|(top|mid|bottom)rule|(cline|cmidrule)(\(\w+\))?\{.*?\}|(begin|end)\{.*|multirow\{.*?\}\{.*?\})|\\\\|(?<!\\)%.*"
)
_MULTICOLUMN = re.compile(r"\\multicolumn\{(\d\d?)\}\{.*?\}([^&]*)")
_MARKDOWN_RULE = re.compile(r"[\s|:]*--[\s|:-]*")


class Block(NamedTuple):
    """One table. `header` has its rows from the top."""

    titles: list[str]
    header: list[list[str]]
    rows: list[Row]


def split(source: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """As `csv_rows`, and for LaTeX, Markdown and text from a PDF too."""
    if separator not in " &":
        return csv_rows(source, ("\n" if _MARKDOWN_RULE.fullmatch(line) else line for line in lines), separator)
    cells = (_LOOSE_PART.sub(r"\1", line).split() if separator == " " else _latex_cells(line) for line in lines)
    return (Row(line, row) for line, row in enumerate(cells, 1) if any(row))


def _latex_cells(line: str) -> list[str]:
    line = _MULTICOLUMN.sub(lambda span: span[2] + "&" * (int(span[1]) - 1), _RULES.sub("", line))
    return [without_typesetting(cell).replace("\\", "").strip() for cell in re.split(r"(?<!\\)&", line)]


def filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _has_numbers(cells: list[str]) -> bool:
    return any(cell and parse_entry(cell) for cell in cells[1:])


def _names_a_key(cells: list[str]) -> bool:
    keys = [cell for cell in cells if not cell[:1].isdigit() and words.key_of(cell) in ("function", "algorithm")]
    # Headings may be numbers, but a lone F beside numbers is an algorithm's name.
    return bool(keys) and filled(cells) > 1 and (not _has_numbers(cells) or len(keys[0]) > 1 < filled(cells) - 1)


def is_header(cells: list[str]) -> bool:
    """It has a heading such as "function", or names beside a corner that is blank or says no more than "No."."""
    has_corner = words.word_of(cells[0]) in (*words.WEAK_KEYS, "run") or any(map(words.is_lettered_function, cells[1:]))
    return _names_a_key(cells) or (has_corner and filled(cells) > 1 and not _has_numbers(cells))


def blocks_of(rows: list[Row], separator: str) -> list[Block]:
    """A header that comes again starts a new table."""
    margin = min(row.cells.index(next(filter(None, row.cells))) for row in rows if filled(row.cells) > 1)
    blocks = [Block([], [], [])]
    for row in rows:
        cells = row.cells[margin:] if margin and any(row.cells[margin:]) else row.cells
        titles, header, body = blocks[-1]
        if body and (_names_a_key(cells) or cells == header[0]):
            blocks.append(Block([], [cells], []))
            while body and filled(body[-1].cells) == 1:
                blocks[-1].titles.insert(0, "".join(body.pop().cells))
            if body and not body[-1].cells[0] and is_header(body[-1].cells):
                blocks[-1].header.insert(0, body.pop().cells)
        elif header and not body and words.key_of(cells[0]) == words.key_of(header[0][0]) != "" and is_header(cells):
            titles.append(" ".join(header.pop(0)))  # it only began like a header
            header[:] = [cells]
        elif (not header and is_header(cells)) or (header and not body and _continues_header(cells)):
            header.append(cells)
        elif header:
            body.append(Row(row.line, cells) if margin else row)
        else:
            titles.append(" ".join(filter(None, cells)))
    if len(blocks) > 1 and _is_preamble(first := blocks[0]):
        lines = [*first.header, *(row.cells for row in first.rows)]
        blocks.pop(0)
        blocks[0].titles[:0] = [*first.titles, *(" ".join(cells) for cells in lines)]
    return [_aligned(block) if separator == " " else block for block in blocks if block.rows]


def _continues_header(cells: list[str]) -> bool:
    is_under_names = not cells[0] or words.key_of(cells[0]) or all(map(words.statistic_of, cells))
    return _names_a_key(cells) or bool(is_under_names and any(cells[1:]) and not _has_numbers(cells))


def _is_preamble(block: Block) -> bool:
    """Whether it only has pairs such as "Algorithm, GFWA" and "Runs, 51"."""
    return filled(block.header[0]) == 2 and not any(words.function_name(row.cells[0]).isdecimal() for row in block.rows)


def _aligned(block: Block) -> Block:
    """Text from a PDF has no blank cells, so put back those of a two-line header and of rows of statistics."""
    (corner, *names), below = block.header[0], block.header[-1]
    if len(block.header) == 2 and len(below) % len(names) == 0:
        spread = [cell for name in names for cell in [name, *[""] * (len(below) // len(names) - 1)]]
        return block._replace(header=[[corner, *spread], ["", *below]])
    first = block.rows[0].cells
    if len(first) < 3 or not words.statistic_of(first[1]):
        return block
    rows = [row._replace(cells=["", *row.cells]) if words.statistic_of(row.cells[0]) else row for row in block.rows]
    return Block(block.titles, [[corner, *[""] * (len(first) - len(names) - 1), *names]], rows)
