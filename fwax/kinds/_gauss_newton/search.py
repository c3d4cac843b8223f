"""One descent after another, and the best fit that they have reached."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.branches import select
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.descent import Descent, Style, is_free, new_descent
from fwax.kinds._gauss_newton.learning import Batch, Frugally, InFull
from fwax.kinds._gauss_newton.starts import place_at, redrawn, turned

# The first descent may start from a good guess, so it is bolder than those from random places.
_FIRST = Style(radius=0.5, reach=1e-3, caution=0.0)
_LATER = Style(radius=0.15, reach=1e-3, caution=1e-3)
# Some descents take longer probes, which see past ripples and steps.
_LONG_REACH = 0.3
# with this chance.
_LONG_REACH_CHANCE = 0.15

# A descent that leads has converged when a guide gains no more than this power of the rounding error.
_ROUNDING_POWER = 0.7
# One that is behind must gain this share of its sum of squares.
_SHARE_BEHIND = 0.015
# It must also gain this share of its gap to the best fit.
_SHARE_OF_GAP = 0.03
# It need do neither if it gains so many times that gap.
_OVERTAKING = 1.2
# A descent ends after so many guides in a row that gain too little.
_MOST_IDLE = 2
# One that is still crawling after so many guides is cut short, since its valley may lead nowhere.
_MOST_GUIDES = 200
# While its end is the best fit, one start in so many goes on from there.
_STARTS_PER_RETURN = 8

# Two fits are level if their sums of squares differ by less than this share of a typical square.
_LEVEL = 0.2
# In judging that, a fit counts as having at least so many residuals.
_FEWEST_RESIDUALS = 30
# Residuals look like noise up to this `Model.pattern`.
_NOISE_PATTERN = 14.0
# They clearly show a pattern from this one on.
_CLEAR_PATTERN = 24.0
# With fewer than so many residuals, one cannot tell.
_FEWEST_FOR_NOISE = 16
# A hit counts in full if the residuals are 0 or look like noise. It counts so much if one cannot tell.
_HIT_IF_UNCLEAR = 0.5
# It counts so much if they show a pattern, which a better fit might explain.
_HIT_IF_PATTERN = 0.25
# It counts so much if some variable has hardly any effect too, or if no point has had finite residuals.
_HIT_IF_DEAD = 1 / 64
# An optimum may be too narrow to be hit again. So a descent that fails to beat it counts as this share of a hit.
_MISS = 1 / 32
# A descent that fails is a near miss if its residuals are longer than the best ones by less than this share.
_NEAR = 0.15
# Where those abound, the best is one of many shallow optima. The doubt grows by 1 for so many of them to each hit.
_NEAR_MISSES_PER_HIT = 3.0
# The doubt is at most this.
_MOST_DOUBT = 8.0

# So many starts come before the first hop.
_PLAIN_STARTS = 6
# A start is a hop with this chance if the best fit's residuals show a pattern.
_HOP_CHANCE = 0.5
# It is a hop with this chance if they look like noise.
_HOP_CHANCE_IF_NOISE = 0.2


class Best(NamedTuple):
    """The end of the best descent so far.

    Attributes:
        rounding: The length of the residuals' rounding errors.
        strengths: For each variable, how much doubling it would change the residuals, as a share of their length.
        weight: How much a hit counts. It is 0 if the descent was cut short.
        credit: What the hits and the misses count for in all.
        hits, near_misses: The descents from independent starts that have ended level with it, and a little above it.
    """

    x: jax.Array
    norm: jax.Array
    rounding: jax.Array
    strengths: jax.Array
    weight: jax.Array
    credit: jax.Array
    hits: jax.Array
    near_misses: jax.Array

    @property
    def votes(self) -> jax.Array:
        """The credit over the doubt, since a deep and narrow optimum may hide among many shallow ones."""
        doubt = 1 + self.near_misses / (_NEAR_MISSES_PER_HIT * jnp.maximum(self.hits, 1))
        return self.credit / jnp.minimum(doubt, _MOST_DOUBT)

    @property
    def floor(self) -> jax.Array:
        """As `floor_of`, but infinite unless the descent has converged."""
        return jnp.where(self.weight > 0, floor_of(self.norm, self.rounding), np.inf)


class Search(NamedTuple):
    """The present descent and the best one.

    Attributes:
        guides, idle: The descent's guides, and those in a row that gained too little.
        is_independent: Whether the descent's start owes nothing to the best point.
        starts, phases: How many starts there have been, and what the last one's place was made from.
    """

    descent: Descent
    learner: InFull | Frugally
    guides: jax.Array
    idle: jax.Array
    is_independent: jax.Array
    best: Best
    starts: jax.Array
    phases: jax.Array

    @property
    def is_cut_short(self) -> jax.Array:
        return self.guides >= _MOST_GUIDES


def new_search(x: jax.Array, lengths: jax.Array, learner: InFull | Frugally, domain: ScaledDomain) -> Search:
    descent, zero = new_descent(domain.clip(x), lengths, _FIRST), jnp.zeros((), x.dtype)
    best = Best(descent.x, zero + np.inf, zero, 0 * descent.x, zero + _HIT_IF_DEAD, zero, zero, zero)
    none = jnp.int32(0)
    return Search(descent, learner.begun(descent, domain), none, none, jnp.bool_(True), best, none + 1, 0 * x)


def floor_of(norm: jax.Array, rounding: jax.Array) -> jax.Array:
    """Residuals that are shorter than this are those of a better fit, and not of this one with other rounding."""
    return jnp.maximum(norm * (1 - float(np.finfo(norm.dtype).eps) ** 0.5) - rounding, 0)


def level_share(count: int) -> float:
    """The share of the sum of `count` squares within which two fits are as good as each other."""
    return _LEVEL / max(count, _FEWEST_RESIDUALS)


def after_batch(search: Search, batch: Batch, rival: jax.Array, domain: ScaledDomain) -> tuple[Search, jax.Array]:
    """Go on with the descent, and say if it has converged, cannot beat the norm `rival`, or has failed at once."""
    before = search.descent
    learner, descent, trial = search.learner.told(before, batch, domain)
    gap, eps = jnp.fmax(1 - (rival / descent.model.norm) ** 2, 0), float(np.finfo(batch.x.dtype).eps)
    least = eps**_ROUNDING_POWER + jnp.minimum(_OVERTAKING * gap, _SHARE_BEHIND + _SHARE_OF_GAP * gap)
    is_idle = trial.is_made & ~before.is_new & (jnp.where(trial.gain > 0, trial.gain, before.promise) <= least)
    idle = jnp.where(trial.is_made & (trial.gain > least), 0, search.idle + (is_idle & trial.is_fair))
    is_inside = (descent.damping == 0) & (descent.promise >= 0)
    is_still = (descent.guide == descent.x).all() | (is_inside & (descent.promise <= least))
    is_still |= descent.model.norm <= descent.rounding
    learner, guides = learner.in_doubt(is_idle | is_still, descent, domain), search.guides + trial.is_made
    search = search._replace(descent=descent, learner=learner, guides=guides, idle=idle)
    has_ended = (idle >= _MOST_IDLE) | (is_still & trial.is_measured) | search.is_cut_short
    return search, jnp.where(descent.is_new, trial.is_made, has_ended)


def with_best(search: Search, count: int, domain: ScaledDomain) -> Search:
    """Book the descent, which has ended, and which has `count` residuals."""
    descent, best, model, level = search.descent, search.best, search.descent.model, level_share(count) / 2
    is_exact = (model.norm <= descent.rounding) & ~descent.is_new
    are_both_exact = is_exact & (best.norm <= best.rounding)
    is_level = are_both_exact | (model.norm * jnp.sqrt(jnp.maximum(1 - descent.promise, 0)) <= best.norm * (1 + level))
    is_new = ~are_both_exact & (model.norm < best.norm * (1 - level))

    strengths = model.sizes / model.norm * jnp.where(domain.is_linear, jnp.abs(descent.x), 1) / descent.lengths
    is_dead = jnp.any(is_free(domain) & (jnp.maximum(strengths, model.sizes / model.norm) < 1))
    weight = jnp.select(
        [is_exact, count < _FEWEST_FOR_NOISE, model.pattern < _NOISE_PATTERN, model.pattern < _CLEAR_PATTERN, is_dead],
        [1.0, _HIT_IF_UNCLEAR, 1.0, _HIT_IF_UNCLEAR, _HIT_IF_DEAD],
        _HIT_IF_PATTERN,
    )
    weight *= ~search.is_cut_short
    own = best._replace(x=descent.x, norm=model.norm, rounding=descent.rounding, strengths=strengths, weight=weight)
    best = select((model.norm <= best.norm) & ~descent.is_new, own, best)
    stands_out = model.norm * (1 + _NEAR) < search.best.norm
    is_near_miss = ~is_level & (model.norm < best.norm * (1 + _NEAR))
    best = best._replace(
        credit=jnp.where(is_new, 0, best.credit) + search.is_independent * best.weight * jnp.where(is_level, 1, _MISS),
        hits=jnp.where(is_new, 0, best.hits) + (search.is_independent & is_level),
        near_misses=jnp.where(stands_out, 0, best.near_misses) + (search.is_independent & is_near_miss),
    )
    return search._replace(best=best)


def restarted(
    search: Search, key: jax.Array, domain: ScaledDomain, given: tuple[jax.Array, jax.Array] | None = None
) -> Search:
    """Begin a descent at a new place, or hop: keep the best point but for some variables.

    Args:
        given: Whether to start at a point from elsewhere instead, and that point.
    """
    best, draws = search.best, jax.random.uniform(key, (domain.dim + 4,), np.float32).astype(domain.dtype)
    (way, hop, level, reach), draws = draws[:4], draws[4:]
    chance = jnp.where(best.weight <= _HIT_IF_PATTERN, _HOP_CHANCE, _HOP_CHANCE_IF_NOISE)
    hops = (hop < chance) & (search.starts >= _PLAIN_STARTS) & jnp.isfinite(best.norm)
    is_new = ~hops | redrawn(draws, level, best.strengths)
    phases = jnp.where(search.starts == 1, draws, jnp.where(is_new, turned(search.phases), search.phases))
    if domain.is_open:  # a variable's size is the only sign of its range
        domain = replace(
            domain, width=jnp.where(domain.room > 1, jnp.maximum(domain.width, 2 * jnp.abs(best.x)), domain.width)
        )
    x = jnp.where(is_new, place_at(phases, way, best.x, domain), best.x)
    x, phases = jax.lax.optimization_barrier((x, phases))  # or each of their users would compute them again
    returns = (best.weight == 0) & (search.starts % _STARTS_PER_RETURN == 0)
    x, hops = jnp.where(returns, best.x, x), hops | returns
    if given is not None:
        x, hops = jnp.where(*given, x), hops | given[0]
    style = _LATER._replace(reach=jnp.where(reach < _LONG_REACH_CHANCE, _LONG_REACH, _LATER.reach))
    descent = new_descent(x, domain.lengths_at(x), style)
    return Search(
        descent,
        search.learner.begun(descent, domain),
        0 * search.idle,
        0 * search.idle,
        ~hops,
        best,
        search.starts + 1,
        phases,
    )


def sparks_of(search: Search, key: jax.Array, count: int, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """The descent's points, filled up with random places, and how many of the rows are worth a costly evaluation."""
    x, live, wanted = search.learner.points(search.descent, count, domain)
    if isinstance(live, np.ndarray) and len(x) == count:
        return x, wanted
    draws = jax.random.uniform(key, (count, domain.dim + 1), np.float32).astype(domain.dtype)
    places = jax.vmap(place_at, (0, 0, None, None))(draws[:, 1:], draws[:, 0], search.best.x, domain)
    return jnp.concatenate([jnp.where(live[:, None], x, places[: len(x)]), places[len(x) :]]), wanted
