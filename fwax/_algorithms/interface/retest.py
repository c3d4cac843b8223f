"""A retest: some listed points are evaluated again and again, first to choose one and then to measure it.

The last values played no part in the choice, so their mean is unbiased. Every noisy run ends with a retest, and a value
that meets the target starts a shorter one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.arena import Arena, progress_of, set_progress, task_of
from fwax._algorithms.interface.procedure import Answer, Procedure, wrapped
from fwax._algorithms.interface.progress import Progress
from fwax._base.layout import look_up, row_of
from fwax._base.pytrees import choose
from fwax._base.types import DType, PyTree, Scalar
from fwax._problems.outcomes import Outcome, score, worst_score
from fwax._problems.task import Task
from fwax.operators._ranking import first_places, lowest, ranks, running_sum

# This share of a retest goes to choosing a point, and the rest to measuring it.
_CHOOSING_SHARE = 0.5
# So many points stay in the running for the second half of the choice.
_FINALISTS = 3
# A retest of a value that met the target has at least so many evaluations.
_SHORTEST_RETEST = 12
# A retest lists only as many points as can have so many evaluations each.
_FEWEST_REPEATS = 6
# The algorithm's own centre gives way only to a point that is better by this many standard errors.
_CONVINCING = 3.0
# A point is reliable if it would have had at most this chance of never failing, were it like those that did.
_BY_CHANCE = 0.0025
# Where a batch's repeats share a key, they are one sample. A retest is then spread over at least so many batches.
_SHARED_BATCHES = 48


class Samples(NamedTuple):
    """Per listed point: its finite values' number, mean and summed squared deviations; its violation and failures."""

    size: jax.Array
    mean: jax.Array
    squares: jax.Array
    violation: jax.Array
    failures: jax.Array


class Retest(NamedTuple):
    """It runs from `first` to `last` evaluations. `chosen` is the winner's row, or -1 while it is being chosen."""

    listed: jax.Array
    samples: Samples
    chosen: jax.Array
    first: jax.Array
    last: jax.Array


class Candidate(NamedTuple):
    """A point, with its score and what the objective and the constraints gave there."""

    x: jax.Array
    value: jax.Array
    fun: jax.Array
    violation: jax.Array


def retested(inner: Procedure, around: Callable[..., tuple[PyTree, PyTree]]) -> Procedure:
    """`around` is as for `wrapped`, but gets the algorithm first. Its state has the answer's `fun_error`."""

    def answer(state: PyTree, progress: Progress) -> Answer:
        return Answer(progress.position, progress.fun, progress.violation, state and state.fun_error)

    return wrapped(inner, partial(around, inner))._replace(answer=answer)


def reserve(budget: Scalar) -> jax.Array:
    """The evaluations that a run keeps for its last retest."""
    return jnp.clip(budget // 12, jnp.minimum(24, budget // 3), 2_000)


def while_searching(progress: Progress, is_fresh: bool = False) -> Progress:
    """The progress as the algorithm sees it: without the reserve, and without the target, which only a retest meets.

    An algorithm that `is_fresh` has no values yet. If the search is over already, it may use the reserve to get some.
    """
    search_ends = progress.budget - reserve(progress.budget)
    if is_fresh:
        search_ends = jnp.where(progress.nfev < search_ends, search_ends, progress.budget)
    return progress._replace(budget=search_ends, has_goal=jnp.bool_(False))


def most_shared_batches(budget: int, task: Task) -> int:
    """The batches that a run's retests can take because their repeats share a key."""
    false_alarms = 0 if task.target is None else math.ceil(math.log(budget, 1.5))
    return 2 * _SHARED_BATCHES * (1 + false_alarms) * (task.noisy and task.repeats_share_key)


def no_retest(places: int, dtype: DType) -> Retest:
    zero, zeros = jnp.int32(0), jnp.zeros(places, dtype)
    return Retest(jnp.zeros(places, bool), Samples(zeros, zeros, zeros, zeros, zeros), zero, zero, zero)


def next_retest(retest: Retest, progress: Progress, luckiest: jax.Array) -> tuple[jax.Array, Retest]:
    """Whether a retest begins now, given the best single score, and that retest. It lists all that it has time for."""
    search_ends = while_searching(progress).budget
    is_last = (progress.nfev >= search_ends) & (retest.last != progress.budget)
    # False alarms are spaced ever more widely, so that they take a small share of the budget.
    hopeful = progress.has_goal & (luckiest <= progress.goal) & (progress.nfev >= retest.last + retest.last // 2)
    last = jnp.minimum(progress.nfev + jnp.maximum(_SHORTEST_RETEST, reserve(progress.nfev) * 2), progress.budget)
    last = jnp.where(is_last | (last > search_ends), progress.budget, last)
    places = jnp.maximum(1, (last - progress.nfev) // _FEWEST_REPEATS)
    listed = jnp.arange(len(retest.listed), dtype=np.int32) < places
    begun = Retest(listed, jax.tree.map(jnp.zeros_like, retest.samples), jnp.int32(-1), progress.nfev, last)
    return is_last | (hopeful & (progress.nfev < search_ends)), begun


def listing(retest: Retest, wanted: jax.Array) -> Retest:
    """A new retest with the first of the wanted rows in its places."""
    return retest._replace(listed=wanted & (running_sum(wanted.astype(np.int32)) <= retest.listed.sum(dtype=np.int32)))


def repeats(retest: Retest, rows: int, arena: Arena, favourite: bool) -> tuple[jax.Array, jax.Array]:
    """A batch of listed rows in turn, and which are live: all at first, then the finalists, and last the chosen one."""
    nfev, due, slots = progress_of(arena).nfev, _choice_due(retest), jnp.arange(rows, dtype=np.int32)
    scores = jnp.where(retest.listed, _scores(retest.samples, arena), np.inf)
    places = ranks(scores.at[0].set(-np.inf) if favourite else scores)
    # The first stays in the running, and then those that have not failed come first.
    is_behind = ((retest.samples.failures > 0) & (places > 0)) | ~retest.listed
    leading = ranks(jnp.where(is_behind, places + len(places), places)) < _FINALISTS
    alive = retest.listed & (leading | is_early(retest, nfev) | (retest.samples.size + retest.samples.failures == 0))
    order = first_places(jnp.where(alive, 0, 1), len(alive))
    in_turn = look_up(order, (nfev + slots) % jnp.maximum(1, jnp.sum(alive, dtype=np.int32)))
    choosing = (retest.chosen < 0) & (nfev < due)
    ends = jnp.where(choosing, jnp.where(is_early(retest, nfev), (retest.first + due + 1) // 2, due), retest.last)
    if task_of(arena).repeats_share_key:
        ends = jnp.minimum(ends, nfev + jnp.maximum(1, (retest.last - retest.first) // _SHARED_BATCHES))
    return jnp.where(choosing, in_turn, jnp.maximum(retest.chosen, 0)), slots < ends - nfev


def is_early(retest: Retest, nfev: jax.Array) -> jax.Array:
    """Whether the choice is in its first half. No batch of `repeats` goes past the end of that."""
    return 2 * nfev < retest.first + _choice_due(retest)


def rows_at(listed: jax.Array, x: jax.Array) -> jax.Array:
    """For each listed position, the rows of `x` that hold it. A late result can arrive in any row."""
    return jnp.all(listed[:, None] == x[None], axis=2)


def with_samples(retest: Retest, theirs: jax.Array, live: jax.Array, outcome: Outcome, task: Task) -> Retest:
    """`theirs` says, for each listed point, which rows of a batch hold it."""
    old, dtype = retest.samples, retest.samples.mean.dtype
    theirs &= (live if outcome.skipped is None else live & ~outcome.skipped)[None]
    if task.repeats_share_key:
        theirs &= jnp.cumsum(theirs, axis=1) == 1
    usable = theirs & jnp.isfinite(outcome.fun)[None]
    values, count = jnp.where(usable, outcome.fun[None], 0), old.size + jnp.sum(usable, axis=1, dtype=dtype)
    # Deviations from the earlier mean, or at first from any one value, are exact for an objective with no noise.
    origin = jnp.where(old.size > 0, old.mean, jnp.max(jnp.where(usable, values, -np.finfo(dtype).max), axis=1))
    gaps = jnp.where(usable, values - origin[:, None], 0)
    shift = jnp.sum(gaps, axis=1) / jnp.maximum(count, 1)
    squares = jnp.maximum(old.squares + jnp.sum(gaps**2, axis=1) - count * shift**2, 0)
    violation = old.violation
    if outcome.violation is not None:
        known = jnp.where(jnp.isnan(outcome.violation), np.finfo(dtype).max, outcome.violation)
        violation = jnp.maximum(violation, jnp.max(jnp.where(theirs, known[None], 0), axis=1))
    mean, failures = jnp.where(count > 0, origin + shift, 0), jnp.sum(theirs & ~usable, axis=1, dtype=dtype)
    return retest._replace(samples=Samples(count, mean, squares, violation, old.failures + failures))


def chosen_if_due(retest: Retest, arena: Arena, favourite: bool) -> Retest:
    """With a `favourite`, row 0 is the algorithm's own centre."""
    samples, margin = retest.samples, 0
    if favourite:
        variance = jnp.sum(samples.squares) / jnp.maximum(jnp.sum(jnp.maximum(samples.size - 1, 0)), 1)
        errors = jnp.sqrt(variance * (1 / jnp.maximum(samples.size, 1) + 1 / jnp.maximum(samples.size[0], 1)))
        margin = (_CONVINCING * errors).at[0].set(0)  # type: ignore[assignment]
    chosen = lowest(jnp.where(retest.listed & _most_reliable(samples), _scores(samples, arena, margin), np.inf))
    alone = jnp.sum(retest.listed) <= 1  # then nothing was chosen, and its values so far count
    fresh = choose(alone, samples, jax.tree.map(jnp.zeros_like, samples)._replace(violation=samples.violation))
    is_due = (retest.chosen < 0) & (progress_of(arena).nfev >= _choice_due(retest))
    return choose(is_due, retest._replace(samples=fresh, chosen=chosen), retest)


def report(retest: Retest, on_retest: jax.Array, chosen: jax.Array, otherwise: Candidate, arena: Arena) -> jax.Array:
    """The run's answer becomes the `chosen` position once that is measured. Returns the answer's standard error."""
    progress, sign = progress_of(arena), task_of(arena).sign
    tables = _scores(retest.samples, arena), retest.samples
    chosen_score, (count, mean, squares, violation, failures) = row_of(tables, jnp.maximum(retest.chosen, 0))
    error = jnp.where(count > 1, jnp.sqrt(squares / jnp.maximum(count * (count - 1), 1)), np.inf)
    is_measured = on_retest & (retest.chosen >= 0) & (count > 0)
    is_lost = otherwise.value == worst_score(mean.dtype)
    otherwise = otherwise._replace(fun=jnp.where(is_lost, sign * np.inf, otherwise.fun))
    position, value, fun, violation = choose(is_measured, Candidate(chosen, chosen_score, mean, violation), otherwise)

    is_met = is_measured & (progress.nfev >= retest.last) & (value + 2 * error <= progress.goal)
    value = jnp.where(progress.has_goal & ~is_met, jnp.maximum(value, _above(progress.goal)), value)
    if task_of(arena).reports_one_call:
        fun, error = jnp.where(is_measured, progress.fun, fun), error * jnp.sqrt(count)
    failure_rate = jnp.where(on_retest & (retest.chosen >= 0), failures / jnp.maximum(count + failures, 1), 0)
    progress = progress._replace(failure_rate=failure_rate)
    set_progress(arena, progress._replace(position=position, fun=fun, violation=violation, score=value))
    return jnp.where(is_measured, error, np.inf)


def _most_reliable(samples: Samples) -> jax.Array:
    """The feasible points that have shown that they do not fail where others do; or else all."""
    has_failed = samples.failures > 0
    rate = samples.failures.sum() / jnp.maximum(jnp.sum(samples.size + samples.failures, where=has_failed), 1)
    is_reliable = ~has_failed & (samples.violation == 0) & ((1 - rate) ** samples.size < _BY_CHANCE)
    return is_reliable | ~is_reliable.any()


def _choice_due(retest: Retest) -> jax.Array:
    length = (retest.last - retest.first).astype(np.float32)
    return retest.first + jnp.where(jnp.sum(retest.listed) > 1, (_CHOOSING_SHARE * length).astype(np.int32), 0)


def _scores(samples: Samples, arena: Arena, margin: Scalar = 0) -> jax.Array:
    sign = task_of(arena).sign
    return score(Outcome(jnp.where(samples.size > 0, samples.mean + sign * margin, np.nan), samples.violation), sign)


def _above(goal: jax.Array) -> jax.Array:
    info = np.finfo(goal.dtype)
    return goal + jnp.maximum(info.eps * jnp.abs(goal), info.tiny)
