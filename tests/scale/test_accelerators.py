"""The real TPU and GPU compilers, through benchmarks/accelerators.py. Run these with -n 0 -m slow."""

import importlib.util
import os
import subprocess
import sys

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow

# Every way of running, for the default and for some unlike algorithms.
SAMPLE = ["shaped:vmap", "shaped:optimizer", "shaped+constraints:sharded", "shaped+integers:vmap"]
SAMPLE += ["shaped+noise:vmap", "shaped+residuals:alone"]
SAMPLE += ["gpu-fwa:sharded", "fwa:optimizer", "elite-fwa:vmap", "mofoa:alone"]


def needs(module, package):
    return pytest.mark.skipif(importlib.util.find_spec(module) is None, reason=f"needs the compiler in {package}")


def table(*arguments):
    """Rows of a label and numbers. The compilers run at their usual settings, not at the tests' hasty ones."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"PYTHONPATH": str(ROOT), "TPU_SKIP_MDS_QUERY": "1"}
    command = [sys.executable, ROOT / "benchmarks" / "accelerators.py", *arguments]
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    print(process.stdout)
    assert process.returncode == 0, process.stderr
    rows = [line.replace("|", " ").split() for line in process.stdout.splitlines() if line.startswith("| ")]
    return [(label, *map(float, cells)) for label, *cells in rows[1:]]


@needs("libtpu", "jax[tpu]")
def test_the_tpu_compiler_answers_and_finds_gfwa_cheap():
    """One test, because only one process at a time can load the TPU library."""
    [(_, million_cycles, _)] = table("tpu", "gfwa")
    assert 0.1 < million_cycles <= 0.7
    assert [case for case, _ in table("matrix", *SAMPLE)] == [entry.partition(":")[0] for entry in SAMPLE]
    *values, update = sorted(numbers for _, numbers in table("traffic"))
    assert update == 10**6 and 1_024 <= sum(values) < 10_000


@needs("jax_cuda12_plugin", "jax-cuda12-plugin")
def test_a_gpu_gets_few_kernels_and_one_wait():
    gfwa, gpu_fwa = table("gpu", "gfwa", "gpu-fwa")
    for _, kernels, waits, _ in (gfwa, gpu_fwa):
        assert 5 < kernels <= 22 and waits == 1
