"""Regenerates the shifts, permutations and rotations of CEC 2010 from the organisers' seeded recipe."""

import math
from collections.abc import Iterator

import numpy as np

DIM = 1000
GROUP = 50


class Generator:
    """A 48-bit linear congruential generator, seeded with the function's number. Draw in the order below."""

    def __init__(self, seed: int) -> None:
        self._state = seed
        self._normals = self._polar_normals()

    def shift(self, low: float, high: float) -> np.ndarray:
        half = (high - low) / 2
        values: list[float] = []
        while len(values) < DIM:
            value = (low + half) + next(self._normals) * half
            if low <= value <= high:
                values.append(value)
        return np.array(values[::-1])

    def permutation(self) -> np.ndarray:
        order = list(range(DIM))
        for _ in range(8001):
            j = k = self._index()
            while k == j:
                k = self._index()
            order[j], order[k] = order[k], order[j]
        return np.array(order)

    def rotation(self) -> np.ndarray:
        rows = np.array([next(self._normals) for _ in range(GROUP**2)])[::-1].reshape(GROUP, GROUP)
        for i in reversed(range(GROUP)):
            for j in range(GROUP - 1, i, -1):
                rows[i] -= (rows[i] @ rows[j]) * rows[j]
            rows[i] *= 1 / math.sqrt(rows[i] @ rows[i])
        return rows

    def _bits(self, count: int) -> int:
        self._state = (25214903917 * self._state + 11) % 2**48
        return self._state >> (48 - count)

    def _index(self) -> int:
        while (draw := self._bits(31)) >= 2147483000:
            pass
        return draw % DIM

    def _polar_normals(self) -> Iterator[float]:
        while True:
            a, c = (2 * ((self._bits(26) * 2**27 + self._bits(27)) / 2**53) - 1 for _ in range(2))
            square = a * a + c * c
            if 0 < square < 1:
                scale = math.sqrt(-2 * math.log(square) / square)
                yield a * scale
                yield c * scale
