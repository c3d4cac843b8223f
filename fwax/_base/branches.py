"""Work that is skipped when it is not needed, also under `vmap`, where `lax.cond` would do it anyway."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from fwax._base.pytrees import choose
from fwax._base.types import PyTree

T = TypeVar("T")
Leaves = list[jax.Array]


def when(condition: jax.Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`. Under `vmap` it is skipped unless some run needs it."""
    return lax.while_loop(lambda pair: pair[0], lambda pair: (jnp.bool_(False), change(pair[1])), (condition, value))[1]


@jax.custom_batching.custom_vmap
def in_any_run(condition: jax.Array) -> jax.Array:
    """The condition. Under `vmap` it is one answer for all runs, so that a `lax.cond` on it takes one branch only."""
    return condition


@in_any_run.def_vmap
def _in_any_of_these_runs(size: int, batched: list[bool], conditions: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(conditions.any()), False


def repeat_while(goes_on: Callable[[T], jax.Array], step: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`. Under `vmap` that copies every array at each step, and this only after some run has ended."""

    @jax.jit  # `vmap` goes over a loop's body several times, and reuses what it made of a jitted one
    def step_and_look(pair: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        value = step(pair[1])
        return ~in_any_run(~goes_on(value)), value

    def while_all_go_on(value: T) -> T:
        return lax.while_loop(lambda pair: pair[0], step_and_look, (jnp.bool_(True), value))[1]

    return lax.while_loop(goes_on, while_all_go_on, value)


def one_of(place: jax.Array, branches: Sequence[Callable[..., T]], *operands: PyTree) -> T:
    """`lax.switch` for branches that close over no array. Under `vmap`, those that no run takes are skipped."""

    def switch(place: jax.Array, operands: PyTree) -> T:
        return lax.switch(place, branches, *operands)

    def together(size: int, batched: list[PyTree], place: jax.Array, operands: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[1])
        batches = [jax.jit(jax.vmap(branch, axes, axis_size=size)) for branch in branches]
        result = jax.tree.map(jnp.zeros_like, batches[0].eval_shape(*operands))
        for number, batch in enumerate(batches):
            takers = jnp.broadcast_to(place == number, (size,))
            result = when(takers.any(), lambda others: choose(takers, batch(*operands), others), result)  # noqa: B023
        return result, jax.tree.map(lambda _: True, result)

    return _batched_by(together, switch)(place, operands)


def rarely(condition: jax.Array, change: Callable[[T], T], value: T) -> T:
    """`when`, for costly work that few runs need at once. Under `vmap`, a CPU does it for those runs alone."""
    traced = jax.make_jaxpr(change)(value)

    def alone(condition: jax.Array, constants: Leaves, leaves: Leaves) -> Leaves:
        return when(condition, lambda leaves: jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves), leaves)

    def together(size: int, batched: list[PyTree], *given: PyTree) -> tuple[Leaves, list[bool]]:
        def stacked(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return jnp.asarray(leaf) if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        conditions, constants, leaves = jax.tree.map(stacked, tuple(batched), given)

        def in_turn(leaves: Leaves) -> Leaves:
            def serve(pair: tuple[jax.Array, Leaves]) -> tuple[jax.Array, Leaves]:
                waiting, leaves = pair
                run = jnp.argmax(waiting)
                own_constants, own = jax.tree.map(lambda rows: rows[run], (constants, leaves))
                changed = jax.core.eval_jaxpr(traced.jaxpr, own_constants, *own)
                return waiting.at[run].set(False), jax.tree.map(lambda a, b: a.at[run].set(b), leaves, changed)

            return lax.while_loop(lambda pair: pair[0].any(), serve, (conditions, leaves))[1]

        def at_once(leaves: Leaves) -> Leaves:
            return jax.vmap(alone)(conditions, constants, leaves)

        return lax.platform_dependent(leaves, cpu=in_turn, default=at_once), [True] * len(leaves)

    changed = _batched_by(together, alone)(condition, list(traced.consts), jax.tree.leaves(value))
    return jax.tree.unflatten(jax.tree.structure(value), changed)


def _batched_by(rule: Callable[..., PyTree], function: Callable[..., T]) -> Callable[..., T]:
    """`function` with its own rule for `vmap`. Tangents go round the rule, which `jax.grad` could not take apart."""
    batchable = jax.custom_batching.custom_vmap(function)
    batchable.def_vmap(rule)
    differentiable = jax.custom_jvp(batchable)
    differentiable.defjvp(lambda given, tangents: (differentiable(*given), jax.jvp(function, given, tangents)[1]))
    return differentiable
