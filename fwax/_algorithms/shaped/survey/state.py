"""A survey's state, and the pure steps of its generation.

A firework burns in short windows. After one, it ends if it is hopeless, or if a test shows that it is bound for a known
optimum. When it converges, the same test decides whether its optimum is a new one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.archive import Archive, empty_archive, with_optimum
from fwax._algorithms.shaped import families
from fwax._algorithms.shaped.convergence import margin_of
from fwax._algorithms.shaped.families import families_of
from fwax._algorithms.shaped.life import Life, Order, best_and_median, follow, new_life
from fwax._algorithms.shaped.programme import table
from fwax._algorithms.shaped.setup import Columns, Setup, columns_of, counts_in
from fwax._algorithms.shaped.starts import start_at_best
from fwax._algorithms.shaped.survey import neighbours, starts, valleys
from fwax._algorithms.shaped.survey.starts import Ends, Way
from fwax._base.branches import select, when
from fwax._base.layout import row_of
from fwax._base.types import PyTree
from fwax._problems.outcomes import is_sound
from fwax.kinds import Context, Kind, Proposal, Sparks, Start
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._gaussian.kind import planned_evaluations

# The ways' first shares of the budget, in the order of `Way`.
_SHARES = (0.35, 0.55, 0.1)
# A way's share grows by this much for each optimum that it finds at the best value.
_REWARD = 0.03
# A window has so many updates.
_WINDOW_UPDATES = 3
# It has so many more for each variable.
_WINDOW_UPDATES_PER_VARIABLE = 0.25
# A firework ends after so many windows in a row with no gain.
_MOST_STALLS = 12
# It also ends after so many times its allowance.
_MOST_ALLOWANCES = 50
# The horizon of a firework that seeks the best value.
_HORIZON = 2.0
# That of a thorough one, which seeks any optimum that the archive has room for.
_THOROUGH_HORIZON = 100.0
# At first all fireworks are thorough. Their share falls over so many evaluations per variable.
_THOROUGH_PER_VARIABLE = 1000.0
# Their share then stays at this.
_LEAST_THOROUGH = 0.05
# A known optimum is tested for if it lies within so many times the sparks' spread.
_TESTED_SPREADS = 10
# A late result is a firework's own if it is within so many times the distance of its farthest spark.
_LATE_REACH = 1.5


class Burning(NamedTuple):
    """The firework that is burning.

    Attributes:
        own: Its best point, as an archive of one row. The margin is that with which it converged.
        typical: The median of its first batch.
        tries: The fireworks that led to its start.
        window: The evaluations over which its progress is judged.
        has_converged, is_over: Either may wait for a test.
        tested: The archive's row that the next batch tests for, or -1.
        is_repeat: It has turned out to be bound for a known optimum.
        untried: How many neighbours of its best point are still to be tried, before it can converge.
        tries_neighbours: The next batch is made of those.
    """

    order: Order
    life: Life
    own: Archive
    typical: jax.Array
    way: jax.Array
    tries: jax.Array
    window: jax.Array
    is_thorough: jax.Array
    has_converged: jax.Array
    is_over: jax.Array
    tested: jax.Array
    is_repeat: jax.Array
    untried: jax.Array
    tries_neighbours: jax.Array


class SurveyState(NamedTuple):
    """`best`, `fireworks`, `width` and `columns` are as in `ShapedState`.

    Attributes:
        spent_by_kind, spent_by_way: The evaluations of the fireworks that found no optimum at the best value.
        shares: Of the ways.
    """

    best: ops.Points
    archive: Archive
    ends: Ends
    burning: Burning
    spent_by_kind: jax.Array
    spent_by_way: jax.Array
    shares: jax.Array
    fireworks: tuple[PyTree, ...]
    width: jax.Array | None
    columns: Columns


def first_state(setup: Setup, start: Start, sparks: Sparks, rows: int) -> SurveyState:
    domain, best, one = setup.domain, setup.best_of(sparks), jnp.ones((), setup.domain.dtype)
    burning = _burning(jnp.int32(0), jnp.int32(Way.FRESH), 0 * one, one, jnp.bool_(True), start, setup)
    if start.sparks is not None:
        life = burning.life._replace(used=jnp.sum(sparks.live, dtype=np.int32))
        typical = best_and_median(sparks.value, sparks.rank, life.used)[1]
        burning = burning._replace(life=life, own=burning.own._replace(x=best.x, value=best.value), typical=typical)
    state = SurveyState(
        best=best,
        archive=empty_archive(rows, domain.box),
        ends=starts.no_ends(domain),
        burning=burning,
        spent_by_kind=jnp.zeros(len(setup.kinds()), domain.dtype),
        spent_by_way=jnp.zeros(len(Way), domain.dtype),
        shares=jnp.array(_SHARES, domain.dtype),
        fireworks=(),
        width=domain.width if domain.is_open else None,
        columns=columns_of(sparks),
    )
    kinds, context = _situation(setup, state)
    return state._replace(fireworks=families.first_states(families_of(kinds), start, context))


@jax.jit
def ask(key: jax.Array, state: SurveyState, setup: Setup) -> Proposal:
    (kinds, context), burning = _situation(setup, state), state.burning
    proposal = families.ask(families_of(kinds), state.fireworks, burning.order.kind, key, context)
    proposal = proposal._replace(wanted=jnp.int32(setup.batch_size) if proposal.wanted is None else proposal.wanted)
    if setup.domain.whole:
        around = neighbours.with_neighbours(proposal, burning.own.x[0], burning.untried, setup.domain)
        proposal = select(burning.tries_neighbours, around, proposal)
    known = row_of(state.archive.x, jnp.maximum(burning.tested, 0))
    return select(burning.tested >= 0, valleys.with_probes(proposal, burning.own.x[0], known, setup.domain), proposal)


@jax.jit
def tell(
    key: jax.Array, state: SurveyState, proposed: jax.Array, sparks: Sparks, remaining: jax.Array, setup: Setup
) -> SurveyState:
    champion, is_test = setup.best_of(sparks), state.burning.tested >= 0
    state = state._replace(best=state.best.replaced(champion.value < state.best.value, champion))
    state = when(is_test, lambda state: _after_test(state, sparks, setup), state, is_cheap=True)
    is_taught = ~is_test & ~state.burning.tries_neighbours & ~_is_stale(state, proposed, sparks, setup.domain)
    if setup.domain.whole:
        state = state._replace(burning=_after_neighbours(state.burning, sparks, champion, ~is_test))
    state = when(is_taught, lambda state: _after_sparks(state, sparks, champion, setup), state)
    is_over = state.burning.is_over & (state.burning.tested < 0)
    return when(is_over, lambda state: _with_next_firework(key, state, remaining, setup), state)


@jax.jit
def refreshed(state: SurveyState, best: ops.Points, setup: Setup) -> SurveyState:
    """Once the objective has changed, no optimum is known. The first is sought near the `best` point."""
    start, one = start_at_best(np.inf, best), jnp.ones((), best.x.dtype)
    state = state._replace(
        best=best,
        archive=empty_archive(len(state.archive.x), setup.domain.box),
        ends=starts.no_ends(setup.domain),
        burning=_burning(jnp.int32(0), jnp.int32(Way.FRESH), 0 * one, one, jnp.bool_(True), start, setup),
    )
    kinds, context = _situation(setup, state)
    return state._replace(fireworks=families.relit(families_of(kinds), state.fireworks, jnp.int32(0), start, context))


def _is_stale(state: SurveyState, proposed: jax.Array, sparks: Sparks, domain: ScaledDomain) -> jax.Array:
    """Whether a late result, of a test or of an earlier firework, would draw this one out of its own basin.

    A point that beats every known optimum may do so.
    """
    if sparks.foreign is None:
        return jnp.bool_(False)
    own, lowest = state.burning.own, jnp.min(state.archive.value - state.archive.margin)
    reach = _LATE_REACH * jnp.max(valleys.distances(own.x[0], proposed, domain))
    is_far = valleys.distances(own.x[0], sparks.x, domain) > reach
    return jnp.any(sparks.foreign & is_far & (sparks.value < own.value[0]) & (sparks.value >= lowest))


def _after_neighbours(burning: Burning, sparks: Sparks, champion: ops.Points, is_its_turn: jax.Array) -> Burning:
    """A firework that one of them beats ends with no optimum."""
    untried = jnp.maximum(burning.untried - jnp.sum(sparks.live, dtype=np.int32), 0)
    is_beaten = champion.value[0] < burning.own.value[0]
    after = burning._replace(untried=untried, tries_neighbours=untried > 0, is_over=is_beaten)
    return select(is_its_turn & burning.tries_neighbours, after, burning)


def _after_sparks(state: SurveyState, sparks: Sparks, champion: ops.Points, setup: Setup) -> SurveyState:
    (kinds, context), before, domain = _situation(setup, state), state.burning, setup.domain
    fireworks, verdict = families.tell(families_of(kinds), state.fireworks, before.order.kind, sparks, context)
    count, record = jnp.sum(sparks.live, dtype=np.int32), state.best.value[0]
    bar = jnp.where(before.has_converged, record, context.best.value[0])
    life, is_hopeless = follow(before.life, verdict.values, count, before.window, bar, before.order.horizon)
    found = before.own._replace(x=domain.as_evaluated(champion.x), value=champion.value)
    own = select(champion.value[0] < before.own.value[0], found, before.own)
    typical = jnp.where(before.life.used == 0, verdict.values[1], before.typical)

    value, margin = own.value[0], margin_of(verdict, life)
    converges = verdict.converged & (jnp.abs(verdict.bottom - value) <= margin) & (typical > value + margin)
    converges &= is_sound(value) & ~before.has_converged
    has_moved = jnp.any(domain.is_whole & (own.x[0] != before.own.x[0]))
    untried = jnp.where(has_moved, neighbours.count(domain), before.untried)
    converges, tries_neighbours = converges & (untried == 0), converges & (untried > 0)
    own = own._replace(margin=jnp.where(converges, margin, own.margin))
    # A model has no windows of its own, and judges its progress itself.
    is_over = verdict.ended | (jnp.isfinite(verdict.window) & (is_hopeless | (life.stalls >= _MOST_STALLS)))
    is_over |= life.used.astype(value.dtype) > _MOST_ALLOWANCES * before.order.allowance
    is_over = (is_over & ~tries_neighbours) | ~jnp.isfinite(sparks.x).all()

    def with_test(tested: jax.Array) -> jax.Array:
        distance, row = valleys.nearest(own.x[0], state.archive, domain)
        is_near = distance < _TESTED_SPREADS * jnp.max(valleys.distances(own.x[0], sparks.x, domain))
        # A lesser optimum may be a ripple on the way to a better one, so only a thorough firework stops for it.
        known = row_of(state.archive, row)
        is_due = is_near & (known.value <= value) & (known.value - known.margin <= bar) & ~is_over
        return jnp.where(jnp.isfinite(distance) & (converges | is_due), row, tested)

    tested = when(converges | ((life.opened == life.used) & ~before.has_converged), with_test, before.tested)

    def with_own(archive: Archive) -> Archive:
        """Its row follows it to the last digits. The first optimum of all needs no test."""
        is_same = archive.is_filled & jnp.all(archive.x == before.own.x, axis=1)
        return with_optimum(archive, own.x[0], value, own.margin[0], False, is_same)

    has_row = (before.has_converged & (value < before.own.value[0])) | (converges & (tested < 0))
    burning = before._replace(life=life, own=own, typical=typical, is_over=is_over, tested=tested)
    burning = burning._replace(
        has_converged=before.has_converged | converges, untried=untried, tries_neighbours=tries_neighbours
    )
    return state._replace(archive=when(has_row, with_own, state.archive), burning=burning, fireworks=fireworks)


def _after_test(state: SurveyState, sparks: Sparks, setup: Setup) -> SurveyState:
    burning, archive = state.burning, state.archive
    own, row = burning.own, jnp.maximum(burning.tested, 0)
    is_repeat = valleys.shares_basin(own, archive, row, sparks, burning.typical, setup.domain)
    is_same = is_repeat & (np.arange(len(archive.x), dtype=np.int32) == row)
    margin = jnp.where(burning.has_converged, own.margin[0], row_of(archive.margin, row))
    entered = with_optimum(archive, own.x[0], own.value[0], margin, burning.way == np.int32(Way.FRESH), is_same)
    burning = burning._replace(tested=jnp.int32(-1), is_repeat=is_repeat, is_over=burning.is_over | is_repeat)
    return state._replace(archive=select(is_repeat | burning.has_converged, entered, archive), burning=burning)


def _with_next_firework(key: jax.Array, state: SurveyState, remaining: jax.Array, setup: Setup) -> SurveyState:
    """The kind and the way that are furthest behind their shares go next. A find at the best value costs nothing."""
    last, domain, kinds = state.burning, setup.domain, setup.kinds(counts_in(state.columns))
    bottom = last.own.value[0] - last.own.margin[0]
    is_find = last.has_converged & ~last.is_repeat & (bottom <= state.best.value[0])
    cost, was_way = jnp.where(is_find, 0, last.life.used.astype(domain.dtype)), np.arange(len(Way)) == last.way
    by_kind = state.spent_by_kind + jnp.where(np.arange(len(kinds)) == last.order.kind, cost, 0)
    by_way = state.spent_by_way + jnp.where(was_way, cost, 0)
    shares = jnp.where(was_way & is_find, state.shares + _REWARD, state.shares)
    claims, delays = (table([getattr(kind, name) for kind in kinds], domain.dtype) for name in ("share", "delay"))
    kind = jax.lax.argmin(jnp.where(claims > 0, by_kind / claims + delays * domain.dim, np.inf), 0, np.int32)
    way = jax.lax.argmin(by_way / shares, 0, np.int32)

    ends = select(last.is_repeat, state.ends, starts.with_end(state.ends, last.own.x[0], bottom, last.tries, domain))
    start_key, thorough_key = jax.random.split(key)
    start, ends, tries, patience = starts.next_start(start_key, way, ends, state.archive, state.best, domain)
    chance = jnp.maximum(1 - (setup.budget - remaining) / (_THOROUGH_PER_VARIABLE * domain.dim), _LEAST_THOROUGH)
    is_thorough = jax.random.uniform(thorough_key, (), domain.dtype) < chance
    burning = _burning(kind, way, tries, patience, is_thorough, start, setup)
    state = state._replace(ends=ends, burning=burning, spent_by_kind=by_kind, spent_by_way=by_way, shares=shares)
    fireworks = families.relit(families_of(kinds), state.fireworks, kind, start, _situation(setup, state)[1])
    return state._replace(fireworks=fireworks)


def _burning(
    kind: jax.Array,
    way: jax.Array,
    tries: jax.Array,
    patience: jax.Array,
    is_thorough: jax.Array,
    start: Start,
    setup: Setup,
) -> Burning:
    """A Gaussian firework takes its patience from its allowance."""
    domain, no = setup.domain, jnp.bool_(False)
    horizon = jnp.where(is_thorough, _THOROUGH_HORIZON, jnp.full_like(patience, _HORIZON))
    order = Order(kind, patience * planned_evaluations(domain.dim, setup.batch_size), horizon)
    window = patience * setup.batch_size * int(_WINDOW_UPDATES + _WINDOW_UPDATES_PER_VARIABLE * domain.dim)
    own, life = empty_archive(1, domain.box)._replace(x=start.x[None]), new_life(domain.dtype)
    untried = jnp.int32(neighbours.count(domain))
    return Burning(order, life, own, 0 * tries, way, tries, window, is_thorough, no, no, jnp.int32(-1), no, untried, no)


def _situation(setup: Setup, state: SurveyState) -> tuple[tuple[Kind, ...], Context]:
    """A firework is shown its own best point, with the value that it has to beat."""
    burning = state.burning
    bar = jnp.where(burning.is_thorough, jnp.max(state.archive.value), state.best.value)
    best = state.best._replace(x=burning.own.x, value=bar)
    spent = row_of(state.spent_by_kind, burning.order.kind).astype(np.int32)
    context = setup.context(state.columns, best, burning.order, burning.life.used, spent, jnp.bool_(True), False)
    return setup.kinds(counts_in(state.columns)), context
