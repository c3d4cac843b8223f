"""A search whose points the user evaluates."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, traits
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._base.checks import warn, whole_number
from fwax._base.types import Bounds, DType, FilePath, Numbers, Point, PyTree, Seed
from fwax._evaluators.evaluator import Finished, Job
from fwax._problems.constraints import told_outcome
from fwax._problems.task import make_task
from fwax._runs.result import Result
from fwax._search.arguments import checked_task, key_from, steps_scope
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.campaign.known import bring_in, read_known
from fwax._search.campaign.points import numbers_of
from fwax._search.campaign.telling import tell_points
from fwax._search.saving import members
from fwax._search.saving.catching_up import keep_log, saved_log
from fwax._storage.checkpoint import Checkpoint, read_checkpoint, require_replaceable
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
        confirm: int | None = None,
        optima: int | None = None,
        noisy: bool = False,
        residuals: bool = False,
        maximize: bool | Sequence[bool] = False,
        tolerance: float | None = None,
        dtype: DType | None = None,
        known: Numbers = None,
        log: FilePath | None = None,
    ) -> None:
        task = make_task(
            bounds, x0=x0, scale=scale, noisy=noisy, residuals=residuals, maximize=maximize, tolerance=tolerance,
            dtype=dtype,
        )  # fmt: skip
        algorithm, log = resolve(algorithm), optional_path("log", log)
        with steps_scope(task):
            task = checked_task(task.seeking(confirm, optima), algorithm, budget, target, x0, can_stop=True)
            blocks = read_known(known, task, traits(algorithm).several_objectives)
            self._campaign = Campaign.begin(Plan(algorithm, task, key_from(seed)), keeps_all=True)
            self._last_ask = 0  # the number of its first point
            self._is_loaded = False
            self._missing_log: Path | None = None
            if log is not None:
                keep_log(self._campaign, log)
            bring_in(blocks, self._campaign)
            self._campaign.advance()

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target is met, the answer is confirmed, or a discrete space is used up."""
        return self._campaign.done

    @property
    def result(self) -> Result:
        """The best of all that has been told. Its `x` is None before the first `tell`."""
        with self._scope():
            return self._campaign.summary().result

    @property
    def pending(self) -> Point:
        """The points that have been handed out and not yet told, oldest first."""
        return self._decoded(self._campaign.pending)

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
        campaign = self._campaign
        with self._scope():
            before = 0 if count is None else campaign.npending
            if count is not None:
                campaign.expect_late_results()
            while (lacking := before + (1 if count is None else count) - campaign.npending) > 0:
                if campaign.ask(count and lacking) is None:
                    break
        asked = campaign.pending.take(slice(before, None))
        self._last_ask = int(asked.tickets[0]) if len(asked.x) else 0
        return self._decoded(asked)

    def tell(
        self,
        *given: Numbers,
        values: Numbers = None,
        constraints: Numbers = None,
        equalities: Numbers = None,
        points: Point = None,
    ) -> None:
        """`tell(values)` answers the last `ask`, in order, and `tell(points, values)` any points. NaN marks a failure.

        With `residuals=True`, a point's value is its residuals.

        Args:
            constraints, equalities: For each point, a number or a row of numbers that are at most 0, and within
                `tolerance` of 0, if it is feasible.
            points: Any pending points, in any order, even if they have been rounded. One that was never asked for
                is taken as known, and costs no budget. So is the real value of one that had failed.
        """
        campaign = self._campaign
        arguments = [points] * (points is not None) + [*given] + [values] * (values is not None)
        if not 1 <= len(arguments) <= 2 or (points is not None and len(arguments) < 2):
            raise TypeError("tell takes values, or points and values; pass constraints= and equalities= by keyword")
        if self._missing_log is not None:
            raise FileNotFoundError(
                f"tell: the search's log, {self._missing_log}, was not there when it was loaded, so no value is taken. "
                "Load it again with the log in its place, or with log= as the file to go on with"
            )
        *named, values = (list(each) if hasattr(each, "__next__") else each for each in arguments)
        with self._scope():
            numbers = numbers_of(campaign.task.space, named[0], "points") if named else None
            job = self._meant_by(values) if numbers is None else None
            if not (count := len(job.x if job else numbers)) and not np.size(values):  # type: ignore[arg-type]
                return
            several = campaign.has_several_objectives
            outcome = told_outcome(count, values, constraints, equalities, several, campaign.task)
            campaign.admit(outcome)
            try:
                if job is not None:
                    campaign.tell(Finished(job, outcome))
                else:
                    tell_points(campaign, numbers, outcome, self._is_loaded)  # type: ignore[arg-type]
            finally:  # even if the log is full
                campaign.advance()

    def extend(self, budget: float, *, target: float | None = None) -> None:
        """Raise the budget to this total, and go on from where the search stands. A `target` replaces the old one."""
        campaign = self._campaign
        with self._scope():
            target = campaign.task.target if target is None else target
            task = checked_task(campaign.task, campaign.plan.algorithm, budget, target, None, can_stop=True)
            if task.budget < campaign.task.budget:
                raise ValueError(f"extend takes the new total, at least {campaign.task.budget:,}, not {task.budget:,}")
            campaign.extend(task.budget, task.target)
            campaign.advance()

    def save(self, path: FilePath) -> None:
        """Write the search to one file, atomically, with any points that are pending. It replaces no other kind."""
        require_replaceable(path := checked_path("a saved search", path))
        if self._campaign.log is not None and self._missing_log is None:
            self._campaign.log.retry()
        saved = self._checkpoint()
        log, folder = saved.header["log"], path.absolute().parent
        if log is not None and Path(log["path"]).is_relative_to(folder):  # so that the two can be moved together
            log["path"] = str(Path(log["path"]).relative_to(folder))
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
            return self._checkpoint().to_bytes(), self._campaign.task.space.bounds(), self._campaign.plan.algorithm

    def __setstate__(self, state: tuple[bytes, Bounds, Algorithm]) -> None:
        self._open(read_checkpoint(state[0], "in a pickle"), *state[1:], None, is_checked=True)

    def __deepcopy__(self, _memo: dict[int, object]) -> "AskTell":
        """A copy is for trying things out, so it does not write to the log."""
        saved, copy = self._checkpoint(), object.__new__(type(self))
        saved.header["log"] = None
        copy.__setstate__((saved.to_bytes(), self._campaign.task.space.bounds(), self._campaign.plan.algorithm))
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
        terms = {name: run[name] for name in ("maximize", "stochastic", "noisy", "dtype", "tolerance")}
        terms["residuals"] = bool(run.get("residuals"))
        algorithm, task = resolve(given["algorithm"]), make_task(given["bounds"], **terms)
        with steps_scope(task):
            task = task.seeking(run.get("confirm"), run.get("optima")).for_run(run["budget"], run["target"])
            task = replace(task, x0=rebuild(run["x0"]), scale=rebuild(run["scale"]), pays_per_point=True)
            plan = Plan(algorithm, task, members.saved_key(saved), run["polish"])
            members.require_same_run(saved, members.identity_of(plan), algorithm, ["algorithm", "bounds"] * is_checked)
            campaign = members.campaign_from(saved, plan, keeps_all=True)
            self._missing_log = None
            if log is None and saved.header["log"] and not saved.header.get("objective"):
                log = Path(saved.name).parent / saved.header["log"]["path"]
                self._missing_log = None if log.exists() else log
            if self._missing_log is not None:
                warn(f"the search's log, {log}, is not there, so it can be read but not told; pass log= to load")
                campaign.keep_log(saved_log(campaign, self._missing_log, saved))
            elif log is not None:
                keep_log(campaign, checked_path("log", log), saved, is_asynchronous=True)
            if saved.header.get("objective"):  # the calls that it had begun have ended with their run
                campaign.ledger.recall()
            if plan.polish:
                campaign.drop_polish()
            campaign.advance()
            self._campaign, self._last_ask, self._is_loaded = campaign, saved.header.get("last ask", 0), True

    def _checkpoint(self) -> Checkpoint:
        with self._scope():
            saved = members.checkpoint_of(self._campaign, members.identity_of(self._campaign.plan))
        return saved._replace(header=saved.header | {"last ask": self._last_ask})

    def _meant_by(self, values: Numbers) -> Job:
        """The points that bare values are for: the last ask's, or all that are out if they are as many."""
        if not len((out := self._campaign.pending).x):
            raise RuntimeError("tell: no points are waiting for values; call ask before each tell")
        is_latest = out.tickets >= self._last_ask
        is_for_all = hasattr(values, "__len__") and getattr(values, "shape", None) != () and len(values) == len(out.x)
        return out if is_for_all or not is_latest.any() else out.take(is_latest)

    def _scope(self) -> contextlib.AbstractContextManager[object]:
        return steps_scope(self._campaign.task)

    def _decoded(self, job: Job) -> Point:
        space = self._campaign.task.space
        with self._scope():
            return space.decode_batch(job.x) if space.is_one_array else space.for_user(space.decode_each(job.x))
