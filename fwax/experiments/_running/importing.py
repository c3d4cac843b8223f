"""Finds what a user names as module:name."""

import functools
import importlib
import sys
from pathlib import Path


def find(name: str) -> object:
    """The module is a file, with or without .py and a folder in front, or is installed."""
    path, _, attribute = name.rpartition(":")
    folder, module = Path(path).expanduser().parent.resolve(), Path(path).name.removesuffix(".py")
    if not module or module.startswith(".") or not attribute:
        raise ValueError(f"cannot load {name}; write module:name, as in mine:problems for the file mine.py")
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        loaded = importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise ValueError(f"cannot load {name}: there is no {module}.py in {folder}, and no such package") from None
        error.add_note(f"This happened as fwax imported {module}.")
        raise
    try:
        return functools.reduce(getattr, attribute.split("."), loaded)
    except AttributeError:
        raise ValueError(f"cannot load {name}: {loaded.__file__} does not define {attribute}") from None
