"""Names for the docstring examples, and settings for every test."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests compile far more than they run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true")

import jax
import jax.numpy as jnp
import pytest

import fwax


@pytest.fixture(autouse=True)
def _names_in_docstrings(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        domain = fwax.operators.Domain(jnp.full(2, -20.0), jnp.full(2, 20.0))
        doctest_namespace.update(fwax=fwax, jax=jax, jnp=jnp, ops=fwax.operators, key=jax.random.key(0), domain=domain)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
