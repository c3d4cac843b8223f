"""A firework whose guiding spark is the Gauss-Newton step of a linear model of each residual."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.branches import select
from fwax._base.settings import option
from fwax._base.stream import fast_key, threefry_key
from fwax._problems.outcomes import is_sound
from fwax._problems.residuals import score_of_norm
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.learning import Batch, Frugally, InFull
from fwax.kinds._gauss_newton.search import Search, after_batch, floor_of, new_search, restarted, sparks_of, with_best
from fwax.kinds._kind import WIDE, Claim, Context, Kind, Proposal, Report, Sparks, Start

# A firework's first allowance, in evaluations per variable.
_ALLOWANCE_PER_VARIABLE = 100.0
# A batch has at most so many probes.
_MOST_PROBES = 64
# A batch has at least so many rows.
_FEWEST_ROWS = 4


class GaussNewton(Kind):
    """A derivative-free Levenberg-Marquardt method (Moré 1978), for problems with `residuals=True`.

    A short probe along each axis gives a linear model of each residual, and the guiding spark is that model's best
    point within a trust region. When evaluations are costly, each guide corrects the model by Broyden's rule (1965),
    and the probes are repeated only after the model has failed. When a descent has converged, or cannot catch the best
    fit, the next starts at a new place, or at the best fit with its weakest variables drawn anew. Spare rows of a batch
    scout random places. Integers stay as a descent found them.

    Args:
        follows_up: Light one at each best point that another kind finds.

    Example:
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.GaussNewton()])
        >>> misfits = lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> fwax.minimize(misfits, x0=[-1.2, 1], residuals=True, algorithm=algorithm, budget=80).x.round(6)
        array([1., 1.])
    """

    models_constraints: ClassVar[bool] = True  # a probe that was repaired would leave its axis

    follows_up: bool = option(False, (False, True))

    def init(self, start: Start, context: Context) -> Search:
        domain = context.domain
        search = first_search(start, Frugally.blank(context.residual_count, domain), domain)
        if start.sparks is not None:
            return after_batch(search, batch_of(start.sparks), search.best.norm, domain)[0]
        norm = jnp.where(is_sound(context.best.value[0]), jnp.sqrt(context.best.value[0]), np.inf)
        return search._replace(best=search.best._replace(x=context.best.x[0], norm=norm))

    def ask(self, key: jax.Array, state: Search, context: Context) -> Proposal:
        """The notes are the words of a key for the next start."""
        x, wanted = sparks_of(state, key, context.batch_size, context.domain)
        return Proposal(x, jax.random.bits(jax.random.fold_in(key, 1), (2,), np.uint32), wanted)

    def tell(self, state: Search, sparks: Sparks, context: Context) -> tuple[Search, Report]:
        domain, is_constrained, key = (
            context.domain,
            any(context.constraint_counts),
            fast_key(threefry_key(sparks.notes)),
        )
        search, has_ended = after_batch(state, batch_of(sparks), state.best.norm, domain)
        best = context.best.x[0], context.best.value[0]
        search = select(has_ended, next_descent(search, key, best, context.residual_count, domain), search)
        # Only a model of the constraints can follow them, so it hands over after each descent.
        return search, Report(has_ended & is_constrained, settled=not is_constrained, window=np.inf)

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(_ALLOWANCE_PER_VARIABLE * (dim + 1), is_thorough=True, follows_up=self.follows_up)

    def open_run(self, key: jax.Array, start: Start, domain: ScaledDomain, batch_size: int) -> Proposal:
        x, wanted = sparks_of(first_search(start, Frugally.blank(0, domain), domain), key, batch_size, domain)
        return Proposal(x, None, wanted)


def full_batch(dim: int) -> int:
    """A batch with room for a guide and its probes."""
    return max(1 + min(dim, _MOST_PROBES), _FEWEST_ROWS)


def first_search(start: Start, learner: InFull | Frugally, domain: ScaledDomain) -> Search:
    return new_search(start.x, start.amplitudes / WIDE * domain.width, learner, domain)


def next_descent(
    search: Search, key: jax.Array, best: tuple[jax.Array, jax.Array], count: int, domain: ScaledDomain
) -> Search:
    """Book the descent, and begin another: at the run's `best` point and score, if no descent has got down to that."""
    search = with_best(search, count, domain)
    is_unreached = best[1] < score_of_norm(floor_of(search.best.norm, search.best.rounding))
    return restarted(search, key, domain, (is_unreached & search.is_independent, best[0]))


def batch_of(sparks: Sparks) -> Batch:
    """A point from a log has a value but no residuals, so it does not count."""
    fun, residuals = sparks.outputs.fun, sparks.outputs.residuals
    if residuals is None:
        raise ValueError("GaussNewton needs residuals=True, with no noise and at most 2,000 variables")
    if not residuals.shape[1]:  # every call so far has failed, so their number is not known
        residuals = jnp.full((len(fun), 1), np.nan, fun.dtype)
    has_residuals = jnp.isnan(fun) | ~jnp.isnan(residuals[:, :1]).any(axis=1)
    return Batch(sparks.x, sparks.live & has_residuals, sparks.value, residuals)
