"""Writes a report as LaTeX that compiles by itself, or as an \\input of a paper that loads booktabs."""

import math
import re
import unicodedata
from collections.abc import Iterator

from fwax.experiments._reporting.document import Field, Section, Table, is_caution, printable, side_by_side

# In points, for the article class at 10 pt, which has the least room of the usual ones.
_ROOM, _HEIGHT, _GAP, _WIDEST_COLUMN, _WIDEST_HEADING = 342, 520, 6, 110, 44
_WIDTHS = {**dict.fromkeys("MWm—", 8.8), **dict.fromkeys("±+=<>@%&#w", 6.7), **dict.fromkeys(" .,-()", 2.9)}
_SCRIPT_SCALE, _FLOATS_AT_A_TIME = 0.92, 12

_OPENING = r"""% Compile this file, or \input it in a paper that has \usepackage{booktabs}.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \let\fwaxend\relax
\else
  \documentclass{article}\usepackage{booktabs}\def\fwaxend{\end{document}}\begin{document}
\fi"""
_LETTER = r"""% A letter that the fonts lack is shown by its code. For Chinese, use XeLaTeX and the package ctex.
\DeclareRobustCommand\fwaxletter[2]{{\def\shown{[U+#1]}%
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
    return _points(str(cell)) + 0.16 * cell.strong * _points(cell.text)


def _column_width(column: list[Field]) -> float:
    heading = min(max(_points(column[0].text), _points(column[0].aside)), _WIDEST_HEADING)
    heading = max(heading, min(max(map(_points, column[0].text.split(" "))), 1.5 * _WIDEST_HEADING))
    return min(max(heading, *map(_cell_width, column[1:])), _WIDEST_COLUMN)


def _cell(cell: Field, width: float, first: bool, anchor: str) -> str:
    wraps = _cell_width(cell) > width
    text, aside = (_escape(part, width if wraps else math.inf) for part in cell[:2])
    text = " ".join(filter(None, [f"\\textbf{{{text}}}" if cell.strong else text, aside]))
    ragged = "raggedright" if first else "raggedleft"
    return f"\\parbox[{anchor}]{{{math.ceil(width)}pt}}{{\\{ragged}\\strut {text}\\strut}}" if wraps else text


def _parts(table: Table, scale: float = 1) -> list[Table]:
    return side_by_side(table, lambda column: scale * _column_width(column) + _GAP, _ROOM)


def _stacked(table: Table) -> Table:
    """Each aside on a row of its own, under its number."""
    rows = [table[0]]
    for first, *cells in table[1:]:
        rows += [[first, *(cell._replace(aside="") for cell in cells)], [Field(""), *(Field(c.aside) for c in cells)]]
    return rows


def _lines(row: list[Field], widths: list[float]) -> int:
    """Words seldom fill a line, so wrapped text takes more of them than its width suggests."""
    shares = (_cell_width(cell) / width for cell, width in zip(row, widths, strict=True))
    return max(1 if share <= 1 else math.ceil(1.3 * share) for share in shares)


def _pages(table: Table, caption: str) -> Iterator[tuple[Table, str]]:
    """The table in parts that are no wider and no taller than a page, each with its font size."""
    parts, smaller = _parts(table), _parts(_stacked(table), _SCRIPT_SCALE)
    stacks = len(smaller) < len(parts) and any(cell.aside for row in table[1:] for cell in row[1:])
    size, line, step = ("scriptsize", 8, 2) if stacks else ("footnotesize", 9.5, 1)
    for header, *body in smaller if stacks else parts:
        widths = [_column_width(list(column)) for column in zip(header, *body, strict=True)]
        room = (_HEIGHT - 12 * math.ceil(1.25 * _points(caption) / _ROOM)) / line
        room -= 1 + _lines([Field(cell.text) for cell in header], widths)
        groups = [body[start : start + step] for start in range(0, len(body), step)]
        heights = [sum(_lines(row, widths) for row in group) for group in groups]
        even = min(room, sum(heights) / math.ceil(sum(heights) / max(room, 1)) + max(heights))
        rows, used = [header], 0
        for group, height in zip(groups, heights, strict=True):
            if used and used + height > even:
                yield rows, size
                rows, used = [header], 0
            rows, used = rows + group, used + height
        yield rows, size


def _tabular(table: Table) -> Iterator[str]:
    widths = [_column_width(list(column)) for column in zip(*table, strict=True)]

    def line(cells: list[Field], anchor: str = "t") -> str:
        texts = (_cell(cell, widths[place], place == 0, anchor) for place, cell in enumerate(cells))
        return " & ".join(texts) + r" \\"

    yield from (f"\\begin{{tabular}}{{l{'r' * (len(widths) - 1)}}}", "\\toprule")
    yield line([Field(cell.text) for cell in table[0]], "b")
    if any(cell.aside for cell in table[0]):
        yield line([Field(cell.aside) for cell in table[0]])
    yield from ("\\midrule", *map(line, table[1:]), "\\bottomrule", "\\end{tabular}")


def _body(sections: list[Section]) -> Iterator[str]:
    floats = 0
    for title, text, table, _ in sections:
        if not table:
            yield f"\n{{\\raggedright\\noindent\\textbf{{{_escape(title)}}}\\par"
            for line in text.splitlines():
                shown = _escape(line)
                shown = shown.replace("Caution:", r"\textbf{Caution:}", 1) if is_caution(line) else shown
                yield f"\\smallskip\\noindent{{}}{shown}\\par"
            yield "}\\medskip"
            continue
        for part, (page, size) in enumerate(_pages(table, f"{title}. {text}")):
            caption = _escape(f"{title}, continued." if part else f"{title}. {text}")
            yield "\n\\begin{table*}[!htp]" + "\\addtocounter{table}{-1}" * bool(part)
            yield f"\\caption{{{caption}}}\\smallskip"
            yield f"\\centering\\{size}\\setlength\\tabcolsep{{{_GAP // 2}pt}}"
            yield from (*_tabular(page), "\\end{table*}")
            floats += 1
            yield from ["\\clearpage"] if floats % _FLOATS_AT_A_TIME == 0 else []  # LaTeX holds only so many


def write_latex(sections: list[Section]) -> Iterator[str]:
    body = list(_body(sections))
    yield _OPENING
    yield from [_LETTER] if any("\\fwaxletter" in line for line in body) else []
    yield from (*body, "\n\\fwaxend")
