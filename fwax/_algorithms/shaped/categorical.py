"""A Gaussian firework for problems with unordered options, each of which it draws by chances that it learns.

This follows CatCMA with Margin (Hamano and others 2025): no option's chance falls so low that it is never tried.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.shaped import gaussian
from fwax._algorithms.shaped.kind import Landing, Report, Scene, Site, Volley
from fwax._algorithms.shaped.readings import Readings
from fwax._algorithms.shaped.terrain import Terrain
from fwax._base.products import dot, total

_RATE, _UNDISTURBED = 0.3, 0.6


class Categorical(NamedTuple):
    """`ordered` searches the other variables. `chances` has a row per variable with options, padded with zeros."""

    ordered: gaussian.Gaussian
    chances: jax.Array


def unlit(scene: Scene, readings: Readings) -> Categorical:
    return Categorical(gaussian.unlit(_ordered_scene(scene), readings), jnp.asarray(_even(scene.terrain)))


def light(firework: Categorical, site: Site, scene: Scene) -> Categorical:
    """The narrower the firework, the more it favours the site's options."""
    ordered, even = _ordered(scene.terrain), _even(scene.terrain)
    openness = jnp.minimum(site.amplitudes[_columns(scene.terrain)] / 0.05, 1)[:, None]
    chances = openness * even + (1 - openness) * _chosen(site.x[None], scene.terrain)[0]
    site = Site(site.x[ordered], site.amplitudes[ordered])
    return Categorical(gaussian.light(firework.ordered, site, _ordered_scene(scene)), chances)


def throw(key: jax.Array, firework: Categorical, scene: Scene) -> Volley:
    terrain, volley = scene.terrain, gaussian.throw(key, firework.ordered, _ordered_scene(scene))
    x, draws = (
        jnp.zeros((len(part), terrain.dim), part.dtype).at[:, _ordered(terrain)].set(part)
        for part in (volley.x, volley.draws)
    )
    margin, even = 1 - _UNDISTURBED ** (1 / len(terrain.options)), _even(terrain)
    ends = jnp.cumsum((1 - margin) * firework.chances + margin * even, axis=1)
    # A batch's draws are evenly spaced, in a random order, so that it tries each option as often as it should.
    order, within = jax.random.uniform(jax.random.fold_in(key, 4), (2, scene.count, len(even)), terrain.dtype)
    places = jnp.sum(order[:, None] > order[None], axis=1, dtype=terrain.dtype)
    spins = (places + within) / scene.count * ends[None, :, -1]
    options = jnp.sum(spins[..., None] > ends[None], axis=2, dtype=terrain.dtype)
    return volley._replace(x=x.at[:, _columns(terrain)].set(options), draws=draws)


def learn(firework: Categorical, volley: Volley, landing: Landing, scene: Scene) -> tuple[Categorical, Report]:
    """The chances move towards the better half's options: more slowly if the firework is patient."""
    ordered, sparks, dtype = _ordered(scene.terrain), landing.sparks, scene.terrain.dtype
    weights = jnp.maximum(np.log((scene.count + 1) / 2).item() - jnp.log1p(landing.places.astype(dtype)), 0)
    weights = jnp.where(sparks.live, weights, 0) / total(weights)
    pull = dot(jnp.moveaxis(_chosen(sparks.x, scene.terrain) - firework.chances[None], 0, -1), weights)
    chances = firework.chances + _RATE / gaussian.patience_of(firework.ordered, scene) * pull

    volley = volley._replace(x=volley.x[:, ordered], draws=volley.draws[:, ordered])
    landing = landing._replace(sparks=sparks._replace(x=sparks.x[:, ordered]))
    learnt, report = gaussian.learn(firework.ordered, volley, landing, _ordered_scene(scene))
    return Categorical(learnt, chances), report


def centre(firework: Categorical, scene: Scene) -> jax.Array:
    terrain = scene.terrain
    x = terrain.lower.at[_ordered(terrain)].set(gaussian.centre(firework.ordered, _ordered_scene(scene)))
    return x.at[_columns(terrain)].set(jnp.argmax(firework.chances, axis=1).astype(x.dtype))


def widened(firework: Categorical, factor: jax.Array) -> Categorical:
    return firework._replace(ordered=gaussian.widened(firework.ordered, factor))


def _columns(terrain: Terrain) -> np.ndarray:
    return np.flatnonzero(terrain.is_option)


def _ordered(terrain: Terrain) -> np.ndarray:
    """The other variables. If there are none, the Gaussian part idles on the first, whose draws are overwritten."""
    return np.flatnonzero(~terrain.is_option) if len(terrain.options) < terrain.dim else np.arange(1)


def _ordered_scene(scene: Scene) -> Scene:
    ordered, record = _ordered(scene.terrain), scene.record
    return replace(scene, terrain=scene.terrain.only(ordered), record=record._replace(x=record.x[:, ordered]))


def _even(terrain: Terrain) -> np.ndarray:
    counts = np.array([count for _, count in terrain.options])[:, None]
    return ((np.arange(counts.max()) < counts) / counts).astype(terrain.dtype)


def _chosen(x: jax.Array, terrain: Terrain) -> jax.Array:
    """For each point and variable with options, a row with 1 at the point's option."""
    even = _even(terrain)
    last = (np.count_nonzero(even, axis=1) - 1).astype(x.dtype)
    options = jnp.clip(jnp.round(x[:, _columns(terrain)]), 0, last[None])
    return (options[..., None] == np.arange(even.shape[1], dtype=x.dtype)[None, None]).astype(x.dtype)
