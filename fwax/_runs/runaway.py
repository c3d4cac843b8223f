"""Tells whether a run's best point has run off along an open side."""

import numpy as np

from fwax._base.types import Array, NumPyOrJax
from fwax._problems.task import Task
from fwax._runs.generations import RunState

# No optimum is taken to lie farther out than this, or than a hundredth of the wall that stands in for an open side.
_FARTHEST = 1e50
# A point is far out at so many times the size of the start or of the first steps.
_FAR_OUT = 1e6
# For each order of magnitude that a run has travelled, this share of its last evaluations counts as its late part.
_LATE_PER_DECADE = 0.01
# A run is still falling if its late part has brought this share of all its gain.
_LATE_GAIN = 0.01


def has_run_away(run: RunState, task: Task, has_ended: Array | bool, xp: NumPyOrJax) -> Array | bool:
    """Whether it has come near the wall, or has ended far out while its value was still falling."""
    (_, progress, history), space = run, task.space
    if not space.is_open:
        return False
    dtype, sides = space.dtype, np.array([[-1], [1]], space.dtype)
    outwards = xp.where(space.open_sides(), sides * space.numbers(progress.position, xp)[None], 0)
    farthest = xp.minimum(xp.abs(xp.asarray(space.walls(xp), dtype)) / 100, min(_FARTHEST, float(np.finfo(dtype).max)))
    start = 0 if task.x0 is None else xp.abs(space.numbers(xp.asarray(task.x0, dtype), xp))
    first_steps = xp.maximum(xp.ones(space.dim, dtype), 0 if task.scale is None else xp.asarray(task.scale, dtype))
    travelled = xp.max(outwards / xp.maximum(start, first_steps)[None], initial=1)

    gains = xp.where(xp.isfinite(history.fun), xp.abs(history.fun - xp.nan_to_num(progress.fun)), 0)
    is_late = history.nfev.astype(dtype) >= (1 - _LATE_PER_DECADE * xp.log10(travelled)) * progress.nfev.astype(dtype)
    is_falling = xp.max(xp.where(is_late, gains, 0)) > _LATE_GAIN * xp.max(gains)
    is_unfinished = has_ended & is_falling & ~progress.converged & ~progress.on_target
    return xp.any(outwards > farthest) | ((travelled > _FAR_OUT) & is_unfinished)
