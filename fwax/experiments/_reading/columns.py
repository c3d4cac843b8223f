"""Works out what each column of a table holds, from its headings and its cells."""

import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

from fwax._storage.spreadsheets import is_missing
from fwax.experiments._reading import words
from fwax.experiments._reading.entries import parse_entry
from fwax.experiments._reading.grid import Block, filled
from fwax.experiments._results import MEASURES

# What a column holds is judged from about this many of its rows.
_ROWS_SAMPLED = 2000
_STARTS_AS_NUMBER = re.compile(r"[$(<>≈~*\s]*(\\\w+\{)?[-+−]?\.?\d(?!\d*\s*[+=-]?/)")


@dataclass
class Column:
    """A column of results, with what its headings say of all its cells. Any part may be empty."""

    place: int
    title: str
    name: str = ""
    statistic: str = ""
    run: str = ""
    dim: str = ""
    function: str = ""
    second: str = ""  # the statistic after ± or in brackets


class Layout(NamedTuple):
    """`keys` has the places of the function, algorithm, statistic, measure, run, evaluations, step and dim.

    `names` is the key that the headings supply, if any.
    """

    titles: list[str]
    keys: dict[str, int]
    results: list[Column]
    names: str


def read_layout(block: Block) -> Layout:
    stride, width = 1 + len(block.rows) // _ROWS_SAMPLED, max(map(len, block.header))
    sample = [row.cells for row in block.rows[:50] + block.rows[50::stride] if filled(row.cells) > 1]
    stacks = [list(map(words.plain_name, stack)) for stack in itertools.zip_longest(*block.header, fillvalue="")]
    contents = [[cells[place] for cells in sample if place < len(cells) and cells[place]] for place in range(width)]
    titles, keys = [" ".join(filter(None, stack)) for stack in stacks], _keys(stacks, contents)
    is_long, before, columns = {"function", "algorithm"} <= keys.keys(), [""] * len(block.header), []
    for place in (place for place in range(width) if place not in keys.values()):
        stack, cells = stacks[place], contents[place]
        for level in range(len(stack) - 1):  # an upper heading spans the columns up to the next
            stack[level] = stack[level] or (before[level] if stack[:level] == before[:level] else "")
        column, before = _column(place, list(filter(None, stack))), stack
        # Cells that start like numbers are results, so that a form which is not understood is refused.
        is_result = _is_numeric(cells) or all(map(_STARTS_AS_NUMBER.match, cells)) or not column.name
        is_label = column.title and words.word_of(column.title) in words.WEAK_KEYS
        if is_result and not is_label and (column.title or (_is_numeric(cells) and not is_long)):
            columns.append(column)
    if len(columns) > 2 and "function" in keys and all(c.name == str(n) for n, c in enumerate(columns, 1)):
        columns = [Column(column.place, column.title, statistic="value", run=column.name) for column in columns]
    columns = _of_long_table(columns, "statistic" in keys) if is_long else _of_wide_table(columns)
    layout = Layout(titles, keys, [column for column in columns if column.statistic != "unused"], "")
    _require_usable(layout)
    return _oriented(layout, contents) if any(column.name for column in layout.results) else layout


def _is_numeric(cells: list[str]) -> bool:
    return any(not is_missing(cell) and parse_entry(cell) for cell in cells)


def _is_numbered(cells: list[str]) -> bool:
    return 2 * sum(words.function_name(cell).isdecimal() for cell in cells) >= len(cells) > 0


def _keys(stacks: list[list[str]], contents: list[list[str]]) -> dict[str, int]:
    keys: dict[str, int] = {}
    for place, (stack, cells) in enumerate(zip(stacks, contents, strict=True)):
        title = next((text for text in reversed(stack) if words.key_of(text)), "")
        key = words.key_of(title) if words.key_of(title) != "measure" or set(cells) <= set(MEASURES) else ""
        are_sizes = all(cell.isdecimal() or words.DIMENSION.fullmatch(cell) for cell in cells)
        if key not in ("function", "algorithm", "measure") and _labels_rows(cells):
            key = "statistic"
        elif len(title) == 1 and (key in keys or not (_is_numbered(cells) if key == "function" else are_sizes)):
            key = ""  # algorithms named A to F
        if key in ("function", "algorithm") and key in keys:
            if key == "algorithm" or _is_numbered(cells) == _is_numbered(contents[keys[key]]):
                raise ValueError(f"two columns name the {key}; remove one, or put tables under each other")
            keys[key] = place if _is_numbered(cells) else keys[key]  # a number matches other tables, a name may not
        elif key:
            keys.setdefault(key, place)
    is_weak = words.word_of(" ".join(stacks[0])) in words.WEAK_KEYS
    if "function" not in keys and is_weak and keys.get("run") == 0:  # "Instance"
        del keys["run"]
    is_label = not _is_numeric(contents[0]) or (is_weak and _is_numbered(contents[0]))
    return {"function": 0, **keys} if is_label and 0 not in keys.values() else keys


def _labels_rows(cells: list[str]) -> bool:
    """Whether statistics name the rows. A last row named "Mean" does not make it so."""
    meanings = [words.split_pair(cell)[1] or words.statistic_of(cell) for cell in cells]
    distinct = set(meanings) - {""}
    telling = distinct & {"mean", "std", "median"} or (distinct & {"best", "value"} and len(distinct) > 1)
    return bool(telling) and not _is_numeric(cells) and 3 * sum(map(bool, meanings)) > len(cells)


def _column(place: int, stack: list[str]) -> Column:
    column = Column(place, " ".join(stack))
    require_no_factor(column.title)
    for text in stack[:1] + [text for text in stack[1:] if not is_missing(text) and text[0] not in "(["]:  # no units
        name, first, second = words.split_pair(text)
        inner = words.split_statistic(text)[0] if "(" in text else ""
        if first:
            column.name, column.statistic, column.second = f"{column.name} {name}".strip(), first, second
        elif words.DIMENSION.fullmatch(text):
            column.dim = words.dimension_in(text)
        elif run := re.fullmatch(r"(?:run|trial|rep|seed|r)(\d+)", words.word_of(text)):
            column.run, column.statistic = run[1], "value"
        elif (statistic := words.statistic_of(text)) and (words.dimension_in(inner) or not inner[:1].isupper()):
            column.statistic = column.statistic or statistic if statistic == "value" else statistic
            column.dim = column.dim or words.dimension_in(text)
        elif len(stack) > 1 and words.is_lettered_function(text):
            column.function = text
        else:
            column.name = f"{column.name} {text}".strip()
    return column


def require_no_factor(label: str) -> None:
    if re.search(r"[(\[]\s*[×x*]\s*(10|1[eE])", label):
        raise ValueError(f"{label!r} puts a power of ten on its numbers; write them in full")


def _of_long_table(columns: list[Column], has_labelled_rows: bool) -> list[Column]:
    """A heading is a statistic, or else a setting. So are n and σ beside runs."""
    for column in columns:
        column.name, column.statistic = "", column.statistic or words.statistic_of(column.name)
    has_runs = any(column.statistic == "value" for column in columns)
    columns = [c for c in columns if not (has_runs and words.word_of(c.title) in ("n", "σ", "μ", "var"))]
    known = [column for column in columns if column.statistic or column.dim]
    return columns if has_labelled_rows and len(columns) == 1 else known


def _of_wide_table(columns: list[Column]) -> list[Column]:
    """Reads "DE mean, DE std" and "DE, Std". An algorithm may be named "DE-best", so other statistics need a mean."""
    parts = [("", "") if column.statistic else words.split_statistic(column.name) for column in columns]
    averaged = {name for name, statistic in parts if statistic in ("mean", "median", "value")}
    bare = {column.name for column in columns} - {""}
    for column, (name, statistic) in zip(columns, parts, strict=True):
        if name in averaged or (name in bare and statistic in (*words.SPREADS, "unused")):
            column.name, column.statistic = name, statistic
    if not any(column.name for column in columns):
        return columns
    if any(column.statistic == "mean" and not column.name for column in columns[:1]):
        raise ValueError("the first mean has no name above it, and others have; put each name over its first column")
    for before, column in itertools.pairwise(columns):
        if not column.name and column.statistic in words.SPREADS and before.statistic in ("", "mean"):
            column.name = before.name
        elif column.title == "h" and words.word_of(before.title) in ("p", "pvalue"):  # MATLAB's tests give both
            column.name = ""
    if untitled := [column.place + 1 for column in columns if not column.title]:
        raise ValueError(f"column {untitled[0]} has numbers and no heading; give it one, such as Std")
    return [c for c in columns if c.name and (c.statistic or len(c.name) < 4 or not words.is_summary(c.name))]


def _require_usable(layout: Layout) -> None:
    if not any(column.statistic in ("value", "mean", "median", "best", "") for column in layout.results):
        raise ValueError(
            f"it has neither an error nor a mean column, only {', '.join(filter(None, layout.titles))}; "
            "head the results 'error' if each row is a run, or 'mean'"
        )
    if any(words.word_of(column.title) == "meanerror" for column in layout.results):
        for column in layout.results:  # "Std. error" is then the deviation of the error
            column.statistic = "std" if words.word_of(column.title) == "stderror" else column.statistic
    seen: dict[tuple[str, ...], Column] = {}
    for column in layout.results:
        meaning = (words.folded(column.name), column.statistic, column.run, column.dim, column.function)
        if (first := seen.setdefault(meaning, column)) is not column and column.statistic != "best":
            raise ValueError(f"the columns {first.title} and {column.title} mean the same; rename or remove one")


def _oriented(layout: Layout, contents: list[list[str]]) -> Layout:
    """Names such as F1 or GFWA show which way round a table is. Failing those, its corner names the rows."""
    keys, names = layout.keys, [column.name for column in layout.results]
    side = next((key for key in ("function", "algorithm") if key in keys), "")
    labels, has_functions = contents[keys[side]] if side else [], any(column.function for column in layout.results)
    is_known = [any(map(words.ALGORITHM.fullmatch, texts)) for texts in (names, labels)]
    if has_functions or any(map(words.is_lettered_function, labels)):
        across = "algorithm"
    elif all(map(words.is_lettered_function, names)):
        across = "function"
    elif is_known[0] != is_known[1]:
        across = "algorithm" if is_known[0] else "function"
    elif side and not layout.titles[keys[side]] and not _is_numbered(labels):
        raise ValueError("its rows may be functions or algorithms; head the first column 'function' or 'algorithm'")
    else:
        across = "function" if side == "algorithm" else "algorithm"
    if side == across and not has_functions:  # the corner names the headings, not the rows
        keys["algorithm" if side == "function" else "function"] = keys.pop(side)
    return layout._replace(names=across)
