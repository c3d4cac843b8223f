"""The precision in which a run calls the user's functions.

A search works in float64 even if the user's program does not. That mostly gives the same function, with less
rounding. But a fixed key then draws other numbers, and float32 code may fail. So calls are watched, and from the first
sign of another function they are made in the program's own precision.
"""

import contextlib
import contextvars
import re
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from fwax._base.checks import warn
from fwax._base.conversions import forget_conversions
from fwax._base.surroundings import in_library
from fwax._base.types import Point
from fwax._evaluators.operations import OtherFunction, Watcher

T = TypeVar("T")
# Watching makes JAX's operations some times slower, so of the later calls that use any, ever fewer are watched.
_ALL_WATCHED = 32
_NAMES_A_DTYPE = re.compile(r"\b(float|u?int|complex|f|i)(32|64|128)\b")


class Precision:
    """One run's choice. A copy goes to each worker process, and decides there in the same way.

    Attributes:
        is_raised: The search is in float64, and the user's program is not.
        is_lowered: The functions have turned out to need the program's own precision.
        has_unwatched: Some values come from calls in float64 that were not watched.
        calls_with_jax: How many calls are known to have used JAX.
    """

    def __init__(self, is_raised: bool = False) -> None:
        self.is_raised, self.is_lowered, self.has_unwatched, self.calls_with_jax = is_raised, False, False, 0
        self._raised_in_both: set[str] = set()
        self._watchers: dict[int, Watcher] = {}
        self._standing: Watcher | None = None
        self._beneath: Any = None  # the trace that the standing watcher has replaced

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_watchers": {}, "_standing": None, "_beneath": None}

    @property
    def is_in_doubt(self) -> bool:
        return self.is_raised and not self.is_lowered

    def resume(self, was_lowered: bool | None) -> None:
        """Go on from a saved run. None stands for one that did not watch its calls."""
        self.has_unwatched = was_lowered is None
        if was_lowered:
            self.lower()

    def lower(self) -> None:
        if self.is_in_doubt:
            self.is_lowered = True
            forget_conversions()

    @contextlib.contextmanager
    def own(self) -> Iterator[None]:
        """The precision of the user's program."""
        if not (self.is_raised and jax.config.jax_enable_x64):  # type: ignore[attr-defined]
            yield
            return
        forget_conversions()
        try:
            with jax.enable_x64(False):
                yield
        finally:
            forget_conversions()

    @contextlib.contextmanager
    def watching_series(self) -> Iterator[Watcher | None]:
        """Until a run is seen to use JAX, one watcher stands over many calls, which is quicker.

        The calls must have no key and be in this thread, and the series must end once the watcher `saw_jax`.
        """
        if not self.is_in_doubt or self.calls_with_jax:
            yield None
            return
        with core.take_current_trace() as self._beneath:
            pass
        self._standing = watcher = self._watcher()
        try:
            with watcher.watching(None):
                yield watcher
        finally:
            self._standing, self.calls_with_jax = None, self.calls_with_jax + watcher.saw_jax

    def call(self, function: Callable[..., T], point: Point, spare: Point, rest: tuple[object, ...], key: object) -> T:
        """`function(point, *rest)`. If float64 changes it, it is called again, at `spare`, a copy of the point.

        Args:
            key: The fresh key among `rest`, or None.
        """
        if self.is_lowered:
            with jax.enable_x64(False), self._unwatched():
                return function(point, *rest)
        try:
            return function(point, *rest) if self._standing else self._watched(function, point, rest, key)
        except OtherFunction:
            failure = None
        except Exception as error:
            if type(error).__name__ in self._raised_in_both or not self._may_be_due_to_float64(error):
                raise
            failure = type(error)
        return self._call_again(function, spare, rest, failure)

    def _watched(self, function: Callable[..., T], point: Point, rest: tuple[object, ...], key: object) -> T:
        count = self.calls_with_jax
        if count > _ALL_WATCHED and count & (count - 1):
            self.calls_with_jax, self.has_unwatched = count + 1, True
            return function(point, *rest)
        watcher = self._watcher()
        try:
            with watcher.watching(key):
                return function(point, *rest)
        finally:
            self.calls_with_jax += watcher.saw_jax

    def _unwatched(self) -> contextlib.AbstractContextManager[object]:
        return core.set_current_trace(self._beneath) if self._standing else contextlib.nullcontext()

    def _watcher(self) -> Watcher:
        if (watcher := self._watchers.get(thread := threading.get_ident())) is None:
            watcher = self._watchers[thread] = Watcher()
        return watcher

    def _call_again(
        self, function: Callable[..., T], point: Point, rest: tuple[object, ...], failure: type | None
    ) -> T:
        if failure is None and self.has_unwatched and not self.is_lowered:
            warn(
                "the objective or a constraint draws from a fixed JAX key, or overflows an integer, and so is another "
                "function in float64. It is called in float32 from here on, but earlier values may be wrong. Pass "
                'dtype="float32" and start again'
            )
        fails_alike = False
        try:
            with self.own(), self._unwatched():
                return function(point, *rest)
        except Exception as error:
            fails_alike = type(error) is failure
            self._raised_in_both.update([type(error).__name__] * fails_alike)
            raise
        finally:
            if not fails_alike:
                self.lower()

    def _may_be_due_to_float64(self, error: Exception) -> bool:
        """An error that the user's code raises itself, or that compiled code raises as it runs, is a real failure."""
        if (self.calls_with_jax or (self._standing and self._standing.saw_jax)) and _NAMES_A_DTYPE.search(str(error)):
            return True
        return not isinstance(error, RuntimeError | jax.errors.TracerArrayConversionError) and comes_from_jax(error)


def comes_from_jax(error: BaseException) -> bool:
    """Whether it has passed through JAX, or through a library that is built on it."""
    modules = (frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__))
    was_filtered = "JAX has removed" in f"{getattr(error, '__notes__', '')}{error.__cause__}"
    is_runtime = any(isinstance(each, jax.errors.JaxRuntimeError) for each in (error, error.__context__))
    return was_filtered or is_runtime or any(map(_is_jax_library, modules))


def _is_jax_library(names: dict[str, object]) -> bool:
    module = str(names.get("__name__"))
    package = module.partition(".")[0]
    return package == "jax" or (package != "fwax" and in_library(module) and ("jax" in names or "jnp" in names))


_of_this_run: contextvars.ContextVar[Precision | None] = contextvars.ContextVar("precision", default=None)


def run_precision() -> Precision:
    """The choice of the run that this thread is in."""
    return _of_this_run.get() or Precision()


def in_own_precision(callback: Callable[[T], object] | None) -> Callable[[T], object] | None:
    """A callback is a part of the user's program, and may well call the objective."""

    def call(result: T) -> object:
        with run_precision().own():
            return callback and callback(result)

    return call if callable(callback) else callback


def calling_precision(search_dtype: np.dtype) -> str:
    return "float32" if run_precision().is_lowered else search_dtype.name


@contextlib.contextmanager
def search_precision(wants_float64: bool) -> Iterator[None]:
    """The scope of one run, which may itself be inside the objective of another."""
    is_narrow = not jax.config.jax_enable_x64 or run_precision().is_in_doubt  # type: ignore[attr-defined]
    is_raised = wants_float64 and is_narrow
    with contextlib.ExitStack() as scope:
        with core.take_current_trace() as trace:
            is_watched = isinstance(trace, Watcher)
        if is_watched:
            scope.enter_context(jax.core.eval_context())
        if is_narrow:
            scope.enter_context(jax.enable_x64(is_raised))
        if is_raised:
            forget_conversions()
            scope.callback(forget_conversions)
        scope.callback(_of_this_run.reset, _of_this_run.set(Precision(is_raised)))
        yield
