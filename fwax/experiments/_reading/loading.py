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
_LOG_PATTERNS = ("*", "*/*", "*/*/*", "*/*/*/*")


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
    parts = []
    for path in (Path(path).expanduser() for path in paths):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist; name a folder from fwax bench, or a table")
        for source in _sources(path):
            try:
                parts.append(source if isinstance(source, Results) else results_of(source, measure, dim, runs))
            except ValueError as error:
                place = path / source.name if path.is_dir() and source.name != path.name else path  # type: ignore[union-attr]
                raise ValueError(f"{place}: {error}") from None
    results = functools.reduce(operator.or_, parts, Results({}))
    if dim and parts and (not results.cells or results.settings.get("dim", dim) != dim):
        raise ValueError(f"not every source has results at D = {dim}; leave out dim, or choose another")
    if zero_below is None:
        return results
    return replace(results, zero_below=real_number("zero_below", zero_below, least=0))


def _sources(path: Path) -> Iterator[Results | Reading]:
    if (path / "settings.json").exists():
        yield Store.open(path).results()
    elif path.is_dir():
        yield from _folder(path)
    elif logs.is_log(path):
        yield logs.read_logs(path.name, [path])
    else:
        yield logs.read_matrices(path.name, [path]) if logs.is_matrix(path) else read_tables(path)


def _folder(path: Path) -> Iterator[Results | Reading]:
    inside = sorted(file for file in path.iterdir() if not file.name.startswith((".", "~$")))
    nested = [file for pattern in _LOG_PATTERNS for file in sorted(path.glob(pattern)) if file.is_file()]
    nested = [file for file in nested if not file.name.startswith(".")]
    logged = [file for file in nested if logs.is_log(file)]
    matrices = [] if logged else [file for file in nested if logs.is_matrix(file)]
    tables = [file for file in inside if file.suffix.lower() in _TABLES and file.is_file() and file not in matrices]
    if not (logged or matrices or tables):
        raise ValueError(f"{path} holds neither results from fwax bench, nor CSV or .xlsx files, nor logs")
    yield from [logs.read_logs(path.name, logged)] if logged else []
    yield from [logs.read_matrices(path.name, matrices)] if matrices else []
    yield from map(read_tables, tables)
    used = {file.relative_to(path).parts[0] for file in (*logged, *matrices, *tables)}
    if unread := [f.name for f in inside if f.name not in used and not (logged and f.name.startswith("data_"))]:
        yield Results({}, sources=(f"{path.name}: Not read: {listed(unread)}.",))
