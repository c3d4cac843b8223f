"""A pure ask and tell, for those who own the loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import (
    Algorithm,
    accepted_task,
    centre_of,
    countable_budget,
    is_seeded,
    least_evaluations,
    mind_equalities,
    traits,
    with_terms,
)
from fwax._algorithms.interface.changes import after_move
from fwax._algorithms.interface.fits import most_reserved
from fwax._algorithms.interface.progress import Evaluated, evaluated, no_progress
from fwax._algorithms.interface.retest import most_shared_batches
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._algorithms.shaped import ShapedFWA
from fwax._base.branches import when
from fwax._base.checks import whole_number
from fwax._base.programs import bounded_jit
from fwax._base.pytrees import choose, is_traced
from fwax._base.stream import threefry_key, typed_key
from fwax._base.tangents import without_derivatives
from fwax._base.types import Array, Bounds, DType, Numbers, Point, Scalar
from fwax._problems.constraints import told_outcome
from fwax._problems.outcomes import Outcome, OutcomeShape
from fwax._problems.residuals import changed_count
from fwax._problems.task import Task, make_task
from fwax._runs import pausing
from fwax._runs.generations import RunState, after_generation, with_budget
from fwax._runs.pausing import OptimizerState
from fwax._runs.result import Result, Status, in_users_order, result_of

# A scan's carry cannot grow, so a state keeps room for this many constraints unless their number is given.
_USUAL_CONSTRAINTS = 16
# It keeps room for this many equalities.
_USUAL_EQUALITIES = 8
# Under noise, the last retest cuts at most so many batches short.
_SHORT_BATCHES = 4


class Replaced(NamedTuple):
    """The `rows` of a batch in which other positions `x` were evaluated, and which of those lie in the space."""

    rows: Array
    x: Array
    is_inside: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Optimizer:
    """The pure functions that `fwax.optimizer` returns, and the number of `asks` that its budget takes.

    Attributes:
        room: The most values per point that a state has room for.
        declared: The numbers of constraints and equalities that `tell` must get, where the user has given them.
    """

    algorithm: Algorithm
    task: Task
    room: OutcomeShape = field(metadata={"static": True})
    declared: tuple[int | None, int | None] = field(default=(None, None), metadata={"static": True})

    def init(self, key: jax.Array, x0: Point = None) -> OptimizerState:
        """The state before any evaluation. `x0` is the first point to be asked for."""
        task = accepted_task(self.algorithm, self.task.for_run(self.task.budget, self.task.target, x0))
        return _init(replace(self, task=task), typed_key(key))

    def ask(self, state: OptimizerState) -> tuple[Point, jax.Array]:
        """The next points, shaped like the bounds with a leading axis, and a mask of the rows that count."""
        return self.task.space.in_order(_points(self.task, state.batch.x)), jnp.asarray(state.batch.live)

    def keys(self, state: OptimizerState) -> jax.Array:
        """With `stochastic`, a JAX key for each row of `ask`. They are the keys that `run` would give the objective."""
        if state.batch.keys is None:
            raise ValueError('keys: pass stochastic=True or stochastic="shared" to fwax.optimizer')
        return threefry_key(state.batch.keys)

    def tell(
        self,
        state: OptimizerState,
        values: Numbers,
        constraints: Numbers = None,
        equalities: Numbers = None,
        *,
        points: Point = None,
    ) -> OptimizerState:
        """The state after one value, or one row of values, for each row of `ask`. Dead rows are ignored.

        Args:
            constraints, equalities: For each row, numbers that must be at most 0, and within `tolerance` of 0.
            points: The rows that were really evaluated, if you repaired or replaced some of those asked. A row
                outside the bounds is refused; under `jit` it counts as a failed evaluation.
        """
        rows, several = len(state.batch.live), traits(self.algorithm).several_objectives
        in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((values, constraints, equalities)))
        xp = jnp if in_jax or is_traced(self.task) else np
        outcome = told_outcome(rows, values, constraints, equalities, several, self.task, xp)
        self._check_as_declared(OutcomeShape.of(outcome))
        mind_equalities(self.algorithm, outcome.equalities is not None)
        if not (self.room.equalities or traits(self.algorithm).models_constraints):
            outcome = outcome._replace(equalities=None)
        if self.task.is_fit and outcome.residuals is None and state.room and state.room.residuals:
            outcome = outcome._replace(residuals=np.full((rows, state.room.residuals), np.nan))
        outcome = as_needed(self.algorithm, jax.tree.map(lambda table: table.astype(self.task.space.dtype), outcome))
        replaced = None if points is None else self._replaced(state, points)
        # A state keeps the batch that it began with, whatever the budget is now.
        own = replace(self, task=replace(self.task, batch_size=self.task.batch_size and rows))
        return _tell(own, own._with_room(state, OutcomeShape.of(outcome)), outcome, replaced)

    def result(self, state: OptimizerState) -> Result:
        """The result so far. At the end it is what `run` gives with the same key, to rounding."""
        return in_users_order(_result(self, state), self.task)

    def centre(self, state: OptimizerState) -> Point:
        """The present estimate, shaped like `x0`: the firework that trains a network, or else the best point so far."""
        return self.task.space.in_order(_centre(self, state))

    @property
    def asks(self) -> int:
        """A number of asks that is enough to spend the budget: the length to give `lax.scan`."""
        budget, state = whole_number("budget", self.task.budget), jax.eval_shape(_init, self, jax.random.key(0))
        layout = layout_of(self, state)
        repeats = [stage.repeats for stage in self.algorithm.stages()]
        sizes = [[pause.rows for pause in layout.pauses if pause.stage == stage] for stage in range(len(repeats))]
        fullest = max(count * max(rows) for count, rows in zip(repeats, sizes, strict=True))
        each = sum(count * len(rows) for count, rows in zip(repeats, sizes, strict=True))
        opening = [pause.rows for pause in layout.pauses if pause.stage == pausing.START]
        least = 1 if _is_frugal(self.algorithm, self.task) else least_evaluations(self.algorithm, fullest)
        lost = _SHORT_BATCHES * self.task.noisy * min(least, max(map(max, sizes)))
        generations = -(-max(0, budget + lost - min(least, opening[0])) // least)
        # A fit's last points go one or two at a time at worst.
        extra = most_reserved(self.task.space.dim) * self.task.is_fit
        extra += most_shared_batches(budget, self.task)
        return min(budget, len(opening) + each * (generations + extra))

    def _replaced(self, state: OptimizerState, points: Point) -> Replaced:
        space, xp = self.task.space, jnp if is_traced(state, points, self.task) else np
        asked, told = (space.numbers_of_batch(each, xp) for each in (self.ask(state)[0], points))
        if len(told) != len(asked):
            raise ValueError(f"tell: got {len(told)} points for the {len(asked)} rows of ask")
        rows = (asked != told).any(axis=1) & xp.asarray(state.batch.live)
        return Replaced(rows, *space.encode_batch(points, rows))

    def _check_as_declared(self, shape: OutcomeShape) -> None:
        for name, declared in zip(("constraints", "equalities"), self.declared, strict=True):
            if declared not in (None, told := getattr(shape, name)):
                raise ValueError(
                    f"tell: got {told} {name} for each point, but fwax.optimizer was given {name}={declared}; "
                    f"tell that many as {name}=, or pass {name}={told} to fwax.optimizer"
                )

    def _with_room(self, state: OptimizerState, shape: OutcomeShape) -> OptimizerState:
        room = state.room or shape
        lacking = {
            "objectives": shape.objectives[0] if shape.objectives != room.objectives else 0,
            "constraints": shape.constraints if shape.constraints > room.constraints else 0,
            "equalities": shape.equalities if shape.equalities > room.equalities else 0,
            "residuals": shape.residuals if shape.residuals != room.residuals else 0,
        }
        if not any(lacking.values()):
            return state
        if lacking["residuals"] and room.residuals and not is_traced(state) and state.nfev:
            raise changed_count(room.residuals, shape.residuals)
        if is_traced(state) or state.nfev:
            needed = ", ".join(f"{name}={count}" for name, count in lacking.items() if count)
            raise ValueError(f"tell: the state was made for other numbers of values; pass {needed} to fwax.optimizer")
        return pausing.laid_out(self.algorithm, self.task, state, shape)


def optimizer(
    bounds: Bounds = None,
    algorithm: Algorithm | str = DEFAULT_ALGORITHM,
    budget: Scalar | None = None,
    *,
    x0: Point = None,
    scale: Numbers = None,
    target: Scalar | None = None,
    confirm: int | None = None,
    optima: int | None = None,
    stochastic: bool | str = False,
    noisy: bool = False,
    maximize: bool | Sequence[bool] = False,
    tolerance: Scalar | None = None,
    dtype: DType | None = None,
    objectives: int | None = None,
    constraints: int | None = None,
    equalities: int | None = None,
    residuals: bool | int = False,
) -> Optimizer:
    """Any algorithm as the pure functions `init`, `ask`, `tell` and `result`, for use under `jit`, `scan` and `vmap`.

    `ask` always gives the same shapes, so a small batch is padded with dead rows, which also lie in the box. The
    state has `done`, `nfev`, and the last batch's `batch_mean` and `batch_best`. Once it is done, no row is live and
    `tell` changes nothing, but an optimizer with a larger budget goes on from it. The other keywords are `minimize`'s,
    and `budget` may be `np.inf` unless the algorithm follows a schedule.

    Args:
        stochastic: Have `keys(state)` give a key for each row. "shared" says that your loop gives all the points of a
            batch one key or minibatch, so that a noisy run must measure its answer over many batches.
        objectives: How many values a point has, for an algorithm such as `ParetoFWA`. By default 2.
        constraints, equalities: How many entries `tell` must get of each. The default algorithm stores them, and
            keeps room for 16 and 8 unless told, or for none in a fit. With 0 its state is smallest.
        residuals: `tell` takes a row of residuals for each point. Under `jit` or `scan`, give their number for True.

    Example:
        >>> optimizer = fwax.optimizer([(-5, 5)] * 2, fwax.BBFWA(sparks=20), budget=3_000)
        >>> def step(state, _):
        ...     points, live = optimizer.ask(state)
        ...     return optimizer.tell(state, jnp.sum((points - 1) ** 2, axis=1)), None
        >>> state, _ = jax.lax.scan(step, optimizer.init(jax.random.key(0)), length=160)
        >>> bool(state.done), optimizer.result(state).x.round(2).tolist()
        (True, [1.0, 1.0])
    """
    algorithm = resolve(algorithm)
    residual_count = 0 if isinstance(residuals, bool | np.bool_) else whole_number("residuals", residuals)
    task = make_task(
        bounds, x0=x0, scale=scale, stochastic=stochastic, noisy=noisy, residuals=bool(residuals), maximize=maximize,
        tolerance=tolerance, dtype=dtype, constrained=bool(np.any(constraints) or np.any(equalities)),
    )  # fmt: skip
    task = replace(task, repeats_share_key=task.shares_key)
    budget = None if budget is None else countable_budget(algorithm, budget)
    task = accepted_task(
        algorithm, with_terms(algorithm, task.seeking(confirm, optima), budget, target, x0), needs_x0=False
    )
    several, models, *_ = traits(algorithm)
    if objectives not in (None, 1) and not several:
        raise ValueError(f"{type(algorithm).__name__} is for one objective; use fwax.ParetoFWA for {objectives}")
    constraints, equalities = (
        None if count is None else whole_number(name, count, least=0)
        for name, count in (("constraints", constraints), ("equalities", equalities))
    )
    room = OutcomeShape(
        (whole_number("objectives", objectives or max(2, task.sign.size), least=2),) if several else (),
        True,
        models * (_USUAL_CONSTRAINTS * (not task.is_fit) if constraints is None else constraints),
        models * _USUAL_EQUALITIES * (not task.is_fit) if equalities is None else equalities,
        residual_count * task.is_fit,
    )
    return Optimizer(algorithm, task, room, (constraints, equalities))


def _is_frugal(algorithm: Algorithm, task: Task) -> bool:
    """Whether it may ask for a single row of a batch."""
    if not isinstance(algorithm, ShapedFWA) or is_seeded(algorithm, task):
        return False
    return algorithm.batch_size is None if algorithm.frugal is None else algorithm.frugal


def as_needed(algorithm: Algorithm, outcome: Outcome) -> Outcome:
    """The outcome without each inequality's own value, unless the algorithm reads those."""
    return outcome if traits(algorithm).models_constraints else outcome._replace(constraints=None)


# The methods above are these functions between the user's variables and positions. `minimize` and `AskTell` keep
# their points as positions, so they call them directly.


def opened(optimizer: Optimizer, key: jax.Array, earlier: RunState | None = None) -> OptimizerState:
    """`init`, but not yet `laid_out`. It goes on from the counters, best point and history of an `earlier` run."""
    return pausing.opened(optimizer.algorithm, optimizer.task, key, earlier)


def layout_of(optimizer: Optimizer, state: OptimizerState) -> pausing.Layout:
    return pausing.layout_of(optimizer.algorithm, optimizer.task, state, optimizer.room)


def laid_out(optimizer: Optimizer, state: OptimizerState) -> OptimizerState:
    """The state with the shapes that `tell` takes and keeps."""
    return pausing.laid_out(optimizer.algorithm, optimizer.task, state, optimizer.room)


def told(
    optimizer: Optimizer,
    state: OptimizerState,
    outcome: Outcome,
    replaced: Replaced | None,
    asks_again: jax.Array | None = None,
) -> OptimizerState:
    """`tell`. If it `asks_again`, nothing is told and the batch is made anew, as after a change of budget or key."""
    algorithm, task, room = optimizer.algorithm, optimizer.task, state.room
    assert room is not None
    state = pausing.laid_out(algorithm, task, state, OutcomeShape.of(outcome))
    x, foreign = state.batch.x, None
    if replaced is not None:
        x, foreign = choose(replaced.rows, replaced.x, x), replaced.rows
        outcome = outcome._replace(fun=choose(foreign & ~replaced.is_inside, np.nan, outcome.fun))
    after = pausing.tell(algorithm, task, state, evaluated(task, x, state.batch.live, outcome, foreign), asks_again)
    if replaced is not None:
        bests = (pausing.progress_now(task, each).position for each in (state, after))
        swarm = after_move(after.run.swarm, task, *bests)
        after = after._replace(run=after.run._replace(swarm=choose(replaced.rows.any(), swarm, after.run.swarm)))
    return pausing.laid_out(algorithm, task, after, room)


def run_so_far(task: Task, state: OptimizerState) -> RunState:
    """The run that `result` reports, in which the batches of an unfinished turn count too."""
    return state.run._replace(progress=pausing.progress_now(task, state))


def told_in_turn(optimizer: Optimizer, state: OptimizerState) -> list[Evaluated]:
    """The batches that the current turn has been told, for a state that is not traced."""
    pauses = layout_of(optimizer, state).pauses_of(int(state.turn)) if state.told_count else []
    return [state.told[pause.place] for pause in pauses[: int(state.told_count)] if pause.place is not None]


def with_told_in_turn(optimizer: Optimizer, state: OptimizerState, batches: list[Evaluated]) -> OptimizerState:
    state = laid_out(optimizer, state)
    pairs = zip(layout_of(optimizer, state).pauses_of(int(state.turn)), batches, strict=False)
    given = {pause.place: pausing.kept(optimizer.algorithm, batch) for pause, batch in pairs}
    places = tuple(given.get(place, blank) for place, blank in enumerate(state.told))
    return state._replace(told=places, told_count=np.int32(len(batches)))


@bounded_jit
@without_derivatives
def _tell(optimizer: Optimizer, state: OptimizerState, outcome: Outcome, replaced: Replaced | None) -> OptimizerState:
    state, sign = _with_terms(state, optimizer.task), optimizer.task.sign.ravel()[0]
    values = outcome.fun.reshape(len(outcome.fun), -1)[:, 0]
    counts = state.batch.live & jnp.isfinite(values)
    average = jnp.where(counts, values / counts.sum(dtype=values.dtype), 0).sum()
    least = jnp.min(sign * values, where=counts, initial=np.inf)
    summary = jnp.where(counts.any(), average, sign * np.inf), sign * least
    mean, best = choose(state.done, (state.batch_mean, state.batch_best), summary)
    return told(optimizer, state, outcome, replaced)._replace(batch_mean=mean, batch_best=best)


def _with_terms(state: OptimizerState, task: Task) -> OptimizerState:
    """A state that another optimizer made goes on to this one's budget and target."""
    terms = no_progress(task)

    def extended(pair: tuple[RunState, Array]) -> tuple[RunState, Array]:
        return with_budget(pair[0], terms.budget, jnp), terms.budget

    run = state.run._replace(swarm=None)
    run, budget = when(state.budget != terms.budget, extended, (run, state.budget), is_cheap=True)
    progress = run.progress._replace(goal=terms.goal, has_goal=terms.has_goal)
    return state._replace(run=RunState(state.run.swarm, progress, run.history), budget=budget).with_done()


@bounded_jit
def _init(optimizer: Optimizer, key: jax.Array) -> OptimizerState:
    return laid_out(optimizer, opened(optimizer, key))


@bounded_jit
def _points(task: Task, x: jax.Array) -> Point:
    return task.space.decode_variables(task.space.domain().clip(x))


@bounded_jit
def _centre(optimizer: Optimizer, state: OptimizerState) -> Point:
    task, best = optimizer.task, run_so_far(optimizer.task, state).progress.position
    centre = centre_of(optimizer.algorithm, task, state.run.swarm)
    return _points(task, best if centre is None else jnp.where(state.turn == pausing.START, best, centre))


@bounded_jit
def _result(optimizer: Optimizer, state: OptimizerState) -> Result:
    progress = run_so_far(optimizer.task, state).progress
    result = result_of(optimizer.algorithm, optimizer.task, after_generation(state.run, state.run.swarm, progress))
    return replace(
        result, status=jnp.where((progress.nfev == 0) & ~progress.done, np.int32(Status.RUNNING), result.status)
    )
