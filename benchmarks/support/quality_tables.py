"""Turns the quality benchmark's errors, {solver: {(function, budget): errors}}, into the manual's tables."""

import numpy as np
from scipy import stats

from support.beds import SOLVED
from support.quality_tasks import SHAPED
from support.tables import print_table

TARGETS = np.logspace(2, -8, 51)


def _ranks(errors, cases, average, digits):
    """A row per case and a column per solver, of the rounded average errors' ranks. Solved runs count as 0."""
    table = [
        [average(np.where(np.abs(runs[case]) < SOLVED, 0, runs[case])) for runs in errors.values()] for case in cases
    ]
    return stats.rankdata([[float(f"{error:.{digits}g}") for error in row] for row in table], axis=1)


def _means(errors, ranks):
    return dict(zip(errors, ranks.mean(axis=0), strict=True))


def _require_peers(bed, errors):
    """A rank among no peers, or among peers that lack some cases, would flatter."""
    if len(errors) < 2 or any(set(errors[SHAPED]) - set(cases) for cases in errors.values()):
        raise SystemExit(f"{bed}: the peers' results are missing; pass --run {bed}")


def _rank_row(title, bed, errors, cases):
    _require_peers(bed, errors)
    ranks = _ranks(errors, cases, *_rule(bed))
    means = _means(errors, ranks)
    peers = ", ".join(f"{name} {means[name]:.2f}" for name in sorted(means, key=means.get) if name != SHAPED)
    own = ranks[:, list(errors).index(SHAPED)]
    behind = [case[0].split("/")[0] for case, rank in zip(cases, own, strict=True) if rank > (len(errors) + 1) / 2]
    return [title, f"{means[SHAPED]:.2f}", peers, ", ".join(behind) or "none"]


def _rule(bed):
    """Medians to five digits, as the saved peers were ranked; on CEC 2013, means to three, as its papers do."""
    return (np.mean, 3) if bed.startswith("cec2013") else (np.median, 5)


def mean_ranks(bed, errors):
    _require_peers(bed, errors)
    return _means(errors, _ranks(errors, list(errors[SHAPED]), *_rule(bed)))


def show_ranks(errors_of):
    rows = []
    for name, errors in errors_of.items():
        cases = list(errors[SHAPED])
        parts = {name: cases} | ({"f17 to f22": cases[:6], "f23 to f30": cases[6:]} if name == "hybrid" else {})
        rows += [_rank_row(title, name, errors, part) for title, part in parts.items() if part]
    print_table(["Bed", "Average rank", "Peers", "In the worse half on"], rows)


def show_solved(errors_of, within):
    def share(runs, bed):
        return f"{np.mean(np.concatenate(list(runs.values())) <= within[bed]):.1%}"

    def row(bed, errors):
        missed = {case[0]: np.sum(np.greater(runs, within[bed])) for case, runs in errors[SHAPED].items()}
        misses = ", ".join(f"{name.split('/')[0]} ({count})" for name, count in missed.items() if count)
        peers = ", ".join(f"{solver} {share(runs, bed)}" for solver, runs in errors.items() if solver != SHAPED)
        return [bed, share(errors[SHAPED], bed), misses or "none", peers]

    print_table(["Bed", "Solved", "Missed", "Peers"], [row(*item) for item in errors_of.items()])


def show_least(errors_of):
    """Where no optimum is known, a solver has solved a problem if it comes within 1e-4 of the best of any solver."""
    for bed, errors in errors_of.items():
        _require_peers(bed, errors)
        least = {case: min(min(runs[case]) for runs in errors.values()) for case in errors[SHAPED]}
        missed = {
            solver: [case[0] for case, best in least.items() if not runs[case][0] - best <= 1e-4 * max(1, abs(best))]
            for solver, runs in errors.items()
        }
        rows = ([solver, len(least) - len(names), ", ".join(names)] for solver, names in missed.items())
        print_table([bed, f"Solved of {len(least)}", "Missed"], rows)


def reached(errors):
    """The share of BBOB's targets that the errors meet."""
    return np.mean(np.asarray(errors)[..., None] <= TARGETS)


def show_targets(errors_of):
    for bed, errors in errors_of.items():
        budgets = sorted({budget for _, budget in errors[SHAPED]})
        rows = (
            [solver, *(f"{reached([e for case, e in runs.items() if case[1] == budget]):.1%}" for budget in budgets)]
            for solver, runs in errors.items()
        )
        print_table([bed, *(f"{budget:,}" for budget in budgets)], rows)


def show_medians(errors_of):
    for bed, errors in errors_of.items():
        solvers = sorted(errors, key=lambda solver: solver != SHAPED)
        rows = ([case[0], *(float(np.median(errors[solver][case])) for solver in solvers)] for case in errors[SHAPED])
        print_table([f"{bed}: median", *solvers], rows)
