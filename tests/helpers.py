"""What several test files share."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwax
from fwax import operators as ops

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
BOX = [(-5, 5)] * 5
KEY = jax.random.key(0)
# Tests of what surrounds an algorithm share one that compiles in a moment.
PLANE = [(-5, 5)] * 2
QUICK = {"algorithm": fwax.BBFWA(sparks=10, shrinkage=0.7), "budget": 600}


def reference(name):
    """A file of the reference material, which is not part of the repository."""
    path = Path(os.environ.get("FWAX_SHARED", ROOT.parent / "shared")) / name
    if not path.exists():
        pytest.skip(f"needs the reference material at ../shared/{name}")
    return path


def flax_nnx():
    """flax's nnx uses JAX's private modules, so the newest of each may not work together."""
    return pytest.importorskip("flax.nnx", reason="flax.nnx does not import with this JAX", exc_type=ImportError)


def usually_slow(names, quick):
    """A test's parameters, of which only a few representatives are among the quick tests."""
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


def jax_sphere(x):
    return jnp.sum((x - 1.5) ** 2)


def numpy_sphere(x):
    return float(np.sum((x - 1.5) ** 2))


class Recorded:
    """A Python objective that keeps every point and value."""

    def __init__(self, fun=numpy_sphere):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x, *args):
        value = self.fun(x, *args)
        self.points.append(x)
        self.values.append(value)
        return value


def points(x, values):
    return ops.Points(jnp.asarray(x, float), jnp.asarray(values, float), jnp.ones(len(values), bool))


def box(low, high, dim):
    return ops.Domain(jnp.full(dim, float(low)), jnp.full(dim, float(high)))


def assert_same_result(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles inside the block."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def start_python(*arguments, **options):
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=os.environ | {"PYTHONPATH": path}, **pipes, **options
    )


def run_python(*arguments, **options):
    process = start_python(*arguments, **options)
    output, errors = process.communicate(timeout=400)
    assert process.returncode == 0, errors
    return output
