"""The folder that `bench` writes. docs/formats.md describes it."""

import csv
import hashlib
import json
import platform
import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypedDict

import jax
import numpy as np

from fwax._base.types import Json
from fwax._base.version import VERSION
from fwax._storage.files import write_atomically
from fwax._storage.spreadsheets import csv_text
from fwax.experiments._digests import Digests, unchanged
from fwax.experiments._results import OWN, Cell, Results, cell_of_runs, sign_of, zero_below_on
from fwax.suites._classic import PLANAR

FORMAT, FORMAT_VERSION = "fwax results", 3


class Runs(NamedTuple):
    """A cell as it is stored. Each trace has rows of evaluations, best value, and under constraints its violation."""

    traces: list[np.ndarray]
    seconds: np.ndarray | None


class Identity(NamedTuple):
    """What tells one algorithm from another. `matches` says whether a stored description is of this one."""

    description: Json
    digests: Digests
    library: str
    revision: int
    matches: Callable[[Json], bool]


class OwnProblem(TypedDict):
    dim: int
    measure: str
    optimum: float | None
    digests: Digests


class Store:
    """`settings.json` and the files in `cells/` and `seconds/` are the record; `results.csv` is rebuilt from them."""

    def __init__(self, folder: Path, header: dict[str, Json]) -> None:
        self.folder, self.header = folder, header
        self._cells: dict[tuple[str, str], Cell] = {}
        for label in header["algorithms"]:
            for function in _stored_functions(folder, header, label):
                self._remember(label, function, _read_runs(folder, _file_name(header, label, function), header))

    @classmethod
    def open(cls, folder: Path) -> "Store":
        return cls(folder, _read_header(folder))

    @classmethod
    def prepare(
        cls,
        folder: Path,
        settings: dict[str, Json],
        algorithms: dict[str, Identity],
        functions: list[str],
        problems: dict[str, OwnProblem],
    ) -> "Store":
        """Open or make the folder for this experiment, refusing one that holds another."""
        if (folder / "settings.json").exists():
            header = _read_header(folder)
        elif (folder / "results.csv").exists() or (folder / "cells").exists():
            raise ValueError(f"{folder} holds results with no settings.json; choose another folder")
        else:
            header = {"format": FORMAT, "version": FORMAT_VERSION, "settings": settings}
            header |= {"problems": {}, "algorithms": {}, "versions": []}
        for name, value in settings.items():
            if (saved := header["settings"].get(name)) != value:
                saved, value = ("by default" if part is None else part for part in (saved, value))
                raise ValueError(f"{folder} holds results with {name} {saved}, not {value}; choose another folder")
        for name, problem in problems.items():
            used = any(name in _stored_functions(folder, header, label) for label in header["algorithms"])
            saved = header["problems"][name] = header["problems"][name] if used else problem
            terms = (term for term in ("dim", "measure", "optimum") if saved[term] != problem.get(term))
            if changed := next(terms, "") or _changed_part(saved, problem["digests"]):
                raise ValueError(
                    f"{folder} holds results on {name} with other code, data, bounds or optimum ({changed} differs); "
                    "give this one a new name, or choose another folder. If it draws data at random, fix the seed"
                )
        for label, identity in algorithms.items():
            _enter(folder, header, label, identity, functions)
        versions = {"fwax": VERSION, "python": platform.python_version(), "device": jax.devices()[0].device_kind}
        versions |= {name: version(name) for name in ("jax", "jaxlib", "numpy")}
        header["versions"] += [] if versions in header["versions"] else [versions]
        _write_header(folder, header)
        return cls(folder, header)

    def forget_changes(self, **entries: dict[str, Digests]) -> None:
        """What a problem or a solver has changed as it ran, such as its count of calls, is no edit."""
        for group, by_name in entries.items():
            for name, now in by_name.items():
                self.header[group][name]["digests"] = unchanged(self.header[group][name].get("digests", now), now)
        _write_header(self.folder, self.header)

    def has(self, label: str, function: str) -> bool:
        return (label, function) in self._cells

    def add(self, label: str, function: str, runs: Runs) -> None:
        name = _file_name(self.header, label, function)
        if runs.seconds is not None:  # first, so that a cell that exists has its times
            times = [("run", "seconds"), *enumerate(runs.seconds.tolist())]
            write_atomically(self.folder / "seconds" / name, csv_text(times).encode())
        titles = ["run", "evaluations", "error" if self._measure(function) == "error" else "value", "violation"]
        rows = [(run, int(row[0]), *row[1:]) for run, trace in enumerate(runs.traces) for row in trace.tolist()]
        write_atomically(self.folder / "cells" / name, csv_text([titles[: len(rows[0])], *rows]).encode())
        self._remember(label, function, runs)
        self.write_summary()

    def write_summary(self) -> None:
        results, seed = self.results(), self.header["settings"]["seed"]
        measured = any(measure != "error" for measure in results.measures.values())
        constrained = any(cell.violations is not None for cell in results.cells.values())
        titles = ["function", "algorithm", "run", "value" if measured else "error", "evaluations", "dim", "seed"]
        rows: list[list[object]] = [[*titles, *["measure"] * measured, *["violation"] * constrained]]
        for (label, function), cell in results.cells.items():
            for run, ((counts, _), error) in enumerate(zip(cell.curves, np.asarray(cell.errors).tolist(), strict=True)):
                violation = "" if cell.violations is None else float(cell.violations[run])
                row = [function, label, run, error, int(counts[-1]), self._dim(function), seed]
                rows.append(row + [self._measure(function)] * measured + [violation] * constrained)
        write_atomically(self.folder / "results.csv", csv_text(rows).encode())

    def results(self) -> Results:
        labels, names, settings = (
            list(self.header["algorithms"]),
            list(self.header["problems"]),
            self.header["settings"],
        )
        order = sorted(
            self._cells, key=lambda key: (labels.index(key[0]), names.index(key[1]) if names else int(key[1]))
        )
        known = {name: settings[name] for name in ("suite", "dim", "budget", "shift_index")}
        planar = [function for _, function in order if settings["dim"] not in ("", None, self._dim(function))]
        notes = ["Functions 8 to 10 have two variables, whatever D is."] if planar else []
        notes += ["Run i is on instance i + 1."] if settings["suite"] == "bbob" else []
        notes += ["Each run may make 10,000 evaluations per variable."] if settings["budget"] is None else []
        return Results(
            {key: self._cells[key] for key in order},
            {name: value for name, value in known.items() if value is not None},
            tuple(notes),
            {function: self._measure(function) for _, function in order},
            {label: "; ".join(self.header["algorithms"][label]["libraries"]) for label, _ in order},
        )

    def _measure(self, function: str) -> str:
        return self.header["problems"][function]["measure"] if self.header["problems"] else "error"

    def _dim(self, function: str) -> int | str:
        suite, dim = self.header["settings"]["suite"], self.header["settings"]["dim"]
        if suite == OWN:
            return self.header["problems"][function]["dim"]
        return "" if dim is None else 2 if suite == "classic" and int(function) in PLANAR else dim

    def _remember(self, label: str, function: str, runs: Runs) -> None:
        """A curve counts only feasible points."""
        measure, ends = self._measure(function), np.array([trace[-1] for trace in runs.traces])
        curves = [
            (trace[:, 0].astype(int), np.where(trace[:, 2:].sum(axis=1) > 0, sign_of(measure) * np.inf, trace[:, 1]))
            for trace in runs.traces
        ]
        violations = ends[:, 2] if ends.shape[1] > 2 else None
        least = zero_below_on(self.header["settings"]["suite"])
        self._cells[label, function] = cell_of_runs(ends[:, 1], curves, measure, violations, runs.seconds, least)


def _changed_part(saved: Json, now: Digests) -> str:
    """The path of the first part that differs, if any. An entry with no digests yet takes these."""
    return next((path[1:] for path, digest in saved.setdefault("digests", now).items() if now.get(path) != digest), "")


def _enter(folder: Path, header: dict[str, Json], label: str, identity: Identity, functions: list[str]) -> None:
    """Record the algorithm under its label, unless its cells would then be mixed with another's."""
    stored, saved = _stored_functions(folder, header, label), header["algorithms"].get(label)
    finished, cure = (
        set(functions) <= set(stored),
        "give this one a new label, as in label=name, or choose another folder",
    )
    if not (saved and stored):
        entry = {"description": identity.description, "digests": identity.digests, "revision": identity.revision}
        header["algorithms"][label] = {**entry, "libraries": [identity.library]}
    elif saved["revision"] != identity.revision and not (finished and identity.matches(saved["description"])):
        raise ValueError(
            f"{folder} holds results of {label} at revision {saved['revision']}, and its rules have changed to "
            f"revision {identity.revision}; {cure}"
        )
    elif not identity.matches(saved["description"]):
        raise ValueError(f"{folder} holds results of {label} with other settings or code; {cure}")
    elif changed := _changed_part(saved, identity.digests):
        raise ValueError(f"{folder} holds results of {label} with other settings or code ({changed} differs); {cure}")
    elif not finished and identity.library not in saved["libraries"]:
        saved["libraries"].append(identity.library)


def _slug(label: str) -> str:
    """A file name that is safe everywhere, and distinct even where letter case is ignored."""
    return f"{re.sub('[^a-z0-9]+', '_', label.lower())[:40]}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"


def _file_name(header: dict[str, Json], label: str, function: str) -> str:
    return f"{_slug(label)}-{_slug(function) if header['settings']['suite'] == OWN else f'f{function}'}.csv"


def _stored_functions(folder: Path, header: dict[str, Json], label: str) -> list[str]:
    if header["settings"]["suite"] == OWN:
        return [name for name in header["problems"] if (folder / "cells" / _file_name(header, label, name)).exists()]
    numbers = (path.stem.rpartition("-f")[2] for path in folder.glob(f"cells/{_slug(label)}-f*.csv"))
    return sorted(filter(str.isdecimal, numbers), key=int)


def _write_header(folder: Path, header: dict[str, Json]) -> None:
    write_atomically(folder / "settings.json", json.dumps(header, indent=1).encode())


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


def _read_runs(folder: Path, name: str, header: dict[str, Json]) -> Runs:
    runs, times = header["settings"]["runs"], folder / "seconds" / name
    table = _read_numbers(folder / "cells" / name, runs, (3, 4), "and fwax bench will make it again")
    seconds = _read_numbers(times, runs, (2,), "which loses only these times")[:, 1] if times.exists() else None
    return Runs([table[table[:, 0] == run, 1:] for run in range(runs)], seconds)
