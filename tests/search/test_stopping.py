import signal
import threading

import numpy as np
import pytest
from helpers import BOX, PLANE, QUICK, assert_same_result, compilations, jax_sphere, numpy_sphere

import fwax

pytestmark = pytest.mark.parametrize("fun", [jax_sphere, numpy_sphere])


@pytest.mark.slow
def test_callback_sees_every_generation_and_changes_nothing(fun):
    seen = []
    watched = fwax.minimize(fun, BOX, algorithm="gfwa", budget=2_011, callback=lambda now: seen.append(now) or 7)
    assert [now.nfev for now in seen] == list(range(202, 2_012, 201)) and seen[0].status == fwax.Status.RUNNING
    assert_same_result(watched, fwax.minimize(fun, BOX, algorithm="gfwa", budget=2_011))


@pytest.mark.parametrize("callback", [lambda now: np.bool_(now.nit == 3), lambda now: now.nit == 3 and next(iter(()))])
def test_callback_stops(fun, callback):
    result = fwax.minimize(fun, BOX, algorithm="gfwa", callback=callback)
    assert result.nit == 3 and result.success and "callback" in result.message


def test_max_time(fun):
    result = fwax.minimize(fun, BOX, algorithm="gfwa", budget=2e9, max_time=0.3)
    assert result.status == fwax.Status.TIME and result.success and result.fun == pytest.approx(numpy_sphere(result.x))


def test_ctrl_c_keeps_the_best_so_far(fun):
    fwax.minimize(fun, BOX, algorithm="gfwa", budget=500)
    timer = threading.Timer(1.5, signal.raise_signal, [signal.SIGINT])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        fwax.minimize(fun, BOX, algorithm="gfwa", budget=2e9)
    signal.signal(signal.SIGINT, previous)
    kept = caught.value.fwax_result
    assert kept.status == fwax.Status.INTERRUPTED and kept.fun == pytest.approx(numpy_sphere(kept.x))


def test_maximize_and_target_need_no_new_program(fun):
    fwax.minimize(fun, PLANE, **QUICK)
    with compilations() as compiled:
        near = fwax.minimize(fun, PLANE, target=0.1, **QUICK)
        far = fwax.minimize(fun, PLANE, maximize=True, target=75, **QUICK)
    assert not compiled
    assert near.status == far.status == fwax.Status.TARGET and near.fun <= 0.1 and far.fun >= 75
