"""`jax.jit` with a limit on how many compiled programs stay alive.

`jax.jit` would keep a program for every objective that it has seen. Each takes hundreds of memory maps, and
Linux allows a process 65,530, so a loop over a few hundred fresh lambdas would crash it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

_MOST_ALIVE = 32


@functools.lru_cache(maxsize=_MOST_ALIVE)
def jitted(function: Callable[..., Any], _kind: Any, static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """`function` jitted anew for each `_kind`, so that its programs go when it leaves the cache."""

    @functools.wraps(function)
    def fresh(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **keywords)

    return jax.jit(fresh, static_argnames=static)


def bounded_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, with keyword arguments static."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return jitted(function, (jax.tree.structure(arguments), *keywords.items()), tuple(keywords))(
            *arguments, **keywords
        )

    return call
