"""Which firework is lit next, and with how much of the budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.shaped.burn import Burn
from fwax._algorithms.shaped.gaussian import usual_batch
from fwax._algorithms.shaped.kind import Order, Report, Scene
from fwax._base.types import DType, Scalar
from fwax._problems.outcomes import worst_score

QUICK, REFINING, PATIENT, SWARM, AXIAL, GUIDED = ROLES = range(6)
# The kind of firework that plays each role.
CAST = ("gaussian", "gaussian", "gaussian", "differential", "axial", "guided")
_EXPLORES = np.array([True, False, True, True, False, True])
_MANY = 60
# A budget per variable from which a swarm can have a long life.
_AMPLE = 1500


class Rules(NamedTuple):
    """The programme's constants, with an entry per role. benchmarks/quality.py switches them off one at a time.

    Attributes:
        shares: Claims on the budget. The refining role has its share only while the record is unrefined.
        rewards: The factor on the share of a role that is paying off.
        handicaps: Evaluations per variable that a role counts as owing at the start, which sets the opening order.
        long_life: The share of the budget left that a swarm gets when the programme bets on it; half on weak signs.
        horizon: The loser-out tournament's, in windows.
        follow_up: A guided firework is lit at each record that another kind sets.
    """

    shares: tuple[Scalar, ...]
    rewards: tuple[Scalar, ...]
    handicaps: tuple[Scalar, ...]
    long_life: Scalar = 0.94
    horizon: Scalar = 20.0
    follow_up: bool = False


def usual_rules(dim: int, guided: bool, constrained: bool, equalities: bool) -> Rules:
    """Models pay most under constraints, and cost most with many variables. Equalities forbid moves along an axis."""
    if constrained:
        shares = 0.25, 0.1, 0.4, 0.35, 0.05 * (not equalities), 0.4 * guided
        return Rules(shares, (3, 1, 3, 3, 3, 4), (0, 150, 300, 200, 50, -300), follow_up=True)
    shares = 0.25, 0.1, 0.4, 0.35, 0.05, 0.1 * min(1, 8 / dim) ** 2 * guided
    return Rules(shares, (3, 1, 3, 3, 3, 10), (0, 75 if dim > _MANY else 250, 100, 200, 50, 0))


class Accounts(NamedTuple):
    """Per role: the evaluations spent, the fireworks that have ended, the best value, and the last report's `pays`.

    Attributes:
        unrefined: The firework that set the record had not settled.
        unmodelled: Another kind has set the record since the last guided firework.
    """

    spent: jax.Array
    lives: jax.Array
    bests: jax.Array
    pays: jax.Array
    unrefined: jax.Array
    unmodelled: jax.Array


def new_accounts(dtype: DType) -> Accounts:
    none, worst = jnp.zeros(len(ROLES), np.int32), jnp.full(len(ROLES), worst_score(dtype))
    return Accounts(none, none, worst, jnp.zeros(len(ROLES), bool), jnp.bool_(False), jnp.bool_(False))


def settle(accounts: Accounts, role: jax.Array, burn: Burn, report: Report, record: jax.Array) -> Accounts:
    """Book a firework that has ended."""
    mine = np.arange(len(ROLES), dtype=np.int32) == role
    # Off an equality's surface a firework can see values below the record. They count only if it set the record.
    proven = jnp.where(record < jnp.min(accounts.bests), record, worst_score(record.dtype))
    best = jnp.where(burn.best < record, proven, burn.best)
    leads = best < jnp.min(accounts.bests)
    return Accounts(
        spent=jnp.where(mine, accounts.spent + burn.used, accounts.spent),
        lives=accounts.lives + mine.astype(np.int32),
        bests=jnp.where(mine, jnp.minimum(accounts.bests, best), accounts.bests),
        pays=jnp.where(mine, report.pays, accounts.pays),
        unrefined=jnp.where(leads | (role == REFINING), ~report.settled, accounts.unrefined),
        unmodelled=(role != GUIDED) & (accounts.unmodelled | leads),
    )


def follows_up(accounts: Accounts, rules: Rules) -> jax.Array:
    """Only a model gets the last digits in a corner between constraints."""
    return accounts.unmodelled & rules.follow_up


def first_order(role: int, dim: int, count: int, budget: jax.Array) -> Order:
    one = jnp.ones_like(budget)
    return Order(jnp.int32(role), _first_allowances(dim, count, budget)[role], one, one, _finest(dim, count, budget))


def next_order(accounts: Accounts, rules: Rules, remaining: jax.Array, scene: Scene) -> Order:
    """Sparks go where progress is: the role furthest behind its share goes next, and success raises a share."""
    dim, dtype, budget = scene.terrain.dim, scene.terrain.dtype, scene.budget
    spent, roles = accounts.spent.astype(dtype), np.arange(len(ROLES))
    top = jnp.min(jnp.where(_EXPLORES, accounts.bests, worst_score(dtype)))
    slack = 1e3 * np.finfo(dtype).eps * jnp.abs(top)
    leading = _EXPLORES & (accounts.bests - slack <= top)
    shares = jnp.where((roles != REFINING) | accounts.unrefined, jnp.array(rules.shares, dtype), 0)
    shares = jnp.where(leading | accounts.pays, shares * jnp.array(rules.rewards, dtype), shares)
    debts = spent / jnp.where(shares > 0, shares, 1) + jnp.array(rules.handicaps, dtype) * dim
    # The last evaluations go to refining the record, or else to the one kind that needs so few.
    debts = jnp.where((roles == GUIDED) & (remaining < 40 * dim), -1e30, debts)
    debts = jnp.where(
        (roles == REFINING) & (remaining < jnp.clip(150 * dim, 0.1 * budget, 0.25 * budget)), -2e30, debts
    )
    debts = jnp.where((roles == GUIDED) & follows_up(accounts, rules), -3e30, debts)
    role = jax.lax.argmin(jnp.where(shares > 0, debts, jnp.inf), 0, np.int32)

    # Allowances start small and double, so short fireworks come first and a huge budget is taken in stages.
    of_budget, of_rest = np.array([[1, 1, 0.3, 0.3, 0.25, 1], [0.9, 2, 0.9, 0.9, 0.9, 2]], dtype)
    allowances = jnp.minimum(
        _first_allowances(dim, scene.count, budget) + spent, jnp.minimum(of_budget * budget, of_rest * remaining)
    )
    # A swarm needs one long life. It gets it unless a patient or a guided firework has shown itself the better bet.
    rivalled = (leading[PATIENT] | leading[GUIDED]) & (top - slack <= accounts.bests[AXIAL])
    bet = (role == SWARM) & ~rivalled & (accounts.lives[SWARM] <= 1) & (budget >= _AMPLE * dim)
    long = jnp.where(leading[SWARM] | accounts.pays[AXIAL], remaining, remaining / 2) * rules.long_life
    allowance = jnp.maximum(allowances[role], jnp.where(bet, jnp.minimum(long, 20 * jnp.sum(spent)), scene.count))

    patience = jnp.where(role == PATIENT, jnp.maximum(1, allowance / (45 * dim**0.5 * scene.count)), 1)
    # The first quick firework is the run's first look at the whole box, and a model's record must not cut it short.
    horizon = jnp.where((role == QUICK) & (accounts.lives[QUICK] == 0), 1e4, jnp.asarray(rules.horizon, dtype))
    return Order(role, allowance, patience, horizon, jnp.where(role == REFINING, 0, _finest(dim, scene.count, budget)))


def _finest(dim: int, count: int, budget: jax.Array) -> jax.Array:
    """With many variables or a large batch, the last digits cost much, and a better basin may yet be found."""
    is_costly = (count > 4 * usual_batch(dim)) & (budget > 100 * count)
    return jnp.where(is_costly, 1e-6, jnp.full_like(budget, 1e-9 if dim > _MANY else 0))


def _first_allowances(dim: int, count: int, budget: jax.Array) -> jax.Array:
    """A descent needs its generations whatever the batch size, so a large batch lengthens some of them."""
    roles, slowness = np.arange(len(ROLES)), max(1, count / usual_batch(dim))
    quick = np.clip(80 * dim - 200, 200, 600)
    allowances = (np.array([50, 20, 50, 50, 50, 1.0]) * dim + [quick, 50, 0, 0, 0, 30]) * dim
    allowances[[QUICK, REFINING]] *= slowness
    most = jnp.where(
        (roles == QUICK) & (budget >= _AMPLE * dim), jnp.maximum(0.2 * budget, 400 * dim * slowness), jnp.inf
    )
    least = jnp.minimum(0.1 * budget, 12 * count)
    return jnp.maximum(jnp.minimum(allowances.astype(budget.dtype), most), least)
