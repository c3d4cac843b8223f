"""Rules that set an explosion's amplitude, as a fraction of each variable's width."""

import jax
import jax.numpy as jnp
import optax

from fwax._base.types import Scalar
from fwax._problems.domain import Domain
from fwax.operators._points import Points

# Far past where every spark is remapped. It only keeps an endless run of successes finite.
_HUGE_AMPLITUDE = 1e12


def dynamic_amplitude(
    amplitude: jax.Array, improved: jax.Array, growth: Scalar = 1.2, shrinkage: Scalar = 0.9
) -> jax.Array:
    """Grow after an improvement, and shrink otherwise (dynFWA: Zheng, Janecek, Li and Tan 2014).

    Example:
        >>> ops.dynamic_amplitude(jnp.ones(2), jnp.array([True, False]), 2.0, 0.5).tolist()
        [2.0, 0.5]
    """
    changed = jnp.where(improved, amplitude * growth, amplitude * shrinkage)
    return jnp.clip(changed, jnp.finfo(changed.dtype).tiny, _HUGE_AMPLITUDE)


def adaptive_amplitude(
    amplitude: jax.Array, pool: Points, core_value: jax.Array, domain: Domain, stretch: Scalar = 1.3
) -> jax.Array:
    """Average the amplitude with `stretch` times a distance (AFWA: Li, Zheng and Tan 2014).

    The distance, in the infinity norm, is from the pool's best point to the nearest one that is worse than
    `core_value`, the value of the core firework that began the generation. It is 1 if there is none.

    Example:
        >>> pool = ops.Points(jnp.array([[0.0, 0], [10, 0], [0, 20]]), jnp.array([1.0, 5, 9]), jnp.ones(3, bool))
        >>> float(ops.adaptive_amplitude(jnp.array(1.0), pool, jnp.array(5.0), domain, stretch=1.0))
        0.75
    """
    distances = box_distances(pool.x, pool.best().x, domain)
    nearest = jnp.min(jnp.where(pool.live & (pool.value > core_value), distances, 1))
    return 0.5 * (amplitude + stretch * nearest)


def box_distances(x: jax.Array, centre: jax.Array, domain: Domain) -> jax.Array:
    """Infinity-norm distances, in fractions of each variable's width."""
    return jnp.max(jnp.abs(x - centre) / domain.like(x).unit, axis=-1)


def linear_floor(initial: Scalar = 0.02, final: Scalar = 0.001) -> optax.Schedule:
    """EFWA's linear least amplitude, as an optax schedule over the share of budget spent.

    Example:
        >>> float(ops.linear_floor(1.0, 0.0)(0.25))
        0.75
    """
    return optax.linear_schedule(initial, final, transition_steps=1)


def nonlinear_floor(initial: Scalar = 0.02, final: Scalar = 0.001) -> optax.Schedule:
    """EFWA's default least amplitude, initial - (initial - final) sqrt((2 - t) t) (Zheng, Janecek and Tan 2013).

    Example:
        >>> round(float(ops.nonlinear_floor(1.0, 0.0)(0.4)), 3)
        0.2
    """
    return lambda spent: linear_floor(initial, final)(jnp.sqrt((2 - spent) * spent))
