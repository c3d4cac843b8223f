"""The folder that `bench` writes. docs/formats.md describes it."""

import csv
import hashlib
import itertools
import json
import platform
import re
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.types import Json
from fwax._base.version import VERSION
from fwax._storage.files import write_atomically
from fwax._storage.spreadsheets import csv_text
from fwax.experiments._digests import unchanged
from fwax.experiments._results import Cell, Results, cell_of_runs, sign_of, zero_below_on
from fwax.suites._classic import PLANAR

FORMAT, FORMAT_VERSION = "fwax results", 3
# No suite has more functions.
_FUNCTION_NUMBERS = range(1, 100)


class Runs(NamedTuple):
    """A cell as it is stored. Each trace has rows of evaluations, best value, and under constraints its violation."""

    traces: list[np.ndarray]
    seconds: list[float]


class Store:
    """`settings.json` and the files in `cells/` and `seconds/` are the record; `results.csv` is rebuilt from them.

    Given `settings`, the folder may be new, and one that holds another experiment is refused.
    """

    def __init__(self, folder: Path, settings: dict[str, Json] | None = None) -> None:
        if (folder / "settings.json").exists():
            header = _read_header(folder)
        elif (folder / "results.csv").exists() or (folder / "cells").exists():
            raise ValueError(f"{folder} holds results with no settings.json; choose another folder")
        else:
            header = {"format": FORMAT, "version": FORMAT_VERSION, "settings": settings}
            header |= {"problems": {}, "algorithms": {}, "versions": []}
        for name, value in (settings or {}).items():
            if (saved := header["settings"].get(name)) != value:
                saved, value = ("by default" if part is None else part for part in (saved, value))
                raise ValueError(f"{folder} holds results with {name} {saved}, not {value}; choose another folder")
        self._folder, self._header = folder, header
        self._settings, self._problems = header["settings"], header["problems"]
        self.cells = {key: self._read(*key) for key in self._keys() if self._path("cells", *key).exists()}

    def enter_problem(self, name: str, entry: Json) -> None:
        """Record a user's problem under its name, unless its cells would then be mixed with another's."""
        is_used = any(name == function for _, function in self.cells)
        saved = self._problems[name] = self._problems[name] if is_used else entry
        terms = (term for term in ("dim", "measure", "optimum") if saved[term] != entry[term])
        if changed := next(terms, "") or _changed_part(saved, entry):
            raise ValueError(
                f"{self._folder} holds results on {name} with other code, data, bounds or optimum ({changed} differs); "
                "give this one a new name, or choose another folder. If it draws data at random, fix the seed"
            )

    def enter_algorithm(self, label: str, entry: Json, is_its: Callable[[Json], bool], is_finished: bool) -> None:
        """The same for an algorithm. `is_its` says whether a stored description is of this one."""
        entries, is_used = self._header["algorithms"], any(label == owner for owner, _ in self.cells)
        saved = entries[label] = entries[label] if is_used else entry
        holds, cure = f"{self._folder} holds results of {label}", "give this one a new label, as in label=name"
        if saved["revision"] != entry["revision"] and not (is_finished and is_its(saved["description"])):
            raise ValueError(
                f"{holds} at revision {saved['revision']}, and it is now at revision {entry['revision']}; {cure}"
            )
        if changed := _changed_part(saved, entry) if not is_used or is_its(saved["description"]) else "its description":
            raise ValueError(f"{holds} with other settings or code ({changed} differs); {cure}")
        if not is_finished:
            saved["libraries"] = list(dict.fromkeys(saved["libraries"] + entry["libraries"]))

    def forget_changes(self, group: str, name: str, entry: Json) -> None:
        """What a problem or a solver has changed as it ran, such as its count of calls, is no edit."""
        saved = self._header[group][name]
        saved["digests"] = unchanged(saved["digests"], entry["digests"])

    def write_header(self) -> None:
        versions = {"fwax": VERSION, "python": platform.python_version(), "device": jax.devices()[0].device_kind}
        versions |= {name: version(name) for name in ("jax", "jaxlib", "numpy")}
        self._header["versions"] += [] if versions in self._header["versions"] else [versions]
        write_atomically(self._folder / "settings.json", json.dumps(self._header, indent=1).encode())

    def add(self, label: str, function: str, runs: Runs) -> None:
        times = [("run", "seconds"), *enumerate(runs.seconds)]  # first, so that a cell that exists has its times
        write_atomically(self._path("seconds", label, function), csv_text(times).encode())
        titles = ["run", "evaluations", "error" if self._measure(function) == "error" else "value", "violation"]
        rows = [(run, int(row[0]), *row[1:]) for run, trace in enumerate(runs.traces) for row in trace.tolist()]
        write_atomically(self._path("cells", label, function), csv_text([titles[: len(rows[0])], *rows]).encode())
        self.cells[label, function] = self._read(label, function)
        self.write_summary()

    def write_summary(self) -> None:
        results, seed = self.results(), self._settings["seed"]
        measured = any(measure != "error" for measure in results.measures.values())
        constrained = any(cell.violations is not None for cell in results.cells.values())
        titles = ["function", "algorithm", "run", "value" if measured else "error", "evaluations", "dim", "seed"]
        rows: list[list[object]] = [[*titles, *["measure"] * measured, *["violation"] * constrained]]
        for (label, function), cell in results.cells.items():
            for run, ((counts, _), error) in enumerate(zip(cell.curves, np.asarray(cell.errors).tolist(), strict=True)):
                violation = "" if cell.violations is None else float(cell.violations[run])
                row = [function, label, run, error, int(counts[-1]), self._dim(function), seed]
                rows.append(row + [self._measure(function)] * measured + [violation] * constrained)
        write_atomically(self._folder / "results.csv", csv_text(rows).encode())

    def results(self) -> Results:
        cells, settings = {key: self.cells[key] for key in self._keys() if key in self.cells}, self._settings
        has_planar = any(settings["dim"] not in (None, self._dim(function)) for _, function in cells)
        notes = ["Functions 8 to 10 have two variables, whatever D is."] if has_planar else []
        notes += ["Run i is on instance i + 1."] if settings["suite"] == "bbob" else []
        notes += ["Each run may make 10,000 evaluations per variable."] if settings["budget"] is None else []
        return Results(
            cells,
            {name: settings[name] for name in ("suite", "dim", "budget", "shift_index") if settings[name] is not None},
            tuple(notes),
            {function: self._measure(function) for _, function in cells},
            {label: "; ".join(self._header["algorithms"][label]["libraries"]) for label, _ in cells},
        )

    def _keys(self) -> Iterator[tuple[str, str]]:
        """Of all the cells that the folder may have, in order."""
        return itertools.product(self._header["algorithms"], self._problems or map(str, _FUNCTION_NUMBERS))

    def _path(self, kind: str, label: str, function: str) -> Path:
        return self._folder / kind / f"{_slug(label)}-{_slug(function) if self._problems else f'f{function}'}.csv"

    def _measure(self, function: str) -> str:
        return self._problems[function]["measure"] if self._problems else "error"

    def _dim(self, function: str) -> int | None:
        if self._problems:
            return self._problems[function]["dim"]
        is_planar = self._settings["suite"] == "classic" and int(function) in PLANAR
        return self._settings["dim"] and (2 if is_planar else self._settings["dim"])

    def _read(self, label: str, function: str) -> Cell:
        """A curve counts only feasible points."""
        runs, measure, times = self._settings["runs"], self._measure(function), self._path("seconds", label, function)
        table = _read_numbers(self._path("cells", label, function), runs, (3, 4), "and fwax bench will make it again")
        seconds = _read_numbers(times, runs, (2,), "which loses only these times")[:, 1] if times.exists() else None
        traces, worst = [table[table[:, 0] == run, 1:] for run in range(runs)], sign_of(measure) * np.inf
        curves = [(each[:, 0].astype(int), np.where(each[:, 2:].sum(axis=1) > 0, worst, each[:, 1])) for each in traces]
        _, errors, *violations = np.transpose([trace[-1] for trace in traces])
        least = zero_below_on(self._settings["suite"])
        return cell_of_runs(errors, curves, measure, violations[0] if violations else None, seconds, least)


def _changed_part(saved: Json, entry: Json) -> str:
    """The path of the first part that differs, if any. An entry with no digests yet takes the new ones."""
    now = entry["digests"]
    return next((path[1:] for path, digest in saved.setdefault("digests", now).items() if now.get(path) != digest), "")


def _slug(label: str) -> str:
    """A file name that is safe everywhere, and distinct even where letter case is ignored."""
    return f"{re.sub('[^a-z0-9]+', '_', label.lower())[:40]}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"


def _read_header(folder: Path) -> dict[str, Json]:
    path = folder / "settings.json"
    try:
        header = json.loads(path.read_text("utf-8-sig"))
        known, newer = header["format"] == FORMAT, header["version"] > FORMAT_VERSION
        header = _from_version_1(header) if header["version"] == 1 else header
        header = _from_version_2(header) if header["version"] == 2 else header
        known &= newer or {"settings", "problems", "algorithms", "versions"} <= header.keys()
    except (ValueError, KeyError, TypeError, AttributeError):
        known = newer = False
    if not known:
        raise ValueError(f"{path} is damaged or not from fwax bench; restore it, or report a CSV file by name")
    if newer:
        raise ValueError(f"{folder} comes from a newer fwax; upgrade fwax")
    return header


def _from_version_1(header: dict[str, Json]) -> dict[str, Json]:
    """It had only the suites and fwax's algorithms, each at its first revision."""
    libraries = list(dict.fromkeys(f"fwax {versions['fwax']}" for versions in header["versions"]))
    entries = {
        label: {**entry, "revision": 1, "libraries": [*libraries]} for label, entry in header["algorithms"].items()
    }
    return {**header, "version": 2, "problems": {}, "algorithms": entries}


def _from_version_2(header: dict[str, Json]) -> dict[str, Json]:
    """Its digests were of bytecode, so they are passed over."""
    for entry in (*header["algorithms"].values(), *header["problems"].values()):
        entry.pop("own code", None)
        entry.pop("digests", None)
    return {**header, "version": 3}


def _read_numbers(path: Path, runs: int, widths: tuple[int, ...], cure: str) -> np.ndarray:
    try:
        text = path.read_text("utf-8-sig")
        table = np.array(list(csv.reader(text.splitlines()))[1:], float)
        whole = text.endswith("\n") and table.ndim == 2 and table.shape[1] in widths
    except ValueError:
        whole = False
    if not whole or set(table[:, 0]) != set(range(runs)):
        raise ValueError(f"{path} is damaged; delete it, {cure}")
    return table
