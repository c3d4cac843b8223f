"""A firework that makes many sparks, and evaluates only those that a model of all the points so far favours."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.settings import number, size
from fwax._base.types import PyTree
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start
from fwax.kinds._surrogate.process import Process, covariances, first_logs, fit, next_logs, predict, warped
from fwax.operators._ranking import first_places

LARGEST_BUDGET = 600  # of which it claims all that other kinds leave
_ROUNDS = 5  # the model is searched in so many rounds
_SPARKS = 96  # each round has so many sparks
_PARENTS = 6  # so many of the best explode in the next round
_NARROWEST = 0.01  # their least amplitude, in widths
_WIDEST = 0.3  # their largest amplitude, in widths
_FIRST_FITS = 10  # steps that the model's settings take when a firework is lit. Each batch adds one
_LEAST_OPTIMISM = 0.2  # as a share of the first


class SurrogateState(NamedTuple):
    """`x` and `value` are the best points of any firework, in order. `logs` are their model's, as in `Process`."""

    x: jax.Array
    value: jax.Array
    logs: jax.Array


class Surrogate(Kind):
    """Bayesian optimization as a firework. It suits budgets of a few hundred calls on rugged or discrete problems.

    It fits a Gaussian process to the points of every firework, which smooths over steps and ripples and takes integers
    and options. Sparks explode on the model, and the one with the lowest confidence bound is evaluated. The values are
    warped as in Vizier (Song and others 2024). A batch takes some milliseconds, however cheap the objective is.

    Args:
        optimism: At first the bound lies so many deviations below the mean. That falls as the budget is spent.
        memory: How many points the model holds. Past that, it forgets the worst.

    Example:
        >>> stairs = lambda x: np.sum(np.round(x - 2) ** 2)
        >>> algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Surrogate()])
        >>> float(fwax.minimize(stairs, [(-5, 5)] * 2, algorithm=algorithm, budget=40).fun)
        0.0
    """

    optimism: float = number(5.0, least=0)
    memory: int = size(128, least=_PARENTS)

    def init(self, start: Start, context: Context) -> SurrogateState:
        x = jnp.broadcast_to(start.x[None], (self.memory, len(start.x)))
        return SurrogateState(x, jnp.full(self.memory, np.inf, x.dtype), first_logs(context.domain))

    def ask(self, key: jax.Array, state: SurrogateState, context: Context) -> Proposal:
        domain, held = context.domain, state.value < np.inf
        values = warped(state.value, held)

        def refit(_: jax.Array, logs: jax.Array) -> jax.Array:
            return next_logs(fit(state.x, values, held, logs, domain), domain)

        logs = jax.lax.fori_loop(0, jnp.where(context.used == 0, _FIRST_FITS, 1), refit, state.logs)
        process = fit(state.x, values, held, logs, domain)
        optimism = self.optimism * jnp.maximum(1 - context.spent.astype(domain.dtype) / context.budget, _LEAST_OPTIMISM)

        def bound(x: jax.Array) -> jax.Array:
            mean, variance = predict(process, x, domain)
            return jnp.where(_is_known(x, process), np.inf, mean - optimism * jnp.sqrt(variance))

        candidates = _search(key, bound, jnp.where(held[:, None], state.x, state.x[:1])[:_PARENTS], context)
        return Proposal(_batch(candidates, process, optimism, context), notes=logs, wanted=jnp.int32(1))

    def tell(self, state: SurrogateState, sparks: Sparks, context: Context) -> tuple[SurrogateState, Report]:
        return state._replace(logs=sparks.notes), Report(window=np.inf)

    def watch_sparks(self, state: SurrogateState, sparks: Sparks, context: Context) -> SurrogateState:
        x = jnp.concatenate([state.x, context.domain.as_evaluated(sparks.x)])
        value = jnp.concatenate([state.value, jnp.where(sparks.live, sparks.value, np.inf)])
        kept = first_places(value, self.memory)
        return state._replace(x=jnp.where(value[kept, None] < np.inf, x[kept], state.x[:1]), value=value[kept])

    def relight(self, state: SurrogateState, start: Start, context: Context) -> SurrogateState:
        return state

    def claim_budget(self, dim: int, batch_size: int, budget: jax.Array) -> Claim:
        return Claim(LARGEST_BUDGET, reserve=jnp.where(budget <= LARGEST_BUDGET, budget, 0))


def _search(key: jax.Array, bound: Callable[[jax.Array], jax.Array], parents: jax.Array, context: Context) -> jax.Array:
    """The sparks with the lowest bounds, from several rounds of explosions on the model."""
    count = max(_SPARKS, context.batch_size)

    def explode(carry: PyTree, key: jax.Array) -> tuple[PyTree, None]:
        parents, x, bounds = carry
        sparks = _sparks(key, parents[np.arange(count) % _PARENTS], context.domain)
        x, bounds = jnp.concatenate([sparks, x]), jnp.concatenate([bound(sparks), bounds])
        kept = first_places(bounds, count)
        return (x[kept[:_PARENTS]], x[kept], bounds[kept]), None

    none = jnp.broadcast_to(parents[:1], (count, parents.shape[1])), jnp.full(count, np.inf, parents.dtype)
    return jax.lax.scan(explode, (parents, *none), jax.random.split(key, _ROUNDS))[0][1]


def _sparks(key: jax.Array, parents: jax.Array, domain: ScaledDomain) -> jax.Array:
    """Each moves some of its parent's variables, with an amplitude of its own. A whole number moves by 1 at least."""
    (count, dim), box = parents.shape, domain.as_row()
    draws = jax.random.uniform(key, (count, 2 * dim + 2), np.float32).astype(parents.dtype)
    place, order, length, share = jnp.split(draws, [dim, 2 * dim, 2 * dim + 1], axis=1)
    steps = (2 * place - 1) * box.width * _WIDEST * (_NARROWEST / _WIDEST) ** length
    steps = jnp.where(domain.is_whole[None], jnp.sign(steps) * jnp.ceil(jnp.abs(steps)), steps)
    x = jnp.where(domain.is_option[None], box.lower + place * box.width, parents + steps)
    moves = order <= jnp.maximum(share, jnp.min(order, axis=1, keepdims=True))
    return domain.as_evaluated(jnp.where(moves, x, parents))


def _batch(candidates: jax.Array, process: Process, optimism: jax.Array, context: Context) -> jax.Array:
    """Each spark is chosen as if those before it had been evaluated (Desautels, Krause and Burdick 2014)."""
    nugget = process.variance * jnp.exp(process.logs[-1])

    def choose_next(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        means, covariance = carry
        row = jnp.argmin(means - optimism * jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0)))
        x, shared = candidates[row], covariance[row]
        covariance -= shared[:, None] * shared[None] / (jnp.maximum(shared[row], 0) + nugget)
        return (jnp.where(jnp.all(candidates == x[None], axis=1), np.inf, means), covariance), x

    means = jnp.where(_is_known(candidates, process), np.inf, predict(process, candidates, context.domain)[0])
    first = means, covariances(process, candidates, context.domain)
    return jax.lax.scan(choose_next, first, length=context.batch_size)[1]


def _is_known(x: jax.Array, process: Process) -> jax.Array:
    return jnp.any(jnp.all(x.T[:, :, None] == process.x.T[:, None], axis=0) & process.held[None], axis=1)
