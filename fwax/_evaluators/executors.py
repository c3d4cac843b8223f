"""Evaluates on a user's `concurrent.futures` executor."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import queue
import threading
import time
import uuid

import jax

from fwax._base.processes import usable_cores
from fwax._evaluators.calls import Caller
from fwax._evaluators.evaluator import Finished, Job
from fwax._evaluators.remote import Functions, OnWorkers, Raised, Reply, Scope, packed, reply_to, unpacked
from fwax._problems.problem import Problem

# A worker keeps the functions of this many runs.
_MOST_RUNS_KEPT = 4
# Of each run it remembers this many calls, which is more than it can have in progress.
_MOST_CALLS_KEPT = 4_096


class _Run:
    """What one process knows of a run: its functions if they have arrived, and the latest calls that have begun."""

    def __init__(self, functions: Functions | None = None) -> None:
        self.functions, self._is_halted = functions, False
        self._begun: collections.deque[uuid.UUID] = collections.deque(maxlen=_MOST_CALLS_KEPT)

    def may_begin(self, call: uuid.UUID, payload: bytes | None, scope: Scope) -> bool:
        if self.functions is None and payload is not None:
            self.functions = unpacked(payload, scope)
        if self.functions is None or self._is_halted:
            return False
        self._begun.append(call)
        return True

    def halt(self) -> list[uuid.UUID]:
        self._is_halted = True
        return list(self._begun)


# By a run's token: those that began in this process, and those that it has heard of as a worker.
_made_here: dict[str, _Run] = {}
_received: collections.OrderedDict[str, _Run] = collections.OrderedDict()
_receiving = threading.Lock()
# The processes that have begun a run, and so JAX's threads. A forked worker finds its parent here.
_homes: set[int] = set()


class _JaxAfterFork(BaseException):
    """Not an Exception, so that neither `catch` nor the objective takes it for a failed call."""


class OnExecutor(OnWorkers):
    """Each call goes without the user's functions. A worker that lacks them says so, and is sent them."""

    def __init__(self, problem: Problem, caller: Caller, executor: concurrent.futures.Executor) -> None:
        super().__init__(problem, caller)
        self._executor, self._scope, self._token, self._cancelled = executor, Scope.here(), uuid.uuid4().hex, False
        self._running: dict[concurrent.futures.Future[Reply | None], tuple[Job, uuid.UUID]] = {}
        self._ended: queue.SimpleQueue[concurrent.futures.Future[Reply | None]] = queue.SimpleQueue()
        _made_here[self._token] = _Run(Functions(problem, caller))
        _homes.add(os.getpid())

    def submit(self, job: Job) -> None:
        for part in self._calls(job, usable_cores()):
            self._send(part, None)

    def collect(self, due: float) -> list[Finished]:
        try:
            future = self._ended.get(timeout=max(0.001, due - time.monotonic()))
        except queue.Empty:
            return []
        job, _ = self._running.pop(future)
        self.busy -= len(job.x)
        if future.cancelled():
            if not self._cancelled:
                self.error = self.error or RuntimeError("workers: the executor was shut down during the run")
        elif future.exception() is not None:
            self.error = self.error or future.exception()
        elif (reply := future.result()) is not None:
            return self._replied(job, reply)
        elif not self._cancelled:
            self._send(job, self._payload)
        return []

    def cancel(self, lets_calls_end: bool) -> None:
        self._cancelled, begun = True, set[uuid.UUID]()
        # Dask would cancel a call that is running, and lose its value. So its workers are asked what they have begun.
        if self._running and hasattr(client := getattr(self._executor, "_client", None), "run"):
            with contextlib.suppress(Exception):  # the cluster may be gone
                begun.update(*client.run(_halt, self._token).values())  # type: ignore[union-attr]
        for future in [future for future, (_, call) in self._running.items() if call not in begun]:
            future.cancel()

    def close(self) -> None:
        for future in list(self._running):
            future.cancel()
        del _made_here[self._token]

    @functools.cached_property
    def _payload(self) -> bytes:
        return packed(Functions(self._problem, self._caller))

    def _send(self, job: Job, payload: bytes | None) -> None:
        call = uuid.uuid4()  # it also keeps Dask from merging equal calls, as the partial does from looking into them
        try:
            future = self._executor.submit(functools.partial(_serve, self._token, payload, self._scope, job, call))
        except Exception as error:
            self.error = self.error or error
            return
        self._running[future] = job, call
        self.busy += len(job.x)
        future.add_done_callback(self._ended.put)


def _run_of(token: str) -> _Run:
    run = _made_here.get(token) or _received.setdefault(token, _Run())
    if len(_received) > _MOST_RUNS_KEPT:
        _received.popitem(last=False)
    return run


def _halt(token: str) -> list[uuid.UUID]:
    with _receiving:
        return _run_of(token).halt()


def _serve(token: str, payload: bytes | None, scope: Scope, job: Job, call: uuid.UUID) -> Reply | None:
    if _homes and os.getpid() not in _homes:
        _refuse_jax()
    with _receiving:
        if not (run := _run_of(token)).may_begin(call, payload, scope):
            return None
    assert run.functions is not None
    reply = reply_to(job, run.functions, scope)
    if reply.raised is None or not isinstance(reply.raised.error, _JaxAfterFork):
        return reply
    refusal = ValueError(
        "workers: the objective or a constraint uses JAX, which hangs in a process that was forked. Pass workers as a "
        'number, or give the executor mp_context=multiprocessing.get_context("spawn")'
    )
    return Reply(0, raised=Raised(refusal))


@functools.cache
def _refuse_jax() -> None:
    """In this process, the first operation that JAX is to compile raises."""

    def refuse(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            raise _JaxAfterFork

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(refuse)
