"""Work that is skipped when it is not needed, also under `vmap`, where `lax.cond` would do it anyway."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from fwax._base.packing import Packing
from fwax._base.types import PyTree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def in_any_run(condition: jax.Array) -> jax.Array:
    """The condition. Under `vmap` it is one answer for all runs, so that a `lax.cond` on it takes one branch only."""
    return condition


@in_any_run.def_vmap
def _in_any_of_these_runs(size: int, batched: list[bool], conditions: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(conditions.any()), False


@jax.custom_batching.custom_vmap
def in_this_run(condition: jax.Array) -> jax.Array:
    """The condition, given that it holds in some run. For a run that is alone, the compiler knows the answer."""
    return jnp.bool_(True)


@in_this_run.def_vmap
def _in_each_of_these_runs(size: int, batched: list[bool], conditions: jax.Array) -> tuple[jax.Array, bool]:
    return conditions, True


@jax.custom_batching.custom_vmap
def for_each_run(tree: T) -> T:
    """The pytree. Under `vmap`, each run gets its own copy of every leaf if it has one of any.

    `vmap` goes over a loop again whenever it finds that another of its arrays differs between the runs.
    """
    return tree


@for_each_run.def_vmap
def _for_each_of_these_runs(size: int, batched: list[PyTree], tree: T) -> tuple[T, PyTree]:
    def own(leaf: jax.Array, is_batched: bool) -> jax.Array:
        return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return for_each_run(jax.tree.map(own, tree, batched[0])), jax.tree.map(lambda _: True, tree)


def when(condition: jax.Array, change: Callable[[T], T], value: T, *, is_cheap: bool = False) -> T:
    """`change(value)` if `condition`, else `value`. Under `vmap` it is skipped unless some run needs it.

    At every branch a GPU waits for the host, and nested ones can stall a TPU's compiler. So on those, work that
    `is_cheap` is always done.
    """
    needed = in_any_run(condition)

    @jax.jit  # `vmap` goes over a branch several times, and reuses what it made of a jitted one
    def changed(applies: jax.Array, value: T) -> T:
        return select(applies, change(value), value)

    def by_loop(value: T) -> T:
        """A loop of one turn or none leaves its arrays in place, where a conditional would copy them."""

        def turn(pair: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            return jnp.bool_(False), changed(in_this_run(condition), pair[1])

        return lax.while_loop(lambda pair: pair[0], turn, (needed, value))[1]

    def by_branch(value: T) -> T:
        packing = Packing.of(value)

        def branch(packed: PyTree) -> PyTree:
            return packing.pack(changed(in_this_run(condition), packing.unpack(packed)))

        # Without the barrier, XLA passes the parts to the branch one by one after all.
        return packing.unpack(
            lax.cond(needed, branch, lambda packed: packed, lax.optimization_barrier(packing.pack(value)))
        )

    always = functools.partial(changed, condition)
    return lax.platform_dependent(value, cpu=by_loop, default=always if is_cheap else by_branch)


def select(condition: jax.Array, new: T, old: T) -> T:
    """`new` if the one condition holds, else `old`. The leaves that they share are left alone."""

    def pick(new: PyTree, old: PyTree) -> PyTree:
        return old if new is old else lax.select(condition, jnp.asarray(new, old.dtype), old)

    return jax.tree.map(pick, new, old)
