"""A pytree's small leaves as one array of words. In a loop or a branch, a GPU may copy each array with a kernel."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwax._base.types import PyTree

T = TypeVar("T")
# A leaf with more numbers than this is worth a kernel of its own.
_LARGEST_JOINED = 1024
# Joining and parting cost kernels too, which fewer leaves than this would not repay.
_FEWEST_JOINED = 16


def joining(like: T) -> tuple[Callable[[T], PyTree], Callable[[PyTree], T]]:
    """Functions that join the leaves of a pytree that is `like` this one, and part them again. No bit changes."""
    leaves, structure = jax.tree.flatten(like)
    word = np.dtype(np.int64 if any(leaf.dtype == np.float64 for leaf in leaves) else np.int32)
    real = np.dtype(f"float{8 * word.itemsize}")
    small = [
        place
        for place, leaf in enumerate(leaves)
        if 0 < leaf.size <= _LARGEST_JOINED and leaf.dtype in (real, np.int32, np.bool_)
    ]
    if len(small) < _FEWEST_JOINED:
        return lambda tree: tree, lambda tree: tree

    def as_words(leaf: jax.Array) -> jax.Array:
        return (lax.bitcast_convert_type(leaf, word) if leaf.dtype == real else leaf.astype(word)).ravel()

    def from_words(words: jax.Array, leaf: jax.Array) -> jax.Array:
        numbers = lax.bitcast_convert_type(words, real) if leaf.dtype == real else words.astype(leaf.dtype)
        return numbers.reshape(leaf.shape)

    def join(tree: T) -> PyTree:
        others = dict(enumerate(jax.tree.leaves(tree)))
        return jnp.concatenate([as_words(others.pop(place)) for place in small]), others

    def part(joined: PyTree) -> T:
        (words, others), ends = joined, np.cumsum([leaves[place].size for place in small])
        found = others | {
            place: from_words(words[end - leaves[place].size : end], leaves[place])
            for place, end in zip(small, ends.tolist(), strict=True)
        }
        return jax.tree.unflatten(structure, [found[place] for place in range(len(leaves))])

    return join, part
