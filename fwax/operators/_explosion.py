"""Explosion sparks."""

import functools
import math
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax

from fwax._base.layout import LARGE_BATCH, materialized, materialized_by_shortcut, rows_of, rows_to_merge
from fwax._problems.domain import Domain
from fwax.operators._draws import dimension_mask
from fwax.operators._mapping import random_mapping
from fwax.operators._points import Slots, even_share

Mapping = Callable[[jax.Array, jax.Array, Domain], jax.Array]
Throw = functools.partial[jax.Array]  # `plain_explosion` with its mask, offsets and mapping chosen
_MARGIN = 1.001  # for rounding


def explode(
    key: jax.Array,
    centres: jax.Array,
    amplitudes: jax.Array,
    slots: Slots,
    domain: Domain,
    *,
    mask: str = "all",
    shared_offset: bool = False,
    mapping: Mapping | None = random_mapping,
) -> jax.Array:
    """One spark per slot: its firework plus amplitude * width * U(-1, 1), mapped into the box.

    Args:
        centres: The fireworks' positions, (N, D).
        amplitudes: One per firework or one for all, in fractions of each variable's width.
        mask: Which coordinates move; see `dimension_mask`.
        shared_offset: One draw per spark, as in FWA (Tan and Zhu 2010), not one per coordinate, as in EFWA
            (Zheng, Janecek and Tan 2013).
        mapping: A rule `(key, x, domain)` that treats each coordinate on its own, or None to leave strays.

    Example:
        >>> sparks = ops.explode(key, jnp.zeros((1, 2)), jnp.array(0.1), ops.even_slots(1, 200), domain)
        >>> sparks.shape, bool(jnp.abs(sparks).max() <= 4)
        ((200, 2), True)
    """
    chex.assert_shape(centres, (None, domain.dim))
    throw = functools.partial(plain_explosion, mask=mask, shared_offset=shared_offset, mapping=mapping)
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
        shape: tuple[int, ...] = (fireworks, each, dim)
        centres, amplitudes = centres[:, None], amplitudes[:, None]
    else:
        shape = (slots.size, dim)
        centres, amplitudes = rows_of(centres, slots.owner), rows_of(amplitudes, slots.owner)
    return throw(keys, centres, [amplitudes, domain.like(centres).width], domain, shape=shape).reshape(-1, dim)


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
    if rule["mapping"] is random_mapping and slots.size * dim >= LARGE_BATCH:  # its draws are half of the work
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
    shared_offset: bool,
    mapping: Mapping | None,
) -> jax.Array:
    """`reach` comes as its factors."""
    offsets = 2 * jax.random.uniform(keys[0], (*shape[:-1], 1) if shared_offset else shape, domain.dtype) - 1
    sparks = centres + math.prod(reach, start=offsets)
    if mask != "all":
        sparks = jnp.where(dimension_mask(keys[1], shape, mask), sparks, centres)
    return sparks if mapping is None else mapping(keys[2], sparks, domain)
