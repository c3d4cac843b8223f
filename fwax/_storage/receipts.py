"""Knows a log's rows by what they hold, so that the file may be sorted, cut or saved again between two runs.

A checkpoint keeps a *receipt* for each row that it has taken into account: hashes of the row's variables and first
value. The rows that have no receipt are its *backlog*.
"""

import tempfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fwax._storage.evaluations import Evaluations

# A receipt has a hash for each of these numbers of a mantissa's bits, as pandas and spreadsheets change the last ones.
_BITS_KEPT = (52, 36, 22)
_MOST_BYTES_IN_MEMORY, _MOST_CANDIDATES = 2**24, 64
# Added before the last bits are cut. With a half, a float32 draw could lie just where its last digit decides the hash.
_CARRY = 0.381966
_ODD = np.uint64(0x9E3779B97F4A7C15)
NO_RECEIPTS = np.zeros((0, len(_BITS_KEPT)), np.uint64)


def receipts_of(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    table = np.column_stack([numbers, values.reshape(len(numbers), -1)[:, 0]])
    return np.stack([_hashed(table, bits) for bits in _BITS_KEPT], axis=1)


def looks_rounded(table: np.ndarray) -> np.ndarray:
    """Which rows show at most 11 significant digits in every number."""
    with np.errstate(all="ignore"):
        leading = np.nan_to_num(table / 10 ** np.floor(np.log10(np.abs(table))), posinf=0, neginf=0)
    return np.all(np.abs(leading - leading.round(10)) < 1e-14, axis=1)


class _Index(NamedTuple):
    """Rows in the order of their hashes. `passed` counts, at each hash's first place, its rows that are used up."""

    hashes: np.ndarray
    rows: np.ndarray
    passed: np.ndarray

    @classmethod
    def of(cls, hashes: np.ndarray) -> "_Index":
        order = np.argsort(hashes, kind="stable").astype(np.int32)
        return cls(hashes[order], order, np.zeros(len(order), np.int32))

    def candidates(self, hashes: np.ndarray, is_free: np.ndarray) -> Iterator[np.ndarray]:
        """For each hash, the first of the rows that have it. Each is read from `is_free` as it then stands."""
        spans = (np.searchsorted(self.hashes, hashes, side).tolist() for side in ("left", "right"))  # type: ignore[call-overload]
        for first, stop in zip(*spans, strict=True):
            start = first + int(self.passed[first]) if first < stop else stop
            while start < stop and not is_free[self.rows[start]]:
                start, self.passed[first] = start + 1, start + 1 - first
            yield self.rows[start : min(stop, start + _MOST_CANDIDATES)]


class Backlog:
    """The rows of a log that a checkpoint lacks. Their numbers wait in a temporary file, and each is given out once.

    Attributes:
        receipts: Those of all the rows in the log.
        left: How many have not been given out.
        is_rewritten: Some rows have lost their last digits, so a run may not retrace its steps.
        is_rounded: The rows have lost so many digits that only their lines tell the new ones.
    """

    def __init__(self, blocks: Iterable[Evaluations], held: np.ndarray | None, lines_held: range = range(0)) -> None:
        """With `held` as None, no row is wanted. Rows in `lines_held` may be held, and those before them are."""
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        self._widths = [0] * 6
        receipts, points, timed, rounded = [NO_RECEIPTS], [NO_RECEIPTS[:, :2]], [np.zeros(0, bool)], True
        for block in (block for block in blocks if len(block.lines)):
            assert block.values is not None
            receipts.append(receipts_of(block.numbers, block.values))
            if held is not None:
                block = block._replace(seconds=np.ones(len(block.lines))) if block.seconds is None else block
                self._spool(block)
                points.append(np.stack([_hashed(block.numbers, bits) for bits in _BITS_KEPT[::2]], axis=1))
                timed.append(~np.isnan(np.asarray(block.seconds)))
                rounded = rounded and looks_rounded(np.c_[block.numbers, block.values]).mean() > 0.5
        self.receipts, self._is_timed = np.concatenate(receipts), np.concatenate(timed)
        self._indices = [_Index.of(hashes) for hashes in np.concatenate(points).T]
        del receipts, points

        held = NO_RECEIPTS if held is None else held
        is_new, is_missing = _unmatched(self.receipts[: len(self._is_timed)], held)
        rounded = bool(rounded and len(held) // 2 < is_missing.sum() <= is_new.sum())
        self.is_rounded = rounded and bool(is_new[len(held) :].all())
        self.is_rewritten = rounded or not np.isin(held[~is_missing, 0], self.receipts[:, 0]).all()
        self._blurred = int(is_missing.sum()) * (self.is_rewritten and not self.is_rounded)
        lines_held = range(len(held)) if self.is_rounded else lines_held
        self._is_free, self._is_new, self._next = is_new, is_new.copy(), 0
        if lines_held.stop:
            self._is_free[: lines_held.start if len(is_new) > lines_held.stop else None] = False
            self._is_new[: lines_held.stop] = False
            self._is_timed[:] = True
        self.left = int(self._is_new.sum())

    def claim(self, numbers: np.ndarray, only_timed: bool) -> np.ndarray:
        """For each point a row that holds it, or -1. A row is timed if it says how long its call took."""
        found = np.full(len(numbers), -1)
        for index, bits in zip(self._indices, _BITS_KEPT[::2], strict=True):
            if not len(points := np.flatnonzero(found < 0)):
                break
            hashes = _hashed(numbers[points], bits)
            for point, rows in zip(points.tolist(), index.candidates(hashes, self._is_free), strict=True):
                if bits != _BITS_KEPT[0] and len(rows):
                    theirs = self.read(rows).numbers
                    gaps = (np.abs(theirs - numbers[point]) / np.maximum(np.abs(theirs), 1e-300)).max(axis=1)
                    rows = rows[np.argsort(gaps)][((gaps < 1e-11) | looks_rounded(theirs))[np.argsort(gaps)]]
                for row in rows.tolist():
                    if self._is_free[row] and (self._is_timed[row] or not only_timed):
                        found[point], self._is_free[row], self.left = row, False, self.left - 1
                        self.is_rewritten |= bits != _BITS_KEPT[0]
                        break
        return found

    def next_rows(self, count: int) -> np.ndarray:
        """The earliest new rows that nobody has claimed, up to `count` of them."""
        rows: list[int] = []
        while len(rows) < count and self._next < len(self._is_free):
            rows += [self._next] * bool(self._is_free[self._next] and self._is_new[self._next])
            self._next += 1
        self._is_free[rows], self.left = False, self.left - len(rows) if rows else 0
        return np.array(rows, int)

    def may_be_held(self, table: Evaluations) -> np.ndarray:
        """Which of these unclaimed rows stand for held ones that have lost too many digits to fit their receipts."""
        found = looks_rounded(np.c_[table.numbers, table.values])
        found &= np.cumsum(found) <= self._blurred
        self._blurred -= int(found.sum())
        return found

    def read(self, rows: np.ndarray) -> Evaluations:
        size, content = 8 * sum(self._widths), bytearray()
        for row in rows.tolist():
            self._file.seek(row * size)
            content += self._file.read(size)
        table, ends = np.frombuffer(content).reshape(len(rows), -1), np.cumsum(self._widths).tolist()
        numbers, *measured, blank, seconds = (
            table[:, end - n : end] for n, end in zip(self._widths, ends, strict=True)
        )
        values, constraints, equalities = (part if part.shape[1] else None for part in measured)
        return Evaluations(numbers, values, constraints, equalities, blank[:, 0] > 0, seconds[:, 0])

    def close(self) -> None:
        self._file.close()

    def _spool(self, block: Evaluations) -> None:
        parts = [np.zeros((len(block.lines), 0)) if part is None else np.c_[part] for part in block[:6]]
        self._widths = [part.shape[1] for part in parts]
        self._file.write(np.hstack(parts, dtype=float).tobytes())


def _hashed(table: np.ndarray, bits: int) -> np.ndarray:
    """64 bits for each row, from its numbers as float64 with their mantissas rounded to so many bits."""
    exact = np.where(np.isnan(table), np.nan, table.astype(float) + 0.0).view(np.uint64)  # one NaN, and one zero
    words: np.ndarray = (exact + np.uint64(int(_CARRY * 2 ** (52 - bits)))) >> np.uint64(52 - bits)
    words = words + _ODD * np.arange(1, table.shape[1] + 1, dtype=np.uint64)
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * _ODD
    return (words ^ (words >> np.uint64(32))).sum(axis=1)


def _unmatched(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair off two lists of receipts, exact ones first. Returns which of each are left over."""
    left = np.ones(len(first), bool), np.ones(len(second), bool)
    for ours, theirs in zip(first.T, second.T, strict=True):
        ours, theirs = ours[left[0]], theirs[left[1]]
        left[0][left[0]], left[1][left[1]] = _is_surplus(ours, theirs), _is_surplus(theirs, ours)
    return left


def _is_surplus(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Of equal hashes, the first pair off with those of `theirs`, and the rest are surplus."""
    order, theirs, surplus = np.argsort(ours, kind="stable"), np.sort(theirs), np.zeros(len(ours), bool)
    ours = ours[order]
    partners = np.searchsorted(theirs, ours, "right") - np.searchsorted(theirs, ours)
    surplus[order] = np.arange(len(ours)) - np.searchsorted(ours, ours) >= partners
    return surplus
