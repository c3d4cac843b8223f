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
from fwax._evaluators.evaluator import Finished
from fwax._problems.constraints import told_outcome
from fwax._problems.outcomes import Outcome
from fwax._problems.task import DEFAULT_TOLERANCE, make_task
from fwax._runs.result import Result
from fwax._search.arguments import checked_task, key_from, precision_scope
from fwax._search.campaign.campaign import Campaign, Plan
from fwax._search.campaign.known import bring_in, read_known
from fwax._search.campaign.ledger import KNOWN, OUT, Ledger
from fwax._search.campaign.points import numbers_of
from fwax._search.campaign.summary import summarize
from fwax._search.campaign.telling import come_points_first, tell_points
from fwax._search.saving import members
from fwax._search.saving.catching_up import keep_log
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
        residuals: bool = False,
        maximize: bool | Sequence[bool] = False,
        tolerance: float = DEFAULT_TOLERANCE,
        dtype: DType | None = None,
        known: Numbers = None,
        log: FilePath | None = None,
    ) -> None:
        task = make_task(
            bounds, x0=x0, scale=scale, noisy=noisy, residuals=residuals, maximize=maximize, tolerance=tolerance,
            dtype=dtype,
        )  # fmt: skip
        algorithm, log = resolve(algorithm), optional_path("log", log)
        with precision_scope(task):
            task = checked_task(task, algorithm, budget, target, x0, can_stop=True)
            blocks = read_known(known, task, traits(algorithm).several_objectives)
            self._campaign = Campaign(Plan(algorithm, task, key_from(seed)), Ledger(task, keeps_all=True))
            self._last_ask, self._is_loaded = 0, False  # the number of the last ask's first point
            if log is not None:
                keep_log(self._campaign, log)
            bring_in(blocks, self._campaign)
            self._campaign.advance()

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target is met, or a discrete space has no more points."""
        return self._campaign.done

    @property
    def result(self) -> Result:
        """The best of all that has been told. Its `x` is None before the first `tell`."""
        with self._scope():
            return summarize(self._campaign).result

    @property
    def pending(self) -> Point:
        """The points that have been handed out and not yet told, oldest first."""
        return self._decoded(self._campaign.ledger.places(OUT))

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
        campaign, ledger = self._campaign, self._campaign.ledger
        before = 0 if count is None else ledger.count(OUT)
        with self._scope():
            if count is not None:
                campaign.search.expect_foreign()
            while (lacking := before + (1 if count is None else count) - ledger.count(OUT)) > 0:
                if campaign.ask(count and lacking) is None:
                    break
        places = ledger.places(OUT)[before:]
        self._last_ask = int(ledger.rows.number[places[0]]) if len(places) else ledger.next_number
        return self._decoded(places)

    def tell(
        self,
        values: Numbers,
        *after: Numbers,
        constraints: Numbers = None,
        equalities: Numbers = None,
        points: Point = None,
    ) -> None:
        """Give a value for each point of the last `ask`, in order, or for each of `points`. NaN marks a failure.

        `tell(points, values)`, as in pycma, is understood too. With `residuals=True`, a point's value is its residuals.

        Args:
            constraints, equalities: For each point, a number or a row of numbers that are at most 0, and within
                `tolerance` of 0, if it is feasible.
            points: Any pending points, in any order, even if they have been rounded. One that was never asked for
                is taken as known, and costs no budget.
        """
        campaign = self._campaign
        values, *rest = (list(each) if hasattr(each, "__next__") else each for each in (values, *after))
        with self._scope():
            if rest and points is None and (constraints is not None or come_points_first(campaign, values, rest[0])):
                points, (values, *rest) = values, rest
            if len(rest) > (constraints is None):
                raise TypeError("tell takes values and then constraints; pass anything else by keyword")
            given = self._meant_by(values) if points is None else numbers_of(campaign.task.space, points, "points")
            if not len(given) and not np.size(values):
                return
            constraints, several = rest[0] if rest else constraints, campaign.search.has_several_objectives
            outcome = told_outcome(len(given), values, constraints, equalities, several, campaign.task)
            self._mind_constraints(outcome)
            campaign.search.admit(outcome)
            try:
                if points is None:
                    campaign.tell(Finished(campaign.ledger.job(given), outcome))
                else:
                    tell_points(campaign, given, outcome, self._is_loaded)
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
        """Write the search to one file, atomically, with any points that are pending."""
        path, saved = checked_path("a saved search", path), self._checkpoint()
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
        terms = {name: run[name] for name in ("maximize", "stochastic", "noisy", "dtype")}
        terms["residuals"] = bool(run.get("residuals"))
        tolerance = DEFAULT_TOLERANCE if run["tolerance"] is None else run["tolerance"]
        algorithm, task = resolve(given["algorithm"]), make_task(given["bounds"], tolerance=tolerance, **terms)
        with precision_scope(task):
            task = replace(
                task.for_run(run["budget"], run["target"]),
                x0=rebuild(run["x0"]),
                scale=rebuild(run["scale"]),
                pays_per_point=True,
            )
            plan = Plan(algorithm, task, members.saved_key(saved), run["polish"])
            members.require_same_run(saved, members.identity_of(plan), algorithm, ["algorithm", "bounds"] * is_checked)
            campaign = members.campaign_from(saved, plan, keeps_all=True)
            if log is None and saved.header.get("log") and not saved.header.get("objective"):
                log = Path(saved.name).parent / saved.header["log"]["path"]
                if not log.exists():
                    warn(f"the search's log, {log}, is not there, so it goes on without one; pass log= to load")
                    log = None
            if log is not None:
                keep_log(campaign, checked_path("log", log), saved._replace(header=saved.header | {"ended": False}))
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

    def _meant_by(self, values: Numbers) -> np.ndarray:
        """The places that values with no points are for: the last ask's, or all that are out if they are as many."""
        ledger = self._campaign.ledger
        if not len(out := ledger.places(OUT)):
            raise RuntimeError("tell: no points are waiting for values; call ask before each tell")
        latest = out[ledger.rows.number[out] >= self._last_ask]
        is_for_all = hasattr(values, "__len__") and getattr(values, "shape", None) != () and len(values) == len(out)
        return out if is_for_all or not len(latest) else latest

    def _scope(self) -> contextlib.AbstractContextManager[object]:
        return precision_scope(self._campaign.task)

    def _decoded(self, places: np.ndarray) -> Point:
        space, x = self._campaign.task.space, self._campaign.ledger.rows.x[places]
        with self._scope():
            return space.decode_batch(x) if space.is_one_array else space.for_user(space.decode_each(x))

    def _mind_constraints(self, outcome: Outcome) -> None:
        campaign, shape = self._campaign, self._campaign.search.shape
        mind_equalities(campaign.plan.algorithm, outcome.equalities is not None and shape is None)
        is_first = outcome.violation is not None and not (campaign.search.nfev or (shape and shape.constrained))
        if is_first and KNOWN in campaign.ledger.told.origin:
            warn("known points came without constraints, so they count as feasible; give (points, values, constraints)")
        if outcome.violation is None and shape is not None and shape.constrained and not np.isnan(outcome.fun).all():
            warn("tell: earlier points came with constraints and these do not, so they count as feasible")
