"""Worker processes. loky starts them afresh, since JAX does not survive a fork, and can send them lambdas."""

import contextlib
import functools
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor

import jax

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


def shared_gpu() -> dict[str, str]:
    """The environment in which JAX takes a GPU's memory as it needs it, and not most of it at once."""
    return {"XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")}


def worker_environment(count: int) -> dict[str, str]:
    """That in which `count` processes share the cores, and the devices of this one. The user's own limits stay."""
    threads = {name: str(max(1, usable_cores() // count)) for name in _THREAD_LIMITS if name not in os.environ}
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return threads | shared_gpu() | ({"JAX_PLATFORMS": platforms} if platforms else {})


@contextlib.contextmanager
def process_pool(count: int, environment: dict[str, str] | None = None) -> Iterator[Executor]:
    import loky

    environment = worker_environment(count) | (environment or {})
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
