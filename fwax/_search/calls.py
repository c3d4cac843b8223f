"""Calls the user's objective and constraints on NumPy values, and checks what comes back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.stream import threefry_key
from fwax._problems.outcomes import Outcome, constraint_values, objective_values
from fwax._problems.problem import Problem


class Caller:
    """Gives (value, violation) at one point, or at a batch if the problem is batched. It can be pickled.

    Attributes:
        used_jax: Whether, on the last watched call, the objective and every constraint function took or gave
            a JAX array.
    """

    def __init__(self, problem: Problem, several: bool) -> None:
        self.fun, self.args, self.constraints = problem.fun, problem.args, problem._constraints
        self.batched, self.several = problem.batched, several
        self.float64 = problem._space.dtype == np.float64
        self.watching = self.used_jax = self.needs_jax = False

    def __call__(self, point: Any, key_data: Any = None, batch: tuple[int, ...] = ()) -> tuple[Any, Any]:
        key = () if key_data is None else (threefry_key(key_data),)
        value = self._call(self.fun, _copy(point) if self.constraints else point, *self.args, *key)
        if batch or self.several or not isinstance(value, float):
            value = objective_values(value, np, batch, self.several)
        if not self.constraints:
            return value, None
        return value, sum(self._violation(constraint, point, batch) for constraint in self.constraints)

    def elsewhere(self, point: Any, key_data: Any, batch: tuple[int, ...], _unique: str) -> tuple[Any, Any]:
        """The same call on a worker, which the caller's precision scope does not reach.

        `_unique` keeps an executor that merges equal tasks, as Dask does, from skipping a repeated point.
        """
        with jax.enable_x64(bool(self.float64)):
            return self(point, key_data, batch)

    def _violation(self, constraint: Any, point: Any, batch: tuple[int, ...]) -> Any:
        if batch and not constraint.is_function:  # SciPy's objects take one point at a time
            return np.array([self._violation(constraint, row, ()) for row in point])
        if constraint.is_linear:
            quantity = constraint.call(point, self.args)
        else:
            quantity = self._call(constraint.call, _copy(point), self.args)
        return constraint.violation(constraint_values(quantity, np, batch), np)

    def _call(self, function: Any, point: Any, *rest: Any) -> Any:
        try:
            returned = function(jax.tree.map(_to_jax, point) if self.needs_jax else point, *rest)
        except AttributeError as error:
            if self.needs_jax or error.name != "at" or not isinstance(error.obj, np.ndarray):
                raise
            self.needs_jax = True
            return self._call(function, point, *rest)
        if self.watching:
            self.used_jax &= self.needs_jax or any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))
        return returned


def stack(results: list[tuple[Any, Any]]) -> Outcome:
    """Join what a Caller gave for single points."""
    values, violations = zip(*results, strict=True)
    if np.ndim(values[0]) and len({len(value) for value in values}) > 1:
        raise ValueError("the objective must return the same number of values at every point")
    return Outcome(np.array(values, float), None if violations[0] is None else np.array(violations, float))


def _copy(point: Any) -> Any:
    """Each function gets its own arrays, in case one writes into its argument."""
    if isinstance(point, np.ndarray):
        return point.copy()
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, point)


def _to_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iuf" else leaf
