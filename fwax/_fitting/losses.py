"""What a fit minimizes, as residuals whose squares add up to the loss."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import Scalar

# For a misfit z in units of `f_scale`: the root of the loss over |z|, and half the loss's slope.
_ROBUST = {
    "soft_l1": lambda z: (jnp.sqrt(2 / (1 + jnp.hypot(1, z))), z / jnp.hypot(1, z)),
    "huber": lambda z: (jnp.sqrt(2 * (a := jnp.maximum(jnp.abs(z), 1)) - 1) / a, z / a),
    "cauchy": lambda z: (jnp.sqrt(jnp.log1p(s := jnp.maximum(z**2, np.finfo(z.dtype).eps)) / s), z / (1 + s)),
}
# A robust loss's bend is averaged over this share of the median misfit to each side, over the fifth root of their
# number. With a small `f_scale`, the bend itself would be seen only at the few points that the fit passes through.
_BANDWIDTH = 1.1
LOSSES = ("squares", "poisson", *_ROBUST)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    """A loss of the misfits, which are (model - data) / sigma, and 0 where a measurement is missing."""

    f_scale: Scalar
    name: str = field(metadata={"static": True})
    absolute_sigma: bool = field(metadata={"static": True})

    def residuals(self, misfits: jax.Array, data: jax.Array) -> jax.Array:
        """The misfits may have leading axes."""
        if self.name == "squares":
            return misfits
        if self.name != "poisson":
            return misfits * _ROBUST[self.name](misfits / self.f_scale)[0]
        counts = jnp.broadcast_to(jnp.nan_to_num(data), misfits.shape)
        deviance = 2 * (misfits - jnp.where(counts > 0, counts * jnp.log1p(misfits / counts), 0))
        return jnp.where(misfits < -counts, np.nan, jnp.sign(misfits) * jnp.sqrt(jnp.maximum(deviance, 0)))

    def as_squares(
        self, misfits: jax.Array, data: jax.Array, free: jax.Array
    ) -> tuple[jax.Array, jax.Array, float | None]:
        """The least-squares fit that has this one's errors, at an optimum with so many `free` parameters.

        Returns its residuals, the factors on their slopes, and their deviation if that is known. Counts get the inverse
        of Fisher's information. A robust loss gets the formula of Huber (1981, section 7.6), which tends to the
        sandwich estimate, and is steadier in small samples.
        """
        ones = jnp.ones_like(misfits)
        if self.name == "squares":
            return misfits, ones, 1.0 if self.absolute_sigma else None
        if self.name == "poisson":
            expected = misfits + data
            weights = jnp.where(expected > 0, jax.lax.rsqrt(expected), 0)
            return misfits * weights, weights, 1.0
        is_present, z, loss = ~jnp.isnan(data), misfits / self.f_scale, _ROBUST[self.name]
        count = jnp.sum(is_present, dtype=z.dtype)
        reach = (
            _BANDWIDTH * count**-0.2 * jnp.nanmedian(jnp.where(is_present, jnp.abs(z), np.nan)) + np.finfo(z.dtype).tiny
        )
        bends = (loss(z + reach)[1] - loss(z - reach)[1]) / (2 * reach)
        bend = jnp.mean(bends, where=is_present)
        correction = 1 + free / count * jnp.var(bends, where=is_present) / bend**2
        return self.f_scale * loss(z)[1] * (correction / bend), ones, None
