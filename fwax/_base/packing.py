"""A pytree's small leaves as one array of words. No bit changes.

A call of a compiled program costs microseconds for each array. In a loop or a branch, a GPU may copy each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import Array, NumPyOrJax, PyTree

# A leaf with more numbers than this is worth an array of its own.
_LARGEST_PACKED = 1024
# Packing and unpacking cost kernels too, which fewer leaves than this would not repay.
_FEWEST_PACKED = 16


class Packing(NamedTuple):
    """`packed` has the shape and the dtype of each leaf that lies among the words, and None for the others."""

    structure: PyTree
    word: np.dtype
    packed: tuple[jax.ShapeDtypeStruct | None, ...]

    @classmethod
    def of(cls, tree: PyTree, always: bool = False) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        likes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(jax.typeof, leaves)]
        real, word = (
            (np.float64, np.int64) if any(like.dtype == np.float64 for like in likes) else (np.float32, np.int32)
        )
        are_small = [like.size <= _LARGEST_PACKED and like.dtype in (real, np.int32, np.bool_) for like in likes]
        pays = (
            always
            or sum(is_small and like.size > 0 for is_small, like in zip(are_small, likes, strict=True))
            >= _FEWEST_PACKED
        )
        packed = (like if is_small and pays else None for is_small, like in zip(are_small, likes, strict=True))
        return cls(structure, np.dtype(word), tuple(packed))

    def pack(self, tree: PyTree, xp: NumPyOrJax = jnp) -> list[Array]:
        """The other leaves, and then the words."""
        others, words = [], []
        for like, leaf in zip(self.packed, jax.tree.leaves(tree), strict=True):
            if like is None:
                others.append(leaf)
            else:
                leaf = xp.asarray(leaf, like.dtype).ravel()
                words.append(leaf.view(self.word) if like.dtype.kind == "f" else leaf.astype(self.word))
        return [*others, xp.concatenate(words)] if words else others

    def unpack(self, arrays: list[Array], xp: NumPyOrJax = jnp) -> PyTree:
        others, leaves, end = iter(arrays), [], 0
        words = xp.asarray(arrays[-1] if any(like is not None for like in self.packed) else ())
        for like in self.packed:
            if like is None:
                leaves.append(next(others))
            else:
                own = words[end : (end := end + like.size)].reshape(like.shape)
                leaves.append(own.view(like.dtype) if like.dtype.kind == "f" else own.astype(like.dtype))
        return self.structure.unflatten(leaves)
