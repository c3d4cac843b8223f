"""Works through a queue of jobs of unknown lengths. Each lane of a `vmap` takes the next job when its own is done."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.layout import rows_of
from fwax._base.loops import while_in_blocks
from fwax._base.pytrees import choose
from fwax._base.types import Array, PyTree, Scalar

# With more lanes than this, the last few jobs are not worth keeping them all busy.
_MOST_TO_IDLE = 2**14
# They then move to this share of the lanes.
_NARROWING = 1 / 32


class Work(Protocol):
    """What is done with one job: a pytree of settings, and pure functions of a state and the job."""

    @property
    def turns_per_test(self) -> int:
        """How many turns an accelerator makes before it tests whether all is done. Short work has 1."""

    def begun(self, job: PyTree) -> PyTree: ...

    def points(self, state: PyTree, job: PyTree) -> tuple[jax.Array, jax.Array]:
        """Positions for the model, and which of them count."""

    def told(self, state: PyTree, job: PyTree, predictions: jax.Array) -> PyTree: ...

    def is_done(self, state: PyTree, job: PyTree) -> jax.Array: ...

    def output(self, state: PyTree, job: PyTree) -> PyTree: ...


class Lanes(NamedTuple):
    """`places` has each lane's place in the queue, or its length if the lane is idle. `taken` jobs have begun."""

    states: PyTree
    jobs: PyTree
    places: jax.Array
    taken: jax.Array
    outputs: PyTree


def compiled(work: Work, queue: PyTree, count: Scalar, width: int, predict: Callable[..., jax.Array]) -> PyTree:
    """The outputs for the first `count` jobs, with `predict(x, job)` in JAX."""
    size = _length(queue)

    def turn(_: None, lanes: Lanes, _may_be_over: Array) -> tuple[None, Lanes]:
        x = jax.vmap(work.points)(lanes.states, lanes.jobs)[0]
        return None, _advanced(work, lanes, queue, count, jax.vmap(predict)(x, lanes.jobs))

    def until(most_busy: int, lanes: Lanes) -> Lanes:
        def goes_on(lanes: Lanes) -> jax.Array:
            return (jnp.sum(lanes.places < size) > most_busy) | (lanes.taken < count)

        return while_in_blocks(goes_on, turn, None, lanes, work.turns_per_test)

    lanes = _idle(work, queue, width)
    if width > _MOST_TO_IDLE and work.turns_per_test > 1:
        lanes = until(narrow := int(_NARROWING * width), lanes)
        busy = jnp.nonzero(lanes.places < size, size=narrow, fill_value=jnp.argmax(lanes.places))[0]
        lanes = Lanes._make((*jax.tree.map(lambda table: table[busy], lanes[:3]), *lanes[3:]))
    return until(0, lanes).outputs


def from_python(work: Work, queue: PyTree, count: Scalar, width: int, predict: Callable[..., np.ndarray]) -> PyTree:
    """The same, with `predict(x, live, places)` called from Python for all the lanes."""
    lanes = jax.tree.map(np.asarray, _idle(work, queue, width))
    x, live = jax.eval_shape(jax.vmap(work.points), lanes.states, lanes.jobs)
    asked = np.zeros(x.shape, x.dtype), np.zeros(live.shape, bool), lanes.places
    while True:
        lanes, asked = _advanced_and_asking(work, lanes, queue, count, predict(*asked))
        if (asked := jax.device_get(asked))[2].min() == _length(queue):
            return lanes.outputs


@jax.jit(donate_argnums=1)
def _advanced_and_asking(work: Work, lanes: Lanes, queue: PyTree, count: Scalar, predictions: jax.Array) -> PyTree:
    lanes = _advanced(work, lanes, queue, count, predictions)
    x, live = jax.vmap(work.points)(lanes.states, lanes.jobs)
    return lanes, (x, live & (lanes.places < _length(queue))[:, None], lanes.places)


def _idle(work: Work, queue: PyTree, width: int) -> Lanes:
    def zeros(rows: int, shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda like: jnp.zeros((rows, *like.shape[1:]), like.dtype), shapes)

    size, states = _length(queue), jax.eval_shape(jax.vmap(work.begun), queue)
    outputs = zeros(size, jax.eval_shape(jax.vmap(work.output), states, queue))
    return Lanes(zeros(width, states), zeros(width, queue), jnp.full(width, size, np.int32), jnp.int32(0), outputs)


def _advanced(work: Work, lanes: Lanes, queue: PyTree, count: Scalar, predictions: jax.Array) -> Lanes:
    """Take in the predictions, file the outputs of the jobs that are done, and give their lanes the next jobs."""
    size, states = _length(queue), jax.vmap(work.told)(lanes.states, lanes.jobs, predictions)
    is_free = jax.lax.optimization_barrier(jax.vmap(work.is_done)(states, lanes.jobs) | (lanes.places == size))
    found, finished = jax.vmap(work.output)(states, lanes.jobs), jnp.where(is_free, lanes.places, size)
    outputs = jax.tree.map(lambda table, rows: table.at[finished].set(rows, mode="drop"), lanes.outputs, found)
    following = lanes.taken + jnp.cumsum(is_free, dtype=np.int32) - 1
    places = jnp.where(is_free, jnp.where(following < count, following, size), lanes.places)
    jobs = jax.tree.map(lambda table: rows_of(jnp.asarray(table), places), queue)
    states = choose(is_free, jax.vmap(work.begun)(jobs), states)
    return Lanes(states, jobs, places, jnp.minimum(following[-1] + 1, size), outputs)


def _length(queue: PyTree) -> int:
    return len(jax.tree.leaves(queue)[0])
