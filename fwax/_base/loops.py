"""Loops of unknown length for accelerators, where the host must fetch every test for the end."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from fwax._base.packing import Packing
from fwax._base.types import Array, PyTree

T = TypeVar("T")


def while_in_blocks(
    goes_on: Callable[[T], jax.Array],
    step: Callable[[PyTree, T, Array], tuple[PyTree, T]],
    work: PyTree,
    first: T,
    block: int,
) -> T:
    """`lax.while_loop`, which an accelerator tests only once in `block` steps. A CPU tests it at every step.

    `step(work, state, may_be_over)` returns the next `work`, which only the steps read, and the next state. It is
    compiled once. If it `may_be_over`, it must find out for itself whether the loop has ended, and then leave the state
    as it is.
    """
    step = jax.jit(step)  # `vmap` goes over a loop's body several times, and reuses what it made of a jitted one

    def loop(body: Callable[[PyTree], PyTree], work: PyTree, first: T) -> T:
        return lax.while_loop(lambda pair: goes_on(pair[1]), body, (work, first))[1]

    def on_accelerator(work: PyTree, first: T) -> T:
        packing = Packing.of(work)

        def one(_: jax.Array, pair: PyTree) -> PyTree:
            work, state = step(packing.unpack(pair[0]), pair[1], np.array(block > 1))
            return packing.pack(work), state

        return loop(functools.partial(lax.fori_loop, 0, block, one), packing.pack(work), first)

    on_cpu = functools.partial(loop, lambda pair: step(*pair, np.array(False)))
    return lax.platform_dependent(work, first, cpu=on_cpu, default=on_accelerator)
