"""The significance tests of a report. All come from SciPy; this file chooses and corrects them."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from fwax._base.checks import import_extra
from fwax.experiments._results import Cell, Results, rounded, shared_means, zeroed

LEVEL = 0.05


class Duel(NamedTuple):
    """The baseline against one rival on one function. P-values are Holm-corrected, or NaN if there is no test.

    `verdict` is 1 where the baseline is better, -1 where it is worse, and 0 for a tie.
    """

    rank_sum: float
    t_test: float
    verdict: int
    basis: str


def _stats() -> Any:
    return import_extra("scipy.stats", "experiments")


def holm(p_values: Any) -> np.ndarray:
    """Holm's step-down correction (1979). NaN marks a test that was not made, and is not counted."""
    p_values = np.array(p_values, float)
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    p_values[order] = np.minimum(1, np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)))
    return p_values


def _rank_sum(ours: Cell, theirs: Cell, digits: int | None) -> tuple[float, float]:
    """The two-sided p-value, and by how much the baseline's runs tend to be lower."""
    if ours.errors is None or theirs.errors is None:
        return np.nan, 0
    first, second = ([rounded(error, digits) for error in zeroed(cell.errors)] for cell in (ours, theirs))
    if len({*first, *second}) == 1:
        return 1.0, 0
    test = _stats().mannwhitneyu(first, second)
    return test.pvalue, len(first) * len(second) / 2 - test.statistic


def _t_test(ours: Cell, theirs: Cell) -> float:
    if not (ours.runs and theirs.runs and np.all(np.isfinite([ours.mean, ours.std, theirs.mean, theirs.std]))):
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


def duels(results: Results, baseline: str, rival: str, digits: int | None) -> dict[str, Duel]:
    """Per function. The rank-sum test decides if both have runs, else Welch's t-test, else the means alone."""
    names = [name for name in results.functions if {(baseline, name), (rival, name)} <= results.cells.keys()]
    pairs = [(results.cells[baseline, name], results.cells[rival, name]) for name in names]
    rank_sums = [_rank_sum(*pair, digits) for pair in pairs]
    corrected = zip(holm([p for p, _ in rank_sums]), holm([_t_test(*pair) for pair in pairs]), strict=True)
    found = {}
    for name, (ours, theirs), (_, lead), (by_rank, by_t) in zip(names, pairs, rank_sums, corrected, strict=True):
        ours_mean, theirs_mean = rounded(ours.mean, digits), rounded(theirs.mean, digits)
        side = int(ours_mean < theirs_mean) - int(ours_mean > theirs_mean)
        if not np.isnan(by_rank):
            found[name] = Duel(by_rank, by_t, int(np.sign(lead) * (by_rank < LEVEL)), "rank-sum")
        elif not np.isnan(by_t):
            found[name] = Duel(by_rank, by_t, side * int(by_t < LEVEL), "t-test")
        else:
            found[name] = Duel(by_rank, by_t, side, "means")
    return found


def signed_rank(results: Results, baseline: str, rival: str, digits: int | None) -> float:
    """Wilcoxon's signed-rank test on the two algorithms' means across functions."""
    pair = Results({key: cell for key, cell in results.cells.items() if key[0] in (baseline, rival)})
    means = shared_means(pair, digits)
    differing = means[means[:, 0] != means[:, 1]]
    if not len(differing):
        return 1.0 if len(means) else np.nan
    return _stats().wilcoxon(np.nan_to_num(differing[:, 0] - differing[:, 1])).pvalue


def friedman(means: np.ndarray) -> tuple[float, float] | None:
    """Friedman's statistic and p-value, which need three algorithms and two functions."""
    if means.shape[0] < 2 or means.shape[1] < 3:
        return None
    if np.all(means == means[:, :1]):
        return 0.0, 1.0
    test = _stats().friedmanchisquare(*means.T)
    return test.statistic, test.pvalue


def critical_difference(functions: int, algorithms: int) -> float:
    """Nemenyi's least significant gap between two average ranks (Demšar 2006)."""
    q = _stats().studentized_range.ppf(1 - LEVEL, algorithms, np.inf) / np.sqrt(2)
    return q * np.sqrt(algorithms * (algorithms + 1) / (6 * functions))
