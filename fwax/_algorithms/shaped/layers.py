"""The first steps of a firework that burns alone, from the sizes of a network's first weights."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from fwax._problems.task import Task
from fwax.kinds._domain import ScaledDomain

# The first amplitude: per deviation of a layer's values in x0; at most, in widths; and where x0 shows no size.
_PER_DEVIATION, _PER_WIDTH, _PER_OPEN_WIDTH = 0.5, 0.1, 0.03
# A matrix's amplitude falls as this power of its size. A small one's is at most so many times the usual.
_SIZE_POWER, _MOST_FAVOURED = 0.25, 2.0
# A layer's deviation counts as at least the lesser of these shares: of the largest, and of LeCun's for its shape.
_LEAST_OF_LARGEST, _LEAST_OF_USUAL = 0.1, 0.3


def first_reach(task: Task, domain: ScaledDomain) -> jax.Array:
    """A network's first weights show the size that suits each layer. Layers of equal values take the usual size."""
    space, dtype = task.space, domain.dtype
    is_open = space.open_variables()
    unit = jnp.where(is_open, 1, domain.width)
    x = jnp.where(is_open, task.centre(), (task.centre() - domain.lower) / domain.unit)
    layers = jnp.split(x, np.cumsum(domain.layers)[:-1])
    deviations = jnp.stack([jnp.std(layer - layer[0]) for layer in layers])
    varies, deviations = deviations > 0, jnp.maximum(deviations, _floors(task, jnp.max(deviations)))
    usual = jnp.exp(jnp.mean(jnp.log(jnp.where(varies, deviations, 1)), where=varies | ~varies.any()))
    shares = _PER_DEVIATION * jnp.where(varies, deviations, usual) * _favours(task).astype(dtype)
    plain = jnp.where(is_open, _PER_OPEN_WIDTH * task.home(1.0).width, _PER_WIDTH)
    shares = jnp.where(varies.any(), domain.by_layer(shares), plain)
    return unit * jnp.where(is_open, shares, jnp.minimum(shares, _PER_WIDTH))


def _floors(task: Task, largest: jax.Array) -> jax.Array:
    """A network's layer may start near zero, and must still be able to grow to a usual size."""
    shapes = _shapes(task)
    if not (task.space.is_open and any(len(shape) > 1 for shape in shapes)):
        return jnp.zeros_like(largest)
    usual = np.array([max(shape, default=1) ** -0.5 for shape in shapes], largest.dtype)
    return jnp.minimum(_LEAST_OF_LARGEST * largest, _LEAST_OF_USUAL * usual)


def _shapes(task: Task) -> list[tuple[int, ...]]:
    return [variable.shape for variable in task.space.variables if math.prod(variable.shape)]


def _favours(task: Task) -> np.ndarray:
    """Each weight of a small matrix matters more than one of a large matrix, and takes fewer sparks to learn."""
    shapes = _shapes(task)
    sizes, is_matrix = np.array([math.prod(shape) for shape in shapes]), np.array([len(shape) > 1 for shape in shapes])
    favours = sizes**-_SIZE_POWER
    usual = np.sqrt(np.average(favours**2, weights=sizes * (is_matrix | ~is_matrix.any())))
    return np.where(is_matrix, np.minimum(favours / usual, _MOST_FAVOURED), 1)
