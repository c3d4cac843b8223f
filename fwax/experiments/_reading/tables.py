"""Turns the rows of a table into records."""

import functools
import math
import operator
import re
from collections.abc import Iterator
from pathlib import Path

from fwax._storage.spreadsheets import NumberReader, Sheet, is_missing, open_sheets, require_small
from fwax.experiments._reading import words
from fwax.experiments._reading.columns import Column, read_layout, require_no_factor
from fwax.experiments._reading.entries import AMBIGUOUS, Entry, parse_entry, without_typesetting
from fwax.experiments._reading.grid import SEPARATORS, Block, blocks_of, filled, is_header, split
from fwax.experiments._reading.records import Origin, Reading, Record, errors_in

_HIGHER_IS_BETTER = re.compile(r"(?i)accuracy|higher is better|larger is better|maximi[sz]|reward|profit|hypervolume")
_STANDARD_ERRORS = re.compile(r"(?i:standard errors?)|(±|\()\s*(?i:s\.?e\.?m?)\b")
_TALLY = re.compile(r"\d+\s*[+=−-]?\s*/\s*\d+\s*[+=−-]?(\s*/\s*\d+\s*[+=−-]?)?")
_ROLES = {"std": "standard deviations", "se": "standard errors", "unused": "other statistics, and left out"}
_UNLABELLED = dict.fromkeys(("algorithm", "function", "dim", "measure", "section", "statistic", "run"), "")

# What a row's key columns and its section's title say of all its numbers.
Labels = dict[str, str]


def read_tables(path: Path) -> Reading:
    """Every table of a text file or a workbook."""
    require_small(path, path.stat().st_size)
    with open_sheets(path, is_header, list(SEPARATORS), split) as sheets:
        found = [(sheet, [*sheet.above, sheet.header, *sheet.rows]) for sheet in sheets if sheet.header]
    if not found:
        first = next((" ".join(row.cells) for sheet in sheets for row in sheet.above), "")
        cause = f"has no header row that is understood; it starts with {first[:60]!r}" if first else "is empty"
        raise ValueError(
            f"{path} {cause}. It needs a column headed function, and either a column for each algorithm, or the "
            "columns algorithm and error (a row per run) or mean"
        )
    reading = Reading(path)
    if skipped := [sheet.name for sheet in sheets if not sheet.header]:
        reading.remark("Caution: no table was found on the sheets", *skipped)
    if "1252" in sheets[0].encoding:
        reading.remark("Caution: it was read as Windows-1252. If a name looks wrong, save it as UTF-8")
    for sheet, rows in found:
        name = sheet.name if len(found) > 1 and not words.DIMENSION.fullmatch(sheet.name) else path.stem
        with errors_in(f"{path}, sheet {sheet.name}" if sheet.name else path):
            for block in (blocks := blocks_of(rows, sheet.separator)):
                _Table(reading, sheet, block, " ".join(blocks[0].titles)).add_records(name)
    if not any(reading.groups.values()):
        raise ValueError(f"{path} has a header but no results")
    return reading


class _Table:
    """One header and its rows. `title` is what stands at the top of their sheet."""

    def __init__(self, reading: Reading, sheet: Sheet, block: Block, title: str) -> None:
        self._reading, self._remark, self._sheet, self._layout = reading, reading.remark, sheet, read_layout(block)
        titles, keys, columns, names = self._layout
        self._others = sorted({*range(len(titles))} - {*keys.values(), *(column.place for column in columns)})
        self._rows = list(self._labelled_rows(block))
        self._entries = [[parse_entry(cells[column.place]) for column in columns] for _, cells, _ in self._rows]
        entries = [entry for row in self._entries for entry in row if entry]
        texts = [text for entry in entries for text in entry[:3] if text]
        self._read, self._is_ranked = NumberReader(texts, sheet.separator), self._brackets_hold_ranks(entries)
        self._minus_is_a_mark = any(e.marks != "-" or e.spread or e.bracketed for e in entries if e.marks)
        self._second = "se" if _STANDARD_ERRORS.search(title) else "std"
        self._dim = next(filter(None, map(words.dimension_in, (sheet.name, title, reading.path.stem))), "")
        reading.counts_evaluations &= "step" not in keys or "evaluations" in keys

        form = f'Sheet "{sheet.name}"' if sheet.name else f"Split at {SEPARATORS[sheet.separator]}"
        reading.remark(f"{form}, with decimal {'points' if self._read.mark == '.' else 'commas'}")
        for key, place in keys.items():
            reading.remark(f"The {key} from", titles[place] or "no heading")
        for column in columns:
            reading.remark(f"The {column.statistic or names or 'result'} from", column.title)
        for place in self._others:
            reading.remark("Columns that hold no results:", titles[place] or f"column {place + 1}")
        if block.titles:
            reading.remark("Title lines:", *block.titles)
        if grouped := list(filter(re.compile(rf"-?\d{{1,3}}[^{self._read.mark}\deE]\d{{3}}").fullmatch, texts)):
            reading.remark("Caution: the mark was taken to group thousands in", *grouped)
        if _HIGHER_IS_BETTER.search(title):
            reading.remark("Caution: if the title means that higher is better, that takes --measure score")

    def _labelled_rows(self, block: Block) -> Iterator[tuple[int, list[str], Labels]]:
        """The line, cells and labels of each row that is neither a summary nor a section's title."""
        keys, width, results = self._layout.keys, len(self._layout.titles), [c.place for c in self._layout.results]
        side, is_long = "function" if "function" in keys else "algorithm", {"function", "algorithm"} <= keys.keys()
        above, section = _UNLABELLED, " ".join(block.titles[-1:])
        for line, given, _ in block.rows:
            cells = given if len(given) >= width else given + [""] * (width - len(given))
            labels = dict(_UNLABELLED, section=section)
            for key, place in keys.items():
                labels[key] = cells[place]
            if filled(given) == 1 and not any(cells[place] for place in results):
                section, above = "".join(given), above | {side: labels[side] or above[side]}
                self._remark("Rows with no results:", section)
                continue
            if not labels["statistic"] and not labels["run"].isdecimal() and words.statistic_of(labels["run"]):
                labels |= {"statistic": labels["run"], "run": ""}
            if not labels["statistic"] and not is_long and above[side]:
                meaning, entries = words.statistic_of(labels[side]), (parse_entry(cells[place]) for place in results)
                if meaning in words.SPREADS or (meaning and above[side] == section):
                    labels |= {"statistic": labels[side], side: ""}
                elif not labels[side] and not any(entry and entry.number for entry in entries):
                    labels["statistic"] = "std"
            name, is_run = labels[side] or above[side], labels["run"].isdecimal()
            if not is_run and (words.is_summary(name) or (not labels[side] and self._sums_up(labels, cells))):
                self._remark("Summary rows, left out:", next(filter(None, given)))
                above = above | {side: name}
                continue
            if len(given) <= results[-1] or not all(map(words.is_summary, filter(None, given[width:]))):
                cure = "quote any cell that holds the separator" if len(given) > width else "complete or remove the row"
                cure = "a space in a name splits it, so use tabs" if self._sheet.separator == " " else cure
                raise ValueError(f"line {line}: {len(given)} cells under {width} headings; {cure}")
            above = self._filled_from(above, labels, line) if "" in cells or not labels[side] else labels
            yield line, cells, above

    def _sums_up(self, labels: Labels, cells: list[str]) -> bool:
        """Whether a row with no name of its own is a summary."""
        statistic = labels["statistic"]
        texts = [statistic] * (not words.statistic_of(statistic)) if statistic else cells * bool(self._layout.names)
        return any(map(_TALLY.fullmatch, cells)) or any(words.is_summary(text) and text[0].isalpha() for text in texts)

    def _filled_from(self, above: Labels, labels: Labels, line: int) -> Labels:
        """A merged cell is blank on all its rows but the first, and so is each name to its left."""
        keys = self._layout.keys
        names = sorted(keys.keys() & {"function", "algorithm", "dim", "run"}, key=keys.__getitem__)
        for key in (key for key in names if not labels[key] and not (labels["statistic"] and key == "run")):
            is_nested = all(labels[left] == above[left] for left in names[: names.index(key)])
            is_told_apart = labels["statistic"] or key != names[-1] or {"evaluations", "step"} & keys.keys()
            if above[key] and is_nested and is_told_apart:
                labels[key] = above[key]
                self._remark("Blank cells filled from above in", self._layout.titles[keys[key]] or "the first column")
            elif key in ("function", "algorithm"):
                raise ValueError(f"line {line}: the {key} is blank; fill it in, or label a row of deviations Std")
        return labels

    def _brackets_hold_ranks(self, entries: list[Entry]) -> bool:
        """Whether the numbers in brackets are places from 1 to the number of algorithms, and no heading names them."""
        texts = [entry.bracketed for entry in entries if entry.bracketed]
        if any(c.second for c in self._layout.results) or not all(re.fullmatch(r"\d\d?([.,]5)?", t) for t in texts):
            return False
        places = [float(text.replace(",", ".")) for text in texts]
        most = len(self._layout.results if self._layout.names == "algorithm" else self._rows)
        return bool(places) and 1 <= min(places) < 2 and max(places) <= most

    def add_records(self, unnamed: str) -> None:
        """`unnamed` stands for an algorithm or a function that no label gives."""
        titles, keys, columns, names = self._layout
        runs = [place for place in self._others if words.key_of(titles[place]) == "run" and "run" in keys]
        rest = [place for place in self._others if place not in runs and words.statistic_of(titles[place]) != "unused"]
        whose = operator.itemgetter("algorithm", "function", "dim", "measure", "section")

        @functools.cache
        def records_of(index: int, algorithm: str, function: str, dim: str, measure: str, section: str) -> list[Record]:
            column = columns[index]
            algorithm = words.plain_name(algorithm or (column.name if names == "algorithm" else unnamed))
            function = function or column.function or (column.name if names == "function" else unnamed)
            require_no_factor(function)
            dim = words.dimension_in(dim) or re.sub(r"[.,]0+$", "", dim) or column.dim or words.dimension_in(section)
            return self._reading.records_of(Origin(algorithm, words.function_name(function), dim or self._dim, measure))

        for (line, cells, labels), entries in zip(self._rows, self._entries, strict=True):
            run = " ".join([labels["run"], *(cells[place] for place in runs)]).strip() if runs else labels["run"]
            settings = {"sheet": self._sheet.name, "section": labels["section"], **{titles[n]: cells[n] for n in rest}}
            try:
                moment = _count(labels.get("evaluations", labels.get("step", "")), self._read)
                for index, column in enumerate(columns):
                    records, cell = records_of(index, *whose(labels)), cells[column.place]
                    for statistic, text in self._numbers(column, labels["statistic"], cell, entries[index], line):
                        statistic = "value" if run and not statistic else statistic
                        records.append(Record(statistic, self._read(text), column.run or run, moment, line, settings))
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from None

    def _numbers(self, column: Column, label: str, cell: str, entry: Entry | None, line: int) -> list[tuple[str, str]]:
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
        if not (entry.spread or entry.bracketed or entry.marks):
            return [(statistic, entry.number)]
        if entry.marks:
            if not self._minus_is_a_mark and re.fullmatch(r"[\d.,]+-", cell):
                raise ValueError(f"{cell!r} may be negative or marked; move or remove the -")
            self._remark("Marks of significance, replaced by this report's tests, in", column.title)
        if entry.bracketed and (self._is_ranked or entry.spread):
            self._remark("Numbers in brackets, read as ranks and left out, in", column.title)
        spread = entry.spread or ("" if self._is_ranked else entry.bracketed)
        if not entry.number and statistic not in words.SPREADS:
            raise ValueError(f"{cell!r} has a deviation and no mean; correct it")
        if not (entry.number and spread):
            return [(statistic, text) for text in (entry.number, spread) if text]
        if AMBIGUOUS.match(without_typesetting(cell)):
            raise ValueError(f"in {cell!r} the second number's scale may be the mean's too; write each in full, with ±")
        statistic = "mean" if statistic in ("", "value") else statistic
        second = stated or (self._second if statistic == "mean" else "unused")
        self._remark(f"Numbers after ± or in brackets, read as {_ROLES.get(second, f'the {second}')}, in", column.title)
        return [(statistic, entry.number), *[(second, spread)] * (second != "unused")]


def _count(cell: str, read: NumberReader) -> float:
    """Evaluations are whole, so in "10,000" the mark can only group thousands."""
    if is_missing(cell):
        return 0
    grouped = re.fullmatch(r"[1-9]\d{0,2}([., ]\d{3})+", cell)
    count = float(re.sub(r"\D", "", cell)) if grouped else read(cell)
    if not math.isfinite(count):
        raise ValueError(f"{cell!r} is not a count; correct it")
    return count
