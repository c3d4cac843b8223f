import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm, Traits
from fwax._algorithms.interface.arena import (
    Arena,
    forgive,
    has_users_points,
    measure,
    note_optima,
    progress_of,
    task_of,
)
from fwax._algorithms.interface.changes import has_changed
from fwax._algorithms.interface.procedure import Answer
from fwax._algorithms.interface.progress import Progress
from fwax._algorithms.interface.state import Info
from fwax._algorithms.shaped import alone, fits, noise
from fwax._algorithms.shaped.fits import FitSwarm
from fwax._algorithms.shaped.migrants import distance_of_migrant
from fwax._algorithms.shaped.setup import Setup
from fwax._algorithms.shaped.starts import first_start
from fwax._algorithms.shaped.state import ShapedState, ask, first_state, refreshed, relight, tell
from fwax._algorithms.shaped.survey import state as survey
from fwax._algorithms.shaped.survey.state import SurveyState
from fwax._base.branches import for_each_run
from fwax._base.pytrees import choose, is_traced
from fwax._base.settings import option, parts, size
from fwax._base.types import PyTree
from fwax._problems.task import Task
from fwax.kinds import Gaussian, GaussNewton, Kind, Mirrored, Proposal, Sparks, _checked, default
from fwax.kinds._default import are_few
from fwax.kinds._differential import capacity
from fwax.kinds._domain import scaled_domain
from fwax.kinds._gauss_newton.kind import full_batch
from fwax.kinds._kind import WIDE, usual_batch
from fwax.kinds._outputs import Outputs

# A budget per variable. Batches that are not frugal have at least the square of the run's budget over this one.
_SMALL_BUDGET = 22.0


def _checked_kinds(name: str, kinds: Iterable[Kind]) -> tuple[Kind, ...]:
    cure = "each made with (), such as [fwax.kinds.Gaussian()], or None for the default's own choice"
    listed = tuple(kinds) if isinstance(kinds, Iterable) and not isinstance(kinds, str) else ()
    if not listed or not all(isinstance(kind, Kind) for kind in listed):
        raise ValueError(f"{name} must be a list of kinds, {cure}; not {kinds!r}")
    shares = [kind.share for kind in listed]
    if not is_traced(shares) and np.all(shares[0] == 0):
        raise ValueError(f"the first of {name} opens the run, so its share must be above 0; leave it out instead")
    return listed


class ShapedFWA(Algorithm):
    """The default: fireworks that learn the shape of the landscape, lit one after another. The design is fwax's.

    The fireworks are of the kinds in `fwax.kinds`. Guided ones follow quadratic models of the objective and of each
    constraint, Gaussian ones adapt a covariance, and differential ones follow differences between good points.
    Whichever kind is paying off gets more of the budget, and a loser-out tournament (Li and Tan 2018) ends the hopeless
    early. With a small budget, `minimize` and `AskTell` add a surrogate firework.
    docs/shaped.md has the rules. Very many variables, such as a network's weights, get one mirrored firework instead,
    which docs/networks.md describes.

    Args:
        batch_size: Points in every generation. Set it to fill your workers or device, at some cost in
            evaluations. By default a generation has at most 6 to 32 points, by the number of variables.
        kinds: The kinds to light, of which the first opens the run. By default, `fwax.kinds.default` for the problem.
        frugal: Whether a model evaluates as few as one point of a batch, which saves evaluations and costs time.
            By default it does in `minimize` and `AskTell`. The pure functions compute every row of a batch anyway, so
            there it does only with a budget of up to about 30 evaluations per variable.

    Example:
        >>> valley = lambda x: (x[0] + x[1] - 2) ** 2 + 1e6 * (x[0] - x[1]) ** 2
        >>> fwax.minimize(valley, [(-5, 5)] * 2, algorithm=fwax.ShapedFWA(), budget=1_000).x.round(4).tolist()
        [1.0, 1.0]
    """

    _traits = Traits(models_constraints=True, learns_from_any_point=True, needs_box=False, revision=4)

    batch_size: int | None = size(None, least=4)
    kinds: Sequence[Kind] | None = parts(_checked_kinds)
    frugal: bool | None = option(None, (False, True))

    def start(self, key: jax.Array, arena: Arena) -> PyTree:
        task = task_of(arena)
        if lone := self._lone_kind(task):
            return alone.start(lone, self.batch_size, arena)
        home, is_open = task.home(WIDE), task.space.open_sides().any(axis=0)
        width = jnp.where(is_open, home.width, arena.domain.width) if is_open.any() else None
        setup = self._setup(arena, width, surveys=task.optima is not None)
        start = first_start(task, setup.domain)
        if setup.domain.guesses_widths:
            setup = replace(setup, domain=setup.domain.guessed_for(start.x))

        fit = None
        if self._may_fit_alone(task):
            is_frugal = bool(self.frugal or task.pays_per_point) or setup.batch_size <= arena.domain.dim
            fit = functools.partial(fits.first_swarm, start, is_frugal, task.optima, setup.domain)
            own: Proposal | None = fits.ask(key, fit(0), setup)
        else:
            own = _checked.opening(setup.kinds()[0], key, start, setup.domain, setup.batch_size)
        sparks = _evaluate(arena, self._filled(own or Proposal(ops.scatter(key, setup.batch_size, home)), arena))
        if fit and not sparks.outputs.constraint_count:  # `AskTell` and `optimizer` learn that only now
            return for_each_run(fits.tell(key, fit(sparks.outputs.residuals.shape[1]), sparks, arena, setup.domain))
        if own is None and task.x0 is None:
            start = start._replace(x=(sparks.best().x[0] + start.x) / 2)
        first = first_state if task.optima is None else functools.partial(survey.first_state, rows=task.optima)
        return for_each_run(first(setup, start._replace(sparks=own and sparks), sparks))

    def generation(self, key: jax.Array, swarm: PyTree, arena: Arena) -> tuple[PyTree, Info]:
        if lone := self._lone_kind(task_of(arena)):
            return alone.generation(lone, key, swarm, arena)
        setup = self._setup(arena, swarm.width, isinstance(swarm, SurveyState))
        burn = self._fit if isinstance(swarm, FitSwarm) else self._survey if setup.surveys else self._burn_in_turn
        ask_key, light_key = jax.random.split(key)
        state, proposal, sparks = burn(ask_key, light_key, swarm, setup, arena)
        _note_optima(arena, state)
        spread = jnp.max(jnp.abs(proposal.x - proposal.x[:1]) / setup.domain.unit[None])
        return state, Info(swarm.best, spread[None], ops.Points(*sparks[:3]), ops.even_slots(1, len(sparks.x)).owner)

    def _fit(
        self, ask_key: jax.Array, light_key: jax.Array, swarm: PyTree, setup: Setup, arena: Arena
    ) -> tuple[PyTree, Proposal, Sparks]:
        proposal = self._filled(fits.ask(ask_key, swarm, setup), arena)
        sparks = _evaluate(arena, proposal)
        return fits.tell(light_key, swarm, sparks, arena, setup.domain), proposal, sparks

    def _survey(
        self, ask_key: jax.Array, light_key: jax.Array, swarm: PyTree, setup: Setup, arena: Arena
    ) -> tuple[PyTree, Proposal, Sparks]:
        proposal = self._filled(survey.ask(ask_key, swarm, setup), arena)
        sparks = _evaluate(arena, proposal)
        return survey.tell(light_key, swarm, proposal.x, sparks, arena.remaining, setup), proposal, sparks

    def _burn_in_turn(
        self, ask_key: jax.Array, light_key: jax.Array, swarm: PyTree, setup: Setup, arena: Arena
    ) -> tuple[PyTree, Proposal, Sparks]:
        proposal, repeat = self._filled(ask(ask_key, swarm, setup), arena), None
        if swarm.noise_seen is not None:
            proposal, repeat = noise.with_repeat(proposal, swarm.best, swarm.life.used, swarm.noise_seen)
        may_be_repaired = not has_users_points(arena)
        sparks, migrant = _evaluate(arena, proposal), None
        # Where calls are costly, such rows are late results and known points, which the models make the most of.
        if sparks.foreign is not None and not task_of(arena).pays_per_point:
            migrant = distance_of_migrant(proposal.x, sparks, swarm.best.value[0], setup.domain, may_be_repaired)
        if repeat is not None:
            sparks = sparks._replace(foreign=repeat if sparks.foreign is None else sparks.foreign | repeat)
        state, verdict = tell(swarm, sparks, setup)
        return relight(light_key, state, verdict, arena.remaining, migrant, setup), proposal, sparks

    def reevaluate(self, key: jax.Array, swarm: PyTree, arena: Arena) -> PyTree:
        if isinstance(swarm, FitSwarm):
            swarm = fits.refreshed(swarm, arena.evaluate(swarm.best.x), self._setup(arena, swarm.width, False).domain)
            _note_optima(arena, swarm)
            return swarm
        if not isinstance(swarm, ShapedState | SurveyState):  # a lone firework keeps no values
            return swarm
        best, surveys = arena.evaluate(swarm.best.x), isinstance(swarm, SurveyState)
        setup = self._setup(arena, swarm.width, surveys)
        relit = survey.refreshed(swarm, best, setup) if surveys else refreshed(swarm, best, arena.remaining, setup)
        # While the best value holds, no other that it remembers can mislead it, and the burning firework goes on.
        state = choose(has_changed(swarm.best, best), relit, swarm)
        _note_optima(arena, state)
        return state

    def _answer(self, swarm: PyTree, progress: Progress) -> Answer:
        archive = swarm.archive if isinstance(swarm, SurveyState | FitSwarm) else None
        return super()._answer(swarm, progress)._replace(optima=archive)

    def _knows_optima(self, task: Task) -> bool:
        can_tell = any(kind.reports_convergence for kind in self.kinds or [Gaussian()]) or self._may_fit_alone(task)
        return can_tell and self._lone_kind(task) is None

    def _may_fit_alone(self, task: Task) -> bool:
        is_chosen = self.kinds is None or [type(kind) for kind in self.kinds] == [GaussNewton]
        return is_chosen and task.is_fit and not task.constrained and not np.any(task.space.flags("integer"))

    def _lone_kind(self, task: Task) -> Kind | None:
        space, ranks = task.space, [len(variable.shape) for variable in task.space.variables]
        first, *others = self.kinds or default(
            space.dim,
            discrete=bool(np.any(space.flags("integer"))),
            constraints=task.constrained,
            residuals=task.is_fit,
            noisy=task.noisy or task.stochastic,
            network=space.is_open and len(ranks) > 1 and max(ranks) > 1,
        )
        return first if first.burns_alone and not others else None

    def _has_few_calls(self, task: Task) -> bool:
        if self.kinds or task.optima or task.noisy or task.stochastic or task.is_fit or task.constrained:
            return False
        return are_few(task.budget, task.space.dim, bool(np.any(task.space.flags("integer"))))

    def _suited_batch(self, task: Task, is_held: bool) -> int | None:
        return alone.suited_batch(task, is_held) if self.batch_size is None and self._lone_kind(task) else None

    def _is_seeded(self, task: Task) -> bool:
        return self._lone_kind(task) is not None

    def _setup(self, arena: Arena, width: jax.Array | None, surveys: bool) -> Setup:
        task = task_of(arena)
        batch_size = self._batch(arena.domain.dim)
        if task.is_fit and self.batch_size is None:  # a pure function pays for spare rows too
            batch_size = max(full_batch(arena.domain.dim), batch_size * task.pays_per_point)
        domain, tolerance = scaled_domain(task.space, width), jnp.asarray(task.tolerance, arena.domain.dtype)
        if (tolerances := progress_of(arena).tolerances) is not None:
            tolerance = jnp.maximum(tolerances.min(), np.finfo(tolerance.dtype).tiny)
        facts = task.noisy, task.is_fit, task.few_calls, not (self.frugal or task.pays_per_point)
        confirms = progress_of(arena).confirm is not None
        setup = Setup(self.kinds, domain, arena.budget, tolerance, batch_size, *facts, confirms, surveys)
        can_guess = domain.is_open and task.scale is None and not (task.noisy or surveys)
        return replace(setup, domain=replace(domain, guesses_widths=can_guess and setup.kinds()[0].checks_widths))

    def _filled(self, proposal: Proposal, arena: Arena) -> Proposal:
        """The proposal, with as many rows wanted as are worth evaluating here."""
        if self.frugal is False or (self.frugal is None and self.batch_size is not None):
            return proposal._replace(wanted=None)
        if proposal.wanted is None or self.frugal or task_of(arena).pays_per_point:
            return proposal
        each = arena.budget / arena.domain.dim
        least = jnp.minimum((each / _SMALL_BUDGET) ** 2, len(proposal.x))
        return proposal._replace(wanted=jnp.maximum(proposal.wanted, least.astype(np.int32)))

    def _centre(self, swarm: PyTree, domain: ops.Domain) -> jax.Array:
        if isinstance(swarm, SurveyState | FitSwarm):
            return swarm.best.x[0]
        if not isinstance(swarm, ShapedState):
            return (self.kinds or [Mirrored()])[0].estimate_optimum(swarm.firework)
        return swarm.best.x[0] if swarm.estimate is None else swarm.estimate

    def _batch(self, dim: int) -> int:
        return self.batch_size or usual_batch(dim)

    def _numbers_held(self, dim: int) -> int:
        return dim * max(self._batch(dim), capacity(dim))


def _note_optima(arena: Arena, state: ShapedState | SurveyState | FitSwarm) -> None:
    if isinstance(state, FitSwarm):
        fits.note_best(arena, state)
    elif not task_of(arena).noisy:
        note_optima(arena, state.archive)


def _evaluate(arena: Arena, proposal: Proposal) -> Sparks:
    live = None if proposal.wanted is None else np.arange(len(proposal.x), dtype=np.int32) < proposal.wanted
    forgive(arena, proposal.slack)
    points, outcome, replaced = measure(arena, proposal.x, live)
    foreign = replaced if isinstance(replaced, jax.Array) else None
    residuals = outcome.residuals if task_of(arena).is_fit else None
    outputs = Outputs(outcome.fun * task_of(arena).sign, outcome.constraints, outcome.equalities, residuals)
    return Sparks(*points, ops.ranks(points.value), outputs, proposal.notes, foreign)
