"""One algorithm's run as Python drives it: the pure optimizer's state, and the batch that is being evaluated."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, source_for, traits
from fwax._algorithms.interface.arena import Batch
from fwax._algorithms.interface.feasibility import judged_anew
from fwax._algorithms.interface.progress import Progress, evaluated, record
from fwax._base.programs import bounded_jit, has_small_kernels
from fwax._base.pytrees import Static
from fwax._base.types import PyTree
from fwax._evaluators.compilation import Program
from fwax._problems.outcomes import Outcome, OutcomeShape, in_shape
from fwax._problems.problem import Problem
from fwax._problems.residuals import changed_count
from fwax._problems.task import Task
from fwax._problems.tracing import problem_jit
from fwax._runs.generations import RunState, advance, after_generation, start, with_budget
from fwax._runs.optimizer import Optimizer, as_needed, layout_of, opened, run_so_far, with_told_in_turn
from fwax._runs.pausing import START, OptimizerState
from fwax._search.stepping.batch import OpenBatch
from fwax._search.stepping.stepper import Counts, HostState, Stepper

# Multiples of this number, 2**32 over the golden ratio, lie far apart.
_GOLDEN = 0x9E3779B9
# For a run of up to this many cheap evaluations, optimising the program takes longer than it saves.
_SHORT_RUN = 20_000
# Points that have no slot are counted this many at a time, so that one program serves.
_NOTED_AT_ONCE = 16


class Search:
    """A run that goes on a batch at a time, or some compiled generations at a time.

    Attributes:
        shape: That of one point's values. None until the first is told.
        has_notes: Whether its progress may count points that were in no batch.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        task: Task,
        state: OptimizerState,
        batch: OpenBatch | None = None,
        shape: OutcomeShape | None = None,
    ) -> None:
        self.algorithm, self.task, self.shape = algorithm, _shared(task), shape
        self._traits, self._dtype = traits(algorithm), task.space.dtype
        self.has_several_objectives = self._traits.several_objectives
        self.learns_from_any_point = self._traits.learns_from_any_point
        self._stepper: Stepper | None = None
        self._expects_foreign = False
        self.has_notes = bool(state.run.progress.nfev) or bool(state.run.progress.skipped)
        # One pair, replaced whole, so that an interruption never finds a state with another's batch.
        self._now: tuple[HostState, OpenBatch | None] = _on_host(state), batch

    @classmethod
    def begin(cls, algorithm: Algorithm, task: Task, key: jax.Array, earlier: RunState | None = None) -> "Search":
        """A search before its first batch. It goes on from the counters, best point and history of `earlier`."""
        if earlier is not None:
            earlier = with_budget(earlier._replace(swarm=None), task.budget)
        state, batch = _opened(algorithm, _shared(task), key, earlier)
        return cls(algorithm, task, state._replace(run=_aimed(state.run, task, task.target)), batch)

    @property
    def state(self) -> OptimizerState:
        return self._now[0].state

    @property
    def optimizer(self) -> Optimizer:
        """Until a value shows otherwise, points are taken to have no constraints."""
        shape = self.shape or OutcomeShape((max(2, self.task.sign.size),) * self._traits.several_objectives)
        return Optimizer(self.algorithm, self.task, shape)

    @property
    def counts(self) -> Counts:
        return self._now[0].counts

    @property
    def batch(self) -> OpenBatch | None:
        """None until `open_batch`, as between two chunks of compiled generations."""
        return self._now[1]

    @property
    def progress(self) -> Progress:
        """As of the last whole generation, with the points that were in no batch."""
        return self.state.run.progress

    @property
    def nfev(self) -> int:
        now, batch = self._now
        return now.counts.nfev + (0 if batch is None else batch.nfev)

    @property
    def at_first_batch(self) -> bool:
        return self.counts.turn == START and self.counts.told == 0

    def open_batch(self) -> OpenBatch:
        """The batch that waits for values. If there is none, the algorithm makes it."""
        if self._now[1] is None:
            self._now = self._steps().ask_again(self._now[0])
        assert self._now[1] is not None
        return self._now[1]

    def begin_again(self, x0: np.ndarray | None) -> None:
        """Make the first batch anew, from this start."""
        self.task, self._stepper = replace(self.task, x0=x0), None
        state, batch = _opened(self.algorithm, self.task, self.state.key, self.state.run._replace(swarm=None))
        self._now = _on_host(state), batch

    def expect_foreign(self) -> None:
        """Late results or known points are to come."""
        self._expects_foreign = self.learns_from_any_point

    def admit(self, outcome: Outcome) -> Outcome:
        """The outcome in the search's shape. The first with a value sets that shape; a later misfit is refused."""
        outcome = outcome if outcome.violation is None else as_needed(self.algorithm, outcome)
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
            if shape.residuals and mine.residuals not in (0, shape.residuals):
                raise changed_count(mine.residuals, shape.residuals)
            residuals = mine.residuals or shape.residuals
            shape = mine._replace(residuals=residuals, constrained=mine.constrained or shape.constrained)
        self.shape = shape
        return in_shape(outcome, shape, self._dtype)

    def tell(self, rows: np.ndarray, outcome: Outcome, x: np.ndarray | None = None) -> None:
        """Give values for some rows of the open batch, or for other points `x` that take their places."""
        outcome = self.admit(outcome)
        assert self.shape is not None
        self._now = self._now[0], self.open_batch().with_values(rows, outcome, self.shape, self._dtype, x)

    def note(self, x: np.ndarray, outcome: Outcome) -> None:
        """Count points that have no slot, one by one, and keep the best. The algorithm does not learn of them."""
        outcome, state, self.has_notes = self.admit(outcome), self.state, True
        outcome, run = outcome._replace(constraints=None, residuals=None), state.run._replace(swarm=None)
        for first in range(0, len(x), _NOTED_AT_ONCE):
            rows = np.minimum(first + np.arange(_NOTED_AT_ONCE), len(x) - 1)
            run = _note(self.task, run, x[rows], outcome.take(rows), np.int32(rows[-1] + 1 - first))
        state = state._replace(run=run._replace(swarm=state.run.swarm))
        # A better point reopens a run that had confirmed its answer.
        self._now = (_on_host(state), None) if self.counts.done else (HostState(state), self._now[1])
        self.expect_foreign()

    def close_batch(self) -> None:
        """Hand the open batch to the algorithm, with rows that have no value as dead."""
        batch = self.open_batch()
        self._now = self._told(self._now[0], batch)

    def snapshot(self) -> RunState:
        """The run as if it ended now, so that every value so far counts."""
        now, batch = self._now
        if batch is not None and batch.outcome is not None:
            now = self._told(now, batch)[0]
        return _run_so_far(self.task, now.state) if now.counts.told else now.state.run

    def spare_batch(self, number: int) -> OpenBatch:
        """The open batch as the algorithm would have made it with another key."""
        words = np.asarray(self.state.key_words) + np.uint32(_GOLDEN * (number + 1) % 2**32)
        state = self.state._replace(key_words=words)
        if self.at_first_batch:
            return _opened(self.algorithm, self.task, state.key, state.run._replace(swarm=None))[1]
        return self._steps().ask_again(HostState(state, self.counts))[1]

    def warm_up(self) -> None:
        """Compile the algorithm's program now, for points with one value and no constraints."""
        shape = self.shape
        self._steps().ask_again(self._now[0])
        self.shape = shape

    def restore(self, told: Sequence[OpenBatch], batch: OpenBatch | None) -> None:
        """Put back the current turn's finished batches, and the open one. Their `x` are as the algorithm made them."""
        state, optimizer = self.state, self.optimizer
        if told:
            outcomes = [(each, in_shape(each.outcome, optimizer.room, self._dtype)) for each in told if each.outcome]
            state = with_told_in_turn(optimizer, state, [evaluated(self.task, b.x, b.told, o) for b, o in outcomes])
        if batch is not None:
            state = state._replace(batch=Batch(batch.x, batch.wanted, batch.keys))
            batch = batch._replace(x=np.asarray(_inside(self.task, batch.x)))
        self._now = _on_host(state), batch

    def extend(self, budget: int, target: float | None, since: RunState | None = None) -> None:
        """Go on to another budget and target, and from the counters, best point and history of `since`."""
        state, batch = self.state, None if self.counts.done else self._now[1]
        run = with_budget((state.run if since is None else since)._replace(swarm=state.run.swarm), budget)
        self.task, state = replace(self.task, budget=budget), state._replace(run=_aimed(run, self.task, target))
        self._now = _on_host(state) if batch is None else HostState(state), batch
        if batch is not None and self.at_first_batch and not batch.wanted.any():
            self.begin_again(self.task.x0)

    def run_compiled(self, problem: Problem, program: Program, generations: int) -> None:
        """Run the start, or some generations, with a JAX objective inside the same program as the algorithm."""
        state = self.state
        self.shape = program.shape if self._traits.models_constraints else program.shape._replace(constraints=0)
        run = state.run._replace(swarm=None) if self.counts.turn == START else state.run
        inputs = self.algorithm, replace(self.task, budget=None), state.key, problem
        is_slight = program.is_light and self.task.budget <= _SHORT_RUN and self._has_small_kernels()
        compiled = _unoptimised_generations if is_slight else _optimised_generations
        run = compiled(*inputs, run, np.int32(generations), Static(program.digest))
        state = state._replace(run=run, turn=np.int32(0), told=(), told_count=np.int32(0)).with_room(None)
        self._now = _on_host(state), None

    def _has_small_kernels(self) -> bool:
        return has_small_kernels(layout_of(self.optimizer, self.state).rows, self.task.space.dim)

    def _has_values(self) -> bool:
        batch = self._now[1]
        in_batch = batch is not None and batch.outcome is not None and not np.isnan(batch.outcome.fun).all()
        return bool(in_batch or np.isfinite(np.asarray(self.progress.fun)))

    def _steps(self) -> Stepper:
        stepper = self._stepper
        if stepper is None or stepper.optimizer.room != self.shape or stepper.expects_foreign != self._expects_foreign:
            self._stepper = stepper = Stepper(self.optimizer, self.state, self._expects_foreign)
            self.shape = stepper.optimizer.room
        return stepper

    def _told(self, now: HostState, batch: OpenBatch) -> tuple[HostState, OpenBatch]:
        stepper = self._steps()
        if batch.outcome is not None and OutcomeShape.of(batch.outcome) != stepper.optimizer.room:
            batch = batch._replace(outcome=in_shape(batch.outcome, stepper.optimizer.room, self._dtype))
        return stepper.tell(now, batch)


def _aimed(run: RunState, task: Task, target: float | None) -> RunState:
    goal = task.space.dtype.type(0 if target is None else task.sign.flat[0] * target)
    return run._replace(progress=run.progress._replace(goal=goal, has_goal=np.bool_(target is not None)))


def _shared(task: Task) -> Task:
    """The run's progress holds the target. Without it and `maximize`, more runs share their compiled programs."""
    return replace(task.either_way(), target=None)


def _on_host(state: OptimizerState) -> HostState:
    """A state that was put together on the host."""
    on_host = state._replace(run=state.run._replace(progress=jax.device_get(state.run.progress)))
    return HostState(on_host._replace(turn=np.asarray(state.turn), told_count=np.asarray(state.told_count)).with_done())


def _opened(
    algorithm: Algorithm, task: Task, key: jax.Array, earlier: RunState | None
) -> tuple[OptimizerState, OpenBatch]:
    state, inside = _open(algorithm, task, key, earlier)
    live, keys = jax.device_get(state.batch[1:])
    return state, OpenBatch.of(np.asarray(inside), keys, live)


@bounded_jit
def _open(algorithm: Algorithm, task: Task, key: jax.Array, earlier: RunState | None) -> PyTree:
    state = opened(Optimizer(algorithm, task, OutcomeShape()), key, earlier)
    return state, task.space.domain().clip(state.batch.x)


@bounded_jit
def _inside(task: Task, x: jax.Array) -> jax.Array:
    return task.space.domain().clip(x)


@bounded_jit
def _note(task: Task, run: RunState, x: jax.Array, outcome: Outcome, count: jax.Array) -> RunState:
    def one(row: jax.Array, run: RunState) -> RunState:
        point, values = jax.tree.map(lambda table: table[row][None], (x, outcome))
        return after_generation(run, None, record(run.progress, evaluated(task, point, np.ones(1, bool), values), task))

    outcome = jax.tree.map(lambda table: table if table.dtype == bool else table.astype(x.dtype), outcome)
    progress, batch = judged_anew(run.progress, evaluated(task, x, np.ones(len(x), bool), outcome), task)
    outcome = batch.outcome
    return jax.lax.fori_loop(0, count, one, run._replace(progress=progress))


def _generations(
    algorithm: Algorithm, task: Task, key: jax.Array, problem: Problem, run: RunState, count: jax.Array, _digest: Static
) -> RunState:
    source = source_for(algorithm, problem)
    if run.swarm is None:
        return start(algorithm, key, task, source, run)
    return advance(algorithm, key, task, source, run, count)


_run_so_far = bounded_jit(run_so_far)
_optimised_generations = problem_jit(_generations)
_unoptimised_generations = problem_jit(_generations, unoptimised=True)
