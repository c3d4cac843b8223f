"""What JAX reports while a run calls the user's functions: compilations, and the errors of its callbacks."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator

import jax

from fwax._base.checks import warn

# Early calls compile for good reasons, so only an unbroken series of this many counts.
_TOO_MANY_ROUNDS = 12


@contextlib.contextmanager
def minding_compilations() -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of calls that have ended. It warns once if every call compiles."""
    compiled, rounds, thread = 0, 0, threading.get_ident()

    def listen(event: str, duration_secs: float, **_: object) -> None:
        nonlocal compiled
        compiled += event.endswith("backend_compile_duration") and threading.get_ident() == thread

    def saw_calls(count: int) -> None:
        nonlocal compiled, rounds
        if rounds < _TOO_MANY_ROUNDS:
            compiled, rounds = 0, rounds + 1 if compiled >= count else 0
            if rounds == _TOO_MANY_ROUNDS:
                warn(
                    "JAX compiles again in every call of the objective, as it does for a scan or loop outside jax.jit. "
                    "That is slow. Pass jit=True to compile the objective and constraints once, or wrap them in jax.jit"
                )

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield saw_calls
    finally:
        with contextlib.suppress(AssertionError, ValueError):  # the user's code may have cleared the listeners
            jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def unlogged_callback_errors() -> Iterator[None]:
    """JAX logs a traceback whenever a check of equinox or diffrax fails, although the error is raised too."""

    def is_other(record: logging.LogRecord) -> bool:
        return not str(record.msg).endswith("_callback failed")

    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(is_other)
    try:
        yield
    finally:
        logger.removeFilter(is_other)
