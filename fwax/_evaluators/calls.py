"""Calls the user's objective and constraints on NumPy values, and checks what comes back."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import require_untraced
from fwax._base.devices import on_cpu, users_code
from fwax._base.pytrees import map_in_order
from fwax._base.stream import threefry_key
from fwax._base.types import Array, Numbers, Point, PyTree
from fwax._problems.constraints import Constraint, constraint_values, judged
from fwax._problems.outcomes import Outcome, objective_values, value_and_aux
from fwax._problems.problem import Problem, parts_of
from fwax._problems.residuals import (
    Form,
    arrays_in,
    changed_count,
    is_failure,
    raveled,
    stacked,
    sum_of_squares,
    with_residuals,
)

Catch = tuple[type[BaseException], ...]


# The arguments of one call: a point, or a batch of them; the words of its key; and the shape of the batch.
Call = tuple[Point, Array | None, tuple[int, ...]]


class _Residuals(NamedTuple):
    arrays: PyTree
    rows: tuple[int, ...]


# What one call gave: the objective's value and `aux`, and each constraint's quantity.
Returned = tuple[Numbers, PyTree, Sequence[np.ndarray]]


class Caller:
    """Makes one `Call`. It can be pickled, to go to a worker.

    Attributes:
        used_jax: Inside `noting_jax`, whether every function has taken or given a JAX array.
        form: That of the residuals, once a call has given some.
    """

    def __init__(self, problem: Problem, several: bool, catch: Catch = ()) -> None:
        task, self.constraints, _ = parts_of(problem)
        self.fun, self.args, self.batched = problem.fun, problem.args, problem.batched
        self.several, self.catch, self.tolerance = several, catch, float(task.tolerance)
        self.has_aux, self._gives_residuals, self._is_fit = problem.has_aux, task.residuals, task.is_fit
        self.form: Form | None = None
        self.used_jax = False
        # The kinds of leaf that the functions have turned out to need as JAX arrays.
        self._as_jax: tuple[type, ...] = ()

    def __call__(self, point: Point, key_words: Array | None = None, rows: tuple[int, ...] = ()) -> Returned:
        args = self.args if key_words is None else (*self.args, _key_on_cpu(key_words))
        value = self._call(self.fun, _copy(point) if self.constraints else point, args)
        value, aux = value_and_aux(value) if self.has_aux else (value, None)
        aux = aux if aux is None else _copy(aux)
        if self._gives_residuals:
            value = _Residuals(arrays_in(value, np), rows)
        elif rows or self.several or not isinstance(value, float):
            value = objective_values(value, np, rows, self.several)
        return value, aux, self.quantities(self.constraints, point, rows) if self.constraints else ()

    def expect(self, form: Form) -> None:
        self.form = form

    @contextlib.contextmanager
    def noting_jax(self) -> Iterator[None]:
        self.used_jax = True
        try:
            yield
        finally:
            self.used_jax = False

    def quantities(self, constraints: Sequence[Constraint], point: Point, rows: tuple[int, ...]) -> list[np.ndarray]:
        """Each constraint's entries."""
        return [constraint_values(self._quantity(each, point, rows), np, rows) for each in constraints]

    def outcome(self, calls: Sequence[Returned], constraints: Sequence[Constraint] | None = None) -> Outcome:
        """Join what some calls gave. They measured `constraints`, by default all."""
        values, _, quantities = zip(*calls, strict=True)
        if self.several and len({value.shape[-1] for value in values}) > 1:
            raise ValueError("the objective must return the same number of values at every point")
        join = np.concatenate if self.batched else np.array
        rows = self._table_of(values) if isinstance(values[0], _Residuals) else None
        fun = join(values, dtype=float) if rows is None else sum_of_squares(rows)
        if not self.constraints:
            return Outcome(fun) if rows is None else with_residuals(Outcome(fun), rows, self._is_fit)
        columns = zip(constraints or self.constraints, zip(*quantities, strict=True), strict=True)
        tables = [(each.limits, join(_evened(each, column), dtype=float)) for each, column in columns]
        return with_residuals(judged(fun, tables, self.tolerance), rows, self._is_fit)

    def aux(self, calls: Sequence[Returned]) -> list[PyTree]:
        """Each point's `aux`. A batch's is cut up along the leading axis of its leaves."""
        if not self.has_aux:
            return []
        if not self.batched:
            return [aux for _, aux, _ in calls]
        sized = ((values.rows[0] if self._gives_residuals else len(values), aux) for values, aux, _ in calls)
        return [_copy(_row_of(aux, row, size)) for size, aux in sized for row in range(size)]

    def _table_of(self, calls: Sequence["_Residuals"]) -> np.ndarray:
        rows: list[np.ndarray] = []
        for arrays, batch in calls:
            flat, form = raveled(arrays, np, batch)
            rows.extend(flat := np.atleast_2d(flat).astype(float))
            if not all(map(is_failure, flat)):
                if self.form is not None and self.form != form and self.form.outline != form.outline:
                    raise changed_count(self.form.outline, form.outline)
                self.form = form
        return np.asarray(stacked(rows))

    def _quantity(self, constraint: Constraint, point: Point, rows: tuple[int, ...]) -> Numbers:
        if rows and not constraint.takes_batch:  # SciPy's objects take one point at a time
            each = (map_in_order(lambda leaf, row=row: leaf[row], point) for row in range(rows[0]))  # type: ignore[misc]
            return [self._quantity(constraint, one, ()) for one in each]
        if constraint.function is None:
            return constraint.quantity(point, self.args)
        return self._call(constraint.quantity, _copy(point), (self.args,))

    def _call(self, function: Callable[..., Numbers], point: Point, rest: tuple[object, ...]) -> Numbers:
        try:
            returned = function(_with_jax_arrays(point, self._as_jax) if self._as_jax else point, *rest)
        except (AttributeError, jax.errors.TracerArrayConversionError) as error:
            if (kind := _kind_that_jax_would_mend(error)) is None or kind in self._as_jax:
                raise
            self._as_jax = (*self._as_jax, kind)
            return self._call(function, point, rest)
        if not isinstance(returned, float):
            require_untraced(returned)
        if self.used_jax:
            value = value_and_aux(returned)[0] if self.has_aux and function is self.fun else returned
            self.used_jax = bool(self._as_jax) or any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        return returned


def calls_for(problem: Problem, x: np.ndarray, keys: np.ndarray | None) -> list[Call]:
    """The calls that evaluate the positions `x`: one for each, or one for all if the problem is batched."""
    space = parts_of(problem).task.space
    if problem.batched:
        return [(space.decode_batch(x), None if keys is None else keys[0], (len(x),))]
    return list(zip(space.decode_each(x), [None] * len(x) if keys is None else keys, [()] * len(x), strict=True))


def plain_outcome(problem: Problem, caller: Caller, x: np.ndarray, keys: np.ndarray | None) -> Outcome:
    """What plain calls in this thread give at the positions `x`."""
    calls = calls_for(problem, x, keys)
    with users_code():
        returned = [caller(*call) for call in calls]
    return caller.outcome(returned)


def key_groups(problem: Problem, keys: np.ndarray) -> list[np.ndarray]:
    """The rows of each call of a batched objective, which takes one key. Repeats must not share theirs."""
    changes = np.any(keys[1:] != keys[:-1], axis=1) & parts_of(problem).task.shares_key
    return np.split(np.arange(len(keys)), np.flatnonzero(changes) + 1)


def constraints_at(problem: Problem, x: np.ndarray, only_guards: bool = False, catch: Catch = ()) -> Outcome:
    """An outcome without the objective, whose values are NaN. With `only_guards`, of `keep_feasible` ones alone.

    Where a constraint raises an exception that `catch` names, all its entries are NaN.
    """
    caller = Caller(problem, several=False)
    wanted = [constraint for constraint in caller.constraints if constraint.guards or not only_guards]

    def measured(x: np.ndarray) -> list[Returned | None]:
        calls = calls_for(problem, x, None)
        try:
            with users_code():
                return [(np.full(rows, np.nan), None, caller.quantities(wanted, p, rows)) for p, _, rows in calls]
        except catch:
            return [None] if len(x) == 1 else each_alone()

    def each_alone() -> list[Returned | None]:
        return [measured(x[row : row + 1])[0] for row in range(len(x))]

    calls = each_alone() if catch and not problem.batched else measured(x)
    rows = (1,) * problem.batched
    like = next((call[2] for call in calls if call), [np.zeros((*rows, max(map(len, each.limits)))) for each in wanted])
    failed: Returned = np.full(rows, np.nan), None, [np.full_like(each, np.nan, float) for each in like]
    outcome = caller.outcome([call or failed for call in calls], wanted)
    return outcome if len(wanted) == len(caller.constraints) else outcome._replace(constraints=None, equalities=None)


def describe_failure(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _key_on_cpu(words: Array) -> jax.Array:
    """It is not committed there, so JAX code still runs on the default device."""
    with on_cpu():
        return threefry_key(words)


def _evened(constraint: Constraint, column: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """A function may give more entries at one point than at another. Those that it leaves out are met."""
    widths = {quantity.shape[-1] for quantity in column}
    if len(widths) == 1:
        return column
    met = np.clip(0, constraint.limits.low[0], constraint.limits.high[0])
    return [np.append(q, np.full((*q.shape[:-1], max(widths) - q.shape[-1]), met), axis=-1) for q in column]


def _copy(point: Point) -> Point:
    """The same with arrays of its own, as a function may write into its argument, or again into what it returned."""
    if isinstance(point, np.ndarray):
        return point.copy()
    if isinstance(point, float | int | str):
        return point
    if type(point) is dict:
        return {name: _copy(item) for name, item in point.items()}
    return map_in_order(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, point)


def _row_of(aux: PyTree, row: int, count: int) -> PyTree:
    if isinstance(aux, list) and len(aux) == count:
        return aux[row]
    return map_in_order(lambda leaf: leaf[row] if getattr(leaf, "shape", ())[:1] == (count,) else leaf, aux)


def _kind_that_jax_would_mend(error: Exception) -> type | None:
    """A NumPy array has no `.at` and takes no traced index, and a float has none of an array's methods."""
    if not isinstance(error, AttributeError):
        return np.ndarray
    kinds = (kind for kind in (np.ndarray, np.generic, float) if isinstance(error.obj, kind))
    return next(kinds, None) if error.name in (*dir(jax.Array), "block_until_ready") else None


def _with_jax_arrays(point: Point, kinds: tuple[type, ...]) -> Point:
    def to_jax(leaf: object) -> object:
        is_wanted = isinstance(leaf, kinds) and jnp.issubdtype(np.asarray(leaf).dtype, np.number)
        return jnp.asarray(leaf) if is_wanted else leaf

    return map_in_order(to_jax, point)
