"""Which kind of firework is lit next, where, and with how much of the budget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.arena import Arena
from fwax._problems.outcomes import worst_score

# The first three are Gaussian fireworks.
QUICK, REFINING, PATIENT, SWARM, AXIAL = KINDS = range(5)
_EXPLORES = np.array([True, False, True, True, False])
# Evaluations per variable that each kind counts as owing at the start, which sets the opening order.
_HANDICAPS = (0, 0, 100, 200, 50)
_ALLOWANCES = (0.3, 0.3, 0.3, 0.3, 0.15)
_SPREADS = (0.9, 0, 0.8, 0, 0)
WIDE, _NARROW = 0.2, 1e-3


class Rules(NamedTuple):
    """The constants that benchmarks/quality.py switches off one at a time.

    Attributes:
        shares: Each kind's claim on the budget.
        refines: A record set by a swarm or an axial firework calls for a refining one, which has no share.
        reward: The factor on the share of a kind that is paying off.
        horizon: The loser-out tournament's, in windows.
        haste: The evaluations per variable in which a Gaussian firework's amplitude leans towards shrinking, at
            the usual batch size. Another size gets as many generations.
        wall: The weight of a Gaussian spark's overshoot against its rank.
    """

    shares: Any = (0.25, 0.0, 0.4, 0.35, 0.05)
    refines: Any = True
    reward: Any = 3.0
    horizon: Any = 30.0
    haste: Any = 300.0
    wall: Any = 45.0


class Accounts(NamedTuple):
    """Per kind, the evaluations spent and the best value found.

    Attributes:
        leaps_pay: A leap helped in the last axial firework.
        unrefined: The record was set by a swarm or an axial firework, and no refining firework has followed.
    """

    spent: jax.Array
    bests: jax.Array
    leaps_pay: jax.Array
    unrefined: jax.Array


class Order(NamedTuple):
    """A firework's kind, the evaluations it should need, and for a Gaussian one its batches per update."""

    kind: jax.Array
    allowance: jax.Array
    patience: jax.Array


def new_accounts(dtype: Any) -> Accounts:
    no = jnp.bool_(False)
    return Accounts(jnp.zeros(len(KINDS), np.int32), jnp.full(len(KINDS), worst_score(dtype)), no, no)


def charge(accounts: Accounts, kind: jax.Array, count: int, value: jax.Array, is_record: Any, leapt: Any) -> Accounts:
    mine = jnp.arange(len(KINDS), dtype=np.int32) == kind
    return Accounts(
        jnp.where(mine, accounts.spent + count, accounts.spent),
        jnp.where(mine, jnp.minimum(accounts.bests, value), accounts.bests),
        jnp.where(kind == AXIAL, leapt, accounts.leaps_pay),
        jnp.where(is_record, kind >= SWARM, accounts.unrefined & (kind != REFINING)),
    )


def next_order(accounts: Accounts, rules: Rules, count: int, arena: Arena) -> Order:
    """Sparks go where progress is: the kind furthest behind its share goes next, and success raises a share."""
    dim, dtype = arena.domain.dim, arena.domain.dtype
    leading = _EXPLORES & (accounts.bests <= jnp.min(jnp.where(_EXPLORES, accounts.bests, jnp.inf)))
    paying = leading.at[AXIAL].set(accounts.leaps_pay)
    shares = jnp.asarray(rules.shares, dtype) * jnp.where(paying, rules.reward, 1)
    debts = accounts.spent.astype(dtype) / shares + jnp.asarray(_HANDICAPS, dtype) * dim
    kind = ops.lowest(jnp.where(shares > 0, debts, jnp.inf))
    kind = jnp.where(accounts.unrefined & rules.refines, REFINING, kind)

    # Allowances start small and double, so short fireworks come first and a huge budget is taken in stages.
    doubling = 50.0 * dim**2 + accounts.spent[kind].astype(dtype)
    ceiling = jnp.minimum(arena.budget * jnp.asarray(_ALLOWANCES, dtype)[kind], 0.9 * arena.remaining)
    allowance = jnp.maximum(count, jnp.minimum(doubling, ceiling))
    return Order(kind, allowance, jnp.where(kind == PATIENT, jnp.maximum(1, allowance / (45 * dim**0.5 * count)), 1))


def launch_site(key: jax.Array, order: Order, record: ops.Points, domain: ops.Domain) -> Any:
    """A Gaussian firework's first centre and amplitude."""
    place_key, amplitude_key = jax.random.split(key)
    middle = domain.lower + domain.width / 2
    x = middle + (ops.scatter(place_key, 1, domain)[0] - middle) * jnp.asarray(_SPREADS, domain.dtype)[order.kind]
    narrowed = WIDE * 0.03 ** jax.random.uniform(amplitude_key, (), domain.dtype)
    amplitude = jnp.where(order.kind == PATIENT, WIDE, jnp.where(order.kind == REFINING, _NARROW, narrowed))
    return jnp.where(order.kind == REFINING, record.x[0], x), amplitude


def patience_now(order: Order, burnt: jax.Array, amplitude: jax.Array) -> jax.Array:
    """Patience runs out with the allowance, and once the firework has settled on one basin."""
    fading = jnp.clip((1 - burnt) / 0.3, 0, 1) * jnp.sqrt(jnp.minimum(1, amplitude / 1e-3))
    return jnp.maximum(1, jnp.round(order.patience * fading))
