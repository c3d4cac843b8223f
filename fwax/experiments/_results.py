"""A table of algorithms by functions, whatever its source."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwax._base.checks import import_extra, one_of, whole_number

# The CEC suites' rule.
SOLVED = 1e-8
TARGETS = np.logspace(2, -8, 51)


@dataclass(frozen=True, eq=False)
class Cell:
    """One algorithm on one function. A run's error below 1e-8 counts as 0 in `mean` and `std`.

    Attributes:
        std: The sample standard deviation, or NaN if it is not known.
        runs: How many runs there were, if that is known.
        errors: Each run's final error, if those are known.
        curves: For each run, (evaluations, best error by then), if those are known.
    """

    mean: float
    std: float = np.nan
    runs: int | None = None
    errors: np.ndarray | None = field(default=None, repr=False)
    curves: tuple[tuple[np.ndarray, np.ndarray], ...] = field(default=(), repr=False)


def zeroed(errors: Any) -> np.ndarray:
    return np.where(np.abs(errors) < SOLVED, 0.0, errors)


def cell_of_runs(errors: Any, curves: Any = ()) -> Cell:
    counted = zeroed(np.sort(errors))  # sorted, so that the order of rows cannot change the last digit
    with np.errstate(invalid="ignore", over="ignore"):
        std = float(np.std(counted, ddof=1)) if len(counted) > 1 else np.nan
        return Cell(float(np.mean(counted)), std, len(counted), np.asarray(errors, float), tuple(curves))


@dataclass(frozen=True, eq=False)
class Results:
    """Cells by (algorithm, function), both as text. `a | b` sets two tables side by side.

    Attributes:
        settings: What is known of the experiment: `suite`, `dim` and `budget`.
        notes: Credits and cautions, which a report prints.

    Example:
        >>> table = fwax.experiments.published("gfwa-6")
        >>> table.cells["MLCC", "1"].mean, table.average_ranks()
        (1.53e-27, {'DECC-G': 2.4, 'MLCC': 1.8, 'GFWA': 1.8})
    """

    cells: Mapping[tuple[str, str], Cell]
    settings: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def algorithms(self) -> list[str]:
        return list(dict.fromkeys(algorithm for algorithm, _ in self.cells))

    @property
    def functions(self) -> list[str]:
        """Numbers in rising order, and then names."""
        names = {function for _, function in self.cells}
        return sorted(names, key=lambda name: (0, int(name), "") if name.isdecimal() else (1, 0, name.casefold()))

    def average_ranks(self, ties: str = "average", digits: int | None = None) -> dict[str, float]:
        """Each algorithm's rank by mean error, from 1 for the best, averaged over the functions that all have.

        Args:
            ties: "average", or "min" to give tied algorithms the best of their ranks, as the papers do.
            digits: Round the means to this many significant digits first.
        """
        means, method = shared_means(self, digits), one_of("ties", ties, ("average", "min"))
        if not len(means):
            raise ValueError("no function has a result for every algorithm, so they cannot be ranked")
        ranks = import_extra("scipy.stats", "experiments").rankdata(means, method=method, axis=1)
        return dict(zip(self.algorithms, ranks.mean(axis=0).tolist(), strict=True))

    def __or__(self, other: "Results") -> "Results":
        if twice := sorted(self.cells.keys() & other.cells.keys()):
            raise ValueError(f"{twice[0][0]} on function {twice[0][1]} is in two sources; rename it in one")
        notes = [*self.notes, *other.notes]
        for name in sorted(self.settings.keys() & other.settings.keys()):
            mine, theirs = self.settings[name], other.settings[name]
            if mine != theirs and name != "budget":
                raise ValueError(
                    f"results with {name} {mine} and {name} {theirs} cannot be compared; report them apart"
                )
            if mine != theirs:
                notes.append(f"Caution: the budgets differ, {mine:,} and {theirs:,} evaluations.")
        return Results({**self.cells, **other.cells}, {**other.settings, **self.settings}, tuple(dict.fromkeys(notes)))


def shared_functions(results: Results) -> list[str]:
    algorithms = results.algorithms
    return [name for name in results.functions if all((a, name) in results.cells for a in algorithms)]


def rounded(value: float, digits: int | None) -> float:
    return value if digits is None else float(f"{value:.{whole_number('digits', digits)}g}")


def shared_means(results: Results, digits: int | None = None) -> np.ndarray:
    """Means as (functions, algorithms), over the functions that every algorithm has."""
    algorithms = results.algorithms
    rows = [[rounded(results.cells[a, name].mean, digits) for a in algorithms] for name in shared_functions(results)]
    return np.reshape(rows, (len(rows), len(algorithms)))
