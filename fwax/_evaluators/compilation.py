"""Decides whether an objective that uses JAX may be compiled, and checks afterwards that it was right to."""

import contextlib
import contextvars
import functools
import hashlib
import traceback
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.checks import warn
from fwax._base.meshes import on_devices
from fwax._base.pytrees import Static
from fwax._base.stream import as_numpy, threefry_key
from fwax._base.surroundings import ITERATOR, in_library, surroundings
from fwax._base.types import Array, PyTree
from fwax._evaluators.evaluator import Finished
from fwax._evaluators.operations import calls_back
from fwax._problems.outcomes import Outcome, OutcomeShape
from fwax._problems.problem import Problem, parts_of
from fwax._problems.tracing import problem_jit, traced_outcome

# Rounding grows with the terms that cancel, which are taken to be about as large as a typical value.
_ROUNDINGS = 64
# A value may be off by so many times its spread over so many points that differ only by rounding.
_SPREADS, _NUDGES = 4, 16
_ROWS_TO_TRACE = 2
_LIGHT_BYTES = 32_000  # read and written for a point, by all operations together
_collected: contextvars.ContextVar[list[BaseException] | None] = contextvars.ContextVar("tracer errors", default=None)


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
    return traced_outcome(problem, jax.numpy.asarray(x), keys, several.value)


_compiled_outcome = problem_jit(_outcome)


def outcome_of(
    problem: Problem, several: bool, program: Program, x: np.ndarray, key_words: np.ndarray | None
) -> Outcome:
    """What the compiled program gives at the positions `x`."""
    return jax.device_get(_compiled_outcome(problem, x, key_words, Static(several), Static(program.digest)))


def trace(problem: Problem, several: bool) -> Program:
    space = parts_of(problem).task.space
    x, key_words = np.zeros((_ROWS_TO_TRACE, space.dim), space.dtype), None
    if problem.stochastic:
        key_words = np.zeros((_ROWS_TO_TRACE, 2), np.uint32)
    # A new function each time, or JAX would hand back its cached trace.
    fresh = jax.jit(lambda problem, x, words: _outcome(problem, x, words, Static(several), Static(None)))

    def lowered(*inputs: PyTree) -> tuple[jax.stages.Traced, str, float]:
        traced = fresh.trace(*inputs)
        module = traced.lower()
        return traced, module.as_text(), (module.cost_analysis() or {}).get("bytes accessed", np.inf)

    traced, text, traffic = on_devices(parts_of(problem).devices, lowered, problem, x, key_words)
    digest = hashlib.sha256(text.encode())
    for constant in traced.jaxpr.consts:
        digest.update(as_numpy(constant).tobytes())
    eps = 2.0**-7 if "f16>" in text else float(np.finfo(np.float32 if "f32>" in text else x.dtype).eps)
    # XLA counts a loop's body once.
    is_light = 0 <= traffic <= _ROWS_TO_TRACE * _LIGHT_BYTES and "stablehlo.while" not in text
    return Program(digest.hexdigest(), eps, OutcomeShape.of(traced.out_info), is_light, calls_back(traced.jaxpr.jaxpr))


def guess(problem: Problem, several: bool, seen: Finished | None) -> Program | None:
    """The problem's program, or None if compiling could change what it computes. `seen` is a plain call."""
    try:
        with _tracer_errors() as errors:
            first = trace(problem, several)
        before = functions_state(problem)
        if any(map(_reached_users_code, errors)) or trace(problem, several) != first:
            return None
        after = functions_state(problem)
        if seen is not None and not is_faithful(problem, several, first, *seen.job[:2], seen.outcome, seen.outcome):
            return None
    except Exception:  # whatever tracing raises, plain calls are known to work
        return None
    if changing := [path for path, digest in after.items() if before.get(path) != digest or digest == ITERATOR]:
        warn(
            f"the objective is compiled, but it changes its own state as it runs ({changing[0].lstrip('/')}). Compiled "
            "code does not, so a counter, a log or a switch of data is frozen. Pass jit=False to have every call made, "
            "or jit=True if that state does not matter"
        )
    return first


def is_faithful(
    problem: Problem,
    several: bool,
    program: Program,
    x: np.ndarray,
    key_words: np.ndarray | None,
    plain: Outcome,
    typical: Outcome,
) -> bool:
    """Whether the program gives at `x` what a plain call gave.

    XLA rounds differently, which a chaotic or discontinuous function magnifies. So a program also passes if it
    agrees when it is run one operation at a time, or if rounding `x` otherwise changes its value about as much.
    """
    compiled = outcome_of(problem, several, program, x, key_words)
    if agree(plain, compiled, typical, program.eps):
        return True
    stepwise = _outcome(problem, x, key_words, Static(several), Static(None))
    if not agree(plain, stepwise, typical, program.eps):
        with np.errstate(all="ignore"):
            is_chaos = np.abs(plain.fun - compiled.fun) <= _SPREADS * _spread(problem, several, program, x, key_words)
        if not agree(plain._replace(fun=np.where(is_chaos, compiled.fun, plain.fun)), compiled, typical, program.eps):
            return False
    return trace(problem, several) == program


def _spread(
    problem: Problem, several: bool, program: Program, x: np.ndarray, key_words: np.ndarray | None
) -> np.ndarray:
    """The range of the program's values over points that differ from `x` only by rounding."""
    factors = 1 + program.eps * np.random.default_rng(0).integers(-2, 3, (_NUDGES, *x.shape))
    nudged = np.clip(x * factors, *parts_of(problem).task.space.domain()).astype(x.dtype)
    return np.ptp([outcome_of(problem, several, program, each, key_words).fun for each in nudged], axis=0)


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


def functions_state(problem: Problem) -> dict[str, str]:
    """Digests of the problem's functions and all that they can reach."""
    constraints = [
        (each.function and each.function.value, each.own_args and each.own_args.value, each.matrix, *each.limits)
        for each in parts_of(problem).constraints
    ]
    held = parts_of(problem).task.space.held_values()
    return surroundings(fun=problem.fun, args=problem.args, constraints=constraints, **({"held": held} if held else {}))


def _magnitude(values: Array) -> float:
    values = np.abs(np.asarray(values, float))
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0


@contextlib.contextmanager
def _tracer_errors() -> Iterator[list[BaseException]]:
    """Collects the errors that JAX makes in this thread when a tracer is used as a number."""
    _listen_for_tracer_errors()
    token = _collected.set(errors := list[BaseException]())
    try:
        yield errors
    finally:
        _collected.reset(token)


@functools.cache
def _listen_for_tracer_errors() -> None:
    for kind in (jax.errors.JAXTypeError, jax.errors.JAXIndexError):

        def noted(error: BaseException, *arguments: object, make: Callable[..., None] = kind.__init__) -> None:
            make(error, *arguments)
            if (errors := _collected.get()) is not None:
                errors.append(error)

        kind.__init__ = noted  # type: ignore[assignment, method-assign]


def _reached_users_code(error: BaseException) -> bool:
    """If it did and tracing went on, a `try` there has taken another path than it takes for numbers."""
    return any(not in_library(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_tb(error.__traceback__))
