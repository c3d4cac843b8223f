"""A point as a row of named cells, as a log holds it and as people type it."""

import collections
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.types import PyTree
from fwax._problems.space import Space

VALUE, CONSTRAINT, EQUALITY, SECONDS = "value", "constraint", "equality", "seconds"
# A log's last two columns: the run that wrote a row, and the point's number in that run.
RUN, NUMBER = "fwax_run", "fwax_number"
# In place of a run: a row from before those columns, and a last line that had no end and may have been cut short.
NO_RUN, UNFINISHED = 0, -1


class Column(NamedTuple):
    """One coordinate of a space. For a `Choice`, `options` holds the cell that stands for each."""

    name: str
    coordinate: int
    integer: bool
    options: tuple[str | float, ...]

    def cell(self, number: float) -> str | float:
        if self.options:
            return self.options[int(number)]
        return int(number) if self.integer and number % 1 == 0 else number


def variable_columns(space: Space) -> list[Column]:
    """In the order in which the user wrote the bounds: x[0], x[1], or rate, layers.first, weights[0,1]."""
    starts = np.cumsum([0, *(np.prod(variable.shape, dtype=int) for variable in space.variables)]).tolist()
    paths, columns = space.paths(), []
    for number in _leaves_in_order(space.structure.unflatten(range(len(paths)))):
        variable, name = space.variables[number], _name(paths[number])
        integer = np.broadcast_to(variable.integer, variable.shape)
        options = _option_cells([option.value for option in variable.options])
        for coordinate, index in enumerate(np.ndindex(variable.shape), starts[number]):
            place = f"[{','.join(map(str, index))}]" if index else ""
            columns.append(Column(name + place, coordinate, bool(integer[index]), options))
    return columns


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{number}]" for number in range(count)]


def loosely(name: str) -> tuple[str | int, ...]:
    """A name without its case and punctuation, so that "Learning Rate" is learning_rate and "X_1" is x[1]."""
    runs = re.findall(r"\d+|\D+", unicodedata.normalize("NFKC", name).casefold())
    parts = (int(run) if run.isdecimal() else re.sub(r"[\W_]", "", run) for run in runs)
    return tuple(part for part in parts if part != "")


def _name(path: jax.tree_util.KeyPath) -> str:
    parts = (f"[{key.idx}]" if isinstance(key, jax.tree_util.SequenceKey) else f".{_key_text(key)}" for key in path)
    name = "".join(parts)
    is_taken = loosely(name)[:1] in [(VALUE,), (CONSTRAINT,), (EQUALITY,), (SECONDS,)]
    return name[1:] if name.startswith(".") and not is_taken else f"x{name}"


def _key_text(key: PyTree) -> str:
    return " ".join(jax.tree_util.keystr((key,), simple=True).split())


def _leaves_in_order(node: PyTree) -> Iterator[int]:
    if isinstance(node, int):
        yield node
        return
    for child in node.values() if isinstance(node, dict) else jax.tree.leaves(node, is_leaf=lambda n: n is not node):
        yield from _leaves_in_order(child)


def _option_cells(options: Sequence[object]) -> tuple[str | float, ...]:
    def cell(option: object) -> str | float:
        option = option.item() if isinstance(option, np.generic) else option
        if type(option) in (int, float):
            return option  # type: ignore[return-value]
        text = option if isinstance(option, str) else getattr(option, "__name__", None) or repr(option)
        return " ".join(re.sub(r" at 0x\w+", "", text).split()) or '""'

    cells = list(map(cell, options))
    uses = collections.Counter(map(str, cells))
    return tuple(each if uses[str(each)] == 1 else f"{each} #{number}" for number, each in enumerate(cells))
