"""Many independent runs, over every device and host."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from fwax._algorithms.interface.algorithm import Algorithm, run_bytes, task_to_run
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._base.checks import whole_number
from fwax._base.memory import device_memory, require_memory
from fwax._base.meshes import in_users_mesh, is_tracing, mesh_over, on_devices
from fwax._base.programs import jitted
from fwax._base.stream import typed_key
from fwax._base.types import Point, PyTree, Scalar
from fwax._problems.problem import Problem, parts_of
from fwax._problems.task import Task
from fwax._runs.generations import HISTORY_BYTES
from fwax._runs.result import Result, in_users_order
from fwax._runs.run import run_to_end

# On a CPU, runs whose batches together outgrow the cache gain nothing from going together.
_CPU_CACHE_BYTES = 32 * 2**20
# On a CPU, a slice that turns out to need more than this is worth compiling again, with fewer runs.
_CPU_SLICE_BYTES = 256 * 2**20


def run_many(
    key: jax.Array,
    problem: Problem,
    algorithm: Algorithm | str = DEFAULT_ALGORITHM,
    budget: Scalar | None = None,
    runs: int | None = None,
    *,
    x0: Point = None,
    target: Scalar | None = None,
    confirm: int | None = None,
    optima: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    runs_at_once: int | None = None,
) -> Result:
    """`runs` independent runs, shared among devices. Every field of the result has a leading axis of runs.

    Run i is `run` with `jax.random.split(key, runs)[i]`, however the work is divided. After
    `jax.distributed.initialize`, make the same call in every process; each gets all the results.

    Args:
        runs: How many. It must be given.
        devices: By default all devices of all hosts.
        runs_at_once: The most runs that one device holds at a time; the rest follow in slices. By default it
            follows the memory that the compiled program needs. Under `jit` that is unknown, so it then suits only the
            algorithm's own arrays: lower it if the objective needs much memory.

    Example:
        >>> fwax.run_many(jax.random.key(0), fwax.suites.classic(8), "bbfwa", budget=5_000, runs=7).fun.shape
        (7,)
    """
    algorithm, runs = resolve(algorithm), whole_number("runs", runs)
    task = task_to_run(algorithm, problem, budget, target, x0, confirm, optima)
    if len(parts_of(problem).devices) > 1:
        raise ValueError("run_many gives each device whole runs; make the Problem without devices=")
    devices = tuple((parts_of(problem).devices or jax.devices()) if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty; leave it out to use all")
    limit = None if runs_at_once is None else whole_number("runs_at_once", runs_at_once)
    _require_room(runs, runs * (HISTORY_BYTES + (1 + (task.optima or 0)) * task.space.dim * task.space.dtype.itemsize))
    key = typed_key(key)
    in_slices = functools.partial(_in_slices, runs, limit, devices, jax.random.key_impl(key))
    result = on_devices(devices, in_slices, jax.random.key_data(key), problem, algorithm, task)
    if len({device.process_index for device in devices}) > 1:
        result = jax.tree.map(lambda leaf: leaf.addressable_data(0), result)
    return in_users_order(result, task)


def _require_room(runs: int, result_bytes: int) -> None:
    require_memory(result_bytes, f"run_many: the result of {runs:,} runs", "make fewer runs in each call")


def _in_slices(
    runs: int, limit: int | None, devices: tuple[jax.Device, ...], impl: PyTree, *arguments: PyTree
) -> Result:
    """A slice has at most `limit` runs. With None, it has as many as fit, by a guess that the compiler corrects."""
    each, (_, _, algorithm, task) = -(-runs // len(devices)), arguments

    def program_for(at_once: int) -> tuple[PyTree, int]:
        slices = -(-each // max(1, at_once))
        layout = (len(devices), slices, -(-each // slices))
        return jitted(_run_sharded, runs, layout, devices, impl, jax.tree.structure(arguments)), layout[2]

    room, is_cpu = device_memory() // 4, devices[0].platform == "cpu"
    program, at_once = program_for(limit or (_CPU_CACHE_BYTES if is_cpu else room) // run_bytes(algorithm, task))
    with jax.transfer_guard_host_to_device("allow"):  # bounds and settings live on the host by design
        if limit is None and not is_tracing():  # inside the user's jit, it is no program of its own
            memory = program.lower(*arguments).compile().memory_analysis()  # the call below reuses this
            _require_room(runs, memory.output_size_in_bytes)
            needed = memory.temp_size_in_bytes - memory.output_size_in_bytes  # the slices' results lie among those
            if needed > (room := min(room, _CPU_SLICE_BYTES) if is_cpu else room):
                program, _ = program_for(at_once * room // needed)
        return in_users_mesh(program, *arguments)


def _run_sharded(
    runs: int,
    layout: tuple[int, int, int],
    devices: tuple[jax.Device, ...],
    impl: PyTree,
    _structure: PyTree,
    key_data: jax.Array,
    problem: Problem,
    algorithm: Algorithm,
    task: Task,
) -> Result:
    """`layout` is (devices, slices, runs per slice). Spare places repeat a run and are dropped."""
    keys = jax.random.split(jax.random.wrap_key_data(key_data, impl=impl), runs)
    keys = keys[jnp.minimum(jnp.arange(np.prod(layout)), runs - 1)].reshape(-1, layout[2])

    mesh = mesh_over(devices)

    def on_one_device(keys: jax.Array, *shared: PyTree) -> Result:
        result = jax.lax.map(jax.vmap(lambda key: run_to_end(key, *shared)), keys)
        return jax.lax.all_gather(result, mesh.axis_names, tiled=True)

    whole = PartitionSpec()
    result = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(mesh.axis_names), whole, whole, whole),
        out_specs=whole,
        check_vma=False,
    )(keys, problem, algorithm, task)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:runs], result)
