"""The examples' one shared option: `--figure FILE` saves a picture."""

import argparse
import contextlib
from pathlib import Path


def parser_for(description, figure=True):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if figure:
        parser.add_argument("--figure", type=Path, help="save a picture here")
    return parser


@contextlib.contextmanager
def picture(path, columns=1, height=3.2, **options):
    """Axes to draw on; the picture is saved at the end of the block."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.5 + 3 * columns, height), layout="constrained")
    yield figure.subplots(1, columns, **options)
    figure.savefig(path, dpi=90)
