"""The two standard particle swarms that the fireworks papers compare against."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.changes import FRESH_AMPLITUDE, has_changed
from fwax._algorithms.interface.state import Info
from fwax._base.settings import number, size
from fwax.operators._draws import normal


class Flock(NamedTuple):
    """Particles, the best point each has seen, and (SPSO2011) who listens to whom."""

    x: jax.Array
    velocity: jax.Array
    memory: ops.Points
    links: jax.Array | None = None


def _report(flock: Flock, moved: ops.Points, domain: ops.Domain) -> Info:
    speeds = jnp.max(jnp.abs(flock.velocity) / domain.unit[None], axis=1)
    return Info(flock.memory, speeds, moved, ops.even_slots(moved.size, 1).owner)


class ParticleSwarm(Algorithm):
    """What both swarms do when the objective changes."""

    def reevaluate(self, key: jax.Array, swarm: Flock, arena: Arena) -> Flock:
        """A swarm that has come to rest would stay there, so slow particles are stirred."""
        after = super().reevaluate(key, swarm, arena)
        reach = jnp.where(has_changed(swarm, after), FRESH_AMPLITUDE * arena.domain.width[None], 0)
        stirred = reach * jax.random.uniform(key, swarm.x.shape, swarm.x.dtype, -1, 1)
        return after._replace(velocity=jnp.where(jnp.abs(swarm.velocity) < reach, stirred, swarm.velocity))


class SPSO2007(ParticleSwarm):
    """Standard PSO with constriction and a ring of neighbours (Bratton and Kennedy 2007).

    v <- constriction (v + pull u1 (own best - x) + pull u2 (neighbours' best - x)). A particle outside the box
    flies on and learns nothing. Its turn is still charged, and is spent on the nearest point in the box.

    Args:
        particles: Points per generation.
        constriction, pull: The two factors in that rule.

    Example:
        >>> fwax.SPSO2007().particles
        50
    """

    particles: int = size(50)
    constriction: float = number(0.72984, above=0, most=1)
    pull: float = number(2.05, least=0)

    def start(self, key: jax.Array, arena: Arena) -> Flock:
        position_key, velocity_key = jax.random.split(key)
        points = arena.evaluate(ops.scatter(position_key, self.particles, arena.domain))
        return Flock(points.x, (ops.scatter(velocity_key, self.particles, arena.domain) - points.x) / 2, points)

    def generation(self, key: jax.Array, swarm: Flock, arena: Arena) -> tuple[Flock, Info]:
        x, velocity, memory, _ = swarm
        ring = (np.arange(self.particles)[:, None] + [0, -1, 1]) % self.particles
        guide = memory.take(jnp.asarray(ring)[np.arange(self.particles), ops.lowest(memory.value[ring])])
        own, social = self.pull * jax.random.uniform(key, (2, *x.shape), x.dtype)
        velocity = self.constriction * (velocity + own * (memory.x - x) + social * (guide.x - x))
        moved = arena.evaluate(x + velocity)
        improved = jnp.all(arena.domain.contains(moved.x), axis=1) & (moved.value < memory.value)
        return Flock(moved.x, velocity, memory.replaced(improved, moved)), _report(swarm, moved, arena.domain)


class SPSO2011(ParticleSwarm):
    """Standard PSO 2011 (Clerc; Zambrano-Bigiarini, Clerc and Rojas 2013), which has no preferred axes.

    Each particle aims at a random point of a ball around the centre of itself, its best and its informants'
    best. The radius is uniform, not the volume. Links are redrawn after a generation with no improvement.

    Args:
        particles: Points per generation.
        informants: How many particles each one informs, on average.
        inertia: The share of its velocity that a particle keeps.
        pull: The factor on the way to the centre.

    Example:
        >>> fwax.SPSO2011().particles
        40
    """

    particles: int = size(40)
    informants: int = size(3)
    inertia: float = number(1 / (2 * math.log(2)), least=0, most=1)
    pull: float = number(0.5 + math.log(2), least=0)

    def start(self, key: jax.Array, arena: Arena) -> Flock:
        position_key, velocity_key, link_key = jax.random.split(key, 3)
        points = arena.evaluate(ops.scatter(position_key, self.particles, arena.domain))
        velocity = ops.scatter(velocity_key, self.particles, arena.domain) - points.x
        return Flock(points.x, velocity, points, self._links(link_key))

    def generation(self, key: jax.Array, swarm: Flock, arena: Arena) -> tuple[Flock, Info]:
        direction_key, radius_key, link_key = jax.random.split(key, 3)
        (x, velocity, memory, links), domain = swarm, arena.domain
        informant = ops.lowest(jnp.where(jnp.asarray(links), memory.value[None], jnp.inf))
        alone = (informant == jnp.arange(self.particles, dtype=np.int32))[:, None]
        own, social = memory.x - x, memory.x[informant] - x
        to_centre = self.pull * jnp.where(alone, own / 2, (own + social) / 3)

        direction = normal(direction_key, x.shape, x.dtype)
        radius = jnp.linalg.norm(to_centre / domain.unit[None], axis=1) * jax.random.uniform(
            radius_key, (len(x),), x.dtype
        )
        length = jnp.maximum(jnp.linalg.norm(direction, axis=1), 1e-30)
        velocity = self.inertia * velocity + to_centre + (radius / length)[:, None] * direction * domain.width[None]
        moved = arena.evaluate(domain.clip(x + velocity))
        velocity = jnp.where(domain.contains(x + velocity), velocity, -0.5 * velocity)

        links = jnp.where(jnp.min(moved.value) < jnp.min(memory.value), jnp.asarray(links), self._links(link_key))
        flock = Flock(moved.x, velocity, memory.replaced(moved.value < memory.value, moved), links)
        return flock, _report(swarm, moved, domain)

    def _links(self, key: jax.Array) -> jax.Array:
        chance = 1 - (1 - 1 / self.particles) ** self.informants
        drawn = jax.random.uniform(key, (self.particles, self.particles), np.float32) < chance
        return drawn | jnp.eye(self.particles, dtype=bool)

    def _numbers_held(self, dim: int) -> int:
        return self.particles * max(dim, self.particles)
