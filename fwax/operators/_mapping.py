"""Rules that bring stray coordinates back into the box. Each leaves the others alone."""

import chex
import jax
import jax.numpy as jnp

from fwax._problems.domain import Domain
from fwax.operators._draws import uniform_in


def random_mapping(key: jax.Array, x: jax.Array, domain: Domain) -> jax.Array:
    """Redraw each stray coordinate uniformly (EFWA: Zheng, Janecek and Tan 2013).

    Example:
        >>> bool(domain.contains(ops.random_mapping(key, jnp.array([[99.0, 1.0]]), domain)).all())
        True
    """
    return jnp.where(domain.contains(x), x, uniform_in(key, x.shape, domain))


def local_mapping(key: jax.Array, x: jax.Array, centres: jax.Array, amplitudes: jax.Array, domain: Domain) -> jax.Array:
    """Redraw each stray coordinate within the amplitude of its row's firework (MGFWA: Meng and Tan 2024).

    Example:
        >>> x = ops.local_mapping(key, jnp.array([[99.0, 1.0]]), jnp.array([[19.0, 0.0]]), jnp.array([0.1]), domain)
        >>> bool(15 <= x[0, 0] <= 20)
        True
    """
    chex.assert_equal_shape_prefix([x, centres, amplitudes], 1)
    domain = domain.like(x)
    reach = amplitudes[:, None] * domain.width
    nearby = Domain(jnp.maximum(domain.lower, centres - reach), jnp.minimum(domain.upper, centres + reach))
    return jnp.where(domain.contains(x), x, uniform_in(key, x.shape, nearby))


def modulo_mapping(key: jax.Array, x: jax.Array, domain: Domain) -> jax.Array:
    """x <- lower + (abs(x) mod width), which favours the origin (FWA: Tan and Zhu 2010). The key is not used.

    Example:
        >>> ops.modulo_mapping(key, jnp.array([[-21.0, 3.0]]), domain).tolist()
        [[1.0, 3.0]]
    """
    return _fold(x, jnp.abs(x), domain)


def wrap_mapping(key: jax.Array, x: jax.Array, domain: Domain) -> jax.Array:
    """x <- lower + (abs(x - lower) mod width) (GPU-FWA: Ding, Zheng and Tan 2013). The key is not used.

    Example:
        >>> ops.wrap_mapping(key, jnp.array([[-21.0, 23.0]]), domain).tolist()
        [[-19.0, -17.0]]
    """
    return _fold(x, jnp.abs(x - domain.like(x).lower), domain)


def _fold(x: jax.Array, distance: jax.Array, domain: Domain) -> jax.Array:
    domain = domain.like(x)
    remainder = distance - domain.unit * jnp.floor(distance / domain.unit)
    return jnp.where(domain.contains(x), x, domain.clip(domain.lower + remainder))
