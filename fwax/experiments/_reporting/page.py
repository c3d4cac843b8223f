"""Writes a report as one self-contained HTML page."""

import base64
import functools
import html
import io
import warnings
from collections.abc import Iterator

from fwax.experiments._reporting.document import Field, Section, Table, is_caution, printable, side_by_side

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem } p { max-width: 48rem } img { max-width: 100%; zoom: 1.5 }
div { overflow-x: auto; margin-bottom: 1.2rem }
.caution { background: #fff6e0; border-left: 4px solid #d98a00; padding: .4rem .8rem }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; max-width: 13rem } tr > :first-child { text-align: left }
th { vertical-align: bottom; border-bottom: 1.5px solid; min-width: 4.5rem } td { vertical-align: top }
td + td > * { white-space: nowrap } small { font-size: inherit; font-weight: normal; color: #5d636e }
th small, .stacked small { display: block } tbody tr:nth-child(even) { background: #f3f4f6 }
"""
# A table of this many letters fits a small laptop. In a wider one, each aside moves under its number.
_ROOM = 122
# A name of more letters than this wraps.
_WIDEST_NAME = 26


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _cell(cell: Field) -> str:
    kind, aside = "b" if cell.strong else "span", cell.aside and f" <small>{_escape(cell.aside)}</small>"
    return f"<{kind}>{_escape(cell.text)}</{kind}>{aside}"


def _row(cells: list[Field], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{_cell(cell)}</{tag}>" for cell in cells) + "</tr>"


def _width(column: list[Field], stacked: bool = False) -> float:
    lengths = (max(len(cell.text), len(cell.aside)) if stacked else len(str(cell)) for cell in column[1:])
    return 3 + max(9, min(len(column[0].text), _WIDEST_NAME // 2), min(max(lengths), _WIDEST_NAME))


def _tables(table: Table) -> Iterator[str]:
    stacked = len(side_by_side(table, _width, _ROOM)) > 1
    for header, *body in side_by_side(table, functools.partial(_width, stacked=stacked), _ROOM):
        yield '<div class="stacked">' if stacked else "<div>"
        yield f"<table><thead>{_row(header, 'th')}</thead><tbody>"
        yield from (*(_row(cells, "td") for cells in body), "</tbody></table></div>")


def write_html(sections: list[Section]) -> Iterator[str]:
    yield '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">'
    yield f"<title>{_escape(sections[0].title)}</title>\n<style>{_STYLE}</style>"
    for index, (title, text, table, _, figure) in enumerate(sections):
        yield f"<h2>{_escape(title)}</h2>" if index else f"<h1>{_escape(title)}</h1>"
        for line in text.splitlines():
            yield ('<p class="caution">' if is_caution(line) else "<p>") + f"{_escape(line)}</p>"
        yield from _tables(table) if table else ()
        if figure:
            with io.BytesIO() as file, warnings.catch_warnings(action="ignore"):  # of letters that its font lacks
                figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None, "Type": None})
                svg = file.getvalue()
            yield f'<img alt="{_escape(title)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    yield "</html>"
