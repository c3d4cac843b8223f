"""The pure optimizer's `tell` as Python calls it, batch after batch.

Python knows which pause a run is at, so each pause gets a program of its own with no branch in it, compiled when it
is first reached. The state stays packed between calls.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.progress import evaluated
from fwax._base.packing import Packing
from fwax._base.programs import has_small_kernels, jitted
from fwax._base.types import Array, Numbers
from fwax._problems.outcomes import Outcome, OutcomeShape
from fwax._problems.task import Task
from fwax._runs import pausing
from fwax._runs.pausing import START, OptimizerState, Pause
from fwax._search.stepping.batch import OpenBatch

_NO_VALUES, _DEAD, _COUNTS, _SKIPPED = -1, 0, 1, 2


class Counts(NamedTuple):
    """What Python needs of a state after every batch. They leave out the open batch."""

    done: int
    nfev: int
    nit: int
    budget: int
    turn: int
    told: int

    @classmethod
    def of(cls, state: OptimizerState) -> "Counts":
        progress, told = jax.device_get((state.run.progress, state.told))
        nfev = progress.nfev + sum(np.count_nonzero(batch.live & ~batch.outcome.skipped) for batch in told)
        return cls(*map(int, (state.done, nfev, progress.nit, progress.budget, state.turn, state.told_count)))


class Packed(NamedTuple):
    """`x0` stays outside, so that runs with and without one share the programs that follow the start."""

    packing: Packing
    arrays: list[Array]
    x0: Array | None


class Held:
    """A state with its counts. One that comes from a program is unpacked only if it is read."""

    def __init__(self, state: OptimizerState | Packed, counts: Counts | None = None) -> None:
        self._given = state
        self.counts = counts or Counts.of(self.state)

    @functools.cached_property
    def state(self) -> OptimizerState:
        given = self._given
        if isinstance(given, OptimizerState):
            return given
        return replace(given.packing.unpack(given.arrays, np), x0=given.x0)

    def packed_as(self, packing: Packing) -> list[Array] | None:
        return self._given.arrays if isinstance(self._given, Packed) and self._given.packing is packing else None


class Stepper:
    """Advances the states of one run, whose points have values of the given shape.

    Attributes:
        expects_foreign: It always uses the programs that take foreign rows, so as not to compile both kinds.
    """

    def __init__(
        self, algorithm: Algorithm, task: Task, state: OptimizerState, shape: OutcomeShape, expects_foreign: bool
    ) -> None:
        self.shape, self._algorithm, self._task, self._dtype = shape, algorithm, task, task.space.dtype
        self.layout = pausing.layout_of(algorithm, task, state, shape)
        self._x0, self.expects_foreign = state.x0, expects_foreign
        self._packing = Packing.of(self._laid_out(state))
        constants = jax.tree.map(self._canonical, (algorithm, replace(task, budget=None, x0=None)))
        self._constants_packing = Packing.of(constants)
        self._constants = jax.device_put(self._constants_packing.pack(constants, np))
        self._programs: dict[tuple[int, int | None], Callable[..., Numbers]] = {}

    def tell(self, held: Held, batch: OpenBatch) -> tuple[Held, OpenBatch | None]:
        """The state after a batch, and the next batch. The one that follows the start is left to `propose`."""
        turn, told, firsts = held.counts.turn, held.counts.told, self.layout.first_pauses
        number = firsts[turn - START] + told
        following: int | None = number + 1
        if self.layout.pauses[number].place is None:
            following = None if turn == START else firsts[(turn + 1) % (len(firsts) + START) - START]
        outcome = batch.outcome or self.shape.blank(len(batch.told), self._dtype)
        marks = batch.told.astype(np.int8)
        if outcome.skipped is not None:
            marks[batch.told & outcome.skipped] = _SKIPPED
        return self._step(number, following, held, marks, outcome, batch.foreign, batch.foreign_x)

    def propose(self, held: Held) -> tuple[Held, OpenBatch | None]:
        """The same state, with its batch made anew. A program that leads to that pause serves for this too."""
        number = self.layout.first_pauses[held.counts.turn - START] + held.counts.told
        before = len(self.layout.pauses) - 1 if number == self.layout.first_pauses[1] else number - 1
        rows = self.layout.pauses[before].rows
        marks = np.full(max(rows, 1), _NO_VALUES, np.int8)
        return self._step(before, number, held, marks, self.shape.blank(len(marks), self._dtype), None, None)

    def _step(
        self, number: int, following: int | None, held: Held, marks: np.ndarray, outcome: Outcome, *foreign: Numbers
    ) -> tuple[Held, OpenBatch | None]:
        if (program := self._programs.get((number, following))) is None:
            pauses = self.layout.pauses[number], None if following is None else self.layout.pauses[following]
            hasty = has_small_kernels(self.layout.rows, self._task.space.dim)
            program = jitted(_step, self._constants_packing, self._packing, *pauses, hasty=hasty)
            self._programs[number, following] = program
        if (arrays := held.packed_as(self._packing)) is None:
            arrays = self._packing.pack(self._laid_out(held.state), np)
        x0 = self._x0 if self.layout.pauses[number].stage == START else None
        if self.expects_foreign and foreign[0] is None:
            foreign = np.zeros(len(marks), bool), np.zeros((len(marks), self._task.space.dim), self._dtype)
        if jax.config.jax_debug_nans:  # type: ignore[attr-defined]
            program = jax.debug_nans(False)(program)  # NaN stands for a missing value here
        changed, report, inside, keys = program(
            self._constants, arrays, x0, marks, outcome._replace(skipped=None), *foreign
        )
        arrays = [old if new is None else new for old, new in zip(arrays, changed, strict=True)]
        report, size = np.asarray(report), len(Counts._fields)
        held = Held(Packed(self._packing, arrays, self._x0), Counts(*report[:size].tolist()))
        if following is None:
            return held, None
        return held, OpenBatch.of(np.asarray(inside), None if keys is None else np.asarray(keys), report[size:] > 0)

    def _laid_out(self, state: OptimizerState) -> OptimizerState:
        return replace(pausing.laid_out(self._algorithm, self._task, state, self.shape), x0=None)

    def _canonical(self, leaf: Numbers) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf if leaf.dtype == np.float32 and leaf.ndim else leaf.astype(self._dtype)


def _step(
    constants_packing: Packing,
    packing: Packing,
    pause: Pause,
    following: Pause | None,
    constants: list[Array],
    arrays: list[Array],
    x0: jax.Array | None,
    marks: jax.Array,
    outcome: Outcome,
    foreign: Numbers,
    foreign_x: Numbers,
) -> tuple[list[Array | None], jax.Array, jax.Array | None, jax.Array | None]:
    """Returns the state's arrays, None for those that stay as they are; its counts; and the next batch."""

    def changed(state: OptimizerState) -> list[Array | None]:
        return [
            None if new is old else new for old, new in zip(arrays, packing.pack(replace(state, x0=None)), strict=True)
        ]

    (algorithm, task), state = constants_packing.unpack(constants), replace(packing.unpack(arrays), x0=x0)
    x = state.batch.x[: len(marks)]
    x = x if foreign is None else jnp.where(foreign[:, None], foreign_x, x)
    batch = evaluated(task, x, marks > _DEAD, outcome._replace(skipped=marks == _SKIPPED), foreign)
    absorb = functools.partial(pausing.absorb, algorithm, task, pause, batch=batch)
    state = (
        absorb(state) if following is None else jax.lax.cond(marks[0] == _NO_VALUES, lambda state: state, absorb, state)
    )
    state, progress = pausing.with_done(state), state.run.progress
    counts = jnp.stack(
        [state.done.astype(np.int32), state.nfev, progress.nit, progress.budget, state.turn, state.told_count]
    )
    if following is None:
        return changed(state), counts, None, None
    state = pausing.propose(algorithm, task, following, state)
    x, live, keys = jax.tree.map(lambda table: table[: max(1, following.rows)], state.batch)
    return changed(state), jnp.append(counts, live.astype(np.int32)), task.space.domain().clip(x), keys
