"""Turns the rows of a table into records."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path

from fwax._storage.spreadsheets import NumberReader, Row, Sheet, is_missing, number_reader, open_sheets, require_small
from fwax.experiments._reading import words
from fwax.experiments._reading.columns import Column, read_layout, require_no_factor
from fwax.experiments._reading.entries import AMBIGUOUS, Entry, parse_entry, without_typesetting
from fwax.experiments._reading.grid import SEPARATORS, Block, blocks_of, filled, is_header, split
from fwax.experiments._reading.records import Origin, Reading, Record

_HIGHER_IS_BETTER = re.compile(r"(?i)accuracy|higher is better|larger is better|maximi[sz]|reward|profit|hypervolume")
_STANDARD_ERRORS = re.compile(r"(?i:standard errors?)|(±|\()\s*(?i:s\.?e\.?m?)\b")
_TALLY = re.compile(r"\d+\s*[+=−-]?\s*/\s*\d+\s*[+=−-]?(\s*/\s*\d+\s*[+=−-]?)?")
_ROLES = {"std": "standard deviations", "se": "standard errors", "unused": "other statistics, and left out"}

# A row of results with its merged cells filled in, the statistic that labels it, and the title of its section.
Line = tuple[Row, str, str]


def read_tables(path: Path) -> Reading:
    """Every table of a text file or a workbook."""
    require_small(path, path.stat().st_size)
    with open_sheets(path, is_header, list(SEPARATORS), split) as sheets:
        reading = Reading(path.name)
        found = [(sheet, [*sheet.above, sheet.header, *sheet.rows]) for sheet in sheets if sheet.header]
    if not found:
        first = next((" ".join(row.cells) for sheet in sheets for row in sheet.above), "")
        cause = f"has no header row that is understood; it starts with {first[:60]!r}" if first else "is empty"
        raise ValueError(
            f"{path} {cause}. It needs a column headed function, and either a column for each algorithm, or the "
            "columns algorithm and error (a row per run) or mean"
        )
    if skipped := [sheet.name for sheet in sheets if not sheet.header]:
        reading.remark("Caution: no table was found on the sheets", *skipped)
    if "1252" in sheets[0].encoding:
        reading.remark("Caution: it was read as Windows-1252. If a name looks wrong, save it as UTF-8")
    for sheet, rows in found:
        try:
            _read_sheet(reading, sheet, blocks_of(rows, sheet.separator), path.stem, several=len(found) > 1)
        except ValueError as error:
            place = f"{path}, sheet {sheet.name}" if sheet.name else str(path)
            raise ValueError(f"{place}: {error}") from None
    if not reading.records:
        raise ValueError(f"{path} has a header but no results")
    return reading


def _read_sheet(reading: Reading, sheet: Sheet, blocks: list[Block], file: str, several: bool) -> None:
    tables = [_Table(reading, block, sheet.separator) for block in blocks]
    texts = [text for table in tables for row in table.entries for entry in row if entry for text in entry[:3] if text]
    read = number_reader(texts, sheet.separator)
    form = f'Sheet "{sheet.name}"' if sheet.name else f"Split at {SEPARATORS[sheet.separator]}"
    reading.remark(f"{form}, with decimal {'points' if read.mark == '.' else 'commas'}")
    if grouped := list(filter(re.compile(rf"-?\d{{1,3}}[^{read.mark}\deE]\d{{3}}").fullmatch, texts)):
        reading.remark("Caution: the mark was taken to group thousands in", *grouped)
    title = " ".join(blocks[0].titles) if blocks else ""
    if _HIGHER_IS_BETTER.search(title):
        reading.remark("Caution: if the title means that higher is better, that takes --measure score")
    name = sheet.name if several and not words.DIMENSION.fullmatch(sheet.name) else file
    dim = words.dimension_in(sheet.name) or words.dimension_in(title) or words.dimension_in(file)
    second = "se" if _STANDARD_ERRORS.search(title) else "std"
    for table in tables:
        reading.records += table.records(read, Origin(name, name, dim), second, sheet.name * several)


class _Table:
    """One header and its rows. `entries` has the results of each row."""

    def __init__(self, reading: Reading, block: Block, separator: str) -> None:
        self._remark, self._layout = reading.remark, read_layout(block)
        keys, titles, columns = self._layout.keys, self._layout.titles, self._layout.results
        self._lines = list(self._lines_of(block, separator))
        self.entries = [[parse_entry(row.cells[column.place]) for column in columns] for row, _, _ in self._lines]
        marked = [
            (row.line, row.cells[column.place])
            for (row, _, _), entries in zip(self._lines, self.entries, strict=True)
            for column, entry in zip(columns, entries, strict=True)
            if entry and entry.marked
        ]
        if marked and all(re.fullmatch(r"[\d.,]+-", cell) for _, cell in marked):
            raise ValueError(f"line {marked[0][0]}: {marked[0][1]!r} may be negative or marked; move or remove the -")
        reading.counts_evaluations &= "step" not in keys or "evaluations" in keys
        for key, place in keys.items():
            reading.remark(f"The {key} from", titles[place] or "no heading")
        for column in columns:
            reading.remark(f"The {column.statistic or self._layout.names or 'result'} from", column.title)
        for place in self._layout.others:
            reading.remark("Columns that hold no results:", titles[place] or f"column {place + 1}")
        for title in block.titles:
            reading.remark("Title lines:", title)

    def _lines_of(self, block: Block, separator: str) -> Iterator[Line]:
        """Tells rows of results from summaries and section titles."""
        layout, keys, width = self._layout, self._layout.keys, len(self._layout.titles)
        side, results = keys.get("function", keys.get("algorithm", width)), [column.place for column in layout.results]
        above, section = [""] * (width + 1), " ".join(block.titles[-1:])
        for line, given, _ in block.rows:
            # The last cell stands in for a key that no column has.
            cells = [*given[:width], *[""] * (width - len(given)), ""]
            label, run, statistic = cells[side], cells[keys.get("run", width)], cells[keys.get("statistic", width)]
            if filled(given) == 1 and not any(cells[place] for place in results):
                section, above[side] = "".join(given), label or above[side]
                self._remark("Rows with no results:", section)
                continue
            if not statistic and not run.isdecimal() and words.statistic_of(run):
                statistic, cells[keys["run"]] = run, ""
            if not statistic and not layout.is_long and above[side]:
                meaning, entries = words.statistic_of(label), (parse_entry(cells[place]) for place in results)
                if meaning in words.SPREADS or (meaning and above[side] == section):
                    statistic, cells[side] = label, ""
                elif not label and not any(entry and entry.number for entry in entries):
                    statistic = "std"
            if not run.isdecimal() and self._sums_up(cells[side] or above[side], statistic, cells, side):
                self._remark("Summary rows, left out:", next(filter(None, given)))
                above[side] = cells[side] or above[side]
                continue
            if len(given) <= results[-1] or not all(map(words.is_summary, filter(None, given[width:]))):
                cure = "quote any cell that holds the separator" if len(given) > width else "complete or remove the row"
                cure = "a space in a name splits it, so put tabs between the cells" if separator == " " else cure
                raise ValueError(f"line {line}: {len(given)} cells under {width} headings; {cure}")
            if filled(cells) < width:
                self._fill_from_above(cells, above, bool(statistic), line)
            yield Row(line, cells), statistic, section
            above = [*cells]

    def _sums_up(self, label: str, statistic: str, cells: list[str], side: int) -> bool:
        is_tally = not cells[side] and any(map(_TALLY.fullmatch, cells))
        labels = [statistic] * (not words.statistic_of(statistic)) if statistic else cells * bool(self._layout.names)
        is_other = not cells[side] and any(words.is_summary(text) and text[0].isalpha() for text in labels)
        return words.is_summary(label) or is_tally or is_other

    def _fill_from_above(self, cells: list[str], above: list[str], has_statistic: bool, line: int) -> None:
        """A merged cell is blank on all its rows but the first, and so is each name to its left."""
        keys = self._layout.keys
        names = sorted((place, key) for key, place in keys.items() if key in ("function", "algorithm", "dim", "run"))
        for place, key in (name for name in names if not cells[name[0]] and not (has_statistic and name[1] == "run")):
            is_nested = all(cells[left] == above[left] for left, _ in names if left < place)
            is_told_apart = has_statistic or place != names[-1][0] or {"evaluations", "step"} & keys.keys()
            if above[place] and is_nested and is_told_apart:
                cells[place] = above[place]
                self._remark("Blank cells filled from above in", self._layout.titles[place] or "the first column")
            elif key in ("function", "algorithm"):
                raise ValueError(f"line {line}: the {key} is blank; fill it in, or label a row of deviations Std")

    def records(self, read: NumberReader, unstated: Origin, second: str, sheet: str) -> Iterator[Record]:
        """`unstated` has the names that no column gives, and `second` is what follows a mean where no heading says."""
        layout, keys, titles, blank = self._layout, self._layout.keys, self._layout.titles, len(self._layout.titles)
        places = [keys.get(key, blank) for key in ("algorithm", "function", "dim", "measure")]
        runs = [place for place, title in enumerate(titles) if words.key_of(title) == "run" and "run" in keys]
        others = [place for place in layout.others if place not in runs]
        moment_at, is_ranked = keys.get("evaluations", keys.get("step", blank)), self._brackets_hold_ranks()

        @functools.cache
        def origin_of(index: int, section: str, algorithm: str, function: str, dim: str, measure: str) -> Origin:
            column = layout.results[index]
            named = unstated._replace(**{layout.names: column.name} if layout.names else {})
            require_no_factor(function := function or column.function or named.function)
            dim = words.dimension_in(dim) or re.sub(r"[.,]0+$", "", dim) or column.dim or words.dimension_in(section)
            algorithm = words.plain_name(algorithm or named.algorithm)
            return Origin(algorithm, words.function_name(function), dim or unstated.dim, measure)

        @functools.cache
        def settings_of(*texts: str) -> tuple[tuple[str, str], ...]:
            return ("sheet", sheet), *zip(["section", *(titles[place] for place in others)], texts, strict=True)

        for ((line, cells, _), label, section), entries in zip(self._lines, self.entries, strict=True):
            names, run = [cells[place] for place in places], " ".join(cells[place] for place in runs).strip()
            settings = settings_of(section, *[cells[place] for place in others])
            try:
                moment = None if is_missing(cells[moment_at]) else _count(cells[moment_at], read)
                for index, (column, entry) in enumerate(zip(layout.results, entries, strict=True)):
                    origin, cell = origin_of(index, section, *names), cells[column.place]
                    for statistic, text in self._numbers(column, label, cell, entry, second, is_ranked, line):
                        statistic = "value" if run and not statistic else statistic
                        yield Record(origin, statistic, read(text), line, column.run or run, moment, settings)
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from None

    def _brackets_hold_ranks(self) -> bool:
        """Whether the numbers in brackets are places from 1 to the number of algorithms, and no heading names them."""
        texts = [entry.bracketed for row in self.entries for entry in row if entry and entry.bracketed]
        if any(c.second for c in self._layout.results) or not all(re.fullmatch(r"\d\d?([.,]5)?", t) for t in texts):
            return False
        places = [float(text.replace(",", ".")) for text in texts]
        most = len(self._layout.results) if self._layout.names == "algorithm" else len(self._lines)
        return bool(places) and 1 <= min(places) < 2 and max(places) <= most

    def _numbers(
        self, column: Column, label: str, cell: str, entry: Entry | None, second: str, is_ranked: bool, line: int
    ) -> list[tuple[str, str]]:
        """The statistics in one cell, each with its text. `label` is the statistic of its row."""
        statistic, stated = column.statistic, column.second
        if label and statistic in ("", "value"):
            _, first, row_second = words.split_pair(label)
            statistic, stated = first or words.statistic_of(label) or "unused", row_second or stated
        if statistic == "unused":
            self._remark("Rows left out:", label)
            return []
        if entry is None:
            # Only among rows of runs is a blank an error, since leaving out a failed run would flatter the rest.
            if not is_missing(cell) or (statistic == "value" and not column.run and not self._layout.names):
                raise ValueError(f"{cell!r} is not a number; correct it, write inf for a failed run, or remove the row")
            if statistic in ("", "value", "mean"):
                self._remark("Caution: numbers are missing on lines", str(line))
            return []
        if entry.marked:
            self._remark("Marks of significance, replaced by this report's tests, in", column.title)
        if entry.bracketed and (is_ranked or entry.spread):
            self._remark("Numbers in brackets, read as ranks and left out, in", column.title)
        spread = entry.spread or ("" if is_ranked else entry.bracketed)
        if not entry.number and statistic not in words.SPREADS:
            raise ValueError(f"{cell!r} has a deviation and no mean; correct it")
        if not (entry.number and spread):
            return [(statistic, text) for text in (entry.number, spread) if text]
        if AMBIGUOUS.match(without_typesetting(cell)):
            raise ValueError(f"in {cell!r} the second number's scale may be the mean's too; write each in full, with ±")
        statistic = "mean" if statistic in ("", "value") else statistic
        second = stated or (second if statistic == "mean" else "unused")
        self._remark(f"Numbers after ± or in brackets, read as {_ROLES.get(second, f'the {second}')}, in", column.title)
        return [(statistic, entry.number), *[(second, spread)] * (second != "unused")]


def _count(cell: str, read: NumberReader) -> float:
    """Evaluations are whole, so in "10,000" the mark can only group thousands."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([., ]\d{3})+", cell)
    count = float(re.sub(r"\D", "", cell)) if grouped else read._replace(certain=True)(cell)
    if not math.isfinite(count):
        raise ValueError(f"{cell!r} is not a count; correct it")
    return count
