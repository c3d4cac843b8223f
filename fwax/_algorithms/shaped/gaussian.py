"""A firework whose explosion learns its shape: CMA-ES with active updates, in the matrix form of MA-ES."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.products import dot, total
from fwax._base.pytrees import choose
from fwax.operators._draws import normal
from fwax.operators._layout import stored

LARGEST_FULL_SHAPE = 200
_MARGIN, _LARGEST_AMPLITUDE = 0.05, 0.5


class Gaussian(NamedTuple):
    """Sparks are fold(centre + amplitude * width * shape @ z), with z standard normal.

    `shape` is a matrix, or its diagonal when there are many variables; its longest row has length 1.
    `pull`, `stretch` and `batches` add up the evidence since the last update. The paths are in z's coordinates.
    """

    centre: jax.Array
    amplitude: jax.Array
    shape: jax.Array
    step_path: jax.Array
    shape_path: jax.Array
    pull: jax.Array
    stretch: jax.Array
    batches: jax.Array


class Draws(NamedTuple):
    """Per spark: its normal draw, and its squared distance beyond the mirrors, in widths of the box."""

    z: jax.Array
    overshoot: jax.Array


def light(x: jax.Array, amplitude: Any, domain: ops.Domain) -> Gaussian:
    free = (domain.width > 0).astype(x.dtype)
    shape, zeros = jnp.diag(free) if domain.dim <= LARGEST_FULL_SHAPE else free, jnp.zeros_like(x)
    amplitude = jnp.asarray(amplitude, x.dtype)
    return Gaussian(unfold(x, domain), amplitude, shape, zeros, zeros, zeros, jnp.zeros_like(shape), zeros[0])


def throw(key: jax.Array, firework: Gaussian, count: int, domain: ops.Domain) -> tuple[jax.Array, Draws]:
    z, steps = _mirrored_pairs(key, firework.shape, count)
    raw = firework.centre + firework.amplitude * domain.width * steps
    beyond = jnp.maximum(jnp.maximum(domain.lower - raw, raw - domain.upper) / domain.unit - _MARGIN, 0)
    return stored(fold, raw, domain), Draws(z, total(beyond**2))


def learn(
    firework: Gaussian, z: jax.Array, places: jax.Array, patience: jax.Array, hasty: Any, domain: ops.Domain
) -> Gaussian:
    """Add a batch's evidence, and update once `patience` batches are in, as a population that much larger would."""
    count, dim = z.shape
    weights = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    gains, losses = (np.maximum(side, 0) / np.maximum(side, 0).sum() for side in (weights, -weights))
    mass, loss_mass = (patience / float(np.sum(side**2)) for side in (gains, losses))
    rates = _rates(mass, dim, firework.shape.ndim == 2)
    active = _active_weight(rates, mass, loss_mass, dim / loss_mass if firework.shape.ndim == 2 else 1)

    gain, loss = (jnp.asarray(table, z.dtype)[places] for table in (gains, losses))
    weight = gain - active * loss * dim / jnp.maximum(total(z * z), 1e-30)
    gathered = firework._replace(
        pull=firework.pull + dot(gain, z),
        stretch=firework.stretch + _second_moment(z, weight, 1 - active, firework.shape),
        batches=firework.batches + 1,
    )
    # Mirrored sparks partly cancel, so even random ranks shorten the step path and shrink the amplitude. That speeds
    # the first descent but strands a long one in a narrow valley, so later the path is scaled back up.
    cancelled = (1 / float(np.sum(gains**2)) - 1) / (count - 1)
    path_scale = jnp.where(hasty | (patience > 1), 1, jnp.asarray((1 - cancelled) ** -0.5, z.dtype))
    return choose(gathered.batches >= patience, _update(gathered, mass, rates, path_scale, domain), gathered)


def _mirrored_pairs(key: jax.Array, shape: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """Normal draws followed by their negatives, and the same in the firework's shape."""
    half = stored(lambda key: normal(key, (-(-count // 2) * len(shape),), shape.dtype), key).reshape(-1, len(shape))
    return tuple(jnp.concatenate([rows, -rows])[:count] for rows in (half, _shaped(half, shape)))


class _Rates(NamedTuple):
    step_memory: jax.Array
    damping: jax.Array
    path_memory: jax.Array
    path: jax.Array
    shape: jax.Array


def _rates(mass: jax.Array, dim: int, full: bool) -> _Rates:
    """After Hansen's tutorial (2016), and for a diagonal the faster ones of Ros and Hansen (2008)."""
    speed = 1 if full else (dim + 2) / 3
    step_memory = (mass + 2) / (dim + mass + 3)
    path = speed * 2 / ((dim + 1.3) ** 2 + mass)
    shape = speed * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
    damping = 1 + step_memory + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1)
    path_memory = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
    return _Rates(step_memory, damping, path_memory, path, jnp.minimum(1 - path, shape))


def _active_weight(rates: _Rates, mass: jax.Array, loss_mass: jax.Array, concentration: Any) -> jax.Array:
    """How much the worse sparks count against their directions. None may lose over half its variance at once."""
    usual = jnp.minimum(1 + rates.path / rates.shape, 1 + 2 * loss_mass / (mass + 2))
    return jnp.minimum(usual, 0.5 / rates.shape / jnp.maximum(1, concentration))


def _update(firework: Gaussian, mass: jax.Array, rates: _Rates, path_scale: jax.Array, domain: ops.Domain) -> Gaussian:
    dim, shape = domain.dim, firework.shape
    pull = firework.pull / firework.batches
    centre = firework.centre + firework.amplitude * domain.width * _shaped(pull, shape)

    def extended(path: jax.Array, memory: jax.Array, step: jax.Array) -> jax.Array:
        return (1 - memory) * path + jnp.sqrt(memory * (2 - memory) * mass) * step

    step_path = extended(firework.step_path, rates.step_memory, path_scale * pull)
    length = jnp.linalg.norm(step_path) / (dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
    # While the amplitude is far too small, a long path says nothing of the shape.
    shape_path = extended(firework.shape_path, rates.path_memory, jnp.where(length < 1.4 + 2 / (dim + 1), pull, 0))
    change = rates.shape * firework.stretch / firework.batches
    change += rates.path * _second_moment(shape_path[None], jnp.ones(1, shape.dtype), 1, shape)
    if shape.ndim == 2:
        shape = shape + dot(shape, change) / 2
    else:  # a diagonal changes so fast that its path must be carried into the new coordinates
        shape, shape_path = shape * jnp.exp(change / 2), shape_path * jnp.exp(-change / 2)

    longest = jnp.sqrt(jnp.max(jnp.sum(shape**2, axis=1) if shape.ndim == 2 else shape**2))
    longest = jnp.where(longest > 0, longest, 1)
    growth = jnp.exp(jnp.minimum(1, rates.step_memory / rates.damping * (length - 1)))
    amplitude = jnp.minimum(firework.amplitude * growth * longest, _LARGEST_AMPLITUDE)
    # Beyond a mirror the overshoot would fight the descent, so the firework goes on as its own mirror image.
    start, distance, _ = _from_lower_mirror(centre, domain)
    turned = distance < 0
    centre = jnp.where(turned | (jnp.abs(centre - start - distance) > domain.unit), start + jnp.abs(distance), centre)
    shape = choose(turned, -shape, shape)
    cleared = jax.tree.map(jnp.zeros_like, (firework.pull, firework.stretch, firework.batches))
    return Gaussian(centre, amplitude, shape / longest, step_path, shape_path, *cleared)


def _shaped(z: jax.Array, shape: jax.Array) -> jax.Array:
    return dot(z, shape.T) if shape.ndim == 2 else z * shape


def _second_moment(z: jax.Array, weights: jax.Array, expected: Any, shape: jax.Array) -> jax.Array:
    """The weighted sum of z z^T less `expected` times the identity; only its diagonal for a diagonal shape."""
    if shape.ndim == 1:
        return dot(weights, z * z) - expected
    return dot(z.T * weights, z) - expected * jnp.eye(len(shape), dtype=z.dtype)


def _from_lower_mirror(x: jax.Array, domain: ops.Domain) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The lower mirror, the signed distance to `x` from its nearest image, and the gap between the mirrors."""
    start, span = domain.lower - _MARGIN * domain.unit, (1 + 2 * _MARGIN) * domain.unit
    return start, x - start - 2 * span * jnp.round((x - start) / (2 * span)), span


def fold(x: jax.Array, domain: ops.Domain) -> jax.Array:
    """Map all space smoothly onto the box: mirrored beyond a margin, a parabola near each wall, else unchanged."""
    start, distance, span = _from_lower_mirror(x, domain)
    margin, near_lower = _MARGIN * domain.unit, jnp.abs(distance)
    near_upper = span - near_lower
    folded = jnp.where(domain.contains(x), x, start + near_lower)
    folded = jnp.where(near_lower < 2 * margin, domain.lower + near_lower * (near_lower / (4 * margin)), folded)
    folded = jnp.where(near_upper < 2 * margin, domain.upper - near_upper * (near_upper / (4 * margin)), folded)
    return domain.clip(folded)


def unfold(x: jax.Array, domain: ops.Domain) -> jax.Array:
    """The nearest point that `fold` maps to `x`."""
    margin, above, below = _MARGIN * domain.width, x - domain.lower, domain.upper - x
    x = jnp.where(above < margin, domain.lower - margin + 2 * jnp.sqrt(margin) * jnp.sqrt(above), x)
    return jnp.where(below < margin, domain.upper + margin - 2 * jnp.sqrt(margin) * jnp.sqrt(below), x)
