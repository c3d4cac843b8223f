"""Our saved errors beside the AFWA, CoFFWA and GFWA papers' figures and claims."""

import numpy as np
from scipy import stats

from fwax import experiments
from fwax.experiments._results import SOLVED, cell_of_runs, zeroed
from support.reproduction_runs import (
    AMPLITUDE,
    CEC2010,
    CEC2013,
    DIAGNOSTICS,
    GRID,
    GRID_RUNS,
    MAIN,
    SHARES,
    SIGMAS,
    SPARKS,
    VARIANTS,
    grid_name,
)
from support.tables import print_table

# Our name: the table, and the column in it.
PRINTED = {
    **{name: ("coffwa-2", name) for name in ("EFWA", "AFWA", "dynFWA", "CoFFWA")},
    **{name: ("gfwa-2", name) for name in ("GFWA", "GFWA-ds")},
    **{f"GFWA-mu{count}": ("gfwa-3", f"GFWA-mu{count}") for count in (3, 5, 7)},
    "GFWA-unmapped": ("gfwa-2", "GFWA"),
    **{name: ("coffwa-2", name) for name in ("SPSO2007", "SPSO2011", "ABC", "DE")},
    "CMA-ES": ("gfwa-4", "CMA-ES"),
}
OTHERS = ("SPSO2007", "SPSO2011", "ABC", "DE", "CMA-ES")
# Counted from the papers' p-values.
PRINTED_COUNTS = {
    ("CoFFWA", "dynFWA"): ("coffwa 3", "7 / 19 / 2"),
    ("GFWA", "GFWA-ds"): ("gfwa II", "8 / 16 / 4"),
    ("EFWA", "EFWA-NG"): ("coffwa 1", "4 / 23 / 1"),
    ("dynFWA-G", "dynFWA"): ("coffwa 1", "0 / 27 / 1"),
    ("AFWA", "AFWA-NG"): ("coffwa 1", "0 / 24 / 4"),
    ("CoFFWA-G", "CoFFWA"): ("-", "-"),
    **{("GFWA", rival): ("gfwa Fig. 8", "more wins") for rival in ("EFWA", "AFWA", "dynFWA", "SPSO2011")},
}


def results_of(ledger, names=None):
    cells = {key: cell_of_runs(errors, zero_below=SOLVED) for key, errors in ledger.read().items()}
    return experiments.Results(
        {key: cell for name in names or () for key, cell in cells.items() if key[0] == name} if names else cells
    )


def agrees(ours, theirs):
    deviation = theirs.std if ours.runs <= 3 and np.isfinite(theirs.std) else ours.std  # three runs give a poor one
    noise = 3 * deviation * np.sqrt(1 / ours.runs + 1 / theirs.runs)
    return abs(ours.mean - theirs.mean) <= max(0.15 * theirs.mean, noise, 1e-8 * (theirs.mean < 1e-8))


def pairs(results, name, table, column):
    printed = experiments.published(table).cells
    return {f: (results.cells[name, f], printed[column, f]) for f in results.functions if (name, f) in results.cells}


def verdict(name, table, cells):
    differing = [f"f{function}" for function, pair in cells.items() if not agrees(*pair)]
    ratio = stats.gmean([(ours.mean + 1e-8) / (theirs.mean + 1e-8) for ours, theirs in cells.values()])
    reproduced = len(differing) <= 3 and 0.8 <= ratio <= 1.25
    counts = next(iter(cells.values()))[0].runs, f"{len(cells) - len(differing)} of {len(cells)}"
    return [name, table, *counts, f"{ratio:.2f}", "yes" if reproduced else "no", ", ".join(differing)]


def side_by_side(pair):
    text = f"{pair[0].mean:.3g} / {pair[1].mean:.3g}"
    return text if agrees(*pair) else f"**{text}**"


def against_print():
    ours = results_of(CEC2013)
    columns = {name: pairs(ours, name, *PRINTED[name]) for name in PRINTED if name in ours.algorithms}
    large = pairs(results_of(CEC2010), "GFWA", "gfwa-6", "GFWA")
    rows = [verdict(name, PRINTED[name][0], cells) for name, cells in columns.items()]
    rows += [verdict("GFWA, CEC 2010", "gfwa-6", large)] if large else []
    print_table(["Algorithm", "Table", "Runs", "Agree", "Geometric mean", "Reproduced", "Differ"], rows)
    for names in (MAIN, [name for name in OTHERS if name in columns]):
        rows = ([f"f{f}", *(side_by_side(columns[name][f]) for name in names)] for f in ours.functions)
        print_table(["CEC 2013", *names], rows)
    print_table(["CEC 2010", "GFWA"], ([f"f{function}", side_by_side(pair)] for function, pair in large.items()))


def variants():
    results = results_of(CEC2013, [*MAIN, *VARIANTS])
    print_table(["Algorithm", "Average rank"], sorted(results.average_ranks(digits=3).items(), key=lambda row: row[1]))


def boundary():
    rows = []
    for suite, ledger, table, numbers in (
        ("2013", CEC2013, "gfwa-2", (11, 12, 13)),
        ("2010", CEC2010, "gfwa-6", (2, 5, 10, 15)),
    ):
        ours, printed = results_of(ledger).cells, experiments.published(table).cells
        for function in map(str, numbers):
            cells = printed["GFWA", function], ours["GFWA", function], ours["GFWA-unmapped", function]
            rows.append(
                [f"CEC {suite} f{function}", f"{cells[0].mean:.3g} ± {cells[0].std:.2g}", *(c.mean for c in cells[1:])]
            )
    print_table(["Rastrigin function", "Printed", "Mapped", "Unmapped"], rows)


def verdicts(saved, first, second, runs=None):
    """Per function, 1, 0 or -1 for the first. As in the papers, each test stands alone, at the 5% level."""
    found = []
    for number in range(1, 29):
        ours, theirs = (zeroed(saved[name, str(number)][:runs]) for name in (first, second))
        test = stats.mannwhitneyu(ours, theirs)
        found.append(int(np.sign(len(ours) * len(theirs) / 2 - test.statistic)) if test.pvalue < 0.05 else 0)
    return found


def scores(saved, names, runs):
    """A point for each function and rival that an algorithm beats."""
    return {
        name: sum(verdicts(saved, name, rival, runs).count(1) for rival in names if rival != name) for name in names
    }


def significance():
    saved, rows = CEC2013.read(), []
    for (first, second), (table, printed) in PRINTED_COUNTS.items():
        counts = " / ".join(str(verdicts(saved, first, second).count(side)) for side in (1, 0, -1))
        rows.append(
            [
                f"{first} against {second}",
                table,
                f"{len(saved[first, '1'])}, {len(saved[second, '1'])}",
                counts,
                printed,
            ]
        )
    print_table(["Better / level / worse", "Table", "Runs", "Ours", "Printed"], rows)
    ours = scores(saved, ["GFWA", "GFWA-mu3", "GFWA-mu5", "GFWA-mu7"], runs=15)
    print_table(["Fireworks", *"1357"], [["Ours", *ours.values()], ["Printed", 40, 22, 10, 1]])


def grid():
    points = scores(CEC2013.read(), list(GRID), GRID_RUNS)
    rows = ([f"σ = {sigma}", *(points[grid_name(sigma, sparks)] for sparks in SPARKS)] for sigma in SIGMAS)
    print_table(["Score", *(f"{sparks:,} sparks" for sparks in SPARKS)], rows)


def amplitude():
    saved = AMPLITUDE.read()
    cases = {
        "After a success": ("AFWA", "success", 1.017),
        "After a failure": ("AFWA", "failure", 0.976),
        "While far too short": ("creeping", "success", "-"),
    }
    rows = (
        [
            label,
            f"{stats.gmean(saved[name, outcome, 'geometric mean']):.3f}",
            str(printed),
            f"{np.mean(saved[name, outcome, 'share above 1']):.0%}",
        ]
        for label, (name, outcome, printed) in cases.items()
    )
    print_table(["Ratio of amplitudes", "Geometric mean", "Printed", "Above 1"], rows)


def diagnostics():
    saved = DIAGNOSTICS.read()

    def by_function(name, quantity):
        return np.array([np.nanmean(saved[name, str(number), quantity]) for number in range(1, 29)])

    rows = []
    for name in ("EFWA-NG", "dynFWA-NG"):
        shares = {quantity: by_function(name, quantity) for quantity in SHARES}
        claims = shares["alpha_core"] > shares["theta_core"], shares["beta_core"] >= shares["alpha_core"]
        rows.append(
            [name, *(f"{np.nanmean(share):.2f}" for share in shares.values()), *(int(claim.sum()) for claim in claims)]
        )
    print_table(["Algorithm", *SHARES, "alpha > theta on", "beta ≥ alpha on"], rows)
    ratio = by_function("GFWA", "contribution_ratio")
    row = ["GFWA", ratio[:5].mean(), ratio[5:].mean(), int(np.sum(ratio > 10 / 201))]
    print_table(["Contribution ratio", "f1 to f5", "f6 to f28", "Functions above 10/201"], [row])


TABLES = {
    "cec2013": against_print,
    "boundary": boundary,
    "significance": significance,
    "variants": variants,
    "grid": grid,
    "amplitude": amplitude,
    "diagnostics": diagnostics,
}
