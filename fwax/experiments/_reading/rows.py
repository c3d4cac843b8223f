"""Tells a table's rows of results from its summaries and section titles, and fills in merged cells."""

import re
from typing import NamedTuple

from fwax._storage.spreadsheets import Row
from fwax.experiments._reading import words
from fwax.experiments._reading.columns import Layout
from fwax.experiments._reading.entries import parse_entry
from fwax.experiments._reading.grid import Block, filled
from fwax.experiments._reading.records import Account

_NAMES = ("function", "algorithm", "dim")
_TALLY = re.compile(r"\d+\s*[+=−-]?\s*/\s*\d+\s*[+=−-]?(\s*/\s*\d+\s*[+=−-]?)?")


class Line(NamedTuple):
    """A row of results, with its merged cells filled in. `section` is the text of the last row that stood alone."""

    number: int
    cells: list[str]
    statistic: str
    section: str


def read_lines(block: Block, layout: Layout, section: str, account: Account) -> tuple[list[Line], str]:
    """The rows that hold results, and the section in which the table ends."""
    keys, width = layout.keys, len(layout.titles)
    names = sorted(keys[key] for key in (*_NAMES, "run") if key in keys)
    side = keys.get("function", keys.get("algorithm"))
    is_long, summaries = {"function", "algorithm"} <= keys.keys(), _summary_labels(block, layout, account)
    runs = {cells[keys["run"]] for _, cells in block.rows if len(cells) > keys["run"]} if "run" in keys else set()
    statistics = {text for text in runs if not text.isdecimal() and words.statistic_of(text)}
    lines, last = [], [""] * width
    for number, cells in _with_labels_first(block.rows, layout):
        if filled(cells) == 1 and not any(c.place < len(cells) and cells[c.place] for c in layout.results):
            section = next(filter(None, cells))
            account.remarks["Rows with no results"].append(section)
            if side is not None and len(cells) > side and cells[side]:
                last = [*last[:side], section, *last[side + 1 :]]
            continue
        label = cells[side] if side is not None and side < len(cells) else ""
        statistic = cells[keys["statistic"]] if keys.get("statistic", width) < min(width, len(cells)) else ""
        if not statistic and keys.get("run", width) < min(width, len(cells)) and cells[keys["run"]] in statistics:
            statistic = cells[keys["run"]]
        if side is not None and "statistic" not in keys and last[side] and not is_long and not statistic:
            label, statistic = _statistic_below(label, cells, layout, starts=last[side] == section)
            cells = [*cells[:side], label, *cells[side + 1 :]]
        if label in summaries or (not label and _sums_up(cells, layout, statistic, last, summaries)):
            account.remarks["Summary rows, left out"].append(label or statistic or next(filter(None, cells)))
            if label and side is not None:
                last = [*last[:side], label, *last[side + 1 :]]
            continue
        if len(cells) != width:
            if any(cells[width:]) or len(cells) <= max(column.place for column in layout.results):
                cure = "quote any cell that holds the separator" if len(cells) > width else "complete or remove the row"
                cure = (
                    "a space in a name splits it, so put tabs or commas between the cells" if block.by_spaces else cure
                )
                raise ValueError(f"line {number}: {len(cells)} cells under {width} headings; {cure}")
            cells = (cells + [""] * width)[:width]
        for place in names:
            if not cells[place]:
                _fill_from_above(cells, last, place, names, layout, statistic, number)
                account.remarks["Blank cells filled from above in"].append(layout.titles[place] or "the first column")
        lines.append(Line(number, cells, statistic, section))
        last = cells
    return lines, section


def _with_labels_first(rows: list[Row], layout: Layout) -> list[Row]:
    """A name that is centred beside its rows of statistics moves up to the first of them."""
    side, at = layout.keys.get("function", layout.keys.get("algorithm")), layout.keys.get("statistic")
    if side is None or at is None or any(len(cells) <= max(side, at) for _, cells in rows[:1]) or rows[0][1][side]:
        return rows
    start = 0
    for index, (_, cells) in enumerate(rows):
        if cells[at : at + 1] == [rows[0][1][at]]:
            start = index
        elif len(cells) > max(side, at) and cells[side] and not rows[start][1][side]:
            rows[start][1][side], cells[side] = cells[side], ""
    return rows


def _summary_labels(block: Block, layout: Layout, account: Account) -> set[str]:
    """Labels such as "Average rank", and that of any last row whose numbers can only be average ranks."""
    side = layout.keys.get("function", layout.keys.get("algorithm"))
    if side is None:
        return set()
    rows = (cells for _, cells in block.rows if len(cells) > side and cells[side] and filled(cells) > 1)
    if (run := layout.keys.get("run")) is not None:  # a numbered run is no summary, whatever its function is called
        rows = (cells for cells in rows if not (len(cells) > run and cells[run].isdecimal()))
    last_rows = {cells[side]: cells for cells in rows}
    found = set(filter(words.is_summary, last_rows))
    if layout.names != "algorithm":
        return found
    labels = [label for label in last_rows if label not in found]
    named = [label for label in labels if not words.function_name(label).isdecimal()]
    while len(labels) > 1 and labels[-1] in named and _holds_ranks(last_rows[labels[-1]], layout):
        account.cautions["this row was taken for average ranks, and left out:"].append(labels[-1])
        found.add(named.pop())
        labels.pop()
    if named and len(named) < len(labels) and labels[-len(named) :] == named:
        account.cautions["these rows follow the numbered functions, and were taken for functions too:"] += named
    return found


def _holds_ranks(cells: list[str], layout: Layout) -> bool:
    texts = [cells[column.place] for column in layout.results if column.place < len(cells) and cells[column.place]]
    if len(texts) < 2 or not all(re.fullmatch(r"\d\d?([.,]\d+)?", text) for text in texts):
        return False
    ranks, count = [float(text.replace(",", ".")) for text in texts], len(texts)
    # Two or three whole numbers could as well be results.
    is_plain = count < 4 and all(map(float.is_integer, ranks))
    return not is_plain and min(ranks) >= 1 and abs(sum(ranks) - count * (count + 1) / 2) < 0.01 * count


def _sums_up(cells: list[str], layout: Layout, statistic: str, last: list[str], summaries: set[str]) -> bool:
    """Whether a row with no label of its own is a summary, or goes on with one."""
    side = layout.keys.get("function", layout.keys.get("algorithm"))
    if side is not None and last[side] in summaries:
        return True
    labels = [cells[place] for place in layout.others if place < len(cells)]
    if not statistic and any(map(words.is_summary, labels)) and layout.names:
        return True
    return any(map(_TALLY.fullmatch, cells)) or (words.is_summary(statistic) and not words.statistic_of(statistic))


def _statistic_below(label: str, cells: list[str], layout: Layout, starts: bool) -> tuple[str, str]:
    """A row may go on with the function above it, as "Std" or as numbers in brackets do. Gives (label, statistic)."""
    meaning = words.statistic_of(label)
    if meaning in ("std", "variance") or (starts and meaning):
        return "", label
    if not label:
        entries = [parse_entry(cells[c.place]) for c in layout.results if c.place < len(cells) and cells[c.place]]
        if entries and all(entry and not entry.number for entry in entries):
            return "", "std"
    return label, ""


def _fill_from_above(
    cells: list[str], last: list[str], place: int, names: list[int], layout: Layout, statistic: str, number: int
) -> None:
    """A merged cell is blank on all its rows but the first, and so is each name to its left."""
    key = next(key for key, at in layout.keys.items() if at == place)
    nested = all(cells[left] == last[left] for left in names if left < place)
    told_apart = statistic or place != names[-1] or {"evaluations", "step"} & layout.keys.keys()
    if last[place] and nested and (told_apart or (key == "dim" and place == names[0])):
        cells[place] = last[place]
    elif key in ("function", "algorithm"):
        hint = ", or if the row holds deviations, label it Std" if layout.names and last[place] else " on every row"
        raise ValueError(f"line {number}: the {key} is blank; fill it in{hint}")
