"""Which kind of firework is lit next, and with how much of the budget."""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.shaped.life import Life, Order
from fwax._base.branches import select
from fwax._base.layout import row_of
from fwax._base.pytrees import is_traced
from fwax._base.types import Array, DType, Scalar
from fwax._problems.outcomes import worst_score
from fwax.kinds import _checked
from fwax.kinds._kind import AMPLE_BUDGET, Claim, Context, Kind

# Best values within so many units in the last place are level.
_LEVEL = 1e3
# A first allowance is at least so many batches.
_FEWEST_BATCHES = 12
# That floor is at most this share of the budget.
_FEWEST_BATCHES_SHARE = 0.1
# An allowance is at most this share of what is left, so that a kind with a reserve gets its turn.
_SHARE_OF_REST = 0.9
# A kind with a reserve may plan for so many times what is left.
_RESERVE_OVERRUN = 2
# So many of a kind's first fireworks may get a long life.
_LONG_LIVES = 2
# A long life is at most so many times what the run has spent.
_LONG_LIFE_GROWTH = 20
# A kind that does not lead gets as large a share of a long life as the budget is of so many evaluations per variable.
_VAST_BUDGET = 10_000.0
# An allowance is at most so many times its kind's share of the budget.
_MOST_FAIR_SHARES = 8
# The horizon of a kind's first firework, which is hardly ever ended for being behind.
_FIRST_HORIZON = 1e4
# The factor on the share of a kind that has been misled.
_MISLED_SHARE = 0.1


class Urgency(enum.IntEnum):
    """The most urgent kinds go first. Among them, the one that is furthest behind its share does."""

    NO_SHARE = 0
    NOTHING_TO_REFINE = 1
    USUAL = 2
    CONFIRMING = 3
    RESERVE = 4
    REFINING_RESERVE = 5
    FOLLOW_UP = 6
    NEW_BEST = 7
    NOISE = 8


class Terms(NamedTuple):
    """The kinds' settings and claims, each as an array with an entry per kind."""

    share: Array
    reward: Array
    delay: Array
    horizon: Array
    starts_anywhere: np.ndarray
    starts_at_best: np.ndarray
    claims: Claim


class Accounts(NamedTuple):
    """Per kind: the evaluations spent, the fireworks that have ended, the best value, and whether it is promising.

    Attributes:
        misled: Per kind, whether its last firework found that it does not suit the problem.
        unsettled: The firework that found the best point had not settled.
        unfollowed: No kind has yet followed up the best point.
    """

    spent: jax.Array
    lives: jax.Array
    bests: jax.Array
    promising: jax.Array
    misled: jax.Array
    unsettled: jax.Array
    unfollowed: jax.Array


class News(NamedTuple):
    """What the programme must know of the run, besides the accounts.

    Attributes:
        remaining: The evaluations that are left.
        must_wait: Per kind, whether the timetable holds it back.
        best_is_new: Whether no firework has searched around the best point.
        may_confirm: Whether the last firework reached an optimum that the user wants confirmed.
    """

    remaining: jax.Array
    must_wait: jax.Array | bool = False
    best_is_new: jax.Array | bool = False
    noise_seen: jax.Array | None = None
    may_confirm: jax.Array | bool = False


def terms_of(kinds: Sequence[Kind], dim: int, batch_size: int, budget: jax.Array) -> Terms:
    claims = zip(*(_checked.claim(kind, dim, batch_size, budget) for kind in kinds), strict=True)
    starts, dtype = np.array([kind.start for kind in kinds]), budget.dtype
    return Terms(
        share=table([kind.share for kind in kinds], dtype),
        reward=table([kind.reward for kind in kinds], dtype),
        delay=table([kind.delay for kind in kinds], dtype),
        horizon=table([kind.horizon for kind in kinds], dtype),
        starts_anywhere=starts == "anywhere",
        starts_at_best=starts == "best",
        claims=Claim._make(table(entries, dtype) for entries in claims),
    )


def table(entries: Iterable[Scalar], dtype: DType) -> Array:
    """An array of numbers or of flags. It is NumPy's if it can be, which adds nothing to the compiled program."""
    entries = list(entries)
    dtype = bool if isinstance(entries[0], bool) else dtype
    return jnp.array(entries, dtype) if is_traced(entries) else np.array(entries, dtype)


def new_accounts(count: int, dtype: DType) -> Accounts:
    none, worst = jnp.zeros(count, np.int32), jnp.full(count, worst_score(dtype))
    return Accounts(
        none, none, worst, jnp.zeros(count, bool), jnp.zeros(count, bool), jnp.bool_(False), jnp.bool_(False)
    )


def book(
    accounts: Accounts, terms: Terms, kind: jax.Array, life: Life, signs: tuple[jax.Array, ...], record: jax.Array
) -> Accounts:
    """The accounts once a firework has ended. The `signs` are whether it had settled, was promising or was misled."""
    mine, (settled, promising, misled) = is_kind(kind, terms), signs
    # Off an equality's surface a firework can see values below the record. They count only if it set the record.
    proven = jnp.where(record < jnp.min(accounts.bests), record, worst_score(record.dtype))
    best = jnp.where(life.best < record, proven, life.best)
    leads = best < jnp.min(accounts.bests)
    return Accounts(
        spent=jnp.where(mine, accounts.spent + life.used, accounts.spent),
        lives=accounts.lives + mine.astype(np.int32),
        bests=jnp.where(mine, jnp.minimum(accounts.bests, best), accounts.bests),
        promising=jnp.where(mine, promising, accounts.promising),
        misled=jnp.where(mine, misled, accounts.misled),
        unsettled=jnp.where(leads | holds_for(kind, terms.claims.refines), ~settled, accounts.unsettled),
        unfollowed=~holds_for(kind, terms.claims.follows_up) & (accounts.unfollowed | leads),
    )


def first_order(terms: Terms, context: Context) -> Order:
    """The first kind in the list that has a share opens the run."""
    kind = jax.lax.argmax(jnp.asarray(terms.share > 0), 0, np.int32)
    first = row_of(jnp.minimum(_first_allowances(terms, context), _fair_allowances(terms, context)), kind)
    allowance = context.budget if _is_alone(terms) else first
    return Order(kind, allowance, jnp.full_like(allowance, _FIRST_HORIZON))


def next_order(accounts: Accounts, terms: Terms, news: News, context: Context) -> Order:
    """Sparks go where progress is: the kind furthest behind its share goes next, and success raises a share."""
    dtype, claims, remaining = context.domain.dtype, terms.claims, news.remaining
    explores = ~terms.starts_at_best
    top = jnp.min(jnp.where(explores, accounts.bests, worst_score(dtype)))
    slack = _LEVEL * np.finfo(dtype).eps * jnp.abs(top)
    leading = explores & (accounts.bests - slack <= top)
    shares = jnp.where(leading | accounts.promising, terms.share * terms.reward, terms.share)
    shares = jnp.where(accounts.misled, _MISLED_SHARE * terms.share, shares)
    debts = accounts.spent.astype(dtype) / jnp.where(shares > 0, shares, 1) + terms.delay * float(context.domain.dim)
    kind = _first_in_line(_urgency(accounts, terms, news), debts)

    # A thorough kind that leads, and that no local kind has bettered, has shown itself a better bet than a long life.
    bettered = jnp.any(terms.starts_at_best & ~claims.refines & (accounts.bests < top - slack))
    rivalled = jnp.any(leading & claims.is_thorough) & ~bettered
    allowances = jnp.maximum(
        _usual_allowances(accounts, terms, remaining, context),
        _long_lives(accounts, terms, remaining, leading, rivalled, context),
    )
    # A kind's first firework is its first look at the whole box, and another's early lead must not cut that short.
    horizons = jnp.where(terms.starts_anywhere & (accounts.lives == 0), _FIRST_HORIZON, terms.horizon)
    allowance, horizon = row_of((allowances, horizons), kind)
    return Order(kind, jnp.maximum(remaining if _is_alone(terms) else allowance, context.batch_size), horizon)


def is_kind(kind: jax.Array, terms: Terms) -> jax.Array:
    return np.arange(len(terms.starts_at_best), dtype=np.int32) == kind


def holds_for(kind: jax.Array, flags: Scalar) -> jax.Array:
    """The flag at this kind's place. Comparisons compile to less than a look-up does."""
    matches = [kind == place for place in np.flatnonzero(flags).tolist()]
    return functools.reduce(operator.or_, matches) if matches else jnp.bool_(False)


def _first_in_line(urgency: jax.Array, debts: jax.Array) -> jax.Array:
    """The most urgent place, then that with the least debt, then the first. One reduction is one kernel on a GPU."""

    def earlier(one: tuple[jax.Array, ...], other: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        owes_less = (one[1] < other[1]) | ((one[1] == other[1]) & (one[2] < other[2]))
        return select((one[0] > other[0]) | ((one[0] == other[0]) & owes_less), one, other)

    places, last = np.arange(len(debts), dtype=np.int32), (np.int32(-1), debts.dtype.type(np.inf), np.int32(0))
    return jax.lax.reduce((jnp.broadcast_to(urgency, debts.shape), debts, places), last, earlier, (0,))[2]


def _is_alone(terms: Terms) -> bool:
    return np.count_nonzero(~np.asarray(terms.claims.for_noise)) == 1


def _urgency(accounts: Accounts, terms: Terms, news: News) -> jax.Array:
    claims, remaining = terms.claims, news.remaining
    cases = {
        Urgency.NOISE: claims.for_noise & (False if news.noise_seen is None else news.noise_seen),
        Urgency.NO_SHARE: claims.for_noise | (terms.share == 0) | news.must_wait,
        Urgency.NEW_BEST: claims.refines & news.best_is_new,
        Urgency.NOTHING_TO_REFINE: claims.refines & ~accounts.unsettled,
        Urgency.FOLLOW_UP: claims.follows_up & accounts.unfollowed & ~accounts.misled,
        Urgency.REFINING_RESERVE: claims.refines & (remaining < claims.reserve),
        Urgency.RESERVE: (remaining < claims.reserve) & ~accounts.misled,
        Urgency.CONFIRMING: terms.starts_anywhere & news.may_confirm,
    }
    urgency = jnp.int32(Urgency.USUAL)
    for level, applies in reversed(cases.items()):
        urgency = jnp.where(applies, np.int32(level), urgency)
    return urgency


def _first_allowances(terms: Terms, context: Context) -> jax.Array:
    least = jnp.minimum(_FEWEST_BATCHES_SHARE * context.budget, _FEWEST_BATCHES * context.batch_size)
    return jnp.maximum(terms.claims.first, least)


def _usual_allowances(accounts: Accounts, terms: Terms, remaining: jax.Array, context: Context) -> jax.Array:
    """They start small and double, so that short fireworks come first and a huge budget is taken in stages."""
    of_rest = jnp.where(terms.claims.reserve > 0, _RESERVE_OVERRUN * remaining, _SHARE_OF_REST * remaining)
    doubled = _first_allowances(terms, context) + accounts.spent.astype(remaining.dtype)
    longest = jnp.minimum(terms.claims.longest * context.budget, _fair_allowances(terms, context))
    return jnp.minimum(doubled, jnp.minimum(longest, of_rest))


def _fair_allowances(terms: Terms, context: Context) -> jax.Array:
    """A kind with a small share may not fill a small budget with one firework. One with a reserve may, by design."""
    fair = terms.share / (terms.share * ~np.asarray(terms.claims.for_noise)).sum() * context.budget
    return jnp.where(terms.claims.reserve > 0, jnp.inf, _MOST_FAIR_SHARES * fair)


def _long_lives(
    accounts: Accounts, terms: Terms, remaining: jax.Array, leading: jax.Array, rivalled: jax.Array, context: Context
) -> jax.Array:
    """A population needs one long life to pay. It gets all of that if it leads, or if the budget is vast."""
    is_due = ~rivalled & (accounts.lives < _LONG_LIVES) & (context.budget >= AMPLE_BUDGET * context.domain.dim)
    bet = jnp.minimum(context.budget / (_VAST_BUDGET * context.domain.dim), 1)
    stake = jnp.where(leading, remaining, bet * remaining) * terms.claims.long_life
    return jnp.where(is_due, jnp.minimum(stake, _LONG_LIFE_GROWTH * jnp.sum(accounts.spent.astype(stake.dtype))), 0)
