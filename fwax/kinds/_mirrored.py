"""A firework that follows the guiding vector of its mirrored sparks. docs/networks.md has the rules.

A spark is made from the generation's key and its row's number, so no batch need be held. Rows 2i and 2i + 1 mirror each
other. Most pairs are random. The first one or three are checks: twins of the firework, or probes along its recent path.
"""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.chunks import sum_in_chunks
from fwax._base.layout import materialized
from fwax._base.products import dot
from fwax._base.seeded import Seeded, rows_at_once
from fwax._base.settings import number, size
from fwax._problems.outcomes import is_sound
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import Context, Kind, Proposal, Report, Sparks, Start
from fwax.operators._allocation import shrunk_gap
from fwax.operators._ranking import ranks

BATCH_SIZE = 16
_USUAL_PAIRS = 7  # random pairs in such a batch. The step grows as the root of their number, up to `_MOST_PAIRS`
_MOST_PAIRS, _AMPLE_PAIRS = 64, 24  # from the latter on, a batch has room for all three checks
_TWINS, _PATH, _LAYER, _CHECKS = 0, 1, 2, 3
# The amplitude moves at this rate until so many of the sparks beat the firework.
_AMPLITUDE_RATE, _SUCCESSES = 0.2, 0.15
# It passes its first size only while noise or ties hide more than these shares of the pairs, and at most so many times.
_TOLERATED, _WIDENING, _WIDEST, _HIDDEN_MEMORY = (0.5, 0.5), (0.4, 0.8), (3.0, 30.0), 0.2
# Sparks that are all worse than the firework by more than so many deviations narrow it at once, to this share at least.
_OVERSHOOT, _SHARPEST_CUT = 3.0, 0.25
_LONGEST_STEP = 1.0  # in amplitudes
# A probe changes the logarithm of the steps by these rates, within these limits. The path fades at this rate.
_PATH_RATE, _LAYER_RATE, _MOST_GROWTH, _MOST_SHRINKAGE, _PATH_MEMORY = 0.05, 0.1, 3.0, 1.0, 0.033


class MirroredState(NamedTuple):
    """The firework is at `centre`, and `average` trails it.

    Attributes:
        reach: The first amplitude along each variable.
        amplitude: A factor on it.
        growth: The logarithm of a factor on the steps: for each layer, and last for all.
        hidden: The recent shares of the pairs whose difference was lost in noise, and that tied.
        checks: How many there have been.
    """

    centre: jax.Array
    average: jax.Array
    reach: jax.Array
    amplitude: jax.Array
    growth: jax.Array
    hidden: jax.Array
    checks: jax.Array


class Mirrored(Kind):
    """Steps along the guiding vector (Li, Zheng and Tan 2017) of mirrored sparks. It suits the weights of a network.

    Only values of one batch are compared. The amplitude and the length of the steps adapt for each array of variables,
    and the steps fall to zero as the allowance is spent. As the only kind of a `ShapedFWA` it takes the whole budget,
    and its sparks are made from their keys as they are needed (Salimans and others 2017).

    Args:
        step: The first step along each variable, in first amplitudes, for a batch of 16.
        sparks_at_once: How many sparks a compiled objective gets at a time, on each device. By default, as many as
            make about 4 million numbers on a CPU, and 16 million elsewhere.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Mirrored()])
        >>> problem = fwax.Problem(lambda x: jnp.sum((x - 1) ** 2), x0=jnp.zeros(50))
        >>> bool(fwax.run(jax.random.key(0), problem, algorithm, budget=3_000).fun < 0.01)
        True
    """

    burns_alone: ClassVar[bool] = True

    step: float = number(0.3, above=0)
    sparks_at_once: int | None = size(None)

    def init(self, start: Start, context: Context) -> MirroredState:
        x, reach = start.x, start.amplitudes * context.domain.width
        growth, hidden = jnp.zeros(len(context.domain.layers) + 1, x.dtype), jnp.zeros(2, x.dtype)
        return MirroredState(x, x, reach, jnp.ones((), x.dtype), growth, hidden, jnp.int32(0))

    def ask(self, key: jax.Array, state: MirroredState, context: Context) -> Proposal:
        """The notes are the key, from which `tell` draws the sparks again. An odd one out is not learnt from."""
        domain, count = context.domain, context.batch_size
        amplitudes, checks = _along_variables(_amplitudes(state), state.reach, domain), _checks_in(count)
        ends = np.cumsum([0, *domain.layers], dtype=np.int32)

        def spark(index: jax.Array) -> jax.Array:
            pair, side = index // 2, (1 - 2 * (index % 2)).astype(domain.dtype)
            check, layer = _subject(state.checks + pair, domain)
            first, last = (jnp.asarray(ends)[layer + each] for each in (0, 1))
            first = jnp.where(check == _LAYER, first, 0)
            last = jnp.where(check == _LAYER, last, jnp.where(check == _PATH, domain.dim, 0))
            variables = jnp.arange(domain.dim, dtype=np.int32)
            probe = jnp.where((variables >= first) & (variables < last), state.centre - state.average, 0)
            offsets = jnp.where(pair < checks, probe, _signs(key, pair - checks, domain) * amplitudes)
            return domain.clip(state.centre + side * offsets)

        at_once = rows_at_once(domain.dim, self.sparks_at_once)
        return Proposal(Seeded(spark, count, at_once, state.checks % _CHECKS == _TWINS), key)

    def tell(self, state: MirroredState, sparks: Sparks, context: Context) -> tuple[MirroredState, Report]:
        domain, checks, pairs = context.domain, _checks_in(context.batch_size), context.batch_size // 2
        moved = [rows for rows in (sparks.foreign, sparks.repaired) if rows is not None]
        sparks = sparks._replace(foreign=functools.reduce(jnp.logical_or, moved) if moved else None)
        own = sparks.live if sparks.foreign is None else sparks.live & ~sparks.foreign
        values, intact = sparks.value[: 2 * pairs].reshape(pairs, 2), own[: 2 * pairs].reshape(pairs, 2).all(axis=1)
        has_twins = (state.checks % _CHECKS == _TWINS) & intact[0] & intact[checks:].any()
        overshoot = jnp.where(has_twins, _overshoot(values[0], values[checks:], intact[checks:]), 0)

        lengths = jnp.minimum(
            self.step * jnp.exp(_growths(state)), _LONGEST_STEP * _amplitudes(state) / jnp.maximum(overshoot, 1)
        )
        left = jnp.maximum(1 - context.used.astype(domain.dtype) / context.allowance, 0)
        lengths *= (min(pairs - checks, _MOST_PAIRS) / _USUAL_PAIRS) ** 0.5 * left
        guide = self._guiding_vector(state, sparks, context)
        amplitude, hidden = _next_amplitude(state, values[0], values[checks:], intact[checks:], overshoot)
        state = state._replace(
            centre=domain.clip(state.centre + _along_variables(lengths, state.reach, domain) * guide),
            average=state.average + _PATH_MEMORY * checks * (state.centre - state.average),
            amplitude=jnp.where(has_twins, amplitude, state.amplitude),
            growth=_next_growth(state, values[:checks], intact[:checks], domain),
            hidden=jnp.where(has_twins, hidden, state.hidden),
            checks=state.checks + checks,
        )
        return state, Report(window=np.inf)

    def estimate_optimum(self, state: MirroredState) -> jax.Array:
        return state.centre

    def _guiding_vector(self, state: MirroredState, sparks: Sparks, context: Context) -> jax.Array:
        """The random sparks' signs, weighted by rank so that each entry is about 1. Equal values get equal weights.

        The sum is of whole numbers, so it does not depend on how the work is divided.
        """
        domain, random = context.domain, slice(2 * _checks_in(context.batch_size), context.batch_size // 2 * 2)
        value, live = sparks.value[random], sparks.live[random]
        weights = jnp.where(live, ranks(-value) - ranks(value) - jnp.sum(~live, dtype=np.int32), 0).astype(domain.dtype)
        of_others = None if sparks.foreign is None else jnp.where(sparks.foreign[random], weights, 0)
        weights = weights if of_others is None else weights - of_others
        weights, at_once = weights[::2] - weights[1::2], rows_at_once(domain.dim, self.sparks_at_once)
        total = sum_in_chunks(functools.partial(_signs, sparks.notes, domain=domain), weights, at_once, context.devices)
        squares = jnp.sum(weights**2)
        if of_others is not None:
            amplitudes = _along_variables(_amplitudes(state), state.reach, domain)
            offsets = (sparks.x[random] - state.centre[None]) / jnp.where(amplitudes > 0, amplitudes, np.inf)[None]
            total, squares = total + dot(of_others, jnp.clip(offsets, -1, 1)), squares + jnp.sum(of_others**2)
        return total / jnp.sqrt(jnp.maximum(squares, 1))


def _overshoot(twins: jax.Array, pairs: jax.Array, intact: jax.Array) -> jax.Array:
    """If every spark is worse than the firework, by how many of their deviations. The best step falls in proportion."""
    counts = jnp.broadcast_to(intact[:, None], pairs.shape)
    gaps = jnp.where(counts & is_sound(pairs), pairs - jnp.max(twins), 0)
    gaps /= jnp.maximum(jnp.max(gaps), np.finfo(gaps.dtype).tiny)
    mean, deviation = jnp.mean(gaps, where=counts), jnp.std(gaps, where=counts)
    return jnp.where(jnp.all(gaps > 0, where=counts) & (deviation > 0), mean / deviation, 0)


def _next_amplitude(
    state: MirroredState, twins: jax.Array, pairs: jax.Array, intact: jax.Array, overshoot: jax.Array
) -> tuple[jax.Array, jax.Array]:
    dtype = twins.dtype

    def share(flags: jax.Array) -> jax.Array:
        return jnp.sum(flags & intact, dtype=dtype) / jnp.maximum(jnp.sum(intact, dtype=dtype), 1)

    successes = jnp.mean(
        jnp.stack(
            [share(beats(pairs[:, side], twins[side])) for side in (0, 1) for beats in (jnp.less, jnp.less_equal)]
        )
    )
    gaps = jnp.abs(shrunk_gap(pairs[:, 0], pairs[:, 1]))
    # Where there is nothing but noise, the twins are further apart than half of the pairs.
    drowned = 2 * share(gaps < jnp.abs(shrunk_gap(twins[0], twins[1])))
    hidden = state.hidden + _HIDDEN_MEMORY * (jnp.stack([drowned, share(gaps == 0)]) - state.hidden)
    tolerated, widening, widest = (np.array(each, dtype) for each in (_TOLERATED, _WIDENING, _WIDEST))
    amplitude = state.amplitude * jnp.clip(_OVERSHOOT / jnp.maximum(overshoot, 1), _SHARPEST_CUT, 1)
    ceiling = jnp.max(jnp.clip(amplitude * jnp.exp(widening * (hidden - tolerated)), 1, widest))
    return jnp.minimum(amplitude * jnp.exp(_AMPLITUDE_RATE * (successes - _SUCCESSES)), ceiling), hidden


def _next_growth(state: MirroredState, probes: jax.Array, intact: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Steps grow while the way ahead is better than the way back, as in two-point adaptation (Hansen 2008)."""
    count, growth = len(domain.layers), state.growth
    check, layer = _subject(state.checks + np.arange(len(probes), dtype=np.int32), domain)
    entry = jnp.where(check == _LAYER, layer, count)
    is_probed = (entry[:, None] == np.arange(count + 1, dtype=np.int32)[None]) & (intact & (check != _TWINS))[:, None]
    votes = jnp.sign(shrunk_gap(probes[:, 1], probes[:, 0]))
    pull = jnp.where(growth > 0, growth / _MOST_GROWTH, growth / _MOST_SHRINKAGE)
    rates = np.array([_LAYER_RATE] * count + [_PATH_RATE], growth.dtype)
    return growth + rates * jnp.sum(jnp.where(is_probed, votes[:, None] - pull[None], 0), axis=0)


def _checks_in(count: int) -> int:
    return _CHECKS if count >= 2 * _AMPLE_PAIRS else 1


def _subject(number: jax.Array, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """The checks take turns, and so do the layers."""
    return number % _CHECKS, number // _CHECKS % len(domain.layers)


def _signs(key: jax.Array, pair: jax.Array, domain: ScaledDomain) -> jax.Array:
    bits = jax.random.bits(jax.random.fold_in(key, pair), (domain.dim,), np.uint32)
    return jnp.where(bits < np.uint32(2**31), np.array(1, domain.dtype), np.array(-1, domain.dtype))


def _growths(state: MirroredState) -> jax.Array:
    return state.growth[:-1] + state.growth[-1]


def _amplitudes(state: MirroredState) -> jax.Array:
    """Per layer, in first amplitudes. They grow with the steps, but short steps are no reason to see less far."""
    return state.amplitude * jnp.exp(jnp.maximum(_growths(state), 0))


def _along_variables(per_layer: jax.Array, reach: jax.Array, domain: ScaledDomain) -> jax.Array:
    return materialized(lambda per_layer, reach: domain.by_layer(per_layer) * reach, per_layer, reach)
