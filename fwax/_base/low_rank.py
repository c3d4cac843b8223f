"""Runs a traced function on arrays of the form W + a bᵀ without forming them, as EGGROLL does (Sarkar and others 2025).

Under `vmap` only a and b differ between sparks, so x W is one large product for them all. An operation with no rule
here gets the whole array, which is slower and gives the same values.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.scipy.linalg import block_diag

from fwax._base.types import PyTree


class LowRank(NamedTuple):
    """`base` plus, for each of `gains`, that number times an outer product. Each axis has a factor (length, rank)."""

    base: jax.Array
    gains: jax.Array
    factors: tuple[jax.Array, ...]


Operand = jax.Array | LowRank


def base_of(array: Operand) -> jax.Array:
    return array.base if isinstance(array, LowRank) else array


def formed(array: Operand) -> jax.Array:
    if not isinstance(array, LowRank):
        return array
    return array.base + _summed(array.gains, _on_own_axes(array.factors))


def evaluate(jaxpr: PyTree, constants: Sequence[PyTree], *inputs: Operand) -> list[jax.Array]:
    """`jax.core.eval_jaxpr`, for inputs of which some are `LowRank`."""
    return [*map(formed, _interpreted(jaxpr, constants, inputs))]


def _interpreted(jaxpr: PyTree, constants: Sequence[PyTree], inputs: Sequence[Operand]) -> list[Operand]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: PyTree) -> PyTree:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        has_low_rank = any(isinstance(each, LowRank) for each in operands)
        rule = _RULES.get(equation.primitive.name, _plain) if has_low_rank else _plain
        outputs = rule(equation, *operands)
        known.update(zip(equation.outvars, outputs if equation.primitive.multiple_results else [outputs], strict=True))
    return [*map(read, jaxpr.outvars)]


def _plain(equation: JaxprEqn, *operands: Operand) -> PyTree:
    with equation.ctx.manager:
        return equation.primitive.bind(*map(formed, operands), **equation.primitive.get_bind_params(equation.params))


def _product(equation: JaxprEqn, left: PyTree, right: PyTree) -> jax.Array:
    """x (W + a bᵀ) = x W + (x a) bᵀ, along any axes and on either side."""
    if isinstance(left, LowRank) and isinstance(right, LowRank):
        left, right = (formed(left), right) if left.base.size < right.base.size else (left, formed(right))
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    on_left, on_right = (len(variable.aval.shape) for variable in equation.invars)  # type: ignore[attr-defined]
    paired, rank = (
        dict(zip((*right_summed, *right_batch), (*left_summed, *left_batch), strict=True)),
        on_left + on_right,
    )
    labels = [*range(on_left)], [paired.get(axis, on_left + axis) for axis in range(on_right)]
    kept = [*left_batch, *(label for label in labels[0] + labels[1] if label not in paired.values())]
    (low, low_labels), (other, other_labels) = sorted(
        zip((left, right), labels, strict=True), key=lambda side: not isinstance(side[0], LowRank)
    )
    terms = [other, other_labels, low.gains, [rank]]
    for factor, label in zip(low.factors, low_labels, strict=True):
        terms += [factor, [label, rank]]
    shared = _plain(equation, base_of(left), base_of(right))
    return shared + jnp.einsum(*terms, kept, precision="highest", preferred_element_type=shared.dtype)


def _gather(equation: JaxprEqn, table: PyTree, indices: jax.Array) -> jax.Array:
    """Each factor is gathered from a table of length 1 along the other axes, whose indices are clipped to 0."""
    numbers, sizes, fill = (equation.params[name] for name in ("dimension_numbers", "slice_sizes", "fill_value"))
    if numbers.operand_batching_dims or (fill is not None and fill == fill):  # only NaN outlasts an addition
        return _plain(equation, table, indices)

    def gathered(factor: jax.Array) -> jax.Array:
        return lax.gather(factor, indices, numbers, [*map(min, sizes, factor.shape)], mode="clip")

    factors = map(jax.vmap(gathered, -1, -1), _on_own_axes(table.factors))
    return _plain(equation, table.base, indices) + _summed(table.gains, [*factors])


def _transpose(equation: JaxprEqn, array: LowRank) -> LowRank:
    factors = tuple(array.factors[axis] for axis in equation.params["permutation"])
    return LowRank(_plain(equation, array.base), array.gains, factors)


def _slice(equation: JaxprEqn, array: LowRank) -> LowRank:
    starts, ends, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    cuts = map(slice, starts, ends, strides or [1] * len(starts))
    factors = tuple(factor[cut] for factor, cut in zip(array.factors, cuts, strict=True))
    return LowRank(_plain(equation, array.base), array.gains, factors)


def _dynamic_slice(equation: JaxprEqn, array: LowRank, *starts: jax.Array) -> LowRank:
    cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    factors = tuple(map(cut, array.factors, starts, equation.params["slice_sizes"]))
    return LowRank(_plain(equation, array.base, *starts), array.gains, factors)


def _squeeze(equation: JaxprEqn, array: LowRank) -> LowRank:
    factors, gains = [*array.factors], array.gains
    for axis in sorted(equation.params["dimensions"], reverse=True):
        gains *= factors.pop(axis)[0]
    return LowRank(_plain(equation, array.base), gains, tuple(factors))


def _concatenate(equation: JaxprEqn, *arrays: PyTree) -> Operand:
    """flax's LSTM joins the matrices of its gates. Their ranks add up."""
    if not all(isinstance(array, LowRank) for array in arrays):
        return _plain(equation, *arrays)
    bases, gains, factors = zip(*arrays, strict=True)
    by_axis = enumerate(zip(*factors, strict=True))
    joined = (
        block_diag(*parts) if axis == equation.params["dimension"] else jnp.hstack(parts) for axis, parts in by_axis
    )
    return LowRank(_plain(equation, *bases), jnp.concatenate(gains), tuple(joined))


def _cast(equation: JaxprEqn, array: LowRank) -> Operand:
    """A cast to whole numbers or to 8 bits is meant to round."""
    dtype = equation.params["new_dtype"]
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize > 1:
        return jax.tree.map(lambda part: part.astype(dtype), array)
    return _plain(equation, array)


def _scale(equation: JaxprEqn, *operands: PyTree) -> Operand:
    """A product with one number, or a division by one."""
    is_reversed = equation.primitive.name == "mul" and isinstance(operands[1], LowRank)
    array, number = operands[::-1] if is_reversed else operands
    if isinstance(number, LowRank) or jnp.ndim(number):
        return _plain(equation, *operands)
    return LowRank(_plain(equation, array.base, number), _plain(equation, array.gains, number), array.factors)


def _call(equation: JaxprEqn, *operands: Operand) -> list[Operand]:
    return _inside(equation.params.get("jaxpr") or equation.params["call_jaxpr"], *operands)


def _scan(equation: JaxprEqn, *operands: PyTree) -> list[jax.Array]:
    """JAX lists first the constants, among them what is carried unchanged, then the carry, and last what is scanned."""
    body = equation.params["jaxpr"]

    def count_unstacked(outer: Sequence[PyTree], inner: Sequence[PyTree]) -> int:
        return sum(len(ours.aval.shape) == len(theirs.shape) for ours, theirs in zip(outer, inner, strict=True))

    carried, whole = count_unstacked(equation.outvars, body.out_avals), count_unstacked(equation.invars, body.in_avals)
    constants, first, stacks = operands[: whole - carried], operands[whole - carried : whole], operands[whole:]

    def step(carry: list[jax.Array], rows: list[PyTree]) -> tuple[list[jax.Array], list[jax.Array]]:
        layers = [
            LowRank(row[0], stack.gains * row[1], stack.factors[1:]) if isinstance(stack, LowRank) else row
            for stack, row in zip(stacks, rows, strict=True)
        ]
        outputs = [*map(formed, _inside(body, *constants, *carry, *layers))]
        return outputs[:carried], outputs[carried:]

    scanned = [(stack.base, stack.factors[0]) if isinstance(stack, LowRank) else stack for stack in stacks]
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, [*map(formed, first)], scanned, **options)
    return last + stacked


def _while(equation: JaxprEqn, *operands: Operand) -> list[jax.Array]:
    test, body, for_test = (equation.params[name] for name in ("cond_jaxpr", "body_jaxpr", "cond_nconsts"))
    constants = for_test + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _inside(test, *operands[:for_test], *carry)[0],
        lambda carry: [*map(formed, _inside(body, *operands[for_test:constants], *carry))],
        [*map(formed, operands[constants:])],
    )


def _inside(function: PyTree, *operands: Operand) -> list[Operand]:
    return _interpreted(getattr(function, "jaxpr", function), getattr(function, "consts", ()), operands)


def _on_own_axes(factors: Sequence[jax.Array]) -> list[jax.Array]:
    axes = range(len(factors))
    return [jnp.expand_dims(factors[axis], [other for other in axes if other != axis]) for axis in axes]


def _summed(gains: jax.Array, factors: Sequence[jax.Array]) -> jax.Array:
    """The sum over the rank, which is the last axis, written out so that it fuses into whatever reads it."""
    terms = (
        functools.reduce(jnp.multiply, [each[..., term] for each in factors], gain) for term, gain in enumerate(gains)
    )
    return functools.reduce(jnp.add, terms)


_RULES: dict[str, Callable[..., PyTree]] = {
    "dot_general": _product,
    "gather": _gather,
    "transpose": _transpose,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "squeeze": _squeeze,
    "concatenate": _concatenate,
    "convert_element_type": _cast,
    "scan": _scan,
    "while": _while,
    **dict.fromkeys(("mul", "div"), _scale),
    **dict.fromkeys(("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"), _call),
}
