"""Explosion sparks."""

import functools
import math
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax

from fwax._base.checks import one_of
from fwax._base.layout import LARGE_BATCH, materialized, materialized_by_shortcut, rows_of, rows_to_merge
from fwax._problems.domain import Domain
from fwax.operators._draws import DRAWS, dimension_mask, offsets
from fwax.operators._mapping import random_mapping
from fwax.operators._points import Slots, even_share

Mapping = Callable[[jax.Array, jax.Array, Domain], jax.Array]
Throw = functools.partial[jax.Array]  # `plain_explosion` with its mask, offsets and mapping chosen
# With rounding, no spark falls farther than so many amplitudes.
_MARGIN = 1.001
# For up to so many fireworks, an accelerator selects each spark's own in place of a gather.
_FEW_FIREWORKS = 8


def explode(
    key: jax.Array,
    centres: jax.Array,
    amplitudes: jax.Array,
    slots: Slots,
    domain: Domain,
    *,
    mask: str = "all",
    draw: str = "uniform",
    shared_offset: bool = False,
    mapping: Mapping | None = random_mapping,
) -> jax.Array:
    """One spark per slot: its firework plus amplitude * width * a random offset, mapped into the box.

    Args:
        centres: The fireworks' positions, (N, D).
        amplitudes: One per firework or one for all, in fractions of each variable's width.
        mask: Which coordinates move; see `dimension_mask`.
        draw: The offsets are "uniform" on (-1, 1), standard "normal", standard "cauchy", or "levy": symmetric and
            stable, with an index of 1.5 and a scale of 1.
        shared_offset: One draw per spark, as in FWA (Tan and Zhu 2010), not one per coordinate, as in EFWA
            (Zheng, Janecek and Tan 2013).
        mapping: A rule `(key, x, domain)` that treats each coordinate on its own, or None to leave strays.

    Example:
        >>> sparks = ops.explode(key, jnp.zeros((1, 2)), jnp.array(0.1), ops.even_slots(1, 200), domain)
        >>> sparks.shape, bool(jnp.abs(sparks).max() <= 4)
        ((200, 2), True)
    """
    chex.assert_shape(centres, (None, domain.dim))
    draw = one_of("draw", draw, DRAWS)
    throw = functools.partial(plain_explosion, mask=mask, draw=draw, shared_offset=shared_offset, mapping=mapping)
    return lax.platform_dependent(
        jax.random.split(key, 3),
        centres,
        jnp.broadcast_to(amplitudes, (len(centres),))[:, None],
        domain,
        cpu=functools.partial(explosion_in_long_rows, throw, slots),
        default=functools.partial(explosion_by_points, throw, slots),
    )


def explosion_by_points(
    throw: Throw, slots: Slots, keys: jax.Array, centres: jax.Array, amplitudes: jax.Array, domain: Domain
) -> jax.Array:
    """A row for each spark, so that an accelerator can make them inside the kernels that use them."""
    fireworks, dim = centres.shape
    if each := even_share(slots, fireworks):
        reach = [amplitudes[:, None], domain.width[None, None]]
        return throw(keys, centres[:, None], reach, domain, shape=(fireworks, each, dim)).reshape(-1, dim)
    centres, amplitudes = (_of_owners(rows, slots) for rows in (centres, amplitudes))
    # Such sparks have many consumers. Left alone, XLA would store them both half made and whole.
    return lax.optimization_barrier(throw(keys, centres, [amplitudes, domain.width[None]], domain, shape=centres.shape))


def _of_owners(table: jax.Array, slots: Slots) -> jax.Array:
    """The row of each slot's owner. A gather costs an accelerator two kernels, and a few selections cost none."""
    if len(table) > _FEW_FIREWORKS:
        return rows_of(table, jnp.asarray(slots.owner))
    rows = jnp.broadcast_to(table[:1], (slots.size, table.shape[1]))
    for firework in range(1, len(table)):
        rows = jnp.where(slots.owner[:, None] >= firework, table[firework][None], rows)
    return rows


def explosion_in_long_rows(
    throw: Throw, slots: Slots, keys: jax.Array, centres: jax.Array, amplitudes: jax.Array, domain: Domain
) -> jax.Array:
    """Several sparks side by side, which a CPU vectorises, and no random mapping when none can stray."""
    (fireworks, dim), rule, reach = centres.shape, throw.keywords, amplitudes * domain.width[None]
    none_can_stray = jnp.all(domain.contains(centres - _MARGIN * reach) & domain.contains(centres + _MARGIN * reach))
    each = even_share(slots, fireworks)
    merged = 1 if rule["shared_offset"] or rule["mask"] == "count" else rows_to_merge(each or slots.size, dim)
    if each:
        shape: tuple[int, ...] = (fireworks, each // merged, merged * dim)
        centres, reach = (jnp.tile(rows, (1, merged))[:, None] for rows in (centres, reach))
    else:
        shape = (slots.size // merged, merged * dim)
        centres, reach = (materialized(rows_of, rows, slots.owner).reshape(shape) for rows in (centres, reach))
    throw = functools.partial(throw, shape=shape)
    operands = keys, centres, [reach], Domain(*(jnp.tile(limit, merged) for limit in domain))
    # The mapping's draws are half of the work. Only uniform offsets have a reach beyond which no spark falls.
    if rule["mapping"] is random_mapping and rule["draw"] == "uniform" and slots.size * dim >= LARGE_BATCH:
        sparks = materialized_by_shortcut(throw, functools.partial(throw, mapping=None), none_can_stray, *operands)
    else:
        sparks = materialized(throw, *operands)
    return sparks.reshape(slots.size, dim)


def plain_explosion(
    keys: jax.Array,
    centres: jax.Array,
    reach: list[jax.Array],
    domain: Domain,
    *,
    shape: tuple[int, ...],
    mask: str,
    draw: str,
    shared_offset: bool,
    mapping: Mapping | None,
) -> jax.Array:
    """`reach` comes as its factors."""
    drawn = offsets(keys[0], (*shape[:-1], 1) if shared_offset else shape, domain.dtype, draw)
    sparks = centres + math.prod(reach, start=drawn)
    if mask != "all":
        sparks = jnp.where(dimension_mask(keys[1], shape, mask), sparks, centres)
    return sparks if mapping is None else mapping(keys[2], sparks, domain)
