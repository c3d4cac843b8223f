"""What becomes of a swarm when the objective changes, or the user gives it a better point.

By then its steps may have shrunk below the rounding of a position. No spark could succeed, so they would never grow.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Swarm
from fwax._base.types import PyTree
from fwax._problems.task import Task
from fwax.operators._points import Points

# Steps are raised to this share of the box. From there the dynamic rule reaches a tenth of it in 25 generations.
FRESH_AMPLITUDE = 1e-3
# Values that differ by fewer rounding errors than this are those of the same objective.
_ROUNDINGS = 16


def evaluated_again(swarm: PyTree, arena: Arena) -> PyTree:
    """The swarm with new values for all its `Points`, and with steps that can follow the change."""
    after = _mapped(lambda points: arena.evaluate(points.x, points.live), swarm, Points)
    return _widened(after, jnp.where(has_changed(swarm, after), FRESH_AMPLITUDE, 0))


def has_changed(before: PyTree, after: PyTree) -> jax.Array:
    """Whether any of the `Points` in a swarm has a new value."""
    pairs = zip(points_in(before), points_in(after), strict=True)
    same = [jnp.allclose(old.value, new.value, _ROUNDINGS * np.finfo(new.x.dtype).eps, 0) for old, new in pairs]
    return ~jnp.array(same, bool).all()


def after_move(swarm: PyTree, task: Task, before: jax.Array, after: jax.Array) -> PyTree:
    """The swarm of a run whose best position has moved, perhaps to a point of the user's."""
    unit = task.space.domain().unit
    unit = unit if task.scale is None else jnp.minimum(unit, jnp.asarray(task.scale, unit.dtype))
    return _widened(swarm, jnp.minimum(jnp.max(jnp.abs(after - before) / unit), FRESH_AMPLITUDE))


def points_in(swarm: PyTree) -> list[Points]:
    nodes = jax.tree.leaves(swarm, is_leaf=lambda node: isinstance(node, Points))
    return [node for node in nodes if isinstance(node, Points)]


def _widened(swarm: PyTree, least: jax.Array) -> PyTree:
    def widen(node: Swarm) -> Swarm:
        return node._replace(amplitude=jnp.maximum(node.amplitude, least.astype(node.amplitude.dtype)))

    return _mapped(widen, swarm, Swarm)


def _mapped(function: Callable[[PyTree], PyTree], tree: PyTree, kind: type) -> PyTree:
    """The tree, with the function applied to each node of this kind."""

    def is_one(node: PyTree) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: function(node) if is_one(node) else node, tree, is_leaf=is_one)
