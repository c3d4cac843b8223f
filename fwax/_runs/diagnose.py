"""The papers' diagnostics, gathered from each generation's `Info`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm, accepted_task, run_generation, source_for, stream_key
from fwax._algorithms.interface.state import Info
from fwax._algorithms.registry import resolve
from fwax._base.stream import typed_key
from fwax._base.types import PyTree, Scalar
from fwax._problems.problem import Problem, task_of
from fwax._problems.task import Task
from fwax._problems.tracing import problem_jit
from fwax._runs.generations import RunState, advance_with_notes, before_start, open_marks, start

# The papers' beta leaves out this first share of the budget.
_EARLY_SHARE = 1 / 30


class Diagnostics(NamedTuple):
    """Where a run's progress came from. A share with no events is NaN.

    A significant improvement is a generation whose best spark beats the core firework. The general core
    fireworks are the core and its close kin (Zheng, Li, Janecek and Tan 2017, section 5.1); their shares are
    NaN for an algorithm that does not select from a common pool.

    Attributes:
        alpha_core, alpha_general: The share of significant improvements that came from these fireworks.
        beta_core, beta_general: The same, after the first thirtieth of the budget.
        theta_core, theta_general: Their share of the sparks.
        contribution_ratio: Of the significant improvements, the share made by a guiding spark
            (Li, Zheng and Tan 2017, section V-B).
        amplitude: The core firework's amplitude at 128 moments of the run.
        history, history_nfev: The best value and the evaluations made at those moments.
    """

    alpha_core: jax.Array
    beta_core: jax.Array
    theta_core: jax.Array
    alpha_general: jax.Array
    beta_general: jax.Array
    theta_general: jax.Array
    contribution_ratio: jax.Array
    amplitude: jax.Array
    history: jax.Array
    history_nfev: jax.Array


class Events(NamedTuple):
    """Counts. The first three have an entry each for all fireworks, the core and the general core."""

    improvements: jax.Array
    late_improvements: jax.Array
    sparks: jax.Array
    by_guides: jax.Array


def diagnose(key: jax.Array, problem: Problem, algorithm: Algorithm | str, budget: Scalar) -> Diagnostics:
    """Make the same run as `run`, and return its `Diagnostics`. It is pure, so `vmap` can batch it.

    Example:
        >>> found = fwax.diagnose(jax.random.key(0), fwax.suites.classic(1, 3), "dynfwa", budget=20_000)
        >>> bool(found.alpha_core > found.theta_core)
        True
    """
    algorithm = resolve(algorithm)
    task = accepted_task(algorithm, task_of(problem).for_run(budget))
    with jax.debug_nans(False):  # a share with no events is NaN on purpose
        return _diagnose(typed_key(key), problem, algorithm, task)


def count_events(info: Info, general: jax.Array, late: jax.Array) -> tuple[Events, jax.Array]:
    """One generation's events, and which of the next fireworks are general core fireworks."""
    fireworks, offspring, parent = info.fireworks, info.sparks, jnp.asarray(info.owner, np.int32)
    if info.guides is not None:
        each, spare = divmod(info.guides.size, fireworks.size)
        guide_parent = np.full(info.guides.size, -1) if spare else ops.even_slots(fireworks.size, each).owner
        offspring, parent = offspring.join(info.guides), jnp.append(parent, guide_parent.astype(np.int32))

    core, best = ops.lowest(fireworks.value), ops.lowest(offspring.value)
    improved = offspring.value[best] < fireworks.value[core]
    origins = jnp.stack([jnp.ones(offspring.size, bool), parent == core, general[parent] & (parent >= 0)])
    credit = origins[:, best] & improved
    events = Events(
        credit,
        credit & late,
        jnp.sum(origins & offspring.live[None], axis=1),
        improved & (best >= info.sparks.size),
    )
    if info.selected is None:
        return events, general

    source = jnp.where(improved, parent[best], core)
    stay = jnp.where(improved, jnp.arange(fireworks.size, dtype=np.int32) == source, general)
    return events, jnp.concatenate([stay, parent == source])[info.selected]


@problem_jit
def _diagnose(key: jax.Array, problem: Problem, algorithm: Algorithm, task: Task) -> Diagnostics:
    source = source_for(algorithm, problem)
    run = start(algorithm, key, task, source, before_start(task))
    layout = jax.eval_shape(lambda: run_generation(algorithm, stream_key(algorithm, key), task, source, *run[:2])[2])
    if not isinstance(layout, Info) or layout.owner is None:
        raise ValueError(f"diagnose needs an algorithm whose generation reports an Info with owners, not {algorithm!r}")

    def take_note(notes: tuple[Events, jax.Array, jax.Array], before: RunState, info: Info) -> PyTree:
        (totals, general, amplitude), progress = notes, before.progress
        late = progress.nfev.astype(np.float32) >= _EARLY_SHARE * progress.budget.astype(np.float32)
        events, general = count_events(info, general | ops.is_core(info.fireworks), late)
        totals = jax.tree.map(lambda total, more: total + more.astype(np.int32), totals, events)
        of_core = info.amplitudes[ops.lowest(info.fireworks.value)]
        return totals, general, jnp.where(open_marks(before) | (progress.nit == 0), of_core, amplitude)

    zeros = Events(*(jnp.zeros(shape, np.int32) for shape in (3, 3, 3, ())))
    first = zeros, jnp.zeros(layout.fireworks.live.shape, bool), jnp.zeros_like(run.history.fun)
    run, (totals, _, amplitude) = advance_with_notes(algorithm, key, task, source, run, take_note, first)
    core = [counts[1] / counts[0] for counts in totals[:3]]
    general = [counts[2] / counts[0] * (np.nan if layout.selected is None else 1) for counts in totals[:3]]
    ratio = totals.by_guides / totals.improvements[0]
    return Diagnostics(*core, *general, ratio, amplitude, *run.history)  # type: ignore[call-arg]
