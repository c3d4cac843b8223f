"""The other tests turn XLA's optimizations off, and would not notice a program on which those stall."""

import pytest
from helpers import start_python

ONE_RUN = """
import os
os.environ["XLA_FLAGS"] = ""
import jax, fwax
for name in ("ifwa-fs", "elite-fwa"):
    fwax.run(jax.random.key(0), fwax.suites.classic(1, 6), name, 100).fun.block_until_ready()
"""


@pytest.mark.slow
def test_one_run_with_counted_masks_in_30_dimensions_compiles():
    process = start_python("-c", ONE_RUN)
    try:
        assert process.wait(timeout=90) == 0
    finally:
        process.kill()
        process.communicate()
