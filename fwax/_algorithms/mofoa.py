import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.archive import Archive, evaluated_archive, front_of, pooled
from fwax._algorithms.interface.algorithm import Algorithm, Traits
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.procedure import Answer
from fwax._algorithms.interface.progress import Progress
from fwax._algorithms.interface.state import Info
from fwax._base.settings import number, size


class MOFOA(Algorithm):
    """The multi-objective fireworks algorithm (Zheng, Song and Chen 2013).

    From the survey come SPEA2's fitness, differential mutation and crossover, and an archive of fixed size.
    It prints no loop, so the loop is fwax's. Fireworks are drawn from the archive by fitness. Each throws
    sparks that move a few variables, at amplitudes of every order of magnitude, and has differential trials.
    The archive then keeps the best spread of non-dominated points.

    The objective returns a vector. In the result of `run`, `x` and `fun` have `archive` rows; if the front
    is smaller, its first point fills the rest. `history` and `state.best_fun` follow the first objective.

    Args:
        archive: The most points on the front.
        fireworks: How many are drawn from the archive in each generation.
        sparks, trials: Explosion sparks and differential trials per firework.
        amplitude, least_amplitude: A spark's amplitude is log-uniform between these.
        scale: F, the factor on a difference.
        crossover: CR for half of the trials; the others take `1 - crossover`.

    Example:
        >>> problem = fwax.Problem(lambda x: jnp.stack([x[0] ** 2, (x[0] - 2) ** 2]), [(-5, 5)])
        >>> fwax.run(jax.random.key(0), problem, fwax.MOFOA(archive=20), budget=2_000).fun.shape
        (20, 2)
    """

    _traits = Traits(several_objectives=True, learns_from_any_point=True)

    archive: int = size(100, least=3)
    fireworks: int = size(20)
    sparks: int = size(2)
    trials: int = size(3)
    amplitude: float = number(1.0, above=0)
    least_amplitude: float = number(0.003, above=0)
    scale: float = number(0.5, above=0)
    crossover: float = number(0.9, least=0, most=1)

    def start(self, key: jax.Array, arena: Arena) -> Archive:
        return evaluated_archive(ops.scatter(key, self.archive, arena.domain), arena)

    def generation(self, key: jax.Array, swarm: Archive, arena: Arena) -> tuple[Archive, Info]:
        keys, domain = jax.random.split(key, 6), arena.domain
        fitness = ops.strength_fitness(swarm.points.value)
        rivals = ops.pick(keys[0], 2 * self.fireworks, self.archive).reshape(2, -1)
        fireworks = swarm.points.take(jnp.where(fitness[rivals[0]] <= fitness[rivals[1]], rivals[0], rivals[1]))

        owner = ops.even_slots(self.fireworks, self.sparks).owner
        depth = jax.random.uniform(keys[1], owner.shape, domain.dtype)
        amplitudes = self.amplitude * (self.least_amplitude / self.amplitude) ** depth
        each_alone = ops.even_slots(len(owner), 1)
        sparks = ops.explode(keys[2], fireworks.x[owner], amplitudes, each_alone, domain, mapping=None)

        parent = ops.even_slots(self.fireworks, self.trials).owner
        mutants = ops.differential_mutants(keys[3], swarm.points.x, len(parent), self.scale)
        trial_rates = jnp.where(jnp.arange(len(parent)) % 2 == 0, self.crossover, 1 - self.crossover)
        rates = jnp.concatenate([jnp.full(len(owner), 0.5 / domain.dim, domain.dtype), trial_rates])
        owner = jnp.concatenate([owner, parent])
        x = ops.binomial_crossover(keys[4], fireworks.x[owner], jnp.concatenate([sparks, mutants]), rates[:, None])

        offspring = evaluated_archive(domain.clip(x), arena)
        pool = pooled(swarm, offspring)
        kept = ops.archive_selection(pool.points.value, self.archive)
        info = Info(fireworks, amplitudes.reshape(self.fireworks, -1).max(axis=1), offspring.points, owner)
        return jax.tree.map(lambda rows: rows[kept], pool), info

    def reevaluate(self, key: jax.Array, swarm: Archive, arena: Arena) -> Archive:
        return evaluated_archive(swarm.points.x, arena, swarm.points.live)

    def _answer(self, swarm: Archive, progress: Progress) -> Answer:
        return front_of(swarm)

    def _numbers_held(self, dim: int) -> int:
        pool = self.archive + self.fireworks * (self.sparks + self.trials)
        return pool * max(pool, dim)
