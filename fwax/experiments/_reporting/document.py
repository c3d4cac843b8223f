"""A report's parts, whatever the format. Only the writers escape text."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
# What the first cell of a row says that sums up the marks above it.
TALLY = "+/≈/−"


class Field(NamedTuple):
    """A table cell. The `aside`, such as a deviation, follows the text and is shown as the lesser part.

    The `mark` says how a result compares with the baseline's. Only LaTeX prints it.
    """

    text: str
    aside: str = ""
    strong: bool = False
    mark: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.aside}".rstrip()


Table = list[list[Field]]


class Section(NamedTuple):
    """A heading and an explanation, with a table or a figure, whose `name` serves as a label or a file's name.

    The table's first row is its header, whose asides say what each column holds.
    """

    title: str
    text: str = ""
    table: Table | None = None
    name: str = ""
    figure: "Figure | None" = None


def table_of(*rows: Sequence[str | Field]) -> Table:
    return [[cell if isinstance(cell, Field) else Field(cell) for cell in row] for row in rows]


def printable(text: str) -> str:
    """Control characters in a name could drive the terminal."""
    return "".join(" " if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") else letter for letter in text)


def is_caution(line: str) -> bool:
    return line.startswith("Caution:")


def side_by_side(table: list[list[T]], width_of: Callable[[list[T]], float], room: float) -> list[list[list[T]]]:
    """The table cut into as few parts as fit the room, of even size. Each has the first column."""
    first, *widths = (width_of(list(column)) for column in zip(*table, strict=True))
    for count in range(1, len(widths) + 1):
        size = -(-len(widths) // count)
        starts = range(0, len(widths), size)
        if size == 1 or all(first + sum(widths[start : start + size]) <= room for start in starts):
            return [[[row[0], *row[1 + start : 1 + start + size]] for row in table] for start in starts]
    return [table]
