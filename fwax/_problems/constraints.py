"""Turns every accepted kind of constraint into one number per point: the violation."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwax._base.checks import one_of
from fwax._base.pytrees import Static

# A search that only samples never lands exactly on a surface.
EQUALITY_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Constraint:
    """One constraint as the user gave it: a function, a SciPy constraint object or a SciPy dict."""

    source: Static
    takes_args: bool

    @property
    def is_function(self) -> bool:
        return callable(self.source.value)

    @property
    def is_linear(self) -> bool:
        return hasattr(self.source.value, "A")

    def call(self, x: Any, args: tuple[Any, ...]) -> Any:
        """The constrained quantity at `x`."""
        given = self.source.value
        if self.is_function:
            return given(x, *args) if self.takes_args else given(x)
        if self.is_linear:
            matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
            if np.shape(x) != matrix.shape[1:]:
                raise ValueError(f"constraints: A has shape {matrix.shape}, but x has shape {np.shape(x)}")
            return x @ matrix.T
        return given["fun"](x, *given.get("args", ())) if isinstance(given, dict) else given.fun(x)

    def violation(self, quantity: Any, xp: Any) -> Any:
        """Sum, over the last axis, how far the quantity lies outside its limits. NaN stays NaN."""
        low, high = (np.asarray(limit, float) for limit in self._limits())
        slack = np.where(low == high, EQUALITY_TOLERANCE * np.maximum(1, np.abs(low)), 0)
        low, high = low - slack, high + slack
        with np.errstate(invalid="ignore"):
            excess = xp.where(quantity >= low, 0, low - quantity) + xp.where(quantity <= high, 0, quantity - high)
        return excess.sum(axis=-1)

    def _limits(self) -> tuple[Any, Any]:
        given = self.source.value
        if self.is_function:
            return -np.inf, 0
        if isinstance(given, dict):
            return 0, (0 if given["type"] == "eq" else np.inf)
        return given.lb, given.ub


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """Accept None, one constraint, or a list of them."""
    if constraints is None:
        return ()
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_read_constraint(given) for given in listed)


def _read_constraint(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if callable(given):
        return Constraint(Static(given), _needs_more_than_x(given))
    if isinstance(given, dict) and "fun" in given:
        one_of("constraints: 'type'", given.get("type"), ("eq", "ineq"))
    elif not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise ValueError(
            "constraints must be a function whose every entry is to be at most 0, SciPy's LinearConstraint "
            f"or NonlinearConstraint, or a list of these, not {given!r}"
        )
    return Constraint(Static(given), takes_args=False)


def _needs_more_than_x(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # compiled extensions may have no signature
        pass
    return False
