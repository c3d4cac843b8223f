"""What every reader hands on: single numbers with all that is known of them, and an account of the reading."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from fwax.experiments._reading.words import folded

_MOST_LISTED = 8


class Origin(NamedTuple):
    """Whose number it is. `dim` and `measure` are empty where the source does not say."""

    algorithm: str
    function: str
    dim: str = ""
    measure: str = ""


class Record(NamedTuple):
    """One number. `statistic` is "value" for a run's, and empty for one that stands alone under a name.

    `moment` is how far the run had come. `settings` has the row's remaining cells, by heading.
    """

    statistic: str
    number: float
    run: str
    moment: float = 0
    line: int = 0
    settings: Mapping[str, str] = {}


class Reading:
    """One source as it is read. `remarks` say how, each with the rows or columns that it is about."""

    def __init__(self, path: Path, zero_below: float | None = None) -> None:
        self.path, self.zero_below, self.counts_evaluations = path, zero_below, True
        self.groups: dict[Origin, list[Record]] = {}
        self.remarks: dict[str, dict[str, None]] = {}
        self._spellings: dict[tuple[int, str], str] = {}

    def records_of(self, origin: Origin) -> list[Record]:
        """The list to add to. Names that differ in letter case or by a full stop are one, spelt as at first."""
        names = (self._spellings.setdefault((n, folded(origin[n]).rstrip(".")), origin[n]) for n in (0, 1))
        return self.groups.setdefault(Origin._make([*names, *origin[2:]]), [])

    def remark(self, text: str, *names: str) -> None:
        """One that starts with "Caution" is something that the reader should check."""
        self.remarks.setdefault(text, {}).update(dict.fromkeys(names))


@contextlib.contextmanager
def errors_in(place: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def listed(names: Iterable[str]) -> str:
    distinct = [name if len(name) <= 60 else name[:57] + "..." for name in dict.fromkeys(names)]
    more = f" and {len(distinct) - _MOST_LISTED:,} more" if len(distinct) > _MOST_LISTED else ""
    return ", ".join(f'"{name}"' for name in distinct[:_MOST_LISTED]) + more
