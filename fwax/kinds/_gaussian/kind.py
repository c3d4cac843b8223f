"""A firework whose explosion is a normal distribution that learns its shape."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.branches import select
from fwax._base.settings import number, option
from fwax._problems.outcomes import worst_score
from fwax.kinds._domain import ScaledDomain, precision_at
from fwax.kinds._gaussian import cma, options, ridges
from fwax.kinds._gaussian.walls import fold
from fwax.kinds._kind import (
    AMPLE_BUDGET,
    FEWEST_FOR_A_RING,
    Claim,
    Context,
    Kind,
    Proposal,
    Report,
    Sparks,
    Start,
    are_level,
    share_used,
    usual_allowance,
    usual_batch,
    usual_window,
)

MANY_VARIABLES = 60
_PATIENT_UPDATES = 45  # a patient firework plans so many updates per root of the number of variables
_FADING_SHARE = 0.3  # its patience fades over this last share of its allowance
_FADING_AMPLITUDE = 1e-3  # its patience also fades below this amplitude
_OVERRUN = 1.2  # it may spend so many times its allowance
_LONGEST_PATIENT_LIFE = 0.3  # its allowance is at most this share of the budget
_WINDOW_UPDATES = 10  # a window has so many updates of the distribution
# Past this many variables a full shape is learnt so slowly that haste must end sooner.
_HASTIEST_SIZE = 30
_LEAST_DESCENT = 200  # besides those for its shape, a descent needs at least so many evaluations per variable
_MOST_DESCENT = 600  # it needs at most so many
_DESCENT_PER_VARIABLE = 80  # between the two, the need grows by so many with each variable
_FIRST_DESCENT_SHARE = 0.2  # the first descent gets at most this share of an ample budget
_SHORTEST_FIRST_DESCENT = 400  # it may always have so many evaluations per variable
_REFINING_SHARE = 0.4  # refining gets this share of the usual allowance
_REFINING_PER_VARIABLE = 50.0  # it also gets so many evaluations per variable
_RESERVE_PER_VARIABLE = 150.0  # the last so many evaluations per variable are kept for refining
_LEAST_RESERVE = 0.1  # they are at least this share of the budget
_MOST_RESERVE = 0.25  # they are at most this share
_FINEST_OF_MANY = 1e-9  # with many variables, the digits below this amplitude are left for later
_FINEST_OF_LARGE = 1e-6  # with many large batches, those below this one are
_LARGE_BATCH_FACTOR = 4  # a batch is large from so many times the usual size
_MANY_BATCHES = 100  # a budget of more than so many batches has many
# Once the objective has changed, the amplitude is at least this, so that the steps soon grow if they need to.
_LEAST_REFRESHED = 1e-4
# A point is within a distribution's reach up to so many amplitudes from its centre.
_REACH = 6


class GaussianState(NamedTuple):
    """`normal` covers the ordered variables, and `chances` those with options.

    Attributes:
        patience: The batches per update, before that fades.
        best: Its best value.
        kept, kept_best: The distribution and best value of the last firework that found the run's best point.
    """

    normal: cma.Normal
    evidence: cma.Evidence
    chances: jax.Array | None
    ridge: ridges.Ridge | None
    patience: jax.Array
    best: jax.Array
    kept: cma.Normal
    kept_best: jax.Array


class Gaussian(Kind):
    """CMA-ES (Hansen 2016), which suits most problems whose variables interact.

    The sparks are mirrored pairs from a normal distribution, folded smoothly into the box. Its centre, amplitude and
    shape follow the better sparks, in the matrix form of MA-ES (Beyer and Sendhoff 2017). Above 200 variables the shape
    is diagonal. Unordered options are drawn by chances that it learns, as in CatCMA (Hamano and others 2025).

    With `start="best"` it refines. It then resumes the Gaussian firework that found the best point, has its share only
    while that point is unsettled, and gets the last part of the budget.

    Args:
        patience: With 1 it averages many batches for each update, as a large population would, and so sees past
            ripples. With 0 it updates after every batch.
        haste: For so many evaluations per variable it lets the amplitude shrink faster than CMA-ES would.
        follows_ridges: With 15 to 200 variables, it widens again when it has collapsed on a sharp ridge.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Gaussian()])
        >>> fwax.minimize(lambda x: np.sum(np.abs(x - 1)), [(-5, 5)] * 2, algorithm=algorithm, budget=900).x.round(2)
        array([1., 1.])
    """

    reports_convergence: ClassVar[bool] = True

    patience: float = number(0.0, least=0)
    haste: float = number(300.0, least=0)
    follows_ridges: bool = option(True, (False, True))

    def init(self, start: Start, context: Context) -> GaussianState:
        domain, ordered = context.domain, options.ordered_variables(context.domain)
        normal = cma.normal_at(Start(start.x[ordered], start.amplitudes[ordered]), _ordered(domain))
        chances = options.chances_at(start, domain) if domain.options else None
        has_ridges = self.follows_ridges and ridges.FEWEST_VARIABLES <= len(normal.centre) <= cma.LARGEST_FULL_SHAPE
        ridge = ridges.none_yet(domain.dtype) if has_ridges else None
        planned = planned_evaluations(domain.dim, context.batch_size)
        patience = jnp.maximum(1, self.patience * context.allowance / planned)
        worst = jnp.asarray(worst_score(domain.dtype))
        return GaussianState(normal, cma.no_evidence(normal), chances, ridge, patience, worst, normal, worst)

    def ask(self, key: jax.Array, state: GaussianState, context: Context) -> Proposal:
        domain, count = context.domain, context.batch_size
        proposal = cma.sample(key, state.normal, count, _ordered(domain))
        if state.chances is None:
            return proposal
        drawn = options.draw(jax.random.fold_in(key, 4), state.chances, count, domain)
        return proposal._replace(x=options.joined(proposal.x, drawn, domain))

    def tell(self, state: GaussianState, sparks: Sparks, context: Context) -> tuple[GaussianState, Report]:
        domain, chances, ridge = _ordered(context.domain), state.chances, state.ridge
        patience = _patience_now(state, context)
        if chances is not None:
            chances = options.learn(chances, sparks, patience, context.domain)
            sparks = sparks._replace(x=sparks.x[:, options.ordered_variables(context.domain)])
        shrinks_fast = self._shrinks_fast(patience, domain.dim, context)
        normal, evidence = cma.learn(state.normal, state.evidence, sparks, patience, shrinks_fast, domain)

        window = usual_window(context, batches=_WINDOW_UPDATES * patience)
        if ridge is not None:
            ridge = ridges.follow(ridge, normal.amplitude, sparks, context)
            floor = ridges.least_amplitude(ridge, domain.dim, context)
            normal = normal._replace(amplitude=jnp.maximum(normal.amplitude, floor))
            window = jnp.where(floor > 0, jnp.inf, window)

        least, finest = jnp.min(sparks.value), jnp.min(jnp.where(domain.width > 0, domain.resolution(normal.centre), 1))
        settled = are_level(jnp.max(sparks.value), least) | (normal.amplitude < finest)
        converged = settled | (cma.real_amplitude(normal, domain) < precision_at(finest))
        ended = settled | (context.refined_later & (normal.amplitude < _finest_worth_reaching(context)))
        allowance = jnp.where(state.patience > 1, _OVERRUN * context.allowance, context.allowance)
        best = jnp.minimum(state.best, least)
        state = state._replace(normal=normal, evidence=evidence, chances=chances, ridge=ridge, best=best)
        return state, Report(ended, settled, window=window, allowance=allowance, converged=converged)

    def _shrinks_fast(self, patience: jax.Array, dim: int, context: Context) -> jax.Array:
        size = min(dim, _HASTIEST_SIZE**2 / dim) if dim <= cma.LARGEST_FULL_SHAPE else dim
        is_young = context.used.astype(patience.dtype) <= self.haste * (size * context.batch_size / usual_batch(dim))
        return (is_young | (patience > 1)) & (self.haste > 0)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        """A descent needs its generations whatever the batch size, so a large batch lengthens its allowance."""
        usual, slowness = usual_allowance(dim), max(1.0, batch_size / usual_batch(dim))
        if self.start == "best":
            reserve = jnp.clip(_RESERVE_PER_VARIABLE * dim, _LEAST_RESERVE * budget, _MOST_RESERVE * budget)
            first = (_REFINING_SHARE * usual + _REFINING_PER_VARIABLE * dim) * slowness
            return Claim(first, reserve=reserve, refines=True)
        if self.start == "central":
            return Claim(usual, longest=_LONGEST_PATIENT_LIFE, is_thorough=dim < FEWEST_FOR_A_RING)
        descent = min(max(_DESCENT_PER_VARIABLE * dim - _LEAST_DESCENT, _LEAST_DESCENT), _MOST_DESCENT)
        first = (usual + descent * dim) * slowness
        most = jnp.maximum(_FIRST_DESCENT_SHARE * budget, _SHORTEST_FIRST_DESCENT * dim * slowness)
        return Claim(jnp.where(budget >= AMPLE_BUDGET * dim, jnp.minimum(first, most), first))

    def relight(self, state: GaussianState, start: Start, context: Context) -> GaussianState:
        """The firework that found the best point is kept, and one that is lit there goes on where that stopped."""
        record, fresh = context.best.value[0], self.init(start, context)
        kept, kept_best = select(state.best <= record, (state.normal, state.best), (state.kept, state.kept_best))
        resumes = (kept_best <= record) & jnp.all(start.x == context.best.x[0]) & (fresh.patience == 1)
        resumes &= ~jnp.asarray(start.is_new)
        normal, best = select(resumes, (kept, kept_best), (fresh.normal, fresh.best))
        return fresh._replace(normal=normal, best=best, kept=kept, kept_best=kept_best)

    def refresh(self, state: GaussianState, start: Start, context: Context) -> GaussianState:
        """The better of its two distributions goes on, if the best point is within its reach."""
        fresh, record, domain = self.init(start, context), context.best.value[0], _ordered(context.domain)
        old = select(state.best <= state.kept_best, state[:2], (state.kept, fresh.evidence))
        normal = old[0]._replace(amplitude=jnp.maximum(old[0].amplitude, _LEAST_REFRESHED))
        is_near = jnp.all(jnp.abs(normal.centre - fresh.normal.centre) <= _REACH * normal.amplitude * domain.width)
        normal, evidence = select(is_near, (normal, old[1]), fresh[:2])
        return fresh._replace(normal=normal, evidence=evidence, best=record)


def planned_evaluations(dim: int, batch_size: int) -> float:
    """The allowance at which a patient firework averages one batch for each update."""
    return _PATIENT_UPDATES * dim**0.5 * batch_size


def centre_of(state: GaussianState, domain: ScaledDomain) -> jax.Array:
    """The likeliest spark."""
    centre = fold(state.normal.centre, _ordered(domain))
    return centre if state.chances is None else options.joined(centre, jnp.argmax(state.chances, axis=1), domain)


def _ordered(domain: ScaledDomain) -> ScaledDomain:
    return domain.only(options.ordered_variables(domain)) if domain.options else domain


def _patience_now(state: GaussianState, context: Context) -> jax.Array:
    """Patience runs out with the allowance, and once the firework has settled on one basin."""
    fading = jnp.clip((1 - share_used(context)) / _FADING_SHARE, 0, 1)
    fading *= jnp.sqrt(jnp.minimum(1, state.normal.amplitude / _FADING_AMPLITUDE))
    return jnp.maximum(1, jnp.round(state.patience * fading))


def _finest_worth_reaching(context: Context) -> jax.Array | float:
    """With many variables or a large batch, the last digits cost much, and a better basin may yet be found."""
    dim, count = context.domain.dim, context.batch_size
    finest = _FINEST_OF_MANY if dim > MANY_VARIABLES else 0.0
    if count <= _LARGE_BATCH_FACTOR * usual_batch(dim):
        return finest
    return jnp.where(context.budget > _MANY_BATCHES * count, _FINEST_OF_LARGE, np.asarray(finest, context.domain.dtype))
