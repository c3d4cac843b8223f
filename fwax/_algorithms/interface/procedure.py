"""An algorithm as a record of its functions, and how to wrap one in another, as optax does."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

from fwax._algorithms.interface.archive import Archive
from fwax._algorithms.interface.arena import Arena
from fwax._algorithms.interface.progress import Progress
from fwax._base.types import Array, PyTree
from fwax._problems.domain import Domain

Turn = Callable[[PyTree, Arena], tuple[PyTree, PyTree]]  # one stage with its key: from a swarm to the next and a report


class Stage(NamedTuple):
    """A part of a generation, `function(key, swarm, arena) -> (swarm, info)`, run `repeats` times in a scan.

    Example:
        >>> [stage.repeats for stage in fwax.GPUFWA(greedy_steps=30).stages()]
        [30, 1]
    """

    function: Callable[[jax.Array, PyTree, Arena], tuple[PyTree, PyTree]]
    repeats: int = 1


class Answer(NamedTuple):
    """What a result reports. With several objectives, the first three have a row per point of the front."""

    position: Array
    fun: Array
    violation: Array
    fun_error: Array | None = None
    converged: Array | bool = False
    optima: Archive | None = None


class Procedure(NamedTuple):
    """The methods of `Algorithm` that have these names, or a wrapper's in their place."""

    start: Callable[[jax.Array, Arena], PyTree]
    stages: tuple[Stage, ...]
    reevaluate: Callable[[jax.Array, PyTree, Arena], PyTree]
    answer: Callable[[PyTree, Progress], Answer]
    centre: Callable[[PyTree, Domain], jax.Array | None]


def wrapped(inner: Procedure, around: Callable[[Turn, PyTree, Arena], tuple[PyTree, PyTree]]) -> Procedure:
    """Every turn runs inside `around(turn, state, arena)`, whose state holds the algorithm's swarm as `inner`.

    The state that it is given is None at the start, and again when the objective has changed.
    """

    def afresh(make_swarm: Callable[[Arena], PyTree], arena: Arena) -> PyTree:
        return around(lambda _, arena: (make_swarm(arena), None), None, arena)[0]

    def stage(function: Callable[..., PyTree], key: jax.Array, state: PyTree, arena: Arena) -> tuple[PyTree, PyTree]:
        return around(functools.partial(function, key), state, arena)

    return Procedure(
        start=lambda key, arena: afresh(functools.partial(inner.start, key), arena),
        stages=tuple(Stage(functools.partial(stage, function), repeats) for function, repeats in inner.stages),
        reevaluate=lambda key, state, arena: afresh(functools.partial(inner.reevaluate, key, state.inner), arena),
        answer=lambda state, progress: inner.answer(state and state.inner, progress),
        centre=lambda state, domain: inner.centre(state.inner, domain),
    )
