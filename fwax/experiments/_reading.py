"""Reads anyone's CSV of results."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path

import numpy as np

from fwax._storage.spreadsheets import decode, from_text, number_reader, read_table
from fwax.experiments._results import Cell, Results, cell_of_runs

_COLUMNS = {
    "function": ("function", "func", "fun", "problem", "f", "functionid", "benchmark"),
    "algorithm": ("algorithm", "algo", "alg", "method", "optimizer", "optimiser", "solver"),
    "error": ("error", "errors", "err", "finalerror", "besterror", "value", "fitness", "result"),
    "mean": ("mean", "meanerror", "average", "avg"),
    "std": ("std", "sd", "stdev", "stddev", "standarddeviation", "deviation"),
    "runs": ("runs", "n"),
    "run": ("run", "trial", "repetition"),
    "dim": ("dim", "dimension", "dimensions", "d"),
}
_MEANINGS = {alias: name for name, aliases in _COLUMNS.items() for alias in aliases}
_BLANK = ("", "-", "–", "—", "na", "n/a", "nan")
_LAYOUT = "It needs the columns function and algorithm, and either error (a row per run) or mean and std"


def _meaning(title: str) -> str:
    word = re.sub(r"[\W_]", "", _folded(title))
    return f"error {word}" if re.fullmatch(r"run\d+", word) else _MEANINGS.get(word, "")


def read_csv(path: Path) -> Results:
    text, guessed = decode(path)
    separator, rows = read_table(path, text, lambda titles: {"function", "algorithm"} <= set(map(_meaning, titles)))
    if not rows:
        raise ValueError(f"{path} {'has no header row' if text.strip() else 'is empty'}. {_LAYOUT}")
    records = _records(path, rows)
    per_run = [name for name in records[0][1] if name.startswith("error")]
    if not per_run and "mean" not in records[0][1]:
        raise ValueError(f"{path} has neither an error nor a mean column. {_LAYOUT}")
    numeric = per_run or ["mean", "std"]
    read = number_reader((record.get(name, "") for _, record in records for name in numeric), separator)

    spellings: dict[tuple[str, str], str] = {}
    first_lines: dict[tuple[str, ...], int] = {}
    errors: dict[tuple[str, str], list[float]] = defaultdict(list)
    cells = {}
    for line, record in records:
        try:
            names = [(column, _name(column, record[column])) for column in ("algorithm", "function")]
            algorithm, function = (spellings.setdefault((column, _folded(name)), name) for column, name in names)
            if record.get("dim") != records[0][1].get("dim"):
                raise ValueError("the dimension changes here; keep one dimension per file")
            run = record.get("run", str(line)) if per_run == ["error"] else ""
            if (first := first_lines.setdefault((algorithm, function, run), line)) != line:
                raise ValueError(f"{algorithm} on function {function} repeats line {first}; remove one of them")
            if per_run:
                given = [record[name] for name in per_run if record[name]] or [""]
                errors[algorithm, function] += map(read, given)
                continue
            std = np.nan if record.get("std", "").casefold() in _BLANK else read(record["std"])
            runs = record.get("runs", "")
            if std < 0 or not (runs.casefold() in _BLANK or re.fullmatch(r"[1-9]\d*([.,]0+)?", runs)):
                raise ValueError("std must not be negative, and runs must be a whole number; check the columns")
            cells[algorithm, function] = Cell(
                read(record["mean"]), std, None if runs.casefold() in _BLANK else int(re.split("[.,]", runs)[0])
            )
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    dim = records[0][1].get("dim", "")
    caution = f"Caution: {path.name} was read as Windows-1252. If a name looks wrong, save it as UTF-8."
    cells = cells or {key: cell_of_runs(found) for key, found in errors.items()}
    return Results(cells, {"dim": int(dim)} if dim.isdecimal() else {}, (caution,) if guessed else ())


def _records(path: Path, rows: list[tuple[int, list[str]]]) -> list[tuple[int, dict[str, str]]]:
    """Each row under the header, as its cells by meaning. Repeats of the header are left out."""
    (_, titles), *body = rows
    meanings, records = list(map(_meaning, titles)), []
    if twice := [title for title, name in zip(titles, meanings, strict=True) if name and meanings.count(name) > 1]:
        raise ValueError(f"{path}: the columns {' and '.join(twice)} mean the same; rename or remove one")
    width = max(index for index, title in enumerate(titles) if title) + 1
    for line, row in body:
        if list(map(_meaning, row)) == meanings:
            continue
        if any(row[width:]) or len(row) < width:
            cure = "quote any cell that holds the separator" if len(row) > width else "complete or remove the row"
            raise ValueError(f"{path}, line {line}: {len(row)} cells under {width} headings; {cure}")
        records.append((line, {name: cell for name, cell in zip(meanings, row, strict=False) if name}))
    if not records:
        raise ValueError(f"{path} has a header but no results")
    return records


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _name(column: str, cell: str) -> str:
    name = unicodedata.normalize("NFC", " ".join(from_text(cell).split()))
    if not name:
        raise ValueError(f"the {column} is blank; fill it in on every row")
    numbered = re.fullmatch(r"(?i)(?:f|func|function)?[ _]?(\d+)(?:[.,]0+)?", name) if column == "function" else None
    return str(int(numbered[1])) if numbered else name
