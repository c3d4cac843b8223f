"""The 24 noiseless BBOB functions, as the package ioh computes them."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fwax._base.checks import import_extra, whole_number
from fwax._problems.problem import Problem

if TYPE_CHECKING:
    import ioh

_MOST_VARIABLES = 1000  # its rotations are dense matrices


@functools.lru_cache(8)
def _instance(number: int, dim: int, instance: int) -> "ioh.problem.BBOB":
    library = import_extra("ioh", "bbob")
    return library.get_problem(number, instance, dim, library.ProblemClass.BBOB)


@dataclass(frozen=True)
class BBOBFunction:
    """The error at a point, or at each row. It holds only numbers, so that it can be pickled."""

    number: int
    dim: int
    instance: int

    def __call__(self, x: ArrayLike) -> np.ndarray:
        points, function = np.asarray(x, float), _instance(self.number, self.dim, self.instance)
        if points.shape[-1:] != (self.dim,):
            raise ValueError(f"{self} takes points of {self.dim} coordinates, not shape {points.shape}")
        values = function(points.reshape(-1, self.dim).tolist())
        return np.reshape(values, points.shape[:-1]) - function.optimum.y


def bbob(number: int, dim: int = 10, instance: int = 1) -> Problem:
    """Function `number`, 1 to 24, of BBOB (Hansen, Finck, Ros and Auger 2009), less its minimum.

    It needs the extra `bbob`. The function is not JAX code, so it suits `minimize` and `AskTell`, and not `run`.

    Example:
        >>> problem = fwax.suites.bbob(1, dim=2, instance=3)
        >>> fwax.minimize(problem.fun, problem.bounds, algorithm="bbfwa", budget=20_000, batched=True).fun < 1e-4
        True
    """
    function = BBOBFunction(
        whole_number("number", number, most=24),
        whole_number("dim", dim, least=2, most=_MOST_VARIABLES),
        whole_number("instance", instance, most=2**31 - 1),
    )
    import_extra("ioh", "bbob")
    return Problem(function, [(-5, 5)] * function.dim, batched=True)
