"""Watches a run from outside: the clock, the callback, the progress bar and the checkpoint."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface import retest
from fwax._base.checks import MAX_BUDGET, flag, real_number
from fwax._base.devices import has_float64, users_code
from fwax._base.progress_bar import progress_bar
from fwax._runs.result import Result, Status
from fwax._search.arguments import Callback
from fwax._search.campaign.campaign import Campaign

# The clock and the progress bar are looked at this often.
_GLANCE_SECONDS = 0.1
# The checkpoint is saved this often.
_SAVE_SECONDS = 1.0
# A slow disk stretches the interval, so that saving takes at most this share of the time.
_SAVE_SHARE = 0.05
# Under noise, the search gets this share of `max_time`, and the retest of its answer the rest.
_SEARCH_SHARE = 0.9


class Watch:
    """Attributes:
    due: The time by which `check` wants to be called again.
    stop: Why the run is to end early, if it is.
    """

    def __init__(self, max_time: float | None, callback: Callback | None, progress: bool | None) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of one result, not {callback!r}")
        now = time.monotonic()
        seconds = math.inf if max_time in (None, math.inf) else real_number("max_time", max_time, least=0)
        self.callback, self._deadline, self._next_save = callback, now + seconds, now + _SAVE_SECONDS
        self._wants_bar = None if progress is None else flag("progress", progress)
        self._last_retest, self.ran_out_of_time = now + _SEARCH_SHARE * seconds, False
        self.can_stop = callback is not None or seconds < math.inf
        self.due = min(self._deadline, now + _GLANCE_SECONDS)
        self.stop: Status | None = None
        self._saved_at = self._save_seconds = 0.0
        self._bar: Any = None
        self._float64 = has_float64()  # the program's own setting, in which a callback runs whatever `dtype` is

    def follow(self, campaign: Campaign, result: Callable[[Status], Result], save: Callable[[], None] | None) -> None:
        self._campaign, self._result, self._save, self.stop = campaign, result, save, None
        self._generations, self._has_values = campaign.nit, bool(campaign.nfev)
        if self._bar is None:
            total = None if campaign.task.budget == MAX_BUDGET else campaign.task.budget
            self._bar = progress_bar(total, self._wants_bar, " evaluations", campaign.nfev)

    def saw_call(self, seconds: float) -> None:
        """The first value is saved at once, and so is a costly one, since the next call may never end."""
        is_costly = seconds > max(_GLANCE_SECONDS, self._save_seconds / _SAVE_SHARE)
        if not self._has_values or (is_costly and time.monotonic() >= self._saved_at + _GLANCE_SECONDS):
            self._has_values, self._next_save = True, 0
            self.save_if_due()

    def stop_for(self, reason: Status) -> None:
        self.stop = self.stop or reason

    def check(self) -> bool:
        """Do what is due, and say whether to stop."""
        if self.callback is not None and self._campaign.nit > self._generations:
            self._call_back(self.callback)
        now = time.monotonic()
        if now >= self.due:
            self._show()
            self.save_if_due()
            if self._campaign.task.noisy and now >= self._last_retest:
                self._leave_time_for_the_last_retest()
            elif now >= self._deadline:
                self.stop_for(Status.TIME)
            self.due = min(self._deadline if self.stop is None else math.inf, time.monotonic() + _GLANCE_SECONDS)
        return self.stop is not None

    def save_if_due(self) -> None:
        now = time.monotonic()
        if self._save is not None and now >= self._next_save:
            self._save()
            self._saved_at, self._save_seconds = now, time.monotonic() - now
            self._next_save = now + max(_SAVE_SECONDS, self._save_seconds / _SAVE_SHARE)

    def close(self) -> None:
        if self._bar is not None:
            self._show()
            self._bar.close()

    def _leave_time_for_the_last_retest(self) -> None:
        """Under noise the answer must still be measured, so the time that is left becomes a budget."""
        campaign, self._last_retest = self._campaign, math.inf
        budget = campaign.nfev + campaign.npending
        budget += int(retest.reserve(budget))
        if budget < campaign.task.budget:
            campaign.extend(budget, campaign.task.target)
            self.ran_out_of_time, self._deadline = True, math.inf

    def _call_back(self, callback: Callback) -> None:
        self._generations = self._campaign.nit
        result = self._result(Status.RUNNING)
        try:
            with users_code(), contextlib.nullcontext() if has_float64() == self._float64 else jax.enable_x64(False):
                reply = callback(result)
        except StopIteration:
            reply = True
        # Only a true boolean stops, since `lambda result: file.write(...)` returns a count.
        if getattr(reply, "dtype", type(reply)) == np.dtype(bool) and np.all(reply):  # type: ignore[call-overload]
            self.stop_for(Status.CALLBACK)

    def _show(self) -> None:
        if self._bar is not None:
            if math.isfinite(best := self._campaign.best_value):
                self._bar.set_postfix_str(f"best {best:.6g}", refresh=False)
            self._bar.update(self._campaign.nfev - self._bar.n)
