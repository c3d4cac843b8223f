"""The firework for noise: a Gaussian one that never ends, and averages over more sparks the less their ranks mean.

Some batches hold one spark twice. How far apart the twins rank measures the noise (Hansen and others 2009).
"""

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.shaped import categorical, gaussian
from fwax._algorithms.shaped.kind import Landing, Report, Scene, Site, Volley
from fwax._algorithms.shaped.readings import Readings, is_usable
from fwax._base.types import PyTree
from fwax.operators._allocation import SHRINK, shrunk_gap

_TWIN_SHARE, _MEMORY, _LOUDNESS_MEMORIES = 0.4, 0.08, (0.04, 0.007)
_TOLERATED, _GROWTH, _DROWNED, _WIDENING = 0.4, 0.1, 0.6, 0.3
_FEWEST_UPDATES, _AVERAGED = 40, 3.0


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


class Steady(NamedTuple):
    """`inner` is a Gaussian or a categorical firework, with `patience` batches per update. `average` follows it."""

    inner: PyTree
    noise: Noise
    patience: jax.Array
    average: jax.Array


def _inner_kind(scene: Scene) -> ModuleType:
    return categorical if scene.terrain.options else gaussian


def unlit(scene: Scene, readings: Readings) -> Steady:
    zero = jnp.zeros((), scene.terrain.dtype)
    noise = Noise(zero, jnp.zeros(2, zero.dtype), zero)
    return Steady(_inner_kind(scene).unlit(scene, readings), noise, zero + 1, scene.record.x[0])


def light(firework: Steady, site: Site, scene: Scene) -> Steady:
    return firework._replace(inner=_inner_kind(scene).light(firework.inner, site, scene), average=site.x)


def throw(key: jax.Array, firework: Steady, scene: Scene) -> Volley:
    volley = _inner_kind(scene).throw(key, firework.inner, scene)
    twins = jax.random.uniform(jax.random.fold_in(key, 5), (), np.float32) < _TWIN_SHARE
    rows = jnp.arange(scene.count, dtype=np.int32).at[-1].multiply((~twins).astype(np.int32))
    return volley._replace(x=volley.x[rows], marks=volley.marks[:, rows])


def learn(firework: Steady, volley: Volley, landing: Landing, scene: Scene) -> tuple[Steady, Report]:
    kind, count, dim, dtype = _inner_kind(scene), scene.count, scene.terrain.dim, scene.terrain.dtype
    noise = _listen(firework.noise, landing)
    # Noise that fades as the firework descends is no reason to slow down, and nor is any noise at first.
    fading = jnp.clip(2 * (noise.loudness[1] - noise.loudness[0] - 0.2), 0, 0.8)
    maturity = jnp.minimum(scene.burn.used.astype(dtype) / jnp.minimum(scene.budget / 2, 1000 * dim), 1)
    blur = noise.blur * (1 - fading) * maturity

    # With too few sparks in an update, the amplitude collapses before the shape is learnt.
    most = jnp.maximum(scene.budget / (_FEWEST_UPDATES * count), 1)
    least = jnp.clip(most / dim, 1, max(1, 10 * dim / count))
    patience = firework.patience * jnp.exp(_GROWTH * (blur - _TOLERATED) / firework.patience**0.5)
    patience = jnp.clip(patience, least, most)
    order = scene.order._replace(allowance=1e6 * scene.budget, patience=patience)
    inner, report = kind.learn(firework.inner, volley, landing, replace(scene, order=order, noisy=True))
    # Where the noise drowns all differences, only a wider explosion can bring them back.
    inner = kind.widened(inner, jnp.exp(_WIDENING * jnp.maximum(blur - _DROWNED, 0) / patience))

    centre = kind.centre(inner, scene)
    average = centre + (firework.average - centre) * (1 - 1 / (1 + _AVERAGED * (patience - 1)))
    average = jnp.where(scene.terrain.is_option, centre, average)
    return Steady(inner, noise, patience, average), report._replace(ended=jnp.bool_(False))


def _listen(noise: Noise, landing: Landing) -> Noise:
    sparks, count, dtype = landing.sparks, landing.sparks.size, noise.blur.dtype
    # Twins are found by position, since a late result can arrive in any row.
    twins = jnp.all(sparks.x[:, None] == sparks.x[None], axis=2) & sparks.live[:, None] & sparks.live[None]
    twins &= ~np.eye(count, dtype=bool)
    gaps = jnp.where(twins, jnp.abs(shrunk_gap(sparks.value[:, None], sparks.value[None])), 0)
    between = jnp.where(gaps > 0, jnp.abs(landing.places[:, None] - landing.places[None]).astype(dtype) - 1, 0)
    seen = 3 * jnp.sum(between) / jnp.maximum(jnp.sum(twins, dtype=dtype), 1) / (count - 2)
    blur = jnp.where(twins.any(), noise.blur + _MEMORY * (seen - noise.blur), noise.blur)

    # A gap to a value that is missing says nothing of the noise's size.
    gap = jnp.max(gaps)
    counts = (gap > 0) & is_usable(gap / SHRINK)
    heard, loudness = noise.heard + counts.astype(dtype), jnp.log(jnp.where(counts, gap, 1))
    memories = jnp.where(counts, jnp.maximum(np.array(_LOUDNESS_MEMORIES, dtype), 1 / jnp.maximum(heard, 1)), 0)
    return Noise(blur, noise.loudness + memories * (loudness - noise.loudness), heard)
