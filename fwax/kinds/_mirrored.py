"""A firework that follows the guiding vector of its mirrored sparks. docs/networks.md has the rules.

A spark is made from the generation's key and its row's number, so no batch need be held. Rows 2i and 2i + 1 mirror each
other. The first two are twins of the firework itself.
"""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import whole_number
from fwax._base.chunks import sum_in_chunks
from fwax._base.low_rank import LowRank, Operand, formed
from fwax._base.products import dot
from fwax._base.seeded import Seeded, rows_at_once
from fwax._base.settings import number, size
from fwax._problems.outcomes import is_sound
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import Context, Kind, Proposal, Report, Sparks, Start
from fwax.operators._allocation import shrunk_gap
from fwax.operators._ranking import ranks

# `step` is for a batch with so many random pairs. The step grows as the root of their number.
_USUAL_PAIRS = 7
# More pairs than this make the step more exact, but no longer.
_MOST_PAIRS = 64
# Steps shrink with the amplitude only once it is below this share of its first size.
_NARROW = 0.2
# Long steps leave local optima. A layer affords them if it has under this share of the largest layer's weights.
_SMALL_LAYER = 0.5
# They are longer by the root of that ratio, but at most so many times.
_MOST_FAVOURED = 5.0
# They need time to settle, so that factor is also at most the square of the allowance over this number.
_SHORT_RUN = 12_000
# They pay only while wide sparks succeed. So that factor fades out as the amplitude's logarithm falls from this to 0.
_WIDE = 0.1
# The amplitude grows while more than this share of the sparks beat the firework, and otherwise shrinks.
_FIRST_SUCCESSES = 0.17
# Wide sparks blur the optimum, so that share rises to this one as the allowance is spent.
_LAST_SUCCESSES = 0.35
# Its logarithm changes by this rate times the difference.
_AMPLITUDE_RATE = 0.1
# A spark that ties with the firework has not looked far enough, and counts as so many successes.
_WORTH_OF_A_TIE = 1.5
# Above its first size, the amplitude needs this much more of a share for each factor of e.
_COST_OF_WIDTH = 0.6
# A pair overshoots if both are worse than the firework by more than so many times their difference.
_OVERSHOOT = 4.0
# When most pairs overshoot, the amplitude is cut to this share at once.
_CUT = 0.5
# A batch weighs at most so many times more, or less, than a usual one.
_MOST_WEIGHT = 2.0
# The path and the usual gap keep this share of themselves in each generation.
_MEMORY = 0.97
# The logarithm of the steps changes by this rate times the guiding vector's agreement with the path.
_GROWTH_RATE = 0.04
# It also falls back by this share of itself, at the same rate.
_GROWTH_DECAY = 0.1
# Both the agreement, in standard deviations, and that logarithm are cut off at this size.
_MOST_GROWTH = 2.0


class MirroredState(NamedTuple):
    """The firework is at `centre`.

    Attributes:
        reach: Each layer's first amplitude: one number for a free matrix, and otherwise one for each variable.
        widening: The logarithm of a factor on them all.
        path: A fading sum of the guiding vectors.
        growth: The logarithm of a factor on the steps, for each layer.
        usual_gap: The recent mean difference between a pair's values.
    """

    centre: jax.Array
    reach: tuple[jax.Array, ...]
    widening: jax.Array
    path: jax.Array
    growth: jax.Array
    usual_gap: jax.Array


class Mirrored(Kind):
    """Steps along the guiding vector (Li, Zheng and Tan 2017) of mirrored sparks. It suits the weights of a network.

    Only values of one batch are compared. The amplitude and the steps adapt, and the steps fall to zero as the
    allowance is spent. As the only kind of a `ShapedFWA` it takes the whole budget, and its sparks are made from their
    keys as they are needed (Salimans and others 2017).

    Args:
        step: The first step along each variable of a large layer, in amplitudes, for a batch of 16.
        rank: Sparks change each matrix by a product of this rank (Sarkar and others 2025). If the matrix has no bounds,
            they then share its product with the input. With None, they change every weight on its own.
        sparks_at_once: How many sparks a compiled objective gets at a time, on each device. By default, as many as
            make about 4 million numbers on a CPU, and 16 million elsewhere.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Mirrored()])
        >>> problem = fwax.Problem(lambda x: jnp.sum((x - 1) ** 2), x0=jnp.zeros(50))
        >>> bool(fwax.run(jax.random.key(0), problem, algorithm, budget=3_000).fun < 0.01)
        True
    """

    burns_alone: ClassVar[bool] = True

    step: float = number(0.25, above=0)
    rank: int | None = 1
    sparks_at_once: int | None = size(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(rank=None if self.rank is None else whole_number("rank", self.rank))

    def init(self, start: Start, context: Context) -> MirroredState:
        layers = zip(context.domain.split(start.amplitudes * context.domain.width), self._shared(context), strict=True)
        reach = tuple(jnp.max(layer) if is_shared else layer for layer, is_shared in layers)
        zero = jnp.zeros((), start.x.dtype)
        return MirroredState(start.x, reach, zero, jnp.zeros_like(start.x), jnp.full(len(reach), zero), zero)

    def ask(self, key: jax.Array, state: MirroredState, context: Context) -> Proposal:
        """The notes are the key, from which `tell` draws the sparks again. An odd one out is not learnt from."""
        domain, shared, amplitudes = context.domain, self._shared(context), _amplitudes(state)
        centres, lowers, uppers = map(domain.split, (state.centre, domain.lower, domain.upper))

        def layers(index: jax.Array) -> Iterator[Operand]:
            side = jnp.where(index < 2, 0, 1 - 2 * (index % 2)).astype(domain.dtype)
            for layer, factors in enumerate(self._signs(key, index // 2 - 1, domain)):
                centre, amplitude, rank = centres[layer], amplitudes[layer], factors[0].shape[1]
                gains = jnp.full(rank, side * rank**-0.5)
                if shared[layer]:
                    yield LowRank(centre, gains * amplitude, factors)
                else:
                    offsets = formed(LowRank(jnp.zeros((), domain.dtype), gains, factors)).reshape(centre.shape)
                    yield jnp.clip(centre + amplitude * offsets, lowers[layer], uppers[layer])

        sparks = Seeded(
            row=lambda index: domain.joined(map(formed, layers(index))),
            count=context.batch_size,
            at_once=rows_at_once(domain.dim, self.sparks_at_once),
            layers=(lambda index: [*layers(index)]) if any(shared) else None,
            layers_at_once=self.sparks_at_once,
        )
        return Proposal(sparks, key)

    def tell(self, state: MirroredState, sparks: Sparks, context: Context) -> tuple[MirroredState, Report]:
        domain, pairs = context.domain, context.batch_size // 2
        moved = [rows for rows in (sparks.foreign, sparks.repaired) if rows is not None]
        sparks = sparks._replace(foreign=functools.reduce(jnp.logical_or, moved) if moved else None)
        own = sparks.live if sparks.foreign is None else sparks.live & ~sparks.foreign
        values, intact = sparks.value[: 2 * pairs].reshape(pairs, 2), own[: 2 * pairs].reshape(pairs, 2).all(axis=1)
        left = jnp.maximum(1 - context.used.astype(domain.dtype) / context.allowance, 0)
        widening = _next_widening(state.widening, values[0], values[1:], intact[1:], left)
        widening = jnp.where(intact[0] & intact[1:].any(), widening, state.widening)

        weight, usual_gap = _batch_weight(state.usual_gap, values[1:], intact[1:])
        guide = weight * self._guiding_vector(state, sparks, context)
        path, growth = _next_path(state, guide, domain)
        length = self.step * (min(pairs - 1, _MOST_PAIRS) / _USUAL_PAIRS) ** 0.5 * left
        length *= jnp.exp(jnp.clip(0, widening, widening - math.log(_NARROW)))
        lengths = domain.joined(map(jnp.multiply, length * _favours(widening, context) * jnp.exp(growth), state.reach))
        centre = domain.clip(state.centre + lengths * guide)
        return MirroredState(centre, state.reach, widening, path, growth, usual_gap), Report(window=np.inf)

    def estimate_optimum(self, state: MirroredState) -> jax.Array:
        return state.centre

    def _guiding_vector(self, state: MirroredState, sparks: Sparks, context: Context) -> jax.Array:
        """The random sparks' signs, weighted by rank so that each entry is about 1. Equal values get equal weights."""
        domain, random = context.domain, slice(2, context.batch_size // 2 * 2)
        value, live = sparks.value[random], sparks.live[random]
        weights = jnp.where(live, ranks(-value) - ranks(value) - jnp.sum(~live, dtype=np.int32), 0).astype(domain.dtype)
        of_others = None if sparks.foreign is None else jnp.where(sparks.foreign[random], weights, 0)
        weights = weights if of_others is None else weights - of_others
        weights = weights[::2] - weights[1::2]

        def weighted_sum(weights: jax.Array, pairs: jax.Array) -> jax.Array:
            layers = zip(
                jax.vmap(lambda pair: self._signs(sparks.notes, pair, domain))(pairs), domain.shapes, strict=True
            )
            return domain.joined(_sum_of_products(weights, factors).reshape(shape) for factors, shape in layers)

        at_once = rows_at_once(sum(sum(lengths) * rank for lengths, rank in self._factor_shapes(domain)))
        total, squares = sum_in_chunks(weighted_sum, weights, at_once, context.devices), jnp.sum(weights**2)
        if of_others is not None:
            amplitudes = domain.joined(_amplitudes(state))
            offsets = (sparks.x[random] - state.centre[None]) / jnp.where(amplitudes > 0, amplitudes, np.inf)[None]
            total, squares = total + dot(of_others, jnp.clip(offsets, -1, 1)), squares + jnp.sum(of_others**2)
        return total / jnp.sqrt(jnp.maximum(squares, 1))

    def _signs(self, key: jax.Array, pair: jax.Array, domain: ScaledDomain) -> list[tuple[jax.Array, ...]]:
        """For each layer, the random factors whose outer product is this pair's direction."""
        shapes = self._factor_shapes(domain)
        ends = np.cumsum([length * rank for lengths, rank in shapes for length in lengths])
        bits = jax.random.bits(jax.random.fold_in(key, pair), (int(ends[-1]),), np.uint32)
        signs = jnp.where(bits < np.uint32(2**31), np.array(1, domain.dtype), np.array(-1, domain.dtype))
        pieces = iter(jnp.split(signs, ends[:-1]))
        return [tuple(next(pieces).reshape(length, rank) for length in lengths) for lengths, rank in shapes]

    def _factor_shapes(self, domain: ScaledDomain) -> list[tuple[tuple[int, ...], int]]:
        """Each layer's axes and rank. One that changes weight by weight counts as a vector."""
        return [
            (shape, self.rank) if self.rank and len(shape) > 1 else ((math.prod(shape),), 1) for shape in domain.shapes
        ]

    def _shared(self, context: Context) -> tuple[bool, ...]:
        """Which layers the objective can get as `LowRank`."""
        return (self.rank and context.domain.is_free) or (False,) * len(context.domain.shapes)


def _amplitudes(state: MirroredState) -> list[jax.Array]:
    """For each layer. They grow with its steps, but short steps are no reason to see less far."""
    return [*map(jnp.multiply, jnp.exp(state.widening + jnp.maximum(state.growth, 0)), state.reach)]


def _favours(widening: jax.Array, context: Context) -> jax.Array:
    """For each layer, the factor by which its steps are longer because it is small."""
    sizes = np.array([*map(math.prod, context.domain.shapes)], widening.dtype)
    most = jnp.minimum((context.allowance / _SHORT_RUN) ** 2, _MOST_FAVOURED)
    return jnp.maximum(jnp.minimum((_SMALL_LAYER * sizes.max() / sizes) ** 0.5, most), 1) ** jnp.clip(
        widening / _WIDE, 0, 1
    )


def _sum_of_products(weights: jax.Array, factors: tuple[jax.Array, ...]) -> jax.Array:
    """Over the pairs and the rank. The sum is of whole numbers, so it does not depend on how the work is divided."""
    axes, pair, rank = range(len(factors)), len(factors), len(factors) + 1
    terms = [part for axis in axes for part in (factors[axis], [pair, axis, rank])]
    return jnp.einsum(weights, [pair], *terms, [*axes], precision="highest") * factors[0].shape[2] ** -0.5


def _next_widening(
    widening: jax.Array, twins: jax.Array, pairs: jax.Array, intact: jax.Array, left: jax.Array
) -> jax.Array:
    def share(flags: jax.Array) -> jax.Array:
        return jnp.mean(flags, dtype=twins.dtype, where=intact[:, None])

    successes = share(pairs < twins[None]) + _WORTH_OF_A_TIE * share(pairs == twins[None])
    better, worse = jnp.min(pairs, axis=1, keepdims=True), jnp.max(pairs, axis=1, keepdims=True)
    overshoots = share(shrunk_gap(better, jnp.max(twins)) / _OVERSHOOT > shrunk_gap(worse, better)) > 0.5
    wanted = left * _FIRST_SUCCESSES + (1 - left) * _LAST_SUCCESSES + _COST_OF_WIDTH * jnp.maximum(widening, 0)
    return widening + _AMPLITUDE_RATE * (successes - wanted) + math.log(_CUT) * overshoots.astype(twins.dtype)


def _batch_weight(usual_gap: jax.Array, pairs: jax.Array, intact: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By ranks alone, the many minibatches that a classifier gets right would outvote the few that it gets wrong."""
    counts = intact & is_sound(pairs).all(axis=1)
    gap = jnp.mean(jnp.where(counts, jnp.abs(shrunk_gap(pairs[:, 0], pairs[:, 1])), 0))
    usual_gap = jnp.where(usual_gap > 0, gap + _MEMORY * (usual_gap - gap), gap)
    weight = jnp.sqrt(gap / jnp.maximum(usual_gap, np.finfo(gap.dtype).tiny))
    return jnp.clip(weight, 1 / _MOST_WEIGHT, _MOST_WEIGHT), usual_gap


def _next_path(state: MirroredState, guide: jax.Array, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """Steps grow while they go the same way, and shrink while they undo each other (Ostermeier and others 1994)."""
    by_layer = jnp.stack([jnp.sum(layer) / layer.size**0.5 for layer in domain.split(guide * state.path)])
    agreement = jnp.clip(by_layer, -_MOST_GROWTH, _MOST_GROWTH)
    growth = state.growth + _GROWTH_RATE * (agreement - _GROWTH_DECAY * state.growth)
    path = _MEMORY * state.path + (1 - _MEMORY**2) ** 0.5 * guide
    return path, jnp.clip(growth, -_MOST_GROWTH, _MOST_GROWTH)
