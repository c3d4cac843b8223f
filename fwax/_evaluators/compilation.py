"""Compiles a problem's functions, and holds the rule by which `jit="auto"` decides whether it may."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from fwax._base.devices import default_device
from fwax._base.meshes import on_devices
from fwax._base.pytrees import Static
from fwax._base.stream import as_numpy, threefry_key
from fwax._base.types import Array, PyTree
from fwax._evaluators.calls import Caller, plain_outcome
from fwax._evaluators.python_state import python_state
from fwax._problems.outcomes import Outcome, OutcomeShape
from fwax._problems.problem import Problem, parts_of, task_of
from fwax._problems.tracing import problem_jit, traced_outcome

# Rounding grows with the terms that cancel, which are taken to be about as large as a typical value.
_ROUNDINGS = 64
# To see how much a function magnifies rounding, it is evaluated at so many points that differ only by rounding.
_NUDGES = 16
# A value may be off by so many times its range over those points.
_RANGES = 4
# A trace is of this many points, since a single one could be broadcast by mistake.
_ROWS_TO_TRACE = 2
# A program is light if all its operations together read and write at most this many bytes for a point.
_LIGHT_BYTES = 32_000


class Program(NamedTuple):
    """A trace of a problem's functions.

    Attributes:
        digest: Covers every operation and constant, so it tells which compiled code may be used again.
        eps: The rounding error of the least precise type in it.
        is_light: It does so little for each point that XLA's optimisation hardly speeds it up.
        may_raise: It calls back into Python, as the checks of equinox and diffrax do.
    """

    digest: str
    eps: float
    shape: OutcomeShape
    is_light: bool
    may_raise: bool


def _outcome(problem: Problem, x: Array, key_words: Array | None, several: Static, _digest: Static) -> Outcome:
    keys = None if key_words is None else threefry_key(key_words)
    return traced_outcome(problem, jnp.asarray(x), keys, several.value)


_compiled_outcome = problem_jit(_outcome)


def outcome_of(
    problem: Problem, several: bool, program: Program, x: np.ndarray, key_words: np.ndarray | None
) -> Outcome:
    """What the compiled program gives at the positions `x`."""
    return jax.device_get(_compiled_outcome(problem, x, key_words, Static(several), Static(program.digest)))


def fixed_keys(problem: Problem, count: int) -> np.ndarray | None:
    """The words of the keys with which a stochastic objective is checked."""
    return np.zeros((count, 2), np.uint32) if problem.stochastic else None


def trace(problem: Problem, several: bool) -> Program:
    space = task_of(problem).space
    # A new function each time, or JAX would hand back its cached trace.
    fresh = jax.jit(lambda problem, x, words: _outcome(problem, x, words, Static(several), Static(None)))

    def lowered(*inputs: PyTree) -> tuple[jax.stages.Traced, str, float]:
        traced = fresh.trace(*inputs)
        module = traced.lower()
        return traced, module.as_text(), (module.cost_analysis() or {}).get("bytes accessed", np.inf)

    inputs = problem, np.zeros((_ROWS_TO_TRACE, space.dim), space.dtype), fixed_keys(problem, _ROWS_TO_TRACE)
    traced, text, traffic = on_devices(parts_of(problem).devices, lowered, *inputs)
    digest = hashlib.sha256(text.encode())
    for constant in traced.jaxpr.consts:
        digest.update(as_numpy(constant).tobytes())
    equations = list(_equations(traced.jaxpr.jaxpr))
    names = {each.primitive.name for each in equations}
    dtypes = {getattr(value.aval, "dtype", bool) for each in equations for value in each.outvars} | {space.dtype}
    if names & {"dot_general", "conv_general_dilated"} and default_device().platform != "cpu":
        dtypes.add(np.float16)  # there a plain call rounds a product's factors about as much
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
    is_light = 0 <= traffic <= _ROWS_TO_TRACE * _LIGHT_BYTES and not names & {"scan", "while"}  # a body counts once
    may_raise = any(name.endswith("callback") for name in names)
    return Program(digest.hexdigest(), eps, OutcomeShape.of(traced.out_info), is_light, may_raise)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def faithful_program(problem: Problem, several: bool, x: np.ndarray) -> Program | None:
    """The program of functions that have been seen to use JAX, or None if it would compute something else.

    A plain call must change no Python object, since compiled code would not. Two traces must be equal, constants
    included. And they must give what plain calls give at the positions `x`.
    """
    space, caller, keys = task_of(problem).space, Caller(problem, several), fixed_keys(problem, 1)
    if space.dtype == np.float32 and space.past_float32:
        return None

    def plainly(row: np.ndarray) -> list[tuple[np.ndarray, Outcome]]:
        try:
            return [(row, plain_outcome(problem, caller, row, keys))]
        except Exception:  # whether that ends the run is for the search to find
            return []

    rows, before = x.astype(space.dtype)[:, None], python_state(problem).digest
    seen = plainly(rows[0])
    if before is None or python_state(problem).digest != before:
        return None
    try:
        if (program := trace(problem, several)) != trace(problem, several):
            return None
        seen += [call for row in rows[1:] for call in plainly(row)]
        is_faithful = all(gives(problem, several, program, row, keys, plain, plain) for row, plain in seen)
    except Exception:  # whatever tracing raises, plain calls are known to work
        return None
    return program if seen and is_faithful else None


def gives(
    problem: Problem,
    several: bool,
    program: Program,
    x: np.ndarray,
    key_words: np.ndarray | None,
    plain: Outcome,
    typical: Outcome,
) -> bool:
    """Whether the program gives at `x` what a plain call gave.

    XLA rounds differently, which a chaotic or discontinuous function magnifies. So a program also passes if rounding
    `x` otherwise changes its value about as much.
    """
    compiled = outcome_of(problem, several, program, x, key_words)
    if agree(plain, compiled, typical, program.eps):
        return True
    steps = program.eps * np.random.default_rng(0).integers(-8, 9, (_NUDGES, *x.shape))
    nudged = np.clip(x + steps * np.where(x, x, 1), *task_of(problem).space.domain()).astype(x.dtype)
    with np.errstate(all="ignore"):
        reach = np.ptp([outcome_of(problem, several, program, each, key_words).fun for each in nudged], axis=0)
        is_rounding = np.abs(plain.fun - compiled.fun) <= _RANGES * reach
    return agree(plain._replace(fun=np.where(is_rounding, compiled.fun, plain.fun)), compiled, typical, program.eps)


def agree(first: Outcome, second: Outcome, typical: Outcome, eps: float, least_scale: float = 1.0) -> bool:
    """Whether two outcomes are equal but for rounding, in all that both have. NaN and the worst infinity are one.

    Args:
        least_scale: Constraints that are nearly met hide the size of their terms, which is taken to be at least this.
    """
    entries = [table for table in typical[1:4] if table is not None]
    scales = _magnitude(typical.fun), *[max([least_scale, *map(_magnitude, entries)])] * 3
    for a, b, scale in zip(first[:4], second[:4], scales, strict=True):
        if a is None or b is None:
            continue
        a, b = np.asarray(a, float), np.asarray(b, float)
        if a.shape != b.shape:
            return False
        both_lost = (np.isnan(a) & ~np.isfinite(b)) | (np.isnan(b) & ~np.isfinite(a))
        if not np.all(both_lost | np.isclose(a, b, rtol=eps**0.5, atol=_ROUNDINGS * eps * scale)):
            return False
    return True


def _magnitude(values: Array) -> float:
    values = np.abs(np.asarray(values, float))
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
