"""Pauses an algorithm at each of its evaluations, although it is written as one straight function.

A run is a series of turns: the start, and then each stage of each generation. A turn is replayed from its beginning
with the batches told so far. At the first batch without values the trace is cut short, and that batch is the one to
ask for. XLA drops the work that the told batches made needless.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, run_turn, traits
from fwax._algorithms.interface.arena import Batch, Source
from fwax._algorithms.interface.feasibility import judged_anew
from fwax._algorithms.interface.progress import Evaluated, Progress, evaluated, record
from fwax._base.pytrees import choose, is_traced
from fwax._base.types import Array, Numbers, PyTree
from fwax._problems.outcomes import Outcome, OutcomeShape
from fwax._problems.task import Task
from fwax._runs.generations import RunState, after_generation, before_start, generation_key, start

START = -1


class OptimizerState(NamedTuple):
    """A run that waits for the values of `batch`. Users read `done`, `nfev`, `batch_mean` and `batch_best`.

    It holds only tuples, dicts and arrays, which every serializer takes.

    Attributes:
        key_words: The run's key, as plain numbers.
        run: The run as the current turn found it.
        turn: `START`, or the turn's number within its generation.
        told, told_count: A place for every batch that does not end its turn, and how many this turn has filled.
        budget: That of the `Optimizer` that last advanced it. The run's own falls if it ends early.
        batch_mean, batch_best: Of the finite values that `Optimizer.tell` last got, or else the worst infinity.
        static: Its one key, which JAX does not trace, is the name of the key's generator and the `room`.
    """

    key_words: Numbers
    x0: Numbers
    run: RunState
    turn: Numbers
    told: tuple[Evaluated, ...]
    told_count: Numbers
    batch: Batch
    done: Numbers
    budget: Array
    batch_mean: Array
    batch_best: Array
    static: dict[tuple[PyTree, OutcomeShape | None], None]

    @property
    def generator(self) -> PyTree:
        return next(iter(self.static))[0]

    @property
    def room(self) -> OutcomeShape | None:
        """The most values per point that the arrays have room for. None until they are laid out."""
        return next(iter(self.static))[1]

    def with_room(self, room: OutcomeShape | None) -> "OptimizerState":
        return self._replace(static={(self.generator, room): None})

    @property
    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(self.key_words, impl=self.generator)

    @property
    def nfev(self) -> jax.Array:
        """Evaluations so far."""
        return sum((batch.nfev for batch in self.told), self.run.progress.nfev)

    def with_done(self) -> "OptimizerState":
        """A run ends between two generations only."""
        return self._replace(done=(self.turn == 0) & (self.told_count == 0) & self.run.progress.done)


class Pause(NamedTuple):
    """One call of `arena.evaluate`: the `nth` of a stage or of the start. `place` is its own in `told`."""

    stage: int
    nth: int
    rows: int
    place: int | None


class Layout(NamedTuple):
    """What tracing an algorithm shows: its swarm's shapes, its pauses in order, and the first pause of each turn."""

    swarm: PyTree
    pauses: tuple[Pause, ...]
    first_pauses: tuple[int, ...]

    @property
    def rows(self) -> int:
        return max(1, *(pause.rows for pause in self.pauses))

    def pause_number(self, state: OptimizerState) -> jax.Array:
        return jnp.asarray(self.first_pauses, np.int32)[state.turn - START] + state.told_count

    def rows_asked(self, state: OptimizerState) -> jax.Array:
        """The size of the state's batch without its padding."""
        return jnp.asarray([max(1, pause.rows) for pause in self.pauses], np.int32)[self.pause_number(state)]

    def pauses_of(self, turn: int) -> list[Pause]:
        """The list is empty for a turn that the algorithm does not have."""
        pauses = self.pauses[self.first_pauses[turn - START] :] if turn - START < len(self.first_pauses) else ()
        return [pause for pause in pauses if pause.stage == pauses[0].stage]

    def earlier(self, stage: int) -> list[int]:
        """The places in `told` of a stage's batches."""
        return [pause.place for pause in self.pauses if pause.stage == stage and pause.place is not None]


class _Unanswered(BaseException):
    """Not an Exception, so that it passes through any handler in an algorithm's code."""


def opened(algorithm: Algorithm, task: Task, key: jax.Array, earlier: RunState | None = None) -> OptimizerState:
    """The state that asks for the first batch. Nothing is laid out, as the number of values per point is unknown."""
    state = _first_state(task, jax.random.key_data(key), jax.random.key_impl(key))
    state = state if earlier is None else state._replace(run=earlier._replace(swarm=None))
    return state._replace(batch=_next_batch(algorithm, task, state, START, []))


def _first_state(task: Task, words: jax.Array, generator: PyTree) -> OptimizerState:
    run, zero, unknown = before_start(task), jnp.int32(0), jnp.full((), task.sign.ravel()[0] * np.inf, task.space.dtype)
    run = run._replace(progress=run.progress._replace(position=task.centre()))
    turn = zero + START, (), zero, _no_batch(task), zero > 0
    return OptimizerState(words, task.x0, run, *turn, run.progress.budget, unknown, unknown, {(generator, None): None})


def laid_out(algorithm: Algorithm, task: Task, state: OptimizerState, room: OutcomeShape) -> OptimizerState:
    """The state with the shapes that it keeps from here on. Arrays that it has are padded or cut to fit."""
    layout = layout_of(algorithm, task, state, room)
    told = tuple(_blank(algorithm, task, room, pause.rows) for pause in layout.pauses if pause.place is not None)
    if state.room is not None:
        told = jax.tree.map(lambda has, like: resized(has, like.shape), state.told, told)
    if state.run.swarm is None:
        swarm = jax.tree.map(_zeros, layout.swarm)
    elif len({*map(jax.tree.structure, (state.run.swarm, layout.swarm))}) > 1:  # a fit has learnt of constraints
        swarm, state = jax.tree.map(_zeros, layout.swarm), state._replace(turn=0 * state.turn + START)
    else:
        swarm = jax.tree.map(lambda has, like: resized(has, like.shape), state.run.swarm, layout.swarm)
    batch, known = _padded(state.batch, layout.rows), state.run.progress.tolerances
    tolerances = resized(np.zeros(0, task.space.dtype) if known is None else known, (room.equalities,))
    progress = state.run.progress._replace(tolerances=tolerances if task.adapts_tolerance and room.equalities else None)
    return state._replace(run=RunState(swarm, progress, state.run.history), told=told, batch=batch).with_room(room)


def tell(
    algorithm: Algorithm, task: Task, state: OptimizerState, batch: Evaluated, asks_again: jax.Array | None = None
) -> OptimizerState:
    """Take the values of the state's batch, unless it `asks_again`, and go on to the next batch with a live row."""
    layout = _layout_in(algorithm, task, state)
    absorbers: list[Callable[..., OptimizerState]]
    absorbers = [functools.partial(absorb, algorithm, task, pause) for pause in layout.pauses]
    proposers = [functools.partial(propose, algorithm, task, pause) for pause in layout.pauses[1:]]

    def one_pause(carry: tuple[OptimizerState, Numbers]) -> tuple[OptimizerState, Numbers]:
        state, is_first = carry
        nothing = state.batch.x, jnp.zeros_like(batch.live), _worst(batch.scores)
        x, live, scores = choose(is_first, (batch.x, batch.live, batch.scores), nothing)
        number, branches = layout.pause_number(state), absorbers
        if asks_again is not None:
            number, branches = jnp.where(is_first & asks_again, len(absorbers), number), [*absorbers, lambda s, _: s]
        state = jax.lax.switch(number, branches, state, batch._replace(x=x, live=live, scores=scores))
        return jax.lax.switch(layout.pause_number(state) - 1, proposers, state.with_done()), jnp.bool_(False)

    def goes_on(carry: tuple[OptimizerState, Numbers]) -> jax.Array:
        state, is_first = carry
        return ~state.done & (is_first | ~jnp.any(state.batch.live))

    return jax.lax.while_loop(goes_on, one_pause, (state, jnp.bool_(True)))[0]


def absorb(algorithm: Algorithm, task: Task, pause: Pause, state: OptimizerState, batch: Evaluated) -> OptimizerState:
    """Take a batch's values. If it is the last of its turn, run that turn to its end."""
    layout = _layout_in(algorithm, task, state)
    batch, told = jax.tree.map(lambda table: table[: pause.rows], batch), list(state.told)
    if pause.place is not None:
        told[pause.place] = kept(algorithm, batch)
        return state._replace(told=tuple(told), told_count=state.told_count + 1)

    places = layout.earlier(pause.stage)
    run = _replay(algorithm, task, state, pause.stage, [*(told[place] for place in places), batch])
    for place in places:
        told[place] = told[place]._replace(live=jnp.zeros_like(told[place].live), scores=_worst(told[place].scores))
    turn = state.turn + 1
    if pause.stage != START:
        closes = turn == len(layout.first_pauses) + START
        closed = after_generation(run, run.swarm, run.progress._replace(nit=run.progress.nit + 1))
        run, turn = RunState(run.swarm, *choose(closes, closed[1:], run[1:])), jnp.where(closes, 0, turn)
    return state._replace(run=run, turn=turn, told=tuple(told), told_count=jnp.zeros_like(turn))


def propose(algorithm: Algorithm, task: Task, pause: Pause, state: OptimizerState) -> OptimizerState:
    """The state with the batch that the algorithm asks for at this pause."""
    layout = _layout_in(algorithm, task, state)
    told = [state.told[place] for place in layout.earlier(pause.stage)[: pause.nth]]
    # Earlier points stay in the rows that this batch does not need, as its padding.
    before = state.batch._replace(live=jnp.zeros_like(state.batch.live))
    batch = _next_batch(algorithm, task, state, pause.stage, told)
    return state._replace(batch=jax.tree.map(_over_first_rows, before, batch))


def progress_now(task: Task, state: OptimizerState) -> Progress:
    """The progress, with the batches that this turn has been told."""
    return functools.reduce(
        lambda now, told: record(*judged_anew(now, told, task), task), state.told, state.run.progress
    )


def kept(algorithm: Algorithm, batch: Evaluated) -> Evaluated:
    """A batch as `told` holds it. Its structure must not depend on whether there are constraints."""
    outcome, rows, dtype = batch.outcome, len(batch.live), batch.x.dtype
    none = np.zeros((rows, 0), dtype) if traits(algorithm).models_constraints else None
    stand_ins = Outcome(None, np.zeros(rows, dtype), none, none, np.zeros(rows, bool), np.zeros((rows, 0), dtype))
    outcome = Outcome(*(stand_in if part is None else part for part, stand_in in zip(outcome, stand_ins, strict=True)))
    return batch._replace(outcome=outcome, foreign=np.zeros(rows, bool) if batch.foreign is None else batch.foreign)


def resized(array: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Cut an array to a shape, or pad it by repeating its edge."""
    if array.shape == shape:
        return array
    xp = jnp if isinstance(array, jax.core.Tracer) else np
    array = xp.asarray(array)[tuple(map(slice, shape))]
    widths = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
    return xp.pad(array, widths, "edge") if array.size else xp.zeros(shape, array.dtype)


def layout_of(algorithm: Algorithm, task: Task, state: OptimizerState, shape: OutcomeShape) -> Layout:
    inputs = algorithm, replace(task, budget=0, target=None, x0=None), state.key_words
    leaves, structure = jax.tree.flatten(inputs)
    leaf_shapes = tuple(np.shape(leaf) for leaf in leaves[:-1])
    return _layout(structure, leaf_shapes, state.key_words.shape, state.generator, shape, task.space.dtype)


def _layout_in(algorithm: Algorithm, task: Task, state: OptimizerState) -> Layout:
    assert state.room is not None
    return layout_of(algorithm, task, state, state.room)


@functools.lru_cache(maxsize=64)
def _layout(
    structure: PyTree,
    leaf_shapes: tuple[tuple[int, ...], ...],
    key_shape: tuple[int, ...],
    generator: PyTree,
    shape: OutcomeShape,
    dtype: np.dtype,
) -> Layout:
    pauses: list[Pause] = []
    first_pauses: list[int] = []

    def trace(algorithm: Algorithm, task: Task, words: jax.Array) -> PyTree:
        state = _first_state(task, words, generator).with_room(shape)
        for stage, repeats in [(START, 1), *enumerate(stage.repeats for stage in algorithm.stages())]:
            sizes: list[int] = []

            def note(batch: Batch, sizes: list[int] = sizes) -> Evaluated:
                sizes.append(len(batch.x))
                return evaluated(
                    task, batch.x, batch.live, jax.tree.map(jnp.zeros_like, shape.blank(len(batch.x), dtype))
                )

            state = state._replace(run=_turn(algorithm, task, state, stage, note))
            first_pauses.extend([len(pauses)] * repeats)
            for index, rows in enumerate(sizes or [0]):
                place = sum(pause.place is not None for pause in pauses) if index < len(sizes) - 1 else None
                pauses.append(Pause(stage, index, rows, place))
        return state.run.swarm

    leaves = [*(jax.ShapeDtypeStruct(each, dtype) for each in leaf_shapes), jax.ShapeDtypeStruct(key_shape, np.uint32)]
    swarm = jax.eval_shape(trace, *structure.unflatten(leaves))
    return Layout(swarm, tuple(pauses), tuple(first_pauses))


def _turn(
    algorithm: Algorithm, task: Task, state: OptimizerState, stage: int, evaluate: Callable[[Batch], Evaluated]
) -> RunState:
    task, source, run = replace(task, x0=state.x0), Source(evaluate), state.run
    if stage == START:
        return start(algorithm, state.key, task, source, run)
    key = generation_key(algorithm, state.key, run.progress)
    (swarm, progress), _ = run_turn(algorithm, key, task, source, stage, run[:2], state.turn.astype(np.uint32))
    return RunState(swarm, progress, run.history)


def _replay(algorithm: Algorithm, task: Task, state: OptimizerState, stage: int, told: Sequence[Evaluated]) -> RunState:
    answers = iter(told)

    def evaluate(batch: Batch) -> Evaluated:
        if (known := next(answers, None)) is None:
            raise _Unanswered(batch)
        if state.room and not state.room.constrained:
            known = known._replace(outcome=known.outcome._replace(violation=None))
        return known

    return _turn(algorithm, task, state, stage, evaluate)


def _next_batch(algorithm: Algorithm, task: Task, state: OptimizerState, stage: int, told: list[Evaluated]) -> Batch:
    try:
        _replay(algorithm, task, state, stage, told)
    except _Unanswered as pause:
        x, live, keys = pause.args[0]
        return Batch(x, live, None if keys is None else jax.random.key_data(keys))
    return _no_batch(task)


def _no_batch(task: Task) -> Batch:
    keys = np.zeros((1, 2), np.uint32) if task.stochastic else None
    return Batch(jnp.zeros((1, task.space.dim), task.space.dtype), np.zeros(1, bool), keys)


def _over_first_rows(table: jax.Array, rows: Array) -> Array:
    return rows if len(rows) == len(table) else jax.lax.dynamic_update_slice_in_dim(table, rows, 0, axis=0)


def _padded(batch: Batch, rows: int) -> Batch:
    x, live, keys = jax.tree.map(lambda table: resized(table, (rows, *table.shape[1:])), batch)
    return Batch(x, (live if is_traced(live) else np.asarray(live)) & (np.arange(rows) < len(batch.live)), keys)


def _blank(algorithm: Algorithm, task: Task, shape: OutcomeShape, rows: int) -> Evaluated:
    outcome = jax.tree.map(np.zeros_like, shape.blank(rows, task.space.dtype))
    x = np.zeros((rows, task.space.dim), task.space.dtype)
    return kept(algorithm, Evaluated(x, np.zeros(rows, bool), None, outcome, _worst(outcome.fun)))


def _worst(like: Numbers) -> Numbers:
    return np.full(like.shape, np.finfo(like.dtype).max, like.dtype)


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    return (jnp if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key) else np).zeros(like.shape, like.dtype)
