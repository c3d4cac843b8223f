"""`jax.jit` with a limit on how many compiled programs stay alive.

`jax.jit` would keep a program for every objective that it has seen. Each takes hundreds of memory maps, and
Linux allows a process 65,530, so a loop over a few hundred fresh lambdas would crash it.
"""

import functools
import os
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from fwax._base.devices import default_device
from fwax._base.meshes import in_users_mesh
from fwax._base.types import PyTree

T = TypeVar("T")
# So many of the latest programs are kept.
_MOST_ALIVE = 64
# A batch with small kernels has at most so many rows.
_FEW_ROWS = 32
# It has at most so many variables.
_FEW_VARIABLES = 12
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8),
}


@functools.lru_cache(maxsize=_MOST_ALIVE)
def jitted(function: Callable[..., PyTree], *static: Hashable, unoptimised: bool = False) -> Callable[..., PyTree]:
    """`function` with its first arguments fixed, jitted anew, so that its programs go when it leaves the cache.

    An `unoptimised` program compiles sooner. It cannot be part of another. Only a CPU has such.
    """

    @functools.wraps(function)
    def fresh(*arguments: PyTree) -> PyTree:
        return function(*static, *arguments)

    del fresh.__wrapped__
    return jax.jit(fresh, compiler_options=_unoptimised_options() if unoptimised else None)


def has_small_kernels(rows: int, dim: int) -> bool:
    """Whether a generation's time goes to calling its kernels, so that optimising them would only delay the first."""
    return rows <= _FEW_ROWS and dim <= _FEW_VARIABLES and default_device().platform == "cpu"


@functools.cache
def _unoptimised_options() -> dict[str, int]:
    """Those that this XLA knows, for they come and go."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: (), compiler_options={name: _UNOPTIMISED[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _UNOPTIMISED.items() if is_known(name)}


def bounded_jit(function: Callable[..., T], unoptimised: bool = False) -> Callable[..., T]:
    """Like `jax.jit`, with keyword arguments static."""

    def with_keywords(_kind: Hashable, keywords: tuple[tuple[str, Hashable], ...], *arguments: PyTree) -> T:
        return function(*arguments, **dict(keywords))

    with_keywords.__name__ = function.__name__

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: Hashable) -> T:
        program = jitted(with_keywords, jax.tree.structure(arguments), tuple(keywords.items()), unoptimised=unoptimised)
        with jax.transfer_guard_host_to_device("allow"):  # bounds and settings live on the host by design
            return in_users_mesh(program, *arguments)

    return call
