"""The papers' result tables."""

import functools
import importlib.resources
import json
from typing import Any

import numpy as np

from fwax._base.checks import one_of
from fwax.experiments._results import Cell, Results

# The table whose column stands for each algorithm. The two papers' EFWA differ; GFWA's has fwax's defaults.
_USUAL_TABLES = {"cec2013": ("gfwa-4", "coffwa-2"), "cec2010": ("gfwa-6",)}


@functools.cache
def tables() -> dict[str, Any]:
    return json.loads(importlib.resources.files(__package__).joinpath("published_tables.json").read_text("utf-8"))


def published(table: str) -> Results:
    """A paper's table of mean errors, as printed. Its `notes` credit the source.

    On CEC 2013 at D = 30: "gfwa-2", "gfwa-3", "gfwa-4", "coffwa-2", "afwa-2", "dynfwa-1" and "shade". On
    CEC 2010: "gfwa-6". A name is the paper and its table's number.

    Example:
        >>> round(fwax.experiments.published("gfwa-4").average_ranks()["GFWA"], 2)
        3.0
    """
    name = one_of("published", str(table).lower(), tables())
    entry, cells = tables()[name], {}
    for algorithm, column in entry["columns"].items():
        for index, mean in enumerate(column["mean"]):
            std = column["std"][index] if "std" in column else np.nan
            cells[algorithm, str(index + 1)] = Cell(mean, std, entry["runs"])
    return Results(cells, entry["settings"], (f"[{name}] {entry['source']}.",))


def beside(results: Results, names: list[str]) -> Results:
    """`results` with the tables' columns added as "name [table]". With no names, one column per algorithm."""
    suite = results.settings.get("suite", "cec2013")
    if not names and suite not in _USUAL_TABLES:
        raise ValueError(f"there are no published tables for the suite {suite}; leave out --published")
    functions, seen = results.functions, set()
    for name in names or _USUAL_TABLES[suite]:
        table = published(name)
        if not results.cells and len(names) == 1:
            return table
        cells = {
            (f"{algorithm} [{name.lower()}]", function): cell
            for (algorithm, function), cell in table.cells.items()
            if (function in functions or not functions) and (names or algorithm not in seen)
        }
        seen |= set(table.algorithms)
        results |= Results(cells, table.settings, table.notes)
    return results
