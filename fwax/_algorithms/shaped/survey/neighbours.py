"""A firework's sparks may all round to one point that is no optimum. So each integer is moved one step both ways."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax.kinds import Proposal
from fwax.kinds._domain import ScaledDomain


def count(domain: ScaledDomain) -> int:
    return 2 * len(domain.whole)


def with_neighbours(proposal: Proposal, x: jax.Array, untried: jax.Array, domain: ScaledDomain) -> Proposal:
    """The proposal, with as many of the `untried` neighbours of `x` as it has rows for."""
    numbers = (untried - 1 - np.arange(len(proposal.x), dtype=np.int32)) % count(domain)
    is_moved = np.arange(domain.dim)[None] == jnp.asarray(domain.whole, np.int32)[numbers // 2, None]
    steps = jnp.where(is_moved, 2 * (numbers[:, None] % 2) - 1, 0).astype(x.dtype)
    return proposal._replace(x=domain.as_evaluated(x[None] + steps), wanted=jnp.minimum(untried, len(steps)))
