"""A whole run as one pure function."""

import jax

from fwax._algorithms.interface.algorithm import Algorithm, fitting, source_for
from fwax._algorithms.registry import resolve
from fwax._base.programs import bounded_jit
from fwax._base.stream import typed_key
from fwax._base.types import Point, Scalar
from fwax._problems.problem import Problem, task_of
from fwax._problems.task import Task
from fwax._runs.generations import advance, before_start, start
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
    task = fitting(algorithm, task_of(problem).for_run(budget, target, x0))
    return in_users_order(run_to_end(typed_key(key), problem, algorithm, task), task)


@bounded_jit
def run_to_end(key: jax.Array, problem: Problem, algorithm: Algorithm, task: Task) -> Result:
    source = source_for(algorithm, problem)
    started = start(algorithm, key, task, source, before_start(task))
    return result_of(algorithm, task, advance(algorithm, key, task, source, started))
