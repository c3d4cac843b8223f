"""What a fit minimizes, as residuals whose squares add up to the loss."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import Scalar

# For a misfit z in units of `f_scale`: the root of the loss over |z|, half the loss's slope over z, and half its bend.
_ROBUST = {
    "soft_l1": lambda z: (jnp.sqrt(2 / (1 + jnp.hypot(1, z))), 1 / jnp.hypot(1, z), jnp.hypot(1, z) ** -3),
    "huber": lambda z: (jnp.sqrt(2 * (a := jnp.maximum(jnp.abs(z), 1)) - 1) / a, 1 / a, (a == 1).astype(z.dtype)),
    "cauchy": lambda z: (
        jnp.sqrt(jnp.log1p(s := jnp.maximum(z**2, np.finfo(z.dtype).eps)) / s),
        1 / (1 + s),
        (1 - s) / (1 + s) ** 2,
    ),
}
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
        _, slopes, bends = _ROBUST[self.name](misfits / self.f_scale)
        is_present = ~jnp.isnan(data)
        bend = jnp.mean(bends, where=is_present)
        correction = 1 + free / jnp.sum(is_present, dtype=bend.dtype) * jnp.var(bends, where=is_present) / bend**2
        return misfits * slopes * (correction / bend), ones, None
