"""With a noisy objective, any algorithm's answer is chosen and measured by evaluating a short list again.

The algorithm searches by its own rules. For the last part of the budget, its batches are then filled with repeats:
first of the short list, to choose a point, and then of that point alone. Those last values played no part in the
choice, so their mean is unbiased. A value that meets the target starts a shorter trial of the same kind.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.arena import Arena, Batch, inner_arena, measure, progress_of, set_progress, task_of
from fwax._algorithms.interface.progress import Evaluated, evaluated
from fwax._base.layout import look_up, row_of
from fwax._base.pytrees import choose
from fwax._base.types import Numbers, PyTree
from fwax._problems.domain import Domain
from fwax._problems.outcomes import Outcome, score, worst_score
from fwax.operators._points import Points
from fwax.operators._ranking import first_places, lowest, ranks, running_sum

_LISTED, _FINALISTS = 8, 3
_CHOOSING_SHARE, _SHORTEST_TRIAL = 0.5, 12
# The algorithm's own centre gives way only to a point that is better by this many standard errors.
_CONVINCING = 3.0


class Samples(NamedTuple):
    """Per listed point: how many finite values it has, their mean and summed squared deviations, and its violation."""

    size: jax.Array
    mean: jax.Array
    squares: jax.Array
    violation: jax.Array


class Trial(NamedTuple):
    """It runs from `first` to `last` evaluations. `chosen` is the winner's row, or -1 while it is being chosen."""

    x: jax.Array
    listed: jax.Array
    samples: Samples
    chosen: jax.Array
    first: jax.Array
    last: jax.Array


class Averaging(NamedTuple):
    """The algorithm's own swarm, the points with the best single values, and the latest trial."""

    inner: PyTree
    luckiest: Points
    luckiest_outcome: Outcome
    trial: Trial
    fun_error: jax.Array


def reserve(budget: Numbers) -> Numbers:
    """The evaluations that a run keeps for its last trial."""
    return jnp.clip(budget // 12, jnp.minimum(24, budget // 3), 2_000)


def start(function: Callable[[Arena], PyTree], arena: Arena) -> Averaging:
    domain, zero = arena.domain, jnp.int32(0)
    x, none, zeros = jnp.tile(domain.lower, (_LISTED, 1)), jnp.zeros(_LISTED, bool), jnp.zeros(_LISTED, domain.dtype)
    trial = Trial(x, none, Samples(zeros, zeros, zeros, zeros), zero, zero, zero)
    unlit = Averaging(
        None, Points(x, zeros + worst_score(domain.dtype), none), Outcome(zeros, zeros), trial, zeros[0] + np.inf
    )
    return turn(lambda _, arena: (function(arena), None), unlit, arena, lambda *_: None)[0]


def turn(
    function: Callable[[PyTree, Arena], tuple[PyTree, PyTree]],
    state: Averaging,
    arena: Arena,
    centre_of: Callable[[PyTree, Domain], jax.Array | None],
) -> tuple[Averaging, PyTree]:
    """Run one stage of the algorithm. During a trial it sees only dead rows, and its swarm stays as it was."""
    task, progress = task_of(arena), progress_of(arena)
    search_ends = progress.budget - reserve(progress.budget)
    centre = None if state.inner is None else centre_of(state.inner, arena.domain)
    if state.inner is not None:
        state = state._replace(trial=_begun_if_due(state, arena, search_ends, centre))
    on_trial = progress.nfev < state.trial.last

    def evaluate(batch: Batch) -> Evaluated:
        nonlocal state
        repeats, wanted = _repeats(state.trial, len(batch.x), arena, favourite=centre is not None)
        x, live = choose(on_trial, (repeats, wanted), (batch.x, jnp.asarray(batch.live)))
        points, outcome, foreign = measure(arena, x, live)
        inside = points._replace(x=arena.domain.clip(points.x))
        trial = _chosen_if_due(_with_samples(state.trial, inside, outcome), arena, favourite=centre is not None)
        after = choose(on_trial, state._replace(inner=None, trial=trial), _with_luckiest(state, inside, outcome))
        state = after._replace(inner=state.inner)
        return evaluated(
            task, points.x, points.live & ~on_trial, outcome, foreign if isinstance(foreign, jax.Array) else None
        )

    inner_progress = progress._replace(budget=search_ends, has_goal=jnp.bool_(False))
    inner, info = function(state.inner, inner_arena(arena, evaluate, inner_progress))
    state = state._replace(inner=inner if state.inner is None else choose(on_trial, state.inner, inner))
    return _reported(state, arena, on_trial), info


def _begun_if_due(state: Averaging, arena: Arena, search_ends: jax.Array, centre: jax.Array | None) -> Trial:
    progress, trial, luckiest = progress_of(arena), state.trial, state.luckiest
    is_last = (progress.nfev >= search_ends) & (trial.last != progress.budget)
    # False alarms are spaced ever more widely, so that they take a small share of the budget.
    hopeful = progress.has_goal & (luckiest.value[0] <= progress.goal) & (progress.nfev >= trial.last + trial.last // 2)
    last = jnp.minimum(progress.nfev + jnp.maximum(_SHORTEST_TRIAL, reserve(progress.nfev) * 2), progress.budget)
    last = jnp.where(is_last | (last > search_ends), progress.budget, last)
    x, listed, places = luckiest.x, luckiest.live, jnp.maximum(1, (last - progress.nfev) // 6)
    if centre is not None:
        # A centre may never have been evaluated, so it does not stand unopposed.
        x = jnp.concatenate([jnp.where(places > 1, arena.domain.clip(centre), x[0])[None], x[:-1]])
        listed = jnp.append(True, listed[:-1] & jnp.any(x[1:] != x[:1], axis=1))
    listed &= running_sum(listed.astype(np.int32)) <= places
    begun = Trial(x, listed, jax.tree.map(jnp.zeros_like, trial.samples), jnp.int32(-1), progress.nfev, last)
    return choose(is_last | (hopeful & (progress.nfev < search_ends)), begun, trial)


def _choice_due(trial: Trial) -> jax.Array:
    length = (trial.last - trial.first).astype(np.float32)
    return trial.first + jnp.where(jnp.sum(trial.listed) > 1, (_CHOOSING_SHARE * length).astype(np.int32), 0)


def _scores(samples: Samples, arena: Arena, margin: Numbers = 0) -> jax.Array:
    sign = task_of(arena).sign
    return score(Outcome(jnp.where(samples.size > 0, samples.mean + sign * margin, np.nan), samples.violation), sign)


def _repeats(trial: Trial, rows: int, arena: Arena, favourite: bool) -> tuple[jax.Array, jax.Array]:
    """A batch of listed points in turn: all at first, then the finalists, and in the end the chosen one."""
    nfev, due, slots = progress_of(arena).nfev, _choice_due(trial), jnp.arange(rows, dtype=np.int32)
    scores = jnp.where(trial.listed, _scores(trial.samples, arena), np.inf)
    leading = ranks(scores.at[0].set(-np.inf) if favourite else scores) < _FINALISTS
    alive = trial.listed & (leading | (2 * nfev < trial.first + due) | (trial.samples.size == 0))
    order = first_places(jnp.where(alive, 0, 1), _LISTED)
    in_turn = look_up(order, (nfev + slots) % jnp.maximum(1, jnp.sum(alive, dtype=np.int32)))
    choosing = (trial.chosen < 0) & (nfev < due)
    ends = jnp.where(choosing, jnp.where(2 * nfev < trial.first + due, (trial.first + due + 1) // 2, due), trial.last)
    return look_up(trial.x, jnp.where(choosing, in_turn, jnp.maximum(trial.chosen, 0))), slots < ends - nfev


def _with_samples(trial: Trial, points: Points, outcome: Outcome) -> Trial:
    """Values are matched to listed points by position, since a late result can arrive in any row."""
    old, dtype = trial.samples, points.x.dtype
    counted = points.live if outcome.skipped is None else points.live & ~outcome.skipped
    theirs = jnp.all(trial.x[:, None] == points.x[None], axis=2) & counted[None]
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
    return trial._replace(samples=Samples(count, jnp.where(count > 0, origin + shift, 0), squares, violation))


def _chosen_if_due(trial: Trial, arena: Arena, favourite: bool) -> Trial:
    samples, margin = trial.samples, 0
    if favourite:
        variance = jnp.sum(samples.squares) / jnp.maximum(jnp.sum(jnp.maximum(samples.size - 1, 0)), 1)
        errors = jnp.sqrt(variance * (1 / jnp.maximum(samples.size, 1) + 1 / jnp.maximum(samples.size[0], 1)))
        margin = (_CONVINCING * errors).at[0].set(0)  # type: ignore[assignment]
    chosen = lowest(jnp.where(trial.listed, _scores(samples, arena, margin), np.inf))
    alone = jnp.sum(trial.listed) <= 1  # then nothing was chosen, and its values so far count
    fresh = choose(alone, samples, jax.tree.map(jnp.zeros_like, samples)._replace(violation=samples.violation))
    is_due = (trial.chosen < 0) & (progress_of(arena).nfev >= _choice_due(trial))
    return choose(is_due, trial._replace(samples=fresh, chosen=chosen), trial)


def _with_luckiest(state: Averaging, points: Points, outcome: Outcome) -> Averaging:
    violation = jnp.zeros_like(outcome.fun) if outcome.violation is None else outcome.violation
    batch = _taken((points, Outcome(outcome.fun, violation)), first_places(points.value, min(_LISTED, points.size)))
    pool, outcomes = jax.tree.map(
        lambda *tables: jnp.concatenate(tables), (state.luckiest, state.luckiest_outcome), batch
    )
    places = ranks(pool.value)
    same = jnp.all(pool.x[:, None] == pool.x[None], axis=2) & pool.live[None]
    is_new = pool.live & ~jnp.any(same & (places[None] < places[:, None]), axis=1)
    kept = first_places(jnp.where(is_new, places, pool.size), _LISTED)
    pool = _taken(Points(pool.x, jnp.where(is_new, pool.value, worst_score(pool.x.dtype)), is_new), kept)
    outcomes = jax.tree.map(lambda table: jnp.where(jnp.isnan(table), 0, table), _taken(outcomes, kept))
    return state._replace(inner=None, luckiest=pool, luckiest_outcome=outcomes)


def _taken(tables: PyTree, indices: jax.Array) -> PyTree:
    return jax.tree.map(lambda table: look_up(table, indices), tables)


def _reported(state: Averaging, arena: Arena, on_trial: jax.Array) -> Averaging:
    """The run's best point becomes the chosen one, or else the luckiest. Only a whole trial can meet a target."""
    progress, trial, sign = progress_of(arena), state.trial, task_of(arena).sign
    tables = trial.x, _scores(trial.samples, arena), trial.samples
    x, chosen_score, (count, mean, squares, violation) = row_of(tables, jnp.maximum(trial.chosen, 0))
    error = jnp.where(count > 1, jnp.sqrt(squares / jnp.maximum(count * (count - 1), 1)), np.inf)
    is_measured = on_trial & (trial.chosen >= 0) & (count > 0)
    measured = x, mean, violation, chosen_score, error
    is_lost = state.luckiest.value[0] == worst_score(mean.dtype)
    fun = jnp.where(is_lost, sign * np.inf, state.luckiest_outcome.fun[0])
    lucky = state.luckiest.x[0], fun, state.luckiest_outcome.violation[0], state.luckiest.value[0], error + np.inf
    position, fun, violation, value, error = choose(is_measured, measured, lucky)

    is_met = is_measured & (progress.nfev >= trial.last) & (value + 2 * error <= progress.goal)
    value = jnp.where(progress.has_goal & ~is_met, jnp.maximum(value, _above(progress.goal)), value)
    set_progress(arena, progress._replace(position=position, fun=fun, violation=violation, score=value))
    return state._replace(fun_error=error)


def _above(goal: jax.Array) -> jax.Array:
    info = np.finfo(goal.dtype)
    return goal + jnp.maximum(info.eps * jnp.abs(goal), info.tiny)
