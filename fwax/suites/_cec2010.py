"""The 20 large-scale functions of CEC 2010."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.checks import whole_number
from fwax._base.products import total
from fwax._problems.problem import Problem
from fwax.suites._cec2010_data import DIM, GROUP, Generator
from fwax.suites._formulas import (
    SuiteFunction,
    ackley,
    elliptic,
    like,
    rastrigin,
    rosenbrock,
    schwefel_1_2,
    sphere,
    times,
)

_ROTATABLE = (elliptic, rastrigin, ackley)
_FAMILIES = (*_ROTATABLE, schwefel_1_2, rosenbrock)
# Per function: the base function, and the number of groups of 50 interacting variables.
_FUNCTIONS = (
    *((formula, 0) for formula in _ROTATABLE),
    *((formula, groups) for groups in (1, 10, 20) for formula in _FAMILIES),
    (schwefel_1_2, 0),
    (rosenbrock, 0),
)


class Data(NamedTuple):
    shift: np.ndarray
    permutation: np.ndarray | None
    rotation: np.ndarray | None


def cec2010(number: int) -> Problem:
    """Function `number` (1 to 20) of the CEC 2010 large-scale suite, in 1000 dimensions. Its minimum is 0.

    Tang, Li, Suganthan, Yang and Weise, Technical Report, University of Science and Technology of China,
    2009. The data are generated on first use. Published results need float64.

    Example:
        >>> fwax.suites.cec2010(4).dim
        1000
    """
    number = whole_number("number", number, most=len(_FUNCTIONS))
    bound = _bound(_FUNCTIONS[number - 1][0])
    return Problem(SuiteFunction(_error, (number,), DIM), [(-bound, bound)] * DIM)


def _bound(formula: Callable[..., jax.Array]) -> int:
    return 5 if formula is rastrigin else 32 if formula is ackley else 100


@functools.cache
def generate_data(number: int) -> Data:
    formula, groups = _FUNCTIONS[number - 1]
    generator, bound = Generator(number), _bound(formula)
    return Data(
        generator.shift(-bound, bound - 1 if formula is rosenbrock else bound),
        generator.permutation() if groups else None,
        generator.rotation() if groups and formula in _ROTATABLE else None,
    )


def _error(x: jax.Array, number: int) -> jax.Array:
    formula, groups = _FUNCTIONS[number - 1]
    shift, permutation, rotation = generate_data(number)
    z = x - like(x, shift)
    if permutation is None:
        return formula(z)
    z = z[..., permutation]
    grouped, rest = z[..., : groups * GROUP].reshape(*z.shape[:-1], groups, GROUP), z[..., groups * GROUP :]
    grouped = grouped if rotation is None else times(grouped, rotation)
    value = (1e6 if groups == 1 else 1) * total(formula(grouped))
    if not rest.shape[-1]:
        return value
    return value + (formula(rest) if formula in _ROTATABLE else sphere(rest))
