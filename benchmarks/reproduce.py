"""Repeat the papers' experiments, and print our results beside theirs.

python benchmarks/reproduce.py            # the tables of docs/reproduction.md, from the saved errors
python benchmarks/reproduce.py --run all  # first run whatever benchmarks/results/reproduction/ lacks
"""

import argparse

import jax
from support import reproduction_runs, reproduction_survey, reproduction_survey_tables, reproduction_tables

EXPERIMENTS = reproduction_runs.EXPERIMENTS | reproduction_survey.EXPERIMENTS
TABLES = reproduction_tables.TABLES | reproduction_survey_tables.TABLES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", nargs="+", default=[], choices=["all", *EXPERIMENTS], help="resumes after a kill")
    parser.add_argument("--show", nargs="*", default=list(TABLES), choices=TABLES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in EXPERIMENTS if "all" in options.run else options.run:
        for cell in EXPERIMENTS[name]():
            print(name, cell, flush=True)
    for name in options.show:
        TABLES[name]()
