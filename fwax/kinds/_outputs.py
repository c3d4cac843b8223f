"""The objective's and each constraint's own value, for the parts that model them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.types import Numbers


class Outputs(NamedTuple):
    """The objective, with lower for better, and the constraints, which have one more axis at the end.

    The sparks of a fit also have their `residuals`, which are NaN for a point that came with its value alone.
    """

    fun: jax.Array
    constraints: jax.Array
    equalities: jax.Array
    residuals: Numbers = None

    @property
    def constraint_count(self) -> int:
        """The number of constraints of both sorts."""
        return self.constraints.shape[-1] + self.equalities.shape[-1]

    def table(self) -> jax.Array:
        """One array, whose first axis runs over the objective and then the constraints."""
        if not self.constraint_count:
            return self.fun[None]
        return jnp.moveaxis(jnp.concatenate([self.fun[..., None], self.constraints, self.equalities], axis=-1), -1, 0)

    def like(self, table: jax.Array) -> "Outputs":
        """A table, cut into as many constraints of each sort as there are here."""
        columns, end = jnp.moveaxis(table, 0, -1), 1 + self.constraints.shape[-1]
        return Outputs(columns[..., 0], columns[..., 1:end], columns[..., end:])

    def band(self, tolerance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the most that each constraint may be."""
        is_equality = np.arange(self.constraint_count) >= self.constraints.shape[-1]
        return jnp.where(is_equality, -tolerance, -jnp.inf), jnp.where(is_equality, tolerance, 0)


def missing(like: jax.Array) -> float:
    """What stands for an output that is NaN, or too large to compute with."""
    return float(np.finfo(like.dtype).max)


def table_of(outputs: Outputs, live: jax.Array) -> jax.Array:
    """A batch's outputs as one table, with `missing` for all that cannot be used."""
    table = outputs.table()
    return jnp.where(live[None] & is_usable(table), table, missing(table))


def is_usable(outputs: jax.Array) -> jax.Array:
    return jnp.abs(outputs) < missing(outputs) ** 0.5 / 4
