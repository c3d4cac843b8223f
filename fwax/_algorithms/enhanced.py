"""The generation that EFWA introduced and its successors kept, as rules that a variant can replace one by one."""

from typing import Any

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena, evaluate_mapped
from fwax._algorithms.interface.state import Info, Swarm
from fwax._algorithms.sharing import SharedSparks, with_mutants
from fwax._base.settings import option, size
from fwax.operators._draws import MASKS
from fwax.operators._selection import best_of_batches


class EnhancedSparks(SharedSparks):
    """Shared sparks with an offset for every coordinate, Gaussian sparks, and elite-random selection.

    Args:
        mask: Which coordinates a spark moves: "half", "all" or "count".
        gaussian_sparks: Mutation sparks per generation.
    """

    mask: str = option("half", MASKS)
    gaussian_sparks: int = size(5, least=0)

    def generation(self, key: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Swarm, Info]:
        spark_key, selection_key = jax.random.split(key)
        info, _ = self._throw(jax.random.split(spark_key, 3), swarm, arena)
        fireworks, info = self._survivors(selection_key, info, arena)
        return Swarm(fireworks, self.next_amplitude(swarm, info, arena)), info

    def spark_shares(self, swarm: Swarm, arena: Arena) -> jax.Array:
        """Each firework's share of the sparks. Only their proportions matter."""
        return ops.spark_shares(swarm.fireworks.value)

    def amplitudes(self, swarm: Swarm, arena: Arena) -> jax.Array:
        """Each firework's amplitude in this generation."""
        return self.amplitude * ops.amplitude_shares(swarm.fireworks.value)

    def explode(
        self,
        key: jax.Array,
        centres: jax.Array,
        amplitudes: jax.Array,
        slots: ops.Slots,
        domain: ops.Domain,
        **options: Any,
    ) -> jax.Array:
        """An explosion spark for each slot. The `options` are the keywords of `operators.explode`."""
        return ops.explode(key, centres, amplitudes, slots, domain, **{"mask": self.mask, **options})

    def mutate(self, key: jax.Array, parents: jax.Array, swarm: Swarm, arena: Arena) -> jax.Array:
        """A mutation spark for each row of `parents`, which are `gaussian_sparks` fireworks drawn at random."""
        return ops.gaussian_sparks(key, parents, swarm.fireworks.best().x, arena.domain)

    def select(self, key: jax.Array, pool: ops.Points, arena: Arena) -> jax.Array:
        """The indices of the next fireworks in the pool, which holds the present ones and then all sparks."""
        return ops.elite_random_selection(key, pool, self.fireworks)

    def next_amplitude(self, swarm: Swarm, info: Info, arena: Arena) -> jax.Array:
        """The next `swarm.amplitude`, given the swarm that began the generation and what the generation did."""
        return swarm.amplitude

    def _shared_slots(self, swarm: Swarm, arena: Arena) -> ops.Slots:
        shares = self.spark_shares(swarm, arena)
        return self._slots(shares if self._keeps("spark_shares") else shares / shares.sum())

    def _throw(self, keys: jax.Array, swarm: Swarm, arena: Arena) -> tuple[Info, ops.Slots]:
        """Make and evaluate the explosion sparks and the mutation sparks. It takes three keys."""
        fireworks, amplitudes = swarm.fireworks, self.amplitudes(swarm, arena)
        slots = self._shared_slots(swarm, arena)
        x = self.explode(keys[0], fireworks.x, amplitudes, slots, arena.domain)
        if self.gaussian_sparks:
            parents = ops.pick(keys[1], self.gaussian_sparks, self.fireworks)
            x, slots = with_mutants(x, slots, self.mutate(keys[2], fireworks.x[parents], swarm, arena), parents)
        are_inside = self._keeps("explode") and self._keeps("mutate")
        sparks = evaluate_mapped(arena, x, slots.live) if are_inside else arena.evaluate(x, slots.live)
        return Info(fireworks, amplitudes, sparks, slots.owner), slots

    def _survivors(self, key: jax.Array, info: Info, arena: Arena) -> tuple[ops.Points, Info]:
        batches = [batch for batch in (info.fireworks, info.sparks, info.guides) if batch is not None]
        pool = ops.Points.join(*batches)
        selected = self.select(key, pool, arena)
        if selected.shape != (self.fireworks,):
            raise ValueError(f"select must return {self.fireworks} indices, one per firework, not {selected.shape}")
        fireworks = best_of_batches(batches) if self.fireworks == 1 and self._keeps("select") else pool.take(selected)
        return fireworks, info._replace(selected=selected)

    def _keeps(self, rule: str) -> bool:
        """Whether no variant has replaced this rule, so that a shortcut may rely on it."""
        return getattr(type(self), rule) is getattr(EnhancedSparks, rule)


class CoreAmplitude(EnhancedSparks):
    """The core firework has an amplitude of its own, which is `swarm.amplitude`."""

    def amplitudes(self, swarm: Swarm, arena: Arena) -> jax.Array:
        """Each firework's amplitude in this generation."""
        return jnp.where(ops.is_core(swarm.fireworks), swarm.amplitude, super().amplitudes(swarm, arena))

    def _idle_settings(self) -> dict[str, str]:
        reason = "with one firework, whose amplitude adapts. To set the size of the first steps, pass scale= with x0"
        return {"amplitude": reason} if self.fireworks == 1 else {}
