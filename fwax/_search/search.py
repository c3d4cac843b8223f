"""One algorithm's run as Python drives it: the pure optimizer's state, and the batch that is being evaluated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, source_for, traits
from fwax._algorithms.interface.arena import Batch
from fwax._algorithms.interface.progress import evaluated, record
from fwax._base.programs import bounded_jit, jitted
from fwax._base.pytrees import Static
from fwax._base.types import Array, Numbers, PyTree
from fwax._problems.outcomes import Outcome, OutcomeShape, fitted
from fwax._problems.problem import Problem
from fwax._problems.task import Task
from fwax._runs import pausing
from fwax._runs.generations import RunState, advance, after_generation, start, with_budget
from fwax._runs.pausing import START, OptimizerState
from fwax._search.open_batch import OpenBatch

_GOLDEN = 0x9E3779B9


class Counts(NamedTuple):
    """What Python needs of a state after every batch, fetched in one piece."""

    done: int
    nfev: int
    nit: int
    budget: int


class Search:
    """Attributes:
    shape: How many values a point has. None until the first is told.
    """

    def __init__(self, algorithm: Algorithm, task: Task, state: OptimizerState, shape: OutcomeShape | None) -> None:
        self.algorithm, self.task, self.shape = algorithm, task, shape
        self._traits, self._dtype = traits(algorithm), task.space.dtype
        # Flattened once: taking these apart on every call would cost as much as a small generation.
        constants = jax.device_put((algorithm, replace(task, budget=None, target=None, x0=None), True, False))
        self._leaves, self._structure = jax.tree.flatten(constants[:2])
        self._yes, self._no = constants[2:]
        self._now: tuple[OptimizerState, OpenBatch | None, Counts]
        self._tell = jitted(_tell, self._structure, ("structure",))
        self._move(state)

    @classmethod
    def begin(cls, algorithm: Algorithm, task: Task, key: jax.Array, earlier: RunState | None = None) -> "Search":
        """A search before its first batch. It goes on from the counters, best point and history of `earlier`."""
        if earlier is not None:
            earlier = with_budget(earlier._replace(swarm=None), task.budget)
        state, inside = _open(algorithm, task, key, earlier)
        search = cls(algorithm, task, state, None)
        search._now = state, search._opened(state, inside), search._now[2]
        return search

    @property
    def state(self) -> OptimizerState:
        return self._now[0]

    @property
    def batch(self) -> OpenBatch:
        if self._now[1] is None:
            self._now = self._next(self.state, None)
        assert self._now[1] is not None
        return self._now[1]

    @batch.setter
    def batch(self, batch: OpenBatch) -> None:
        self._now = self._now[0], batch, self._now[2]

    @property
    def batch_if_open(self) -> OpenBatch | None:
        """None between two chunks of compiled generations."""
        return self._now[1]

    @property
    def counts(self) -> Counts:
        """They leave out the open batch."""
        return self._now[2]

    @property
    def nfev(self) -> int:
        _, batch, counts = self._now
        return counts.nfev + (0 if batch is None else batch.nfev)

    @property
    def at_first_batch(self) -> bool:
        return int(self.state.turn) == START and int(self.state.told_count) == 0

    def slots(self) -> int:
        """How many rows of the open batch the algorithm has, live or dead. The rest are padding."""
        state = self.state
        if state.room is None:
            return len(self.batch.x)
        layout = pausing.layout_of(self.algorithm, self.task, state, state.room)
        return layout.pauses[layout.first_pauses[int(state.turn) - START] + int(state.told_count)].rows

    def admit(self, outcome: Outcome) -> Outcome:
        """The outcome in the search's shape. The first with a value sets that shape; a later misfit is refused."""
        if not self._traits.models_constraints and outcome.violation is not None:
            outcome = outcome._replace(constraints=None, equalities=None)
        shape, mine = OutcomeShape.of(outcome), self.shape
        if shape == mine:
            return outcome
        has_values = not np.isnan(outcome.fun).all()
        if self._traits.several_objectives and not shape.objectives:
            shape = shape._replace(objectives=mine.objectives if mine else (max(2, self.task.sign.size),))
        if has_values and self.task.sign.ndim and shape.objectives != self.task.sign.shape:
            raise ValueError(f"maximize has {self.task.sign.size} flags, but a point has {shape.objectives[0]} values")
        if mine is not None and (not has_values or self._has_values()):
            if has_values and shape.objectives != mine.objectives:
                count, before = shape.objectives[0], mine.objectives[0]
                raise ValueError(f"the objective returned {count} values, after {before} at earlier points")
            shape = mine._replace(constrained=mine.constrained or shape.constrained)
        self.shape = shape
        return fitted(outcome, shape, self._dtype)

    def tell(self, rows: np.ndarray, outcome: Outcome, x: np.ndarray | None = None) -> None:
        """Give values for some rows of the open batch, or for other points `x` that take their places."""
        outcome = self.admit(outcome)
        assert self.shape is not None
        self.batch = self.batch.with_values(rows, outcome, self.shape, self._dtype, x)

    def note(self, x: np.ndarray, outcome: Outcome) -> None:
        """Count points that have no place in a batch, and keep the best. The algorithm does not learn of them."""
        outcome, (state, batch, _) = self.admit(outcome), self._now
        outcome = Outcome(outcome.fun, outcome.violation, skipped=outcome.skipped)
        run = state.run._replace(swarm=None)
        for row in range(len(x)):
            run = _note(self.task, run, x[row : row + 1], outcome.take(slice(row, row + 1)))
        state = replace(state, run=run._replace(swarm=state.run.swarm))
        self._now = state, batch, _counts_of(state)

    def close_batch(self) -> None:
        """Hand the open batch to the algorithm, with rows that have no value as dead."""
        self._now = self._next(self.state, self.batch)

    def snapshot(self) -> RunState:
        """The run as if it ended now, so that every value so far counts."""
        state, batch, _ = self._now
        if batch is not None and batch.outcome is not None:
            state = self._next(state, batch)[0]
        return _with_told(self.task, state) if int(state.told_count) else state.run

    def spare_batch(self, number: int) -> OpenBatch:
        """The open batch as the algorithm would have made it with another key."""
        words = np.asarray(self.state.key_words) + np.uint32(_GOLDEN * (number + 1) % 2**32)
        state = replace(self.state, key_words=words)
        if not self.at_first_batch:
            return self._next(state, None)[1]
        return self._opened(*_open(self.algorithm, self.task, state.key, state.run._replace(swarm=None)))

    def restore(self, told: Sequence[OpenBatch], batch: OpenBatch | None) -> None:
        """Put back the current turn's finished batches, and the open one. Their `x` are as the algorithm made them."""
        state = self._laid_out(self.state) if told else self.state
        if told and state.room is not None:
            layout, places = pausing.layout_of(self.algorithm, self.task, state, state.room), list(state.told)
            first = layout.first_pauses[int(state.turn) - START]
            for pause, each in zip(layout.pauses[first:], told, strict=False):
                assert pause.place is not None and each.outcome is not None
                done = evaluated(self.task, each.x, each.told, fitted(each.outcome, state.room, self._dtype))
                places[pause.place] = pausing.kept(self.algorithm, done)
            state = replace(state, told=tuple(places), told_count=np.int32(len(told)))
        if batch is not None:
            state = replace(state, batch=Batch(batch.x, batch.wanted, batch.keys))
            batch = batch._replace(x=np.asarray(_inside(self.task, batch.x)))
        self._now = state, batch, _counts_of(state)

    def extend(self, budget: int, target: float | None, since: RunState | None = None) -> None:
        """Go on to another budget and target, and from the counters, best point and history of `since`."""
        state, batch, counts = self._now
        run = with_budget((state.run if since is None else since)._replace(swarm=state.run.swarm), budget)
        goal = self._dtype.type(0 if target is None else self.task.sign.flat[0] * target)
        progress = run.progress._replace(goal=goal, has_goal=np.bool_(target is not None))
        self.task = replace(self.task, budget=budget, target=target)
        self._move(replace(state, run=run._replace(progress=progress)))
        if batch is not None and not counts.done:
            self._now = self.state, batch, self.counts._replace(done=False)

    def run_compiled(self, problem: Problem, program: str, shape: OutcomeShape, generations: int) -> None:
        """Run the start, or some generations, with a JAX objective inside the same program as the algorithm."""
        state, self.shape = self.state, shape if self._traits.models_constraints else OutcomeShape(*shape[:2])
        run = state.run._replace(swarm=None) if int(state.turn) == START else state.run
        inputs = self.algorithm, replace(self.task, budget=None, target=None), state.key, problem
        run = _generations(*inputs, run, np.int32(generations), Static(program))
        self._move(replace(state, run=run, turn=np.int32(0), told=(), told_count=np.int32(0), room=None))

    def _move(self, state: OptimizerState) -> None:
        """Take a state whose batch is still to be made."""
        between = int(state.turn) == 0 and int(state.told_count) == 0
        state = replace(state, done=np.bool_(between and jax.device_get(state.run.progress).done))
        self._now = state, None, _counts_of(state)

    def _has_values(self) -> bool:
        state, batch, _ = self._now
        in_batch = batch is not None and batch.outcome is not None and not np.isnan(batch.outcome.fun).all()
        return bool(in_batch or np.isfinite(np.asarray(state.run.progress.fun)))

    def _laid_out(self, state: OptimizerState) -> OptimizerState:
        self.shape = self.shape or OutcomeShape((max(2, self.task.sign.size),) * self._traits.several_objectives)
        return state if state.room == self.shape else pausing.laid_out(self.algorithm, self.task, state, self.shape)

    def _next(self, state: OptimizerState, batch: OpenBatch | None) -> tuple[OptimizerState, OpenBatch, Counts]:
        """The state after a batch; or with none, the same state with its batch made anew."""
        state = self._laid_out(state)
        assert self.shape is not None
        size = len(state.batch.live)
        if batch is None or batch.outcome is None:
            given: PyTree = np.zeros(size, bool), self.shape.blank(size, self._dtype), None, None
        else:
            given = batch.told, fitted(batch.outcome, self.shape, self._dtype), batch.foreign, batch.foreign_x
            if len(batch.told) != size:
                given = jax.tree.map(lambda table: pausing.resized(table, (size, *table.shape[1:])), given)
                given[0][len(batch.told) :] = False
        # One program serves with and without skipped rows.
        live, outcome, foreign, foreign_x = given
        marks = live.astype(np.int8) if outcome.skipped is None else live * (1 + outcome.skipped.astype(np.int8))
        has_values = self._no if batch is None else self._yes
        state, inside, counts = self._tell(
            self._leaves, state, marks, outcome[:4], foreign, foreign_x, has_values, structure=self._structure
        )
        return state, self._opened(state, inside), Counts(*np.asarray(counts).tolist())

    def _opened(self, state: OptimizerState, inside: jax.Array) -> OpenBatch:
        _, live, keys = state.batch
        return OpenBatch.of(np.asarray(inside), None if keys is None else np.asarray(keys), np.asarray(live))


def _counts_of(state: OptimizerState) -> Counts:
    progress, told = jax.device_get((state.run.progress, state.told))
    in_turn = sum(np.count_nonzero(batch.live & ~batch.outcome.skipped) for batch in told)
    return Counts(int(state.done), int(progress.nfev + in_turn), int(progress.nit), int(progress.budget))


@bounded_jit
def _open(algorithm: Algorithm, task: Task, key: jax.Array, earlier: RunState | None) -> PyTree:
    state = pausing.opened(algorithm, task, key, earlier)
    return state, task.space.domain().clip(state.batch.x)


def _tell(
    leaves: list[Array],
    state: OptimizerState,
    marks: jax.Array,
    values: tuple[Array | None, ...],
    foreign: jax.Array | None,
    foreign_x: Numbers,
    has_values: jax.Array,
    *,
    structure: PyTree,
) -> tuple[OptimizerState, jax.Array, jax.Array]:
    """`marks` are 0 for a dead row, 1 for one that counts and 2 for one that is skipped."""
    algorithm, task = structure.unflatten(leaves)
    x = state.batch.x if foreign is None else jnp.where(foreign[:, None], foreign_x, state.batch.x)
    batch = evaluated(task, x, marks > 0, Outcome(*values, marks == 2), foreign)  # type: ignore[call-arg]
    state = pausing.tell(algorithm, task, state, batch, has_values)
    progress = state.run.progress
    counts = jnp.stack([state.done.astype(np.int32), state.nfev, progress.nit, progress.budget])
    return state, task.space.domain().clip(state.batch.x), counts


@bounded_jit
def _inside(task: Task, x: jax.Array) -> jax.Array:
    return task.space.domain().clip(x)


@bounded_jit
def _note(task: Task, run: RunState, x: jax.Array, outcome: Outcome) -> RunState:
    outcome = jax.tree.map(lambda table: table if table.dtype == bool else table.astype(x.dtype), outcome)
    return after_generation(run, None, record(run.progress, evaluated(task, x, np.ones(1, bool), outcome), task))


@bounded_jit
def _with_told(task: Task, state: OptimizerState) -> RunState:
    return state.run._replace(progress=pausing.progress_now(task, state))


@bounded_jit
def _generations(
    algorithm: Algorithm,
    task: Task,
    key: jax.Array,
    problem: Problem,
    run: RunState,
    count: jax.Array,
    _program: Static,
) -> RunState:
    source = source_for(algorithm, problem)
    if run.swarm is None:
        return start(algorithm, key, task, source, run)
    return advance(algorithm, key, task, source, run, count)
