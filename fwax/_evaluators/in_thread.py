"""Evaluators that work in the caller's own thread."""

import time

import jax
import numpy as np

from fwax._base.devices import users_code
from fwax._evaluators.calls import Caller, Returned, calls_for, describe_failure, key_groups
from fwax._evaluators.compilation import Program, outcome_of
from fwax._evaluators.evaluator import Evaluator, Finished, Job, evaluate
from fwax._problems.problem import Problem


class InThread(Evaluator):
    """Plain calls, one after another."""

    def __init__(self, problem: Problem, caller: Caller, one_by_one: bool = False) -> None:
        super().__init__(problem, caller)
        self._one_by_one = one_by_one

    def collect(self, due: float) -> list[Finished]:
        job, caller, clock = self._waiting.popleft(), self._caller, time.monotonic
        self.busy -= len(job.x)
        due, x = (0, job.x[:1]) if self._one_by_one and not caller.batched else (due, job.x)
        if caller.batched and job.keys is not None:
            x = x[: len(key_groups(self._problem, job.keys)[0])]
        calls = calls_for(self._problem, x, None if job.keys is None else job.keys[: len(x)])
        returned, failure, began = list[Returned](), "", clock()
        try:
            with users_code():
                for call in calls:
                    returned.append(caller(*call))
                    if clock() >= due:
                        break
        except caller.catch as error:
            failure = describe_failure(error)
        except BaseException as error:  # raised again once the values before it are safe
            self.error = error

        each = len(x) if caller.batched else 1
        good, ended = each * len(returned), each * (len(returned) + bool(failure))
        seconds, finished = (clock() - began) / max(1, ended), []
        if returned:
            finished.append(self._finished(job if good == len(job.x) else job.take(slice(good)), returned, seconds))
        if failure:
            finished.append(Finished.failed(job.take(slice(good, ended)), seconds, failure))
        if ended < len(job.x):
            self._waiting.appendleft(job.take(slice(ended, None)))
            self.busy += len(job.x) - ended
        return finished


class Compiled(Evaluator):
    """One compiled call for each batch, for runs in which Python must see every point or every failure."""

    def __init__(self, problem: Problem, caller: Caller, program: Program) -> None:
        super().__init__(jax.device_put(problem), caller)
        self._program, self._plain = program, InThread(problem, caller)

    def collect(self, due: float) -> list[Finished]:
        job = self._waiting.popleft()
        self.busy -= len(job.x)
        try:
            return [self._evaluated(job)]
        except Exception:
            if not self._caller.catch:
                raise
        # Compiled code loses an exception's kind, so a plain call shows it.
        if len(job.x) == 1 or self._problem.batched:
            return evaluate(self._plain, job)
        # One point fails its whole batch, so each is tried alone.
        self._waiting.extendleft(job.take(slice(row, row + 1)) for row in reversed(range(len(job.x))))
        self.busy += len(job.x)
        return []

    def _evaluated(self, job: Job) -> Finished:
        count, began = len(job.x), time.monotonic()
        padded = job.take(np.arange(1 << (count - 1).bit_length()) % count)  # few sizes, so few programs
        outcome = outcome_of(self._problem, self._caller.several, self._program, padded.x, padded.keys)
        return Finished(job, outcome.take(slice(count)), (time.monotonic() - began) / count)
