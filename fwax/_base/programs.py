"""`jax.jit` with a limit on how many compiled programs stay alive.

`jax.jit` would keep a program for every objective that it has seen. Each takes hundreds of memory maps, and
Linux allows a process 65,530, so a loop over a few hundred fresh lambdas would crash it.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from fwax._base.meshes import in_users_mesh
from fwax._base.types import PyTree

T = TypeVar("T")
_MOST_ALIVE = 64


@functools.lru_cache(maxsize=_MOST_ALIVE)
def jitted(function: Callable[..., PyTree], *static: Hashable) -> Callable[..., PyTree]:
    """`function` with its first arguments fixed, jitted anew, so that its programs go when it leaves the cache."""

    @functools.wraps(function)
    def fresh(*arguments: PyTree) -> PyTree:
        return function(*static, *arguments)

    del fresh.__wrapped__
    return jax.jit(fresh)


def bounded_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with keyword arguments static."""

    def with_keywords(_kind: Hashable, keywords: tuple[tuple[str, Hashable], ...], *arguments: PyTree) -> T:
        return function(*arguments, **dict(keywords))

    with_keywords.__name__ = function.__name__

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: Hashable) -> T:
        program = jitted(with_keywords, jax.tree.structure(arguments), tuple(keywords.items()))
        with jax.transfer_guard_host_to_device("allow"):  # bounds and settings live on the host by design
            return in_users_mesh(program, *arguments)

    return call
