"""Finds out whether an objective that may be noisy is so, by evaluating the best point again now and then."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax.kinds import Proposal, Sparks

_ROUNDING = 16  # units in the last place


def with_repeat(proposal: Proposal, best: ops.Points, used: jax.Array, seen: jax.Array) -> tuple[Proposal, jax.Array]:
    """Until noise is seen, the best point is repeated early in each firework's life, and then ever more rarely.

    Also returns which row is the repeat.
    """
    count = len(proposal.x)
    wanted = count if proposal.wanted is None else proposal.wanted
    is_due = ~seen & (jax.lax.clz(used // count) != jax.lax.clz((used + wanted) // count))
    repeat = is_due & (np.arange(count, dtype=np.int32) == jnp.minimum(wanted, count - 1))
    x, more = jnp.where(repeat[:, None], best.x, proposal.x), is_due.astype(np.int32)
    return proposal._replace(x=x, wanted=None if proposal.wanted is None else wanted + more), repeat


def shows(sparks: Sparks, best: ops.Points) -> jax.Array:
    """Whether some spark is the best point with another value."""
    again = sparks.live & jnp.all(sparks.x == best.x, axis=1)
    rounding = _ROUNDING * np.finfo(sparks.x.dtype).eps * jnp.abs(best.value)
    return jnp.any(again & (jnp.abs(sparks.value - best.value) > rounding))
