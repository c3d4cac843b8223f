"""Pauses an algorithm at each of its evaluations, although it is written as one straight function.

A turn is replayed from its beginning with the answers told so far. At the first batch without an answer, the
trace is cut short and that batch is returned. XLA drops the work that the earlier answers made needless.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, run_turn
from fwax._algorithms.interface.arena import Answer, Request, World
from fwax._algorithms.interface.tally import Terms
from fwax._base.pytrees import Static
from fwax._problems.outcomes import Outcome
from fwax._problems.space import Space
from fwax._runs.course import Course, after_generation, generation_key, open_course


class Plan(NamedTuple):
    """All that fixes a run, except its objective."""

    algorithm: Algorithm
    key: jax.Array
    space: Space
    terms: Terms
    maximize: Static
    stochastic: Static


class Pause(NamedTuple):
    """The batch that a replay stopped at. `inside` is `x` moved into the box, and `keys` are raw key data."""

    x: Any
    inside: Any
    live: Any
    keys: Any


class _Unanswered(BaseException):
    """Not an Exception, so that it passes through any handler in an algorithm's code."""


def replay(
    plan: Plan, course: Course | None, told: tuple[Answer, ...], turn: Any, *, stage: int, closes: bool
) -> Pause | tuple[Course, jax.Array]:
    """The next batch of a turn, or else the course after it and whether the run is over.

    With no course, the turn is the run's start. `closes` says that it is the last of its generation.
    """
    answers = iter(told)

    def answer(request: Request) -> Answer:
        if (known := next(answers, None)) is None:
            raise _Unanswered(request)
        return known

    algorithm, world = plan.algorithm, World(plan.space, plan.maximize.value, plan.stochastic.value, answer)
    try:
        if course is None:
            course = open_course(algorithm, plan.key, world, plan.terms)
            return course, course.tally.done
        key = generation_key(algorithm, plan.key, course.tally)
        swarm, tally, _ = run_turn(algorithm, key, world, stage, turn, course.swarm, course.tally)
    except _Unanswered as pause:
        x, live, keys = pause.args[0]
        return Pause(x, plan.space.domain().clip(x), live, None if keys is None else jax.random.key_data(keys))
    if not closes:
        return course._replace(swarm=swarm, tally=tally), jnp.bool_(False)
    return after_generation(course, swarm, tally._replace(nit=tally.nit + 1)), tally.done


def course_layout(plan: Plan, objectives: tuple[int, ...]) -> Course:
    """The shapes and dtypes of the plan's course. `objectives` is the shape of one point's value."""

    def answer(request: Request) -> Answer:
        return Answer(request.x, request.live, Outcome(np.zeros((len(request.x), *objectives), plan.space.dtype)))

    world = World(plan.space, plan.maximize.value, plan.stochastic.value, answer)
    return jax.eval_shape(lambda: open_course(plan.algorithm, plan.key, world, plan.terms))
