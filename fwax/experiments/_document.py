"""A report's parts, and their form in each output format. Every string is escaped here and nowhere else."""

import base64
import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple


class Strong(str):
    """A table cell to be shown in bold."""


class Section(NamedTuple):
    """A heading and an explanation, with a table (its first row is the header) or an SVG picture."""

    title: str
    text: str = ""
    table: list[list[str]] | None = None
    svg: bytes | None = None


def _printable(text: str) -> str:
    """Control characters in a name could drive the terminal."""
    return "".join(" " if unicodedata.category(letter) == "Cc" else letter for letter in text)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _text(sections: list[Section]) -> Iterator[str]:
    for title, text, table, _ in sections:
        yield _printable(title) + "\n" + "-" * _width(title)
        yield from (textwrap.fill(_printable(line), 100) for line in text.splitlines())
        rows = [[_printable(cell) + ("*" if isinstance(cell, Strong) else " ") for cell in row] for row in table or ()]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
            yield "  ".join(
                [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]
            ).rstrip()
        yield ""


def _markdown(sections: list[Section]) -> Iterator[str]:
    def escape(text: str) -> str:
        escaped = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(_printable(text), quote=False))
        return f"**{escaped}**" if isinstance(text, Strong) else escaped

    for index, (title, text, table, _) in enumerate(sections):
        yield f"{'##' if index else '#'} {escape(title)}\n"
        yield from (escape(line) + "\n" for line in text.splitlines())
        if table:
            header, *body = ("| " + " | ".join(map(escape, row)) + " |" for row in table)
            yield from (header, "|---|" + "--:|" * (len(table[0]) - 1), *body, "")


_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$"},
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγδεθλμσ", ["alpha", "beta", "gamma", "delta", "epsilon", "theta", "lambda", "mu", "sigma"], strict=True
        )
    },
}


def _latex(sections: list[Section]) -> Iterator[str]:
    def escape(text: str) -> str:
        escaped = re.sub("-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in _printable(text)))
        return f"\\textbf{{{escaped}}}" if isinstance(text, Strong) else escaped

    yield "% Needs \\usepackage{booktabs}."
    for title, text, table, _ in sections:
        if not table:
            yield from (f"% {_printable(line)}" for line in (title, *text.splitlines()))
            continue
        header, *body = (" & ".join(map(escape, row)) + r" \\" for row in table)
        yield f"\n\\begin{{table}}\n\\centering\\footnotesize\n\\caption{{{escape(title)}. {escape(text)}}}"
        yield f"\\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
        yield from ("\\toprule", header, "\\midrule", *body, "\\bottomrule", "\\end{tabular}", "\\end{table}")


_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem } p { max-width: 48rem } img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap } tr > :first-child { text-align: left }
thead th { border-bottom: 1.5px solid } tbody tr:nth-child(even) { background: #f3f4f6 }
"""


def _html(sections: list[Section]) -> Iterator[str]:
    def escape(text: str) -> str:
        escaped = html.escape(_printable(text))
        return f"<b>{escaped}</b>" if isinstance(text, Strong) else escaped

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    yield '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">'
    yield f"<title>{escape(sections[0].title)}</title>\n<style>{_STYLE}</style>"
    for index, (title, text, table, svg) in enumerate(sections):
        yield f"<h2>{escape(title)}</h2>" if index else f"<h1>{escape(title)}</h1>"
        yield from (f"<p>{escape(line)}</p>" for line in text.splitlines())
        if table:
            yield f"<div><table><thead>{row(table[0], 'th')}</thead><tbody>"
            yield from (row(cells, "td") for cells in table[1:])
            yield "</tbody></table></div>"
        if svg:
            yield f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    yield "</html>"


WRITERS: dict[str, Callable[[list[Section]], Iterator[str]]] = {
    "text": _text,
    "markdown": _markdown,
    "latex": _latex,
    "html": _html,
}
