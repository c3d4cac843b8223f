"""Loops of unknown length for accelerators, where the host must fetch every test for the end."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from fwax._base.types import Array

T = TypeVar("T")


def while_in_blocks(goes_on: Callable[[T], jax.Array], step: Callable[[T, Array], T], first: T, block: int) -> T:
    """`lax.while_loop`, which an accelerator tests only once in `block` steps. A CPU tests it at every step.

    `step(state, may_be_over)` is traced and compiled once. If it `may_be_over`, it must find out for itself whether the
    loop has ended, and then leave the result as it is.
    """
    step = jax.jit(step)  # `vmap` goes over a loop's body several times, and reuses what it made of a jitted one

    def one(state: T) -> T:
        return step(state, np.array(False))

    def several(state: T) -> T:
        return lax.fori_loop(0, block, lambda _, state: step(state, np.array(True)), state)

    body = one if block == 1 else lambda state: lax.platform_dependent(state, cpu=one, default=several)
    return lax.while_loop(goes_on, body, first)
