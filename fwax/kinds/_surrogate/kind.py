"""A firework that makes many sparks, and evaluates only those that a model of all the points so far favours."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.settings import number, size
from fwax._base.layout import look_up
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._surrogate.process import T, Process, covariances, first_logs, fit, predict, warped
from fwax.operators._ranking import first_places

# The search of the model: its rounds, the sparks of each, and how many of the best explode in the next.
_ROUNDS, _SPARKS, _PARENTS = T.get("rounds", 5), 96, T.get("parents", 6)
_NARROWEST, _WIDEST = T.get("narrow", 0.01), T.get("wide", 0.3)  # its amplitudes, in widths
_MOVED_VARIABLES = T.get("moved", 3.0)
_FIRST_FITS = 10


class SurrogateState(NamedTuple):
    """`x` and `value` are the best points of any firework, in order. `logs` are the settings of their model."""

    x: jax.Array
    value: jax.Array
    logs: jax.Array


class Surrogate(Kind):
    """Bayesian optimization as a firework. It suits budgets of a few hundred calls on rugged or discrete problems.

    It fits a Gaussian process to the points of every firework, which smooths over steps and ripples and takes integers
    and options. Sparks explode on the model, and the one with the lowest confidence bound is evaluated. The values are
    warped as in Vizier (Song and others 2024). A batch takes some milliseconds, however cheap the objective is.

    Args:
        optimism: The bound lies so many deviations below the mean at first. That falls as the budget is spent.
        memory: How many points the model holds. Past that, it forgets the worst.

    Example:
        >>> stairs = lambda x: np.sum(np.round(x - 2) ** 2)
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Surrogate()])
        >>> float(fwax.minimize(stairs, [(-5, 5)] * 2, algorithm=algorithm, budget=40).fun)
        0.0
    """

    optimism: float = number(T.get("opt", 1.8), least=0)
    memory: int = size(T.get("mem", 128), least=8)

    def init(self, start: Start, context: Context) -> SurrogateState:
        dim, dtype = context.domain.dim, context.domain.dtype
        x = jnp.broadcast_to(start.x[None], (self.memory, dim))
        return SurrogateState(x, jnp.full(self.memory, np.inf, dtype), first_logs(dim, dtype))

    def ask(self, key: jax.Array, state: SurrogateState, context: Context) -> Proposal:
        domain, held = context.domain, state.value < np.inf
        features, owner = _features(state.x, state.x[0], domain)
        values = warped(state.value, held)

        def refit(_: jax.Array, logs: jax.Array) -> jax.Array:
            return fit(features, owner, values, held, logs)[1]

        logs = jax.lax.fori_loop(0, jnp.where(context.used == 0, _FIRST_FITS, T.get("fits", 0)), refit, state.logs)
        process, next_logs = fit(features, owner, values, held, logs)
        spent = (context.spent.astype(domain.dtype)) / (T.get("anneal", 1.0) * context.budget)
        optimism = self.optimism * jnp.maximum(1 - spent, T.get("floor", 0.2)) * jnp.sqrt(process.variance)

        def in_lengths(x: jax.Array) -> jax.Array:
            return _features(x, state.x[0], domain)[0] * jnp.exp(-logs[owner])[None]

        def bounds(x: jax.Array) -> jax.Array:
            mean, doubt = predict(process, in_lengths(x))
            return jnp.where(_is_repeat(x, state.x, held), np.inf, mean - optimism * jnp.sqrt(doubt))

        x = _search(key, bounds, state.x, held, context)
        x = _spread(x, in_lengths(x), process, optimism, _is_repeat(x, state.x, held), context.batch_size)
        return Proposal(x, notes=next_logs, wanted=jnp.int32(1))

    def tell(self, state: SurrogateState, sparks: Sparks, context: Context) -> tuple[SurrogateState, Report]:
        return state._replace(logs=sparks.notes), Report(window=np.inf)

    def _watch(self, state: SurrogateState, sparks: Sparks, context: Context) -> SurrogateState:
        x = jnp.concatenate([state.x, _as_evaluated(sparks.x, context.domain)])
        value = jnp.concatenate([state.value, jnp.where(sparks.live, sparks.value, np.inf)])
        kept = first_places(value, self.memory)
        return state._replace(x=x[kept], value=value[kept])

    def _restart(self, state: SurrogateState, start: Start, context: Context) -> SurrogateState:
        return state

    def _claim(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(T.get("first", 1.0) * budget, reserve=T.get("reserve", 1.0) * budget)


def _features(x: jax.Array, origin: jax.Array, domain: ScaledDomain) -> tuple[jax.Array, np.ndarray]:
    """Columns in which distance means something, and each one's variable. Any two options are a width apart."""
    ordered = np.flatnonzero(~domain.is_option)
    columns = [((x - origin[None]) / domain.unit[None])[:, ordered]]
    for variable, count in domain.options:
        columns.append((jnp.round(x[:, variable, None]) == np.arange(count, dtype=x.dtype)[None]).astype(x.dtype) * 0.5**0.5)
    owner = np.concatenate([ordered, *(np.full(count, variable) for variable, count in domain.options)])
    return jnp.concatenate(columns, axis=1), owner.astype(np.int32)


def _as_evaluated(x: jax.Array, domain: ScaledDomain) -> jax.Array:
    return jnp.where(domain.is_whole[None], jnp.clip(jnp.round(x), jnp.ceil(domain.lower)[None], jnp.floor(domain.upper)[None]), domain.as_row().clip(x))


def _is_repeat(x: jax.Array, known: jax.Array, held: jax.Array) -> jax.Array:
    return jnp.any(jnp.all(x.T[:, :, None] == known.T[:, None], axis=0) & held[None], axis=1)


def _search(key, bounds, known: jax.Array, held: jax.Array, context: Context) -> jax.Array:
    """The most promising of several rounds of explosions, which begin at the best known points."""
    count = max(_SPARKS, context.batch_size)

    def explode(carry: tuple[jax.Array, ...], key: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        parents, x, bound = carry
        sparks = _sparks(key, parents[np.arange(count) % _PARENTS], context.domain)
        x, bound = jnp.concatenate([x, sparks]), jnp.concatenate([bound, bounds(sparks)])
        kept = first_places(bound, count)
        return (x[kept[:_PARENTS]], x[kept], bound[kept]), None

    parents = jnp.where(held[:_PARENTS, None], known[:_PARENTS], known[:1])
    nothing = jnp.broadcast_to(known[:1], (count, known.shape[1])), jnp.full(count, np.inf, known.dtype)
    return jax.lax.scan(explode, (parents, *nothing), jax.random.split(key, _ROUNDS))[0][1]


def _sparks(key: jax.Array, parents: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Each moves some of its parent's variables, with an amplitude of its own. A whole number moves by 1 at least."""
    (count, dim), box = parents.shape, domain.as_row()
    draws = jax.random.uniform(key, (3, count, max(2, dim)), np.float32).astype(parents.dtype)
    way, chance, length, share = 2 * draws[0, :, :dim] - 1, draws[1, :, :dim], draws[2, :, :1], draws[2, :, 1:2]
    steps = way * box.width * _WIDEST * (_NARROWEST / _WIDEST) ** length
    steps = jnp.where(domain.is_whole[None], jnp.sign(steps) * jnp.ceil(jnp.abs(steps)), steps)
    x = jnp.where(domain.is_option[None], box.lower + draws[0, :, :dim] * box.width, parents + steps)
    moves = chance <= jnp.maximum(share, jnp.min(chance, axis=1, keepdims=True))
    return _as_evaluated(jnp.where(moves, x, parents), domain)


def _spread(x, points, process: Process, optimism, is_repeat, count: int) -> jax.Array:
    """A batch, each spark chosen as if those before it had been evaluated (Desautels, Krause and Burdick 2014)."""
    mean = jnp.where(is_repeat, np.inf, predict(process, points)[0])

    def choose_next(carry, _):
        covariance, mean = carry
        row = jnp.argmin(mean - optimism * jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0)))
        column = covariance[row]
        covariance -= column[:, None] * column[None] / jnp.maximum(column[row], 1e-6)
        return (covariance, jnp.where(jnp.all(x == x[row][None], axis=1), np.inf, mean)), x[row]

    return jax.lax.scan(choose_next, (covariances(process, points), mean), length=count)[1]
