"""A run between two generations, with its history, and the compiled loop that advances it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, run_generation, run_start, stream_key
from fwax._algorithms.interface.arena import Source
from fwax._algorithms.interface.progress import Progress, no_progress
from fwax._base.branches import in_any_run, in_this_run
from fwax._base.loops import while_in_blocks
from fwax._base.pytrees import choose
from fwax._base.types import Array, NumPyOrJax, PyTree, Scalar
from fwax._problems.task import Task

# Shares of the budget at which the history takes note. Cubes serve both log and linear plots.
_MARKS = (np.linspace(0, 1, 128) ** 3).astype(np.float32)
HISTORY_BYTES = 2 * _MARKS.nbytes  # at least
# An accelerator tests for a run's end once in so many turns. Fewer cost more waits, and more cost idle generations.
_TURNS_PER_TEST = 8


class History(NamedTuple):
    """The best value, and the evaluations made, when the run passed each mark."""

    fun: Array
    nfev: Array


class RunState(NamedTuple):
    """`swarm` means nothing until the algorithm's start has ended."""

    swarm: PyTree
    progress: Progress
    history: History


def before_start(task: Task) -> RunState:
    progress = no_progress(task)
    return RunState(None, progress, History(jnp.full(len(_MARKS), progress.fun), jnp.full(len(_MARKS), progress.nfev)))


def generation_key(algorithm: Algorithm, key: jax.Array, progress: Progress) -> jax.Array:
    """A key that depends on the generation's number alone, so that chunking and resuming change nothing."""
    return jax.random.fold_in(stream_key(algorithm, key), progress.nit.astype(np.uint32) + 1)


def open_marks(run: RunState) -> jax.Array:
    """Each place in the history follows the run until the run has passed its mark."""
    return jnp.asarray(run.history.nfev, np.float32) <= _MARKS * run.progress.budget.astype(np.float32)


def after_generation(run: RunState, swarm: PyTree, progress: Progress) -> RunState:
    following, (fun, nfev) = open_marks(run), run.history
    history = History(jnp.where(following, progress.fun, fun), jnp.where(following, progress.nfev, nfev))
    return RunState(swarm, progress, history)


def start(algorithm: Algorithm, key: jax.Array, task: Task, source: Source, run: RunState) -> RunState:
    """Start the algorithm. `run` is `before_start`, or an earlier algorithm's, whose counters and best point go on."""
    key = jax.random.fold_in(stream_key(algorithm, key), 0)
    return after_generation(run, *run_start(algorithm, key, task, source, run.progress))


def advance(
    algorithm: Algorithm, key: jax.Array, task: Task, source: Source, run: RunState, generations: Array | None = None
) -> RunState:
    """Run to the end, or for at most so many generations."""
    return advance_with_notes(algorithm, key, task, source, run, lambda *_: None, None, generations)[0]


def advance_with_notes(
    algorithm: Algorithm,
    key: jax.Array,
    task: Task,
    source: Source,
    run: RunState,
    take_note: Callable[[PyTree, RunState, PyTree], PyTree],
    notes: PyTree,
    generations: Array | None = None,
) -> tuple[RunState, PyTree]:
    """`advance`, in which `take_note(notes, the run before it, its info)` follows each generation.

    A run that has ended idles along with no live point, until its block of generations and all other runs of a `vmap`
    have ended. So its state is also kept aside. Of that copy, the compiler drops all that the caller does not read.
    """

    def has_ended(now: Progress) -> jax.Array:
        return now.done if generations is None else now.done | (now.nit - run.progress.nit >= generations)

    def step(swarm: PyTree, loop: _Loop, may_be_over: Array) -> tuple[PyTree, _Loop]:
        own_key = generation_key(algorithm, key, loop.progress)
        swarm, progress, info = run_generation(algorithm, own_key, task, source, swarm, loop.progress)
        rests = ~in_this_run(~loop.ended) | (may_be_over & loop.ended)
        after = swarm, progress, take_note(loop.notes, loop.kept, info)
        *kept, notes = choose(rests, (loop.kept.swarm, loop.kept.progress, loop.notes), after)
        return swarm, _Loop(progress, after_generation(loop.kept, *kept), notes, rests | has_ended(progress))

    # A caller who counts the generations may want just one, and must not pay for a block.
    block = -(-_TURNS_PER_TEST // sum(stage.repeats for stage in algorithm.stages())) if generations is None else 1
    first = _Loop(run.progress, run, notes, has_ended(run.progress))
    last = while_in_blocks(lambda loop: in_any_run(~loop.ended), step, run.swarm, first, block)
    return last.kept, last.notes


class _Loop(NamedTuple):
    """What `advance` carries besides the swarm. All runs of a `vmap` go on in step, and share `progress.nit`."""

    progress: Progress
    kept: RunState
    notes: PyTree
    ended: jax.Array


def with_budget(run: RunState, budget: Scalar, xp: NumPyOrJax = np) -> RunState:
    """The same run with another budget, and its history moved to that budget's marks."""
    progress, (fun, nfev) = jax.device_get(run[1:]) if xp is np else run[1:]
    fun, nfev = xp.append(fun, progress.fun), xp.append(nfev, progress.nfev)
    passing = xp.sum(nfev[None, :-1].astype(np.float32) <= _MARKS[:, None] * xp.float32(budget), axis=1)
    return RunState(run.swarm, progress._replace(budget=xp.int32(budget)), History(fun[passing], nfev[passing]))
