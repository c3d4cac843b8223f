"""Calls on workers: the user's functions arrive there once, and then each call is small."""

import contextlib
import os
import pickle
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.devices import has_float64, users_code
from fwax._base.processes import shared_gpu
from fwax._evaluators.calls import Caller, Returned, calls_for, describe_failure, key_groups
from fwax._evaluators.evaluator import Evaluator, Finished, Job
from fwax._evaluators.python_state import OwnStreams
from fwax._problems.problem import Problem

_JAX_SETTINGS = ("default_matmul_precision", "default_prng_impl", "threefry_partitionable", "numpy_dtype_promotion")


class Scope(NamedTuple):
    """The settings of the caller's thread that change what an objective computes."""

    float64: bool
    jax_settings: dict[str, object]
    numpy_errors: dict[str, str]

    @classmethod
    def here(cls) -> "Scope":
        errors = {kind: str(action) for kind, action in np.geterr().items() if action not in ("call", "log")}
        settings = {name: getattr(jax.config, f"jax_{name}") for name in _JAX_SETTINGS}
        with users_code():
            return cls(has_float64(), settings, errors)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        errors = np.errstate(**self.numpy_errors)  # type: ignore[arg-type]
        with jax.enable_x64(self.float64), errors, contextlib.ExitStack() as scope:
            for name, value in self.jax_settings.items():
                scope.enter_context(getattr(jax, name)(value))
            yield


class Functions(NamedTuple):
    """They travel together, and points are decoded where they arrive, so an option is the objective's own object."""

    problem: Problem
    caller: Caller
    streams: OwnStreams | None = None


class Raised:
    """An exception on its way back. It arrives with its message and traceback, even if it cannot be pickled whole."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[object, ...]:
        from tblib import pickling_support

        error, kind, forms = self.error, type(self.error), []
        bare, other = (lambda: kind.__new__(kind, str(error))), (lambda: RuntimeError(describe_failure(error)))
        for make in (lambda: error, bare, other):
            with contextlib.suppress(Exception):
                pickling_support.install(form := make().with_traceback(error.__traceback__))
                forms.append(packed(form))
        return _arrived, (forms,)


class Reply(NamedTuple):
    """How a call ended: with what it returned, with a failure that `catch` names, or with another exception."""

    seconds: float
    returned: Returned | None = None
    failure: str = ""
    raised: Raised | None = None


class OnWorkers(Evaluator):
    """What fwax's own processes and a user's executor have in common."""

    def _calls(self, job: Job, shares: int) -> Iterator[Job]:
        """A job cut into calls. A batched problem's has `shares`, unless it is stochastic, as it then has one key."""
        count, is_batched = len(job.x), self._problem.batched
        if is_batched and job.keys is not None:
            return map(job.take, key_groups(self._problem, job.keys))
        return map(job.take, np.array_split(np.arange(count), min(count, shares) if is_batched else count))

    def _replied(self, job: Job, reply: Reply) -> list[Finished]:
        seconds = reply.seconds / len(job.x)
        if reply.raised is not None:
            self.error = self.error or reply.raised.error
            return []
        if reply.returned is None:
            return [Finished.failed(job, seconds, reply.failure)]
        return [self._finished(job, [reply.returned], seconds)]


def packed(value: object) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            "workers: the objective, its args, aux or options, or a constraint cannot go to another process "
            f"({error}); make such objects inside the objective, or pass a concurrent.futures.ThreadPoolExecutor"
        ) from error


def unpacked(payload: bytes, scope: Scope) -> Functions:
    """The functions as they arrive in another process."""
    os.environ.update(shared_gpu())
    with scope.entered():  # or float64 JAX arrays would arrive as float32
        problem, caller, _ = pickle.loads(payload)
    return Functions(problem, caller, OwnStreams(problem))


def reply_to(job: Job, functions: Functions, scope: Scope) -> Reply:
    """Make the one call that evaluates a job."""
    (problem, caller, streams), began = functions, time.monotonic()
    if streams is not None:
        streams.reseed_used()
    try:
        with jax.enable_x64(job.x.dtype == np.float64):  # the search's precision, which need not be the function's
            call = calls_for(problem, job.x, job.keys)[0]
        with scope.entered():
            returned = caller(*call)
    except caller.catch as error:
        return Reply(time.monotonic() - began, failure=describe_failure(error))
    except BaseException as error:
        return Reply(time.monotonic() - began, raised=Raised(error))
    return Reply(time.monotonic() - began, returned)


def _arrived(forms: list[bytes]) -> Raised:
    for form in forms[:-1]:
        with contextlib.suppress(Exception):
            return Raised(pickle.loads(form))
    return Raised(pickle.loads(forms[-1]))
