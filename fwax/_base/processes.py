"""Worker processes. loky starts them afresh, since JAX does not survive a fork, and can send them lambdas."""

import contextlib
import functools
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any


@functools.cache
def usable_cores() -> int:
    import loky

    return loky.cpu_count()


@contextlib.contextmanager
def process_pool(count: int, environment: dict[str, str] | None = None) -> Iterator[Any]:
    import loky

    pool = loky.ProcessPoolExecutor(count, initializer=_serve, initargs=(os.getpid(),), env=environment)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)  # not SIG_IGN, which an objective's subprocess would inherit
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
