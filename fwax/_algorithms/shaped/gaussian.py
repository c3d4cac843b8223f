"""A firework whose explosion learns its shape: CMA-ES with active updates, in the matrix form of MA-ES."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped import pairs, ridges
from fwax._algorithms.shaped.kind import Landing, Report, Scene, Site, Volley, volley_of
from fwax._algorithms.shaped.readings import Readings
from fwax._algorithms.shaped.terrain import Terrain
from fwax._algorithms.shaped.walls import fold, mirrored, overshoot, unfold
from fwax._base.branches import when
from fwax._base.layout import LARGE_BATCH, by_long_rows, stored
from fwax._base.products import dot, total
from fwax._base.pytrees import choose
from fwax._base.types import Scalar
from fwax._problems.outcomes import worst_score

LARGEST_FULL_SHAPE = 200
_LARGEST_AMPLITUDE, _WALL, _HASTE = 0.5, 60, 300
_LEAST_WHOLE_DEVIATION = 0.25


class Glow(NamedTuple):
    """What it takes to resume a Gaussian firework."""

    centre: jax.Array
    amplitude: jax.Array
    shape: jax.Array
    best: jax.Array


class Gaussian(NamedTuple):
    """Sparks are fold(centre + amplitude * width * shape @ z), with z standard normal.

    `shape` is a matrix, or its diagonal when there are many variables; its longest row has length 1.
    `pull`, `stretch` and `batches` add up the evidence since the last update. The paths are in z's coordinates.
    `best` is its best value, and `kept` is the last Gaussian firework that set the record.
    """

    centre: jax.Array
    amplitude: jax.Array
    shape: jax.Array
    best: jax.Array
    step_path: jax.Array
    shape_path: jax.Array
    pull: jax.Array
    stretch: jax.Array
    batches: jax.Array
    kept: Glow
    ridge: ridges.Ridge | None


def usual_batch(dim: int) -> int:
    return 2 * max(3, 2 + int(1.5 * math.log(dim)), min(dim // 2, 16))


def unlit(scene: Scene, readings: Readings) -> Gaussian:
    return _fresh(Site(scene.record.x[0], jnp.ones_like(scene.terrain.lower)), scene.terrain)


def light(firework: Gaussian, site: Site, scene: Scene) -> Gaussian:
    """The firework that set the record is kept, and one that is lit at the record goes on where it stopped."""
    record = scene.record
    kept = choose(firework.best <= record.value[0], _glow(firework), firework.kept)
    fresh = _fresh(site, scene.terrain)
    resumes = (kept.best <= record.value[0]) & jnp.all(site.x == record.x[0]) & (scene.order.patience == 1)
    return fresh._replace(kept=kept, **choose(resumes, kept, _glow(fresh))._asdict())


def _fresh(site: Site, terrain: Terrain) -> Gaussian:
    amplitude, zeros = jnp.max(site.amplitudes), jnp.zeros_like(site.x)
    lengths = jnp.where(terrain.width > 0, site.amplitudes / amplitude, 0)
    shape = jnp.diag(lengths) if terrain.dim <= LARGEST_FULL_SHAPE else lengths
    glow = Glow(unfold(site.x, terrain), amplitude, shape, jnp.asarray(worst_score(terrain.dtype)))
    ridge = ridges.none_yet(terrain.dtype) if ridges.FEWEST_VARIABLES <= terrain.dim <= LARGEST_FULL_SHAPE else None
    return Gaussian(*glow, zeros, zeros, zeros, jnp.zeros_like(shape), zeros[0], glow, ridge)


def _glow(firework: Gaussian) -> Glow:
    return Glow(firework.centre, firework.amplitude, firework.shape, firework.best)


def throw(key: jax.Array, firework: Gaussian, scene: Scene) -> Volley:
    """A spark is marked with its squared distance beyond the mirrors, in widths, and its row in `pairs.of(draws)`."""
    box, count = scene.box, scene.count
    z = pairs.draws(key, count, box.dim, box.dtype)
    raw = firework.centre[None] + firework.amplitude * box.width * pairs.of(_shaped(z, firework.shape), count)
    beyond = total(by_long_rows(lambda x, box: overshoot(x, box) ** 2, raw, box))
    return volley_of(by_long_rows(fold, raw, box), beyond, jnp.arange(count, dtype=np.int32), draws=z)


def learn(firework: Gaussian, volley: Volley, landing: Landing, scene: Scene) -> tuple[Gaussian, Report]:
    """Add a batch's evidence, and update once `patience` batches are in, as a population that much larger would."""
    terrain, count, dim = scene.terrain, scene.count, scene.terrain.dim
    z, beyond = _as_landed(firework, volley, landing, scene)
    places = _with_overshoots(landing.places, beyond)

    patience, full = patience_of(firework, scene), firework.shape.ndim == 2
    weights = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    gains, losses = (np.maximum(side, 0) / np.maximum(side, 0).sum() for side in (weights, -weights))
    mass, loss_mass = (patience / float(np.sum(side**2)) for side in (gains, losses))
    rates = _rates(mass, dim, full)
    active = _active_weight(rates, mass, loss_mass, dim / loss_mass if full else 1)

    gain, loss = (jnp.where(landing.sparks.live, jnp.asarray(table, z.dtype)[places], 0) for table in (gains, losses))
    weight = pairs.summed(gain, z) - active * pairs.summed(loss, z) * dim / jnp.maximum(total(z * z), 1e-30)
    gathered = firework._replace(
        pull=firework.pull + dot(pairs.netted(gain, z), z),
        stretch=firework.stretch + _second_moment(z, weight, total(gain - active * loss), firework.shape),
        batches=firework.batches + 1,
    )
    # Mirrored sparks partly cancel, so even random ranks shorten the step path and shrink the amplitude. That speeds
    # the first descent but strands a long one in a narrow valley, so later the path is scaled back up: the sooner, the
    # larger the matrix that is still being learnt.
    cancelled = (1 / float(np.sum(gains**2)) - 1) / (count - 1)
    hasty = scene.burn.used.astype(z.dtype) <= _HASTE * (min(dim, 900 / dim) if full else dim) * (
        count / usual_batch(dim)
    )
    path_scale = jnp.where(
        (hasty | (patience > 1)) & (not scene.noisy), 1, jnp.asarray((1 - cancelled) ** -0.5, z.dtype)
    )
    firework = when(gathered.batches >= patience, lambda fw: _update(fw, mass, rates, path_scale, terrain), gathered)

    stalled = landing.signs.stalled
    if firework.ridge is not None and not scene.noisy:
        ridge = ridges.follow(firework.ridge, firework.amplitude, landing, scene)
        amplitude = jnp.maximum(firework.amplitude, ridges.least_amplitude(ridge, scene))
        firework, stalled = firework._replace(ridge=ridge, amplitude=amplitude), stalled & (ridge.found == 0)

    tiny = firework.amplitude < jnp.min(jnp.where(terrain.width > 0, terrain.resolution(firework.centre), 1))
    settled = landing.signs.flat | stalled | tiny
    overdue = scene.burnt >= 1 + 0.2 * (scene.order.patience > 1).astype(z.dtype)
    ended = settled | landing.signs.hopeless | overdue | (firework.amplitude < scene.order.finest)
    firework = firework._replace(best=jnp.minimum(firework.best, jnp.min(landing.sparks.value)))
    return firework, Report(ended, 30 * dim + 10 * patience * count, settled)


def centre(firework: Gaussian, scene: Scene) -> jax.Array:
    return fold(firework.centre, scene.terrain)


def widened(firework: Gaussian, factor: jax.Array) -> Gaussian:
    return firework._replace(amplitude=firework.amplitude * factor)


def _as_landed(firework: Gaussian, volley: Volley, landing: Landing, scene: Scene) -> tuple[jax.Array, jax.Array]:
    """The sparks' draws and overshoots, also for those that were repaired or that came from elsewhere.

    A large batch that landed as it was thrown keeps one draw for each pair, which halves the work.
    """
    (beyond, rows), foreign, repaired = volley.marks, landing.foreign, landing.readings.equalities.shape[1] > 0
    if volley.x.size >= LARGE_BATCH and foreign is None and not (repaired or scene.noisy):
        return volley.draws, beyond
    z = pairs.of(volley.draws, scene.count)
    z = z[rows.astype(np.int32)] if scene.noisy else z
    if repaired:
        # Half of a repair counts, so that the firework flattens onto the surface but does not collapse.
        moved = _draws_of(landing.sparks.x, firework, scene)
        return (z + moved) / 2 if foreign is None else choose(foreign, moved, (z + moved) / 2), 0 * beyond
    if foreign is None:
        return z, beyond
    z = when(foreign.any(), lambda z: choose(foreign, _draws_of(landing.sparks.x, firework, scene), z), z)
    return z, jnp.where(foreign, 0, beyond)


def _with_overshoots(places: jax.Array, beyond: jax.Array) -> jax.Array:
    """The sparks' ranks once those beyond a mirror have been set back."""

    def set_back(places: jax.Array) -> jax.Array:
        return places.astype(beyond.dtype) / len(places) + _WALL * beyond

    # Ranks compare each value twice, and both must be rounded alike.
    return when(jnp.any(beyond > 0), lambda places: ops.ranks(stored(set_back, places)), places)


def patience_of(firework: Gaussian, scene: Scene) -> jax.Array:
    """Patience runs out with the allowance, and once the firework has settled on one basin."""
    fading = jnp.clip((1 - scene.burnt) / 0.3, 0, 1) * jnp.sqrt(jnp.minimum(1, firework.amplitude / 1e-3))
    return jnp.maximum(1, jnp.round(scene.order.patience * fading))


def _draws_of(x: jax.Array, firework: Gaussian, scene: Scene) -> jax.Array:
    """The draws that would have given the points `x`, cut to a likely length (Hansen 2011)."""
    box, shape, dim = scene.box, firework.shape, scene.terrain.dim
    steps = (unfold(x, box) - firework.centre[None]) / box.unit / firework.amplitude
    fixed = (scene.terrain.width == 0).astype(x.dtype)
    z = jnp.linalg.solve(shape + jnp.diag(fixed), steps.T).T if shape.ndim == 2 else steps / (shape + fixed)[None]
    z = jnp.clip(jnp.nan_to_num(z), -1e9, 1e9)
    longest = dim**0.5 + 2 * dim / (dim + 2)
    return z * (longest / jnp.maximum(jnp.sqrt(total(z * z)), longest))[:, None]


class _Rates(NamedTuple):
    step_memory: jax.Array
    damping: jax.Array
    path_memory: jax.Array
    path: jax.Array
    shape: jax.Array


def _rates(mass: jax.Array, dim: int, full: bool) -> _Rates:
    """After Hansen's tutorial (2016), and for a diagonal the faster ones of Ros and Hansen (2008)."""
    speed = 1 if full else (dim + 2) / 3
    step_memory = (mass + 2) / (dim + mass + 3)
    path = speed * 2 / ((dim + 1.3) ** 2 + mass)
    shape = speed * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2.0) ** 2 + mass)
    damping = 1 + step_memory + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1)
    path_memory = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
    return _Rates(step_memory, damping, path_memory, path, jnp.minimum(1 - path, shape))


def _active_weight(rates: _Rates, mass: jax.Array, loss_mass: jax.Array, concentration: Scalar) -> jax.Array:
    """How much the worse sparks count against their directions. None may lose over half its variance at once."""
    usual = jnp.minimum(1 + rates.path / rates.shape, 1 + 2 * loss_mass / (mass + 2))
    return jnp.minimum(usual, 0.5 / rates.shape / jnp.maximum(1, concentration))


def _update(firework: Gaussian, mass: jax.Array, rates: _Rates, path_scale: jax.Array, terrain: Terrain) -> Gaussian:
    dim, shape = terrain.dim, firework.shape
    pull = firework.pull / firework.batches
    centre = firework.centre + firework.amplitude * terrain.width * _shaped(pull, shape)

    def extended(path: jax.Array, memory: jax.Array, step: jax.Array) -> jax.Array:
        return (1 - memory) * path + jnp.sqrt(memory * (2 - memory) * mass) * step

    step_path = extended(firework.step_path, rates.step_memory, path_scale * pull)
    length = jnp.linalg.norm(step_path) / (dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
    # While the amplitude is far too small, a long path says nothing of the shape.
    shape_path = extended(firework.shape_path, rates.path_memory, jnp.where(length < 1.4 + 2 / (dim + 1), pull, 0))
    change = rates.shape * firework.stretch / firework.batches
    change += rates.path * _second_moment(shape_path[None], jnp.ones(1, shape.dtype), 1, shape)
    if shape.ndim == 2:
        shape = shape + dot(shape, change) / 2
    else:  # a diagonal changes so fast that its path must be carried into the new coordinates
        shape, shape_path = shape * jnp.exp(change / 2), shape_path * jnp.exp(-change / 2)

    amplitude = firework.amplitude * jnp.exp(jnp.minimum(1, rates.step_memory / rates.damping * (length - 1)))
    rows = jnp.sqrt(total(shape**2) if shape.ndim == 2 else shape**2)
    if terrain.whole:  # an integer's deviation has a floor, or it would freeze at its first good value
        floor = np.where(terrain.is_whole, _LEAST_WHOLE_DEVIATION, 0).astype(rows.dtype) / terrain.unit / amplitude
        lift = jnp.where(rows > 0, jnp.maximum(floor / jnp.where(rows > 0, rows, 1), 1), 1)
        shape, rows = (shape * lift[:, None] if shape.ndim == 2 else shape * lift), rows * lift
    longest = jnp.where(jnp.max(rows) > 0, jnp.max(rows), 1)
    widest = jnp.min(terrain.room / jnp.maximum(rows / longest, 1e-20)) if terrain.is_open else 1
    amplitude = jnp.minimum(amplitude * longest, _LARGEST_AMPLITUDE * widest)
    # Beyond a mirror the overshoot would fight the descent, so the firework goes on as its own mirror image.
    shape, centre = choose(overshoot(centre, terrain) > 0, -shape, shape), mirrored(centre, terrain)
    pull, stretch, batches = jax.tree.map(jnp.zeros_like, (firework.pull, firework.stretch, firework.batches))
    glow = Glow(centre, amplitude, shape / longest, firework.best)
    return Gaussian(*glow, step_path, shape_path, pull, stretch, batches, firework.kept, firework.ridge)


def _shaped(z: jax.Array, shape: jax.Array) -> jax.Array:
    return dot(z, shape.T) if shape.ndim == 2 else z * jnp.broadcast_to(shape, z.shape)


def _second_moment(z: jax.Array, weights: jax.Array, expected: Scalar, shape: jax.Array) -> jax.Array:
    """The weighted sum of z z^T less `expected` times the identity; only its diagonal for a diagonal shape."""
    if shape.ndim == 1:
        return dot(weights, z * z) - expected
    return dot(z.T * weights[None], z) - expected * jnp.eye(len(shape), dtype=z.dtype)
