"""The default's state, and the three pure steps of its generation: ask, tell, and light the next firework.

The steps are jitted so that each is traced once, although a generation is traced for every place where it can pause.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.archive import Archive, empty_archive
from fwax._algorithms.shaped import convergence, families, noise, programme, timetable
from fwax._algorithms.shaped.families import Verdict, families_of
from fwax._algorithms.shaped.life import Life, Order, follow, new_life
from fwax._algorithms.shaped.programme import Accounts, News, Terms, holds_for, terms_of
from fwax._algorithms.shaped.setup import Columns, Setup, columns_of, counts_in
from fwax._algorithms.shaped.starts import next_start, start_at_best
from fwax._base.branches import select, when
from fwax._base.layout import row_of
from fwax._base.types import PyTree
from fwax.kinds import Context, Kind, Proposal, Sparks, Start


class ShapedState(NamedTuple):
    """`fireworks` has a state for each family of kinds. The kind that `order` names is burning.

    Attributes:
        archive: The best optimum that has been reached.
        highest: The highest median of any batch, or the highest value of the first.
        width: The unit of length, where a side is open.
        noise_seen: Whether any noise has been seen, if some kind waits for it.
        estimate: That kind's answer once noise has been seen, and until then the best point.
    """

    best: ops.Points
    archive: Archive
    highest: jax.Array
    accounts: Accounts
    order: Order
    life: Life
    fireworks: tuple[PyTree, ...]
    width: jax.Array | None
    noise_seen: jax.Array | None
    estimate: jax.Array | None
    columns: Columns


def first_state(setup: Setup, start: Start, sparks: Sparks) -> ShapedState:
    """The state after the run's first sparks, which the first kind may have made."""
    domain, best = setup.domain, setup.best_of(sparks)
    life = new_life(domain.dtype)._replace(is_independent=jnp.bool_(True))
    if start.sparks is not None:
        life = life._replace(used=jnp.sum(sparks.live, dtype=np.int32), values=life.values.at[0].set(best.value[0]))
    state = ShapedState(
        best=best,
        archive=empty_archive(1, domain.box),
        highest=jnp.max(jnp.where(sparks.live, sparks.value, best.value)),
        accounts=programme.new_accounts(len(setup.kinds()), domain.dtype),
        order=Order(jnp.int32(0), setup.budget, setup.budget),
        life=life,
        fireworks=(),
        width=domain.width if domain.is_open else None,
        noise_seen=None,
        estimate=None,
        columns=columns_of(sparks),
    )
    _, terms, context = _situation(setup, state)
    state = state._replace(order=programme.first_order(terms, context))
    if np.any(terms.claims.for_noise):
        state = state._replace(noise_seen=jnp.bool_(False), estimate=best.x[0])
    kinds, _, context = _situation(setup, state)
    lit = families.first_states(families_of(kinds), start, context)
    return state._replace(fireworks=families.watched(families_of(kinds), lit, sparks, context))


@jax.jit
def ask(key: jax.Array, state: ShapedState, setup: Setup) -> Proposal:
    kinds, _, context = _situation(setup, state)
    return families.ask(families_of(kinds), state.fireworks, state.order.kind, key, context)


@jax.jit
def tell(state: ShapedState, sparks: Sparks, setup: Setup) -> tuple[ShapedState, Verdict]:
    """The verdict is the kind's own, joined with the reasons that end a firework of any kind."""
    (kinds, terms, context), kind = _situation(setup, state), state.order.kind
    fireworks, verdict = families.tell(families_of(kinds), state.fireworks, kind, sparks, context)
    champion, count = setup.best_of(sparks), jnp.sum(sparks.live, dtype=np.int32)
    best = state.best.replaced(champion.value < state.best.value, champion)
    life, is_hopeless = follow(state.life, verdict.values, count, verdict.window, best.value[0], state.order.horizon)
    ended = verdict.ended | life.has_stalled | is_hopeless | (life.used.astype(best.x.dtype) >= verdict.allowance)
    if setup.chosen is not None:  # the default's own list proposes only finite points
        ended |= ~jnp.isfinite(sparks.x).all()
    if state.noise_seen is not None:
        place = int(np.argmax(terms.claims.for_noise))
        is_seen = state.noise_seen | (noise.shows(sparks, state.best) & (kinds[place].share > 0))
        estimate = families.estimate(families_of(kinds), fireworks, place, best.x.dtype)
        state = state._replace(noise_seen=is_seen, estimate=jnp.where(is_seen, estimate, best.x[0]))
        ended |= is_seen & ~holds_for(kind, terms.claims.for_noise)
    highest, was_known = jnp.maximum(state.highest, verdict.values[1]), state.archive.level_with(best.value[0])[0]
    archive, life = convergence.after_batch(state.archive, life, verdict, best, highest)
    if setup.confirms:  # the last digits are known already
        ended |= was_known & life.has_hit & ~state.life.has_hit & life.is_independent
    is_known = archive.level_with(best.value[0])[0] | holds_for(kind, terms.claims.refines)
    verdict = verdict._replace(ended=ended, settled=(verdict.settled | life.has_stalled) & is_known)
    state = state._replace(archive=archive, highest=highest)
    width = state.width if verdict.width is None else verdict.width
    return state._replace(best=best, life=life, fireworks=fireworks, width=width), verdict


@jax.jit
def relight(
    key: jax.Array, state: ShapedState, verdict: Verdict, remaining: jax.Array, migrant: jax.Array | None, setup: Setup
) -> ShapedState:
    """If the firework has ended, book it and light the next. A `migrant` at a distance above 0 ends it too."""
    is_new = False if migrant is None else migrant > 0

    def light_next(state: ShapedState) -> ShapedState:
        signs = verdict.settled, verdict.promising, verdict.misled
        state, grown = _with_next_order(state, signs, remaining, is_new, setup)
        kinds, terms, context = _situation(grown, state)
        start, is_independent = next_start(key, state.order.kind, state.accounts, terms, context, setup.confirms)
        if migrant is not None:
            start = Start(*select(migrant > 0, start_at_best(migrant, state.best)[:2], start[:2]), is_new=is_new)
        fireworks = families.relit(families_of(kinds), state.fireworks, state.order.kind, start, context)
        life = state.life._replace(is_independent=is_independent & jnp.logical_not(is_new))
        return state._replace(fireworks=fireworks, life=life)

    is_cheap = families.is_small(setup.batch_size, setup.domain.dim)
    return when(verdict.ended | is_new, light_next, state, is_cheap=is_cheap)


@jax.jit
def refreshed(state: ShapedState, best: ops.Points, remaining: jax.Array, setup: Setup) -> ShapedState:
    """The state once the objective has changed. A firework is lit at the `best` point, which has its new value."""
    no = jnp.bool_(False)
    state, grown = _with_next_order(state, (no, no, no), remaining, True, setup)
    accounts = programme.new_accounts(len(state.accounts.spent), best.x.dtype)
    state = state._replace(best=best, accounts=accounts._replace(spent=state.accounts.spent, unsettled=~no))
    state = state._replace(archive=empty_archive(1, setup.domain.box), highest=best.value[0])
    kinds, _, context = _situation(grown, state)
    start = start_at_best(np.inf, best)
    fireworks = families.relit(families_of(kinds), state.fireworks, state.order.kind, start, context, has_changed=True)
    return state._replace(fireworks=fireworks)


def _with_next_order(
    state: ShapedState, signs: tuple[jax.Array, ...], remaining: jax.Array, best_is_new: jax.Array | bool, setup: Setup
) -> tuple[ShapedState, Setup]:
    """Book the firework that has ended, and order the next. The widths of open variables may grow meanwhile."""
    _, terms, context = _situation(setup, state)
    accounts = programme.book(state.accounts, terms, state.order.kind, state.life, signs, state.best.value[0])
    waits = setup.keeps_timetable and not any(context.constraint_counts) and np.any(terms.claims.is_costly)
    must_wait = timetable.must_wait(terms, remaining, context) if waits else False
    news = News(remaining, must_wait, best_is_new, state.noise_seen, setup.confirms and state.life.has_hit)
    order = programme.next_order(accounts, terms, news, context)
    domain = setup.domain.grown_for(state.best.x[0])
    width = domain.width if domain.is_open else None
    state = state._replace(accounts=accounts, order=order, life=new_life(domain.dtype), width=width)
    return state, replace(setup, domain=domain)


def _situation(setup: Setup, state: ShapedState) -> tuple[tuple[Kind, ...], Terms, Context]:
    """The kinds, their terms, and what the burning firework may know."""
    kinds, kind, life = setup.kinds(counts_in(state.columns)), state.order.kind, state.life
    terms = terms_of(kinds, setup.domain.dim, setup.batch_size, setup.budget)
    refined_later = np.any(terms.claims.refines) & ~holds_for(kind, terms.claims.refines)
    spent, leads = row_of(state.accounts.spent, kind), life.best <= state.best.value[0]
    return kinds, terms, setup.context(state.columns, state.best, state.order, life.used, spent, leads, refined_later)
