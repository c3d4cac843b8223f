"""Runs the default algorithm's variants on small beds, and counts the runs that each part wins and loses.

It decides which parts stay, so it uses the seeds and instances that are for tuning.
"""

import functools
from collections import defaultdict

import numpy as np
from scipy import stats

from support import beds
from support import quality_tasks as tasks
from support.ledger import Ledger
from support.tables import print_table
from support.variants import WHOLE, variants

DIM = 10
PARTS = list(variants(DIM))
# Name: the bed, and the error under which runs tie.
BEDS = {
    "BBOB": (tasks.bbob(DIM, [2_000, 10_000], 8, first_instance=1), beds.SOLVED),
    "CEC 2014": (tasks.Bed(lambda _: list(beds.hybrid())[:6], 12), beds.SOLVED),
    "CEC 2013": (tasks.cec2013(DIM, 7), beds.SOLVED),
    "BBOB, 20 variables": (tasks.bbob(20, [20_000], 4, first_instance=1), beds.SOLVED),
    "BBOB, 80 variables": (tasks.bbob(80, [8_000], 3, first_instance=1), beds.SOLVED),
    "Industrial": (tasks.Bed(lambda _: beds.real_world(), 9), beds.SOLVED),
    "Fits": (tasks.Bed(lambda run: [case._replace(budget=5_000) for case in beds.own_fits(run)], 8), beds.FITTED),
}


def _ledger():
    return Ledger("quality/ablation", ["without", "function", "budget"])


def _without(solve, part, case, seed):
    return solve(variants(len(case.lower))[part], case, seed)


def run():
    for name, (bed, _) in BEDS.items():
        by_part = bed._replace(solve=functools.partial(_without, bed.solve))
        for part in PARTS:
            tasks.measure(by_part, part, _ledger(), f"{part}/{name}", first_seed=0)


def _won_and_lost(with_part, without):
    wins, losses = int(np.sum(np.less(with_part, without))), int(np.sum(np.greater(with_part, without)))
    clear = wins + losses and stats.binomtest(wins, wins + losses).pvalue < 0.05
    return f"**{wins}–{losses}**" if clear else f"{wins}–{losses}"


def show():
    """Two runs tie if both are solved, or if they agree to three digits."""
    saved = defaultdict(list)
    for (label, *_), errors in sorted(_ledger().read().items()):
        part, bed = label.split("/")
        saved[part, bed] += [0 if error <= BEDS[bed][1] else float(f"{error:.3g}") for error in errors]
    rows = (
        [part, *(_won_and_lost(saved[WHOLE, bed], saved[part, bed]) if saved[part, bed] else "" for bed in BEDS)]
        for part in PARTS
        if part != WHOLE
    )
    print_table(["Runs won–lost", *BEDS], rows)
