"""What runs on a worker: the user's functions arrive once, and then each call is small."""

import contextlib
import pickle
import time
import traceback
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from fwax._base.devices import has_float64, users_code
from fwax._evaluators.calls import Caller, Returned, calls_for, describe_failure
from fwax._evaluators.evaluator import Finished, Job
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


class WorkerTraceback(Exception):
    """Where on the worker the exception below was raised."""


class Raised:
    """An exception on its way back. It arrives with its message and traceback, even if it cannot be pickled."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[object, ...]:
        error = self.error
        forms = [
            _pickled(form) for form in (error, (type(error), error.args, vars(error)), (type(error), (str(error),), {}))
        ]
        return _arrived, (forms, str(error), describe_failure(error), "".join(traceback.format_exception(error)))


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
    with scope.entered():  # or float64 JAX arrays would arrive as float32
        return pickle.loads(payload)


def reply_to(job: Job, functions: Functions, scope: Scope) -> Reply:
    """Make the one call that evaluates a job."""
    (problem, caller), began = functions, time.monotonic()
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

    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""


def _arrived(forms: list[bytes], message: str, description: str, trace: str) -> Raised:
    error: BaseException = RuntimeError(description)
    for form in forms:
        with contextlib.suppress(Exception):
            found = pickle.loads(form)
            if isinstance(found, tuple):  # made without its constructor, whose arguments are not known
                kind, args, attributes = found
                found = kind.__new__(kind)
                found.args = args
                vars(found).update(attributes)
            if str(found) == message:
                error = found
                break
    error.__cause__ = WorkerTraceback(f"\n{trace}")
    return Raised(error)
