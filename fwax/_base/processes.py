"""Worker processes. loky starts them afresh, since JAX does not survive a fork, and can send them lambdas."""

import contextlib
import functools
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "PJRT_NPROC",
)


@functools.cache
def usable_cores() -> int:
    import loky

    return loky.cpu_count()


def shared_cores(count: int) -> dict[str, str]:
    """The environment that keeps `count` processes from each starting a thread per core. The user's own limits stay."""
    return {name: str(max(1, usable_cores() // count)) for name in _THREAD_LIMITS if name not in os.environ}


@contextlib.contextmanager
def process_pool(count: int, environment: dict[str, str] | None = None) -> Iterator[Executor]:
    import loky

    pool = loky.ProcessPoolExecutor(count, initializer=follow_parent, initargs=(os.getpid(),), env=environment)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        if os.getpgid(0) == os.getpid():
            os.killpg(0, signal.SIGKILL)
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)  # not SIG_IGN, which an objective's subprocess would inherit
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
