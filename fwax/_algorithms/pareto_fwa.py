from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.archive import Archive, evaluated_archive, front_of, pooled
from fwax._algorithms.interface.algorithm import Algorithm, Traits
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.procedure import Answer
from fwax._algorithms.interface.progress import Progress
from fwax._algorithms.interface.state import Info
from fwax._base.products import dot
from fwax._base.settings import size
from fwax.operators._fronts import neighbours

# The five kinds' least shares of the sparks. The rest goes by success.
_LEAST_SHARES = np.array([0.15, 0.1, 0.05, 0.1, 0.15], np.float32)
_KINDS = len(_LEAST_SHARES)
# Each generation multiplies the counts of earlier sparks by this.
_MEMORY = 0.9
# A firework's neighbour is the nearest of so many drawn at random.
_DRAWS_FOR_A_NEIGHBOUR = 8
# The amplitude of a move is log-uniform between this and 1.
_LEAST_AMPLITUDE = 0.01
# The distribution index of simulated binary crossover. The higher, the nearer a child is to its mate.
_CROSSOVER_INDEX = 20
# While the front is smaller than this, the least dominated points are fireworks too. More would slow the search.
_FEWEST_FIREWORKS = 100


class Display(NamedTuple):
    """`thrown` and `kept` are fading counts of each kind's sparks, and of those that entered the archive."""

    archive: Archive
    thrown: jax.Array
    kept: jax.Array


class ParetoFWA(Algorithm):
    """The default of `pareto`, for two to many objectives. The design is fwax's, grown from `MOFOA`.

    Every point on the front of an archive is a firework, and so are the next best while the front is small. It throws
    five kinds of spark: a move of about one variable, over two orders of magnitude; a simulated binary crossover with
    another point (Deb and Agrawal 1995); a step along the difference to a neighbour on the front; a step along the
    difference between any two points; and differential evolution's trial on a few variables (Storn and Price 1997).
    Kinds whose sparks enter the archive are thrown more. The archive is thinned by `shifted_selection`.

    Results are shaped as `MOFOA`'s are.

    Args:
        archive: The most points on the front.
        sparks: Points per generation.

    Example:
        >>> problem = fwax.Problem(lambda x: jnp.stack([x[0] ** 2, (x[0] - 2) ** 2]), [(-5, 5)])
        >>> fwax.run(jax.random.key(0), problem, fwax.ParetoFWA(archive=20), budget=2_000).fun.shape
        (20, 2)
    """

    _traits = Traits(several_objectives=True, learns_from_any_point=True)

    archive: int = size(100, least=3)
    sparks: int = size(100)

    def start(self, key: jax.Array, arena: Arena) -> Display:
        ones = jnp.ones(_KINDS, np.float32)
        live = np.arange(self.archive) < self._fewest_fireworks()
        return Display(evaluated_archive(ops.scatter(key, self.archive, arena.domain), arena, live), ones, ones)

    def generation(self, key: jax.Array, swarm: Display, arena: Arena) -> tuple[Display, Info]:
        kind_key, parent_key, spark_key = jax.random.split(key, 3)
        success = (swarm.kept + 0.01) / (swarm.thrown + 1)
        kind = ops.roulette(kind_key, self.sparks, _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * success / success.sum())
        # The archive is in order of dominance, so a dominated row gives way to an earlier one.
        points = swarm.archive.points
        dominated = jnp.any(ops.dominance(points.value), axis=0)
        fireworks = jnp.clip(jnp.sum(~dominated, dtype=np.int32), self._fewest_fireworks(), self.archive)
        rivals = ops.pick(parent_key, 2 * self.sparks, fireworks).reshape(2, -1)
        owner = jnp.where(dominated[rivals[0]], jnp.min(rivals, axis=0), rivals[0])

        sparks = evaluated_archive(self._throw(spark_key, points, fireworks, owner, kind, arena), arena)
        pool = pooled(swarm.archive, sparks)
        selected = ops.shifted_selection(pool.points.value, self.archive)

        entered = jnp.zeros(pool.points.size, np.float32).at[selected].set(1)[self.archive :]
        kinds = jax.nn.one_hot(kind, _KINDS, dtype=np.float32)
        counts = _MEMORY * swarm.thrown + kinds.sum(axis=0), _MEMORY * swarm.kept + dot(entered, kinds)
        info = Info(points, jnp.ones(self.archive, arena.domain.dtype), sparks.points, owner, selected=selected)
        return Display(jax.tree.map(lambda rows: rows[selected], pool), *counts), info

    def _throw(
        self, key: jax.Array, points: ops.Points, fireworks: jax.Array, owner: jax.Array, kind: jax.Array, arena: Arena
    ) -> jax.Array:
        """A spark of the given kind from each owner. Only the first `fireworks` of the points take part."""
        keys, count, domain, dtype = jax.random.split(key, 8), len(owner), arena.domain, arena.domain.dtype
        x, near = points.x[owner], points.x[neighbours(keys[0], points.value, fireworks, owner, _DRAWS_FOR_A_NEIGHBOUR)]
        one, another = points.x[ops.pick(keys[1], 2 * count, fireworks).reshape(2, -1)]
        depth, length, chance = jax.random.uniform(keys[2], (3, count, 1), dtype)

        exploded = ops.explode(
            keys[3],
            x,
            _LEAST_AMPLITUDE ** depth[:, 0],
            ops.even_slots(count, 1),
            domain,
            mapping=None,
        )
        moved = ops.binomial_crossover(keys[4], x, exploded, 0.5 / domain.dim)
        crossed = ops.binomial_crossover(keys[5], x, _beside(keys[6], jnp.where(chance < 0.5, near, one), x), 0.5)
        # Moves on top of crossover get a front out of local ones. They fade out, to let it converge.
        crossed += jnp.where(length < 1 - arena.spent, moved - x, 0)
        along = x + jnp.where(chance < 0.5, 1, -1) * length * (near - x)
        across = x + 0.1**length * (one - another)
        borrowed = ops.binomial_crossover(keys[7], x, near + 0.5 * (one - another), 0.1)
        all_kinds = jnp.stack([moved, crossed, along, across, borrowed])
        sparks = jnp.take_along_axis(all_kinds, kind[None, :, None], axis=0)[0]
        # A spark that would only repeat its firework moves a variable instead.
        return domain.clip(jnp.where(jnp.all(domain.clip(sparks) == x, axis=1, keepdims=True), moved, sparks))

    def reevaluate(self, key: jax.Array, swarm: Display, arena: Arena) -> Display:
        points = swarm.archive.points
        archive = evaluated_archive(points.x, arena, points.live)
        order = ops.shifted_selection(archive.points.value, self.archive)
        return swarm._replace(archive=jax.tree.map(lambda rows: rows[order], archive))

    def _fewest_fireworks(self) -> int:
        return min(self.archive, max(self.sparks, _FEWEST_FIREWORKS))

    def _answer(self, swarm: Display, progress: Progress) -> Answer:
        return front_of(swarm.archive)

    def _numbers_held(self, dim: int) -> int:
        return (self.archive + self.sparks) * max(self.archive + self.sparks, dim)


def _beside(key: jax.Array, mate: jax.Array, x: jax.Array) -> jax.Array:
    """Simulated binary crossover's child that lies near the mate."""
    u = jax.random.uniform(key, x.shape, x.dtype)
    spread = jnp.where(u < 0.5, 2 * u, 1 / (2 - 2 * u)) ** (1 / (_CROSSOVER_INDEX + 1))
    return mate + (spread - 1) / 2 * (mate - x)
