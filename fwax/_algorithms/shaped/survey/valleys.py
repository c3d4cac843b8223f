"""The hill-valley test (Ursem 1999): two points share a basin if no hill stands between them."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.archive import Archive
from fwax._base.layout import row_of
from fwax._problems.outcomes import is_sound
from fwax.kinds import Proposal, Sparks
from fwax.kinds._domain import ScaledDomain, precision_at
from fwax.operators._ranking import least

# The points that are tried between the two.
_PROBES = 6
# Points within so many precisions are one, whatever lies between them.
_SAME_PLACE = 10
# Points within this share of the width may be parted by nothing but the objective's rounding.
_NEAR = 0.01
# That rounding is taken to be so many units in the last place of a typical value.
_ROUNDING = 4


def distances(x: jax.Array, rows: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The root mean square over the variables, in widths."""
    return jnp.sqrt(jnp.mean(((rows - x[None]) / domain.unit[None]) ** 2, axis=1))


def nearest(x: jax.Array, archive: Archive, domain: ScaledDomain) -> tuple[jax.Array, jax.Array]:
    """The distance to the nearest known optimum, which is infinite if there is none, and its row."""
    return least(jnp.where(archive.is_filled, distances(x, archive.x, domain), np.inf))


def with_probes(proposal: Proposal, x: jax.Array, known: jax.Array, domain: ScaledDomain) -> Proposal:
    """The proposal, with its first rows evenly spaced on the way from `x` to a known optimum."""
    count = min(_PROBES, len(proposal.x))
    shares = (np.arange(1, count + 1) / (count + 1)).astype(x.dtype)[:, None]
    probes = x[None] + shares * (known - x)[None]
    if domain.whole:  # integers take their steps in turn, or two optima that touch at a corner would have no hill
        ways = jnp.sign(jnp.round(known - x)) * domain.is_whole
        probes += (ways * (jnp.cumsum(jnp.abs(ways)) % 2 - 0.5) / 2)[None]
    return proposal._replace(x=proposal.x.at[:count].set(probes), wanted=jnp.int32(count))


def shares_basin(
    own: Archive, archive: Archive, row: jax.Array, sparks: Sparks, typical: jax.Array, domain: ScaledDomain
) -> jax.Array:
    """Whether the values only fall, or only rise, from `own` over the probes to the optimum in this row."""
    known, count = row_of(archive, row), min(_PROBES, len(sparks.x))
    is_probe = (sparks.live if sparks.foreign is None else sparks.live & ~sparks.foreign)[:count]
    values = jnp.concatenate([own.value, sparks.value[:count], known.value[None]])
    counts, distance = jnp.pad(is_probe, 1, constant_values=True), distances(known.x, own.x, domain)[0]
    rounding = jnp.where(
        (distance < _NEAR) & is_sound(typical), _ROUNDING * np.finfo(values.dtype).eps * jnp.abs(typical), 0
    )
    in_order = np.triu(np.ones((count + 2, count + 2), bool)) & counts[:, None] & counts[None]
    rises, slack = jnp.where(in_order, values[None] - values[:, None], 0), own.margin[0] + known.margin + rounding
    is_probed = jnp.where(distance < _NEAR, is_probe.any(), is_probe.all())  # late results take probes' places
    is_slope = is_probed & ((jnp.max(rises) <= slack) | (jnp.min(rises) >= -slack))
    return is_slope | (distance <= _SAME_PLACE * jnp.max(precision_at(domain.resolution(known.x)) * (domain.width > 0)))
