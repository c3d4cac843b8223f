"""Works out what each column of a table holds, from its headings and its cells."""

import itertools
import re
from dataclasses import dataclass, field

from fwax.experiments._reading import words
from fwax.experiments._reading.entries import is_blank, parse_entry
from fwax.experiments._reading.grid import Block, filled
from fwax.experiments._results import MEASURES

_ROWS_SAMPLED = 2000
_STARTS_AS_NUMBER = re.compile(r"[$(<>≈~*\s]*(\\\w+\{)?[-+−]?\.?\d(?!\d*\s*[+=-]?/)")
_RESULTS = ("value", "mean", "median", "best")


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
    factor: float = 1.0


@dataclass
class Layout:
    """`keys` has the places of the function, algorithm, statistic, measure, run, evaluations, step and dim.

    `names` is the key that the headings supply, if any. `others` are the places of the columns left over.
    """

    titles: list[str]
    keys: dict[str, int] = field(default_factory=dict)
    results: list[Column] = field(default_factory=list)
    others: list[int] = field(default_factory=list)
    names: str = ""
    second: str = "std"  # what follows a mean, where no heading says
    run_parts: list[int] = field(default_factory=list)  # more columns that number the runs, such as a seed


def read_layout(block: Block) -> Layout:
    stride = 1 + len(block.rows) // _ROWS_SAMPLED
    sample = [cells for _, cells in block.rows[:50] + block.rows[50::stride] if filled(cells) > 1]
    width = max(place for cells in block.header for place, cell in enumerate(cells, 1) if cell)
    # A last heading may span columns that have none of their own.
    width = max(width, min(len(block.header[-1]), width + 1)) if _spans(sample, width) else width
    stacks = [[cells[place] if place < len(cells) else "" for cells in block.header] for place in range(width)]
    contents = [[cells[place] for cells in sample if place < len(cells) and cells[place]] for place in range(width)]
    layout = Layout([" ".join(filter(None, stack)) for stack in stacks])
    _find_keys(layout, stacks, contents, sample)

    free = [place for place in range(width) if place not in layout.keys.values() and place not in layout.others]
    for before, place in itertools.pairwise(free):
        for level in range(len(block.header) - 1):  # an upper heading spans the columns up to the next
            if not stacks[place][level] and stacks[place][:level] == stacks[before][:level]:
                stacks[place][level] = stacks[before][level]
    for place in free:
        column = _column(place, [words.plain_name(text) for text in stacks[place] if text])
        layout.titles[place] = column.title
        if contents[place] or column.title:
            word, cells = words.word_of(column.title), contents[place]
            # Cells that start like numbers are results, so that a form which is not understood is refused.
            is_result = _is_numeric(cells) or (cells and all(map(_STARTS_AS_NUMBER.match, cells))) or not cells
            is_aside = word in words.ASIDES or word in words.WEAK_KEYS[1:]
            if (is_result or (column.statistic and not column.name)) and not is_aside:
                layout.results.append(column)
            else:
                layout.others.append(place)
    _doubt_statistics(layout.results)
    if {"function", "algorithm"} <= layout.keys.keys():
        _settle_long(layout)
    else:
        _settle_wide(layout, contents)
    return layout


def _doubt_statistics(columns: list[Column]) -> None:
    """Beside runs, n and σ are settings. "Std. error" is a standard error, unless the means are "Mean error"."""
    titles = {words.word_of(column.title) for column in columns}
    statistics = {column.statistic for column in columns}
    for column in columns:
        word = words.word_of(column.title)
        is_setting = word in ("n", "σ", "μ", "var") and "value" in statistics
        if is_setting or (word == "h" and titles & {"p", "pvalue"}):  # MATLAB's tests give p and h
            column.name, column.statistic = "", "unused"
        elif word == "stderror" and not titles & {"meanerror", "avgerror", "averageerror"}:
            column.statistic = "se"


def _spans(sample: list[list[str]], width: int) -> bool:
    """Whether the column after the last heading holds marks of significance."""
    cells = [row[width] for row in sample if len(row) > width and row[width]]
    return bool(cells) and all(map(words.is_summary, cells))


def _is_numeric(cells: list[str]) -> bool:
    return any(not is_blank(cell) and parse_entry(cell) for cell in cells)


def _find_keys(layout: Layout, stacks: list[list[str]], contents: list[list[str]], sample: list[list[str]]) -> None:
    keys = layout.keys
    for place, (stack, cells) in enumerate(zip(stacks, contents, strict=True)):
        title = next((text for text in reversed(stack) if text), "")
        title = next((text for text in stack if words.key_of(text)), title) if is_blank(title) else title
        key, labels = words.key_of(title), set(cells)
        if labels and labels <= set(MEASURES) and words.word_of(title) == "measure":
            key = "measure"
        elif key not in ("function", "algorithm") and _labels_rows(cells):
            key = "statistic"
        elif len(title) == 1 and key in ("dim", "function") and not _fits(key, keys, cells):
            key = ""  # algorithms named A to F
        elif key in ("evaluations", "step") and len([text for text in stack if text]) > 1:
            key = ""
        if key in ("function", "algorithm") and key in keys:
            # Of a number and a name, the number matches other tables.
            if key == "algorithm" or _is_numbered(cells) == _is_numbered(contents[keys[key]]):
                twice = f"{layout.titles[keys[key]]} and {layout.titles[place]}"
                raise ValueError(f"the columns {twice} mean the same; rename or remove one")
            layout.others.append(keys[key] if _is_numbered(cells) else place)
            keys[key] = place if _is_numbered(cells) else keys[key]
        elif key in keys:
            layout.run_parts += [place] if key == "run" else []
            layout.others.append(place)
        elif key:
            keys[key] = place
    if {"function", "algorithm"} <= keys.keys():
        return
    first = next((place for place, cells in enumerate(contents) if cells), 0)
    weak = words.word_of(layout.titles[first]) in words.WEAK_KEYS
    if keys.get("run") == first and weak and "function" not in keys:  # "Instance"
        del keys["run"]
    if first not in keys.values():
        is_label = _is_numbered(contents[first]) if weak else False
        if "function" not in keys and (is_label or not _is_numeric(contents[first])):
            keys["function"] = first
        elif "function" in keys and weak and is_label and keys["function"] > first:
            layout.others.append(first)


def _labels_rows(cells: list[str]) -> bool:
    """Whether statistics name the rows. A last row named "Mean" does not make it so."""
    meanings = [words.split_pair(cell)[1] or words.statistic_of(cell) for cell in cells]
    distinct = set(meanings)
    telling = distinct & {"mean", "std", "median"} or (distinct & {"best", "value"} and len(distinct - {""}) > 1)
    return bool(telling) and not _is_numeric(cells) and 3 * sum(map(bool, meanings)) > len(cells)


def _fits(key: str, keys: dict[str, int], cells: list[str]) -> bool:
    if key == "function":
        return "function" not in keys and not ("algorithm" in keys and not _is_numbered(cells) and _is_numeric(cells))
    return all(cell.isdecimal() or words.is_dimension(cell) for cell in cells)


def _is_numbered(cells: list[str]) -> bool:
    return 2 * sum(words.function_name(cell).isdecimal() for cell in cells) >= len(cells) > 0


def _column(place: int, stack: list[str]) -> Column:
    stack = stack[:1] + [text for text in stack[1:] if not _is_unit(text)]
    column = Column(place, " ".join(stack))
    for heading in stack:
        text, factor = words.split_factor(heading)
        name, first, second = words.split_pair(text)
        column.factor *= factor
        if first:
            column.name, column.statistic, column.second = f"{column.name} {name}".strip(), first, second
        elif words.is_dimension(text):
            column.dim = words.dimension_in(text)
        elif words.run_of(text):
            column.run, column.statistic = words.run_of(text), "value"
        elif (statistic := words.statistic_of(text)) and not _is_algorithm(text):
            column.statistic = column.statistic or statistic if statistic == "value" else statistic
            column.dim = column.dim or words.dimension_in(text)
        elif len(stack) > 1 and words.is_lettered_function(text):
            column.function = text
        elif not words.key_of(text) or len(stack) == 1 or len(text) == 1:
            column.name = f"{column.name} {text}".strip()
    return column


def _is_unit(text: str) -> bool:
    return is_blank(text) or (text[0] in "([" and words.split_factor(text)[1] == 1)


def _is_algorithm(text: str) -> bool:
    """Whether a heading such as "Mean (DE)" or "Y" may be more than a statistic."""
    name = words.split_statistic(text)[0] if "(" in text else ""
    return (name[:1].isupper() and not words.is_dimension(name)) or text.lower() in ("h", "y")


def _settle_long(layout: Layout) -> None:
    """Each row is one algorithm on one function, so a heading is a statistic, or nothing that is known."""
    for column in layout.results:
        column.statistic = column.statistic or words.statistic_of(column.name)
    known = [column for column in layout.results if column.statistic or column.dim]
    if "statistic" in layout.keys and not known and len(layout.results) == 1:
        known = layout.results
    elif not known and _counts_runs(layout.results):
        known = layout.results
        for column in known:
            column.run, column.statistic = column.name, "value"
    layout.others += [column.place for column in layout.results if column not in known or column.statistic == "unused"]
    layout.results = [column for column in known if column.statistic != "unused"]
    for column in layout.results:
        column.name = ""
    _require_distinct(layout.results)
    if not any(column.statistic in (*_RESULTS, "") for column in layout.results):
        raise ValueError(
            f"it has neither an error nor a mean column, only {', '.join(filter(None, layout.titles))}; "
            "head the results 'error' if each row is a run, or 'mean'"
        )


def _counts_runs(columns: list[Column]) -> bool:
    return len(columns) > 2 and [column.name for column in columns] == [str(n) for n in range(1, len(columns) + 1)]


def _settle_wide(layout: Layout, contents: list[list[str]]) -> None:
    """The headings name the algorithms or the functions, unless the table is of one algorithm or one function."""
    columns, keys = layout.results, layout.keys
    if "function" in keys and _counts_runs(columns):
        for column in columns:
            column.run, column.statistic, column.name = column.name, "value", ""
    _split_compounds(columns)
    if any(not column.name and column.statistic == "mean" for column in columns[:1]) and len(columns) > 1:
        _drop_names_beside_statistics(layout)
    _attach_statistics(layout)
    _require_distinct(layout.results)
    if not layout.results:
        raise ValueError(f"no column holds numbers; its headings are {', '.join(filter(None, layout.titles))}")

    names = [column.name for column in layout.results if column.name]
    side = next((key for key in ("function", "algorithm") if key in keys), "")
    if not names:
        return
    labels = contents[keys[side]] if side else []
    if any(column.function for column in layout.results):
        layout.names = "algorithm"
    elif all(map(words.is_lettered_function, names)) and not any(map(words.is_lettered_function, labels)):
        layout.names = "function"
    elif _is_numbered(labels) and (side == "function" or any(map(words.is_lettered_function, labels))):
        layout.names = "algorithm"
    elif any(map(words.is_common_algorithm, names)) != any(map(words.is_common_algorithm, labels)):
        layout.names = "algorithm" if any(map(words.is_common_algorithm, names)) else "function"
    else:
        layout.names = "function" if side == "algorithm" else "algorithm"
    if side == layout.names:  # the corner names the headings, not the rows
        keys["algorithm" if side == "function" else "function"] = keys.pop(side)


def _split_compounds(columns: list[Column]) -> None:
    """Reads "DE mean" and "DE std". An algorithm may be named "DE-best", so other statistics need a mean too."""
    parts = {column.place: words.split_statistic(column.name) for column in columns if not column.statistic}
    averaged = {name for name, statistic in parts.values() if statistic in ("mean", "median", "value")}
    bare = {column.name for column in columns}
    for column in columns:
        name, statistic = parts.get(column.place, ("", ""))
        if name in averaged or (name and name in bare and statistic in ("std", "se", "variance", "unused")):
            column.name, column.statistic = name, statistic


def _drop_names_beside_statistics(layout: Layout) -> None:
    """A table that starts with a bare mean is of one algorithm; a heading over another mean has slipped."""
    if named := [column for column in layout.results if column.name and column.statistic == "mean"]:
        raise ValueError(
            f"the first mean has no name above it, and {named[0].title!r} has; put each name over its first column"
        )
    layout.others += [column.place for column in layout.results if column.name]
    layout.results = [column for column in layout.results if not column.name]


def _attach_statistics(layout: Layout) -> None:
    """In "DE, Std, PSO, Std" a deviation, or a column with no heading, belongs to the name before it."""
    if not any(column.name for column in layout.results):
        return
    kept: list[Column] = []
    for column in layout.results:
        last = kept[-1] if kept else None
        follows = last and last.place == column.place - 1 and last.statistic in ("", "mean")
        if last and follows and not column.name and column.statistic in ("std", "se", "variance"):
            column.name = last.name
        elif not column.title:
            raise ValueError(f"column {column.place + 1} has numbers and no heading; give it one, such as Std")
        if column.name and not (words.is_summary(column.name) and not column.statistic and len(column.name) > 3):
            kept.append(column)
        else:
            layout.others.append(column.place)
    layout.results = kept


def _require_distinct(columns: list[Column]) -> None:
    seen: dict[tuple[str, ...], Column] = {}
    for column in (column for column in columns if column.statistic not in ("unused", "best")):
        meaning = (words.folded(column.name), column.statistic, column.run, column.dim, column.function)
        if (first := seen.setdefault(meaning, column)) is not column:
            raise ValueError(f"the columns {first.title} and {column.title} mean the same; rename or remove one")
