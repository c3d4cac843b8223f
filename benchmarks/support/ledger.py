"""Raw results as CSV files that grow a cell at a time, so that a killed benchmark resumes."""

import csv
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results"


class Ledger:
    """One row per cell: the key columns, then every run's value in one space-separated column."""

    def __init__(self, name, keys):
        self.path, self.keys = RESULTS / f"{name}.csv", list(keys)

    def read(self):
        if not self.path.exists():
            return {}
        rows = list(csv.reader(self.path.read_text().splitlines()))[1:]
        return {tuple(row[:-1]): [float(value) for value in row[-1].split()] for row in rows}

    def has(self, *key):
        return tuple(map(str, key)) in self.read()

    def add(self, *key, values):
        self.path.parent.mkdir(parents=True, exist_ok=True)
        header = [] if self.path.exists() else [[*self.keys, "values"]]
        with self.path.open("a", newline="") as file:
            row = [*key, " ".join(f"{value:.7g}" for value in values)]
            csv.writer(file, lineterminator="\n").writerows([*header, row])
        return " ".join(map(str, key))
