"""The local search with which `minimize(polish=True)` ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm, Traits
from fwax._algorithms.interface.arena import Arena, finish_if, gradient_of, measure, task_of
from fwax._base.memory import require_memory
from fwax._base.pytrees import choose
from fwax._problems.outcomes import rounding_of

# The curvature is learnt from so many of the latest steps.
_LBFGS = optax.scale_by_lbfgs(memory_size=10)
# A step that fails is shortened by this factor.
_BACKTRACK = 0.3
# A step with no memory moves the steepest variable by this share of its width.
_FIRST_REACH = 0.01


class Descent(NamedTuple):
    """`stride` is 0 when the point has just moved. `downhill` marks a direction made with no memory."""

    point: ops.Points
    fun: jax.Array
    direction: jax.Array
    stride: jax.Array
    downhill: jax.Array
    memory: optax.OptState
    unit: jax.Array | None


class Polish(Algorithm):
    """L-BFGS from `x0`, with a backtracking search along the path projected into the box.

    A generation tries one step. Integers stay put, and only a better score is accepted, so a feasible point
    stays feasible. When a direction fails, the memory is cleared; when plain descent fails too, the run ends.
    A compiled objective is differentiated as part of the point's evaluation, if JAX can. Otherwise each gradient
    costs one evaluation per variable.
    """

    _traits = Traits(needs_box=False)

    def start(self, key: jax.Array, arena: Arena) -> Descent:
        point, outcome, _ = measure(arena, arena.domain.lower[None])  # x0 takes this row
        zeros = jnp.zeros_like(point.x[0])
        unit = task_of(arena).home(0.2).width if task_of(arena).has_own_lengths else None
        return Descent(point, outcome.fun[0], zeros, zeros[0], jnp.bool_(True), _LBFGS.init(zeros), unit)

    def generation(self, key: jax.Array, swarm: Descent, arena: Arena) -> tuple[Descent, None]:
        domain, x = arena.domain, swarm.point.x[0]
        moved, unit = swarm.stride == 0, swarm.unit if swarm.unit is not None else domain.width
        swarm = choose(moved, self._aim(swarm, self._slope(swarm, moved, unit, arena), unit), swarm)

        trial = domain.clip(x + swarm.stride * swarm.direction * unit)
        stuck = jnp.all(jnp.abs(trial - x) <= jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), 1e-9 * unit))
        tried, outcome, _ = measure(arena, trial[None], ~stuck[None])
        finish_if(arena, stuck & swarm.downhill)

        zero = jnp.zeros_like(swarm.stride)
        accepted = swarm._replace(point=tried, fun=outcome.fun[0], stride=zero)
        restarted = swarm._replace(stride=zero, memory=_LBFGS.init(x))
        shortened = swarm._replace(stride=swarm.stride * _BACKTRACK)
        return choose(tried.value[0] < swarm.point.value[0], accepted, choose(stuck, restarted, shortened)), None

    def _slope(self, swarm: Descent, wanted: jax.Array, unit: jax.Array, arena: Arena) -> jax.Array:
        """The gradient of the score per width of the box, and 0 along variables that cannot go downhill."""
        task, domain, x = task_of(arena), arena.domain, swarm.point.x[0]
        free = (domain.width > 0) & ~np.asarray(task.space.flags("integer"))
        if (slope := _exact_gradient(arena, x)) is None:
            require_memory(4 * x.size**2 * x.dtype.itemsize, "polish=True with a Python objective", "leave it out")
            step = rounding_of(swarm.fun) ** 0.5 * jnp.clip(jnp.abs(x), 1e-3 * unit, 1e2 * unit)
            probes = domain.clip(x + jnp.diag(jnp.where(x + step <= domain.upper, step, -step)))
            _, outcome, _ = measure(arena, probes, free & wanted)
            slope = (outcome.fun - swarm.fun) / (jnp.diagonal(probes) - x)
        slope = task.sign * slope * unit
        blocked = jnp.where(slope > 0, x <= domain.lower, x >= domain.upper)
        return jnp.where(free & ~blocked & jnp.isfinite(slope), slope, 0)

    def _aim(self, swarm: Descent, slope: jax.Array, unit: jax.Array) -> Descent:
        newton, memory = _LBFGS.update(slope, swarm.memory, swarm.point.x[0] / jnp.where(unit > 0, unit, 1))
        newton = jnp.where(slope == 0, 0, newton)
        downhill = (swarm.memory.count == 0) | ~(jnp.dot(newton, slope) > 0) | ~jnp.all(jnp.isfinite(newton))
        steepest = _FIRST_REACH * slope / jnp.maximum(jnp.max(jnp.abs(slope)), jnp.finfo(slope.dtype).tiny)
        direction = -jnp.where(downhill, steepest, newton)
        return swarm._replace(direction=direction, stride=jnp.ones_like(swarm.stride), downhill=downhill, memory=memory)


def _exact_gradient(arena: Arena, x: jax.Array) -> jax.Array | None:
    gradient = gradient_of(arena)
    try:
        return None if gradient is None else gradient(x)
    except (TypeError, ValueError, NotImplementedError):
        return None
