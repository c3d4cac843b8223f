"""Reads the arguments that `minimize`, `pareto` and `AskTell` share."""

import contextlib
import secrets
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import checked_terms
from fwax._algorithms.registry import resolve
from fwax._base.checks import MAX_BUDGET, whole_number
from fwax._base.pytrees import Static, is_traced
from fwax._base.stream import threefry_key, typed_key
from fwax._problems.space import Space
from fwax._search.replay import Plan

_BUDGET_PER_VARIABLE = 10_000


def precision_scope(space: Space) -> contextlib.AbstractContextManager[Any]:
    """Switch float64 on for this thread alone, if the space asks for it and the device has it."""
    wanted = space.precision == "float64" and jax.default_backend() != "tpu"
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def make_plan(
    space: Space,
    algorithm: Any,
    budget: Any,
    seed: Any,
    x0: Any,
    target: Any,
    maximize: bool,
    stochastic: bool,
) -> Plan:
    """Check the arguments. Call this inside the space's precision scope."""
    if is_traced(space, algorithm, budget, seed, x0, target):
        raise ValueError("minimize, pareto and AskTell cannot run under jit or vmap; use fwax.run there")
    algorithm = resolve(algorithm)
    if any(np.ndim(number) for number in (*jax.tree.leaves(algorithm), target)):
        raise ValueError("target and the algorithm's settings must be single numbers; to sweep them, vmap fwax.run")
    budget = min(MAX_BUDGET, _BUDGET_PER_VARIABLE * space.dim) if budget is None else budget
    terms = checked_terms(algorithm, space, budget, target, x0)
    return Plan(algorithm, _key_from(seed), space, terms, Static(bool(maximize)), Static(bool(stochastic)))


def _key_from(seed: Any) -> jax.Array:
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    elif seed is None:
        seed = secrets.randbits(63)
    elif isinstance(seed, jax.Array | np.ndarray) and (seed.ndim or not jax.dtypes.issubdtype(seed.dtype, np.number)):
        return typed_key(seed)  # type: ignore[arg-type]
    # By hand, since jax.random.key drops the high half unless float64 is on.
    words = np.array(divmod(whole_number("seed", seed, least=0, most=2**64 - 1), 2**32), np.uint32)
    return threefry_key(jax.device_put(words))
