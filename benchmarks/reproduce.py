"""Repeat the papers' experiments, and print our results beside theirs.

python benchmarks/reproduce.py            # the tables of docs/reproduction.md, from the saved errors
python benchmarks/reproduce.py --run all  # first run whatever is not saved yet; it resumes after a kill
"""

import argparse

import jax
from support.reproduction_runs import EXPERIMENTS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", nargs="+", default=[], choices=["all", *EXPERIMENTS])
    names = parser.parse_args().run
    jax.config.update("jax_enable_x64", True)
    for name in EXPERIMENTS if "all" in names else names:
        for cell in EXPERIMENTS[name]():
            print(name, cell, flush=True)
