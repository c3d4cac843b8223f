"""The chances by which a Gaussian firework draws unordered options: a row per variable, padded with zeros.

This follows CatCMA with Margin (Hamano and others 2025): no option's chance falls so low that it is never tried.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.layout import look_up
from fwax._base.products import dot
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gaussian.cma import rank_weights
from fwax.kinds._kind import Sparks, Start

_LEARNING_RATE = 0.3  # a batch moves the chances this share of the way to its better sparks' options
_UNDISTURBED = 0.6  # the chance that no option of a spark is drawn from the margin
_OPEN_AMPLITUDE = 0.05  # from this first amplitude on, all options start with the same chance


def ordered_variables(domain: ScaledDomain) -> np.ndarray | slice:
    """The other variables. If there are none, the normal distribution idles on the first, which is overwritten."""
    if not domain.options:
        return slice(None)
    return np.flatnonzero(~domain.is_option) if len(domain.options) < domain.dim else np.arange(1)


def chances_at(start: Start, domain: ScaledDomain) -> jax.Array:
    """The narrower the start, the more its own options are favoured."""
    openness = jnp.minimum(start.amplitudes[_columns(domain)] / _OPEN_AMPLITUDE, 1)[:, None]
    return openness * _even(domain) + (1 - openness) * _chosen(start.x[None], domain)[0]


def draw(key: jax.Array, chances: jax.Array, count: int, domain: ScaledDomain) -> jax.Array:
    """A batch's draws are evenly spaced, in a random order, so that it tries each option as often as it should."""
    margin = 1 - _UNDISTURBED ** (1 / len(domain.options))
    ends = jnp.cumsum((1 - margin) * chances + margin * _even(domain), axis=1)
    order, within = jax.random.uniform(key, (2, count, len(chances)), domain.dtype)
    places = jnp.sum(order[:, None] > order[None], axis=1, dtype=domain.dtype)
    spins = (places + within) / count * ends[None, :, -1]
    return jnp.sum(spins[..., None] > ends[None], axis=2, dtype=domain.dtype)


def learn(chances: jax.Array, sparks: Sparks, patience: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The chances move towards the better half's options: more slowly if the firework is patient."""
    weights = jnp.where(sparks.live, look_up(rank_weights(len(sparks.x))[0].astype(domain.dtype), sparks.rank), 0)
    pull = dot(jnp.moveaxis(_chosen(sparks.x, domain) - chances[None], 0, -1), weights)
    return chances + _LEARNING_RATE / patience * pull


def joined(ordered: jax.Array, options: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Whole points, from their ordered variables and their options."""
    x = jnp.zeros((*ordered.shape[:-1], domain.dim), domain.dtype)
    return x.at[..., ordered_variables(domain)].set(ordered).at[..., _columns(domain)].set(options.astype(x.dtype))


def _columns(domain: ScaledDomain) -> np.ndarray:
    return np.flatnonzero(domain.is_option)


def _even(domain: ScaledDomain) -> np.ndarray:
    counts = np.array([count for _, count in domain.options])[:, None]
    return ((np.arange(counts.max()) < counts) / counts).astype(domain.dtype)


def _chosen(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    """For each point and variable with options, a row with 1 at the point's option."""
    even = _even(domain)
    last = (np.count_nonzero(even, axis=1) - 1).astype(x.dtype)
    options = jnp.clip(jnp.round(x[:, _columns(domain)]), 0, last[None])
    return (options[..., None] == np.arange(even.shape[1], dtype=x.dtype)[None, None]).astype(x.dtype)
