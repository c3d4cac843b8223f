"""Evaluates on a user's `concurrent.futures` executor."""

import collections
import concurrent.futures
import functools
import queue
import threading
import time
import uuid
from collections.abc import Iterator

import numpy as np

from fwax._base.processes import usable_cores
from fwax._evaluators.calls import Call, Caller, calls_for
from fwax._evaluators.evaluator import Finished, Job
from fwax._evaluators.remote import Reply, Scope, packed, reply_to, unpacked
from fwax._problems.problem import Problem

_MOST_KEPT = 4
# By a run's token: its caller, in the process that made it, and the copies that a worker process has been sent.
_made_here: dict[str, Caller] = {}
_received: collections.OrderedDict[str, Caller] = collections.OrderedDict()
_receiving = threading.Lock()


class OnExecutor:
    """Each call goes without the user's functions. A worker that lacks them says so, and is sent them."""

    def __init__(self, problem: Problem, caller: Caller, executor: concurrent.futures.Executor) -> None:
        self._problem, self._caller, self._executor = problem, caller, executor
        self._scope, self._token = Scope.here(), uuid.uuid4().hex
        self._running: dict[concurrent.futures.Future[Reply | None], tuple[Job, Call]] = {}
        self._ended: queue.SimpleQueue[concurrent.futures.Future[Reply | None]] = queue.SimpleQueue()
        self._cancelled = False
        self.busy = 0
        self.error: BaseException | None = None
        _made_here[self._token] = caller

    def submit(self, job: Job) -> None:
        for part, call in single_calls(self._problem, job, usable_cores()):
            self._send(part, call, None)

    def collect(self, due: float) -> list[Finished]:
        try:
            future = self._ended.get(timeout=max(0.001, due - time.monotonic()))
        except queue.Empty:
            return []
        job, call = self._running.pop(future)
        self.busy -= len(job.x)
        if future.cancelled():
            if not self._cancelled:
                self.error = self.error or RuntimeError("workers: the executor was shut down during the run")
        elif future.exception() is not None:
            self.error = self.error or future.exception()
        elif (reply := future.result()) is None:
            if not self._cancelled:
                self._send(job, call, self._payload)
        elif reply.raised is not None:
            self.error = self.error or reply.raised.error
        else:
            return [reply.finished(job, self._caller)]
        return []

    def cancel(self) -> None:
        self._cancelled = True
        for future in list(self._running):
            future.cancel()

    def close(self) -> None:
        self.cancel()
        del _made_here[self._token]

    @functools.cached_property
    def _payload(self) -> bytes:
        return packed(self._caller)

    def _send(self, job: Job, call: Call, payload: bytes | None) -> None:
        # A partial keeps Dask from looking into the point, and the last argument from merging equal calls.
        try:
            future = self._executor.submit(
                functools.partial(_serve, self._token, payload, self._scope, call, uuid.uuid4())
            )
        except Exception as error:
            self.error = self.error or error
            return
        self._running[future] = job, call
        self.busy += len(job.x)
        future.add_done_callback(self._ended.put)


def single_calls(problem: Problem, job: Job, shares: int) -> Iterator[tuple[Job, Call]]:
    """A job cut into calls. A batched problem's has `shares`, unless it is stochastic, as it then has one key."""
    count = len(job.x)
    if problem.batched:
        parts = [
            job.take(rows) for rows in np.array_split(np.arange(count), min(count, shares if job.keys is None else 1))
        ]
        return ((part, calls_for(problem, part.x, part.keys)[0]) for part in parts)
    return ((job.take(slice(row, row + 1)), call) for row, call in enumerate(calls_for(problem, job.x, job.keys)))


def _serve(token: str, payload: bytes | None, scope: Scope, call: Call, _unique: uuid.UUID) -> Reply | None:
    with _receiving:
        caller = _made_here.get(token) or _received.get(token)
        if caller is None and payload is not None:
            caller = _received[token] = unpacked(payload, scope)
            if len(_received) > _MOST_KEPT:
                _received.popitem(last=False)
    return None if caller is None else reply_to(call, caller, scope)
