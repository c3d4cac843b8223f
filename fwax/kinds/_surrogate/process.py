"""A Gaussian process on a table of fixed size, whose first rows hold points, best first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import inverse_definite
from fwax._base.products import dot
from fwax._problems.outcomes import is_sound
import os, json
T = json.loads(os.environ.get("T", "{}"))

# The logarithms of the settings: where they begin, how firmly they are held there, and their limits. In each tuple
# the first entry is for a variable's length, in widths, and the second for the nugget, as a share of the variance.
_USUAL, _FIRMNESS = (T.get("len", -0.3), T.get("nug", -4.0)), (T.get("firm", 0.3), 0.05)
_LEAST, _MOST = (-4.0, T.get("minnug", -14.0)), (3.0, 0.0)
_KINSHIP = T.get("kin", 1.0)  # how firmly the lengths are held to their mean
_LEARNING_RATE, _STEEPEST = T.get("lr", 0.2), 1.0
_EMPHASIS = T.get("emph", 0.5)  # on the differences among the best values


class Process(NamedTuple):
    """What predictions need. Rows that hold no point have no weight.

    Attributes:
        points: In lengths, with a column for each variable or option.
        inverse: Of their correlations.
        weights: Of their correlations with a new point, in its mean.
        level, variance: Of the values, far from any point.
    """

    points: jax.Array
    held: jax.Array
    inverse: jax.Array
    weights: jax.Array
    level: jax.Array
    variance: jax.Array


def first_logs(dim: int, dtype: np.dtype) -> jax.Array:
    """The logarithms of each variable's length and, last, of the nugget: the roughness that the model smooths over."""
    return jnp.asarray(_per_setting(_USUAL, dim), dtype)


def warped(values: jax.Array, held: jax.Array) -> jax.Array:
    """Sorted values, with the worse half replaced by normal scores, as in Vizier (Song and others 2024).

    So outliers, failures and infeasible points count only by their rank.
    """
    sound = held & is_sound(values)
    median = values[jnp.maximum(jnp.sum(sound, dtype=np.int32) - 1, 0) // 2]
    is_better, is_worse = sound & (values < median), held & (values > median)
    gaps = jnp.where(is_better, median - values, 0)
    gaps /= jnp.maximum(gaps[0], np.finfo(gaps.dtype).tiny)
    deviation = jnp.sqrt(jnp.sum(gaps**2) / jnp.maximum(jnp.sum(is_better, dtype=gaps.dtype), 1))
    beaten = is_worse[None] * (jnp.sign(values[:, None] / 2 - values[None] / 2) + 1)
    quantile = 0.5 + jnp.sum(beaten, axis=1) / (4 * jnp.maximum(jnp.sum(is_worse, dtype=gaps.dtype), 1))
    scores = jnp.where(is_worse, jax.scipy.special.ndtri(quantile), -gaps / jnp.where(deviation > 0, deviation, 1))
    scores = jnp.where(held, scores - scores[0], 0)
    return jnp.log1p(_EMPHASIS * scores / jnp.maximum(jnp.max(scores), np.finfo(gaps.dtype).tiny)) / np.log1p(_EMPHASIS).item()


def fit(features: jax.Array, owner: np.ndarray, values: jax.Array, held: jax.Array, logs: jax.Array) -> tuple[Process, jax.Array]:
    """The process with these settings, and the settings after one step up their posterior.

    `owner` names the variable of each column of the `features`.
    """
    dim, both = len(logs) - 1, held[:, None] & held[None]
    points, nugget = features * jnp.exp(-logs[owner])[None], jnp.exp(logs[-1]) + 100 * np.finfo(logs.dtype).eps
    distances, ones = _distances(points, points), held.astype(logs.dtype)
    inverse = inverse_definite(jnp.where(both, _matern(distances), 0) + jnp.diag(jnp.where(held, nugget, 1)))
    evenly = dot(inverse, ones)
    level = jnp.sum(evenly * values) / jnp.sum(evenly * ones)
    weights = dot(inverse, (values - level) * ones)
    variance = jnp.sum(weights * (values - level) * ones) / jnp.sum(ones) + np.finfo(logs.dtype).eps

    # The slope of the likelihood with the variance at its best (Rasmussen and Williams 2006, equation 5.9).
    surprise = jnp.where(both, weights[:, None] * weights[None] / variance - inverse, 0)
    pulls = surprise * _matern_pull(distances)
    by_column = jnp.sum(points * (points * jnp.sum(pulls, axis=1)[:, None] - dot(pulls, points)), axis=0)
    by_variable = jnp.sum(jnp.where(owner[None] == np.arange(dim)[:, None], by_column[None], 0), axis=1)
    by_variable -= _KINSHIP * (logs[:-1] - jnp.mean(logs[:-1]))
    usual, firmness, least, most = (_per_setting(each, dim).astype(logs.dtype) for each in (_USUAL, _FIRMNESS, _LEAST, _MOST))
    slope = jnp.append(by_variable, nugget * jnp.trace(surprise) / 2) - firmness * (logs - usual)
    stepped = jnp.clip(logs + _LEARNING_RATE * jnp.clip(slope * np.append(np.full(dim, T.get("sc", 0.3)), 2).astype(logs.dtype), -_STEEPEST, _STEEPEST) * np.append(np.ones(dim), 3).astype(logs.dtype), least, most)
    return Process(points, held, inverse, weights, level, variance), jnp.where(jnp.isfinite(stepped), stepped, usual)


def predict(process: Process, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """At points that are in lengths too: the mean, and the share of the variance that is left."""
    near = _near(process, points)
    return process.level + dot(near, process.weights), jnp.maximum(1 - jnp.sum(near * dot(near, process.inverse), axis=1), 0)


def covariances(process: Process, points: jax.Array) -> jax.Array:
    """Among the values at these points, as shares of the variance."""
    near = _near(process, points)
    return _matern(_distances(points, points)) - dot(dot(near, process.inverse), near.T)


def _near(process: Process, points: jax.Array) -> jax.Array:
    return jnp.where(process.held[None], _matern(_distances(points, process.points)), 0)


def _distances(these: jax.Array, those: jax.Array) -> jax.Array:
    """Times the root of 5, as Matérn's formula has them."""
    return jnp.sqrt(5 * jnp.sum((these.T[:, :, None] - those.T[:, None]) ** 2, axis=0))


def _matern(distances: jax.Array) -> jax.Array:
    return (1 + distances + distances**2 / 3) * jnp.exp(-distances)


def _matern_pull(distances: jax.Array) -> jax.Array:
    """The slope of `_matern` in a length's logarithm, per squared difference along that variable."""
    return 5 / 3 * (1 + distances) * jnp.exp(-distances)


def _per_setting(pair: tuple[float, float], dim: int) -> np.ndarray:
    return np.array([pair[0]] * dim + [pair[1]])
