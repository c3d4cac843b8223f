"""All that an algorithm may know about a problem without calling it."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from fwax._base.checks import checked_budget, flag, flags, real_number
from fwax._base.types import Bounds, DType, Numbers, Point, Scalar
from fwax._problems.space import Space, make_space

DEFAULT_TOLERANCE = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Task:
    """A problem without its functions, and the terms of one run on it.

    Attributes:
        tolerance: How closely equalities must hold.
        maximize: One flag, or one per objective.
        stochastic: Each evaluation gets a key.
        target: With the user's sign.
        x0: A position to evaluate first.
    """

    space: Space
    tolerance: Scalar
    maximize: bool | tuple[bool, ...] = field(metadata={"static": True})
    stochastic: bool = field(metadata={"static": True})
    budget: Numbers = None
    target: Numbers = None
    x0: Numbers = None

    @property
    def sign(self) -> np.ndarray:
        """The factor that turns each objective into one to minimize."""
        return np.where(self.maximize, -1, 1).astype(self.space.dtype)

    def for_run(self, budget: Scalar, target: Scalar | None = None, x0: Point = None) -> "Task":
        """Add a run's terms. They are checked in the precision that holds at this call."""
        if self.space.dtype == np.float32 and self.space.past_float32:
            raise ValueError(self.space.past_float32)
        return replace(
            self,
            budget=checked_budget(budget),
            target=None if target is None else real_number("target", target),
            x0=None if x0 is None else self.space.encode(x0),
        )


def make_task(
    bounds: Bounds,
    *,
    maximize: Numbers = False,
    stochastic: bool = False,
    tolerance: Scalar = DEFAULT_TOLERANCE,
    dtype: DType | None = None,
) -> Task:
    tolerance = real_number("tolerance", tolerance, least=0)
    return Task(make_space(bounds, dtype), tolerance, flags("maximize", maximize), flag("stochastic", stochastic))
