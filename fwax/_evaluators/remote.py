"""What runs on a worker: the user's functions arrive once, and then each call is small."""

import contextlib
import io
import os
import pickle
import time
from collections.abc import Iterator
from types import TracebackType
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.devices import has_float64, users_code
from fwax._base.processes import shared_gpu
from fwax._evaluators.calls import Caller, Returned, calls_for, describe_failure
from fwax._evaluators.evaluator import Finished, Job
from fwax._evaluators.python_state import OwnStreams
from fwax._problems.outcomes import Outcome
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
        error, kind, forms = self.error, type(self.error), []
        for make in (
            lambda: error,
            lambda: kind.__new__(kind, str(error)),
            lambda: RuntimeError(describe_failure(error)),
        ):
            with contextlib.suppress(Exception):
                forms.append(_pickled(make().with_traceback(error.__traceback__)))
        return _arrived, (forms,)


class Reply(NamedTuple):
    """How a call ended: with what it returned, with a failure that `catch` names, or with another exception."""

    seconds: float
    returned: Returned | None = None
    failure: str = ""
    raised: Raised | None = None

    def finished(self, job: Job, caller: Caller) -> Finished:
        outcome = Outcome(np.full(len(job.x), np.nan)) if self.returned is None else caller.outcome([self.returned])
        return Finished(
            job,
            outcome,
            self.seconds / len(job.x),
            self.failure,
            [] if self.returned is None else caller.aux([self.returned]),
        )


def packed(value: Functions | Reply) -> bytes:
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


def _pickled(value: object) -> bytes:
    import cloudpickle
    from tblib import pickling_support

    class WithTracebacks(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            if isinstance(part, TracebackType):
                return pickling_support.pickle_traceback(part)
            if isinstance(part, BaseException):
                return pickling_support.pickle_exception(part)
            return super().reducer_override(part)

    WithTracebacks(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _arrived(forms: list[bytes]) -> Raised:
    for form in forms[:-1]:
        with contextlib.suppress(Exception):
            return Raised(pickle.loads(form))
    return Raised(pickle.loads(forms[-1]))
