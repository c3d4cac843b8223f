import jax

from fwax import operators as ops
from fwax._algorithms.fwa import original_explosion
from fwax._algorithms.interface.algorithm import Traits
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import SharedSparks, with_mutants
from fwax._base.settings import number, option, size


class IFWA(SharedSparks):
    """Improved FWA (Liu, Zheng and Tan 2013): sparks and amplitudes by rank, and random mutation.

    The transfer function's sign is flipped from the survey's equation 16, which would favour the worst
    firework. The other settings are `FWA`'s.

    Args:
        selection: "fitness" draws fireworks by roulette (IFWA-FS); "best" keeps the best (IFWA-BS).
        random_sparks: Mutation sparks per generation.
        initial_flatness, final_flatness: The transfer function's parameter, which moves linearly between them.

    Example:
        >>> fwax.IFWA(selection="best") == fwax.ALGORITHMS["ifwa-bs"]()
        True
    """

    _traits = Traits(needs_budget=True)

    selection: str = option("fitness", ("fitness", "best"))
    random_sparks: int = size(5, least=0)
    initial_flatness: float = number(20.0, above=0)
    final_flatness: float = number(1.0, above=0)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        explosion_key, parent_key, mutation_key, selection_key = jax.random.split(key, 4)
        fireworks = swarm.fireworks
        flatness = self.initial_flatness + (self.final_flatness - self.initial_flatness) * arena.spent
        spark_shares, amplitude_shares = ops.transfer_shares(fireworks.value, flatness)
        slots, amplitudes = self._slots(spark_shares), self.amplitude * amplitude_shares

        x = original_explosion(explosion_key, fireworks, amplitudes, slots, arena.domain)
        parents = ops.pick(parent_key, self.random_sparks, self.fireworks)
        x, slots = with_mutants(x, slots, ops.random_sparks(mutation_key, fireworks.x[parents], arena.domain), parents)
        sparks = arena.evaluate(x, slots.live)

        pool = fireworks.join(sparks)
        if self.selection == "fitness":
            selected = ops.fitness_selection(selection_key, pool, self.fireworks)
        else:
            selected = ops.best_selection(pool, self.fireworks)
        info = Info(fireworks, amplitudes, sparks, slots.owner, selected=selected)
        return swarm._replace(fireworks=pool.take(selected)), info
