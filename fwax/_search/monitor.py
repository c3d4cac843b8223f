"""Watches a run from outside: the clock, the callback, the progress bar and the checkpoint."""

import importlib.util
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fwax._base.checks import real_number
from fwax._runs.result import Result, Status
from fwax._search.walk import Walk

_GLANCE_SECONDS = 0.1
_SAVE_SECONDS = 1.0
# A slow disk stretches the interval, so that saving takes at most this share of the time.
_SAVE_SHARE = 0.05


def progress_bar(total: int, wanted: bool | None, unit: str, initial: int = 0) -> Any:
    """A tqdm bar, or None. Unless `wanted` decides, it shows on a terminal or in a notebook, after a moment."""
    notebook = "ipykernel" in sys.modules
    if not (notebook or (sys.stderr is not None and sys.stderr.isatty()) if wanted is None else wanted):
        return None
    import tqdm

    style = importlib.import_module("tqdm.notebook") if notebook and importlib.util.find_spec("ipywidgets") else tqdm
    delay, leave = (0, True) if wanted else (2, False)
    return style.tqdm(total=total, initial=initial, unit=unit, unit_scale=total >= 10_000, delay=delay, leave=leave)


class Monitor:
    """Attributes:
    due: The time by which `check` wants to be called again.
    stop: Why the run is to end early, if it is.
    """

    def __init__(
        self,
        max_time: float | None,
        callback: Callable[[Result], Any] | None,
        legs: Callable[[], Sequence[Walk]],
        result: Callable[[], Result],
        save: Callable[[], None] | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of one result, not {callback!r}")
        now = time.monotonic()
        seconds = math.inf if max_time in (None, math.inf) else real_number("max_time", max_time, least=0)
        self.callback, self._legs, self._result, self._save = callback, legs, result, save
        self._deadline, self._next_save = now + seconds, now + _SAVE_SECONDS
        self.due = min(self._deadline, now + _GLANCE_SECONDS)
        self.stop: Status | None = None
        self.bar: Any = None
        self._generations = 0

    def check(self) -> bool:
        """Do what is due, and say whether to stop."""
        now = time.monotonic()
        if now >= self.due:
            self.show()
            if self._save is not None and now >= self._next_save:
                self._save()
                self._next_save = now + max(_SAVE_SECONDS, (time.monotonic() - now) / _SAVE_SHARE)
            if now >= self._deadline:
                self.stop = self.stop or Status.TIME
            self.due = min(self._deadline, time.monotonic() + _GLANCE_SECONDS)
        return self.stop is not None

    def report(self) -> None:
        """Call the callback, if a generation of the global search has ended since the last time."""
        course = self._legs()[0].position.course
        if self.callback is None or course is None or int(course.tally.nit) <= self._generations:
            return
        self._generations = int(course.tally.nit)
        try:
            reply = self.callback(self._result())
        except StopIteration:
            reply = True
        # Only a true boolean stops, since `lambda result: file.write(...)` returns a count.
        if getattr(reply, "dtype", type(reply)) == np.dtype(bool) and np.all(reply):
            self.stop = Status.CALLBACK

    def show(self) -> None:
        if self.bar is None:
            return
        legs = self._legs()
        tallies = [leg.position.course.tally for leg in legs if leg.position.course is not None]
        if tallies:
            best = min(tallies, key=lambda tally: float(tally.score))
            self.bar.set_postfix_str(f"best {float(best.fun):.6g}", refresh=False)
        self.bar.update(max(0, sum(leg.evaluations() for leg in legs) - self.bar.n))
