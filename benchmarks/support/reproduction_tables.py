"""Our saved errors beside the papers' figures and claims."""

import numpy as np
from scipy import stats

from fwax import experiments
from fwax.experiments._results import cell_of_runs
from fwax.experiments._statistics import duels
from support.reproduction_runs import BOUNDARY, CEC2010, CEC2013, DIAGNOSTICS, GPU_FWA, MAIN, SHARES, SHIFT, VARIANTS
from support.tables import print_table

# Our name: the table, and the column in it.
PRINTED = {
    **{name: ("coffwa-2", name) for name in ("EFWA", "AFWA", "dynFWA", "CoFFWA")},
    **{name: ("gfwa-2", name) for name in ("GFWA", "GFWA-ds")},
    **{f"GFWA-mu{count}": ("gfwa-3", f"GFWA-mu{count}") for count in (3, 5, 7)},
}


def results_of(ledger, names=None):
    cells = {key: cell_of_runs(errors) for key, errors in ledger.read().items()}
    return experiments.Results(
        {key: cell for name in names or () for key, cell in cells.items() if key[0] == name} if names else cells
    )


def agrees(ours, theirs):
    noise = 3 * ours.std * np.sqrt(1 / ours.runs + 1 / theirs.runs)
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
    print_table(
        ["CEC 2013", *MAIN], ([f"f{f}", *(side_by_side(columns[name][f]) for name in MAIN)] for f in ours.functions)
    )
    print_table(["CEC 2010", "GFWA"], ([f"f{function}", side_by_side(pair)] for function, pair in large.items()))


def variants():
    results = results_of(CEC2013, [*MAIN, *VARIANTS])
    print_table(["Algorithm", "Average rank"], sorted(results.average_ranks(digits=3).items(), key=lambda row: row[1]))
    rows = []
    for with_them, without in (
        ("EFWA", "EFWA-NG"),
        ("AFWA", "AFWA-NG"),
        ("dynFWA-G", "dynFWA"),
        ("CoFFWA-G", "CoFFWA"),
    ):
        ranks = results_of(CEC2013, [with_them, without])
        found = duels(ranks, with_them, without, digits=None).values()
        rows.append(
            [with_them.removesuffix("-G"), *(sum(duel.verdict == side for duel in found) for side in (1, 0, -1))]
        )
    print_table(["Gaussian sparks in", "Help", "No difference", "Harm"], rows)


def boundary():
    saved = BOUNDARY.read()
    rules, functions = (list(dict.fromkeys(key[part] for key in saved)) for part in (0, 1))
    rows = ([rule, *(np.mean(saved[rule, function]) for function in functions)] for rule in rules)
    print_table(["Sparks outside the box", *functions], rows)


def shift():
    saved = {key: cell_of_runs(errors).mean for key, errors in SHIFT.read().items()}
    if len(saved) < 6 * 13 * 7:
        print("The shift experiment is not complete; run it with --run shift.")
        return
    names, functions = (list(dict.fromkeys(key[part] for key in saved)) for part in (0, 1))
    means = np.array([[[saved[name, f, str(index)] for index in range(7)] for f in functions] for name in names])
    ranks, of = stats.rankdata(means, axis=0).mean(axis=1), dict(zip(names, means, strict=True))
    rows = [
        [
            name,
            *(f"{rank:.1f}" for rank in ranks[row]),
            *(int(np.sum(of[name][:, 6] < of[rival][:, 6])) for rival in ("FWA", "SPSO2007")),
            f"{of[name][0, 0]:.2g}",
            f"{of[name][0, 6]:.2g}",
        ]
        for row, name in enumerate(names)
    ]
    header = [
        "Algorithm",
        *(f"Rank at {index}" for index in range(7)),
        "Beats FWA at 6",
        "Beats SPSO at 6",
        "Sphere at 0",
        "Sphere at 6",
    ]
    print_table(header, rows)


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


def gpu_fwa():
    saved, names = GPU_FWA.read(), ("GPU-FWA", "FWA", "PSO")
    print_table(
        ["Function", *names], ([f"F{n}", *(np.mean(saved[name, str(n)]) for name in names)] for n in range(1, 9))
    )


TABLES = {
    "cec2013": against_print,
    "variants": variants,
    "boundary": boundary,
    "shift": shift,
    "diagnostics": diagnostics,
    "gpu-fwa": gpu_fwa,
}
