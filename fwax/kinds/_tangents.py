"""The tangent planes of the objective and of every constraint at one point, measured by a spark along each axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import product
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._guided.plan import filled
from fwax.kinds._kind import Context, Sparks
from fwax.kinds._outputs import Outputs, missing, table_of
from fwax.operators._ranking import first_places


class Tangents(NamedTuple):
    """`level` holds the outputs at `x`, and `slopes` their changes per width along each axis.

    Attributes:
        measured: Which of the slopes are up to date. The last flag is for the level.
    """

    x: jax.Array
    level: Outputs
    slopes: Outputs
    measured: jax.Array

    def moved(self, x: jax.Array, level: jax.Array, domain: ScaledDomain) -> "Tangents":
        """At a point whose outputs are known, and whose slopes are still to be measured."""
        return Tangents(x, self.level.like(level), self.slopes, jnp.append(_is_held(domain), True))

    def differences(self, draws: jax.Array, length: jax.Array, domain: ScaledDomain) -> jax.Array:
        """`x` if its level is unknown, and a step along axes whose slopes are. Their order is left to chance."""
        count, x = len(draws) - 1, self.x[None]
        turns = jnp.append(draws[0], -1) + 3 * self.measured.astype(draws.dtype)
        order = jnp.resize(first_places(turns, min(count, domain.dim + 1)), (count,))
        steps = jnp.where(domain.is_whole[None], 1, (length * domain.width)[None] * (1 - draws[1:] / 2))
        steps = jnp.where(x + steps <= domain.upper[None], steps, -steps)
        return domain.as_row().clip(
            jnp.where(order[:, None] == np.arange(domain.dim, dtype=np.int32)[None], x + steps, x)
        )

    def after(self, sparks: Sparks, domain: ScaledDomain) -> "Tangents":
        """Any spark that differs from `x` in one variable gives a slope. One with no value leaves the old slope."""
        steps, table = (sparks.x - self.x[None]) / domain.unit[None], table_of(sparks.outputs, sparks.live)
        moved = jnp.where(sparks.live, jnp.sum(steps != 0, axis=1), -1)
        at_x = jnp.max(jnp.where(moved[None] == 0, table, -jnp.inf), axis=1)
        level, has_level = (
            jnp.where(self.measured[-1], self.level.table(), at_x),
            self.measured[-1] | jnp.any(moved == 0),
        )
        on_axis = (moved == 1)[:, None] & (steps != 0) & has_level & ~self.measured[None, :-1]
        usable = (table < missing(table)) & (jnp.abs(level) < missing(table))[:, None]
        counts = product(usable.astype(steps.dtype), on_axis.astype(steps.dtype))
        sums = product(jnp.where(usable, table - level[:, None], 0), jnp.where(on_axis, 1 / steps, 0))
        slopes = jnp.where(counts > 0, sums / jnp.maximum(counts, 1), self.slopes.table())
        measured, like = self.measured | jnp.append(on_axis.any(axis=0), has_level), self.level.like
        return Tangents(self.x, like(jnp.where(has_level, level, 0)), like(slopes), measured)

    @property
    def are_lost(self) -> jax.Array:
        """Whether some constraint has no value at `x`."""
        return jnp.max(self.level.table()[1:], initial=0) >= missing(self.x)


def unmeasured(x: jax.Array, context: Context) -> Tangents:
    domain = context.domain
    level, slopes = filled(0, (), context), filled(0, (domain.dim,), context)
    return Tangents(rounded(x[None], 0.5, domain)[0], level, slopes, jnp.append(_is_held(domain), False))


def rounded(x: jax.Array, chance: jax.Array | float, domain: ScaledDomain) -> jax.Array:
    """Points in the box, with each whole variable rounded up if its fraction and `chance` add up to 1."""
    inset = (domain.is_whole & (domain.width > 0)).astype(x.dtype)[None] / 2
    x = jnp.where(domain.is_whole[None], jnp.floor(x + chance), x)
    return jnp.clip(x, domain.lower[None] + inset, domain.upper[None] - inset)


def room_at(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    """The least and the greatest step from `x` along each axis, in widths."""
    corners = rounded(jnp.stack([domain.lower, domain.upper]), 0.5, domain)
    return jnp.where(_is_held(domain)[None], 0, (corners - x[None]) / domain.unit[None])


def _is_held(domain: ScaledDomain) -> jax.Array:
    return (domain.width == 0) | domain.is_option
