"""Looks at a function's JAX operations for those that float64 turns into others, and does not merely round better."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

_WRAPPING = frozenset({"mul", "shift_left", "integer_pow", "pow", "reduce_prod", "cumprod", "dot_general"})

with jax.core.eval_context(), core.take_current_trace() as _eager:
    _Eager: Any = type(_eager)
_cached_apart = jax.make_user_context(False)


class OtherFunction(BaseException):
    """Ends a call that float64 has changed. Not an Exception, so that it passes the handlers in the user's code."""


class Watcher(_Eager):
    """While it is JAX's current trace, operations run as usual until one shows another function.

    Attributes:
        saw_jax: Whether any operation has run.
        fresh: By their ids, the call's own key and all that is made from it. No draw from these is fixed.
    """

    def __init__(self) -> None:
        super().__init__()
        self.saw_jax = False
        self.fresh: dict[int, object] = {}
        self._passes_for_eager = False

    def __eq__(self, other: object) -> bool:
        return self is other or (self._passes_for_eager and isinstance(other, _Eager))

    __hash__ = object.__hash__

    @contextlib.contextmanager
    def watching(self, key: object) -> Iterator[None]:
        """`key` is the call's own, or None."""
        self.saw_jax, self.fresh = False, {} if key is None else {id(key): key}
        # flax lets a module change only under the trace that made it. But if the watcher equals that one, `jit`
        # would go past it to the programs that it has cached, so this call gets a cache of its own.
        self._passes_for_eager = "flax" in sys.modules
        with core.set_current_trace(self), _cached_apart(self._passes_for_eager):
            yield

    def process_primitive(self, primitive: core.Primitive, args: Sequence[Any], params: dict[str, Any], /) -> Any:
        self.saw_jax, is_fresh = True, [id(each) in self.fresh for each in args]
        if _draws_from_fixed_key(primitive.name, params, is_fresh):
            raise OtherFunction
        returned = super().process_primitive(primitive, args, params)
        outputs = returned if primitive.multiple_results else [returned]
        if any(is_fresh):
            self.fresh |= {id(each): each for each in outputs}
        elif (primitive.name == "random_seed" and _passes(args, 0, 2**32)) or (
            _passes(outputs, -(2**31), 2**32)
            and (primitive.name in _WRAPPING or any(map(may_wrap, core.jaxprs_in_params(params))))
        ):
            raise OtherFunction
        return returned


def has_fixed_draws(jaxpr: core.Jaxpr, is_fresh: Sequence[bool]) -> bool:
    """Whether it draws 64-bit numbers from a key that does not come from the inputs that are fresh."""
    fresh = {id(variable) for variable, flag in zip(jaxpr.invars, is_fresh, strict=True) if flag}
    for equation in jaxpr.eqns:
        inputs = [id(variable) in fresh for variable in equation.invars]
        if _draws_from_fixed_key(equation.primitive.name, equation.params, inputs):
            return True
        fresh.update(map(id, equation.outvars) if any(inputs) else ())
    return False


def may_wrap(jaxpr: core.Jaxpr) -> bool:
    """Whether it multiplies 64-bit integers or makes a key of one, which 32 bits might not hold."""
    suspects = (each for each in _equations(jaxpr) if each.primitive.name in (*_WRAPPING, "random_seed"))
    return any(_is_wide_integer(each.invars[0].aval) for each in suspects)


def outline(jaxpr: core.Jaxpr) -> list[tuple[str, ...]]:
    """The operations and their constants, to float32's rounding and without their types."""

    def constants(equation: Any) -> Iterator[str]:
        with np.errstate(all="ignore"):
            yield from (str(np.complex64(each.val)) for each in equation.invars if _is_scalar_literal(each))

    kept = (each for each in _equations(jaxpr) if each.primitive.name != "convert_element_type")
    return [(each.primitive.name, *constants(each)) for each in kept]


def calls_back(jaxpr: core.Jaxpr) -> bool:
    """Whether it calls Python as it runs, which is the only way in which compiled code raises."""
    return any(each.primitive.name.endswith("callback") for each in _equations(jaxpr))


def _draws_from_fixed_key(name: str, params: Mapping[str, Any], is_fresh: Sequence[bool]) -> bool:
    if name == "random_gamma" or (name == "random_bits" and params["bit_width"] == 64):
        return not is_fresh[0]
    for inner in core.jaxprs_in_params(params):
        inputs = is_fresh[1:] if name == "cond" else is_fresh
        if has_fixed_draws(inner, inputs if len(inputs) == len(inner.invars) else [any(inputs)] * len(inner.invars)):
            return True
    return False


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_scalar_literal(operand: Any) -> bool:
    return isinstance(operand, core.Literal) and np.ndim(operand.val) == 0


def _is_wide_integer(value: Any) -> bool:
    return str(getattr(value, "dtype", "")) in ("int64", "uint64")


def _passes(values: Sequence[Any], low: int, high: int) -> bool:
    integers = (np.asarray(value) for value in values if _is_wide_integer(value))
    return any(np.any((each < low) | (each >= high)) for each in integers)
