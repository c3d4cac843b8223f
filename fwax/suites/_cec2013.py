"""The 28 functions of CEC 2013, assembled from their base functions."""

import os
from typing import Any

import jax
import jax.numpy as jnp

from fwax._base.checks import one_of, whole_number
from fwax._problems.problem import Problem
from fwax.suites import _cec2013_bases as base
from fwax.suites._cec2013_data import DIMENSIONS, load_data
from fwax.suites._formulas import SuiteFunction, like, sphere

_UNROTATED = {1, 5, 11, 14, 17, 22}
# fmt: off
_SINGLE = (
    base.sphere, base.elliptic, base.cigar, base.discus, base.powers,
    base.rosenbrock, base.schaffer7, base.ackley, base.weierstrass, base.griewank,
    base.rastrigin, base.rastrigin, base.step_rastrigin, base.schwefel, base.schwefel,
    base.katsuura, base.lunacek, base.lunacek, base.griewank_rosenbrock, base.schaffer6,
)
# Each component: base function, scale (lambda), reach (sigma).
_COMPOSITIONS: dict[int, list[tuple[Any, float, float]]] = {
    21: [(base.rosenbrock, 1, 10), (base.powers, 1e-6, 20), (base.cigar, 1e-26, 30), (base.discus, 1e-6, 40),
         (base.sphere, 0.1, 50)],
    22: [(base.schwefel, 1, 20)] * 3,
    23: [(base.schwefel, 1, 20)] * 3,
    24: [(base.schwefel, 0.25, 20), (base.rastrigin, 1, 20), (base.weierstrass, 2.5, 20)],
    25: [(base.schwefel, 0.25, 10), (base.rastrigin, 1, 30), (base.weierstrass, 2.5, 50)],
    26: [(base.schwefel, 0.25, 10), (base.rastrigin, 1, 10), (base.elliptic, 1e-7, 10),
         (base.weierstrass, 2.5, 10), (base.griewank, 10, 10)],
    27: [(base.griewank, 100, 10), (base.rastrigin, 10, 10), (base.schwefel, 2.5, 10),
         (base.weierstrass, 25, 20), (base.sphere, 0.1, 20)],
    28: [(base.griewank_rosenbrock, 2.5, 10), (base.schaffer7, 0.0025, 20), (base.schwefel, 2.5, 30),
         (base.schaffer6, 0.0005, 40), (base.sphere, 0.1, 50)],
}
# fmt: on


def cec2013(number: int, dim: int = 30, *, data: str | os.PathLike[str] | None = None) -> Problem:
    """Function `number` (1 to 28) of CEC 2013 on [-100, 100]^dim. Its `fun(x)` is the error, without the bias.

    Follows the organisers' C code where it differs from their report: Liang, Qu, Suganthan and
    Hernández-Díaz, Technical Report 201212, Zhengzhou University, 2013. Published results need float64.

    Args:
        dim: 2, 5, or 10 to 100 in tens.
        data: The organisers' `input_data` folder. By default, the folder in `FWAX_CEC2013_DATA` if that is
            set, or else the package that the extra `suites` installs.

    Example:
        >>> round(float(fwax.suites.cec2013(1, dim=2).fun(jnp.zeros(2))))
        617
    """
    number, dim = whole_number("number", number, most=28), one_of("dim", dim, DIMENSIONS)
    folder = os.fspath(data) if data is not None else os.environ.get("FWAX_CEC2013_DATA") or None
    load_data(dim, folder)  # missing data should be reported now, not in the middle of a trace
    return Problem(SuiteFunction(_error, (number, folder), dim), [(-100, 100)] * dim)


def _error(x: jax.Array, number: int, folder: str | None) -> jax.Array:
    shifts, matrices = load_data(x.shape[-1], folder)
    frames = [base.Frame(shifts[c], *((None, None) if number in _UNROTATED else matrices[c : c + 2])) for c in range(5)]
    offsets = [x - like(x, frame.shift) for frame in frames]
    if number <= len(_SINGLE):
        return _SINGLE[number - 1](offsets[0], frames[0])

    values, weights = [], []
    for c, (function, scale, reach) in enumerate(_COMPOSITIONS[number]):
        values.append(scale * function(offsets[c], frames[c]) + 100 * c)
        weights.append(_weight(sphere(offsets[c]), 2 * x.shape[-1] * reach**2))
    total = sum(weights)
    shares = [jnp.where(total > 0, w / jnp.where(total > 0, total, 1), 1 / len(weights)) for w in weights]
    return jnp.asarray(sum(share * value for share, value in zip(shares, values, strict=True)))


def _weight(squared_distance: jax.Array, spread: float) -> jax.Array:
    away = jnp.where(squared_distance > 0, squared_distance, 1)
    # The C code's 1e99 does not exist in float32; 1e30 drowns the other weights just as well.
    return jnp.where(squared_distance > 0, jnp.exp(-away / spread) / jnp.sqrt(away), 1e30)
