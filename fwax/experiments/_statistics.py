"""The significance tests of a report. All come from SciPy; this file chooses and corrects them."""

import itertools
import warnings
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fwax._base.checks import import_extra
from fwax.experiments._results import Standing, Standings

LEVEL = 0.05
# In order of preference.
TESTS = {"rank-sum": "Wilcoxon's rank-sum test", "t-test": "Welch's t-test"}


class Duel(NamedTuple):
    """The baseline against one rival on one function.

    Attributes:
        p_values: Those of the `TESTS` that could be made, with Holm's correction.
        basis: The first of those, which decides, or else "means".
        verdict: 1 where the baseline is better, -1 where it is worse, and 0 for a tie.
    """

    ours: Standing
    theirs: Standing
    p_values: dict[str, float]
    basis: str
    verdict: int


def _stats() -> ModuleType:
    return import_extra("scipy.stats", "experiments")


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down correction (1979). NaN marks a test that was not made, and is not counted."""
    values = np.array(p_values, float)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values[order] = np.minimum(1, np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1)))
    return values


def _rank_sum(ours: Standing, theirs: Standing) -> tuple[float, float]:
    """The two-sided p-value, and by how much the baseline's runs tend to be better."""
    if min(len(ours.runs), len(theirs.runs)) < 2:
        return np.nan, 0
    if len({*ours.runs, *theirs.runs}) == 1:
        return 1.0, 0
    test = _stats().mannwhitneyu(ours.runs, theirs.runs)
    return test.pvalue, len(ours.runs) * len(theirs.runs) / 2 - test.statistic


def least_rank_sum_p(runs: int, rival_runs: int) -> float:
    """The p-value when every run of one algorithm beats every run of the other."""
    return _stats().mannwhitneyu(np.arange(runs), runs + np.arange(rival_runs)).pvalue


def runs_needed(tests: int) -> int:
    """The fewest runs a cell with which one of so many rank-sum tests can pass Holm's correction."""
    return next(runs for runs in itertools.count(2) if tests * least_rank_sum_p(runs, runs) < LEVEL)


def _t_test(ours: Standing, theirs: Standing) -> float:
    summaries = np.array([(each.cell.mean, each.cell.std, each.cell.runs or 0) for each in (ours, theirs)], float)
    means, deviations, runs = summaries.T
    if min(runs) < 2 or ours.infeasible_share or theirs.infeasible_share or not np.isfinite(summaries).all():
        return np.nan
    with warnings.catch_warnings(action="ignore"):
        test = _stats().ttest_ind_from_stats(*summaries.flat, equal_var=False)
    return test.pvalue if deviations.any() else float(means[0] == means[1])


def duels(table: Standings, baseline: str, rival: str) -> dict[str, Duel]:
    """On each function that both have."""
    pairs = {name: (row[baseline], row[rival]) for name, row in table.items() if baseline in row and rival in row}
    rank_sums, found = [_rank_sum(*pair) for pair in pairs.values()], {}
    corrected = zip(holm([p for p, _ in rank_sums]), holm([_t_test(*pair) for pair in pairs.values()]), strict=True)
    for (name, (ours, theirs)), (_, lead), by_test in zip(pairs.items(), rank_sums, corrected, strict=True):
        p_values = {test: p for test, p in zip(TESTS, by_test, strict=True) if not np.isnan(p)}
        basis = next(iter(p_values), "means")
        side = np.sign(lead) if basis == "rank-sum" else (ours < theirs) - (ours > theirs)
        found[name] = Duel(ours, theirs, p_values, basis, int(side) if p_values.get(basis, 0) < LEVEL else 0)
    return found


def signed_rank(by_function: dict[str, Duel]) -> float:
    """Wilcoxon's signed-rank test on the two algorithms' means across functions."""
    gaps = []
    for ours, theirs, *_ in (duel for duel in by_function.values() if duel.ours != duel.theirs):
        excess = ours.infeasible_share - theirs.infeasible_share
        gaps.append(np.inf * excess if excess else ours.mean - theirs.mean)
    if not gaps:
        return 1.0 if by_function else np.nan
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
