"""A normal distribution that learns its shape: CMA-ES with active updates, in the matrix form of MA-ES.

The numbers in `_rates` and `_update` are those of Hansen's tutorial (2016).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._base.algebra import product, solve
from fwax._base.branches import when
from fwax._base.layout import LARGE_BATCH, by_long_rows, look_up, materialized
from fwax._base.products import dot, total
from fwax._base.pytrees import choose
from fwax._base.types import Scalar
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gaussian import pairs
from fwax.kinds._gaussian.walls import fold, mirrored, overshoot, unfold
from fwax.kinds._kind import Proposal, Sparks, Start

LARGEST_FULL_SHAPE = 200
_LARGEST_AMPLITUDE = 0.5  # in widths, since a wider explosion would only be folded back
_LEAST_WHOLE_DEVIATION = 0.25  # in steps of an integer
_OVERSHOOT_PENALTY = 60  # batches' worth of ranks, per squared width beyond a mirror
_LONGEST_DRAW = 1e9  # an inferred draw is cut to this, so that its square is finite
_TINY = 1e-30  # it stands in for a divisor of 0


class Normal(NamedTuple):
    """Sparks are fold(centre + amplitude * width * shape @ z), with z standard normal.

    `shape` is a matrix, or its diagonal when there are many variables. Its longest row has length 1.
    """

    centre: jax.Array
    amplitude: jax.Array
    shape: jax.Array


class Evidence(NamedTuple):
    """The evolution paths, in z's coordinates, and the sums over the `batches` since the last update."""

    step_path: jax.Array
    shape_path: jax.Array
    pull: jax.Array
    stretch: jax.Array
    batches: jax.Array


class Draws(NamedTuple):
    """A row of `z` for each mirrored pair or for each spark, and each spark's squared distance beyond the mirrors."""

    z: jax.Array
    beyond: jax.Array


class _Rates(NamedTuple):
    step_memory: jax.Array
    damping: jax.Array
    path_memory: jax.Array
    path: jax.Array
    shape: jax.Array


def normal_at(start: Start, domain: ScaledDomain) -> Normal:
    amplitude = jnp.max(start.amplitudes)
    lengths = jnp.where(domain.width > 0, start.amplitudes / amplitude, 0)
    shape = jnp.diag(lengths) if domain.dim <= LARGEST_FULL_SHAPE else lengths
    return Normal(unfold(start.x, domain), amplitude, shape)


def no_evidence(normal: Normal) -> Evidence:
    zeros = jnp.zeros_like(normal.centre)
    return Evidence(zeros, zeros, zeros, jnp.zeros_like(normal.shape), jnp.zeros_like(normal.amplitude))


def sample(key: jax.Array, normal: Normal, count: int, domain: ScaledDomain) -> Proposal:
    box, z = domain.as_row(), pairs.draws(key, count, domain.dim, domain.dtype)
    raw = normal.centre[None] + normal.amplitude * box.width * pairs.of(_shaped(z, normal.shape), count)
    beyond = total(by_long_rows(lambda x, box: overshoot(x, box) ** 2, raw, box))
    return Proposal(by_long_rows(fold, raw, box), Draws(z, beyond))


def real_amplitude(normal: Normal, domain: ScaledDomain) -> jax.Array:
    """The largest deviation of a variable that is not whole, since those never get small."""
    if len(domain.whole) in (0, domain.dim):
        return normal.amplitude
    return normal.amplitude * jnp.max(jnp.where(domain.is_whole, 0, _deviations(normal.shape)))


def _deviations(shape: jax.Array) -> jax.Array:
    return jnp.sqrt(total(shape**2) if shape.ndim == 2 else shape**2)


def rank_weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """By rank, how much a spark counts for its direction, and how much against it."""
    weights = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    gains, losses = np.maximum(weights, 0), np.maximum(-weights, 0)
    return gains / gains.sum(), losses / losses.sum()


def learn(
    normal: Normal,
    evidence: Evidence,
    sparks: Sparks,
    patience: jax.Array,
    shrinks_fast: jax.Array,
    domain: ScaledDomain,
) -> tuple[Normal, Evidence]:
    """Add a batch's evidence, and update once `patience` batches are in, as a population that much larger would.

    Mirrored sparks partly cancel, so even random ranks shorten the step path and shrink the amplitude. That speeds a
    descent, but strands a long one in a narrow valley. So unless it `shrinks_fast`, the path is scaled back up.
    """
    count, dim, full = len(sparks.x), domain.dim, normal.shape.ndim == 2
    z, beyond = _as_evaluated(normal, sparks, domain)
    ranks = _with_overshoots(sparks.rank, beyond)

    gains, losses = rank_weights(count)
    mass, loss_mass = (patience / float(np.sum(side**2)) for side in (gains, losses))
    rates = _rates(mass, dim, full)
    active = _active_weight(rates, mass, loss_mass, dim / loss_mass if full else 1)
    signed = jnp.where(sparks.live, look_up((gains - losses).astype(z.dtype), ranks), 0)
    gain, loss = jnp.maximum(signed, 0), jnp.maximum(-signed, 0)
    weight = pairs.summed(gain, z) - active * pairs.summed(loss, z) * dim / jnp.maximum(total(z * z), _TINY)
    evidence = evidence._replace(
        pull=evidence.pull + dot(pairs.netted(gain, z), z),
        stretch=evidence.stretch + _second_moment(z, weight, total(gain - active * loss), normal.shape),
        batches=evidence.batches + 1,
    )
    cancelled = (1 / float(np.sum(gains**2)) - 1) / (count - 1)
    path_scale = jnp.where(shrinks_fast, 1, jnp.asarray((1 - cancelled) ** -0.5, z.dtype))

    def update(pair: tuple[Normal, Evidence]) -> tuple[Normal, Evidence]:
        return _update(*pair, mass, rates, path_scale, domain)

    return when(evidence.batches >= patience, update, (normal, evidence), is_cheap=True)


def _as_evaluated(normal: Normal, sparks: Sparks, domain: ScaledDomain) -> Draws:
    """The sparks' draws, also for those that were repaired or that came from elsewhere.

    A large batch that was evaluated as it was drawn keeps one row for each pair, which halves the work.
    """
    (z, beyond), foreign = sparks.notes, sparks.foreign
    if sparks.x.size >= LARGE_BATCH and foreign is None and sparks.repaired is None:
        return sparks.notes
    z = z if len(z) == len(beyond) else pairs.of(z, len(beyond))
    if sparks.repaired is not None:
        # Half of a repair counts, so that the distribution flattens onto the surface but does not collapse.
        moved = _draws_of(sparks.x, normal, domain)
        return Draws((z + moved) / 2 if foreign is None else choose(foreign, moved, (z + moved) / 2), 0 * beyond)
    if foreign is None:
        return Draws(z, beyond)
    z = when(foreign.any(), lambda z: choose(foreign, _draws_of(sparks.x, normal, domain), z), z)
    return Draws(z, jnp.where(foreign, 0, beyond))


def _with_overshoots(ranks: jax.Array, beyond: jax.Array) -> jax.Array:
    """The sparks' ranks once those beyond a mirror have been set back."""

    def set_back(ranks: jax.Array) -> jax.Array:
        return ranks.astype(beyond.dtype) / len(ranks) + _OVERSHOOT_PENALTY * beyond

    # Ranks compare each value twice, and both must be rounded alike.
    return when(jnp.any(beyond > 0), lambda ranks: ops.ranks(materialized(set_back, ranks)), ranks, is_cheap=True)


def _draws_of(x: jax.Array, normal: Normal, domain: ScaledDomain) -> jax.Array:
    """The draws that would have given the points `x`, cut to a likely length (Hansen 2011)."""
    box, shape, dim = domain.as_row(), normal.shape, domain.dim
    steps = (unfold(x, box) - normal.centre[None]) / box.unit / normal.amplitude
    fixed = (domain.width == 0).astype(x.dtype)
    z = solve(shape + jnp.diag(fixed), steps.T).T if shape.ndim == 2 else steps / (shape + fixed)[None]
    z = jnp.clip(jnp.nan_to_num(z), -_LONGEST_DRAW, _LONGEST_DRAW)
    longest = dim**0.5 + 2 * dim / (dim + 2)
    return z * (longest / jnp.maximum(jnp.sqrt(total(z * z)), longest))[:, None]


def _rates(mass: jax.Array, variables: int, full: bool) -> _Rates:
    """For a diagonal shape, the faster rates of Ros and Hansen (2008)."""
    dim = float(variables)
    speed = 1 if full else (dim + 2) / 3
    step_memory = (mass + 2) / (dim + 3 + mass)
    path = speed * 2 / ((dim + 1.3) ** 2 + mass)
    shape = speed * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
    damping = 1 + step_memory + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1)
    path_memory = (4 + mass / dim) / (dim + 4 + 2 / dim * mass)
    return _Rates(step_memory, damping, path_memory, path, jnp.minimum(1 - path, shape))


def _active_weight(rates: _Rates, mass: jax.Array, loss_mass: jax.Array, concentration: Scalar) -> jax.Array:
    """How much the worse sparks count against their directions. None may lose over half its variance at once."""
    usual = jnp.minimum(1 + rates.path / rates.shape, 1 + 2 * loss_mass / (mass + 2))
    return jnp.minimum(usual, 0.5 / rates.shape / jnp.maximum(1, concentration))


def _update(
    normal: Normal, evidence: Evidence, mass: jax.Array, rates: _Rates, path_scale: jax.Array, domain: ScaledDomain
) -> tuple[Normal, Evidence]:
    dim, shape, pull = domain.dim, normal.shape, evidence.pull / evidence.batches
    centre = normal.centre + normal.amplitude * domain.width * _shaped(pull, shape)

    def extended(path: jax.Array, memory: jax.Array, step: jax.Array) -> jax.Array:
        return (1 - memory) * path + jnp.sqrt(memory * (2 - memory) * mass) * step

    step_path = extended(evidence.step_path, rates.step_memory, path_scale * pull)
    length = jnp.linalg.norm(step_path) / (dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
    # While the amplitude is far too small, a long path says nothing of the shape.
    shape_path = extended(evidence.shape_path, rates.path_memory, jnp.where(length < 1.4 + 2 / (dim + 1), pull, 0))
    change = rates.shape * evidence.stretch / evidence.batches
    change += rates.path * _second_moment(shape_path[None], jnp.ones(1, shape.dtype), 1, shape)
    if shape.ndim == 2:
        shape = shape + product(shape, change) / 2
    else:  # a diagonal changes so fast that its path must be carried into the new coordinates
        shape, shape_path = shape * jnp.exp(change / 2), shape_path * jnp.exp(-change / 2)

    amplitude = normal.amplitude * jnp.exp(jnp.minimum(1, rates.step_memory / rates.damping * (length - 1)))
    rows = _deviations(shape)
    if domain.whole:  # an integer's deviation has a floor, or it would freeze at its first good value
        floor = np.where(domain.is_whole, _LEAST_WHOLE_DEVIATION, 0).astype(rows.dtype) / domain.unit / amplitude
        lift = jnp.where(rows > 0, jnp.maximum(floor / jnp.where(rows > 0, rows, 1), 1), 1)
        shape, rows = (shape * lift[:, None] if shape.ndim == 2 else shape * lift), rows * lift
    longest = jnp.where(jnp.max(rows) > 0, jnp.max(rows), 1)
    widest = jnp.min(domain.room / jnp.maximum(rows / longest, _TINY)) if domain.is_open else 1
    amplitude = jnp.minimum(amplitude * longest, _LARGEST_AMPLITUDE * widest)
    # Beyond a mirror the overshoot would fight the descent, so the distribution goes on as its own mirror image.
    shape = choose(overshoot(centre, domain) > 0, -shape, shape)
    normal = Normal(mirrored(centre, domain), amplitude, shape / longest)
    return normal, no_evidence(normal)._replace(step_path=step_path, shape_path=shape_path)


def _shaped(z: jax.Array, shape: jax.Array) -> jax.Array:
    return product(z, shape.T) if shape.ndim == 2 else z * jnp.broadcast_to(shape, z.shape)


def _second_moment(z: jax.Array, weights: jax.Array, expected: Scalar, shape: jax.Array) -> jax.Array:
    """The weighted sum of z z^T less `expected` times the identity; only its diagonal for a diagonal shape."""
    if shape.ndim == 1:
        return dot(weights, z * z) - expected
    return product(z.T * weights[None], z) - expected * jnp.eye(len(shape), dtype=z.dtype)
