"""An algorithm's only view of the outside: the box, the budget, and a way to evaluate points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.archive import Archive
from fwax._algorithms.interface.feasibility import judged_anew
from fwax._algorithms.interface.progress import Evaluated, Progress, admit, evaluated, record
from fwax._base.chunks import Devices, entries, map_in_chunks, widest_row
from fwax._base.layout import look_up
from fwax._base.pytrees import choose
from fwax._base.seeded import Seeded, rows_at_once
from fwax._base.stream import standard_key
from fwax._base.types import Array, Numbers
from fwax._problems.outcomes import Outcome
from fwax._problems.problem import Problem, parts_of
from fwax._problems.problem import task_of as task_of_problem
from fwax._problems.task import Task
from fwax._problems.tracing import on_this_device, traced_outcome
from fwax.operators._points import Points
from fwax.operators._ranking import first_places, running_sum

_NOISE_TAG = 2**31
# An objective is taken to hold this many arrays of its largest size at a time.
_WIDEST_HELD = 4
# While there is room for more optima, confirming takes so many times the hits, on average over those found.
_HITS_WITH_ROOM = 6


class Batch(NamedTuple):
    """Positions that await their values. `keys` has one key per point if the objective is stochastic."""

    x: Numbers
    live: Array
    keys: Numbers


class UsersPoints(NamedTuple):
    """Positions that take rows of the next batch, which is the first to be live after `nfev` evaluations."""

    x: jax.Array
    nfev: Array


class Source(NamedTuple):
    """Where an arena gets its values. Only a compiled objective has more than `evaluate`.

    Attributes:
        evaluate_inside: A faster `evaluate`, for points that are known to lie in the box.
        evaluate_seeded: An `evaluate` for a batch whose `x` is `Seeded`, which never holds all its rows.
        devices: Those among which the work is shared.
    """

    evaluate: Callable[[Batch], Evaluated]
    gradient: Callable[[jax.Array], jax.Array] | None = None
    evaluate_inside: Callable[[Batch], Evaluated] | None = None
    evaluate_seeded: Callable[[Batch], Evaluated] | None = None
    devices: Devices = ()
    users_points: UsersPoints | None = None


def on_the_spot(problem: Problem, several: bool) -> Source:
    """Values from a JAX objective, inside the algorithm's own program."""
    task, devices = task_of_problem(problem), parts_of(problem).devices
    lower, upper = task.space.domain()

    def evaluate(batch: Batch, may_stray: bool = True) -> Evaluated:
        inside = jnp.minimum(jnp.maximum(batch.x, lower[None]), upper[None]) if may_stray else batch.x
        outcome = traced_outcome(problem, inside, batch.keys, several)
        return evaluated(task, batch.x, batch.live, outcome)

    def evaluate_seeded(batch: Batch) -> Evaluated:
        rows, layers = batch.x, None if problem.batched else batch.x.layers

        def chunk(indices: jax.Array, one_key: bool = False) -> Outcome:
            keys = None if batch.keys is None else entries(batch.keys, jnp.int32(0) if one_key else indices)
            return on_this_device(problem, indices if layers else jax.vmap(rows.row)(indices), keys, several, layers)

        at_once = rows.layers_at_once if layers else rows.at_once
        at_once = at_once or rows_at_once(_WIDEST_HELD * widest_row(functools.partial(chunk, one_key=task.shares_key)))
        return evaluated(task, rows, batch.live, map_in_chunks(chunk, len(rows), at_once, devices))

    gradient = jax.grad(lambda x: traced_outcome(problem, x[None], None).fun[0])
    return Source(evaluate, gradient, functools.partial(evaluate, may_stray=False), evaluate_seeded, devices)


class Arena:
    """What `Algorithm.start` and `Algorithm.generation` work in. fwax makes it.

    Attributes:
        domain: The box, in flat search coordinates.
    """

    def __init__(self, task: Task, source: Source, progress: Progress, key: jax.Array, opens_run: bool) -> None:
        self.domain = task.space.domain()
        self._task, self._source, self._progress, self._key = task, source, progress, key
        self._opens_run, self._batches, self._makes_keys = opens_run, 0, task.stochastic
        self._outermost = self
        self._slack: Array | None = None

    @property
    def budget(self) -> jax.Array:
        """The evaluations that the whole run may make, as a float."""
        return self._progress.budget.astype(self.domain.dtype)

    @property
    def remaining(self) -> jax.Array:
        """The evaluations left at this moment, as a float."""
        return (self._progress.budget - self._progress.nfev).astype(self.domain.dtype)

    @property
    def spent(self) -> jax.Array:
        """The share of the budget used at this moment, from 0 to 1."""
        return self._progress.nfev.astype(self.domain.dtype) / self.budget

    def evaluate(self, x: Array, live: Array | None = None) -> Points:
        """Evaluate the rows of `x` where `live` is true (by default all), as far as the budget allows.

        A stray point is evaluated at the nearest place in the box. The user's `x0`, `points` and known points
        replace some rows, so go on with the points that come back. Call this directly, not inside `vmap`, `scan` or
        `cond`: ask/tell pauses the algorithm here. For a loop, see `Algorithm.stages`.
        """
        return measure(self, x, live)[0]


# What follows serves fwax's own algorithms. They are functions so that Arena's public names stay few.


def evaluate_mapped(arena: Arena, x: Array, live: Array | None = None) -> Points:
    """`arena.evaluate` for sparks that a mapping rule has just put in the box, so that none needs to be clipped."""
    return measure(arena, x, live, may_stray=False)[0]


def measure(
    arena: Arena,
    x: Array,
    live: Array | None = None,
    may_stray: bool = True,
    are_repeats: Array | bool = False,
) -> tuple[Points, Outcome, Array | None]:
    """`arena.evaluate`, with the values as they came, and the foreign rows, or None if there can be none.

    Points that `are_repeats` will have their values averaged, so they must not share a key.
    """
    task, dim = arena._task, arena.domain.dim
    if x.ndim != 2 or x.shape[1] != dim:
        raise ValueError(f"evaluate takes points of shape (n, {dim}), not {x.shape}")
    x, source = jnp.asarray(x, arena.domain.dtype), arena._source
    if task.x0 is not None and arena._opens_run and arena._batches == 0:
        x, may_stray = x.at[0].set(task.x0), True
    evaluate = source.evaluate if may_stray or source.evaluate_inside is None else source.evaluate_inside
    batch = _counted(arena, evaluate, x, live, are_repeats)
    none, outcome = jnp.zeros((len(x), 0), x.dtype), batch.outcome
    outcome = outcome._replace(
        constraints=none if outcome.constraints is None else outcome.constraints,
        equalities=none if outcome.equalities is None else outcome.equalities,
        residuals=none if outcome.residuals is None else outcome.residuals,
    )
    return Points(batch.x, batch.scores, batch.live), outcome, batch.foreign


def measure_seeded(arena: Arena, x: Seeded, live: Array | None = None, are_repeats: Array | bool = False) -> Evaluated:
    """The values of rows that lie in the box. Where some may be foreign, they come back as an array."""
    if arena._source.evaluate_seeded is None or has_users_points(arena):
        return _counted(arena, arena._source.evaluate, x.first(len(x)), live, are_repeats)
    return _counted(arena, arena._source.evaluate_seeded, x, live, are_repeats)


def _counted(
    arena: Arena,
    evaluate: Callable[[Batch], Evaluated],
    x: Array | Seeded,
    live: Array | None,
    are_repeats: Array | bool = False,
) -> Evaluated:
    live = admit(arena._progress, np.ones(len(x), bool) if live is None else live)
    if has_users_points(arena):
        return _with_users_points(arena, lambda live: _counted(arena, evaluate, x, live, are_repeats), live)
    keys = None
    if arena._makes_keys:
        key = jax.random.fold_in(arena._key, np.uint32(_NOISE_TAG + arena._batches))
        keys = jax.random.split(standard_key(key), len(x))
        if arena._task.shares_key:
            keys = jnp.where(are_repeats, keys, keys[:1])
    progress, batch = judged_anew(arena._progress, evaluate(Batch(x, live, keys)), arena._task, arena._outermost._slack)
    arena._progress = record(progress, batch, arena._task, keys)
    arena._batches += 1
    return batch


def _with_users_points(arena: Arena, evaluate_own: Callable[[Array], Evaluated], live: Array) -> Evaluated:
    """All the user's points are evaluated. The best take the last live rows, whose own points are dropped."""
    assert arena._source.users_points is not None
    x, nfev = arena._source.users_points
    arena._source = arena._source._replace(users_points=None)
    from_end = jnp.sum(live, dtype=np.int32) - running_sum(jnp.asarray(live, np.int32))
    given_up = live & (from_end < len(x)) & (arena._progress.nfev == nfev)
    is_x0 = (np.arange(len(live)) == 0) & arena._opens_run & (arena._task.x0 is not None)
    own = evaluate_own(live & (~given_up | is_x0))
    users = _counted(arena, arena._source.evaluate, x, jnp.full(len(x), given_up.any()))
    own_scores, scores = (batch.scores.reshape(len(batch.live), -1)[:, 0] for batch in (own, users))
    rows = look_up(first_places(scores, len(x)), jnp.minimum(from_end, len(x) - 1))
    foreign = given_up & users.live[rows] & (~own.live | (scores[rows] < own_scores))
    return choose(foreign, jax.tree.map(lambda table: table[rows], users), own)._replace(foreign=foreign)


def forgive(arena: Arena, slack: Array | None) -> None:
    """For the rest of this turn, forgive so much rounding in each constraint. See `Proposal.slack`."""
    arena._outermost._slack = slack


def has_users_points(arena: Arena) -> bool:
    """Whether the foreign rows of the next batch will be the `points` of `init` or `step`."""
    return arena._source.users_points is not None


def devices_of(arena: Arena) -> Devices:
    return arena._source.devices


def task_of(arena: Arena) -> Task:
    """What is known of the problem. Only `start` may rely on its `x0`."""
    return arena._task


def progress_of(arena: Arena) -> Progress:
    return arena._progress


def set_progress(arena: Arena, progress: Progress) -> None:
    arena._progress = progress


def inner_arena(arena: Arena, source: Source, progress: Progress) -> Arena:
    """An arena for an algorithm whose batches pass through other code on their way to this one."""
    inner = Arena(arena._task, source._replace(devices=devices_of(arena)), progress, arena._key, opens_run=False)
    inner._makes_keys, inner._outermost = False, arena._outermost
    return inner


def gradient_of(arena: Arena) -> Callable[[jax.Array], jax.Array] | None:
    return arena._source.gradient


def note_optima(arena: Arena, archive: Archive) -> None:
    """The run has converged while its best value is level with an optimum's, and ends once each has enough hits.

    While the archive has room, another optimum may be waiting, so all the hits together must be several times as many.
    """
    progress, hits = arena._progress, None
    floor = jnp.min(jnp.where(archive.level_with(progress.score), archive.value - archive.margin, np.inf))
    if progress.confirm is not None:
        found = jnp.sum(archive.is_filled, dtype=np.int32)
        on_average = jnp.sum(archive.hits, dtype=np.int32) // (_HITS_WITH_ROOM * jnp.maximum(found, 1))
        hits = jnp.min(jnp.where(archive.is_filled, archive.hits, progress.confirm))
        hits = jnp.where(archive.is_filled.all(), hits, jnp.minimum(hits, on_average))
    arena._progress = progress._replace(floor=floor, hits=hits)


def finish_if(arena: Arena, converged: jax.Array) -> None:
    """End the run here, by giving up the rest of the budget."""
    progress = arena._progress
    arena._progress = progress._replace(budget=jnp.where(converged, progress.nfev, progress.budget))
