"""A search whose points the user evaluates."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, mind_equalities, traits
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._base.checks import warn, whole_number
from fwax._base.types import Bounds, DType, FilePath, Numbers, Point, PyTree, Seed
from fwax._problems.constraints import told_outcome
from fwax._problems.outcomes import Outcome
from fwax._problems.task import DEFAULT_TOLERANCE, make_task
from fwax._runs.result import Result
from fwax._search import saving
from fwax._search.arguments import checked_task, key_from, precision_scope
from fwax._search.campaign import Campaign
from fwax._search.earlier import bring_in, keep_log, read_known
from fwax._search.pending import Pending
from fwax._search.points import numbers_of
from fwax._storage.checkpoint import Checkpoint, read_checkpoint
from fwax._storage.descriptions import NotDescribed, rebuild
from fwax._storage.files import checked_path, optional_path, write_atomically


class AskTell:
    """A search for objectives that live elsewhere: `ask` for points, and `tell` their values.

    The arguments are `minimize`'s. With the same ones, and a whole batch at a time, it visits the same points as
    `minimize` does with a Python objective. With `ParetoFWA` as the algorithm, tell a row of values per point.

    Example:
        >>> search = fwax.AskTell([(-5, 5)] * 2, budget=1_000)
        >>> while not search.done:
        ...     search.tell([((x - 1) ** 2).sum() for x in search.ask()])
        >>> search.result.x.round(2).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        bounds: Bounds = None,
        algorithm: Algorithm | str = DEFAULT_ALGORITHM,
        *,
        budget: float | None = None,
        seed: Seed = 0,
        x0: Point = None,
        scale: Numbers = None,
        target: float | None = None,
        noisy: bool = False,
        maximize: bool | Sequence[bool] = False,
        tolerance: float = DEFAULT_TOLERANCE,
        dtype: DType | None = None,
        known: Numbers = None,
        log: FilePath | None = None,
    ) -> None:
        task = make_task(bounds, x0=x0, scale=scale, noisy=noisy, maximize=maximize, tolerance=tolerance, dtype=dtype)
        algorithm, log = resolve(algorithm), optional_path("log", log)
        with precision_scope(task):
            task = checked_task(task, algorithm, budget, target, x0, can_stop=True)
            earlier = read_known(known, task, traits(algorithm).several_objectives, log)
            self._campaign = Campaign(algorithm, task, key_from(seed), False, [])
            self._pending = Pending(self._campaign)
            if earlier is not None:
                bring_in(earlier, self._campaign, None)
            if log is not None:
                keep_log(self._campaign, log, None, any_point=True)
            self._campaign.settle_unless_queued()

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target is met, or a discrete space has no more points."""
        return self._campaign.done

    @property
    def result(self) -> Result:
        """The best of all that has been told. Its `x` is None before the first `tell`."""
        with self._scope():
            return self._campaign.result()

    @property
    def pending(self) -> Point:
        """The points that have been handed out and not yet told, oldest first."""
        return self._decoded(self._pending.job.x)

    def ask(self, n: int | None = None) -> Point:
        """Points to evaluate, each shaped like the bounds: the rows of one array if that is one array, else a list.

        Args:
            n: Give at most this many new points, even while others are pending. The default algorithm gives all `n`
                as long as the budget lasts; a paper's gives fewer, or none, until its batch is told. Without `n`,
                it gives the pending points again, or else the next batch.
        """
        count = None if n is None else whole_number("n", n, least=0)
        if self.done and count is None:
            raise RuntimeError("ask: the search is done, so there are no more points; read search.result")
        with self._scope():
            return self._decoded(self._pending.ask(count))

    def tell(
        self,
        values: Numbers,
        *after: Numbers,
        constraints: Numbers = None,
        equalities: Numbers = None,
        points: Point = None,
    ) -> None:
        """Give a value for each point of the last `ask`, in order, or for each of `points`. NaN marks a failure.

        `tell(points, values)`, as in pycma, is understood too.

        Args:
            constraints, equalities: For each point, a number or a row of numbers that are at most 0, and within
                `tolerance` of 0, if it is feasible.
            points: Any pending points, in any order, even if they have been rounded. One that was never asked for
                is taken as known, and costs no budget.
        """
        with self._scope():
            if after and points is None and self._pending.include(values, after[0]):
                points, (values, *after) = values, after  # type: ignore[assignment]
            if len(after) > (constraints is None):
                raise TypeError("tell takes values and then constraints; pass anything else by keyword")
            constraints = after[0] if after else constraints
            campaign, space = self._campaign, self._campaign.task.space
            values = list(values) if hasattr(values, "__next__") else values
            numbers = None if points is None else numbers_of(space, points, "points")
            count = len(self._pending.meant_by(values) if numbers is None else numbers)
            if not count and not np.size(values):
                return
            several = traits(campaign.algorithm).several_objectives
            outcome = told_outcome(count, values, constraints, equalities, several, campaign.task.tolerance)
            self._mind_constraints(outcome)
            campaign.search.admit(outcome)
            if numbers is None:
                self._pending.tell_rows(self._pending.meant_by(values), outcome)
            else:
                self._pending.tell_points(numbers, outcome)
            campaign.settle_unless_queued()

    def extend(self, budget: float, *, target: float | None = None) -> None:
        """Raise the budget to this total, and go on from where the search stands. A `target` replaces the old one."""
        campaign = self._campaign
        with self._scope():
            target = campaign.task.target if target is None else target
            task = checked_task(campaign.task, campaign.algorithm, budget, target, None, can_stop=True)
            if task.budget < campaign.task.budget:
                raise ValueError(f"extend takes the new total, at least {campaign.task.budget:,}, not {task.budget:,}")
            campaign.extend(task.budget, task.target)
            campaign.settle_unless_queued()

    def save(self, path: FilePath) -> None:
        """Write the search to one file, atomically, with any points that are pending."""
        path, saved = checked_path("a saved search", path), self._checkpoint()
        log, folder = self._campaign.log, path.absolute().parent
        if log is not None and log.path.is_relative_to(folder):  # so that the two can be moved together
            saved.header["log"]["path"] = str(log.path.relative_to(folder))
        write_atomically(path, saved.to_bytes())

    @classmethod
    def load(
        cls, path: FilePath, *, bounds: Bounds = None, algorithm: Algorithm | None = None, log: FilePath | None = None
    ) -> "AskTell":
        """Open a saved search, or a checkpoint of `minimize`, which then goes on without its polish.

        The file holds no code. So pass `algorithm` again if it is your own or has a function among its
        settings, and `bounds` if they hold objects of your own.

        Args:
            log: By default a saved search goes on with the log that it had, and takes from it what was told after
                it was saved.
        """
        path, search = checked_path("a saved search", path), object.__new__(cls)
        search._open(read_checkpoint(path.read_bytes(), str(path)), bounds, algorithm, log)
        return search

    def __getstate__(self) -> tuple[bytes, Bounds, Algorithm]:
        with self._scope():
            return self._checkpoint().to_bytes(), self._campaign.task.space.bounds(), self._campaign.algorithm

    def __setstate__(self, state: tuple[bytes, Bounds, Algorithm]) -> None:
        self._open(read_checkpoint(state[0], "in a pickle"), *state[1:], None, is_checked=True)

    def __deepcopy__(self, _memo: dict[int, object]) -> "AskTell":
        """A copy is for trying things out, so it does not write to the log."""
        saved, copy = self._checkpoint(), object.__new__(type(self))
        saved.header["log"] = None
        copy.__setstate__((saved.to_bytes(), self._campaign.task.space.bounds(), self._campaign.algorithm))
        return copy

    def _open(
        self, saved: Checkpoint, bounds: Bounds, algorithm: PyTree, log: FilePath | None, is_checked: bool = False
    ) -> None:
        run, given = saved.header["run"], {"bounds": bounds, "algorithm": algorithm}
        for name in [name for name, value in given.items() if value is None]:
            try:
                given[name] = rebuild(run[name])
            except NotDescribed as part:
                raise ValueError(f"{saved.name} cannot hold a {part}; pass the same {name}= to AskTell.load") from None
        terms = {name: run[name] for name in ("maximize", "stochastic", "noisy", "dtype")}
        tolerance = DEFAULT_TOLERANCE if run["tolerance"] is None else run["tolerance"]
        algorithm, task = resolve(given["algorithm"]), make_task(given["bounds"], tolerance=tolerance, **terms)
        with precision_scope(task):
            task = replace(
                task.for_run(run["budget"], run["target"]), x0=rebuild(run["x0"]), scale=rebuild(run["scale"])
            )
            identity = saving.identity_of(algorithm, task, saving.saved_key(saved), run["polish"])
            saving.require_same_run(saved, identity, algorithm, ["algorithm", "bounds"] * is_checked)
            campaign = saving.campaign_from(saved, algorithm, task)
            if campaign.polish:
                campaign.drop_polish()
            pending = saving.pending_from(saved, campaign)
            if log is None and saved.header.get("log") and not saved.header.get("objective"):
                log = Path(saved.name).parent / saved.header["log"]["path"]
                if not log.exists():
                    warn(f"the search's log, {log}, is not there, so it goes on without one; pass log= to load")
                    log = None
            if log is not None:
                pending = keep_log(campaign, checked_path("log", log), saved, True, pending)
            campaign.settle_unless_queued()
            self._campaign, self._pending = campaign, Pending(campaign, pending, saved.header.get("last asked", 0))

    def _checkpoint(self) -> Checkpoint:
        campaign = self._campaign
        with self._scope():
            identity = saving.identity_of(campaign.algorithm, campaign.task, campaign.key, polish=False)
            saved = saving.checkpoint_of(campaign, identity, self._pending.job)
        saved.header["last asked"] = self._pending.last_asked
        return saved

    def _scope(self) -> contextlib.AbstractContextManager[object]:
        return precision_scope(self._campaign.task)

    def _decoded(self, x: np.ndarray) -> Point:
        space = self._campaign.task.space
        with self._scope():
            return space.decode_batch(x) if space.is_one_array else space.decode_each(x)

    def _mind_constraints(self, outcome: Outcome) -> None:
        campaign, shape = self._campaign, self._campaign.search.shape
        mind_equalities(campaign.algorithm, outcome.equalities is not None and shape is None)
        if outcome.violation is not None and campaign.known.has_unjudged and not campaign.nfev:
            warn("known points came without constraints, so they count as feasible; give (points, values, constraints)")
        if outcome.violation is None and shape is not None and shape.constrained and not np.isnan(outcome.fun).all():
            warn("tell: earlier points came with constraints and these do not, so they count as feasible")
