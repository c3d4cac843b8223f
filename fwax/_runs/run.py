"""A whole run as one pure function."""

from typing import Any

import jax
import jax.numpy as jnp

from fwax._algorithms.interface.algorithm import Algorithm, checked_terms
from fwax._algorithms.interface.arena import compiled_world
from fwax._algorithms.interface.tally import Terms
from fwax._algorithms.registry import resolve
from fwax._base.programs import bounded_jit
from fwax._base.stream import typed_key
from fwax._problems.problem import Problem, checked_problem
from fwax._runs.course import advance, open_course
from fwax._runs.result import Result, Status, status_of


def run(
    key: jax.Array,
    problem: Problem,
    algorithm: Algorithm | str,
    budget: Any,
    *,
    x0: Any = None,
    target: Any = None,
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
    terms = checked_terms(algorithm, checked_problem(problem)._space, budget, target, x0)
    return run_to_end(typed_key(key), problem, algorithm, terms)


@bounded_jit
def run_to_end(key: jax.Array, problem: Problem, algorithm: Algorithm, terms: Terms) -> Result:
    world = compiled_world(problem, algorithm._several_objectives)
    swarm, tally, history, history_nfev = advance(algorithm, key, world, open_course(algorithm, key, world, terms))
    position, fun, violation = algorithm._answer(swarm, tally)
    status = status_of(tally, Status.RUNNING, jnp)
    return Result(
        world.space.decode(position),
        fun,
        violation,
        tally.nfev,
        tally.nit,
        status,
        history,
        history_nfev,
        True,
    )
