"""The base functions of CEC 2013, with the quirks of the organisers' C code kept."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.products import total
from fwax.suites import _formulas as plain
from fwax.suites._formulas import average, like, sin_pi, sin_pi_squared


class Frame(NamedTuple):
    """Where a base function sits: its optimum and two rotations (None if unrotated)."""

    shift: np.ndarray
    first: np.ndarray | None
    second: np.ndarray | None


def _rotate(matrix: np.ndarray | None, v: jax.Array) -> jax.Array:
    return v if matrix is None else plain.times(v, matrix.T)


def _ramp(v: jax.Array) -> np.ndarray:
    return np.linspace(0, 1, v.shape[-1])


def _stretch(ratio: float, v: jax.Array) -> jax.Array:
    return like(v, ratio ** (_ramp(v) / 2)) * v


def _oscillate(v: jax.Array) -> jax.Array:
    """Unlike BBOB's transformation of the same name, this alters the first and last entries only."""

    def alter(end: jax.Array) -> jax.Array:
        h = jnp.log(jnp.where(end == 0, 1, jnp.abs(end))) / math.pi
        ripple = sin_pi(jnp.where(end > 0, 10 * h, 5.5 * h)) + sin_pi(jnp.where(end > 0, 7.9 * h, 3.1 * h))
        return end * jnp.exp(0.049 * ripple)

    return jnp.concatenate([alter(v[..., :1]), v[..., 1:-1], alter(v[..., -1:])], axis=-1)


def _skew(v: jax.Array, strength: float, stale: jax.Array) -> jax.Array:
    """Entries that are not positive keep what the C code's buffer held before: `stale`."""
    positive = jnp.where(v > 0, v, 1)
    power = 1 + like(v, strength * _ramp(v)) * jnp.sqrt(positive)
    return jnp.where(v > 0, jnp.exp(power * jnp.log(positive)), stale)


def _warp(y: jax.Array, frame: Frame, ratio: float = 1) -> jax.Array:
    return _rotate(frame.second, _stretch(ratio, _skew(_rotate(frame.first, y), 0.5, y)))


def sphere(y: jax.Array, frame: Frame) -> jax.Array:
    return plain.sphere(y)


def elliptic(y: jax.Array, frame: Frame) -> jax.Array:
    return plain.elliptic(_oscillate(_rotate(frame.first, y)))


def cigar(y: jax.Array, frame: Frame) -> jax.Array:
    z = _warp(y, frame)
    return z[..., 0] ** 2 + 1e6 * plain.sphere(z[..., 1:])


def discus(y: jax.Array, frame: Frame) -> jax.Array:
    z = _oscillate(_rotate(frame.first, y))
    return 1e6 * z[..., 0] ** 2 + plain.sphere(z[..., 1:])


def powers(y: jax.Array, frame: Frame) -> jax.Array:
    z = jnp.abs(_rotate(frame.first, y))
    extra_factors = like(z, 4 * np.arange(z.shape[-1]) // (z.shape[-1] - 1))  # the C code divides integers
    terms = z * z
    for factor in range(4):
        terms = jnp.where(extra_factors > factor, terms * z, terms)
    return jnp.sqrt(total(terms))


def rosenbrock(y: jax.Array, frame: Frame) -> jax.Array:
    return plain.rosenbrock(_rotate(frame.first, 0.02048 * y) + 1)


def schaffer7(y: jax.Array, frame: Frame) -> jax.Array:
    z = _warp(y, frame, 10)
    s = jnp.sqrt(z[..., :-1] ** 2 + z[..., 1:] ** 2)
    fifth_root = jnp.exp(0.2 * jnp.log(jnp.where(s > 0, s, 1)))
    return average(jnp.sqrt(s) * (1 + sin_pi_squared(50 / math.pi * fifth_root))) ** 2


def ackley(y: jax.Array, frame: Frame) -> jax.Array:
    # Entries pass 2^52 inside the box. Reducing them modulo 1 would give 0 and open a false plateau.
    return plain.ackley(_warp(y, frame, 10), ripple=lambda z: (1 - jnp.cos(2 * math.pi * z)) / 2)


def weierstrass(y: jax.Array, frame: Frame) -> jax.Array:
    z = _warp(0.005 * y, frame, 10)
    series = wave = jnp.zeros_like(z)
    for k in range(21):
        # The triple-angle rule amplifies rounding up to ninefold, so start afresh every fourth term.
        wave = sin_pi_squared(3.0**k * z) if k % 4 == 0 else wave * (3 - 4 * wave) ** 2
        series += 2.0 ** (1 - k) * wave
    return total(series)


def griewank(y: jax.Array, frame: Frame) -> jax.Array:
    return plain.griewank(_stretch(100, _rotate(frame.first, 6 * y)))


def _rastrigin_of(u: jax.Array, frame: Frame) -> jax.Array:
    skewed = _skew(_oscillate(u), 0.2, u)
    return plain.rastrigin(_rotate(frame.first, _stretch(10, _rotate(frame.second, skewed))))


def rastrigin(y: jax.Array, frame: Frame) -> jax.Array:
    return _rastrigin_of(_rotate(frame.first, 0.0512 * y), frame)


def step_rastrigin(y: jax.Array, frame: Frame) -> jax.Array:
    u = _rotate(frame.first, 0.0512 * y)
    return _rastrigin_of(jnp.where(jnp.abs(u) > 0.5, jnp.floor(2 * u + 0.5) / 2, u), frame)


def schwefel(y: jax.Array, frame: Frame) -> jax.Array:
    z = _stretch(10, _rotate(frame.first, 10 * y)) + 420.9687462275036
    size = jnp.abs(z)
    folded = jnp.where(size > 500, jnp.maximum(500 - (size - 500 * jnp.floor(size / 500)), 0), size)
    wave = jnp.sign(z) * folded * sin_pi(jnp.sqrt(folded) / math.pi)
    penalty = jnp.maximum(size - 500, 0) ** 2 / (10000 * z.shape[-1])
    return total(418.9828872724338 - wave + penalty)


def katsuura(y: jax.Array, frame: Frame) -> jax.Array:
    dim = y.shape[-1]
    z = _rotate(frame.second, _stretch(100, _rotate(frame.first, 0.05 * y)))
    distance = jnp.abs(2 * z - jnp.round(2 * z))
    series = distance / 2
    for j in range(2, 33):
        distance = 0.5 - jnp.abs(2 * distance - 0.5)
        series += 2.0**-j * distance
    factors = 1 + like(z, np.arange(1, dim + 1)) * series
    # One logarithm is cheaper, but the product would overflow float32.
    logarithm = jnp.log(jnp.prod(factors, axis=-1)) if z.dtype == np.float64 else total(jnp.log(factors))
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * logarithm)


def lunacek(y: jax.Array, frame: Frame) -> jax.Array:
    dim = y.shape[-1]
    depth = 1 - 1 / (2 * math.sqrt(dim + 20) - 8.2)
    u = like(y, np.where(frame.shift < 0, -0.2, 0.2)) * y
    z = _rotate(frame.second, _stretch(100, _rotate(frame.first, u)))
    funnels = jnp.minimum(plain.sphere(u), dim + depth * plain.sphere(u + 2.5 + math.sqrt(5.25 / depth)))
    return funnels + 20 * total(sin_pi_squared(z))


def griewank_rosenbrock(y: jax.Array, frame: Frame) -> jax.Array:
    z = 0.05 * y + 1  # the C code computes a rotation and discards it
    r = plain.rosenbrock_term(z, jnp.roll(z, -1, axis=-1))
    return total(r * r / 4000 + 2 * sin_pi_squared(r / (2 * math.pi)))


def schaffer6(y: jax.Array, frame: Frame) -> jax.Array:
    z = _warp(y, frame)
    q = z * z + jnp.roll(z, -1, axis=-1) ** 2
    return total(0.5 + (sin_pi_squared(jnp.sqrt(q) / math.pi) - 0.5) / (1 + 0.001 * q) ** 2)
