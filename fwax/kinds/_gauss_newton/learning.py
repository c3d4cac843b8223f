"""Two ways for a descent to learn its model from a batch: by measuring all slopes each time, or frugally."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import length, product
from fwax._base.branches import select
from fwax._base.types import Array
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gauss_newton.descent import Descent, after_guide, ends_about, gain_of, has_failed, with_guide
from fwax.kinds._gauss_newton.model import model_of
from fwax.operators._probes import Probes, all_points, lacking_points, with_rows_told

# After so many failures in a row, the slopes are measured again.
_MOST_FAILURES = 2
# In a bent valley a guide climbs the side. The corrected model tries again while each miss is this share of the last.
_RETRY = 0.25
# A guide whose residuals are so many times longer than the best point's says nothing about the slopes there.
_WILD = 30.0


class Batch(NamedTuple):
    """Evaluated points, with their `value` as sparks are ranked. Only the `live` rows have residuals."""

    x: jax.Array
    live: jax.Array
    value: jax.Array
    residuals: jax.Array


class Trial(NamedTuple):
    """What a batch has shown.

    Attributes:
        is_made: Whether a guide was tried.
        is_fair: Whether that guide came from slopes that had just been measured.
        gain: Its gain, as a share of the sum of squares.
        is_measured: Whether the slopes of the new model have just been measured.
    """

    is_made: jax.Array
    is_fair: jax.Array
    gain: jax.Array
    is_measured: jax.Array


class InFull(NamedTuple):
    """Each batch is a guide and all its probes. Nothing need be remembered."""

    def begun(self, descent: Descent, domain: ScaledDomain) -> "InFull":
        return self

    def points(self, descent: Descent, count: int, domain: ScaledDomain) -> tuple[jax.Array, Array, jax.Array]:
        """At most `count` rows, which of them hold a point, and how many are needed."""
        x = all_points(descent.guide, ends_about(descent.guide, descent, domain)[None])
        return x, np.ones(len(x), bool), jnp.int32(len(x))

    def told(self, descent: Descent, batch: Batch, domain: ScaledDomain) -> tuple["InFull", Descent, Trial]:
        rows, ends = domain.dim + 1, ends_about(descent.guide, descent, domain)[None]
        probes = Probes(descent.guide, ends, ~batch.live[:rows], batch.residuals[:rows])
        factors = jnp.where((probes.steps[0] != 0) & ~probes.lacking[1:], descent.lengths / probes.steps[0], 0)
        model = model_of(probes.residuals[0], probes.changes[0], factors)
        gain, is_whole = gain_of(descent, model.norm, batch.value[0]), ~probes.lacking.any()
        model = select(gain > 0, model, descent.model)
        after = with_guide(
            jax.lax.optimization_barrier(after_guide(descent, gain, batch.value[0])), model, True, domain
        )
        return self, select(batch.live[0], after, descent), Trial(batch.live[0], is_whole, gain, is_whole)

    def in_doubt(self, doubts: jax.Array, descent: Descent, domain: ScaledDomain) -> "InFull":
        return self


class Frugally(NamedTuple):
    """Each guide corrects the slopes by Broyden's rule (1965). They are measured again only after the model has failed.

    Attributes:
        residuals, slopes: Those at the descent's best point.
        sound_slopes: The slopes without what failed guides have taught since the last move.
        probes: Those about the guide, which are evaluated only if that costs nothing; or else about the best point.
        is_measured: Whether the slopes are as they were measured.
        failures: Guides in a row that fell short of their promise.
        miss: How far the last guide fell short, if it is being tried again.
        radius: The trust region's, before guides from old slopes began to fail. New slopes get it back.
    """

    residuals: jax.Array
    slopes: jax.Array
    sound_slopes: jax.Array
    probes: Probes
    is_measured: jax.Array
    failures: jax.Array
    miss: jax.Array
    radius: jax.Array

    @classmethod
    def blank(cls, count: int, domain: ScaledDomain) -> "Frugally":
        table, zeros = jnp.zeros((domain.dim + 1, max(count, 1)), domain.dtype), jnp.zeros(domain.dim, domain.dtype)
        probes = Probes(zeros, zeros[None], jnp.zeros(domain.dim + 1, bool), table)
        return cls(table[0], table[1:], table[1:], probes, jnp.bool_(False), jnp.int32(0), zeros[0], zeros[0])

    @property
    def is_probing(self) -> jax.Array:
        return (self.failures >= _MOST_FAILURES) & ~self.is_measured

    def begun(self, descent: Descent, domain: ScaledDomain) -> "Frugally":
        new = self._replace(is_measured=jnp.bool_(False), failures=jnp.int32(_MOST_FAILURES), miss=descent.value)
        return new._aimed(jnp.bool_(True), descent, domain)

    def points(self, descent: Descent, count: int, domain: ScaledDomain) -> tuple[jax.Array, Array, jax.Array]:
        x, live = lacking_points(self.probes, min(count, domain.dim + 1))
        return x, live, jnp.where(self.is_probing, jnp.sum(live, dtype=np.int32), 1)

    def told(self, descent: Descent, batch: Batch, domain: ScaledDomain) -> tuple["Frugally", Descent, Trial]:
        probes = with_rows_told(self.probes, batch.x, batch.live, batch.residuals)
        is_made = self.probes.lacking[0] & ~probes.lacking[0]
        value = jnp.min(jnp.where(batch.live & (batch.x == probes.centre[None]).all(axis=1), batch.value, np.inf))
        gain = gain_of(descent, length(probes.residuals[0]), value)
        after, descent = select(
            is_made, self._after_guide(descent, probes.residuals[0], gain, value, domain), (self, descent)
        )

        is_here = (probes.centre == descent.x).all() & ~descent.is_new
        is_whole, steps = is_here & ~probes.lacking.any(), probes.steps[0]
        slopes = probes.changes[0] * jnp.where(steps != 0, descent.lengths / steps, 0)[:, None]
        slopes = jnp.where(jnp.isfinite(slopes).all(axis=1, keepdims=True), slopes, 0)
        measured = after._replace(
            slopes=slopes, sound_slopes=slopes, is_measured=jnp.bool_(True), failures=jnp.int32(0)
        )
        after = select(is_whole, measured, after)._replace(probes=probes)

        descent = descent._replace(
            radius=jnp.where(is_whole, jnp.maximum(descent.radius, after.radius), descent.radius)
        )
        model = model_of(after.residuals, after.slopes, jnp.ones_like(descent.x))
        model = model._replace(norm=descent.model.norm)
        plans = (is_made | is_whole) & ~after.is_probing & ~descent.is_new
        descent = select(plans, with_guide(descent, model, after.is_measured, domain), descent)
        after = select(plans | (after.is_probing & is_made & ~is_here), after._aimed(plans, descent, domain), after)
        return after, descent, Trial(is_made, is_made & self.is_measured, gain, after.is_measured)

    def in_doubt(self, doubts: jax.Array, descent: Descent, domain: ScaledDomain) -> "Frugally":
        """If it `doubts`, it is set to measure its slopes before it goes on."""
        probing = self._replace(failures=jnp.int32(_MOST_FAILURES))._aimed(jnp.bool_(False), descent, domain)
        return select(doubts & ~self.is_measured & ~self.is_probing, probing, self)

    def _aimed(self, at_guide: jax.Array, descent: Descent, domain: ScaledDomain) -> "Frugally":
        centre = jnp.where(at_guide, descent.guide, descent.x)
        ends = ends_about(centre, descent, domain)
        lacking = jnp.concatenate([at_guide[None], ends != centre])
        return self._replace(
            probes=Probes(centre, ends[None], lacking, self.probes.residuals.at[0].set(self.residuals))
        )

    def _after_guide(
        self, descent: Descent, found: jax.Array, gain: jax.Array, value: jax.Array, domain: ScaledDomain
    ) -> tuple["Frugally", Descent]:
        step, norm = (descent.guide - descent.x) / descent.lengths, length(found)
        weighted, tiny = step * (metric := descent.metric(domain)), np.finfo(step.dtype).tiny
        stride = jnp.sqrt(jnp.sum(weighted**2))
        teaches = ~descent.is_new & (norm / _WILD < descent.model.norm) & (stride > tiny**0.4)
        surprise = found - self.residuals - product(step, self.slopes)
        slopes = self.slopes + jnp.where(teaches, (weighted * metric / stride**2)[:, None] * surprise[None], 0)

        failed, miss, moves = has_failed(descent, gain), descent.promise - gain, gain > 0
        is_retried = failed & teaches & (descent.promise > 0) & (miss < _RETRY * self.miss) & (miss > descent.promise)
        after = self._replace(
            residuals=jnp.where(moves, found, self.residuals),
            slopes=jnp.where(~moves & ~is_retried & self.is_measured, self.sound_slopes, slopes),
            sound_slopes=jnp.where(moves, slopes, self.sound_slopes),
            radius=jnp.where(failed & ~self.is_measured, jnp.maximum(self.radius, descent.radius), 0),
            is_measured=self.is_measured & ~moves,
            failures=jnp.where(failed | descent.is_new, self.failures + ~is_retried, 0),
            miss=jnp.where(failed, jnp.where(is_retried, miss, 0), np.inf),
        )
        moved = after_guide(descent, gain, value, keeps_radius=is_retried)
        return after, moved._replace(model=descent.model._replace(norm=jnp.where(moves, norm, descent.model.norm)))
