"""Calls a problem's functions in JAX, on a batch of positions."""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from fwax._base import low_rank
from fwax._base.branches import in_any_run
from fwax._base.meshes import mesh_over, on_devices, past_the_border
from fwax._base.programs import bounded_jit
from fwax._base.seeded import Layers
from fwax._base.types import Point, PyTree
from fwax._problems.constraints import Constraint, constraint_values, judged
from fwax._problems.outcomes import Outcome, objective_values, value_and_aux
from fwax._problems.problem import Problem, parts_of
from fwax._problems.residuals import Form, arrays_in, raveled, sum_of_squares, with_residuals

T = TypeVar("T")


def problem_jit(function: Callable[..., T], unoptimised: bool = False) -> Callable[..., T]:
    """`bounded_jit` for a function that takes a Problem. It runs on that problem's devices, if it names any."""
    program = bounded_jit(function, unoptimised)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> T:
        problem = next(argument for argument in arguments if isinstance(argument, Problem))
        return on_devices(parts_of(problem).devices, program, *arguments)

    return call


def traced_outcome(problem: Problem, x: jax.Array, keys: jax.Array | None, several: bool = False) -> Outcome:
    """Evaluate the positions `x` (n, D). For a stochastic objective, `keys` is one key, or has one per point."""
    devices = parts_of(problem).devices
    if len(devices) < 2:
        return on_this_device(problem, x, keys, several)
    mesh = mesh_over(devices)
    padded = np.arange(-(-len(x) // mesh.size) * mesh.size) % len(x)
    split, is_one_key = PartitionSpec(mesh.axis_names), keys is None or not keys.ndim
    outcome = jax.shard_map(
        functools.partial(on_this_device, several=several),
        mesh=mesh,
        in_specs=(PartitionSpec(), split, PartitionSpec() if is_one_key else split),
        out_specs=split,
        check_vma=False,
    )(problem, x[padded], keys if is_one_key else keys[padded])  # type: ignore[index]
    return outcome.take(slice(len(x)))


def traced_aux(problem: Problem, x: jax.Array, key: jax.Array | None) -> PyTree:
    """The objective's second return at one position."""
    task = parts_of(problem).task
    point = task.space.decode(x[None] if problem.batched else x)
    with _full_products():
        returned = problem.fun(point, *problem.args, *([key] * task.stochastic))
    aux = value_and_aux(returned)[1]
    return jax.tree.map(lambda leaf: leaf[0] if jnp.shape(leaf)[:1] == (1,) else leaf, aux) if problem.batched else aux


def traced_form(problem: Problem) -> Form:
    """The form of a fit's residuals."""
    space, forms = parts_of(problem).task.space, []

    def call(x: jax.Array) -> None:
        returned = problem.fun(space.decode(x), *problem.args)
        returned = value_and_aux(returned)[0] if problem.has_aux else returned
        forms.append(raveled(arrays_in(returned, jnp), jnp, x.shape[:-1])[1])

    jax.eval_shape(call, jax.ShapeDtypeStruct((2,) * problem.batched + (space.dim,), space.dtype))
    return forms[0]


def on_this_device(
    problem: Problem, x: jax.Array, keys: jax.Array | None, several: bool, layers: Layers | None = None
) -> Outcome:
    """`traced_outcome`, with no regard to the problem's devices. With `layers`, `x` has the indices of its points."""

    def of_all(keys: jax.Array | None) -> Outcome:
        return _traced(problem, x, keys, several) if layers is None else one_by_one(keys)

    def one_by_one(keys: jax.Array | None) -> Outcome:
        def of_one(row: jax.Array, key: jax.Array | None) -> Outcome:
            return _traced(problem, row[None] if layers is None else layers(row), key, several).take(0)

        return jax.vmap(of_one, (0, 0 if keys is not None and keys.ndim else None))(x, keys)

    if keys is None or not keys.ndim or not parts_of(problem).task.shares_key:
        return of_all(keys)
    # With one key, a minibatch is drawn once for all points. Only the repeats of a noisy run have keys of their own.
    together, apart = functools.partial(of_all, keys[0]), functools.partial(one_by_one, keys)
    words = jax.random.key_data(keys)
    return together() if len(x) == 1 else jax.lax.cond(in_any_run(jnp.any(words != words[:1])), apart, together)


def _traced(problem: Problem, x: jax.Array | list[low_rank.Operand], keys: jax.Array | None, several: bool) -> Outcome:
    """Trace the user's functions, and go on with copies of the NumPy arrays that they close over.

    JAX remembers an array's converted form for as long as a program holds it, whatever the precision. After a
    float64 `minimize`, the user's own float32 call of the same function would fail.

    A list is the layers of one position. If they are a noisy network's, its products are rounded as in inference.
    """
    is_layered = isinstance(x, list)
    arrays, rest = x if isinstance(x, list) else [x], jax.tree.leaves(keys)
    task = parts_of(problem).task
    with contextlib.nullcontext() if is_layered and (task.noisy or task.stochastic) else _full_products():
        call = jax.make_jaxpr(functools.partial(_call, problem, several), return_shape=True)
        traced, layout = call([*map(low_rank.base_of, arrays)] if is_layered else x, keys)
    constants = [past_the_border(value) if isinstance(value, jax.Array) else np.array(value) for value in traced.consts]
    evaluate = low_rank.evaluate if is_layered else jax.core.eval_jaxpr
    return jax.tree.unflatten(jax.tree.structure(layout), evaluate(traced.jaxpr, constants, *arrays, *rest))


def _full_products() -> contextlib.AbstractContextManager[None]:
    """Products keep all their digits, unless the user has set JAX's `default_matmul_precision`.

    A product with one point's vector is exact to rounding on any device. For a batch it becomes a product of matrices,
    whose inputs a GPU would round to TF32 and a TPU to bfloat16.
    """
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")


def _call(problem: Problem, several: bool, given: jax.Array | list[jax.Array], keys: jax.Array | None) -> Outcome:
    task, constraints, _ = parts_of(problem)
    x = jnp.zeros((1, 0), task.space.dtype) if isinstance(given, list) else given

    def decode(x: jax.Array) -> Point:
        return task.space.assembled(given) if isinstance(given, list) else task.space.decode(x)

    # Each function decodes inside its own vmap, which would otherwise sort the keys of a dict.
    def objective(x: jax.Array, key: jax.Array | None) -> jax.Array:
        returned = problem.fun(decode(x), *problem.args, *([key] if task.stochastic else []))
        returned = value_and_aux(returned)[0] if problem.has_aux else returned
        if task.residuals:
            return jnp.asarray(raveled(arrays_in(returned, jnp), jnp, x.shape[:-1])[0], x.dtype)
        return objective_values(returned, jnp, x.shape[:-1], several).astype(x.dtype)

    def quantity(constraint: Constraint, x: jax.Array) -> jax.Array:
        returned = constraint.quantity(decode(x), problem.args, jnp)
        return constraint_values(returned, jnp, x.shape[:-1]).astype(x.dtype)

    def quantities(constraint: Constraint) -> jax.Array:
        function = functools.partial(quantity, constraint)
        return function(x) if problem.batched and constraint.takes_batch else jax.vmap(function)(x)

    has_many_keys = keys is not None and keys.ndim > 0
    if problem.batched:
        values = objective(x, keys[0] if keys is not None and has_many_keys else keys)
    else:
        values = jax.vmap(objective, (0, 0 if has_many_keys else None))(x, keys)
    tolerance = jnp.asarray(task.tolerance, x.dtype)
    fun = sum_of_squares(values, jnp) if task.residuals else values
    outcome = judged(fun, [(each.limits, quantities(each)) for each in constraints], tolerance, jnp)
    return with_residuals(outcome, values, task.is_fit)
