import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.arena import Arena, measure, task_of
from fwax._algorithms.interface.settings import size
from fwax._algorithms.interface.state import Info
from fwax._algorithms.shaped import axial, differential, gaussian, guided, programme, sites, surface
from fwax._algorithms.shaped.burn import Burn, follow, new_burn
from fwax._algorithms.shaped.kind import Kind, Landing, Order, Report, Scene, Site, Volley
from fwax._algorithms.shaped.programme import GUIDED, QUICK, Accounts, Rules
from fwax._algorithms.shaped.readings import Readings
from fwax._algorithms.shaped.surface import Surface
from fwax._base.branches import rarely, when
from fwax._base.pytrees import choose
from fwax._base.types import Array, PyTree

_KINDS: dict[str, Kind] = {"axial": axial, "differential": differential, "gaussian": gaussian, "guided": guided}


class Display(NamedTuple):
    """`fireworks` has one of each kind that the problem can use. The one that plays `order.role` is burning."""

    record: ops.Points
    accounts: Accounts
    order: Order
    burn: Burn
    fireworks: dict[str, PyTree]
    surface: Surface


class ShapedFWA(Algorithm):
    """The default: fireworks that learn the shape of the landscape, lit one after another. The design is fwax's.

    Guided fireworks follow quadratic models of the objective and of each constraint, as Powell's methods do.
    Gaussian fireworks adapt a covariance, as CMA-ES does (Hansen 2016). Swarms follow differences between
    good points, as L-SHADE does (Tanabe and Fukunaga 2014). Axial fireworks move one variable at a time and
    join the gains in a guiding spark. Whichever kind is paying off gets more of the budget, and a loser-out
    tournament (Li and Tan 2018) ends the hopeless early. docs/shaped.md has the rules.

    Args:
        batch_size: Points in every generation. Set it to fill your workers or device, at some cost in
            evaluations. By default a generation has 6 to 32 points, or as few as one while a model guides it.

    Example:
        >>> valley = lambda x: (x[0] + x[1] - 2) ** 2 + 1e6 * (x[0] - x[1]) ** 2
        >>> fwax.minimize(valley, [(-5, 5)] * 2, algorithm=fwax.ShapedFWA(), budget=1_000).x.round(4).tolist()
        [1.0, 1.0]
    """

    _models_constraints: ClassVar[bool] = True
    _learns_from_any_point: ClassVar[bool] = True
    _revision: ClassVar[int] = 2

    batch_size: int | None = size(None, least=4)

    def start(self, key: jax.Array, arena: Arena) -> Display:
        domain, task, count = arena.domain, task_of(arena), self._batch(arena.domain.dim)
        middle = domain.lower + domain.width / 2
        site = Site(middle if task.x0 is None else jnp.asarray(task.x0), jnp.full_like(middle, sites.WIDE))
        models = domain.dim <= guided.MOST_VARIABLES and not np.any(task.space.flags("integer"))
        if models:
            x = guided.star(jax.random.uniform(key, (count, domain.dim), domain.dtype), site, 0, domain)
            sparks, readings, _ = _evaluate(arena, x, None if self.batch_size else np.arange(count) <= 2 * domain.dim)
        else:
            sparks, readings, _ = _evaluate(arena, ops.scatter(key, count, domain), None)

        order = programme.first_order(GUIDED if models else QUICK, domain.dim, arena.budget)
        accounts, ground = programme.new_accounts(domain.dtype), surface.blank(domain, readings)
        display = Display(sparks.best(), accounts, order, new_burn(domain.dtype), {}, ground)
        scene = self._scene(display, arena)
        fireworks = {name: kind.unlit(scene, readings) for name, kind in _KINDS.items() if models or name != "guided"}
        if models:
            fireworks["guided"] = guided.holding(guided.light(fireworks["guided"], site, scene), sparks, readings)
            burn = display.burn._replace(used=jnp.sum(sparks.live, dtype=np.int32), best=display.record.value[0])
            return display._replace(burn=burn, fireworks=fireworks)
        site = site._replace(x=(display.record.x[0] + middle) / 2) if task.x0 is None else site
        return display._replace(fireworks=fireworks | {"gaussian": gaussian.light(fireworks["gaussian"], site, scene)})

    def generation(self, key: jax.Array, swarm: Display, arena: Arena) -> tuple[Display, Info]:
        scene, space, (throw_key, other_key) = self._scene(swarm, arena), task_of(arena).space, jax.random.split(key)
        whole = tuple(np.flatnonzero(space.flags("integer") & ~np.asarray(space.flags("log"))).tolist())
        volley, x = _throw(throw_key, swarm, scene, whole)
        sparks, readings, foreign = _evaluate(arena, x, np.arange(scene.count, dtype=np.int32) < volley.wanted)
        rules = self._rules(scene.domain.dim, "guided" in swarm.fireworks, readings)
        display, report = _learn(swarm, volley, sparks, readings, foreign, scene)
        display = _relight(other_key, display, report, rules, arena.remaining, scene)
        spread = jnp.max(jnp.abs(x - x[:1]) / scene.box.unit)
        return display, Info(swarm.record, spread[None], sparks, ops.even_slots(1, sparks.size).owner)

    def _scene(self, display: Display, arena: Arena) -> Scene:
        domain, fills = arena.domain, self.batch_size is not None
        terms = arena.budget, jnp.asarray(task_of(arena).tolerance, domain.dtype)
        return Scene(domain, self._batch(domain.dim), fills, *terms, display.record, display.order, display.burn)

    def _rules(self, dim: int, models: bool, readings: Readings) -> Rules:
        return programme.usual_rules(dim, models, readings.limits > 0, readings.equalities.shape[-1] > 0)

    def _batch(self, dim: int) -> int:
        return self.batch_size or gaussian.usual_batch(dim)

    def _numbers_held(self, dim: int) -> int:
        return dim * max(self._batch(dim), differential.capacity(dim))


def _evaluate(arena: Arena, x: jax.Array, live: Array | None) -> tuple[ops.Points, Readings, jax.Array | None]:
    sparks, outcome, foreign = measure(arena, x, live)
    readings = Readings(outcome.fun * task_of(arena).sign, outcome.constraints, outcome.equalities)
    return sparks, readings, foreign if isinstance(foreign, jax.Array) else None


def _burning(display: Display) -> jax.Array:
    """The place of the burning firework among the sorted kinds."""
    names = sorted(display.fireworks)
    return jnp.array([names.index(name) if name in names else 0 for name in programme.CAST], np.int32)[
        display.order.role
    ]


def _is_repaired(display: Display) -> jax.Array:
    """Under equalities, whether sparks are moved onto their surface. A guided firework models them itself."""
    return display.order.role != GUIDED


# These are jitted so that each is traced once, although a generation is traced for every place where it can pause.


@functools.partial(jax.jit, static_argnames="whole")
def _throw(key: jax.Array, display: Display, scene: Scene, whole: tuple[int, ...]) -> tuple[Volley, jax.Array]:
    """The burning firework's volley, and the points to evaluate. `whole` lists the variables that are integers."""
    throws = [functools.partial(_KINDS[name].throw, key, own, scene) for name, own in sorted(display.fireworks.items())]
    volley = jax.lax.switch(_burning(display), throws)
    if not display.surface.level.size:
        return volley, volley.x
    repair = functools.partial(surface.repair, jax.random.fold_in(key, 2), display.surface, whole, scene)
    return volley, when(_is_repaired(display), repair, volley.x)


@jax.jit
def _learn(
    display: Display, volley: Volley, sparks: ops.Points, readings: Readings, foreign: jax.Array | None, scene: Scene
) -> tuple[Display, Report]:
    champion, ground = sparks.best(), display.surface
    record = display.record.replaced(champion.value < display.record.value, champion)
    if ground.level.size:
        ground = when(_is_repaired(display), lambda ground: surface.learn(ground, sparks, readings, scene), ground)
        sparks = choose(_is_repaired(display), surface.relaxed(ground, sparks, readings, scene), sparks)
    places = ops.ranks(sparks.value)
    burn, signs = follow(display.burn, sparks, places, record.value[0], display.order.horizon)
    landing = Landing(sparks, places, readings, foreign, signs)

    fireworks, report = {}, Report(jnp.bool_(False), burn.window)
    for place, (name, firework) in enumerate(sorted(display.fireworks.items())):

        def learn(pair: tuple[PyTree, Report], kind: Kind = _KINDS[name]) -> tuple[PyTree, Report]:
            return kind.learn(pair[0], volley, landing, scene)

        branch = rarely if name == "guided" else when
        fireworks[name], report = branch(_burning(display) == place, learn, (firework, report))
    return Display(
        record, display.accounts, display.order, burn._replace(window=report.window), fireworks, ground
    ), report


@jax.jit
def _relight(
    key: jax.Array, display: Display, report: Report, rules: Rules, remaining: jax.Array, scene: Scene
) -> Display:
    """If the firework has ended, book it and light the next."""

    def relight(display: Display) -> Display:
        accounts = programme.settle(display.accounts, display.order.role, display.burn, report)
        order, burn = programme.next_order(accounts, rules, remaining, scene), new_burn(scene.domain.dtype)
        after = dataclasses.replace(scene, record=display.record, order=order, burn=burn)
        site = sites.launch_site(key, accounts, after)
        # Only one will burn, but lighting them all takes less code than choosing.
        fireworks = {name: _KINDS[name].light(old, site, after) for name, old in display.fireworks.items()}
        return Display(display.record, accounts, order, burn, fireworks, surface.forget(display.surface))

    return when(report.ended, relight, display)
