"""The optimizer's `tell` as Python calls it, batch after batch. The state stays packed between the calls."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.packing import Packing
from fwax._base.programs import has_small_kernels, jitted
from fwax._base.types import Array
from fwax._problems.outcomes import Outcome
from fwax._runs.optimizer import Optimizer, OptimizerState, Replaced, laid_out, layout_of, told
from fwax._search.stepping.batch import OpenBatch

# A row's mark says that nothing at all is told, that the row has no value, that it has one, or one that cost no call.
_NOTHING, _DEAD, _CALLED, _SKIPPED = -1, 0, 1, 2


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
    packing: Packing
    arrays: list[Array]


class HostState:
    """An optimizer's state with its counts. One that comes from a program is unpacked only if it is read."""

    def __init__(self, state: OptimizerState | Packed, counts: Counts | None = None) -> None:
        self._given = state
        self.counts = counts or Counts.of(self.state)

    @functools.cached_property
    def state(self) -> OptimizerState:
        given = self._given
        return given if isinstance(given, OptimizerState) else given.packing.unpack(given.arrays, np)

    def packed_as(self, packing: Packing) -> list[Array] | None:
        return self._given.arrays if isinstance(self._given, Packed) and self._given.packing is packing else None


class Stepper:
    """Advances the states of one run, by one compiled call for each batch.

    Attributes:
        expects_foreign: It always uses the program that takes foreign rows, so as not to compile both kinds.
    """

    def __init__(self, optimizer: Optimizer, state: OptimizerState, expects_foreign: bool) -> None:
        self.optimizer, self.expects_foreign, task = optimizer, expects_foreign, optimizer.task
        self._rows, self._dtype = layout_of(optimizer, state).rows, task.space.dtype
        self._packing = Packing.of(laid_out(optimizer, state), always=True)
        constants = jax.tree.map(self._canonical, replace(optimizer, task=replace(task, budget=None, x0=None)))
        packing, unoptimised = Packing.of(constants, always=True), has_small_kernels(self._rows, task.space.dim)
        self._constants = jax.device_put(packing.pack(constants, np))
        self._program = jitted(_step, packing, self._packing, unoptimised=unoptimised)
        self._no_values = optimizer.room.blank(self._rows, self._dtype)

    def tell(self, now: HostState, batch: OpenBatch) -> tuple[HostState, OpenBatch]:
        """The state after a batch, and the next batch."""
        marks, outcome = batch.told.astype(np.int8), batch.outcome or self._no_values
        if outcome.skipped is not None:
            marks[batch.told & outcome.skipped] = _SKIPPED
        return self._step(now, marks, outcome._replace(skipped=None), batch.foreign, batch.foreign_x)

    def ask_again(self, now: HostState) -> tuple[HostState, OpenBatch]:
        """The same state, with its batch made anew."""
        return self._step(now, np.full(self._rows, _NOTHING, np.int8), self._no_values, None, None)

    def _step(
        self, now: HostState, marks: np.ndarray, outcome: Outcome, foreign: Array | None, foreign_x: Array | None
    ) -> tuple[HostState, OpenBatch]:
        if (arrays := now.packed_as(self._packing)) is None:
            arrays = self._packing.pack(laid_out(self.optimizer, now.state), np)
        if self.expects_foreign and foreign is None:
            foreign = np.zeros(len(marks), bool)
            foreign_x = np.zeros((len(marks), self.optimizer.task.space.dim), self._dtype)
        values = marks, outcome, foreign, foreign_x
        values = values if len(marks) == self._rows else jax.tree.map(self._padded, values)
        program = self._program
        if jax.config.jax_debug_nans:  # type: ignore[attr-defined]
            program = jax.debug_nans(False)(program)  # NaN stands for a missing value here
        arrays, report, inside, keys = program(self._constants, arrays, *values)
        report = np.asarray(report)
        *counts, rows = report[: -self._rows].tolist()
        keys = None if keys is None else np.asarray(keys)[:rows]
        batch = OpenBatch.of(np.asarray(inside)[:rows], keys, report[-self._rows :][:rows] > 0)
        return HostState(Packed(self._packing, arrays), Counts(*counts)), batch

    def _padded(self, table: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._rows, *table.shape[1:]), table.dtype)
        padded[: len(table)] = table
        return padded

    def _canonical(self, leaf: Array | float) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf if leaf.dtype == np.float32 and leaf.ndim else leaf.astype(self._dtype)


def _step(
    constants_packing: Packing,
    packing: Packing,
    constants: list[Array],
    arrays: list[Array],
    marks: jax.Array,
    outcome: Outcome,
    foreign: jax.Array | None,
    foreign_x: jax.Array | None,
) -> tuple[list[Array], jax.Array, jax.Array, jax.Array | None]:
    """Returns the state's arrays; its counts, the next batch's size and live rows; and that batch's points and keys."""
    optimizer, state = constants_packing.unpack(constants), packing.unpack(arrays)
    state = state._replace(batch=state.batch._replace(live=marks > _DEAD))
    replaced = None if foreign is None or foreign_x is None else Replaced(foreign, foreign_x, np.array(True))
    state = told(optimizer, state, outcome._replace(skipped=marks == _SKIPPED), replaced, marks[0] == _NOTHING)
    progress, (x, live, keys), rows = state.run.progress, state.batch, layout_of(optimizer, state).rows_asked(state)
    counts = [state.done.astype(np.int32), state.nfev, progress.nit, progress.budget, state.turn, state.told_count]
    report = jnp.append(jnp.stack([*counts, rows]), live.astype(np.int32))
    return packing.pack(state), report, optimizer.task.space.domain().clip(x), keys
