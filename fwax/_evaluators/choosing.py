"""Reads `workers`, `timeout`, `catch` and `asynchronous`."""

import concurrent.futures
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from fwax._base.checks import flag, real_number, whole_number
from fwax._base.processes import usable_cores
from fwax._evaluators.calls import Caller, Catch
from fwax._evaluators.evaluator import Evaluator
from fwax._evaluators.executors import OnExecutor
from fwax._evaluators.in_thread import InThread
from fwax._evaluators.processes import OnProcesses
from fwax._problems.problem import Problem

WorkersArgument: TypeAlias = int | concurrent.futures.Executor | None


class Workers(NamedTuple):
    """Where plain calls are made: on an `executor`, on a number of `processes`, or else in this thread.

    Attributes:
        at_once: For an asynchronous run, how many calls to keep running.
    """

    executor: concurrent.futures.Executor | None
    processes: int
    timeout: float
    catch: Catch
    at_once: int | None

    def evaluator(self, problem: Problem, caller: Caller, one_by_one: bool) -> Evaluator:
        if self.executor is not None:
            return OnExecutor(problem, caller, self.executor)
        if self.processes:
            return OnProcesses(problem, caller, self.processes, self.timeout)
        return InThread(problem, caller, one_by_one)


def read_workers(
    workers: WorkersArgument, timeout: float | None, catch: Catch | type[BaseException], asynchronous: bool | int
) -> Workers:
    catch = tuple(catch) if isinstance(catch, list | tuple | set) else () if catch is None else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in catch):
        raise ValueError(f"catch must be kinds of Exception, such as (RuntimeError,), not {catch!r}")
    if hasattr(workers, "get_executor"):  # a Dask client
        workers = workers.get_executor()  # type: ignore[union-attr]
    executor, count = None, 0
    if hasattr(workers, "submit"):
        executor = workers
    elif isinstance(workers, int | float | np.number):
        count = usable_cores() if workers == -1 else whole_number("workers (or -1 for every core)", workers)
    elif workers is not None:
        raise ValueError(f"workers must be a number of processes or a concurrent.futures executor, not {workers!r}")

    seconds = math.inf if timeout in (None, math.inf) else real_number("timeout", timeout, above=0)
    if seconds < math.inf and not count:
        raise ValueError("timeout ends a call by ending its process, so pass workers as a number, such as workers=1")
    at_once = None
    if flag("asynchronous", asynchronous):
        if workers is None or (executor is not None and isinstance(asynchronous, bool | np.bool_)):
            raise ValueError(
                "asynchronous=True needs workers as a number. With an executor, give the number of calls to keep "
                "running, as in asynchronous=16"
            )
        at_once = count if isinstance(asynchronous, bool | np.bool_) else whole_number("asynchronous", asynchronous)
    # One worker gains nothing over this thread, unless its calls must be ended or outlived.
    processes = count if count > 1 or seconds < math.inf or catch else 0
    return Workers(executor, processes, seconds, catch, at_once)  # type: ignore[arg-type]
