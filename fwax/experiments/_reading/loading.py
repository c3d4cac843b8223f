"""Opens results from folders and files."""

import functools
import operator
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fwax._base.checks import one_of, real_number, whole_number
from fwax.experiments._reading import logs
from fwax.experiments._reading.cells import results_of
from fwax.experiments._reading.records import Reading, listed
from fwax.experiments._reading.tables import read_tables
from fwax.experiments._results import MEASURES, Results
from fwax.experiments._store import Store

_TABLES = (".csv", ".tsv", ".xlsx")
# Loggers keep an algorithm's files at most this far down, as in exdata/name/batch/.
_DEPTHS = ("*", "*/*", "*/*/*", "*/*/*/*")


def load(
    *paths: str | os.PathLike[str],
    measure: str | None = None,
    dim: int | None = None,
    runs: int | None = None,
    zero_below: float | None = None,
) -> Results:
    """Read folders that `bench` wrote, tables, or folders of tables or logs, and set them side by side.

    A table is a text file or an .xlsx workbook, with a row per run or laid out as papers print results. Logs are
    the CEC competitions' matrices, or what ioh or COCO wrote. The result's `sources` say how each was read.

    Args:
        measure: What the numbers are, where no source says so: "error" (the default), or for functions with no
            known optimum "cost" (lower is better) or "score" (higher is).
        dim: Keep only this dimension of a file that has several.
        runs: How many runs a printed mean stands for, where its table does not say. A t-test needs this.
        zero_below: A smaller error counts as 0 in ranks and reports. By default 1e-8 on a CEC suite, and else 0.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "paper.csv"
        >>> _ = path.write_text("Function,GFWA,DE\\nF1,1.2E+03 (4.5E+02),2.2E+03 (1.5E+02) +\\n")
        >>> fwax.experiments.load(path, runs=51).cells["DE", "1"]
        Cell(mean=2200.0, std=150.0, runs=51)
    """
    measure = None if measure is None else one_of("measure", measure, MEASURES)
    dim, runs = (None if n is None else whole_number(name, n) for name, n in (("dim", dim), ("runs", runs)))
    found = (source for path in paths for source in _sources(Path(path).expanduser()))
    parts = [source if isinstance(source, Results) else results_of(source, measure, dim, runs) for source in found]
    results = functools.reduce(operator.or_, parts, Results({}))
    if dim and parts and (not results.cells or results.settings.get("dim", dim) != dim):
        raise ValueError(f"not every source has results at D = {dim}; leave out dim, or choose another")
    if zero_below is None:
        return results
    return replace(results, zero_below=real_number("zero_below", zero_below, least=0))


def _sources(path: Path) -> Iterator[Results | Reading]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; name a folder from fwax bench, or a table")
    if (path / "settings.json").exists():
        yield Store(path).results()
        return
    inside = [file for depth in _DEPTHS for file in sorted(path.glob(depth)) if not file.name.startswith((".", "~$"))]
    files = list(filter(Path.is_file, inside)) if path.is_dir() else [path]
    logged = list(filter(logs.is_log, files))
    matrices = [] if logged else list(filter(logs.is_matrix, files))
    tables = [file for file in files if file == path or (file.parent == path and file.suffix.lower() in _TABLES)]
    tables = [file for file in tables if file not in logged + matrices]
    if not (logged or matrices or tables):
        raise ValueError(f"{path} holds neither results from fwax bench, nor CSV or .xlsx files, nor logs")
    yield from [logs.read_logs(path, logged)] if logged else []
    yield from [logs.read_matrices(path, matrices)] if matrices else []
    yield from map(read_tables, tables)
    used = {place for file in (*logged, *matrices, *tables) for place in (file, *file.parents)}
    unread = [file.name for file in inside if file.parent == path and file not in used]
    if unread := [name for name in unread if not (logged and name.startswith("data_"))]:
        yield Results({}, sources=(f"{path.name}: Not read: {listed(unread)}.",))
