import io
import json
import random
import time

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, Recorded, assert_same_result, jax_sphere, numpy_sphere, start_python

import fwax

OPTIONS = {"algorithm": "gfwa", "budget": 1_000}

# It saves all the time, and dies by SIGKILL in the middle of its nth write, or whenever the test kills it.
VICTIM = """
import os, signal, sys, jax.numpy as jnp, numpy as np
from fwax._search.running import loop, watch
watch._SAVE_SECONDS = watch._GLANCE_SECONDS = loop._CHUNK_SECONDS = 0
watch._SAVE_SHARE = 0.9
xp, path, writes = {"jnp": jnp, "np": np}[sys.argv[1]], sys.argv[2], int(sys.argv[3])
def fsync(descriptor, count=[0]):
    count[0] += 1
    if count[0] == 20:
        print("running", flush=True)
    if count[0] == writes:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
from search.test_checkpoints import rugged_run
rugged_run(xp, path)
"""


def rugged_run(xp, checkpoint):
    options = {"algorithm": fwax.GFWA(sparks=9), "budget": 8_000 if xp is jnp else 1_500, "polish": True}
    return fwax.minimize(lambda x: xp.sum(x**2 - 3 * xp.cos(5 * x - 1)), BOX[:4], checkpoint=checkpoint, **options)


@pytest.mark.slow
@pytest.mark.parametrize("xp", ["jnp", "np"])
def test_sigkill_at_any_moment_ends_in_the_same_result(xp, tmp_path):
    path = tmp_path / "run.npz"
    while_writing = start_python("-c", VICTIM, xp, path, 37)
    while_writing.communicate()
    from_outside = start_python("-c", VICTIM, xp, path, 0)
    assert from_outside.stdout.readline() == "running\n"
    time.sleep(random.Random(0).uniform(0, 0.1))
    from_outside.kill()
    from_outside.communicate()
    assert while_writing.returncode == from_outside.returncode == -9
    assert fwax.AskTell.load(path).result.nfev > 0 and not fwax.AskTell.load(path).done
    resumed, unbroken = (rugged_run({"jnp": jnp, "np": np}[xp], file) for file in (path, None))
    assert_same_result(resumed, unbroken)
    assert resumed.compiled == (xp == "jnp")
    assert list(tmp_path.iterdir()) == [path]


def test_a_finished_run_only_checks_its_answer_and_four_other_points(tmp_path):
    fun, options = Recorded(), OPTIONS | {"checkpoint": tmp_path / "new" / "run", "polish": True, "seed": None}
    first = fwax.minimize(fun, BOX, **options)
    assert_same_result(first, fwax.minimize(fun, BOX, **options))
    assert len(fun.values) == first.nfev + 5


@pytest.fixture
def saved(tmp_path):
    fwax.minimize(numpy_sphere, BOX, checkpoint=tmp_path / "run", callback=lambda now: True, **OPTIONS)
    return tmp_path / "run"


def assert_refused(path, message, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        fwax.minimize(**{"fun": numpy_sphere, "bounds": BOX, "checkpoint": path, **OPTIONS, **changes})
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "bbfwa"}, "differs in algorithm"),
        ({"algorithm": fwax.GFWA(sigma=0.3)}, "differs in algorithm"),
        ({"bounds": [(-5, 6)] * 5}, "differs in bounds"),
        ({"budget": 500}, "budget was 1000"),
        ({"seed": 1}, "differs in seed"),
        ({"maximize": True}, "differs in maximize"),
        ({"fun": lambda x: float(np.sum(x**2))}, "another problem"),
        ({"fun": jax_sphere, "jit": True}, "jit=False"),
    ],
)
def test_another_run_is_refused(saved, changes, message):
    assert_refused(saved, message, **changes)


def test_other_data_is_another_problem(tmp_path):
    def closure(centre):
        return lambda x, weights: float(weights @ (x - centre) ** 2)

    fwax.minimize(closure(1.0), BOX, args=(np.ones(5),), checkpoint=tmp_path / "run", **OPTIONS)
    assert_refused(tmp_path / "run", "another problem", fun=closure(2.0), args=(np.ones(5),))
    assert_refused(tmp_path / "run", "another problem", fun=closure(1.0), args=(np.arange(5.0),))


def test_a_harmless_edit_resumes(saved):
    edited = fwax.minimize(lambda x: numpy_sphere(x) + 0, BOX, checkpoint=saved, **OPTIONS)
    assert_same_result(edited, fwax.minimize(numpy_sphere, BOX, **OPTIONS))


def test_damaged_and_foreign_files_are_refused(saved):
    whole, other = saved.read_bytes(), io.BytesIO()
    np.savez(other, weights=np.ones(3))
    middle = whole.index(b"\x93NUMPY", 3_000) + 130
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", whole[:100], whole[:-30], flipped, b"my notes", other.getvalue()):
        saved.write_bytes(content)
        assert_refused(saved, "cut short, damaged or not a fwax checkpoint")


def test_a_newer_format_asks_for_an_upgrade(saved):
    header = json.dumps({"format": "fwax checkpoint", "version": 99}).encode()
    with saved.open("wb") as file:
        np.savez(file, header=np.frombuffer(header, np.uint8))
    assert_refused(saved, "upgrade fwax")
