"""XLA's TPU and GPU compilers on a machine that has neither device, and what their programs contain."""

import contextlib
import multiprocessing
import os
import re
import time
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# Without the first, the TPU library asks a cloud's metadata service where it is.
_ENVIRONMENT = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
}
# NVIDIA's figures for the A100 with 80 GB, under the names of XLA's GpuDeviceInfoProto.
_A100 = {
    "cuda_compute_capability": "{major: 8}",
    "clock_rate_ghz": 1.41,
    "core_count": 108,
    "fpus_per_core": 64,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
}
_KERNELS = {"fusion", "custom-call", "sort", "copy"}
_LIBRARIES = re.compile(r'custom_call_target="[^"]*(solver|triangular|getrf|lu_pivots)', re.IGNORECASE)
_CALLERS = {"while", "conditional", "call"}


class Program(NamedTuple):
    """docs/accelerators.md says what these mean."""

    seconds: float
    mebibytes: float
    kernels: int
    waits: int
    library_calls: int
    cycles: int


def chips(platform):
    """Four TPU v5e chips, or one A100. They can be compiled for, but run nothing."""
    os.environ.update(_ENVIRONMENT)
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{fields}}}'
    return topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target).devices


def compile_runs(one_run, devices, runs=None):
    """Compile `one_run(key)`: alone, or as so many runs in a `vmap`, which the devices share."""

    def from_seed(seed):
        return one_run(jax.random.key(seed))

    spread = jax.P("chips") if len(devices) > 1 else jax.P()
    sharding = jax.NamedSharding(jax.sharding.Mesh(devices, "chips"), spread)
    seeds = jax.ShapeDtypeStruct((runs,) if runs else (), np.int32, sharding=sharding)
    start = time.process_time()
    compiled = jax.jit(jax.vmap(from_seed) if runs else from_seed).lower(seeds).compile()
    seconds = time.process_time() - start
    return Program(seconds, compiled.memory_analysis().temp_size_in_bytes / 2**20, *loop_costs(compiled.as_text()))


def loop_costs(text):
    """The kernels, waits, library calls and estimated cycles of the loops in a compiled program's text."""
    computations = _computations(text)
    kernels = waits = library_calls = cycles = 0
    pending, reached = [("ENTRY", False)], set()
    while pending:
        name, in_loop = pending.pop()
        for operation, rest in computations[name]:
            if operation == "while":
                waits += "known_trip_count" not in rest
            if in_loop:
                waits += operation == "conditional"
                kernels += operation in _KERNELS
                library_calls += bool(_LIBRARIES.search(rest))
                cycles += sum(int(count) for count in re.findall(r'estimated_cycles":"(\d+)', rest))
            if operation in _CALLERS:
                callees = set(re.findall(r"%([\w.-]+)", rest)).intersection(computations) - reached
                reached |= callees
                pending += [(callee, in_loop or operation == "while") for callee in callees]
    return kernels, waits, library_calls, cycles


def _computations(text):
    """For each computation, its instructions as pairs of an operation and all that follows that."""
    found, instructions = {}, []
    for line in text.splitlines():
        if header := re.match(r"%?(ENTRY|[\w.-]+) .*\{$", line):
            instructions = found[header[1]] = []
        elif instruction := re.match(r" .*? = .*?[)\]}] ([a-z-]+)\((.*)", line):
            instructions.append(instruction.groups())
    return found


@contextlib.contextmanager
def compiler_process(patience):
    """Gives `call(function, *arguments)`, which works in another process and returns None after `patience` seconds.

    A compiler that has stalled cannot be interrupted, and only one process at a time may load the TPU library.
    """
    os.environ.update(_ENVIRONMENT)
    spawn = multiprocessing.get_context("spawn")
    pool = spawn.Pool(1)

    def call(function, *arguments):
        nonlocal pool
        try:
            return pool.apply_async(function, arguments).get(patience)
        except multiprocessing.TimeoutError:
            pool.terminate()
            pool = spawn.Pool(1)
            return None

    try:
        yield call
        pool.close()  # the TPU library reports being terminated as a crash
        pool.join()
    finally:
        pool.terminate()
