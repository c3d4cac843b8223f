"""Prints results as Markdown, ready for the docs."""

import os
import platform
from importlib.metadata import version

import jax


def print_table(header, rows):
    """Rows may be slow to come, so each is printed as it does. A list that is empty prints nothing."""
    if rows == []:
        return
    print("\n| " + " | ".join(header) + " |\n|---|" + "--:|" * (len(header) - 1), flush=True)
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
    print()


def print_machine(*peers):
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *peers))
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, {versions}; {device}, {platform.machine()}, {os.cpu_count()} cores")
