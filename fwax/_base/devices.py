"""Where, and in what precision, fwax's own steps run when Python drives a search."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import jax


def default_device() -> jax.Device:
    """The device on which new work goes. Unlike `jax.default_backend`, it follows `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> contextlib.AbstractContextManager[object]:
    """JAX claims most of a GPU's memory for the first array that is put there, so work that needs none stays off it."""
    return jax.default_device(_cpu())


@functools.cache
def _cpu() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return jax.local_devices()[0]


def has_float64() -> bool:
    """JAX's present setting."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


class _Thread(threading.local):
    steps: "OwnSteps | None" = None


_thread = _Thread()


class OwnSteps:
    """A scope for this thread alone: the CPU, and the given precision. `users_code` leaves it for a while."""

    def __init__(self, float64: bool) -> None:
        self._float64 = float64

    def __enter__(self) -> None:
        self._outer, self._scopes = _thread.steps, (on_cpu(), jax.enable_x64(self._float64))
        for scope in self._scopes:
            scope.__enter__()
        _thread.steps = self

    def __exit__(self, *_: object) -> None:
        _thread.steps = self._outer
        for scope in self._scopes:
            scope.__exit__(None, None, None)


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """Inside this block, JAX is as the user's own program has set it."""
    if (steps := _thread.steps) is None:
        yield
        return
    steps.__exit__()
    try:
        yield
    finally:
        steps.__enter__()
