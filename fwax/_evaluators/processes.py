"""Evaluates on fwax's own worker processes, each of which can be ended and replaced alone."""

import contextlib
import math
import multiprocessing.connection
import os
import signal
import sys
import time
from multiprocessing.connection import Connection

from fwax._base.processes import follow_parent, worker_environment
from fwax._evaluators.calls import Caller
from fwax._evaluators.evaluator import Finished, Job
from fwax._evaluators.remote import Functions, OnWorkers, Raised, Reply, Scope, packed, reply_to, unpacked
from fwax._problems.problem import Problem


class Worker:
    """A process. It says when it can take the user's functions, and again when it has them.

    Attributes:
        greetings: How many of those two messages have come.
        job, began: The call in progress, and when it was sent.
    """

    def __init__(self, environment: dict[str, str]) -> None:
        from loky.backend import get_context  # it starts a process afresh, since JAX does not survive a fork

        self.pipe, theirs = multiprocessing.Pipe()
        self.process = get_context("loky").Process(target=_work, args=(theirs, os.getpid()), env=environment)
        self.process.start()
        theirs.close()
        self.greetings, self.began = 0, math.inf
        self.job: Job | None = None

    def message(self) -> Reply | None:
        """What it has sent, if anything. Raises EOFError once it is dead."""
        alive = self.process.is_alive()
        if self.pipe.poll():
            return self.pipe.recv()
        if alive:
            return None
        raise EOFError

    def end(self) -> None:
        """Kill it, with any program that its objective has started."""
        from loky.backend.utils import kill_process_tree

        if self.process.is_alive():
            kill_process_tree(self.process)
        if os.name == "posix":  # what a dead worker has started is no longer in its tree
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.join()
        self.pipe.close()


class OnProcesses(OnWorkers):
    """A call that outlasts `timeout` fails. So does one whose worker dies, if the caller has a `catch`."""

    def __init__(self, problem: Problem, caller: Caller, count: int, timeout: float) -> None:
        super().__init__(problem, caller)
        self._count, self._timeout, self._workers = count, timeout, list[Worker]()
        self._functions = packed(Functions(problem, caller)), Scope.here()

    def submit(self, job: Job) -> None:
        for call in self._calls(job, self._count):
            super().submit(call)
        self._hand_out()

    def collect(self, due: float) -> list[Finished]:
        self._hand_out()
        wake = min(due, *(worker.began + self._timeout for worker in self._workers), math.inf)
        multiprocessing.connection.wait([worker.pipe for worker in self._workers], max(0.001, wake - time.monotonic()))
        finished = [each for worker in list(self._workers) for each in self._hear(worker)]
        self._hand_out()
        return finished

    def cancel(self, lets_calls_end: bool) -> None:
        super().cancel(lets_calls_end)
        for worker in [] if lets_calls_end else list(self._workers):
            if worker.job is not None and not worker.pipe.poll():
                self._dismiss(worker)

    def close(self) -> None:
        for worker in list(self._workers):
            self._dismiss(worker)

    def _hand_out(self) -> None:
        while self._waiting and self.error is None and len(self._workers) < self._count:
            self._workers.append(Worker(worker_environment(self._count)))
        for worker in self._workers:
            if self._waiting and self.error is None and worker.greetings == 2 and worker.job is None:
                with contextlib.suppress(OSError):  # it died while idle, which `_hear` will find
                    worker.pipe.send(self._waiting[0])
                    worker.job, worker.began = self._waiting.popleft(), time.monotonic()

    def _hear(self, worker: Worker) -> list[Finished]:
        job, seconds = worker.job, time.monotonic() - worker.began
        try:
            reply = worker.message()
        except (EOFError, OSError):
            self._dismiss(worker)
            death = f"a worker process died with exit code {worker.process.exitcode}"
            if job is not None and self._caller.catch:
                return self._replied(job, Reply(seconds, failure=death))
            if job is not None or worker.greetings < 2:
                cure = "pass catch= to count such a call as NaN" if job else "see what it printed"
                self.error = self.error or RuntimeError(f"workers: {death}; {cure}")
            return []
        if job is not None and reply is not None:
            worker.job, worker.began, self.busy = None, math.inf, self.busy - len(job.x)
            return self._replied(job, reply)
        if job is not None and seconds >= self._timeout:
            self._dismiss(worker)
            return self._replied(job, Reply(seconds, failure=f"a call took over timeout={self._timeout:g} seconds"))
        if reply is not None:
            worker.greetings += 1
            if reply.raised is not None:
                self.error = self.error or reply.raised.error
            elif worker.greetings == 1:
                with contextlib.suppress(OSError):
                    worker.pipe.send(self._functions)
        return []

    def _dismiss(self, worker: Worker) -> None:
        worker.end()
        self._workers.remove(worker)
        self.busy -= 0 if worker.job is None else len(worker.job.x)


def _work(pipe: Connection, parent: int) -> None:
    if os.name == "posix":
        os.setsid()  # a group of its own, so that what it starts can be ended with it
        os.set_inheritable(pipe.fileno(), False)
    follow_parent(parent)
    with contextlib.suppress(EOFError, OSError):
        pipe.send(Reply(0))
        payload, scope = pipe.recv()
        try:
            functions = unpacked(payload, scope)
        except Exception as error:
            pipe.send(Reply(0, raised=Raised(error)))
            return
        pipe.send(Reply(0))
        while True:
            reply = reply_to(pipe.recv(), functions, scope)
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            try:
                pipe.send_bytes(packed(reply))
            except TypeError as error:
                pipe.send(Reply(0, raised=Raised(error)))
