"""The real TPU and GPU compilers, through benchmarks/accelerators.py. Run these with -n 0 -m slow."""

import importlib.util
import os
import subprocess
import sys

import pytest
from helpers import ROOT

import fwax

pytestmark = pytest.mark.slow
KERNELS_OF_A_BLOCK = 3  # those that run once in a block of generations, to test for the end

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
    [(_, million_cycles, *_)] = table("tpu", "gfwa")
    assert 0.1 < million_cycles <= 0.7
    assert [case for case, _ in table("matrix", *SAMPLE)] == [entry.partition(":")[0] for entry in SAMPLE]
    *values, update = sorted(numbers for _, numbers in table("traffic"))
    assert update == 10**6 and 1_024 <= sum(values) < 10_000


needs_gpu_compiler = needs("jax_cuda12_plugin", "jax-cuda12-plugin")


@needs_gpu_compiler
def test_on_a_gpu_the_papers_algorithms_wait_only_to_test_for_the_end():
    rows = {name: costs for name, *costs in table("gpu", *sorted({*fwax.ALGORITHMS} - {"shaped"}))}
    assert {name for name, (_, waits, library_calls, *_) in rows.items() if (waits, library_calls) != (1, 0)} == set()
    assert all(5 < rows[name][0] <= 22 + KERNELS_OF_A_BLOCK for name in ("gfwa", "gpu-fwa"))


@needs_gpu_compiler
def test_on_a_gpu_the_default_has_few_kernels():
    [(_, kernels, waits, library_calls, *_)] = table("default", "shaped:8")
    assert 50 < kernels <= 150 and waits <= 3 and library_calls == 0
    [(_, kernels, waits, library_calls, *_)] = table("gpu", "shaped")
    assert 30 < kernels <= 80 and (waits, library_calls) == (1, 0)


@needs_gpu_compiler
@pytest.mark.parametrize("problem", ["", "+constraints", "+equalities", "+noise", "+residuals"])
def test_on_a_gpu_the_default_calls_no_library(problem):
    [(_, kernels, _, library_calls, *_)] = table("default", f"shaped{problem}:32")
    assert kernels > 50 and library_calls == 0


@needs_gpu_compiler
def test_on_a_gpu_a_million_fits_call_no_library_and_need_little_memory():
    [(_, kernels, waits, library_calls, mebibytes, *_)] = table("fit")
    assert 50 < kernels <= 300 and waits <= 3 and library_calls == 0 and 200 < mebibytes < 2_048
