"""The first steps of a firework that burns alone, from the sizes of a network's first weights."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._problems.task import Task
from fwax.kinds._domain import ScaledDomain

# A layer's first amplitude is this share of the deviation of its values in x0.
_PER_DEVIATION = 0.5
# Between walls it is at most this share of the width.
_PER_WIDTH = 0.1
# Where x0 shows no size, an open variable's is this share of the width that it is taken to have.
_PER_OPEN_WIDTH = 0.03
# A layer's deviation counts as at least this share of the largest one.
_LEAST_OF_LARGEST = 0.3
# That floor is at most this share of LeCun's deviation for the layer's shape.
_LEAST_OF_USUAL = 0.6


def free_layers(task: Task) -> tuple[bool, ...]:
    """Which arrays are matrices with no walls and one first amplitude, in a space of plain real numbers."""
    variables = task.space.variables
    is_plain = task.has_even_scale and not any(v.log or v.integer or v.step for v in variables)
    return tuple(is_plain and len(v.shape) > 1 and v.open == (True, True) for v in variables)


def first_reach(task: Task, domain: ScaledDomain) -> jax.Array:
    """A network's first weights show the size that suits each layer. Layers of equal values take the usual size."""
    is_open = task.space.open_variables()
    unit = jnp.where(is_open, 1, domain.width)
    x = jnp.where(is_open, task.centre(), (task.centre() - domain.lower) / domain.unit)
    deviations = jnp.stack([jnp.std(layer - layer.ravel()[0]) for layer in domain.split(x)])
    varies, deviations = deviations > 0, jnp.maximum(deviations, _floors(task, jnp.max(deviations)))
    usual = jnp.exp(jnp.mean(jnp.log(jnp.where(varies, deviations, 1)), where=varies | ~varies.any()))
    shares = _PER_DEVIATION * jnp.where(varies, deviations, usual)
    plain = jnp.where(is_open, _PER_OPEN_WIDTH * task.home(1.0).width, _PER_WIDTH)
    shares = jnp.where(varies.any(), domain.joined(shares), plain)
    return unit * jnp.where(is_open, shares, jnp.minimum(shares, _PER_WIDTH))


def _floors(task: Task, largest: jax.Array) -> jax.Array:
    """A network's layer may start near zero, and must still be able to grow to a usual size."""
    shapes = [variable.shape for variable in task.space.variables]
    if not (task.space.is_open and any(len(shape) > 1 for shape in shapes)):
        return jnp.zeros_like(largest)
    usual = np.array([max(shape, default=1) ** -0.5 for shape in shapes], largest.dtype)
    return jnp.minimum(_LEAST_OF_LARGEST * largest, _LEAST_OF_USUAL * usual)
