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
from fwax._algorithms.shaped.readings import Readings
from fwax._base.types import PyTree

_TWIN_SHARE, _MEMORY = 0.4, 0.08
_TOLERATED, _GROWTH, _DROWNED, _WIDENING = 0.4, 0.1, 0.6, 0.3
_FEWEST_UPDATES, _AVERAGED = 40, 3.0


class Steady(NamedTuple):
    """`inner` is a Gaussian or a categorical firework, and `average` follows its centre.

    Attributes:
        blur: The twins' mean distance in rank: 0 with no noise, and 1 with nothing else.
        patience: Batches per update.
    """

    inner: PyTree
    blur: jax.Array
    patience: jax.Array
    average: jax.Array


def _inner_kind(scene: Scene) -> ModuleType:
    return categorical if scene.terrain.options else gaussian


def unlit(scene: Scene, readings: Readings) -> Steady:
    zero = jnp.zeros((), scene.terrain.dtype)
    return Steady(_inner_kind(scene).unlit(scene, readings), zero, zero + 1, scene.record.x[0])


def light(firework: Steady, site: Site, scene: Scene) -> Steady:
    return firework._replace(inner=_inner_kind(scene).light(firework.inner, site, scene), average=site.x)


def throw(key: jax.Array, firework: Steady, scene: Scene) -> Volley:
    volley = _inner_kind(scene).throw(key, firework.inner, scene)
    twins = jax.random.uniform(jax.random.fold_in(key, 5), (), np.float32) < _TWIN_SHARE
    rows = jnp.arange(scene.count, dtype=np.int32).at[-1].multiply((~twins).astype(np.int32))
    return Volley(volley.x[rows], volley.wanted, volley.draws[rows], volley.marks[:, rows])


def learn(firework: Steady, volley: Volley, landing: Landing, scene: Scene) -> tuple[Steady, Report]:
    kind, sparks, count, dtype = _inner_kind(scene), landing.sparks, scene.count, scene.terrain.dtype
    # Twins are found by position, since a late result can arrive in any row.
    twins = jnp.all(sparks.x[:, None] == sparks.x[None], axis=2) & sparks.live[:, None] & sparks.live[None]
    twins &= ~np.eye(count, dtype=bool)
    between = jnp.abs(landing.places[:, None] - landing.places[None]).astype(dtype) - 1
    between = jnp.where(twins & (sparks.value[:, None] != sparks.value[None]), between, 0)
    seen = 3 * jnp.sum(between) / jnp.maximum(jnp.sum(twins, dtype=dtype), 1) / (count - 2)
    blur = jnp.where(twins.any(), firework.blur + _MEMORY * (seen - firework.blur), firework.blur)

    most = jnp.maximum(scene.budget / (_FEWEST_UPDATES * count), 1)
    patience = jnp.clip(firework.patience * jnp.exp(_GROWTH * (blur - _TOLERATED) / firework.patience**0.5), 1, most)
    order = scene.order._replace(allowance=1e6 * scene.budget, patience=patience)
    inner, report = kind.learn(firework.inner, volley, landing, replace(scene, order=order, noisy=True))
    # Where the noise drowns all differences, only a wider explosion can bring them back.
    inner = kind.widened(inner, jnp.exp(_WIDENING * jnp.maximum(blur - _DROWNED, 0) / patience))

    centre = kind.centre(inner, scene)
    average = centre + (firework.average - centre) * (1 - 1 / (1 + _AVERAGED * (patience - 1)))
    average = jnp.where(scene.terrain.is_option, centre, average)
    return Steady(inner, blur, patience, average), report._replace(ended=jnp.bool_(False))
