"""The base class of all algorithms, and the one definition of how a generation is run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import changes
from fwax._algorithms.interface.arena import Arena, Source, UsersPoints, on_the_spot, progress_of
from fwax._algorithms.interface.fits import with_errors
from fwax._algorithms.interface.noise import with_retests
from fwax._algorithms.interface.procedure import Answer, Procedure, Stage
from fwax._algorithms.interface.progress import Progress, no_progress, without_best_value
from fwax._algorithms.interface.seeded_noise import with_seeded_retests
from fwax._algorithms.interface.state import State, progress_in
from fwax._algorithms.interface.window import with_window
from fwax._base.checks import MAX_BUDGET, usual_budget, warn
from fwax._base.memory import require_memory
from fwax._base.pytrees import choose, is_traced
from fwax._base.seeded import rows_at_once
from fwax._base.settings import Settings, are_within_limits, option
from fwax._base.stream import fast_key, typed_key
from fwax._base.tangents import without_derivatives
from fwax._base.types import Array, Point, PyTree, Scalar
from fwax._problems.domain import Domain
from fwax._problems.problem import Problem, has_equality, task_of
from fwax._problems.task import Task
from fwax._problems.tracing import problem_jit
from fwax._problems.variables import coordinate_of

Carry = tuple[PyTree, Progress]  # a swarm, and the progress that goes with it
# A batch is held a few times over: as drawn, as decoded, and inside the objective.
_COPIES_OF_A_BATCH = 4
_SEEDED_COPIES = 12  # of one point, besides a chunk of sparks
USUAL_CONFIRM = 3


class Traits(NamedTuple):
    """What the code that runs an algorithm must know about it.

    Attributes:
        several_objectives: It takes a row of values per point, and answers with a front.
        models_constraints: It reads each constraint's own value, not only the violation.
        learns_from_any_point: Any row of any batch may come back as another point, such as a late result.
        needs_box: Its steps are shares of the box's width, so with a `scale` it is shown a `window`.
        needs_budget: Its rules follow the share of the budget that is spent.
        revision: Raised when its rules or its swarm change, so that stored runs of the old one are told apart.
    """

    several_objectives: bool = False
    models_constraints: bool = False
    learns_from_any_point: bool = False
    needs_box: bool = True
    needs_budget: bool = False
    revision: int = 1


class Algorithm(Settings):
    """A frozen pytree of settings with pure `init` and `step`. Subclass it to write a variant.

    A subclass declares its settings as annotated class attributes. Those typed `float` are leaves, which
    `vmap` can sweep; all others are static. It defines `start` and `generation`, and then works everywhere.

    Args:
        rng: "fast" for fwax's counter-based stream, or "jax" for the generator of the key that is passed in.

    Example:
        >>> problem, algorithm = fwax.Problem(jnp.sum, [(0, 1)] * 2), fwax.BBFWA(sparks=10)
        >>> state = algorithm.init(jax.random.key(0), problem, budget=100)
        >>> state, info = algorithm.step(jax.random.key(1), state, problem)
        >>> int(state.nfev)
        11
    """

    _traits: ClassVar[Traits] = Traits()

    rng: str = option("fast", ("fast", "jax"))

    def start(self, key: jax.Array, arena: Arena) -> PyTree:
        """Evaluate the first points, and return the swarm: any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define start(key, arena)")

    def generation(self, key: jax.Array, swarm: PyTree, arena: Arena) -> tuple[PyTree, PyTree]:
        """Return the next swarm, with unchanged shapes and dtypes, and a report such as `Info` or None."""
        raise NotImplementedError(f"{type(self).__name__} must define generation(key, swarm, arena)")

    def stages(self) -> tuple[Stage, ...]:
        """The parts of a generation. Override this if it evaluates in a loop; `step` reports the last part."""
        return (Stage(self.generation),)

    def reevaluate(self, key: jax.Array, swarm: PyTree, arena: Arena) -> PyTree:
        """The swarm after the objective has changed; `refresh` calls this.

        By default all the `operators.Points` in the swarm are evaluated again. If a value has changed, the amplitude
        of a `Swarm` rises to at least 0.001. Override this if yours holds values in another form.
        """
        return changes.evaluated_again(swarm, arena)

    def init(
        self,
        key: jax.Array,
        problem: Problem,
        budget: Scalar,
        *,
        x0: Point = None,
        target: Scalar | None = None,
        confirm: int | None = None,
        optima: int | None = None,
        points: Point = None,
    ) -> State:
        """Evaluate the first points, `x0` and `points` among them, of a run that ends at `budget` or at `target`.

        The budget may be `np.inf`, unless the algorithm follows a schedule. `points` are as for `step`, and `confirm`
        and `optima` as for `minimize`.
        """
        task = task_to_run(self, problem, countable_budget(self, budget), target, x0, confirm, optima)
        return _init(self, typed_key(key), problem, task, _positions(problem, points))

    def step(self, key: jax.Array, state: State, problem: Problem, *, points: Point = None) -> tuple[State, PyTree]:
        """Run one generation, and return the new state and the generation's `Info`.

        Args:
            points: Your own, shaped like the bounds with a leading axis. All are evaluated, at the budget's cost, in
                place of as many of the algorithm's. If its batch has fewer rows, it is shown the best. A point outside
                the bounds is refused; under `jit` it is moved to the nearest place inside, and NaN to the lower bound.
        """
        return _step(self, typed_key(key), state, problem, _positions(problem, points))

    def refresh(self, state: State, problem: Problem) -> State:
        """Go on with an objective that has changed: drop all values, and evaluate again the points that are kept.

        That counts against the budget. Once the budget is spent, this changes nothing.
        """
        return _refresh(self, state, problem)

    def _answer(self, swarm: PyTree, progress: Progress) -> Answer:
        return Answer(progress.position, progress.fun, progress.violation, converged=progress.converged)

    def _knows_optima(self, task: Task) -> bool:
        """Whether it keeps an archive of optima for this task, and shows that to `note_optima`."""
        return False

    def _centre(self, swarm: PyTree, domain: Domain) -> jax.Array | None:
        """Where the algorithm believes the optimum to be, if it has a better guess under noise than its best sparks."""
        return None

    def _is_seeded(self, task: Task) -> bool:
        """Whether it moves one firework, its `_centre`, and its batches are `Seeded`."""
        return False

    def _has_few_calls(self, task: Task) -> bool:
        """Whether it would search in another way, since this task's budget of costly calls is small."""
        return False

    def _suited_batch(self, task: Task, is_held: bool) -> int | None:
        """The batch for this task's budget and the present device, if it depends on them. It may be held whole."""
        return None

    def _least_evaluations(self, fullest: int) -> int:
        """The fewest that a generation makes, if its largest batch has `fullest` rows over all its repeats."""
        return fullest

    def _numbers_held(self, dim: int) -> int:
        """Roughly the size of the largest array in a generation."""
        settings = (getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return dim * max((value for value in settings if type(value) is int), default=1)


def traits(algorithm: Algorithm) -> Traits:
    return algorithm._traits


def revision(algorithm: Algorithm) -> int:
    return algorithm._traits.revision


def answer(algorithm: Algorithm, task: Task, swarm: PyTree, progress: Progress) -> Answer:
    return _procedure(algorithm, task).answer(swarm, progress)


def centre_of(algorithm: Algorithm, task: Task, swarm: PyTree) -> jax.Array | None:
    return _procedure(algorithm, task).centre(swarm, task.space.domain())


def is_seeded(algorithm: Algorithm, task: Task) -> bool:
    return algorithm._is_seeded(task)


def least_evaluations(algorithm: Algorithm, fullest: int) -> int:
    return max(1, algorithm._least_evaluations(fullest))


def run_bytes(algorithm: Algorithm, task: Task) -> int:
    """Roughly the memory that one compiled run needs."""
    space = task.space
    if algorithm._is_seeded(task):
        rows = min(algorithm._numbers_held(space.dim) // space.dim, rows_at_once(space.dim))
        return (_COPIES_OF_A_BATCH * rows + _SEEDED_COPIES) * space.dim * space.dtype.itemsize
    return _COPIES_OF_A_BATCH * algorithm._numbers_held(space.dim) * space.dtype.itemsize


def paying_per_point(algorithm: Algorithm, task: Task) -> Task:
    """The task of a run in which only the live rows are evaluated. Its budget must be a number."""
    return dataclasses.replace(task, pays_per_point=True, few_calls=algorithm._has_few_calls(task))


def accepted_task(algorithm: Algorithm, task: Task, needs_x0: bool = True, holds_batch: bool = True) -> Task:
    """The task with its batch's size, if this algorithm can take it on."""
    task = dataclasses.replace(task, batch_size=task.batch_size or algorithm._suited_batch(task, holds_batch))
    name, several = type(algorithm).__name__, algorithm._traits.several_objectives
    what = f"a batch of {algorithm!r} on {task.space.dim:,} variables"
    require_memory(run_bytes(algorithm, task), what, "use fewer sparks or fewer variables")
    if isinstance(task.maximize, tuple) and not several:
        raise ValueError(f"maximize must be True or False for one objective, not {list(task.maximize)}")
    if task.space.is_open and task.x0 is None and needs_x0:
        _, place = coordinate_of(np.asarray(task.space.open_sides().any(axis=0)))
        raise ValueError(f"bounds{place} are not finite, so the search needs x0 to start from; give it, or limits")
    if task.space.is_open and task.scale is None and algorithm._traits.needs_box:
        others = "" if several else '; the default, "shaped", and GuidedDescent need neither'
        raise ValueError(f"{name} needs a box or a scale: give finite bounds, or the size of the first steps{others}")
    if task.residuals and several:
        raise ValueError(f"residuals=True makes one objective, and {name} is for several; leave out one of the two")
    if task.noisy and several:
        raise ValueError("noisy=True is for one objective; for several, average some calls inside the objective")
    for keyword in [keyword for keyword in ("confirm", "optima") if getattr(task, keyword) is not None]:
        if task.noisy or task.stochastic:
            raise ValueError(f"{keyword} needs a deterministic objective, since noise hides whether a search converged")
        if not algorithm._knows_optima(task):
            raise ValueError(
                f"{keyword} needs an algorithm that can tell when a search has converged, and {name} cannot here; use "
                "the default, or for very many variables fwax.ShapedFWA(kinds=[fwax.kinds.Gaussian()])"
            )
    if is_traced(algorithm):
        faults = jnp.zeros(3, bool) if task.fault is None else task.fault
        task = dataclasses.replace(
            task, fault=faults | (np.array([False, False, True]) & ~are_within_limits(algorithm))
        )
    return _with_noise(algorithm, task)


def _with_noise(algorithm: Algorithm, task: Task) -> Task:
    """An objective that takes a key is taken to be noisy. A front cannot be retested."""
    is_noisy = task.stochastic and not algorithm._traits.several_objectives
    return dataclasses.replace(task, noisy=True) if is_noisy else task


def with_terms(algorithm: Algorithm, task: Task, budget: Scalar | None, target: Scalar | None, x0: Point) -> Task:
    """`Task.for_run`, where the budget may be left out. A fit that is told no end at all then ends once confirmed."""
    asks_nothing = all(term is None for term in (budget, target, task.confirm, task.optima))
    if asks_nothing and task.is_fit and algorithm._knows_optima(task):
        task = task.seeking(USUAL_CONFIRM, None)
    return task.for_run(usual_budget(task.space.dim) if budget is None else budget, target, x0)


def task_to_run(
    algorithm: Algorithm,
    problem: Problem,
    budget: Scalar | None,
    target: Scalar | None,
    x0: Point,
    confirm: int | None = None,
    optima: int | None = None,
) -> Task:
    """The task of a run at the pure level, if this algorithm can take it on."""
    task = task_of(problem).seeking(confirm, optima)
    task = accepted_task(algorithm, with_terms(algorithm, task, budget, target, x0), holds_batch=False)
    mind_equalities(algorithm, has_equality(problem))
    return task


def countable_budget(algorithm: Algorithm, budget: Scalar) -> Scalar:
    """In a loop of the user's own, the budget may be infinite. It is then the most that the counter can hold."""
    if is_traced(budget) or not np.array_equal(budget, np.inf):
        return budget
    if algorithm._traits.needs_budget:
        raise ValueError(f"{type(algorithm).__name__} follows a schedule over its budget, so budget must be finite")
    return MAX_BUDGET


def mind_equalities(algorithm: Algorithm, are_given: bool) -> None:
    if are_given and not algorithm._traits.models_constraints:
        warn(
            f"{type(algorithm).__name__} cannot follow an equality, and may end anywhere on it or off it. Solve the "
            "equality for one variable, or use the default algorithm for one objective"
        )


def source_for(algorithm: Algorithm, problem: Problem) -> Source:
    return on_the_spot(problem, algorithm._traits.several_objectives)


def stream_key(algorithm: Algorithm, key: jax.Array) -> jax.Array:
    """The user's key, as a key of the generator that the algorithm is set to."""
    return fast_key(key) if algorithm.rng == "fast" else key


def _procedure(algorithm: Algorithm, task: Task) -> Procedure:
    """The algorithm inside the wrappers that the task needs."""

    def reevaluate(key: jax.Array, swarm: PyTree, arena: Arena) -> PyTree:
        """The best point so far is evaluated again too, unless the swarm holds it."""
        best = progress_of(arena).position[None]
        swarm = algorithm.reevaluate(key, swarm, arena)
        held = [jnp.any(kept.live & jnp.all(kept.x == best, axis=-1)) for kept in changes.points_in(swarm)]
        arena.evaluate(best, ~jnp.array(held, bool).any(keepdims=True))
        return swarm

    procedure = Procedure(algorithm.start, algorithm.stages(), reevaluate, algorithm._answer, algorithm._centre)
    if algorithm._traits.needs_box and task.scale is not None:
        procedure = with_window(procedure)
    if task.noisy:
        procedure = (with_seeded_retests if algorithm._is_seeded(task) else with_retests)(procedure)
    return with_errors(procedure) if task.is_fit else procedure


def _in_arena(algorithm: Algorithm, task: Task, arena: Arena, call: Callable[[Procedure], PyTree]) -> Carry:
    """What `call` makes with the algorithm's procedure, and the progress in the arena that it works in."""
    in_precision = jax.tree.map(lambda leaf: jnp.asarray(leaf, arena.domain.dtype), algorithm)
    try:
        return call(_procedure(in_precision, task)), progress_of(arena)
    except NotImplementedError as error:  # a few of JAX's samplers, such as `poisson`, take only JAX's own generator
        if algorithm.rng == "fast":
            error.args = (f"{error}. If a sampler needs JAX's own generator, pass rng='jax' to the algorithm",)
        raise


def run_start(algorithm: Algorithm, key: jax.Array, task: Task, source: Source, progress: Progress) -> Carry:
    arena = Arena(task, source, progress, key, opens_run=True)
    swarm, progress = _in_arena(algorithm, task, arena, lambda procedure: procedure.start(key, arena))
    # Weakly typed leaves would make the second step compile again.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), swarm), progress


def run_turn(
    algorithm: Algorithm, key: jax.Array, task: Task, source: Source, stage: int, carry: Carry, turn: Array
) -> tuple[Carry, PyTree]:
    """Run one stage once. `turn` counts such runs within the generation, and `key` is the generation's."""
    key, (swarm, progress) = jax.random.fold_in(key, turn), carry
    arena = Arena(task, source, progress, key, opens_run=False)
    (swarm, info), progress = _in_arena(
        algorithm, task, arena, lambda procedure: procedure.stages[stage].function(key, swarm, arena)
    )
    return (swarm, progress), info


def run_generation(
    algorithm: Algorithm, key: jax.Array, task: Task, source: Source, swarm: PyTree, progress: Progress
) -> tuple[PyTree, Progress, PyTree]:
    first_turn, info = 0, None
    for stage, (_, repeats) in enumerate(algorithm.stages()):
        take_turn = functools.partial(run_turn, algorithm, key, task, source, stage)
        (swarm, progress), info = _in_turns(take_turn, (swarm, progress), first_turn, repeats)
        first_turn += repeats
    return swarm, progress._replace(nit=progress.nit + 1), info


def _in_turns(take_turn: Callable[..., PyTree], carry: PyTree, first: int, repeats: int) -> tuple[PyTree, PyTree]:
    """A scan over the turns' numbers. It counts them as it goes, since a table of them costs a GPU a kernel."""
    if repeats == 1:
        return take_turn(carry, np.uint32(first))

    def counting(pair: tuple[PyTree, jax.Array], _: None) -> tuple[tuple[PyTree, jax.Array], PyTree]:
        carry, info = take_turn(pair[0], pair[1].astype(np.uint32) + np.uint32(first))
        return (carry, pair[1] + 1), info

    (carry, _), info = jax.lax.scan(counting, (carry, jnp.int32(0)), length=repeats)
    return carry, info


def _positions(problem: Problem, points: Point) -> Array | None:
    x = None if points is None else task_of(problem).space.encode_batch(points)[0]
    return x if x is not None and len(x) else None


def _source_with(algorithm: Algorithm, problem: Problem, x: jax.Array | None, progress: Progress) -> Source:
    return source_for(algorithm, problem)._replace(users_points=None if x is None else UsersPoints(x, progress.nfev))


def _state_of(task: Task, swarm: PyTree, progress: Progress) -> State:
    return State(swarm, task.space.decode_variables(progress.position), progress)


@problem_jit
@without_derivatives
def _init(algorithm: Algorithm, key: jax.Array, problem: Problem, task: Task, x: jax.Array | None) -> State:
    key, progress = stream_key(algorithm, key), no_progress(task)
    return _state_of(task, *run_start(algorithm, key, task, _source_with(algorithm, problem, x, progress), progress))


@problem_jit
@without_derivatives
def _step(
    algorithm: Algorithm, key: jax.Array, state: State, problem: Problem, x: jax.Array | None
) -> tuple[State, PyTree]:
    key, task, before = stream_key(algorithm, key), _with_noise(algorithm, task_of(problem)), progress_in(state)
    source = _source_with(algorithm, problem, x, before)
    swarm, progress, info = run_generation(algorithm, key, task, source, state.swarm, before)
    swarm = swarm if x is None else changes.after_move(swarm, task, before.position, progress.position)
    return choose(state.done, state, _state_of(task, swarm, progress)), info


@problem_jit
@without_derivatives
def _refresh(algorithm: Algorithm, state: State, problem: Problem) -> State:
    task, before = _with_noise(algorithm, task_of(problem)), progress_in(state)
    key = stream_key(algorithm, jax.random.fold_in(jax.random.key(0), before.nfev))
    arena = Arena(task, source_for(algorithm, problem), without_best_value(before, task), key, opens_run=False)
    after = _in_arena(algorithm, task, arena, lambda procedure: procedure.reevaluate(key, state.swarm, arena))
    return choose(before.nfev >= before.budget, state, _state_of(task, *after))
