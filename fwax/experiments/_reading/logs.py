"""Reads what other benchmarking tools write: the CEC competitions' matrices, and the folders of ioh and COCO."""

import json
import re
from collections import defaultdict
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


def read_matrices(name: str, paths: list[Path]) -> Reading:
    reading = Reading(name, zero_below=SOLVED)
    reading.remark(f"CEC matrices named algorithm_function_dimension, {len(paths):,} in all")
    for path in paths:
        algorithm, function, dim, _ = _MATRIX.fullmatch(path.name).groups()  # type: ignore[union-attr]
        origin = Origin(algorithm, str(int(function)), str(int(dim)))
        finals = _final_errors(reading, path)
        reading.records += [Record(origin, "value", error, 0, str(run)) for run, error in enumerate(finals)]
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


def read_logs(name: str, paths: list[Path]) -> Reading:
    """Logs of one name in different folders, on the same function, are different experiments and are kept apart."""
    reading, found, folders = Reading(name), [], defaultdict(set)
    for path in paths:
        try:
            runs = list(_coco_runs(path) if path.suffix == ".info" else _ioh_runs(path))
        except (KeyError, IndexError, TypeError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is damaged, or is not a log of ioh or COCO ({error!r})") from None
        found += [(path.parent, origin, curve) for origin, curve in runs]
        for origin, _ in runs:
            folders[origin].add(path.parent)
        tool = "COCO" if path.suffix == ".info" else "ioh"
        reading.remark(f"Logs of {tool}, in which each instance or repetition is a run")
    twice = {origin.algorithm for origin, places in folders.items() if len(places) > 1}
    for run, (folder, origin, curve) in enumerate(found):
        if origin.algorithm in twice:
            origin = origin._replace(algorithm=f"{origin.algorithm} ({folder.name})")
        reading.records += [Record(origin, "value", value, 0, str(run), count) for count, value in curve.items()]
    return reading


def _curves(path: Path, column: int, maximized: bool = False) -> list[dict[float, float]]:
    """For each run of a .dat file, the best value by each count of evaluations. A line of headings starts a run."""
    if not path.is_file():
        raise ValueError(f"{path} is missing, though the log names it; copy the whole folder")
    runs: list[dict[float, float]] = []
    better, best = max if maximized else min, None
    for number, line in enumerate(_text(path).splitlines(), 1):
        if line.strip() and not line.lstrip()[0].isdecimal():
            runs.append({})
            best = None
        elif line.strip():
            row = _numbers(path, number, " ".join(line.split()[: column + 1]))
            best = runs[-1][row[0]] = row[column] if best is None else better(best, row[column])
    return [run for run in runs if run]


def _ioh_runs(path: Path) -> Iterator[tuple[Origin, dict[float, float]]]:
    log = json.loads(_text(path))
    maximized = log["maximization"]
    for scenario in log["scenarios"]:
        data = path.parent / scenario["path"].replace("\\", "/")
        names = log["algorithm"]["name"], str(log["function_id"]), str(scenario["dimension"])
        curves = _curves(data, log["attributes"].index("raw_y"), maximized)
        if len(curves) != len(scenario["runs"]):
            raise ValueError(f"{data} has {len(curves)} runs where {path.name} has {len(scenario['runs'])}")
        for curve, run in zip(curves, scenario["runs"], strict=True):
            curve[run["evals"]] = run["best"]["y"]  # the .dat file has only ten decimals
            yield Origin(*names, measure="score" if maximized else ""), _monotone(curve, maximized)


def _monotone(curve: dict[float, float], maximized: bool) -> dict[float, float]:
    """No earlier value is better than the last, whatever rounding did to it."""
    final, worse = curve[max(curve)], min if maximized else max
    return {count: worse(value, final) for count, value in curve.items()}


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
