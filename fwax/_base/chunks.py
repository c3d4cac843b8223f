"""Work on many rows that is done a few rows at a time, each device taking its own share."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, subjaxprs
from jax.sharding import PartitionSpec

from fwax._base.meshes import mesh_over
from fwax._base.types import PyTree

Devices = Sequence[jax.Device]


def map_in_chunks(function: Callable[[jax.Array], PyTree], count: int, at_once: int, devices: Devices) -> PyTree:
    """`function(arange(count))`, for a function that returns small tables with a row per index."""

    def on_one_device(indices: jax.Array) -> PyTree:
        indices = jnp.minimum(indices, count - 1)
        if len(indices) == 1:
            return function(indices[0])
        return jax.tree.map(lambda table: lax.collapse(table, 0, 2), lax.map(function, indices))

    def gathered(tables: PyTree, axes: tuple[str, ...]) -> PyTree:
        return lax.all_gather(tables, axes, tiled=True)

    return jax.tree.map(lambda table: table[:count], _shared_out(on_one_device, gathered, count, at_once, devices))


def sum_in_chunks(
    weighted_sum: Callable[[jax.Array, jax.Array], jax.Array], weights: jax.Array, at_once: int, devices: Devices
) -> jax.Array:
    """`weighted_sum(weights, arange(len(weights)))`, for a function that sums a weighted row for each index."""
    count = len(weights)

    def part(indices: jax.Array) -> jax.Array:
        return weighted_sum(jnp.where(indices < count, entries(weights, indices), 0), jnp.minimum(indices, count - 1))

    def on_one_device(indices: jax.Array) -> jax.Array:
        if len(indices) == 1:
            return part(indices[0])
        nothing = jnp.zeros_like(jax.eval_shape(part, indices[0]))
        return lax.scan(lambda total, chunk: (total + part(chunk), None), nothing, indices)[0]

    return _shared_out(on_one_device, lax.psum, count, at_once, devices)


def widest_row(function: Callable[[jax.Array], PyTree]) -> int:
    """The size, for one index, of the largest array that `function` makes from some indices."""
    many = 2**20  # so many that the arrays which they share count for nothing

    def largest(jaxpr: Jaxpr) -> int:
        sizes = [getattr(output.aval, "size", 0) for equation in jaxpr.eqns for output in equation.outvars]
        return max([many, *sizes, *map(largest, subjaxprs(jaxpr))])

    return largest(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((many,), np.int32)).jaxpr) // many


def entries(table: jax.Array, indices: jax.Array) -> jax.Array:
    """`table[indices]` for a chunk's work. On a device of a mesh, JAX refuses that form if it closes over the table."""
    if indices.ndim:
        return jax.vmap(functools.partial(entries, table))(indices)
    return lax.dynamic_index_in_dim(table, indices, keepdims=False, allow_negative_indices=False)


def _shared_out(
    work: Callable[[jax.Array], PyTree], join: Callable[..., PyTree], count: int, at_once: int, devices: Devices
) -> PyTree:
    """`work` gets a row of indices for each of a device's chunks. Those that pad the last ones are `count` or more."""
    each = math.ceil(count / max(1, len(devices)))
    chunks = math.ceil(each / at_once)
    size = math.ceil(each / chunks)
    indices = jnp.arange(chunks * size, dtype=np.int32).reshape(chunks, size)
    if len(devices) < 2:
        return work(indices)
    mesh = mesh_over(devices)

    def on_each_device() -> PyTree:
        return join(work(indices + lax.axis_index(mesh.axis_names) * indices.size), mesh.axis_names)

    return jax.shard_map(on_each_device, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False)()
