from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm, Traits
from fwax._algorithms.interface.arena import Arena, devices_of, measure_seeded, progress_of, task_of
from fwax._algorithms.interface.state import Info, seeded_info
from fwax._base.chunks import sum_in_chunks
from fwax._base.seeded import Seeded, as_seeded, rows_at_once
from fwax._base.settings import number, size
from fwax._problems.task import Task
from fwax.operators._guiding import tail_weights
from fwax.operators._ranking import least


class Learner(NamedTuple):
    """`unit` is the length that amplitudes are shares of, where that is not the box's width."""

    centre: jax.Array
    optimizer_state: optax.OptState
    unit: jax.Array | None = None


class GuidedDescent(Algorithm):
    """Feeds `GFWA`'s guiding vector to an optax optimizer, for those who want to choose the steps themselves.

    One firework starts at `x0`, or else at the centre of the box. It throws sparks in mirrored pairs, and the
    optimizer takes minus their guiding vector (Li, Zheng and Tan 2017) as the gradient. So `optax.sgd(1.0)`
    jumps to the guiding spark. The optimizer sees pytrees shaped like the bounds. The design is fwax's.

    Args:
        optimizer: An optax optimizer that needs only gradients and parameters.
        sparks: Points per generation, of which the firework itself is the first. It is rounded down to an even number.
        amplitude, final_amplitude: The amplitude falls geometrically from one to the other over the budget.
            With `scale`, the first sparks reach that far.
        sigma: The share of the sparks in each of the guiding vector's two means.
        sparks_at_once: How many sparks a compiled objective gets at a time, on each device. By default, as many as
            make about 4 million numbers on a CPU, and 16 million elsewhere.

    Example:
        >>> import optax
        >>> algorithm = fwax.GuidedDescent(optimizer=optax.adam(0.05))
        >>> bounds = {"weights": fwax.Box(-3, 3, shape=(10, 10))}
        >>> fun = lambda p: jnp.mean((p["weights"] - 1) ** 2)
        >>> fwax.minimize(fun, bounds, algorithm=algorithm, budget=20_000).fun < 0.01
        True
    """

    _traits = Traits(needs_box=False, needs_budget=True, revision=2)

    optimizer: optax.GradientTransformation = optax.adam(0.01)
    sparks: int = size(64, least=2)
    amplitude: float = number(0.03, above=0)
    final_amplitude: float = number(0.003, above=0)
    sigma: float = number(0.5, above=0, most=0.5)
    sparks_at_once: int | None = size(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise ValueError(f"optimizer must be an optax optimizer such as optax.adam(0.01), not {self.optimizer!r}")

    def start(self, key: jax.Array, arena: Arena) -> Learner:
        task = task_of(arena)
        unit = task.home(self.amplitude).width if task.has_own_lengths else None
        swarm = Learner(task.centre(), self.optimizer.init(task.space.unravel(task.centre())), unit)
        if self.sparks <= rows_at_once(task.space.dim):
            return self.generation(key, swarm, arena)[0]
        # `minimize` holds a run's first batch whole.
        measure_seeded(arena, as_seeded(arena.domain.clip(swarm.centre)[None]))
        return swarm

    def generation(self, key: jax.Array, swarm: Learner, arena: Arena) -> tuple[Learner, Info]:
        domain, unravel = arena.domain, task_of(arena).space.unravel
        amplitude = self.amplitude * (self.final_amplitude / self.amplitude) ** arena.spent
        reach = amplitude * (domain.width if swarm.unit is None else swarm.unit)

        def spark(index: jax.Array) -> jax.Array:
            """The firework takes the place of one mirror image, so that a generation is one full batch."""
            side = jnp.where(index == 0, 0, 2 * (index % 2) - 1).astype(domain.dtype)
            offsets = jax.random.uniform(jax.random.fold_in(key, index // 2), reach.shape, domain.dtype, -1, 1)
            return domain.clip(swarm.centre + side * offsets * reach)

        count, at_once = self.sparks // 2 * 2, rows_at_once(domain.dim, self.sparks_at_once)
        best_before = progress_of(arena).score
        batch = measure_seeded(arena, Seeded(spark, count, at_once))
        weights, told = tail_weights(ops.ranks(batch.scores), count, self.sigma, domain.dtype), as_seeded(batch.x)

        def pull(weights: jax.Array, indices: jax.Array) -> jax.Array:
            return jnp.sum(weights[:, None] * jax.vmap(lambda index: swarm.centre - told.row(index))(indices), axis=0)

        gradient = sum_in_chunks(pull, weights, at_once, devices_of(arena))

        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to the power of its step count
            updates, state = self.optimizer.update(unravel(gradient), swarm.optimizer_state, unravel(swarm.centre))
        moved = domain.clip(swarm.centre + ravel_pytree(updates)[0].astype(domain.dtype))
        if batch.foreign is not None:  # a step would fall short of a new best point from beyond the sparks' reach
            value, row = least(batch.scores)
            is_far = jnp.any(jnp.abs(told.row(row) - swarm.centre) > reach)
            moved = jnp.where(batch.foreign[row] & is_far & (value < best_before), told.row(row), moved)
        return Learner(moved, state, swarm.unit), seeded_info(batch, swarm.centre, amplitude, at_once)

    def _centre(self, swarm: Learner, domain: ops.Domain) -> jax.Array:
        return domain.clip(swarm.centre)

    def _is_seeded(self, task: Task) -> bool:
        return True
