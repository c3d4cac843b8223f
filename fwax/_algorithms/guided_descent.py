from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena, task_of
from fwax._algorithms.interface.settings import number, size
from fwax._algorithms.interface.state import Info


class Learner(NamedTuple):
    """`unit` is the length that amplitudes are shares of, where that is not the box's width."""

    centre: jax.Array
    optimizer_state: optax.OptState
    unit: jax.Array | None = None


class GuidedDescent(Algorithm):
    """Feeds `GFWA`'s guiding vector to an optax optimizer, for more parameters than a box search can handle.

    One firework starts at `x0`, or else at the centre of the box. It throws sparks in mirrored pairs, and the
    optimizer takes minus their guiding vector (Li, Zheng and Tan 2017) as the gradient. So `optax.sgd(1.0)`
    jumps to the guiding spark. The optimizer sees pytrees shaped like the bounds. The design is fwax's.

    Args:
        optimizer: An optax optimizer that needs only gradients and parameters.
        sparks: Points per generation, of which the firework itself is the first. It is rounded down to an even number.
        amplitude, final_amplitude: The amplitude falls geometrically from one to the other over the budget.
            With `scale`, the first sparks reach that far.
        sigma: The share of the sparks in each of the guiding vector's two means.

    Example:
        >>> import optax
        >>> algorithm = fwax.GuidedDescent(optimizer=optax.adam(0.05))
        >>> bounds = {"weights": fwax.Box(-3, 3, shape=(10, 10))}
        >>> fun = lambda p: jnp.mean((p["weights"] - 1) ** 2)
        >>> fwax.minimize(fun, bounds, algorithm=algorithm, budget=20_000).fun < 0.01
        True
    """

    _needs_box: ClassVar[bool] = False
    _revision: ClassVar[int] = 2

    optimizer: optax.GradientTransformation = optax.adam(0.01)
    sparks: int = size(64, least=2)
    amplitude: float = number(0.03, above=0)
    final_amplitude: float = number(0.003, above=0)
    sigma: float = number(0.5, above=0, most=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise ValueError(f"optimizer must be an optax optimizer such as optax.adam(0.01), not {self.optimizer!r}")

    def start(self, key: jax.Array, arena: Arena) -> Learner:
        task = task_of(arena)
        unit = task.home(self.amplitude).width if task.has_own_lengths else None
        swarm = Learner(task.centre(), self.optimizer.init(task.space.unravel(task.centre())), unit)
        return self.generation(key, swarm, arena)[0]

    def generation(self, key: jax.Array, swarm: Learner, arena: Arena) -> tuple[Learner, Info]:
        domain, centre, unravel = arena.domain, swarm.centre[None], task_of(arena).space.unravel
        amplitude = self.amplitude * (self.final_amplitude / self.amplitude) ** arena.spent
        lengths = domain if swarm.unit is None else ops.Domain(jnp.zeros_like(swarm.unit), swarm.unit)
        half = ops.explode(key, centre, amplitude, ops.even_slots(1, self.sparks // 2), lengths, mapping=None)
        # The firework takes the place of one mirror image, so that a generation is one full batch.
        sparks = arena.evaluate(domain.clip(jnp.concatenate([centre, half, 2 * centre - half[1:]])))

        slots = ops.even_slots(1, sparks.size)
        gradient = -ops.guiding_vector(sparks, slots, 1, self.sigma)[0]
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to the power of its step count
            updates, state = self.optimizer.update(unravel(gradient), swarm.optimizer_state, unravel(swarm.centre))
        moved = domain.clip(swarm.centre + ravel_pytree(updates)[0].astype(domain.dtype))
        firework = jax.tree.map(lambda rows: rows[:1], sparks)
        return Learner(moved, state, swarm.unit), Info(firework, amplitude[None], sparks, slots.owner)

    def _centre(self, swarm: Learner, domain: ops.Domain) -> jax.Array:
        return swarm.centre
