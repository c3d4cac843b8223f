"""A `Problem` as outside solvers need it: a flat box, and values for rows of numbers."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from fwax._base.devices import on_cpu
from fwax._evaluators.calls import Caller, constraints_at, plain_outcome
from fwax._evaluators.compilation import faithful_program, outcome_of
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, parts_of

Compiled = Callable[[np.ndarray, np.ndarray | None], Outcome]


@functools.lru_cache(2)
def _suite_function(fun: Callable[[jax.Array], jax.Array]) -> Compiled:
    at_rows = jax.jit(jax.vmap(fun))
    return lambda x, keys: Outcome(np.asarray(at_rows(x)))


class Objective:
    """Like `minimize`, it makes the first call from Python, and compiles the rest if the problem allows that.

    Attributes:
        bounds: (D, 2), in the coordinates that fwax's algorithms search.
    """

    def __init__(self, problem: Problem, seed: int, is_jax: bool) -> None:
        task, constraints, _ = parts_of(problem)
        with on_cpu():
            self.bounds = np.array(task.space.domain(), float).T
        self._problem, self._dtype, self._rng = problem, task.space.dtype, np.random.default_rng(seed)
        self._guarded = any(constraint.guards for constraint in constraints)
        self._caller = Caller(problem, several=False)
        self._compiled: Compiled | None = _suite_function(problem.fun) if is_jax else None
        self._may_compile = task.space.compilable and not self._guarded

    def __call__(self, points: np.ndarray) -> Outcome:
        x = points.astype(self._dtype)
        keys = self._rng.integers(2**32, size=(len(x), 2), dtype=np.uint32) if self._problem.stochastic else None
        if self._problem.stochastic == "shared":
            keys = np.broadcast_to(keys[0], keys.shape)  # type: ignore[index, union-attr]
        if self._compiled:
            padded = np.arange(1 << (len(x) - 1).bit_length()) % len(x)  # few sizes, so few programs
            return self._compiled(x[padded], keys if keys is None else keys[padded]).take(slice(len(x)))
        if self._guarded:
            return self._where_allowed(x, keys)
        if not self._may_compile:
            return self._plain(x, keys)
        with self._caller.noting_jax():
            outcome, used_jax = self._plain(x, keys), self._caller.used_jax
        if used_jax and (program := faithful_program(self._problem, False, x[:1])):
            self._compiled = functools.partial(outcome_of, jax.device_put(self._problem), False, program)
        self._may_compile = False
        return outcome

    def _plain(self, x: np.ndarray, keys: np.ndarray | None) -> Outcome:
        return plain_outcome(self._problem, self._caller, x, keys)

    def _where_allowed(self, x: np.ndarray, keys: np.ndarray | None) -> Outcome:
        """The objective is not called where a `keep_feasible` constraint fails."""
        guarded = constraints_at(self._problem, x, only_guards=True)
        fun, violation, skipped = guarded.fun, guarded.violation, guarded.skipped
        if not skipped.all():
            allowed = self._plain(x[~skipped], keys if keys is None else keys[~skipped])
            fun[~skipped], violation[~skipped] = allowed.fun, allowed.violation
        return Outcome(fun, violation)
