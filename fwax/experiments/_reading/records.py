"""What every reader hands on: single numbers with all that is known of them, and an account of the reading."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_LISTED = 8


class Origin(NamedTuple):
    """Whose number it is. `dim` and `measure` are empty where the source does not say."""

    algorithm: str
    function: str
    dim: str = ""
    measure: str = ""


class Record(NamedTuple):
    """One number. `statistic` is "value" for a run's, and empty for one that stands alone under a name.

    `moment` is how far the run had come. `settings` has the row's remaining cells as (heading, text).
    """

    origin: Origin
    statistic: str
    number: float
    line: int
    run: str = ""
    moment: float | None = None
    settings: tuple[tuple[str, str], ...] = ()


@dataclass
class Reading:
    """One source as it is read. `remarks` say how, each with the rows or columns that it is about."""

    name: str
    records: list[Record] = field(default_factory=list)
    remarks: dict[str, dict[str, None]] = field(default_factory=dict)
    counts_evaluations: bool = True
    zero_below: float | None = None

    def remark(self, text: str, *names: str) -> None:
        """One that starts with "Caution" is something that the reader should check."""
        self.remarks.setdefault(text, {}).update(dict.fromkeys(names))


def listed(names: Iterable[str]) -> str:
    distinct = [name if len(name) <= 60 else name[:57] + "..." for name in dict.fromkeys(names)]
    more = f" and {len(distinct) - _MOST_LISTED:,} more" if len(distinct) > _MOST_LISTED else ""
    return ", ".join(f'"{name}"' for name in distinct[:_MOST_LISTED]) + more
