import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena, task_of
from fwax._algorithms.interface.settings import size
from fwax._algorithms.interface.state import Info
from fwax._algorithms.shaped import axial, differential, gaussian, programme
from fwax._algorithms.shaped.burn import Burn, follow, new_burn
from fwax._algorithms.shaped.programme import AXIAL, QUICK, SWARM, Accounts, Order, Rules
from fwax._base.pytrees import choose

_LEAST_AMPLITUDE, _MOST_STALLS = 1e-13, 4


class Display(NamedTuple):
    """One firework burns at a time, and `order.kind` says which of the last three fields it is."""

    record: ops.Points
    accounts: Accounts
    order: Order
    burn: Burn
    gaussian: gaussian.Gaussian
    differential: differential.Differential
    axial: axial.Axial


class ShapedFWA(Algorithm):
    """The default: fireworks that learn the shape of the landscape, lit one after another. The design is fwax's.

    Gaussian fireworks adapt a covariance, as CMA-ES does (Hansen 2016). Swarms follow differences between
    good points, as L-SHADE does (Tanabe and Fukunaga 2014). Axial fireworks move one variable at a time and
    join the gains in a guiding spark. Whichever kind is paying off gets more of the budget, and a loser-out
    tournament (Li and Tan 2018) ends the hopeless early. docs/shaped.md has the exact rules.

    Args:
        batch_size: Points per generation. Raise it to fill your workers or device, at some cost in
            evaluations. By default it grows with the number of variables, from 6 to about 32.

    Example:
        >>> valley = lambda x: (x[0] + x[1] - 2) ** 2 + 1e6 * (x[0] - x[1]) ** 2
        >>> fwax.minimize(valley, [(-5, 5)] * 2, algorithm=fwax.ShapedFWA(), budget=1_000).x.round(4).tolist()
        [1.0, 1.0]
    """

    batch_size: int | None = size(None, least=4)

    def start(self, key: jax.Array, arena: Arena) -> Display:
        domain = arena.domain
        first = arena.evaluate(ops.scatter(key, self._batch(domain.dim), domain))
        record = first.best()
        # The user's x0, or else halfway from the best of the first points to the middle of the box.
        centre = (record.x[0] + domain.lower + domain.width / 2) / 2 if task_of(arena).x0 is None else first.x[0]
        order = Order(jnp.int32(QUICK), arena.budget, jnp.ones((), domain.dtype))
        fireworks = gaussian.light(centre, programme.WIDE, domain), differential.unlit(domain), axial.light(centre)
        return Display(record, programme.new_accounts(domain.dtype), order, new_burn(record, False), *fireworks)

    def generation(self, key: jax.Array, swarm: Display, arena: Arena) -> tuple[Display, Info]:
        burn_key, relight_key = jax.random.split(key)
        display, sparks, ended = self._burn(burn_key, swarm, arena)
        info = Info(swarm.record, swarm.gaussian.amplitude[None], sparks, ops.even_slots(1, sparks.size).owner)
        return self._relight(relight_key, display, ended, arena), info

    def _burn(self, key: jax.Array, display: Display, arena: Arena) -> tuple[Display, ops.Points, jax.Array]:
        """One batch of the burning firework, and whether that was its last."""
        (record, accounts, order, burn, *_), rules, domain = display, self._rules(), arena.domain
        count, dim, dtype = self._batch(domain.dim), domain.dim, domain.dtype
        is_swarm, is_axial = order.kind == SWARM, order.kind == AXIAL

        shaped, draws = gaussian.throw(key, display.gaussian, count, domain)
        crossed, trial = differential.throw(key, display.differential, count, domain)
        aligned, moves = axial.throw(key, display.axial, count, domain)
        sparks = arena.evaluate(jnp.where(is_swarm, crossed, jnp.where(is_axial, aligned, shaped)))
        champion, places = sparks.best(), ops.ranks(sparks.value)
        is_record = champion.value < record.value
        record = record.replaced(is_record, champion)

        burnt = (burn.used + count).astype(dtype) / order.allowance
        patience = programme.patience_now(order, burnt, display.gaussian.amplitude)
        walled_places = ops.ranks(places.astype(dtype) / count + rules.wall * draws.overshoot)
        hasty = burn.used.astype(dtype) <= rules.haste * dim * (count / _usual_batch(dim))
        learnt = gaussian.learn(display.gaussian, draws.z, walled_places, patience, hasty, domain)
        learnt = choose(is_swarm | is_axial, display.gaussian, learnt)
        swarm = differential.learn(display.differential, trial, sparks, burnt, is_swarm)
        axes, leapt = axial.learn(display.axial, moves, sparks, burn.best)

        window = 30 * dim + jnp.where(is_swarm, 40 * swarm.size.astype(dtype), 10 * patience * count)
        burn, signs = follow(burn, sparks, places, window, record.value[0], rules.horizon)
        burn = burn._replace(last_leap=jnp.where(leapt, burn.used, burn.last_leap))
        converged = signs.flat | (learnt.amplitude < _LEAST_AMPLITUDE) | (burn.stalls >= _MOST_STALLS)
        gaussian_ends = signs.hopeless | converged
        swarm_ends = signs.hopeless | (signs.flat & signs.due) | (burnt >= 1)
        axial_ends = (burn.used - burn.last_leap > 50 * dim + burn.last_leap) | (burnt >= 1)
        ended = jnp.where(is_swarm, swarm_ends, jnp.where(is_axial, axial_ends, gaussian_ends))

        accounts = programme.charge(accounts, order.kind, count, burn.best.value[0], is_record[0], burn.last_leap > 0)
        return Display(record, accounts, order, burn, learnt, swarm, axes), sparks, ended

    def _relight(self, key: jax.Array, display: Display, now: jax.Array, arena: Arena) -> Display:
        """If `now`, light the next firework."""
        (record, accounts, *_), domain = display, arena.domain
        order = programme.next_order(accounts, self._rules(), self._batch(domain.dim), arena)
        site = programme.launch_site(key, order, record, domain)
        return display._replace(
            order=choose(now, order, display.order),
            burn=choose(now, new_burn(record, order.kind == AXIAL), display.burn),
            gaussian=choose(now, gaussian.light(site[0], site[1], domain), display.gaussian),
            differential=differential.light(display.differential, now, order.allowance / (100 * domain.dim**0.5)),
            axial=choose(now, axial.light(record.x[0]), display.axial),
        )

    def _rules(self) -> Rules:
        return Rules()

    def _batch(self, dim: int) -> int:
        return self.batch_size or _usual_batch(dim)

    def _numbers_held(self, dim: int) -> int:
        return dim * max(self._batch(dim), differential.capacity(dim))


def _usual_batch(dim: int) -> int:
    return 2 * max(3, 2 + int(1.5 * math.log(dim)), min(dim // 2, 16))
