"""Wraps a Gaussian firework for noise. It never ends, and averages over more sparks the less their ranks mean.

Some batches hold one spark twice. How far apart the twins rank measures the noise (Hansen and others 2009).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.pytrees import choose
from fwax._base.settings import parts
from fwax.kinds._gaussian import pairs
from fwax.kinds._gaussian.cma import Draws
from fwax.kinds._gaussian.kind import Gaussian, GaussianState, centre_of
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._outputs import is_usable
from fwax.operators._allocation import SHRINK, shrunk_gap

# This share of the batches holds twins.
_TWIN_SHARE = 0.4
# The latest twins have this weight in the blur.
_BLUR_MEMORY = 0.08
# They have this weight in the loudness of late.
_SHORT_MEMORY = 0.04
# They have this weight in the loudness over a longer time.
_LONG_MEMORY = 0.007
# Above this blur the patience grows, and below it the patience shrinks.
_TOLERATED_BLUR = 0.4
# Its logarithm changes at this rate.
_PATIENCE_GROWTH = 0.1
# Above this blur the amplitude grows too.
_DROWNING_BLUR = 0.6
# Its logarithm grows at this rate.
_WIDENING = 0.3
# The noise counts as fading once its loudness has fallen by this much.
_LEAST_FADING = 0.2
# Each unit of a further fall excuses this share of the blur.
_EXCUSE_PER_FADING = 2
# No more than this share is excused.
_MOST_EXCUSED = 0.8
# Blur counts in full after this share of the budget.
_MATURE_SHARE = 0.5
# It does so after so many evaluations per variable, if that is sooner.
_MATURE_PER_VARIABLE = 1000.0
# The patience leaves room for at least so many updates in a run.
_FEWEST_UPDATES = 40
# An update takes so many sparks per variable, if the budget allows.
_SPARKS_PER_VARIABLE = 10
# The answer is the mean of the centre over about so many updates.
_AVERAGED_UPDATES = 3.0


class Noise(NamedTuple):
    """What the twins have shown.

    Attributes:
        blur: Their mean distance in rank: 0 with no noise, and 1 with nothing else.
        loudness: The mean logarithm of their distance in value, of late and over a longer time.
        heard: The pairs that `loudness` has seen.
    """

    blur: jax.Array
    loudness: jax.Array
    heard: jax.Array


class AveragedState(NamedTuple):
    """`average` follows the inner firework's centre."""

    inner: GaussianState
    noise: Noise
    average: jax.Array


class Averaged(Kind):
    """The `inner` kind, with its patience and its amplitude set by the noise."""

    inner: Gaussian = parts()

    def init(self, start: Start, context: Context) -> AveragedState:
        zero = jnp.zeros((), context.domain.dtype)
        return AveragedState(self.inner.init(start, context), Noise(zero, jnp.zeros(2, zero.dtype), zero), start.x)

    def ask(self, key: jax.Array, state: AveragedState, context: Context) -> Proposal:
        x, (z, beyond) = self.inner.ask(key, state.inner, context)[:2]
        has_twins = jax.random.uniform(jax.random.fold_in(key, 5), (), np.float32) < _TWIN_SHARE
        is_twin, proposal = (
            has_twins & (np.arange(len(x)) == len(x) - 1),
            Proposal(x, Draws(pairs.of(z, len(x)), beyond)),
        )
        return choose(is_twin, jax.tree.map(lambda rows: rows[:1], proposal), proposal)

    def tell(self, state: AveragedState, sparks: Sparks, context: Context) -> tuple[AveragedState, Report]:
        count, dim, dtype = context.batch_size, context.domain.dim, context.domain.dtype
        noise = _listen(state.noise, sparks)
        # Noise that fades as the firework descends is no reason to slow down, and nor is any noise at first.
        fading = noise.loudness[1] - noise.loudness[0] - _LEAST_FADING
        excused = jnp.clip(_EXCUSE_PER_FADING * fading, 0, _MOST_EXCUSED)
        maturity = context.used.astype(dtype) / jnp.minimum(_MATURE_SHARE * context.budget, _MATURE_PER_VARIABLE * dim)
        blur = noise.blur * (1 - excused) * jnp.minimum(maturity, 1)

        # With too few sparks in an update, the amplitude collapses before the shape is learnt.
        most = jnp.maximum(context.budget / (_FEWEST_UPDATES * count), 1)
        least = jnp.clip(most / dim, 1, max(1, _SPARKS_PER_VARIABLE * dim / count))
        growth = _PATIENCE_GROWTH * (blur - _TOLERATED_BLUR) / state.inner.patience**0.5
        patience = jnp.clip(state.inner.patience * jnp.exp(growth), least, most)
        endless = replace(context, allowance=jnp.full_like(context.allowance, jnp.inf))
        inner, _ = self.inner.tell(state.inner._replace(patience=patience), sparks, endless)
        # Where the noise drowns all differences, only a wider explosion can bring them back.
        amplitude = inner.normal.amplitude * jnp.exp(_WIDENING * jnp.maximum(blur - _DROWNING_BLUR, 0) / patience)
        inner = inner._replace(normal=inner.normal._replace(amplitude=amplitude))

        centre = centre_of(inner, context.domain)
        average = centre + (state.average - centre) * (1 - 1 / (1 + _AVERAGED_UPDATES * (patience - 1)))
        average = jnp.where(context.domain.is_option, centre, average)
        return AveragedState(inner, noise, average), Report(window=np.inf, allowance=np.inf)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(0.0, for_noise=True)

    def relight(self, state: AveragedState, start: Start, context: Context) -> AveragedState:
        """It waits where the run began, since the best of some noisy values says little."""
        return state

    def refresh(self, state: AveragedState, start: Start, context: Context) -> AveragedState:
        """It compares no value with an earlier batch's."""
        return state

    def estimate_optimum(self, state: AveragedState) -> jax.Array:
        return state.average


def with_averaging(kinds: Sequence[Kind]) -> tuple[Kind, ...]:
    """The kinds under noise. Only fwax's own Gaussian ones give way, and a user's variant of them is left to run."""
    shares = [kind.share for kind in kinds if type(kind) is Gaussian]
    if not shares:
        return tuple(kinds)
    return (*kinds, Averaged(inner=Gaussian(haste=0, follows_ridges=False), share=sum(shares)))


def _listen(noise: Noise, sparks: Sparks) -> Noise:
    count, dtype = len(sparks.x), noise.blur.dtype
    # Twins are found by position, since a late result can arrive in any row.
    twins = jnp.all(sparks.x[:, None] == sparks.x[None], axis=2) & sparks.live[:, None] & sparks.live[None]
    twins &= ~np.eye(count, dtype=bool)
    gaps = jnp.where(twins, jnp.abs(shrunk_gap(sparks.value[:, None], sparks.value[None])), 0)
    between = jnp.where(gaps > 0, jnp.abs(sparks.rank[:, None] - sparks.rank[None]).astype(dtype) - 1, 0)
    by_chance = (count - 2) / 3
    seen = jnp.sum(between) / jnp.maximum(jnp.sum(twins, dtype=dtype), 1) / by_chance
    blur = jnp.where(twins.any(), noise.blur + _BLUR_MEMORY * (seen - noise.blur), noise.blur)

    # A gap to a value that is missing says nothing of the noise's size.
    gap = jnp.max(gaps)
    counts = (gap > 0) & is_usable(gap / SHRINK)
    heard, loudness = noise.heard + counts.astype(dtype), jnp.log(jnp.where(counts, gap, 1))
    memories = jnp.where(
        counts, jnp.maximum(np.array([_SHORT_MEMORY, _LONG_MEMORY], dtype), 1 / jnp.maximum(heard, 1)), 0
    )
    return Noise(blur, noise.loudness + memories * (loudness - noise.loudness), heard)
