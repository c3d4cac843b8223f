"""Reads every accepted kind of constraint, and turns their values into inequalities, equalities and one violation."""

import inspect
from collections.abc import Callable, Iterator, Sequence, ValuesView
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fwax._base.checks import one_of
from fwax._base.products import dot
from fwax._base.pytrees import Static
from fwax._base.types import Array, Numbers, NumPyOrJax, Point, Scalar
from fwax._problems.outcomes import Outcome, objective_values, real_array
from fwax._problems.residuals import sum_of_squares, told_rows, with_residuals
from fwax._problems.task import Task

Constraints: TypeAlias = Any  # a function, one of SciPy's objects or dicts, or a list of these


class Limits(NamedTuple):
    """What a constrained quantity must lie between: one number for all its entries, or one for each."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    keep_feasible: tuple[bool, ...] = (False,)


AT_MOST_ZERO, AT_LEAST_ZERO, ZERO = Limits((-np.inf,), (0.0,)), Limits((0.0,), (np.inf,)), Limits((0.0,), (0.0,))


@dataclass(frozen=True)
class Constraint:
    """One constraint as it stood when it was read. Equal ones share a compiled program.

    Attributes:
        function: Gives the quantity. None for the variables themselves, or their product with `matrix`.
        own_args: The arguments that a SciPy dict holds.
        takes_args, takes_batch: Whether it gets the problem's `args`, and whole batches if that is batched.
    """

    limits: Limits
    function: Static | None = None
    matrix: tuple[tuple[int, ...], bytes] | None = None
    own_args: Static | None = None
    takes_args: bool = False
    takes_batch: bool = False
    given: Static = field(default=Static(None), compare=False)

    @property
    def guards(self) -> bool:
        """Whether the objective must not be called where this fails."""
        return any(self.limits.keep_feasible)

    @property
    def has_equality(self) -> bool:
        low, high = self.limits[:2]
        return (len(low) == len(high) or 1 in (len(low), len(high))) and bool(np.any(np.equal(low, high)))

    def quantity(self, x: Point, args: tuple[object, ...], xp: NumPyOrJax = np) -> Numbers:
        if self.function is not None:
            return self.function.value(x, *(self.own_args.value if self.own_args else args if self.takes_args else ()))
        if not hasattr(x, "shape") and not np.isscalar(x):
            raise ValueError("constraints: SciPy's Bounds and LinearConstraint need x to be one array; use a function")
        if self.matrix is None:
            return x
        matrix = np.frombuffer(self.matrix[1]).reshape(self.matrix[0])
        if np.shape(x) != matrix.shape[1:]:
            raise ValueError(f"constraints: A has shape {matrix.shape}, but x has shape {np.shape(x)}")
        return x @ matrix.T if xp is np else dot(xp.asarray(x, xp.result_type(x, float)), matrix.T)


def read_constraints(constraints: Constraints, equalities: Constraints = None) -> tuple[Constraint, ...]:
    """Each argument is None, one constraint, or a list of them."""
    found = [_read(given, AT_MOST_ZERO) for given in _listed(constraints)]
    if not all(map(callable, _listed(equalities))):
        raise ValueError(
            f"equalities must be a function whose every entry is to be 0, or a list of them, not {equalities!r}; "
            "SciPy's objects go in constraints"
        )
    return (*found, *(_read(given, ZERO) for given in _listed(equalities)))


def _listed(given: Constraints) -> Sequence[Constraints]:
    return () if given is None else given if isinstance(given, list | tuple) else [given]


def _read(given: Constraints, limits: Limits) -> Constraint:
    return given if isinstance(given, Constraint) else replace(_understood(given, limits), given=Static(given))


def _understood(given: Constraints, limits: Limits) -> Constraint:
    if callable(given):
        return Constraint(limits, Static(given), takes_args=_wants_more_than_x(given), takes_batch=True)
    if isinstance(given, dict) and "fun" in given:
        kind = one_of("constraints: 'type'", str(given.get("type")).lower(), ("eq", "ineq"))
        own_args = Static(given["args"]) if "args" in given else None
        return Constraint(ZERO if kind == "eq" else AT_LEAST_ZERO, Static(given["fun"]), own_args=own_args)
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise ValueError(
            "constraints must be a function whose every entry is to be at most 0, SciPy's LinearConstraint, "
            f"NonlinearConstraint or Bounds, or a list of these, not {given!r}"
        )
    low, high = (tuple(np.ravel(limit).astype(float).tolist()) for limit in (given.lb, given.ub))
    limits = Limits(low, high, tuple(np.ravel(getattr(given, "keep_feasible", False)).astype(bool).tolist()))
    if np.isnan(low + high).any():
        raise ValueError(f"constraints: lb and ub must be numbers or infinite, not {given.lb} and {given.ub}")
    if not hasattr(given, "A"):
        return Constraint(limits, Static(given.fun) if hasattr(given, "fun") else None)
    matrix = np.atleast_2d(np.asarray(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float))
    return Constraint(limits, matrix=(matrix.shape, matrix.tobytes()))


def _wants_more_than_x(function: Callable[..., object]) -> bool:
    """Whether it requires a second argument, or takes `*args` after naming the first."""
    try:
        signature = inspect.signature(function)
        signature.bind(None)
    except TypeError:
        return True
    except ValueError:  # compiled extensions may have no signature
        return False
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    return kinds[1:2] == [inspect.Parameter.VAR_POSITIONAL]


def constraint_values(returned: Numbers, xp: NumPyOrJax, batch: tuple[int, ...]) -> Numbers:
    """Shape a constraint's return as `batch` plus one axis of entries."""
    _refuse_booleans(returned)
    values = real_array(returned, xp, "constraints")
    if values.shape[: len(batch)] != batch:
        raise ValueError(
            f"with batched=True, constraints must return one row per point: it got {batch[0]} points "
            f"and returned shape {values.shape}"
        )
    return values.reshape((*batch, values.size // max(1, int(np.prod(batch)))))


def _refuse_booleans(returned: object) -> None:
    if isinstance(returned, list | tuple):
        for each in returned:
            _refuse_booleans(each)
    elif isinstance(returned, bool) or getattr(getattr(returned, "dtype", None), "kind", "") == "b":
        raise ValueError(
            "a constraint gave True or False, but must give a number that is at most 0 where it is met. For a <= b, "
            "return the amount a - b. For a pure pass or fail, return 0.0 if it passes and 1.0 if it fails"
        )


def judged(fun: Array, quantities: Sequence[tuple[Limits, Array]], tolerance: Scalar, xp: NumPyOrJax = np) -> Outcome:
    """The outcome at n points, given the objective's values and each constraint's quantity, of shape (n, entries).

    Rows at which a `keep_feasible` entry fails are `skipped`, and have no value.
    """
    if not quantities:
        return Outcome(fun)
    inequalities, equalities, barred = [], [], []
    with np.errstate(invalid="ignore", over="ignore"):
        for limits, quantity in quantities:
            low, high, kept = _per_entry(limits, quantity)
            quantity = xp.broadcast_to(quantity, (len(quantity), len(low)))
            equal, below, above = low == high, np.isfinite(low) & (low != high), np.isfinite(high) & (low != high)
            sides = [low[None, below] - quantity[:, below], quantity[:, above] - high[None, above]]
            inequalities.append(xp.concatenate(sides, axis=1))
            # A gap within the limit's own rounding is none, whatever the tolerance.
            gaps, rounding = quantity[:, equal] - low[None, equal], 4 * np.finfo(low.dtype).eps * np.abs(low[equal])
            equalities.append(xp.where(xp.abs(gaps) <= rounding[None], 0, gaps))
            if kept.any():
                barred.append(~(inequalities[-1][:, np.concatenate([kept[below], kept[above]])] <= 0).all(axis=1))
    outcome = constrained(fun, xp.concatenate(inequalities, axis=1), xp.concatenate(equalities, axis=1), tolerance, xp)
    if not barred:
        return outcome
    skipped = xp.stack(barred).any(axis=0)
    return outcome._replace(fun=xp.where(skipped.reshape((-1,) + (1,) * (fun.ndim - 1)), np.nan, fun), skipped=skipped)


def constrained(
    fun: Array, inequalities: Array | None, equalities: Array | None, tolerance: Scalar, xp: NumPyOrJax = np
) -> Outcome:
    """The outcome with these entries, either of which may be None or have no column. NaN stays NaN."""
    if inequalities is None and equalities is None:
        return Outcome(fun)
    excesses = [inequalities, None if equalities is None else xp.abs(equalities) - tolerance]
    with np.errstate(over="ignore"):
        violation = sum(xp.maximum(excess, 0).sum(axis=1) for excess in excesses if excess is not None)
    tables = (None if table is None or not table.shape[1] else table for table in (inequalities, equalities))
    return Outcome(fun, violation, *tables)


def _per_entry(limits: Limits, quantity: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = max(map(len, limits)) if quantity.shape[1] == 1 else quantity.shape[1]
    if misfits := [len(limit) for limit in limits if len(limit) not in (1, count)]:
        raise ValueError(f"constraints: a constraint has {count} entries, but its limits have {misfits[0]}")
    low, high, kept = (limit * (count if len(limit) == 1 else 1) for limit in limits)
    return np.array(low, quantity.dtype), np.array(high, quantity.dtype), np.array(kept, bool)


def told_outcome(
    count: int,
    values: Numbers,
    constraints: Numbers,
    equalities: Numbers,
    several: bool,
    task: Task,
    xp: NumPyOrJax = np,
    source: str = "tell",
) -> Outcome:
    """The outcome at `count` points, from the numbers that a user hands over."""

    def per_point(name: str, given: Numbers) -> Array:
        given = list(given) if isinstance(given, Iterator | ValuesView) else given
        if name != "values":
            _refuse_booleans(given)
        table = xp.atleast_1d(real_array(given, xp, f"{source}: {name}")).astype(float)
        if count == 1 and table.ndim == 1 and (several or name != "values"):
            return table[None]
        if len(table) != count:
            raise ValueError(f"{source}: got {len(table)} {name} for the {count} points; use NaN for failures")
        return table

    rows = told_rows(values, count, xp, source).astype(float) if task.residuals else None
    fun = (
        objective_values(per_point("values", values), xp, (count,), several)
        if rows is None
        else sum_of_squares(rows, xp)
    )
    inequalities, gaps = (
        None if given is None else constraint_values(per_point(name, given), xp, (count,))
        for name, given in (("constraints", constraints), ("equalities", equalities))
    )
    return with_residuals(constrained(fun, inequalities, gaps, task.tolerance, xp), rows, task.is_fit)
