"""What a kind of firework must offer, and what it is told."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped import pairs
from fwax._algorithms.shaped.burn import Burn, Signs
from fwax._algorithms.shaped.readings import Readings
from fwax._algorithms.shaped.terrain import Terrain
from fwax._base.types import PyTree, Scalar


class Order(NamedTuple):
    """The programme's word to a firework.

    Attributes:
        allowance: The evaluations that it should need.
        patience: For a Gaussian firework, its batches per update.
        horizon: The loser-out tournament's, in windows.
        finest: The amplitude at which a Gaussian firework makes way, leaving the last digits for later.
    """

    role: jax.Array
    allowance: jax.Array
    patience: jax.Array
    horizon: jax.Array
    finest: jax.Array


class Site(NamedTuple):
    """Where a firework is lit, and its first amplitude along each variable."""

    x: jax.Array
    amplitudes: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scene:
    """The run as a firework sees it, before the present batch.

    Attributes:
        count: The rows of a batch.
        fills: Every row must be evaluated, because the user chose the batch size.
        tolerance: How closely equalities must hold.
        noisy: The values are known to be noisy.
    """

    terrain: Terrain
    count: int = field(metadata={"static": True})
    fills: bool = field(metadata={"static": True})
    budget: jax.Array
    tolerance: jax.Array
    record: ops.Points
    order: Order
    burn: Burn
    noisy: bool = field(default=False, metadata={"static": True})

    @property
    def box(self) -> Terrain:
        return self.terrain.as_row()

    @property
    def burnt(self) -> jax.Array:
        """The share of the allowance that is spent once the present batch is."""
        return (self.burn.used + self.count).astype(self.terrain.dtype) / self.order.allowance


class Volley(NamedTuple):
    """A batch as it was thrown: the first `wanted` rows of `x`. `draws` and `marks` are the thrower's own notes."""

    x: jax.Array
    wanted: jax.Array
    draws: jax.Array
    marks: jax.Array


class Landing(NamedTuple):
    """A batch as it came back.

    Attributes:
        places: The sparks' ranks.
        foreign: The rows that hold another point than was thrown, or None where that cannot happen.
    """

    sparks: ops.Points
    places: jax.Array
    readings: Readings
    foreign: jax.Array | None
    signs: Signs

    def value_at(self, place: int) -> jax.Array:
        return jnp.max(jnp.where(self.places == place, self.sparks.value, -jnp.inf))


class Report(NamedTuple):
    """A firework's word to the programme.

    Attributes:
        window: The evaluations over which its progress should be judged.
        settled: It has reached the bottom of its basin, so its best point needs no refining.
        pays: It has seen a sign, other than a record, that its kind suits the problem.
    """

    ended: jax.Array
    window: jax.Array
    settled: jax.Array | np.bool_ = np.False_
    pays: jax.Array | np.bool_ = np.False_


class Kind(Protocol):
    """A module with these functions. A firework is a named tuple of arrays that only its own kind reads."""

    def unlit(self, scene: Scene, readings: Readings) -> PyTree:
        """A firework of the right shapes."""

    def light(self, firework: PyTree, site: Site, scene: Scene) -> PyTree:
        """A new firework in place of the last one."""

    def throw(self, key: jax.Array, firework: PyTree, scene: Scene) -> Volley:
        """The next sparks, the most valuable first."""

    def learn(self, firework: PyTree, volley: Volley, landing: Landing, scene: Scene) -> tuple[PyTree, Report]:
        """The firework after its sparks' values, and whether it has ended."""


def volley_of(x: jax.Array, *marks: jax.Array, draws: jax.Array | None = None, wanted: Scalar | None = None) -> Volley:
    """Every kind's volley has the same shapes, with room for two marks per spark and a row of draws per pair."""
    rows = [mark.astype(x.dtype) for mark in marks] + [jnp.zeros(len(x), x.dtype)] * (2 - len(marks))
    wanted = jnp.asarray(len(x) if wanted is None else wanted, np.int32)
    draws = jnp.zeros((pairs.among(len(x)), x.shape[1]), x.dtype) if draws is None else draws
    return Volley(x, wanted, draws, jnp.stack(rows))
