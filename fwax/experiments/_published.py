"""The papers' result tables."""

import functools
import importlib.resources
import json
from dataclasses import replace

import numpy as np

from fwax._base.checks import one_of
from fwax._base.types import Json
from fwax.experiments._results import Cell, Results

# The table whose column stands for each algorithm. The two papers' EFWA differ; GFWA's has fwax's defaults.
_USUAL_TABLES = {"cec2013": ("gfwa-4", "coffwa-2"), "cec2010": ("gfwa-6",)}


@functools.cache
def tables() -> dict[str, Json]:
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
    measures = {function: "error" for _, function in cells}
    return Results(cells, entry["settings"], (f"[{name}] {entry['source']}.",), measures)


def beside(results: Results, names: list[str]) -> Results:
    """`results` with the tables' columns added as "name [table]". With no names, one column per algorithm."""
    suite = str(results.settings.get("suite", "cec2013"))
    if not names and suite not in _USUAL_TABLES:
        raise ValueError(f"there are no published tables for the suite {suite}; leave out --published")
    functions, seen = results.functions, set()
    for name in names or _USUAL_TABLES[suite]:
        table = published(name)
        if not results.cells and len(names) == 1:
            return results | table
        if results.cells and "suite" not in results.settings:
            results = _taken_for(results, table)
        cells = {
            (f"{algorithm} [{name.lower()}]", function): cell
            for (algorithm, function), cell in table.cells.items()
            if (function in functions or not functions) and (names or algorithm not in seen)
        }
        seen |= set(table.algorithms)
        results |= replace(table, cells=cells)
    return results


def _taken_for(results: Results, table: Results) -> Results:
    """Results that do not name their suite are taken for the table's, if their functions allow it."""
    suite, dim, known = table.settings["suite"], table.settings["dim"], table.functions
    if strangers := [name for name in results.functions if name not in known]:
        cure = "choose one dimension with --dim" if "(D = " in strangers[0] else "leave out --published"
        raise ValueError(
            f"the published table is for {suite}, which has {len(known)} functions, numbered from 1; these results "
            f"have {len(results.functions)}, among them {strangers[-1]}; {cure}"
        )
    caution = f"Caution: the sources do not name their suite, and were taken for errors on {suite} at D = {dim}."
    return replace(results, notes=(*results.notes, caution))
