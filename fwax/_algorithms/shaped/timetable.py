"""When a pure run may light a costly kind.

Under `vmap`, all runs pay for a model's fit if any of them needs one, and their programmes soon drift apart. So a
costly firework is lit only in periods that are the same for all runs. They depend on no run's values.
"""

import jax
import jax.numpy as jnp

from fwax._algorithms.shaped.programme import Terms
from fwax.kinds import Context

# Up to this budget per variable, calls are taken to be worth any model.
_SMALL_BUDGET = 200.0
# The first period opens after so many evaluations per variable, and each later one after twice as many as the last.
_FIRST_PERIOD = 1000.0
# The periods' part of the run is about so many times the kind's share.
_OPENING_PER_SHARE = 5.0


def must_wait(terms: Terms, remaining: jax.Array, context: Context) -> jax.Array:
    """For each kind, whether it is costly and this is not one of its periods."""
    dim, budget = context.domain.dim, context.budget
    doublings = jnp.log2((budget - remaining) / (_FIRST_PERIOD * dim))
    is_open = (doublings >= 0) & (doublings % 1 < _OPENING_PER_SHARE * terms.share)
    return terms.claims.is_costly & ~is_open & (budget > _SMALL_BUDGET * dim)
