"""A whole run as one pure function."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from fwax._algorithms.interface.algorithm import Algorithm, answer, source_for, task_to_run, traits
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._base.checks import flag
from fwax._base.stream import threefry_key, typed_key
from fwax._base.tangents import without_derivatives
from fwax._base.types import Point, PyTree, Scalar
from fwax._problems.problem import Problem
from fwax._problems.task import Task
from fwax._problems.tracing import problem_jit, traced_aux, traced_form
from fwax._runs.derivatives import require_differentiable, with_derivatives
from fwax._runs.generations import RunState, advance, before_start, start
from fwax._runs.result import Result, in_users_order, result_of


def run(
    key: jax.Array,
    problem: Problem,
    algorithm: Algorithm | str = DEFAULT_ALGORITHM,
    budget: Scalar | None = None,
    *,
    x0: Point = None,
    target: Scalar | None = None,
    confirm: int | None = None,
    optima: int | None = None,
    differentiable: bool = False,
) -> Result:
    """Run `algorithm` on a JAX problem until `budget` is spent or `target` is met.

    It is pure, so `vmap` can batch it over keys, bounds, `args`, the budget and the algorithm's numbers.

    Args:
        budget: By default 10,000 per variable.
        confirm, optima: As for `minimize`. A `vmap` ends when its last run does.
        differentiable: Give `x`, `fun` and `aux` the derivatives of the optimum with respect to `args`, the bounds and
            whatever the objective closes over, by the implicit function theorem. A variable on a wall follows the
            wall. They are NaN unless the answer has converged to a strict optimum at which the objective is smooth.
            Without this, every derivative of the result is NaN.

    Example:
        >>> problem = fwax.Problem(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3)
        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> results = jax.vmap(lambda key: fwax.run(key, problem, "bbfwa", budget=20_000))(keys)
        >>> results.x.shape, bool(results.fun.max() < 1e-3)
        ((8, 3), True)
    """
    algorithm = resolve(algorithm)
    task, program = task_to_run(algorithm, problem, budget, target, x0, confirm, optima), run_to_end
    if flag("differentiable", differentiable):
        require_differentiable(problem, traits(algorithm).several_objectives)
        program = _run_with_derivatives
    return in_users_order(program(typed_key(key), problem, algorithm, task), task)


@problem_jit
def run_to_end(key: jax.Array, problem: Problem, algorithm: Algorithm, task: Task) -> Result:
    return _search(key, problem, algorithm, task)[0]


@problem_jit
def _run_with_derivatives(key: jax.Array, problem: Problem, algorithm: Algorithm, task: Task) -> Result:
    return with_derivatives(*_search(key, problem, algorithm, task), problem, task)


@without_derivatives
def _search(key: jax.Array, problem: Problem, algorithm: Algorithm, task: Task) -> tuple[Result, jax.Array]:
    """The result, and the position of its best point."""
    source = source_for(algorithm, problem)
    started = start(algorithm, key, task, source, before_start(task))
    ended = advance(algorithm, key, task, source, started)
    result = result_of(algorithm, task, ended)
    aux = _aux_of(problem, algorithm, task, ended) if problem.has_aux else None
    residuals = traced_form(problem).unravel(result.residuals) if task.is_fit else None
    return replace(result, aux=aux, residuals=residuals), ended.progress.position


def _aux_of(problem: Problem, algorithm: Algorithm, task: Task, run: RunState) -> PyTree:
    """It is computed again at the answer, with the same key, so that no other point pays for it."""
    position, words = jnp.asarray(answer(algorithm, task, run.swarm, run.progress).position), run.progress.key_words
    if problem.stochastic and (problem.batched or position.ndim > 1):
        raise ValueError("has_aux with stochastic cannot be compiled for batches or several objectives; pass jit=False")
    aux_at = functools.partial(traced_aux, problem, key=None if words is None else threefry_key(words))
    return jax.vmap(aux_at)(position) if position.ndim > 1 else aux_at(position)
