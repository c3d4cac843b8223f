"""A pytree's small leaves as one array per dtype. A call of a compiled program costs microseconds for each array."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.stream import is_key
from fwax._base.types import Array, NumPyOrJax, PyTree

_LARGEST_PACKED = 1024


class Place(NamedTuple):
    """Which array holds a leaf, and from where. `start` is None for a leaf that is an array by itself."""

    array: int
    start: int | None
    shape: tuple[int, ...]


class Packing(NamedTuple):
    structure: PyTree
    places: tuple[Place, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        arrays: dict[object, int] = {}
        ends: dict[int, int] = {}
        places = []
        for number, leaf in enumerate(leaves):
            alone = is_key(leaf) or leaf.size > _LARGEST_PACKED
            array = arrays.setdefault(number if alone else leaf.dtype.name, len(arrays))
            places.append(Place(array, None if alone else ends.get(array, 0), leaf.shape))
            ends[array] = ends.get(array, 0) + leaf.size
        return cls(structure, tuple(places))

    def pack(self, tree: PyTree, xp: NumPyOrJax = jnp) -> list[Array]:
        groups: dict[int, list[Array]] = {}
        for place, leaf in zip(self.places, jax.tree.leaves(tree), strict=True):
            groups.setdefault(place.array, []).append(leaf if place.start is None else xp.asarray(leaf).reshape(-1))
        return [group[0] if len(group) == 1 else xp.concatenate(group) for group in groups.values()]

    def unpack(self, arrays: list[Array], xp: NumPyOrJax = jnp) -> PyTree:
        packed = {place.array for place in self.places if place.start is not None}
        arrays = [np.asarray(array) if xp is np and n in packed else array for n, array in enumerate(arrays)]
        return self.structure.unflatten(
            arrays[array] if start is None else arrays[array][start : start + math.prod(shape)].reshape(shape)
            for array, start, shape in self.places
        )
