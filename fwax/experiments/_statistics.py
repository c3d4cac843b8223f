"""The significance tests of a report. All come from SciPy; this file chooses and corrects them."""

import itertools
import warnings
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fwax._base.checks import import_extra
from fwax.experiments._results import (
    Cell,
    Results,
    counted,
    infeasible_runs,
    measure_of,
    rounded,
    sign_of,
    standing,
    zero_below,
    zeroed,
)

LEVEL = 0.05


class Duel(NamedTuple):
    """The baseline against one rival on one function. P-values are Holm-corrected, or NaN if there is no test.

    `verdict` is 1 where the baseline is better, -1 where it is worse, and 0 for a tie.
    """

    rank_sum: float
    t_test: float
    verdict: int
    basis: str


def _stats() -> ModuleType:
    return import_extra("scipy.stats", "experiments")


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down correction (1979). NaN marks a test that was not made, and is not counted."""
    values = np.array(p_values, float)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values[order] = np.minimum(1, np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1)))
    return values


def _sample(results: Results, algorithm: str, function: str, digits: int | None) -> list[float]:
    """The runs, lower for better. One that ended infeasible is as bad as can be."""
    cell, measure = results.cells[algorithm, function], measure_of(results, function)
    if cell.errors is None:
        return []
    values = sign_of(measure) * zeroed(cell.errors, zero_below(results, function))
    values = values if cell.violations is None else np.where(cell.violations > 0, np.inf, values)
    return [rounded(value, digits, measure) for value in values.tolist()]


def _rank_sum(first: list[float], second: list[float]) -> tuple[float, float]:
    """The two-sided p-value, and by how much the baseline's runs tend to be better."""
    if min(len(first), len(second)) < 2:
        return np.nan, 0
    if len({*first, *second}) == 1:
        return 1.0, 0
    test = _stats().mannwhitneyu(first, second)
    return test.pvalue, len(first) * len(second) / 2 - test.statistic


def least_rank_sum_p(runs: int, rival_runs: int) -> float:
    """The p-value when every run of one algorithm beats every run of the other."""
    return _stats().mannwhitneyu(np.arange(runs), runs + np.arange(rival_runs)).pvalue


def runs_needed(tests: int) -> int:
    """The fewest runs a cell with which one of so many rank-sum tests can pass Holm's correction."""
    return next(runs for runs in itertools.count(2) if tests * least_rank_sum_p(runs, runs) < LEVEL)


def _t_test(ours: Cell, theirs: Cell) -> float:
    if min(ours.runs or 0, theirs.runs or 0) < 2 or infeasible_runs(ours) or infeasible_runs(theirs):
        return np.nan
    if not np.all(np.isfinite([ours.mean, ours.std, theirs.mean, theirs.std])):
        return np.nan
    if ours.std == theirs.std == 0:
        return float(ours.mean == theirs.mean)
    with warnings.catch_warnings(action="ignore"):
        summaries = (
            np.float64(ours.mean),
            np.float64(ours.std),
            ours.runs,
            theirs.mean,
            np.float64(theirs.std),
            theirs.runs,
        )
        return _stats().ttest_ind_from_stats(*summaries, equal_var=False).pvalue


def _common_functions(results: Results, first: str, second: str) -> list[str]:
    return [name for name in results.functions if (first, name) in results.cells and (second, name) in results.cells]


def duels(results: Results, baseline: str, rival: str, digits: int | None) -> dict[str, Duel]:
    """Per function. The rank-sum test decides if both have runs, else Welch's t-test, else the means alone."""
    names = _common_functions(results, baseline, rival)
    pairs = [(counted(results, baseline, name), counted(results, rival, name)) for name in names]
    rank_sums = [_rank_sum(*(_sample(results, side, name, digits) for side in (baseline, rival))) for name in names]
    corrected = zip(holm([p for p, _ in rank_sums]), holm([_t_test(*pair) for pair in pairs]), strict=True)
    found = {}
    for name, (_, lead), (by_rank, by_t) in zip(names, rank_sums, corrected, strict=True):
        ours, theirs = standing(results, baseline, name, digits), standing(results, rival, name, digits)
        side = int(ours < theirs) - int(ours > theirs)
        if not np.isnan(by_rank):
            found[name] = Duel(by_rank, by_t, int(np.sign(lead) * (by_rank < LEVEL)), "rank-sum")
        elif not np.isnan(by_t):
            found[name] = Duel(by_rank, by_t, side * int(by_t < LEVEL), "t-test")
        else:
            found[name] = Duel(by_rank, by_t, side, "means")
    return found


def signed_rank(results: Results, baseline: str, rival: str, digits: int | None) -> float:
    """Wilcoxon's signed-rank test on the two algorithms' means across functions."""
    names, gaps = _common_functions(results, baseline, rival), []
    for name in names:
        ours, theirs = standing(results, baseline, name, digits), standing(results, rival, name, digits)
        if ours.infeasible_share != theirs.infeasible_share:
            gaps.append(np.inf * (ours.infeasible_share - theirs.infeasible_share))
        elif ours.mean != theirs.mean:
            gaps.append(ours.mean - theirs.mean)
    if not gaps:
        return 1.0 if names else np.nan
    return _stats().wilcoxon(np.nan_to_num(gaps)).pvalue


def friedman(places: np.ndarray) -> tuple[float, float] | None:
    """Friedman's statistic and p-value, which need three algorithms and two functions."""
    if places.shape[0] < 2 or places.shape[1] < 3:
        return None
    if np.all(places == places[:, :1]):
        return 0.0, 1.0
    test = _stats().friedmanchisquare(*places.T)
    return test.statistic, test.pvalue


def critical_difference(functions: int, algorithms: int) -> float:
    """Nemenyi's least significant gap between two average ranks (Demšar 2006)."""
    q = _stats().studentized_range.ppf(1 - LEVEL, algorithms, np.inf) / np.sqrt(2)
    return q * np.sqrt(algorithms * (algorithms + 1) / (6 * functions))
