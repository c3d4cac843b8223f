"""Says which statistic each number in a printed cell is."""

import re

from fwax.experiments._reading import words
from fwax.experiments._reading.columns import Column, Layout
from fwax.experiments._reading.entries import Entry, is_blank
from fwax.experiments._reading.records import Account
from fwax.experiments._reading.rows import Line

_PLACE = re.compile(r"[1-9]\d?([.,][05])?")
_OPTIONAL = ("violation", "std", "se", "variance", "runs", "feasible")
_ROLES = {"std": "standard deviations", "se": "standard errors", "unused": "other statistics, and left out"}


def brackets_hold_ranks(layout: Layout, table: list[list[Entry | None]]) -> bool:
    """Whether the numbers in brackets are places from 1 to the number of algorithms, and no heading says otherwise."""
    bracketed = [entry.bracketed for column in table for entry in column if entry and entry.bracketed]
    if not bracketed or any(column.second for column in layout.results):
        return False
    most = len(layout.results) if layout.names == "algorithm" else len(table[0])
    return all(_PLACE.fullmatch(text) and float(text.replace(",", ".")) <= most for text in bracketed) and any(
        float(text.replace(",", ".")) < 2 for text in bracketed
    )


def numbers_in(
    column: Column, line: Line, entry: Entry | None, ranked: bool, layout: Layout, account: Account
) -> list[tuple[str, str]]:
    """The statistics in one cell, each with its text. If `ranked`, a number in brackets is a rank."""
    statistic, second, cell = column.statistic, column.second, line.cells[column.place]
    if line.statistic and statistic in ("", "value"):
        _, first, row_second = words.split_pair(line.statistic)
        statistic, second = first or words.statistic_of(line.statistic) or "unused", row_second or second
    if statistic == "unused":
        account.remarks["Rows left out" if line.statistic else "Columns left out"].append(
            line.statistic or column.title
        )
        return []
    if entry is None:
        # Only among rows of runs is a blank an error, since leaving out a failed run would flatter the rest.
        if not is_blank(cell) or (statistic == "value" and not column.run and not layout.names):
            raise ValueError(
                f"{cell!r} is not a number; correct it, write inf for a run that failed, or remove the row"
            )
        if statistic not in _OPTIONAL:
            account.cautions["numbers are missing on lines"].append(str(line.number))
        return []
    if entry.marked:
        account.remarks["Marks of significance, replaced by this report's tests, in"].append(column.title)
    if entry.bracketed and (ranked or entry.spread):
        account.remarks["Numbers in brackets, read as ranks and left out, in"].append(column.title)
    spread = entry.spread or ("" if ranked else entry.bracketed)
    if not entry.number:
        if statistic not in ("std", "se", "variance"):
            raise ValueError(f"{cell!r} has a deviation and no mean; correct it")
        return [(statistic, spread)] if spread else []
    if not spread:
        return [(statistic, entry.number)]

    statistic = "mean" if statistic in ("", "value") else statistic
    second = second or (layout.second if statistic == "mean" else "unused")
    _check_spread(entry, cell, line, account)
    where = "after ±" if entry.spread else "in brackets"
    account.remarks[f"Numbers {where}, read as {_ROLES.get(second, f'the {second}')}, in"].append(column.title)
    return [(statistic, entry.number), *[(second, spread)] * (second != "unused")]


def _check_spread(entry: Entry, cell: str, line: Line, account: Account) -> None:
    """Physicists write 1.2 ± 0.3e-5 for (1.2 ± 0.3)e-5, and 1.234(5) for 1.234 ± 0.005."""
    if "e" in entry.number.lower() or not entry.number.strip("-+0., "):
        return
    if re.search(r"^0?[.,]0*[1-9]\d*[eE]", entry.spread) or (entry.spread and re.search(r"(×|x|times)\s*10", cell)):
        raise ValueError(f"in {cell!r} the power of ten may be the mean's too; give each number its own")
    if re.search(r"[.,]\d+\([1-9]\d?\)", cell):
        account.cautions["a number such as 1.234(5) was read as 1.234 ± 5, on lines"].append(str(line.number))
