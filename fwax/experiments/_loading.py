"""Opens results from folders and files."""

import functools
import operator
import os
from pathlib import Path

from fwax.experiments._reading import read_csv
from fwax.experiments._results import Results
from fwax.experiments._store import Store


def load(*paths: str | os.PathLike[str]) -> Results:
    """Read folders that `bench` wrote, CSV files, or folders of CSV files, and set them side by side.

    A CSV file has the columns function and algorithm, and either error (a row per run), or run1, run2 and so
    on, or mean with an optional std and runs. Its encoding, separator, decimal mark, letter case and any
    title rows are worked out, and F1 means 1.
    """
    return functools.reduce(operator.or_, (_load_one(Path(path).expanduser()) for path in paths), Results({}))


def _load_one(path: Path) -> Results:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; name a folder from fwax bench, or a CSV file")
    if not path.is_dir():
        return read_csv(path)
    if (path / "settings.json").exists():
        return Store.open(path).results()
    files = sorted(file for file in path.iterdir() if file.suffix.lower() == ".csv" and file.name[0] != ".")
    if not files:
        raise ValueError(f"{path} holds neither results from fwax bench nor CSV files")
    return load(*files)
