"""What `step` carries, and what it reports."""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from fwax._algorithms.interface.progress import Evaluated, Progress
from fwax._base.seeded import as_seeded
from fwax._base.types import Array, Point, PyTree
from fwax._problems.models import with_held
from fwax.operators._points import Points, even_slots


class Swarm(NamedTuple):
    """What most fireworks algorithms remember: the fireworks, and one amplitude or one per firework."""

    fireworks: Points
    amplitude: jax.Array


class Info(NamedTuple):
    """What one generation did. Compiled code drops whatever the caller does not use.

    Attributes:
        fireworks: The fireworks as the generation found them.
        amplitudes: Their amplitudes, in fractions of the box's width.
        sparks: The explosion and mutation sparks.
        owner: For each spark, the index of its firework.
        guides: Guiding sparks or elites, if the algorithm makes any.
        selected: The next fireworks, as indices into fireworks, sparks and guides joined in that order,
            if the algorithm selects from such a pool.
    """

    fireworks: Points
    amplitudes: jax.Array
    sparks: Points
    owner: Array | None = None
    guides: Points | None = None
    selected: jax.Array | None = None


def seeded_info(batch: Evaluated, centre: jax.Array, amplitude: jax.Array, shown: int) -> Info:
    """For one firework with a `Seeded` batch. It shows no more sparks than fit in a chunk."""
    shown = min(shown, len(batch.live))
    sparks = Points(as_seeded(batch.x).first(shown), batch.scores[:shown], batch.live[:shown])
    firework = Points(centre[None], sparks.value[:1], sparks.live[:1] & (sparks.x[0] == centre).all())
    return Info(firework, amplitude[None], sparks, even_slots(1, shown).owner)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class State:
    """A run between two generations. `best_x` is shaped like the bounds; `swarm` is the algorithm's own."""

    swarm: PyTree
    best_x: Point
    _progress: Progress

    def __getattribute__(self, name: str) -> PyTree:
        """A model's functions cannot be leaves of a scan's carry, so they join `best_x` only when it is read."""
        value = super().__getattribute__(name)
        return with_held(value, getattr(self.nfev, "shape", ())) if name == "best_x" else value

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], None]:
        return [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in ("swarm", "best_x", "_progress")], None

    @classmethod
    def tree_unflatten(cls, _: None, children: PyTree) -> "State":
        return cls(*children)

    @property
    def best_fun(self) -> jax.Array:
        """The objective at `best_x`; infinite while only NaN has been seen."""
        return self._progress.fun

    @property
    def violation(self) -> jax.Array:
        """The summed constraint violation at `best_x`."""
        return self._progress.violation

    @property
    def nfev(self) -> jax.Array:
        """Evaluations so far."""
        return self._progress.nfev

    @property
    def nit(self) -> jax.Array:
        """Generations so far."""
        return self._progress.nit

    @property
    def converged(self) -> jax.Array:
        """Whether `best_x` is a local optimum, as in `Result`."""
        return self._progress.converged

    @property
    def done(self) -> jax.Array:
        """Whether the budget is spent, the target is met or the answer is confirmed, so that `step` changes nothing."""
        return self._progress.done


def progress_in(state: State) -> Progress:
    return state._progress
