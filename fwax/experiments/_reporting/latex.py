"""Writes a report as LaTeX that compiles by itself, or as an \\input of a paper that loads booktabs."""

import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator

from fwax.experiments._reporting.document import TALLY, Field, Section, Table, is_caution, printable, side_by_side

# Lengths are in points. These four are of the article class at 10 pt, which has the least room of the usual ones.
_HEIGHT = 545
_COLUMN_OF_TWO = 225
_PAGE_OF_ONE_COLUMN = 342
_PAGE_OF_TWO_COLUMNS = 465
# Columns stand this far apart.
_GAP = 6
# A mark such as + gets this much room.
_MARK_WIDTH = 9
# A wider cell wraps.
_WIDEST_CELL = 110
# A wider heading wraps.
_WIDEST_HEADING = 62
# LaTeX can hold this many tables that wait for a page.
_FLOATS_AT_A_TIME = 24
_LETTER_WIDTHS = {**dict.fromkeys("MWm—", 8.8), **dict.fromkeys("±+=<>@%&#w", 6.7), **dict.fromkeys(" .,-()", 2.9)}

# A cell as it is set, from its first line to its last.
Lines = list[Field]

_OPENING = r"""% Compile this file, or \input it in a paper that has \usepackage{booktabs}.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \let\fwaxend\relax
\else
  \documentclass{article}\usepackage{booktabs}\def\fwaxend{\end{document}}\begin{document}
\fi"""
_LETTER = r"""% A letter that the fonts lack is shown by its code. For Chinese, use XeLaTeX and the package ctex.
\protected\gdef\fwaxletter#1#2{{\def\shown{[U+#1]}%
  \ifdefined\Umathchar \iffontchar\font"#1 \def\shown{#2}\fi
    \ifnum"#1>"2E7F \ifdefined\CJKfamily \def\shown{#2}\fi\fi
  \else\ifnum"#1>"24F \ifcsname u8:\detokenize{#2}\endcsname \def\shown{#2}\fi\fi\fi
  \shown\allowbreak}}"""

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi mathrm{o} pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SIGNS = "pm times cdot approx leq geq neq infty rightarrow mu dagger ddagger"
_MATH = {
    **dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK.split(), strict=True)),
    **dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITAL_GREEK.split(), strict=True)),
    **dict(zip("±×·≈≤≥≠∞→µ†‡", _SIGNS.split(), strict=True)),
}
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "`": "{`}", '"': "''"},
    **{"–": "--{}", "—": "---{}", "−": "$-$", "„": ",,", "‚": ",", "‹": r"\textless{}", "›": r"\textgreater{}"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ\u00a0", "ABEZHIKMNOPTX ", strict=True)),
    **{letter: letter for letter in "ßøØłŁæÆœı²³‘’“”"},  # every font has these
    **{letter: f"$\\{name}$" for letter, name in _MATH.items()},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if len(marks) == 1 and marks[0] in _ACCENTS and base.isascii():
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if marks and base in _LATEX:  # Greek with an accent
        return _LATEX[base]
    return f"\\fwaxletter{{{ord(letter):04X}}}{{{letter}}}"


def _escape(text: str) -> str:
    """A word that is wider than a cell may break anywhere."""
    words = re.sub(r'(^|[ (])"', r"\1“", unicodedata.normalize("NFC", printable(text))).split(" ")
    escaped = ((r"\allowbreak{}" * (_points(word) > _WIDEST_CELL)).join(map(_letter, word)) for word in words)
    return re.sub(r"-(?=-)(?!-+\{\})", "-{}", " ".join(escaped))


def _points(text: str) -> float:
    """A little more than the text's width at footnote size."""
    return sum(42 if "fwaxletter" in _letter(c) else _LETTER_WIDTHS.get(c, 6.7 if c.isupper() else 4.5) for c in text)


def _width(cell: Field) -> float:
    return _points(str(cell)) + 0.16 * cell.strong * _points(cell.text) + _MARK_WIDTH * bool(cell.mark)


def _column_width(column: list[Lines]) -> float:
    return _GAP + max(_width(line) for cell in column for line in cell)


def _lines(cell: Field, widest: float, is_stacked: bool) -> Lines:
    """The aside goes under the text if the table `is_stacked`, or if the two are too wide."""
    if not is_stacked and _width(cell) <= widest:
        return [cell]
    wrapped = (textwrap.wrap(part, max(1, int(len(part) * widest / (_points(part) or 1)))) for part in cell[:2])
    first, *others = list(itertools.chain(*wrapped)) or [""]
    return [cell._replace(text=first, aside=""), *(Field(text, mark=cell.mark and " ") for text in others)]


def _pages(table: Table, caption: str, page: int) -> Iterator[tuple[list[list[Lines]], str]]:
    """The table in parts that are no wider and no taller than a page, each with its font size."""
    for is_stacked, size, scale, line_height in ((False, "footnotesize", 1, 9.5), (True, "scriptsize", 0.92, 8)):
        cells = [[_lines(cell, _WIDEST_HEADING, True) for cell in table[0]]]
        cells += [[_lines(cell, _WIDEST_CELL, is_stacked) for cell in row] for row in table[1:]]
        if len(parts := side_by_side(cells, _column_width, page / scale)) > 1 and not is_stacked:
            continue
        for header, *body in parts:
            top, *heights = (max(map(len, row)) for row in (header, *body))
            header = [[Field("")] * (top - len(cell)) + cell for cell in header]
            room = (_HEIGHT - 12 * math.ceil(1.25 * _points(caption) / page)) / line_height - top
            count = math.ceil(sum(heights) / max(1, room - max(heights) - 2))
            places = [(end - 1) * count // sum(heights) for end in itertools.accumulate(heights)]
            for place in dict.fromkeys(places):
                yield [header, *(row for row, own in zip(body, places, strict=True) if own == place)], size
        return


def _cell(cell: Field) -> str:
    text = re.sub(r"^-(?=\d)", "$-$", _escape(cell.text))
    text = f"\\textbf{{{text}}}" if cell.strong else text
    mark = f"\\makebox[{_MARK_WIDTH}pt][r]{{{_escape(cell.mark.strip())}}}" if cell.mark else ""
    return f"{text} {_escape(cell.aside)}".rstrip() + mark


def _tabular(table: list[list[Lines]]) -> Iterator[str]:
    yield from (f"\\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}", "\\toprule")
    for number, row in enumerate(table):
        yield from ["\\midrule"] * (number == 1 or row[0][0].text == TALLY)
        yield from (" & ".join(map(_cell, line)) + r" \\" for line in itertools.zip_longest(*row, fillvalue=Field("")))
    yield from ("\\bottomrule", "\\end{tabular}")


def _as_printed(table: Table) -> Table:
    """Function 1 is F1, and in a column with marks every cell leaves room for one."""
    blanks = [" " * any(cell.mark for cell in column) for column in zip(*table, strict=True)]
    rows = [[cell._replace(mark=cell.mark or blank) for cell, blank in zip(row, blanks, strict=True)] for row in table]
    for row in rows if table[0][0].text == "Function" else ():
        row[0] = row[0]._replace(text=re.sub(r"^(?=\d+( \(|$))", "F", row[0].text))
    return rows


def floats_of(section: Section) -> list[str]:
    """A section's table, cut to fit the page of the paper that includes it. It needs only booktabs."""
    narrow, wide = (list(_floats(section, page)) for page in (_PAGE_OF_ONE_COLUMN, _PAGE_OF_TWO_COLUMNS))
    choice = f"\n\\ifdim\\textwidth>{_PAGE_OF_TWO_COLUMNS}pt % for a wide page"
    return wide if narrow == wide else [choice, *wide, "\n\\else % for a narrow page", *narrow, "\\fi"]


def _floats(section: Section, page: int) -> Iterator[str]:
    title, text = section.title, f"{section.title}. {section.text}"
    for part, (table, size) in enumerate(_pages(_as_printed(section.table or []), text, page)):
        width = sum(_column_width(list(column)) for column in zip(*table, strict=True))
        kind = "table" if width <= _COLUMN_OF_TWO else "table*"
        listed = _escape(title.encode("ascii", "replace").decode())
        lines = [
            f"\\caption[{{{listed}}}]{{{_escape(f'{title}, continued.' if part else text)}}}",
            f"\\label{{tab:{section.name}{f'-{part + 1}' * bool(part)}}}\\smallskip",
            f"\\centering\\{size}\\setlength\\tabcolsep{{{_GAP // 2}pt}}",
            *_tabular(table),
        ]
        yield f"\n\\begin{{{kind}}}[!htp]" + "\\addtocounter{table}{-1}" * bool(part)
        yield from (*_with_letters(lines), f"\\end{{{kind}}}")


def _with_letters(lines: list[str]) -> list[str]:
    return [_LETTER, *lines] if any("\\fwaxletter" in line for line in lines) else lines


def _paragraphs(section: Section) -> Iterator[str]:
    yield f"\n{{\\raggedright\\noindent\\textbf{{{_escape(section.title)}}}\\par"
    for line in section.text.splitlines():
        shown = _escape(line).replace("Caution:", r"\textbf{Caution:}", is_caution(line))
        yield f"\\smallskip\\noindent{{}}{shown}\\par"
    yield "}\\medskip"


def write_latex(sections: list[Section]) -> Iterator[str]:
    yield _OPENING
    floats = 0
    for section in sections:
        for line in floats_of(section) if section.table else _with_letters(list(_paragraphs(section))):
            yield line
            if line.startswith("\\end{table") and (floats := floats + 1) % _FLOATS_AT_A_TIME == 0:
                yield "\\clearpage"
    yield "\n\\fwaxend"
