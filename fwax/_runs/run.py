"""A whole run as one pure function."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from fwax._algorithms.interface.algorithm import Algorithm, answer, source_for, task_to_run
from fwax._algorithms.registry import resolve
from fwax._base.stream import threefry_key, typed_key
from fwax._base.types import Point, PyTree, Scalar
from fwax._problems.problem import Problem
from fwax._problems.task import Task
from fwax._problems.tracing import problem_jit, traced_aux
from fwax._runs.generations import RunState, advance, before_start, start
from fwax._runs.result import Result, in_users_order, result_of


def run(
    key: jax.Array,
    problem: Problem,
    algorithm: Algorithm | str,
    budget: Scalar,
    *,
    x0: Point = None,
    target: Scalar | None = None,
) -> Result:
    """Run `algorithm` on a JAX problem until `budget` is spent or `target` is met.

    It is pure, so `vmap` can batch it over keys, bounds, `args`, the budget and the algorithm's numbers.

    Example:
        >>> problem = fwax.Problem(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3)
        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> results = jax.vmap(lambda key: fwax.run(key, problem, "bbfwa", budget=20_000))(keys)
        >>> results.x.shape, bool(results.fun.max() < 1e-3)
        ((8, 3), True)
    """
    algorithm = resolve(algorithm)
    task = task_to_run(algorithm, problem, budget, target, x0)
    return in_users_order(run_to_end(typed_key(key), problem, algorithm, task), task)


@problem_jit
def run_to_end(key: jax.Array, problem: Problem, algorithm: Algorithm, task: Task) -> Result:
    source = source_for(algorithm, problem)
    started = start(algorithm, key, task, source, before_start(task))
    ended = advance(algorithm, key, task, source, started)
    result = result_of(algorithm, task, ended)
    return replace(result, aux=_aux_of(problem, algorithm, ended)) if problem.has_aux else result


def _aux_of(problem: Problem, algorithm: Algorithm, run: RunState) -> PyTree:
    """It is computed again at the answer, with the same key, so that no other point pays for it."""
    position, words = jnp.asarray(answer(algorithm, run.swarm, run.progress).position), run.progress.key_words
    if problem.stochastic and (problem.batched or position.ndim > 1):
        raise ValueError("has_aux with stochastic cannot be compiled for batches or several objectives; pass jit=False")
    aux_at = functools.partial(traced_aux, problem, key=None if words is None else threefry_key(words))
    return jax.vmap(aux_at)(position) if position.ndim > 1 else aux_at(position)
