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
from fwax._algorithms.shaped import (
    axial,
    categorical,
    differential,
    gaussian,
    guided,
    programme,
    sites,
    steady,
    surface,
)
from fwax._algorithms.shaped.burn import Burn, follow, new_burn
from fwax._algorithms.shaped.kind import Kind, Landing, Order, Report, Scene, Site, Volley
from fwax._algorithms.shaped.programme import GUIDED, QUICK, Accounts, Rules
from fwax._algorithms.shaped.readings import Readings
from fwax._algorithms.shaped.surface import Surface
from fwax._algorithms.shaped.terrain import terrain_of
from fwax._base.branches import one_of, rarely, when
from fwax._base.pytrees import choose
from fwax._base.types import Array, PyTree

_KINDS: dict[str, Kind] = {"axial": axial, "differential": differential, "guided": guided, "steady": steady}


class Display(NamedTuple):
    """`fireworks` has one of each kind that the problem can use. The one that plays `order.role` is burning.

    `width` is the unit of length, where a side is open. Where the user expects noise, `noise` says whether any
    has been seen. From then on the steady firework burns.
    """

    record: ops.Points
    accounts: Accounts
    order: Order
    burn: Burn
    fireworks: dict[str, PyTree]
    surface: Surface
    width: jax.Array | None
    noise: jax.Array | None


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
    _needs_box: ClassVar[bool] = False
    _revision: ClassVar[int] = 2

    batch_size: int | None = size(None, least=4)

    def start(self, key: jax.Array, arena: Arena) -> Display:
        task, dim, dtype = task_of(arena), arena.domain.dim, arena.domain.dtype
        home, count, models = task.home(sites.WIDE), self._batch(dim), self._can_model(arena)
        is_open = task.space.open_sides().any(axis=0)
        width = jnp.where(is_open, home.width, arena.domain.width) if is_open.any() else None
        terrain, middle = terrain_of(task.space, width), home.lower + home.width / 2
        shares = (
            jnp.where(home.width > 0, home.width / terrain.unit, 1) if task.has_own_lengths else jnp.ones(dim, dtype)
        )
        site = Site(middle if task.x0 is None else jnp.asarray(task.x0), sites.WIDE * shares)
        opens = models and guided.remembers(count, dim)
        if opens:
            x = guided.star(jax.random.uniform(key, (count, dim), dtype), site, 0, terrain)
            sparks, readings, _ = _evaluate(arena, x, None if self.batch_size else np.arange(count) <= 2 * dim)
        else:
            sparks, readings, _ = _evaluate(arena, ops.scatter(key, count, home), None)

        order = programme.first_order(GUIDED if opens else QUICK, dim, count, arena.budget)
        accounts, ground = programme.new_accounts(dtype), surface.blank(terrain, readings)
        noise = jnp.bool_(False) if task.noisy else None
        display = Display(sparks.best(), accounts, order, new_burn(dtype), {}, ground, width, noise)
        scene = self._scene(display, arena)
        names = ["axial", "differential", "gaussian", *["guided"] * models, *["steady"] * task.noisy]
        fireworks = {name: _kind(name, scene).unlit(scene, readings) for name in names}
        if task.x0 is None and not opens:
            site = site._replace(x=(display.record.x[0] + middle) / 2)
        for name in ["guided" if opens else "gaussian", *["steady"] * task.noisy]:
            fireworks[name] = _kind(name, scene).light(fireworks[name], site, scene)
        if not opens:
            return display._replace(fireworks=fireworks)
        burn = display.burn._replace(used=jnp.sum(sparks.live, dtype=np.int32), best=display.record.value[0])
        fireworks["guided"] = guided.holding(fireworks["guided"], sparks, readings)
        return display._replace(burn=burn, fireworks=fireworks)

    def generation(self, key: jax.Array, swarm: Display, arena: Arena) -> tuple[Display, Info]:
        scene, (throw_key, other_key) = self._scene(swarm, arena), jax.random.split(key)
        volley, x = _throw(throw_key, swarm, scene)
        x, wanted, repeat = (x, volley.wanted, None) if swarm.noise is None else _with_repeat(x, volley.wanted, swarm)
        live = None if scene.fills else np.arange(scene.count, dtype=np.int32) < wanted
        sparks, readings, foreign = _evaluate(arena, x, live)
        if repeat is not None:
            foreign = repeat if foreign is None else foreign | repeat
        rules = self._rules(scene.terrain.dim, "guided" in _usable(swarm, scene), readings)
        display, report = _learn(swarm, volley, sparks, readings, foreign, scene)
        display = _relight(other_key, display, report, rules, arena.remaining, scene)
        spread = jnp.max(jnp.abs(x - x[:1]) / scene.box.unit)
        return display, Info(swarm.record, spread[None], sparks, ops.even_slots(1, sparks.size).owner)

    def _centre(self, swarm: Display, domain: ops.Domain) -> jax.Array:
        if swarm.noise is None:
            return swarm.record.x[0]
        return jnp.where(swarm.noise, swarm.fireworks["steady"].average, swarm.record.x[0])

    def _scene(self, display: Display, arena: Arena) -> Scene:
        terrain, fills = terrain_of(task_of(arena).space, display.width), self.batch_size is not None
        terms = arena.budget, jnp.asarray(task_of(arena).tolerance, terrain.dtype)
        return Scene(terrain, self._batch(terrain.dim), fills, *terms, display.record, display.order, display.burn)

    def _can_model(self, arena: Arena) -> bool:
        return arena.domain.dim <= guided.MOST_VARIABLES and not np.any(task_of(arena).space.flags("integer"))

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


def _kind(name: str, scene: Scene) -> Kind:
    if name == "gaussian":
        return categorical if scene.terrain.options else gaussian
    return _KINDS[name]


def _usable(display: Display, scene: Scene) -> list[str]:
    """The kinds that may burn. Only constraints make it worth modelling a batch that is too large to remember."""
    names = sorted(display.fireworks)
    if "guided" in names and not guided.remembers(scene.count, scene.terrain.dim):
        return names if display.fireworks["guided"].readings.limits else [name for name in names if name != "guided"]
    return names


def _burning(display: Display, names: list[str]) -> jax.Array:
    """The place of the burning firework's kind among `names`."""
    places = [names.index(name) if name in names else 0 for name in programme.CAST]
    place = jnp.array(places, np.int32)[display.order.role]
    return place if display.noise is None else jnp.where(display.noise, names.index("steady"), place)


def _is_repaired(display: Display) -> jax.Array:
    """Under equalities, whether sparks are moved onto their surface. A guided firework models them itself."""
    unguided = display.order.role != GUIDED
    return unguided if display.noise is None else unguided | display.noise


def _with_repeat(x: jax.Array, wanted: jax.Array, display: Display) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Until noise is seen, the record is evaluated again early in each firework's life, and then ever more rarely.

    Returns the points, how many of them are wanted, and which row is the repeat.
    """
    assert display.noise is not None
    count, used = len(x), display.burn.used
    due = ~display.noise & (jax.lax.clz(used // count) != jax.lax.clz((used + wanted) // count))
    repeat = due & (np.arange(count, dtype=np.int32) == jnp.minimum(wanted, count - 1))
    return jnp.where(repeat[:, None], display.record.x, x), wanted + due.astype(np.int32), repeat


def _throw_of(name: str, key: jax.Array, fireworks: dict[str, PyTree], scene: Scene) -> Volley:
    return _kind(name, scene).throw(key, fireworks[name], scene)


# These are jitted so that each is traced once, although a generation is traced for every place where it can pause.


@jax.jit
def _throw(key: jax.Array, display: Display, scene: Scene) -> tuple[Volley, jax.Array]:
    """The burning firework's volley, and the points to evaluate."""
    names = _usable(display, scene)
    throws = [functools.partial(_throw_of, name) for name in names]
    volley = one_of(_burning(display, names), throws, key, display.fireworks, scene)
    if not display.surface.level.size:
        return volley, volley.x
    repair = functools.partial(surface.repair, jax.random.fold_in(key, 2), display.surface, scene)
    return volley, when(_is_repaired(display), repair, volley.x)


@jax.jit
def _learn(
    display: Display, volley: Volley, sparks: ops.Points, readings: Readings, foreign: jax.Array | None, scene: Scene
) -> tuple[Display, Report]:
    champion, ground, noise = sparks.best(), display.surface, display.noise
    if noise is not None:
        again = sparks.live & jnp.all(sparks.x == display.record.x, axis=1)
        rounding = 16 * np.finfo(sparks.x.dtype).eps * jnp.abs(display.record.value)
        noise |= jnp.any(again & (jnp.abs(sparks.value - display.record.value) > rounding))
    record = display.record.replaced(champion.value < display.record.value, champion)
    if ground.level.size:
        ground = when(_is_repaired(display), lambda ground: surface.learn(ground, sparks, readings, scene), ground)
        sparks = choose(_is_repaired(display), surface.relaxed(ground, sparks, readings, scene), sparks)
    places = ops.ranks(sparks.value)
    burn, signs = follow(display.burn, sparks, places, record.value[0], display.order.horizon)
    landing = Landing(sparks, places, readings, foreign, signs)

    names, fireworks, report = _usable(display, scene), dict(display.fireworks), Report(jnp.bool_(False), burn.window)
    for place, name in enumerate(names):

        def learn(pair: tuple[PyTree, Report], name: str = name) -> tuple[PyTree, Report]:
            return _kind(name, scene).learn(pair[0], volley, landing, scene)

        branch = rarely if name == "guided" else when
        fireworks[name], report = branch(_burning(display, names) == place, learn, (fireworks[name], report))
    burn = burn._replace(window=report.window)
    return Display(record, display.accounts, display.order, burn, fireworks, ground, display.width, noise), report


@jax.jit
def _relight(
    key: jax.Array, display: Display, report: Report, rules: Rules, remaining: jax.Array, scene: Scene
) -> Display:
    """If the firework has ended, book it and light the next."""

    def relight(display: Display) -> Display:
        accounts = programme.settle(display.accounts, display.order.role, display.burn, report, display.record.value[0])
        order, burn = programme.next_order(accounts, rules, remaining, scene), new_burn(scene.terrain.dtype)
        terrain = scene.terrain.grown_for(display.record.x[0])
        after = dataclasses.replace(scene, terrain=terrain, record=display.record, order=order, burn=burn)
        site = sites.launch_site(key, accounts, rules, after)
        # Only one will burn, but lighting them all takes less code than choosing.
        lit = {
            name: _kind(name, scene).light(old, site, after)
            for name, old in display.fireworks.items()
            if name != "steady"
        }
        fireworks, ground = display.fireworks | lit, surface.forget(display.surface)
        width = terrain.width if terrain.is_open else None
        return Display(display.record, accounts, order, burn, fireworks, ground, width, display.noise)

    return when(report.ended, relight, display)
