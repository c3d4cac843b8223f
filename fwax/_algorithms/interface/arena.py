"""An algorithm's only view of the outside: the box, the budget, and a way to evaluate points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.tally import Tally, admit, record
from fwax._base.stream import standard_key
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, measure
from fwax._problems.space import Space
from fwax.operators._points import Points

_NOISE_TAG = 2**31


class Request(NamedTuple):
    """A batch that awaits its values. `keys` has one key per point if the objective is stochastic."""

    x: Any
    live: Any
    keys: Any


class Answer(NamedTuple):
    """A batch as it was evaluated."""

    x: Any
    live: Any
    outcome: Outcome


class World(NamedTuple):
    """Where values come from. Only a compiled world has the objective's `gradient` at a point."""

    space: Space
    maximize: bool
    stochastic: bool
    answer: Callable[[Request], Answer]
    gradient: Callable[[jax.Array], jax.Array] | None = None


def compiled_world(problem: Problem, several: bool) -> World:
    """A world that calls a JAX objective on the spot."""
    domain = problem._space.domain()

    def answer(request: Request) -> Answer:
        inside = jnp.minimum(jnp.maximum(request.x, domain.lower), domain.upper)
        return Answer(request.x, request.live, measure(problem, inside, request.keys, several))

    gradient = jax.grad(lambda x: measure(problem, x[None], None).fun[0])
    return World(problem._space, problem.maximize, problem.stochastic, answer, gradient)


class Arena:
    """What `Algorithm.start` and `Algorithm.generation` work in. Drivers make it.

    Attributes:
        domain: The box, in flat search coordinates.
    """

    def __init__(self, world: World, tally: Tally, key: jax.Array, start: jax.Array | None = None) -> None:
        self.domain = world.space.domain()
        self._world, self._tally, self._key, self._start = world, tally, key, start
        self._batches = 0

    @property
    def budget(self) -> jax.Array:
        """The evaluations that the whole run may make, as a float."""
        return self._tally.budget.astype(self.domain.dtype)

    @property
    def remaining(self) -> jax.Array:
        """The evaluations left at this moment, as a float."""
        return (self._tally.budget - self._tally.nfev).astype(self.domain.dtype)

    @property
    def spent(self) -> jax.Array:
        """The share of the budget used at this moment, from 0 to 1."""
        return self._tally.nfev.astype(self.domain.dtype) / self.budget

    def evaluate(self, x: jax.Array, live: Any = None) -> Points:
        """Evaluate the rows of `x` where `live` is true (by default all), as far as the budget allows.

        A stray point is evaluated at the nearest place in the box. The user's `x0` replaces the first row of
        a run's first batch, so go on with the points that come back. Call this directly, not inside `vmap`,
        `scan` or `cond`: ask/tell pauses the algorithm here. For a loop, see `Algorithm.stages`.
        """
        return self._evaluate(x, live)[0]

    def _evaluate(self, x: jax.Array, live: Any = None) -> tuple[Points, Outcome]:
        if x.ndim != 2 or x.shape[1] != self.domain.dim:
            raise ValueError(f"evaluate takes points of shape (n, {self.domain.dim}), not {x.shape}")
        x = jnp.asarray(x, self.domain.dtype)
        if self._start is not None and self._batches == 0:
            x = x.at[0].set(self._start)
        live = admit(self._tally, np.ones(len(x), bool) if live is None else live)
        x, live, outcome = self._world.answer(Request(x, live, self._noise_keys(len(x))))
        self._tally, scores = record(self._tally, x, live, outcome, self.domain, self._world.maximize)
        self._batches += 1
        return Points(x, scores, live), outcome

    def _finish_if(self, converged: jax.Array) -> None:
        """End the run here, by giving up the rest of the budget."""
        self._tally = self._tally._replace(budget=jnp.where(converged, self._tally.nfev, self._tally.budget))

    def _noise_keys(self, count: int) -> jax.Array | None:
        if not self._world.stochastic:
            return None
        key = jax.random.fold_in(self._key, np.uint32(_NOISE_TAG + self._batches))
        return jax.random.split(standard_key(key), count)
