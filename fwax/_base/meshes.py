"""Lets fwax's programs run inside a user's mesh or `shard_map`, and on devices of their own.

An algorithm is written for one run on one device. JAX's checks of how values are spread over a mesh would have
every branch and loop in it, users' variants too, say so. Instead the whole program is typed once, at its border.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from fwax._base.types import PyTree

T = TypeVar("T")


def in_users_mesh(function: Callable[..., T], *arguments: PyTree) -> T:
    leaves = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    types = [jax.typeof(leaf) for leaf in leaves]
    mesh = next((each.sharding.mesh for each in types if not each.sharding.mesh.empty), None)
    mesh = jax.sharding.get_abstract_mesh() if mesh is None or not jax.sharding.get_abstract_mesh().empty else mesh
    if mesh.manual_axes and jax.config.values.get("check_vma"):
        return _varying_as_its_inputs(mesh, function, arguments)
    is_spread = any(
        isinstance(leaf, jax.core.Tracer) or any(t.sharding.spec) for leaf, t in zip(leaves, types, strict=True)
    )
    if mesh.explicit_axes and is_spread:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)
    return function(*arguments)


def _varying_as_its_inputs(mesh: AbstractMesh, function: Callable[..., T], arguments: PyTree) -> T:
    def untyped(leaf: PyTree) -> PyTree:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf

    def trace() -> None:
        traces.append(jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(untyped, arguments)))

    # Only `shard_map` can turn the checks off. So one like the user's is entered, just to trace the function there.
    traces, manual = list[PyTree](), frozenset(mesh.manual_axes)
    with jax.sharding.use_abstract_mesh(mesh.update_axis_types(dict.fromkeys(manual, AxisType.Auto))):
        jax.eval_shape(jax.shard_map(trace, in_specs=(), out_specs=None, axis_names=manual, check_vma=False))
    ((traced, layout),) = traces
    outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(arguments))
    axes = frozenset().union(*map(_varying_axes, [*jax.tree.leaves(arguments), *traced.consts]))
    outputs = [jax.lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying") for leaf in outputs]
    return jax.tree.unflatten(jax.tree.structure(layout), outputs)


def past_the_border(value: jax.Array) -> jax.Array:
    """A value that the objective closes over, typed as all else is inside the program."""
    if jax.config.values.get("check_vma") or not _varying_axes(value):
        return value
    identity = jax.make_jaxpr(jax.jit(jax.numpy.copy))(jax.ShapeDtypeStruct(value.shape, value.dtype))
    return jax.core.eval_jaxpr(identity.jaxpr, identity.consts, value)[0]


def _varying_axes(leaf: PyTree) -> frozenset[str]:
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def mesh_over(devices: Sequence[jax.Device]) -> Mesh | AbstractMesh:
    """A mesh to share work over, by all its axes. Inside a user's own, only that one will do."""
    theirs = jax.sharding.get_abstract_mesh()
    if theirs.empty:
        return Mesh(np.array(devices), ("work",))
    if theirs.size != len(devices) or theirs.manual_axes:
        raise ValueError(
            f"devices: inside jit or shard_map with a mesh, fwax can only use that mesh's {theirs.size} devices, and "
            "only outside shard_map; leave out devices=, and vmap fwax.run"
        )
    return theirs


def on_devices(devices: Sequence[jax.Device], function: Callable[..., T], *arguments: PyTree) -> T:
    """Call `function` with its arguments on these devices, wherever they were and whichever mesh is set."""
    if not devices or is_tracing():
        return function(*arguments)
    theirs = jax.sharding.get_mesh()
    with jax.set_mesh(None) if not theirs.empty else contextlib.nullcontext():
        whole = devices[0] if len(devices) == 1 else NamedSharding(mesh_over(devices), PartitionSpec())
        # NumPy inputs count as the same on every host.
        is_local = all(device.process_index == jax.process_index() for device in devices)
        result = function(*(jax.device_put(arguments, whole) if is_local else jax.device_get(arguments)))
    if theirs.empty or not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result)):
        return result
    return jax.device_put(result, NamedSharding(theirs, PartitionSpec()))


def is_tracing() -> bool:
    with jax.core.eval_context():
        eager = get_opaque_trace_state()
    return get_opaque_trace_state() != eager
