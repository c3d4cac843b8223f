"""A search whose points the user evaluates."""

import os
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.registry import DEFAULT_ALGORITHM
from fwax._problems.outcomes import Outcome, constraint_values, objective_values, real_array
from fwax._problems.space import make_space
from fwax._runs.result import Result, Status
from fwax._search.checkpoint import Checkpoint, checked_path, identity_of, save_checkpoint
from fwax._search.planning import make_plan, precision_scope
from fwax._search.replay import Plan
from fwax._search.summary import summarize
from fwax._search.walk import Walk
from fwax._storage.descriptions import NotDescribed, rebuild


class AskTell:
    """A search for objectives that live elsewhere: `ask` for points, and `tell` their values.

    The arguments are `minimize`'s, and with the same ones it visits the same points as `minimize` does with a
    Python objective. With `MOFOA` as the algorithm, tell a row of values per point.

    Example:
        >>> search = fwax.AskTell([(-5, 5)] * 2, budget=1_000)
        >>> while not search.done:
        ...     search.tell([((x - 1) ** 2).sum() for x in search.ask()])
        >>> search.result.x.round(2).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        bounds: Any,
        algorithm: Algorithm | str = DEFAULT_ALGORITHM,
        *,
        budget: float | None = None,
        seed: Any = 0,
        x0: Any = None,
        target: float | None = None,
        maximize: bool = False,
        dtype: Any = None,
    ) -> None:
        space = make_space(bounds, dtype)
        with precision_scope(space):
            self._begin(make_plan(space, algorithm, budget, seed, x0, target, maximize, stochastic=False))
            self._walk.settle()

    def _begin(self, plan: Plan) -> None:
        self._plan, self._walk, self._asked = plan, Walk(plan), False

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target is met."""
        return self._walk.position.done

    @property
    def result(self) -> Result:
        """The best of all that has been told. Its `x` is None before the first `tell`."""
        with precision_scope(self._plan.space):
            return summarize(self._plan, [self._walk], Status.RUNNING, compiled=False)

    def ask(self) -> Any:
        """The next points, each shaped like the bounds. Until `tell`, it gives the same ones again.

        For a single array of variables they are the rows of one array; otherwise they are a list.
        """
        if self.done:
            raise RuntimeError("ask: the search is done, so there are no more points; read search.result")
        space, x = self._plan.space, self._walk.batch().inside[self._walk.waiting()]
        self._asked = True
        with precision_scope(space):
            one_array = jax.tree_util.treedef_is_leaf(space.structure) and space.variables[0].shape
            return space.decode_batch(x) if one_array else space.decode_each(x)

    def tell(self, values: Any, constraints: Any = None) -> None:
        """Give a value for each point of the last `ask`, in order. Use NaN for a point that failed.

        Args:
            constraints: For each point, a number or a row of numbers that are at most 0 if it is feasible.
        """
        if not self._asked:
            raise RuntimeError("tell: no points are waiting for values; call ask before each tell")
        rows = self._walk.waiting()
        fun = self._per_point("values", values, len(rows))
        fun = objective_values(fun, np, (len(rows),), self._plan.algorithm._several_objectives)
        violation = None
        if constraints is not None:
            entries = constraint_values(self._per_point("constraints", constraints, len(rows)), np, (len(rows),))
            violation = np.maximum(entries, 0).sum(axis=1)
        before = self._walk.position
        try:
            with precision_scope(self._plan.space):
                self._walk.store(rows, Outcome(fun, violation))
                self._walk.settle()
        except BaseException:
            self._walk.position = before
            raise
        self._asked = False

    @staticmethod
    def _per_point(name: str, given: Any, count: int) -> np.ndarray:
        table = np.atleast_1d(real_array(list(given) if hasattr(given, "__next__") else given, np, f"tell: {name}"))
        if len(table) != count:
            raise ValueError(
                f"tell: got {len(table)} {name} for the {count} points of the last ask; use NaN for failures"
            )
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the search to one file, atomically. It may be saved between `ask` and `tell`."""
        with precision_scope(self._plan.space):
            save_checkpoint(checked_path(path), identity_of(self._plan), [self._walk], asked=self._asked)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, bounds: Any = None, algorithm: Algorithm | None = None) -> "AskTell":
        """Open a saved search, or the global search in a checkpoint of `minimize`.

        The file holds no code. So pass `algorithm` again if it is your own or has a function among its
        settings, and `bounds` if they hold objects of your own.
        """
        saved = Checkpoint(checked_path(path))
        run, given = saved.header["run"], {"bounds": bounds, "algorithm": algorithm}
        for name in [name for name, value in given.items() if value is None]:
            try:
                given[name] = rebuild(run[name])
            except NotDescribed as part:
                raise ValueError(f"{path} cannot hold a {part}; pass the same {name}= to AskTell.load") from None
        space, search = make_space(given["bounds"], run["dtype"]), object.__new__(cls)
        with precision_scope(space):
            budget = run["budget"] - run.get("polish", 0)
            plan = make_plan(
                space,
                given["algorithm"],
                budget,
                saved.key(),
                None,
                run["target"],
                run["maximize"],
                run["stochastic"],
            )
            plan = plan._replace(terms=plan.terms._replace(start=rebuild(run["x0"])))
            saved.require(identity_of(plan), plan, ignore=["budget"])
            search._begin(plan)
            saved.restore(0, search._walk)
            search._walk.settle()
        search._asked = saved.header.get("asked", False)
        return search
