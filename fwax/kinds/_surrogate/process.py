"""A Gaussian process with Matérn's 5/2 kernel, on a table of fixed size whose first rows hold points, best first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import inverse_definite
from fwax._base.products import dot
from fwax._problems.outcomes import is_sound
from fwax.kinds._domain import ScaledDomain


class Rule(NamedTuple):
    """How the logarithm of one of the model's settings is learnt: by steps up its posterior, within limits."""

    usual: float
    firmness: float  # with which the prior holds it to the usual value
    rate: float
    longest_step: float
    least: float
    most: float


_LENGTH = Rule(usual=-0.3, firmness=0.3, rate=0.06, longest_step=0.2, least=-4, most=3)
_NUGGET = Rule(usual=-4, firmness=0.05, rate=1.2, longest_step=0.6, least=-14, most=0)
_KINSHIP = 1.0  # the firmness with which the lengths are held to their mean
_ROUNDING = 100  # units in the last place, which the nugget always covers
_EMPHASIS = 0.5  # on the differences among the best values


class Process(NamedTuple):
    """What a prediction needs. Only the rows of `x` that are `held` count.

    Attributes:
        logs: The logarithms of each variable's length, in widths, and last of the nugget. That is the share of the
            variance that the model takes for roughness, and smooths over.
        inverse: Of the points' correlations.
        weights: Of their correlations with a new point, in its mean.
        level, variance: Of the values, far from any point.
    """

    x: jax.Array
    held: jax.Array
    logs: jax.Array
    inverse: jax.Array
    weights: jax.Array
    level: jax.Array
    variance: jax.Array


def first_logs(domain: ScaledDomain) -> jax.Array:
    return jnp.asarray(_rules(domain).usual)


def warped(values: jax.Array, held: jax.Array) -> jax.Array:
    """Sorted values, put between 0 and 1 as in Vizier (Song and others 2024).

    The worse half become normal scores, so that outliers, failures and infeasible points count only by their rank.
    """
    sound, tiny = held & is_sound(values), np.finfo(values.dtype).tiny
    median = values[jnp.maximum(jnp.sum(sound, dtype=np.int32) - 1, 0) // 2]
    is_better, is_worse = sound & (values < median), held & (values > median)
    better_count, worse_count = (jnp.maximum(jnp.sum(each, dtype=values.dtype), 1) for each in (is_better, is_worse))
    gaps = jnp.where(is_better, median - values, 0)
    gaps /= jnp.maximum(gaps[0], tiny)  # so that no square overflows
    gaps /= jnp.maximum(jnp.sqrt(jnp.sum(gaps**2) / better_count), tiny)
    beaten = (values[None] < values[:, None]).astype(values.dtype) + (values[None] <= values[:, None])
    quantiles = 0.5 + jnp.sum(beaten, axis=1, where=is_worse[None]) / (4 * worse_count)
    scores = jnp.where(held, gaps[0] + jnp.where(is_worse, jax.scipy.special.ndtri(quantiles), -gaps), 0)
    return jnp.log1p(_EMPHASIS * scores / jnp.maximum(jnp.max(scores), tiny)) / float(np.log1p(_EMPHASIS))


def fit(x: jax.Array, values: jax.Array, held: jax.Array, logs: jax.Array, domain: ScaledDomain) -> Process:
    """The level and the variance are the likeliest for these `logs`."""
    ones, eps = held.astype(x.dtype), np.finfo(x.dtype).eps
    correlations = jnp.where(held[:, None] & held[None], _matern(_distances(x, x, logs, domain)), 0)
    inverse = inverse_definite(correlations + jnp.diag(jnp.where(held, jnp.exp(logs[-1]) + _ROUNDING * eps, 1)))
    evenly = dot(inverse, ones)
    level = jnp.sum(evenly * values) / jnp.maximum(jnp.sum(evenly), eps)
    weights = dot(inverse, (values - level) * ones)
    variance = jnp.sum(weights * (values - level)) / jnp.maximum(jnp.sum(ones), 1)
    return Process(x, held, logs, inverse, weights, level, jnp.maximum(variance, eps))


def likelihood_slope(process: Process, domain: ScaledDomain) -> jax.Array:
    """Of the marginal likelihood's logarithm, in the `logs` (Rasmussen and Williams 2006, equation 5.9)."""
    x, held, logs, inverse, weights, _, variance = process
    surprise = jnp.where(held[:, None] & held[None], weights[:, None] * weights[None] / variance - inverse, 0) / 2
    distances = _distances(x, x, logs, domain)
    pulls = surprise * (1 + distances) * jnp.exp(-distances) / 3
    lengths = jnp.sum(pulls[None] * _squares(x, x, logs, domain), axis=(1, 2))
    return jnp.append(lengths, jnp.exp(logs[-1]) * jnp.trace(surprise))


def next_logs(process: Process, domain: ScaledDomain) -> jax.Array:
    rules, logs = _rules(domain), process.logs
    prior = rules.firmness * (rules.usual - logs) + jnp.append(_KINSHIP * (jnp.mean(logs[:-1]) - logs[:-1]), 0)
    step = jnp.clip(rules.rate * (likelihood_slope(process, domain) + prior), -rules.longest_step, rules.longest_step)
    return jnp.where(jnp.isfinite(step), jnp.clip(logs + step, rules.least, rules.most), rules.usual)


def predict(process: Process, x: jax.Array, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance at each point."""
    near = _correlations(process, x, domain)
    explained = jnp.sum(near * dot(near, process.inverse), axis=1)
    return process.level + dot(near, process.weights), process.variance * jnp.maximum(1 - explained, 0)


def covariances(process: Process, x: jax.Array, domain: ScaledDomain) -> jax.Array:
    near = _correlations(process, x, domain)
    explained = dot(dot(near, process.inverse), near.T)
    return process.variance * (_matern(_distances(x, x, process.logs, domain)) - explained)


def _correlations(process: Process, x: jax.Array, domain: ScaledDomain) -> jax.Array:
    return jnp.where(process.held[None], _matern(_distances(x, process.x, process.logs, domain)), 0)


def _matern(distances: jax.Array) -> jax.Array:
    return (1 + distances + distances**2 / 3) * jnp.exp(-distances)


def _distances(these: jax.Array, those: jax.Array, logs: jax.Array, domain: ScaledDomain) -> jax.Array:
    return jnp.sqrt(jnp.sum(_squares(these, those, logs, domain), axis=0))


def _squares(these: jax.Array, those: jax.Array, logs: jax.Array, domain: ScaledDomain) -> jax.Array:
    """For each variable and pair of points, five times their squared gap in lengths. Options are a width apart."""
    gaps = (these.T[:, :, None] - those.T[:, None]) / domain.unit[:, None, None]
    squares = jnp.where(domain.is_option[:, None, None], gaps != 0, gaps**2) if domain.options else gaps**2
    return squares * (5 * jnp.exp(-2 * logs[:-1]))[:, None, None]


def _rules(domain: ScaledDomain) -> Rule:
    """With an entry for each of the logs."""
    return Rule._make(np.array([_LENGTH] * domain.dim + [_NUGGET], domain.dtype).T)
