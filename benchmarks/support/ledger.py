"""Raw results as CSV files that grow a cell at a time, so that a killed benchmark resumes."""

import csv
import functools
import subprocess
from collections import defaultdict
from pathlib import Path

import fwax

RESULTS = Path(__file__).parents[1] / "results"


@functools.cache
def code_version():
    """fwax's version. In a checkout, also the last commit that changed the package, and a + if it is edited."""

    def git(*words):
        folder = Path(fwax.__file__).parent
        return subprocess.run(["git", *words, "--", "."], cwd=folder, capture_output=True, text=True).stdout.strip()

    try:
        return f"{fwax.__version__} {git('log', '-1', '--format=%h')}{'+' * bool(git('status', '-s'))}".strip()
    except FileNotFoundError:
        return fwax.__version__


class Ledger:
    """One row per cell: the key columns, the code that ran, and every run's value in one space-separated column."""

    def __init__(self, name, keys):
        self.path, self.keys = RESULTS / f"{name}.csv", list(keys)

    def read(self):
        if not self.path.exists():
            return {}
        rows = list(csv.reader(self.path.read_text().splitlines()))[1:]
        return {tuple(key): [float(value) for value in values.split()] for *key, _, values in rows}

    def has(self, *key):
        return tuple(map(str, key)) in self.read()

    def add(self, *key, values):
        self.path.parent.mkdir(parents=True, exist_ok=True)
        header = [] if self.path.exists() else [[*self.keys, "code", "values"]]
        with self.path.open("a", newline="") as file:
            row = [*key, code_version(), " ".join(f"{value:.7g}" for value in values)]
            csv.writer(file, lineterminator="\n").writerows([*header, row])
        return " ".join(map(str, key))


def peers_results(name):
    """{solver: {case: errors}}, from results/peers/, without the rows of fwax's earlier versions."""
    errors = defaultdict(lambda: defaultdict(list))
    for row in csv.DictReader((RESULTS / f"peers/{name}.csv").read_text().splitlines()):
        if not row["solver"].startswith("fwax"):
            errors[row["solver"]][row["case"]].append(float(row["error"]))
    return errors
