"""Writes a report as plain text or Markdown."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterator

from fwax.experiments._reporting.document import Field, Section, printable


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def write_text(sections: list[Section]) -> Iterator[str]:
    for title, text, table, *_ in sections:
        yield printable(title) + "\n" + "-" * _width(title)
        yield from (textwrap.fill(printable(line), 100, break_on_hyphens=False) for line in text.splitlines())
        rows = [[printable(cell.text) + " " for cell in table[0]]] if table else []
        rows += [[printable(str(cell)) + ("*" if cell.strong else " ") for cell in row] for row in (table or [])[1:]]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
            yield "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()
        yield ""


def write_markdown(sections: list[Section]) -> Iterator[str]:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(printable(text), quote=False))

    def row(cells: list[Field]) -> str:
        return "| " + " | ".join(f"**{escape(str(c))}**" if c.strong else escape(str(c)) for c in cells) + " |"

    for index, (title, text, table, *_) in enumerate(sections):
        yield f"{'##' if index else '#'} {escape(title)}\n"
        yield from (escape(line) + "\n" for line in text.splitlines())
        if table:
            yield row([Field(cell.text) for cell in table[0]])
            yield from ("|---|" + "--:|" * (len(table[0]) - 1), *map(row, table[1:]), "")
