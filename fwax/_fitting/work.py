"""The two parts of one fit's work: the search, and then the slopes at its answer, which give the errors."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface import jacobian as jacobians
from fwax._algorithms.interface.covariance import Errors, errors_at
from fwax._algorithms.interface.fits import reserved
from fwax._algorithms.interface.jacobian import Jacobian
from fwax._algorithms.shaped.starts import first_start
from fwax._base.algebra import length
from fwax._base.branches import select
from fwax._base.stream import fast_key
from fwax._base.types import Array, Numbers, PyTree, Scalar
from fwax._fitting.losses import Loss
from fwax._problems.residuals import sum_of_squares
from fwax._problems.task import Task
from fwax._runs.result import Status
from fwax.kinds._domain import ScaledDomain, scaled_domain
from fwax.kinds._gauss_newton.kind import first_search
from fwax.kinds._gauss_newton.learning import Batch, Frugally, InFull
from fwax.kinds._gauss_newton.search import Search, after_batch, restarted, with_best
from fwax.operators._probes import all_points


class Found(NamedTuple):
    """A search's answer as a position, whether a descent has converged there, and whether others have confirmed it."""

    x: jax.Array
    nfev: jax.Array
    nit: jax.Array
    has_converged: jax.Array
    is_confirmed: jax.Array


class Job(NamedTuple):
    """One data set, in one row of real numbers, with its `number` in the stack. What is shared or unknown is None."""

    number: Array
    data: Numbers
    sigma: Array | None
    x0: Array | None
    inputs: PyTree
    found: Found | None = None

    def misfits(self, predictions: jax.Array) -> jax.Array:
        """A row for each row of predictions."""
        gaps = predictions - self.data[None]
        return jnp.where(jnp.isnan(self.data)[None], 0, gaps if self.sigma is None else gaps / self.sigma[None])


class Fitted(NamedTuple):
    """`misfits` are NaN where a measurement is missing."""

    fun: jax.Array
    misfits: jax.Array
    errors: Errors
    nfev: jax.Array
    status: jax.Array


class Run(NamedTuple):
    search: Search
    nfev: jax.Array
    nit: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Searching:
    """The default's Gauss-Newton search, without the history and the programme that a run of any algorithm has.

    Attributes:
        order: The order in which neighbouring measurements follow each other, if it is not the data's own.
    """

    turns_per_test: ClassVar[int] = 8

    task: Task
    loss: Loss
    key: jax.Array
    confirm: Scalar
    order: Array | None
    is_frugal: bool = field(metadata={"static": True})

    def begun(self, job: Job) -> Run:
        domain, zero = self._domain(job), jnp.int32(0)
        learner = Frugally.blank(len(job.data), domain) if self.is_frugal else InFull()
        return Run(first_search(first_start(replace(self.task, x0=job.x0), domain), learner, domain), zero, zero)

    def points(self, state: Run, job: Job) -> tuple[jax.Array, jax.Array]:
        domain = self._domain(job)
        x, _, wanted = state.search.learner.points(state.search.descent, domain.dim + 1, domain)
        room = jnp.where(self.is_done(state, job), 0, self._budget(job) - state.nfev)
        return x, jnp.minimum(wanted, room) > np.arange(len(x), dtype=np.int32)

    def told(self, state: Run, job: Job, predictions: jax.Array) -> Run:
        domain, (x, live) = self._domain(job), self.points(state, job)
        residuals = self.loss.residuals(job.misfits(predictions), job.data)
        batch = Batch(
            x, live, jnp.zeros(len(x), x.dtype), residuals if self.order is None else residuals[:, self.order]
        )
        search, has_ended = after_batch(state.search, batch, state.search.best.norm, domain)
        key = jax.random.fold_in(jax.random.fold_in(fast_key(self.key), job.number), state.nit)
        search = select(
            jax.lax.optimization_barrier(has_ended & live[0]),
            restarted(with_best(search, len(job.data), domain), key, domain),
            search,
        )
        return Run(search, state.nfev + jnp.sum(live, dtype=np.int32), state.nit + live[0])

    def is_done(self, state: Run, job: Job) -> jax.Array:
        return (state.search.best.votes >= self.confirm) | (state.nfev >= self._budget(job))

    def output(self, state: Run, job: Job) -> Found:
        descent, best = state.search.descent, state.search.best
        has_converged = (descent.model.norm >= best.floor) & jnp.isfinite(best.floor)
        x = jnp.where(~has_converged & (descent.model.norm < best.norm), descent.x, best.x)
        return Found(x, state.nfev, state.nit, has_converged, best.votes >= self.confirm)

    def _domain(self, job: Job) -> ScaledDomain:
        task = replace(self.task, x0=job.x0)
        return scaled_domain(task.space, task.home(1.0).width if task.space.is_open else None)

    def _budget(self, job: Job) -> jax.Array:
        """At least one evaluation is left for the answer's residuals."""
        budget = _budget_of(self.task, job, self.loss)
        return budget - jnp.maximum(reserved(budget, self.task.space.dim, pays_per_point=False), 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measuring:
    """Its state is the slopes of the misfits, and the evaluations made."""

    turns_per_test: ClassVar[int] = 1

    task: Task
    loss: Loss

    def begun(self, job: Job) -> tuple[Jacobian, jax.Array]:
        assert job.found is not None
        space = self.task.space
        blank = jacobians.unmeasured(space, len(job.data))
        return jacobians.begun(blank, job.found.x, np.finfo(space.dtype).eps, space), job.found.nfev

    def points(self, state: tuple[Jacobian, jax.Array], job: Job) -> tuple[jax.Array, jax.Array]:
        """A try that the budget has no room for is left out."""
        (probes, *_), nfev = state
        room, is_centre = _budget_of(self.task, job, self.loss) - nfev, np.arange(len(probes.lacking)) == 0
        live = probes.lacking & ((jnp.sum(probes.lacking, dtype=np.int32) <= room) | (is_centre & (room > 0)))
        return all_points(probes.centre, jnp.where(live[1:].reshape(2, -1), probes.ends, probes.centre[None])), live

    def told(self, state: tuple[Jacobian, jax.Array], job: Job, predictions: jax.Array) -> tuple[Jacobian, jax.Array]:
        (jacobian, nfev), live = state, self.points(state, job)[1]
        residuals = jnp.where(live[:, None], job.misfits(predictions), jacobian.probes.residuals)
        probes = jacobian.probes._replace(residuals=residuals, lacking=jacobian.probes.lacking & ~live)
        return jacobians.judged(jacobian._replace(probes=probes), False, self.task.space), nfev + jnp.sum(
            live, dtype=np.int32
        )

    def is_done(self, state: tuple[Jacobian, jax.Array], job: Job) -> jax.Array:
        return ~self.points(state, job)[1].any()

    def output(self, state: tuple[Jacobian, jax.Array], job: Job) -> Fitted:
        (jacobian, nfev), found, space = state, job.found, self.task.space
        assert found is not None
        misfits, free = jacobian.at_centre, jnp.sum(space.domain().width > 0, dtype=space.dtype)
        residuals, weights, deviation = self.loss.as_squares(misfits, job.data, free)
        probes = jacobian.probes._replace(residuals=residuals[None])
        plain = jacobian._replace(probes=probes, changes=jacobian.changes * weights[None])
        has_value = jnp.isfinite(losses := self.loss.residuals(misfits, job.data)).all() & (nfev > 0)
        errors = errors_at(found.x, length(residuals), plain, found.has_converged & has_value, space, deviation)
        reasons = {
            Status.BAD_BOUNDS: self.task.fault is not None and self.task.fault[0],
            Status.NO_DATA: jnp.isnan(job.data).all(),
            Status.BAD_DATA: _has_bad_data(job, self.loss),
            Status.BAD_SIGMA: _has_bad_sigma(job),
            Status.ONLY_NAN: jnp.isnan(losses).any(),
            Status.NO_FINITE_VALUE: ~has_value,
            Status.NOT_CONVERGED: ~errors.converged,
            Status.CONVERGED: found.is_confirmed,
        }
        status = jnp.select(list(reasons.values()), [np.int32(each) for each in reasons], np.int32(Status.BUDGET))
        fun = jnp.where(has_value, sum_of_squares(losses, jnp), np.inf)
        return Fitted(fun, jnp.where(jnp.isnan(job.data) | (nfev == 0), np.nan, misfits), errors, nfev, status)


def _has_bad_data(job: Job, loss: Loss) -> jax.Array:
    return jnp.any(jnp.isinf(job.data) | ((job.data < 0) & (loss.name == "poisson")))


def _has_bad_sigma(job: Job) -> jax.Array | bool:
    return job.sigma is not None and jnp.any(~jnp.isnan(job.data) & (job.sigma <= 0))


def _budget_of(task: Task, job: Job, loss: Loss) -> jax.Array:
    is_hopeless = jnp.isnan(job.data).all() | _has_bad_data(job, loss) | _has_bad_sigma(job)
    is_hopeless |= task.fault is not None and task.fault.any()
    return jnp.where(is_hopeless, 0, jnp.asarray(task.budget).astype(np.int32))
