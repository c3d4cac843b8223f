"""A run's whole carry, with its history, and the compiled loop that advances it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, run_generation, run_start, stream_key
from fwax._algorithms.interface.arena import World
from fwax._algorithms.interface.tally import Tally, Terms

# Shares of the budget at which the history takes note. Cubes serve both log and linear plots.
_MARKS = (np.linspace(0, 1, 128) ** 3).astype(np.float32)


class Course(NamedTuple):
    swarm: Any
    tally: Tally
    history: jax.Array
    history_nfev: jax.Array


def generation_key(algorithm: Algorithm, key: jax.Array, tally: Tally) -> jax.Array:
    """A key that depends on the generation's number alone, so that chunking and resuming change nothing."""
    return jax.random.fold_in(stream_key(algorithm, key), tally.nit.astype(np.uint32) + 1)


def open_course(algorithm: Algorithm, key: jax.Array, world: World, terms: Terms) -> Course:
    swarm, tally = run_start(algorithm, jax.random.fold_in(stream_key(algorithm, key), 0), world, terms)
    return Course(swarm, tally, jnp.full(len(_MARKS), tally.fun), jnp.full(len(_MARKS), tally.nfev))


def open_marks(course: Course) -> jax.Array:
    """Each place in the history follows the run until the run has passed its mark."""
    return course.history_nfev.astype(np.float32) <= _MARKS * course.tally.budget.astype(np.float32)


def after_generation(course: Course, swarm: Any, tally: Tally) -> Course:
    following = open_marks(course)
    history = jnp.where(following, tally.fun, course.history)
    return Course(swarm, tally, history, jnp.where(following, tally.nfev, course.history_nfev))


def advance(algorithm: Algorithm, key: jax.Array, world: World, course: Course, generations: Any = None) -> Course:
    """Run to the end, or for at most so many generations."""

    def goes_on(now: Course) -> jax.Array:
        in_chunk = True if generations is None else now.tally.nit - course.tally.nit < generations
        return ~now.tally.done & in_chunk

    def one_generation(now: Course) -> Course:
        swarm, tally, _ = run_generation(algorithm, generation_key(algorithm, key, now.tally), world, *now[:2])
        return after_generation(now, swarm, tally)

    return jax.lax.while_loop(goes_on, one_generation, course)
