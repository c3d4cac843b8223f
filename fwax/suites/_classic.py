"""The 13 classic functions of the fireworks survey, with its shifts."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import whole_number
from fwax._base.products import total
from fwax._problems.problem import Problem
from fwax.suites import _formulas as plain
from fwax.suites._formulas import SuiteFunction, like, sin_pi_squared

SHIFTS = (0, 0.025, 0.05, 0.10, 0.15, 0.25, 0.35)
PLANAR = (8, 9, 10)  # the functions that exist in two dimensions only


def _wall(z: jax.Array, start: float) -> jax.Array:
    return total(100 * jnp.maximum(jnp.abs(z) - start, 0) ** 4)


def _penalized_8(z: jax.Array) -> jax.Array:
    y = (z + 1) / 4
    chain = total(y[..., :-1] ** 2 * (1 + 10 * sin_pi_squared(y[..., 1:])))
    return math.pi / z.shape[-1] * (10 * sin_pi_squared(y[..., 0]) + chain + y[..., -1] ** 2) + _wall(z, 10)


def _penalized_16(z: jax.Array) -> jax.Array:
    chain = total((z[..., :-1] - 1) ** 2 * (1 + sin_pi_squared(3 * z[..., 1:])))
    last = (z[..., -1] - 1) ** 2 * (1 + sin_pi_squared(2 * z[..., -1]))
    return 0.1 * (sin_pi_squared(3 * z[..., 0]) + chain + last) + _wall(z, 5)


def _camel(z: jax.Array) -> jax.Array:
    x, y = z[..., 0], z[..., 1]
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4 + 1.0316284534898774


def _goldstein_price(z: jax.Array) -> jax.Array:
    x, y = z[..., 0], z[..., 1]
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    second = 30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2)
    return first * second - 3


def _schaffer_6(z: jax.Array) -> jax.Array:
    square = plain.sphere(z)
    return 0.5 + (jnp.sin(jnp.sqrt(square)) ** 2 - 0.5) / (1 + 0.001 * square) ** 2


def _ellipsoid(z: jax.Array) -> jax.Array:
    return total(like(z, np.arange(1, z.shape[-1] + 1)) * z * z)


def _summed_ellipsoid(z: jax.Array) -> jax.Array:
    return _ellipsoid(z[..., ::-1])


# Per function: formula, half the box's width, dimension.
_FUNCTIONS: tuple[tuple[Callable[[jax.Array], jax.Array], float, int], ...] = (
    (plain.sphere, 100, 30),
    (plain.schwefel_1_2, 100, 30),
    (plain.rosenbrock, 30, 30),
    (plain.ackley, 32, 30),
    (plain.griewank, 600, 30),
    (_penalized_8, 50, 30),
    (_penalized_16, 50, 30),
    (_camel, 5, 2),
    (_goldstein_price, 2, 2),
    (_schaffer_6, 100, 2),
    (_ellipsoid, 5.12, 30),
    (_summed_ellipsoid, 65.536, 30),
    (plain.rastrigin, 5.12, 30),
)


def classic(number: int, shift_index: int = 0, dim: int | None = None) -> Problem:
    """Function `number` of the survey (Tan, Yu, Zheng and Ding 2013, Table 1), less its minimum.

    1 sphere, 2 Schwefel 1.2, 3 Rosenbrock, 4 Ackley, 5 Griewank, 6 and 7 penalized, 8 six-hump camel,
    9 Goldstein-Price, 10 Schaffer F6, 11 and 12 ellipsoids, 13 Rastrigin. Numbers 8 to 10 have two variables,
    and the rest have `dim`, by default 30. `shift_index` 0 to 6 moves the optimum towards the upper corner by 0 to
    35% of the width.

    Example:
        >>> float(fwax.suites.classic(1, shift_index=6).fun(jnp.full(30, 70.0)))
        0.0
    """
    number = whole_number("number", number, most=len(_FUNCTIONS))
    shift_index = whole_number("shift_index", shift_index, least=0, most=len(SHIFTS) - 1)
    _, bound, usual_dim = _FUNCTIONS[number - 1]
    dim = usual_dim if dim is None else whole_number("dim", dim, least=2)
    if number in PLANAR and dim != 2:
        raise ValueError(f"classic function {number} has two variables, not {dim}; leave out dim")
    return Problem(SuiteFunction(_error, (number, shift_index), dim), [(-bound, bound)] * dim)


def _error(x: jax.Array, number: int, shift_index: int) -> jax.Array:
    formula, bound, _ = _FUNCTIONS[number - 1]
    return formula(x - SHIFTS[shift_index] * 2 * bound)
