"""The base class of all algorithms, and the one definition of how a generation is run."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.arena import Arena, World, compiled_world
from fwax._algorithms.interface.settings import Settings, option
from fwax._algorithms.interface.state import State
from fwax._algorithms.interface.tally import Tally, Terms, new_tally
from fwax._base.checks import checked_budget, real_number
from fwax._base.memory import require_memory
from fwax._base.programs import bounded_jit
from fwax._base.pytrees import choose
from fwax._base.stream import fast_key, typed_key
from fwax._problems.problem import Problem, checked_problem
from fwax._problems.space import Space

# A batch is held a few times over: as drawn, as decoded, and inside the objective.
_COPIES_OF_A_BATCH = 4


class Stage(NamedTuple):
    """A part of a generation, `function(key, swarm, arena) -> (swarm, info)`, run `repeats` times in a scan."""

    function: Callable[[jax.Array, Any, Arena], tuple[Any, Any]]
    repeats: int = 1


class Algorithm(Settings):
    """A frozen pytree of settings with pure `init` and `step`. Subclass it to write a variant.

    A subclass declares its settings as annotated class attributes. Those typed `float` are leaves, which
    `vmap` can sweep; all others are static. It defines `start` and `generation`, and then works in every driver.

    Args:
        rng: "fast" for fwax's counter-based stream, or "jax" for the generator of the key that is passed in.

    Example:
        >>> problem, algorithm = fwax.Problem(jnp.sum, [(0, 1)] * 2), fwax.BBFWA(sparks=10)
        >>> state = algorithm.init(jax.random.key(0), problem, budget=100)
        >>> state, info = algorithm.step(jax.random.key(1), state, problem)
        >>> int(state.nfev)
        11
    """

    _several_objectives: ClassVar[bool] = False

    rng: str = option("fast", ("fast", "jax"))

    def start(self, key: jax.Array, arena: Arena) -> Any:
        """Evaluate the first points, and return the swarm: any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define start(key, arena)")

    def generation(self, key: jax.Array, swarm: Any, arena: Arena) -> tuple[Any, Any]:
        """Return the next swarm, with unchanged shapes and dtypes, and a report such as `Info` or None."""
        raise NotImplementedError(f"{type(self).__name__} must define generation(key, swarm, arena)")

    def stages(self) -> tuple[Stage, ...]:
        """The parts of a generation. Override this if it evaluates in a loop; `step` reports the last part."""
        return (Stage(self.generation),)

    def init(self, key: jax.Array, problem: Problem, budget: Any, *, x0: Any = None, target: Any = None) -> State:
        """Evaluate the first points, `x0` among them, of a run that ends at `budget` or at `target`."""
        terms = checked_terms(self, checked_problem(problem)._space, budget, target, x0)
        return _init(self, typed_key(key), problem, terms)

    def step(self, key: jax.Array, state: State, problem: Problem) -> tuple[State, Any]:
        """Run one generation, and return the new state and the generation's `Info`."""
        return _step(self, typed_key(key), state, problem)

    def _answer(self, swarm: Any, tally: Tally) -> tuple[Any, Any, Any]:
        """The position, value and violation that a result reports."""
        return tally.position, tally.fun, tally.violation

    def _numbers_held(self, dim: int) -> int:
        """Roughly the size of the largest array in a generation."""
        settings = (getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return dim * max((value for value in settings if type(value) is int), default=1)


def run_bytes(algorithm: Algorithm, space: Space) -> int:
    """Roughly the memory that one run needs."""
    return _COPIES_OF_A_BATCH * algorithm._numbers_held(space.dim) * space.dtype.itemsize


def checked_terms(algorithm: Algorithm, space: Space, budget: Any, target: Any, x0: Any) -> Terms:
    what = f"a batch of {algorithm!r} on {space.dim:,} variables"
    require_memory(run_bytes(algorithm, space), what, "use fewer sparks or fewer variables")
    return Terms(
        checked_budget(budget),
        None if target is None else real_number("target", target),
        None if x0 is None else space.encode(x0),
    )


def stream_key(algorithm: Algorithm, key: jax.Array) -> jax.Array:
    """The user's key, as a key of the generator that the algorithm is set to."""
    return fast_key(key) if algorithm.rng == "fast" else key


def _in_precision(algorithm: Algorithm, world: World) -> Algorithm:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, world.space.dtype), algorithm)


def run_start(algorithm: Algorithm, key: jax.Array, world: World, terms: Terms) -> tuple[Any, Tally]:
    arena = Arena(world, new_tally(terms, world.space.domain(), world.maximize), key, terms.start)
    swarm = _in_precision(algorithm, world).start(key, arena)
    # Weakly typed leaves would make the second step compile again.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), swarm), arena._tally


def run_turn(
    algorithm: Algorithm, key: jax.Array, world: World, stage: int, turn: Any, swarm: Any, tally: Tally
) -> tuple[Any, Tally, Any]:
    """Run one stage once. `turn` counts such runs within the generation, and `key` is the generation's."""
    key = jax.random.fold_in(key, turn)
    arena = Arena(world, tally, key)
    swarm, info = _in_precision(algorithm, world).stages()[stage].function(key, swarm, arena)
    return swarm, arena._tally, info


def run_generation(
    algorithm: Algorithm, key: jax.Array, world: World, swarm: Any, tally: Tally
) -> tuple[Any, Tally, Any]:
    first_turn, info = 0, None
    for stage, (_, repeats) in enumerate(algorithm.stages()):

        def take_turn(carry: tuple[Any, Tally], turn: Any, stage: int = stage) -> tuple[tuple[Any, Tally], Any]:
            swarm, tally, info = run_turn(algorithm, key, world, stage, turn, *carry)
            return (swarm, tally), info

        turns = np.arange(first_turn, first_turn + repeats, dtype=np.uint32)
        if repeats == 1:
            (swarm, tally), info = take_turn((swarm, tally), turns[0])
        else:
            (swarm, tally), info = jax.lax.scan(take_turn, (swarm, tally), turns)
        first_turn += repeats
    return swarm, tally._replace(nit=tally.nit + 1), info


@bounded_jit
def _init(algorithm: Algorithm, key: jax.Array, problem: Problem, terms: Terms) -> State:
    world = compiled_world(problem, algorithm._several_objectives)
    swarm, tally = run_start(algorithm, stream_key(algorithm, key), world, terms)
    return State(swarm, world.space.decode(tally.position), tally)


@bounded_jit
def _step(algorithm: Algorithm, key: jax.Array, state: State, problem: Problem) -> tuple[State, Any]:
    world = compiled_world(problem, algorithm._several_objectives)
    swarm, tally, info = run_generation(algorithm, stream_key(algorithm, key), world, state.swarm, state._tally)
    return choose(state.done, state, State(swarm, world.space.decode(tally.position), tally)), info
