"""A table of algorithms by functions, whatever its source."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fwax._base.checks import import_extra, one_of, whole_number

# By the CEC suites' rule, a smaller error counts as 0.
SOLVED = 1e-8
# An error is the distance to a known optimum. Of a cost and a score, it is only known that lower or higher is better.
MEASURES = ("error", "cost", "score")
# Costs and scores that agree to so many digits differ by rounding only.
VALUE_DIGITS = 12
OWN = "own problems"  # the name of the suite

Curve = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Cell:
    """One algorithm on one function. On a CEC suite, a run's error below 1e-8 counts as 0 in `mean` and `std`.

    Where the function's optimum is not known, "error" stands for the value as it is.

    Attributes:
        mean: Over the runs that ended feasible; infinitely bad if none did.
        std: The sample standard deviation, or NaN if it is not known.
        runs: How many runs there were, if that is known.
        errors: Each run's final error, if those are known.
        curves: For each run, (evaluations, best error by then), if those are known.
        violations: Each run's final constraint violation, if the function has constraints.
        seconds: Each run's time, if those are known.
    """

    mean: float
    std: float = np.nan
    runs: int | None = None
    errors: np.ndarray | None = field(default=None, repr=False)
    curves: tuple[Curve, ...] = field(default=(), repr=False)
    violations: np.ndarray | None = field(default=None, repr=False)
    seconds: np.ndarray | None = field(default=None, repr=False)


def zeroed(errors: ArrayLike, below: float = SOLVED) -> np.ndarray:
    return np.where(np.abs(errors) < below, 0.0, errors)


def zero_below_on(suite: object) -> float:
    return SOLVED if suite in ("cec2010", "cec2013") else 0


def sign_of(measure: str) -> int:
    """The factor after which lower is better."""
    return -1 if measure == "score" else 1


def cell_of_runs(
    errors: ArrayLike,
    curves: Iterable[Curve] = (),
    measure: str = "error",
    violations: np.ndarray | None = None,
    seconds: np.ndarray | None = None,
    zero_below: float = 0,
) -> Cell:
    finals = np.asarray(errors, float)
    # Sorted, so that the order of rows cannot change the last digit.
    counted = zeroed(np.sort(finals if violations is None else finals[violations <= 0]), zero_below)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = float(np.mean(counted)) if len(counted) else sign_of(measure) * np.inf
        std = float(np.std(counted, ddof=1)) if len(counted) > 1 else np.nan
    return Cell(mean, std, len(finals), finals, tuple(curves), violations, seconds)


@dataclass(frozen=True, eq=False)
class Results:
    """Cells by (algorithm, function), both as text. `a | b` sets two tables side by side.

    Attributes:
        settings: What is known of the experiment: `suite`, `dim` and `budget`.
        notes: Credits and cautions, which a report prints.
        measures: By function, what its numbers are: "error", "cost" (lower is better) or "score" (higher is).
            Those of a function that is not named count as errors.
        libraries: By algorithm, the library and version that ran it.
        sources: How each file was read, in words.
        zero_below: In ranks and reports, a smaller error counts as 0. By default 1e-8 on a CEC suite, and else 0.

    Example:
        >>> table = fwax.experiments.published("gfwa-6")
        >>> table.cells["MLCC", "1"].mean, table.average_ranks()
        (1.53e-27, {'DECC-G': 2.4, 'MLCC': 1.8, 'GFWA': 1.8})
    """

    cells: Mapping[tuple[str, str], Cell]
    settings: Mapping[str, int | str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    measures: Mapping[str, str] = field(default_factory=dict)
    libraries: Mapping[str, str] = field(default_factory=dict)
    sources: tuple[str, ...] = ()
    zero_below: float | None = None

    @property
    def algorithms(self) -> list[str]:
        return list(dict.fromkeys(algorithm for algorithm, _ in self.cells))

    @property
    def functions(self) -> list[str]:
        """Numbers in rising order, and then names."""
        return sorted(dict.fromkeys(function for _, function in self.cells), key=_natural_order)

    def average_ranks(self, ties: str = "average", digits: int | None = None) -> dict[str, float]:
        """Each algorithm's rank by mean, from 1 for the best, averaged over the functions that all have.

        Under constraints, the share of runs that ended feasible comes before the mean.

        Args:
            ties: "average", or "min" to give tied algorithms the best of their ranks, as the papers do.
            digits: Round the means to this many significant digits first.
        """
        places, method = shared_places(self, digits), one_of("ties", ties, ("average", "min"))
        if not len(places):
            raise ValueError("no function has a result for every algorithm, so they cannot be ranked")
        ranks = import_extra("scipy.stats", "experiments").rankdata(places, method=method, axis=1)
        return dict(zip(self.algorithms, ranks.mean(axis=0).tolist(), strict=True))

    def __or__(self, other: "Results") -> "Results":
        other = _spelt_as(other, self)
        if twice := sorted(self.cells.keys() & other.cells.keys()):
            raise ValueError(f"{twice[0][0]} on function {twice[0][1]} is in two sources; rename it in one")
        notes, mine, theirs = [*self.notes, *other.notes], _terms(self), _terms(other)
        for name in (name for name in mine if theirs.get(name, mine[name]) != mine[name]):
            if name != "budget":
                both = f"{name} {mine[name]} and {name} {theirs[name]}"
                raise ValueError(f"results with {both} cannot be compared; report them apart")
            notes.append(f"Caution: the budgets differ, {mine[name]:,} and {theirs[name]:,} evaluations.")
        for own, rest in ((self, other), (other, self)):
            names = ", ".join(f for f in rest.functions if f not in rest.measures and own.measures.get(f) == "error")
            if names and own.settings.get("suite") == OWN:
                notes.append(f"Caution: on {names}, other sources' numbers were taken for errors, not values.")
        return Results(
            {**self.cells, **other.cells},
            {**other.settings, **self.settings},
            tuple(dict.fromkeys(notes)),
            {**self.measures, **other.measures},
            {**self.libraries, **other.libraries},
            (*self.sources, *other.sources),
            other.zero_below if self.zero_below is None else self.zero_below,
        )


def _terms(results: Results) -> dict[str, int | str]:
    """What two sources must agree on."""
    return {**results.settings, **{f"function {name} as": measure for name, measure in results.measures.items()}}


def _natural_order(name: str) -> tuple[float, str, int, str]:
    """Keeps "2 (D = 30)" before "10 (D = 30)", and that before "10 (D = 100)"."""
    head, _, rest = name.partition(" (")
    return (float(head), "", len(rest), rest) if head.isdecimal() else (np.inf, head.casefold(), len(rest), rest)


def _spelt_as(results: Results, model: Results) -> Results:
    """Functions that differ from the model's in letter case only, or as F1 does from 1, are the same functions."""

    def plain(name: str) -> str:
        return re.sub(r"^f_?0*(?=\d+$)", "", name.casefold())

    known = {name for _, name in model.cells}
    taken = {name for _, name in results.cells}
    spellings = {plain(name): name for name in sorted(known - taken)}
    names = {name: spellings.pop(plain(name), name) for name in sorted(taken - known)}
    cells = {(algorithm, names.get(name, name)): cell for (algorithm, name), cell in results.cells.items()}
    return replace(results, cells=cells, measures={names.get(f, f): m for f, m in results.measures.items()})


def measure_of(results: Results, function: str) -> str:
    return results.measures.get(function, "error")


def zero_below(results: Results, function: str) -> float:
    """The error below which a result on this function counts as 0."""
    least = zero_below_on(results.settings.get("suite")) if results.zero_below is None else results.zero_below
    return least if measure_of(results, function) == "error" else 0


@dataclass(frozen=True, order=True)
class Standing:
    """A cell as it is compared with the others of its function; lower is better.

    Attributes:
        runs: Each run's result, if those are known. One that ended infeasible is as bad as can be.
        feasible_runs: Their number, if that is known.
        cell: As it is shown, with small errors as 0 where that is the rule, be they of runs or a printed mean.
    """

    infeasible_share: float
    mean: float
    runs: list[float] = field(compare=False)
    cell: Cell = field(compare=False)
    feasible_runs: int | None = field(compare=False)


# By function, and then by algorithm.
Standings = dict[str, dict[str, Standing]]


def standings(results: Results, digits: int | None) -> Standings:
    table: Standings = {function: {} for function in results.functions}
    digits = None if digits is None else whole_number("digits", digits)
    for function, algorithm in itertools.product(table, results.algorithms):
        if cell := results.cells.get((algorithm, function)):
            measure, least = measure_of(results, function), zero_below(results, function)
            table[function][algorithm] = _standing(cell, measure, least, digits)
    return table


def _standing(cell: Cell, measure: str, least: float, digits: int | None) -> Standing:
    def score(value: float) -> float:
        kept = digits or (None if measure == "error" else VALUE_DIGITS)
        return math.inf if math.isnan(value) else sign_of(measure) * float(f"{value:.{kept}g}" if kept else value)

    if cell.errors is None:
        runs, cell = [], replace(cell, mean=0.0, std=0.0 * cell.std) if abs(cell.mean) < least else cell
    else:
        cell = cell_of_runs(errors := zeroed(cell.errors, least), (), measure, cell.violations)
        runs = (errors if cell.violations is None else np.where(cell.violations > 0, np.nan, errors)).tolist()
    failed = 0 if cell.violations is None else int(np.sum(cell.violations > 0))
    feasible = cell.runs and cell.runs - failed
    return Standing(failed / (cell.runs or 1), score(cell.mean), list(map(score, runs)), cell, feasible)


def shared_places(results: Results, digits: int | None) -> np.ndarray:
    """(functions, algorithms): how many algorithms are ahead of each, on the functions that all have."""
    count = len(results.algorithms)
    rows = (list(row.values()) for row in standings(results, digits).values() if len(row) == count)
    return np.array([list(map(sorted(row).index, row)) for row in rows])
