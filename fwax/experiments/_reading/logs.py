"""Reads what other benchmarking tools write: the CEC competitions' matrices, and the folders of ioh and COCO."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fwax._storage.spreadsheets import is_number, open_text
from fwax.experiments._reading.records import Origin, Reading, Record
from fwax.experiments._results import SOLVED

_MATRIX = re.compile(r"(?i)(.+?)_f?(\d+)_d?(\d+)d?\.(txt|dat|csv)")
_CEC2022_ROWS = 17


def _text(path: Path) -> str:
    with path.open("rb") as file:
        return open_text(path, file).read()


def is_matrix(path: Path) -> bool:
    """Whether the file is named algorithm_function_dimension, and starts with numbers."""
    if not _MATRIX.fullmatch(path.name):
        return False
    first = re.split(r"[\s,;]+", _text(path).lstrip()[:200].partition("\n")[0].strip())
    return all(map(is_number, first[:3]))


def is_log(path: Path) -> bool:
    return path.suffix == ".info" or (path.suffix == ".json" and path.name.startswith("IOHprofiler_"))


def _numbers(path: Path, number: int, line: str) -> list[float]:
    try:
        values = [float(text) for text in re.split(r"[\s,;]+", line.strip(" \t,;"))]
    except ValueError:
        values = [np.nan]
    if any(value != value for value in values):
        raise ValueError(f"{path}, line {number}: {line.strip()[:60]!r} is not a row of numbers; correct it")
    return values


def read_matrices(source: Path, paths: list[Path]) -> Reading:
    reading = Reading(source, zero_below=SOLVED)
    reading.remark(f"CEC matrices named algorithm_function_dimension, {len(paths):,} in all")
    for path in paths:
        algorithm, function, dim, _ = _MATRIX.fullmatch(path.name).groups()  # type: ignore[union-attr]
        records = reading.records_of(Origin(algorithm, str(int(function)), str(int(dim))))
        records += [Record("value", error, str(run)) for run, error in enumerate(_final_errors(reading, path))]
    return reading


def _final_errors(reading: Reading, path: Path) -> list[float]:
    text = _text(path)
    if re.search(r"\d,\d", text) and re.search(r"\d[ \t;]+[-\d]", text) and "." not in text:
        text = text.replace(",", ".")
    rows = [_numbers(path, number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"{path} has rows of different lengths, so it may be cut short; write it again")
    matrix = np.array(rows)
    if 1 in matrix.shape:
        reading.remark("Each number is a run's final error")
        return matrix.ravel().tolist()
    if len(matrix) == _CEC2022_ROWS and np.all(matrix[-1] % 1 == 0) and np.any(matrix[-1] > matrix[-2]):
        reading.remark("The 17th row counts evaluations, as in CEC 2022, and is left out")
        matrix = matrix[:-1]
    # Errors never rise in a run, which shows whether runs are columns or rows. Below 1e-8 they may be written as 0.
    for table, line, last in ((matrix, "column", "row"), (matrix.T, "row", "column")):
        if np.all(table[1:] <= np.maximum(table[:-1], SOLVED)):
            reading.remark(f"Each {line} is a run, judged at the last {last}")
            return table[-1].tolist()
    raise ValueError(f"{path}: the errors fall along neither columns nor rows, so it is unclear which are the runs")


def read_logs(source: Path, paths: list[Path]) -> Reading:
    """Logs of one name in different folders, on the same function, are different experiments and are kept apart."""
    reading, runs = Reading(source), []
    for path in paths:
        tool, read = ("COCO", _coco_runs) if path.suffix == ".info" else ("ioh", _ioh_runs)
        reading.remark(f"Logs of {tool}, in which each instance or repetition is a run")
        try:
            runs += [(origin, path.parent, curve) for origin, curve in read(path)]
        except (KeyError, IndexError, TypeError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is damaged, or is not a log of ioh or COCO ({error!r})") from None
    homes = {origin: folder for origin, folder, _ in runs}
    twice = {origin.algorithm for origin, folder, _ in runs if folder != homes[origin]}
    for run, (origin, folder, curve) in enumerate(runs):
        name = f"{origin.algorithm} ({folder.name})" if origin.algorithm in twice else origin.algorithm
        records = reading.records_of(origin._replace(algorithm=name))
        records += [Record("value", value, str(run), count) for count, value in curve.items()]
    return reading


def _curves(path: Path, column: int, maximized: bool) -> Iterator[dict[float, float]]:
    """For each run of a .dat file, the best value by each count of evaluations. A line of headings starts a run."""
    if not path.is_file():
        raise ValueError(f"{path} is missing, though the log names it; copy the whole folder")
    lines = [(number, line.split()[: column + 1]) for number, line in enumerate(_text(path).splitlines(), 1)]
    for is_run, group in itertools.groupby((line for line in lines if line[1]), lambda line: line[1][0][0].isdecimal()):
        if rows := [_numbers(path, number, " ".join(cells)) for number, cells in group if is_run]:
            best = itertools.accumulate((row[column] for row in rows), max if maximized else min)
            yield dict(zip((row[0] for row in rows), best, strict=True))


def _ioh_runs(path: Path) -> Iterator[tuple[Origin, dict[float, float]]]:
    log = json.loads(_text(path))
    measure, worse = ("score", min) if log["maximization"] else ("", max)
    for scenario in log["scenarios"]:
        data = path.parent / scenario["path"].replace("\\", "/")
        origin = Origin(log["algorithm"]["name"], str(log["function_id"]), str(scenario["dimension"]), measure)
        curves = list(_curves(data, log["attributes"].index("raw_y"), log["maximization"]))
        if len(curves) != len(scenario["runs"]):
            raise ValueError(f"{data} has {len(curves)} runs where {path.name} has {len(scenario['runs'])}")
        for curve, run in zip(curves, scenario["runs"], strict=True):
            final = run["best"]["y"]  # the .dat file has only ten decimals, which may make a value better than this
            yield origin, {count: worse(value, final) for count, value in curve.items()} | {run["evals"]: final}


def _coco_runs(path: Path) -> Iterator[tuple[Origin, dict[float, float]]]:
    facts: dict[str, str] = {}
    seen = set()
    for line in _text(path).splitlines():
        if "funcId" in line:
            pairs = re.findall(r"(\w+)\s*=\s*('[^']*'|\"[^\"]*\"|[^,]*)", line)
            facts = {name: value.strip("'\"") for name, value in pairs}
        elif (data := line.partition(",")[0].strip()).endswith(".dat") and data not in seen:
            seen.add(data)
            maximized = facts.get("maximization") == "T"
            origin = Origin(facts["algId"], facts["funcId"], facts["DIM"], "score" if maximized else "")
            yield from ((origin, curve) for curve in _curves(path.parent / data.replace("\\", "/"), 2, maximized))
    if not seen:
        raise ValueError(f"{path} names no .dat file of one objective; it is not a log that fwax reads")
