"""The default algorithm beside the strongest peers.

    python benchmarks/quality.py            # the tables of docs/shaped.md, from the saved errors
    python benchmarks/quality.py --run all  # first run whatever benchmarks/results/quality/ lacks

To measure a solver again, delete its rows from those files. To set another version of fwax beside this
one, run the script with that version installed and a `--label`.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import jax
from support import beds
from support import quality_tables as tables
from support.ledger import Ledger, peers_results
from support.quality_tasks import SHAPED, all_beds, measure

RANKED = [
    "costly",
    "costly_d10",
    "rugged",
    "tuning",
    "hybrid",
    "hybrid_30",
    "off_centre",
    "real_world",
    "cec2013_d30",
    "cec2013_d10",
]
RANKED += ["noisy", "multiplicative_noise", "heavy_tailed_noise", "mixed", "options_500", "options_2000"]
MEDIANS = ["rugged", "tuning", "real_world", "hybrid", "hybrid_30", "off_centre", "many_variables", "many_constraints"]
MEDIANS += ["no_bounds", "no_noise", "seconds"]
WITHIN = {
    "constrained": beds.FEASIBLY_SOLVED,
    "surfaces": beds.FEASIBLY_SOLVED,
    "nist": beds.FITTED,
    "fits": beds.FITTED,
    "error_bars": 2,
}


PICTURED = {
    "costly": "BBOB, 5 variables, 100 calls",
    "rugged": "Rugged, 20 calls per variable",
    "tuning": "Tuning tables, 100 calls",
    "cec2013_d30": "CEC 2013, 30 variables",
    "hybrid": "CEC 2014, f17 to f30",
    "real_world": "Industrial problems",
    "noisy": "Added noise",
    "multiplicative_noise": "Multiplicative noise",
    "mixed": "Integers and reals",
    "options_500": "Categories",
}


def ledger_of(name):
    return Ledger(f"quality/{name}", ["solver", "function", "budget"])


def errors_of(name, bed, label=None):
    """{solver: {(function, budget): errors}}. With a `label`, that version of fwax stands in for the default."""
    errors = defaultdict(lambda: defaultdict(list))
    for (solver, function, budget), runs in ledger_of(name).read().items():
        if solver == (label or SHAPED) or solver in bed.peers:
            errors[solver if solver in bed.peers else SHAPED][function, int(budget)] = runs
    if len(short := {len(cases) for cases in errors.values()}) > 1:
        print(f"{name}: a run is unfinished, with {min(short)} of {max(short)} cases; pass --run {name}")
    for solver, runs in peers_results(bed.saved).items() if bed.saved else ():
        errors[solver] = {case: runs[case[0]] for case in errors[SHAPED] if case[0] in runs}
    return errors


def show(names, every_bed, label):
    def among(*wanted):
        found = {name: errors_of(name, every_bed[name], label) for name in wanted if name in names}
        return {name: errors for name, errors in found.items() if errors[SHAPED]}

    tables.show_ranks(among(*RANKED))
    tables.show_solved(among(*WITHIN), WITHIN)
    tables.show_least(among("cutest"))
    tables.show_targets(among("bbob_d5", "bbob_d5_pure", "bbob_d20", "large_batch"))
    tables.show_medians(among(*MEDIANS))


def draw(every_bed, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for row, name in enumerate(PICTURED):
        ranks = tables.mean_ranks(name, errors_of(name, every_bed[name]))
        ours, best = ranks.pop(SHAPED), min(ranks, key=ranks.get)
        peers = axes.scatter(list(ranks.values()), [row] * len(ranks), color="0.6")
        default = axes.scatter(ours, row, 130, "tab:orange", marker="*", zorder=3)
        axes.annotate(best, (ranks[best], row), (3, 5), textcoords="offset points", fontsize=8, color="0.3")
    axes.set_yticks(range(len(PICTURED)), PICTURED.values())
    axes.set(xlabel="average rank (lower is better)", xlim=(1, None), ylim=(len(PICTURED) - 0.5, -0.8))
    axes.legend([default, peers], ["fwax's default", "peers, with the best named"], loc="lower right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    names = [*all_beds(None), "ablation"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", nargs="+", default=[], choices=["all", *names], help="resumes after a kill")
    parser.add_argument("--label", help="run or show only the default algorithm, saved under this name")
    parser.add_argument("--show", nargs="*", default=names, choices=names)
    parser.add_argument("--nist", type=Path, help="a folder with NIST's .dat files, to run that bed")
    parser.add_argument("--figure", help="where to draw the README's picture")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if {"all", "nist"} & {*options.run} and not (options.nist and any(options.nist.glob("*.dat"))):
        parser.error("the bed nist needs --nist, a folder with NIST's .dat files")
    every_bed = all_beds(options.nist)
    for name in names if "all" in options.run else options.run:
        if name != "ablation":
            for solver in [SHAPED, *([] if options.label else every_bed[name].peers)]:
                measure(every_bed[name], solver, ledger_of(name), options.label or solver)
    show(options.show, every_bed, options.label)
    if options.figure:
        draw(every_bed, options.figure)
    if "ablation" in [*options.run, *options.show] or "all" in options.run:
        from support import ablation  # it needs fwax.kinds, which fwax 0.2 lacks

        if {"ablation", "all"} & {*options.run}:
            ablation.run()
        ablation.show()
