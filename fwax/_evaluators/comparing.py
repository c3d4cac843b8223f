"""Tells whether functions that can be traced are the same in float64 as in the user's own program."""

import jax
import numpy as np
from jax.extend import core

from fwax._base.stream import threefry_key
from fwax._evaluators.compilation import Program, agree, guess, outcome_of, trace
from fwax._evaluators.evaluator import Finished
from fwax._evaluators.operations import has_fixed_draws, may_wrap, outline
from fwax._evaluators.precision import run_precision
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, task_of
from fwax._problems.tracing import traced_outcome

_PROBES = 16


def program_in_its_precision(problem: Problem, several: bool, is_forced: bool, seen: Finished | None) -> Program | None:
    """The problem's program, or None as from `guess`. If float64 changes it, the run's precision is lowered.

    Args:
        is_forced: The user has asked for compilation.
        seen: A plain call.
    """

    def find(seen: Finished | None) -> Program | None:
        return trace(problem, several) if is_forced else guess(problem, several, seen)

    precision = run_precision()
    if not precision.is_lowered and not (precision.is_raised and _is_other_in_float64(problem, several)):
        return find(seen)
    with precision.own():
        program = find(seen if precision.is_lowered else None)
    if program is not None:
        precision.lower()
    return program


def _is_other_in_float64(problem: Problem, several: bool) -> bool:
    """Equal operations make the same function, however much float32 rounds it. Otherwise the values decide."""
    try:
        wide = _operations(problem, several)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it cannot be traced at all
        return False
    except Exception:
        return True
    if has_fixed_draws(wide, [False, *[True] * bool(problem.stochastic)]):
        return True
    if problem.stochastic:  # its values differ by chance
        return False
    try:
        with run_precision().own():
            own = outline(_operations(problem, several))
        if (own == outline(wide) and not may_wrap(wide)) or outline(_operations(problem, several)) != outline(wide):
            return False
        return not _values_agree(problem, several)
    except Exception:  # float64 is the only precision in which it is known to work
        return False


def _operations(problem: Problem, several: bool) -> core.Jaxpr:
    space = task_of(problem).space

    def outcome(x: jax.Array, words: jax.Array | None) -> Outcome:
        return traced_outcome(problem, x, None if words is None else threefry_key(words), several)

    words = np.zeros((2, 2), np.uint32) if problem.stochastic else None
    return jax.make_jaxpr(outcome)(np.zeros((2, space.dim), space.dtype), words).jaxpr


def _values_agree(problem: Problem, several: bool) -> bool:
    lower, upper = np.asarray(task_of(problem).home(0.2))
    x = np.random.default_rng(0).uniform(lower, upper, (_PROBES, len(lower))).astype(np.float32)
    wide = outcome_of(problem, several, trace(problem, several), x.astype(float), None)
    with run_precision().own():
        own = outcome_of(problem, several, trace(problem, several), x, None)
    in_range = np.isfinite(own.fun).reshape(_PROBES, -1).all(axis=1)
    return agree(own.take(in_range), wide.take(in_range), own, float(np.finfo(np.float32).eps))
