"""Writes a report as LaTeX that compiles by itself, or as an \\input of a paper that loads booktabs."""

import math
import re
import unicodedata
from collections.abc import Iterator

from fwax.experiments._reporting.document import TALLY, Field, Section, Table, is_caution, printable, side_by_side

# In points, for the article class at 10 pt, which has the least room of the usual ones.
_HEIGHT = 545
# The width of one column of two, of a page of one column, and of a page of two.
_COLUMN, _NARROW_PAGE, _WIDE_PAGE = 225, 342, 465
_GAP, _MARK_WIDTH, _WIDEST_COLUMN, _WIDEST_HEADING = 6, 9, 110, 44
_WIDTHS = {**dict.fromkeys("MWm—", 8.8), **dict.fromkeys("±+=<>@%&#w", 6.7), **dict.fromkeys(" .,-()", 2.9)}
_SCRIPT_SCALE, _FLOATS_AT_A_TIME = 0.92, 24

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
    **{"–": "--{}", "—": "---{}", "−": "$-$", "‘": "{`}", "’": "'", "“": "``", "”": "''", "„": ",,", "‚": ","},
    **{"‹": r"\textless{}", "›": r"\textgreater{}", "²": "$^2$", "³": "$^3$", "\u00a0": " "},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
    **{
        letter: f"{{\\{name}}}"
        for letter, name in zip("ßøØłŁæÆœı", ["ss", "o", "O", "l", "L", "ae", "AE", "oe", "i"], strict=True)
    },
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


def _escape(text: str, widest_word: float = 130) -> str:
    """A word wider than `widest_word` may break anywhere."""
    words = re.sub(r'(^|[ (])"', r"\1“", unicodedata.normalize("NFC", printable(text))).split(" ")
    escaped = ((r"\allowbreak{}" if _points(word) > widest_word else "").join(map(_letter, word)) for word in words)
    return re.sub(r"-(?=-)(?!-+\{\})", "-{}", " ".join(escaped))


def _points(text: str) -> float:
    """A little more than the text's width at footnote size."""

    def width(letter: str) -> float:
        if "fwaxletter" in _letter(letter):
            return 42
        return _WIDTHS.get(letter, 6.7 if letter.isupper() else 4.5)

    return sum(map(width, text))


def _cell_width(cell: Field) -> float:
    return _points(str(cell)) + 0.16 * cell.strong * _points(cell.text) + _MARK_WIDTH * bool(cell.mark)


def _column_width(column: list[Field]) -> float:
    heading = min(max(_points(column[0].text), _points(column[0].aside)), _WIDEST_HEADING)
    heading = max(heading, min(max(map(_points, column[0].text.split(" "))), 1.5 * _WIDEST_HEADING))
    return min(max(heading + _MARK_WIDTH * bool(column[0].mark), *map(_cell_width, column[1:])), _WIDEST_COLUMN)


def _cell(cell: Field, width: float, first: bool, anchor: str) -> str:
    wraps = _cell_width(cell) > width
    text, aside = (_escape(part, width - _MARK_WIDTH * bool(cell.mark) if wraps else math.inf) for part in cell[:2])
    text = re.sub(r"^-(?=\d)", "$-$", text)
    text = " ".join(filter(None, [f"\\textbf{{{text}}}" if cell.strong else text, aside]))
    text += f"\\makebox[{_MARK_WIDTH}pt][r]{{{_escape(cell.mark.strip())}}}" if cell.mark else ""
    ragged = "raggedright" if first else "raggedleft"
    return f"\\parbox[{anchor}]{{{math.ceil(width)}pt}}{{\\{ragged}\\strut {text}\\strut}}" if wraps else text


def _parts(table: Table, page: int, scale: float = 1) -> list[Table]:
    def width(column: list[Field]) -> float:  # text that wraps has a box of the same width in any font
        return (1 if _points(column[0].text) > _WIDEST_HEADING else scale) * _column_width(column) + _GAP

    return side_by_side(table, width, page)


def _stacked(row: list[Field]) -> Table:
    """Each aside on a row of its own, under its number."""
    first, *cells = row
    asides = [Field(""), *(Field(cell.aside, mark=cell.mark and " ") for cell in cells)]
    return [[first, *(cell._replace(aside="") for cell in cells)], asides] if any(c.aside for c in cells) else [row]


def _lines(row: list[Field], widths: list[float]) -> int:
    """Words seldom fill a line, so wrapped text takes more of them than its width suggests."""
    shares = (_cell_width(cell) / width for cell, width in zip(row, widths, strict=True))
    return max(1 if share <= 1 else math.ceil(1.3 * share) for share in shares)


def _pages(table: Table, caption: str, page: int) -> Iterator[tuple[Table, str]]:
    """The table in parts that are no wider and no taller than a page, each with its font size."""
    stacked = [table[0], *(row for each in table[1:] for row in _stacked(each))]
    parts, smaller = _parts(table, page), _parts(stacked, page, _SCRIPT_SCALE)
    stacks = len(smaller) < len(parts) and len(stacked) > len(table)
    size, line = ("scriptsize", 8) if stacks else ("footnotesize", 9.5)
    for header, *body in smaller if stacks else parts:
        widths = [_column_width(list(column)) for column in zip(header, *body, strict=True)]
        room = (_HEIGHT - 12 * math.ceil(1.25 * _points(caption) / page)) / line
        room -= 3 + _lines([Field(cell.text) for cell in header], widths)  # and for a last row that must not part
        heights = [_lines(row, widths) for row in body]
        even = min(room, sum(heights) / math.ceil(sum(heights) / max(room, 1)) + max(heights))
        rows, used = [header], 0
        for row, height in zip(body, heights, strict=True):
            if used and used + height > even and row[0].text not in ("", TALLY):
                yield rows, size
                rows, used = [header], 0
            rows, used = [*rows, row], used + height
        yield rows, size


def _tabular(table: Table) -> Iterator[str]:
    widths = [_column_width(list(column)) for column in zip(*table, strict=True)]

    def line(cells: list[Field], anchor: str = "t") -> str:
        texts = (_cell(cell, widths[place], place == 0, anchor) for place, cell in enumerate(cells))
        return " & ".join(texts) + r" \\"

    yield from (f"\\begin{{tabular}}{{l{'r' * (len(widths) - 1)}}}", "\\toprule")
    yield line([cell._replace(aside="") for cell in table[0]], "b")
    if any(cell.aside for cell in table[0]):
        yield line([Field(cell.aside, mark=cell.mark) for cell in table[0]])
    yield from ("\\midrule", *("\\midrule\n" * (row[0].text == TALLY) + line(row) for row in table[1:]))
    yield from ("\\bottomrule", "\\end{tabular}")


def _as_printed(table: Table) -> Table:
    """Function 1 is F1, and in a column with marks every cell leaves room for one."""
    is_marked = [any(cell.mark for cell in column) for column in zip(*table, strict=True)]
    rows = [
        [c._replace(mark=c.mark or " " * marked) for c, marked in zip(row, is_marked, strict=True)] for row in table
    ]
    for row in rows if table[0][0].text == "Function" else ():
        row[0] = row[0]._replace(text=re.sub(r"^(?=\d+( \(|$))", "F", row[0].text))
    return rows


def floats_of(section: Section) -> list[str]:
    """A section's table, cut to fit the page of the paper that includes it. It needs only booktabs."""
    narrow, wide = (list(_floats(section, page)) for page in (_NARROW_PAGE, _WIDE_PAGE))
    choice = f"\n\\ifdim\\textwidth>{_WIDE_PAGE}pt % for a wide page"
    return wide if narrow == wide else [choice, *wide, "\n\\else % for a narrow page", *narrow, "\\fi"]


def _floats(section: Section, page: int) -> Iterator[str]:
    title, text = section.title, f"{section.title}. {section.text}"
    for part, (table, size) in enumerate(_pages(_as_printed(section.table or []), text, page)):
        width = sum(_column_width(list(column)) + _GAP for column in zip(*table, strict=True))
        kind = "table" if width <= _COLUMN else "table*"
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
                yield "\\clearpage"  # LaTeX holds only so many
    yield "\n\\fwaxend"
