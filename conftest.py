"""Names for the docstring examples, and settings for every test."""

import atexit
import gc
import importlib.metadata
import os
import shutil
import tempfile
import types

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests compile far more than they run.
_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
_FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # it halves the time, but later versions refuse it
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000)  # tracing makes millions of small objects that stay alive

# Test processes, and those that they start, share what they compile.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="fwax-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

import jax
import jax.numpy as jnp
import pytest

import fwax


def pytest_itemcollected(item):
    """Each of these examples compiles a whole search, and quick tests cover the same code."""
    if item.nodeid.startswith(("fwax/kinds", "fwax/optuna", "fwax/_search", "fwax/_fitting", "fwax/_algorithms")):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _names_in_docstrings(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        domain = fwax.operators.Domain(jnp.full(2, -20.0), jnp.full(2, 20.0))
        doctest_namespace.update(fwax=fwax, jax=jax, jnp=jnp, ops=fwax.operators, key=jax.random.key(0), domain=domain)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def loops_in_blocks(monkeypatch):
    """Loops that are traced from here on take the form that they have on an accelerator."""
    blocks = types.SimpleNamespace(**vars(jax.lax))
    blocks.platform_dependent = lambda *operands, cpu, default: default(*operands)
    monkeypatch.setattr("fwax._base.loops.lax", blocks)
