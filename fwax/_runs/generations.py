"""A run between two generations, with its history, and the compiled loop that advances it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, run_generation, run_start, stream_key
from fwax._algorithms.interface.arena import Source
from fwax._algorithms.interface.progress import Progress, no_progress
from fwax._base.branches import in_any_run
from fwax._base.pytrees import choose
from fwax._base.types import Array, PyTree
from fwax._problems.task import Task

# Shares of the budget at which the history takes note. Cubes serve both log and linear plots.
_MARKS = (np.linspace(0, 1, 128) ** 3).astype(np.float32)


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


def generation(
    algorithm: Algorithm, key: jax.Array, task: Task, source: Source, run: RunState
) -> tuple[RunState, PyTree]:
    key = generation_key(algorithm, key, run.progress)
    swarm, progress, info = run_generation(algorithm, key, task, source, run.swarm, run.progress)
    return after_generation(run, swarm, progress), info


def advance(
    algorithm: Algorithm, key: jax.Array, task: Task, source: Source, run: RunState, generations: Array | None = None
) -> RunState:
    """Run to the end, or for at most so many generations.

    Under `vmap` the loop goes on while any run does, and those that have ended idle along with no live point. So each
    run's state is also kept aside until it ends. Of that copy, the compiler drops all that the caller does not read.
    """

    def has_ended(now: Progress) -> jax.Array:
        return now.done if generations is None else now.done | (now.nit - run.progress.nit >= generations)

    @jax.jit  # `vmap` goes over a loop's body several times, and reuses what it made of a jitted one
    def step(loop: _Loop) -> _Loop:
        progress = loop.progress._replace(nit=loop.kept.progress.nit)
        own_key = generation_key(algorithm, key, progress)
        swarm, progress, _ = run_generation(algorithm, own_key, task, source, loop.swarm, progress)
        rests = _among_others(loop.ended)
        kept = after_generation(loop.kept, *choose(rests, (loop.kept.swarm, loop.kept.progress), (swarm, progress)))
        return _Loop(swarm, progress._replace(nit=None), kept, rests | has_ended(progress))

    first = _Loop(run.swarm, run.progress._replace(nit=None), run, has_ended(run.progress))
    return jax.lax.while_loop(lambda loop: in_any_run(~loop.ended), step, first).kept


class _Loop(NamedTuple):
    """What `advance` carries. Only `kept` counts the generations."""

    swarm: PyTree
    progress: Progress
    kept: RunState
    ended: jax.Array


@jax.custom_batching.custom_vmap
def _among_others(done: jax.Array) -> jax.Array:
    """Whether a run has ended and waits for others. Alone, or in step with all others, it would have left the loop."""
    return jnp.bool_(False)


@_among_others.def_vmap
def _among_these_others(size: int, batched: list[bool], done: jax.Array) -> tuple[jax.Array, bool]:
    return done, True


def with_budget(run: RunState, budget: int) -> RunState:
    """The same run with another budget, and its history moved to that budget's marks. This works on the host."""
    progress, (fun, nfev) = jax.device_get((run.progress, run.history))
    fun, nfev = np.append(fun, progress.fun), np.append(nfev, progress.nfev)
    passing = np.searchsorted(nfev.astype(np.float32), _MARKS * np.float32(budget), "right").clip(max=len(nfev) - 1)
    return RunState(run.swarm, progress._replace(budget=np.int32(budget)), History(fun[passing], nfev[passing]))
