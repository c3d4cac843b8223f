"""The derivatives of an optimum, by the implicit function theorem.

At an optimum the slope along each free variable is 0, and every other variable equals its wall. These equations go on
holding as the data and the bounds change, which says how the optimum moves. It does not matter how it was found.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.memory import require_memory
from fwax._base.tangents import held_still, moving_with
from fwax._problems.problem import Problem, parts_of, task_of, with_task
from fwax._problems.task import OPEN_WIDTH, Task
from fwax._problems.tracing import traced_aux, traced_outcome
from fwax._runs.result import Result

# The answer has converged if it is this near to the optimum, as a share of the box or of its own size.
_NEAR = 1e-3
# It may be so many times as far if the gain would be lost in the rounding of the value.
_UNSEEN_REACH = 50
# At a smooth optimum, Newton's second step is at most this share of the first.
_CONTRACTION = 0.05
# Numbers that differ by fewer rounding errors than this are equal.
_ROUNDINGS = 32
# A rise in value is no step if it is below this share of the least rise across the box.
_JITTER = 1e-6


class _Optimum(NamedTuple):
    """The answer after one Newton step, the walls that hold it, and whether it was a strict, smooth optimum."""

    x: jax.Array
    on_lower: jax.Array
    on_upper: jax.Array
    is_regular: jax.Array


def require_differentiable(problem: Problem, several: bool) -> None:
    task, constraints, _ = parts_of(problem)
    obstacles = {
        "constraints; write them as bounds, as a smooth penalty or by a change of variables": bool(constraints),
        "integers, steps or a Choice; find those first, and pass them in args": np.any(task.space.flags("integer")),
        "a stochastic or noisy objective; pass a fixed key in args": task.stochastic or task.noisy,
        "several objectives; minimize a weighted sum": several,
    }
    for obstacle in (obstacle for obstacle, is_there in obstacles.items() if is_there):
        raise ValueError(f"differentiable=True does not go with {obstacle}")
    size = 4 * task.space.dim**2 * task.space.dtype.itemsize
    require_memory(size, f"differentiable=True on {task.space.dim:,} variables", "use fewer variables")


def with_derivatives(result: Result, position: jax.Array, problem: Problem, task: Task) -> Result:
    """The same result, whose `x`, `fun` and `aux` move with the optimum. They are NaN if that is not regular."""
    found = jax.lax.stop_gradient(task.space.numbers(position, jnp))
    width = jax.lax.stop_gradient(jnp.diff(task.space.numbers(jnp.stack(task.home(0.2)), jnp), axis=0)[0])
    problem = _without_logarithms(problem)
    try:
        optimum, _ = held_still(lambda: _examined(problem, found, width))
    except (TypeError, ValueError, NotImplementedError) as error:
        error.add_note(
            "fwax: differentiable=True needs an objective of which jax.hessian can be taken. Give a diffrax solve "
            "adjoint=diffrax.DirectAdjoint()"
        )
        raise

    def equations(x: jax.Array) -> jax.Array:
        lower, upper = task_of(problem).space.domain()
        return jnp.where(optimum.on_lower, x - lower, jnp.where(optimum.on_upper, x - upper, _slope(problem, x)))

    x = jax.lax.custom_root(
        equations, optimum.x, lambda _, x: x, lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y)
    )
    factor = jnp.where(optimum.is_regular, 1, np.nan).astype(x.dtype)
    fun = moving_with(result.fun, traced_outcome(problem, x[None], None).fun[0], factor)
    x = moving_with(found, x, factor)
    aux = traced_aux(problem, x, None) if problem.has_aux else None
    converged = result.converged | optimum.is_regular
    return replace(result, x=task_of(problem).space.decode_variables(x), fun=fun, aux=aux, converged=converged)


def _without_logarithms(problem: Problem) -> Problem:
    """Its positions are the user's own numbers, which are not clipped, so that slopes hold on a wall too."""
    task = task_of(problem)
    variables = tuple(variable._replace(log=False) for variable in task.space.variables)
    return with_task(problem, replace(task, space=replace(task.space, variables=variables)))


def _value(problem: Problem, x: jax.Array) -> jax.Array:
    return task_of(problem).sign * traced_outcome(problem, x[None], None).fun[0]


def _slope(problem: Problem, x: jax.Array) -> jax.Array:
    return jax.grad(lambda x: _value(problem, x))(x)


def _examined(problem: Problem, found: jax.Array, width: jax.Array) -> _Optimum:
    domain, eps = task_of(problem).space.domain(), float(np.finfo(found.dtype).eps)
    curvature_at = jax.jacfwd(lambda x: _slope(problem, x))
    slope, bend, value = _slope(problem, found), jnp.diagonal(curvature_at(found)), _value(problem, found)
    near, unseen = (
        _NEAR * jnp.minimum(width, jnp.maximum(jnp.abs(found), OPEN_WIDTH)),
        _ROUNDINGS * eps * jnp.abs(value),
    )

    def is_near(distance: jax.Array, gain: jax.Array) -> jax.Array:
        return distance <= jnp.where(gain <= unseen, _UNSEEN_REACH * near, near)

    # A search may end just short of a wall. The wall holds the variable if the slope would carry it further.
    def is_held(gap: jax.Array, push: jax.Array) -> jax.Array:
        return is_near(gap, push * gap) & (push > jnp.maximum(bend, 0) * gap)

    on_upper = is_held(domain.upper - found, -slope)
    on_lower = is_held(found - domain.lower, slope) | ((domain.width == 0) & ~on_upper)
    free = ~(on_lower | on_upper)
    start = jnp.where(on_lower, domain.lower, jnp.where(on_upper, domain.upper, found))

    curvature = jnp.where(free[:, None] & free[None], curvature_at(start), jnp.eye(len(found), dtype=found.dtype))
    unit = jax.lax.rsqrt(jnp.diagonal(curvature))
    balanced = unit[:, None] * curvature * unit[None]
    is_strict = jnp.linalg.eigvalsh(balanced)[0] > _ROUNDINGS * eps

    def newton_step(slope: jax.Array) -> jax.Array:
        return -unit * jnp.linalg.solve(balanced, unit * jnp.where(free, slope, 0))

    x = start + (first := newton_step(_slope(problem, start)))
    second = newton_step(slope := _slope(problem, x))
    # At a kink the slope only changes its sign, and at a step or a flat optimum it hardly shrinks.
    rounding = eps**0.5 / 4 * jnp.maximum(jnp.abs(x), 0.01 * width)
    is_smooth = jnp.all(jnp.abs(second) <= rounding) | (
        jnp.max(jnp.abs(second) / unit) <= _CONTRACTION * jnp.max(jnp.abs(first) / unit)
    )
    has_converged = is_near(jnp.abs(first), jnp.sum(balanced * jnp.outer(first / unit, first / unit)))
    is_inside = has_converged & (jnp.abs(x - domain.clip(x)) <= rounding)
    is_pressed = (domain.width == 0) | (jnp.where(on_lower, slope, -slope) >= 0)
    # Slopes cannot see a step, or a region of NaN, that kept the search from where they lead. The values can.
    jitter = _JITTER * jnp.min(jnp.where(free, (width / unit) ** 2, np.inf))
    largest_term = jnp.abs(value) + jnp.sum(jnp.where(free, (x / unit) ** 2, 0))
    is_reached = _value(problem, x) <= value + jnp.where(jnp.any(free), jitter, 0) + _ROUNDINGS * eps * largest_term
    is_regular = is_strict & is_smooth & is_reached & jnp.all(jnp.where(free, is_inside, is_pressed))
    return _Optimum(jnp.where(is_regular, x, start), on_lower, on_upper, is_regular)
