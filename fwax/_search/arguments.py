"""Reads the arguments that `minimize`, `pareto` and `AskTell` share."""

import contextlib
import inspect
import math
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, accepted_task, paying_per_point, with_terms
from fwax._base.checks import MAX_BUDGET, require_untraced, warn, whole_number
from fwax._base.devices import OwnSteps, has_float64
from fwax._base.stream import as_numpy, threefry_key, typed_key
from fwax._base.types import DType, FilePath, Numbers, Point, Seed
from fwax._evaluators.calls import Catch
from fwax._evaluators.choosing import WorkersArgument
from fwax._problems.problem import Problem
from fwax._problems.task import Task
from fwax._runs.result import Result

# A limit of at least this size is probably meant as no limit.
_VAST = 1e18
_PROBLEM_ARGUMENTS = tuple(inspect.signature(Problem).parameters)
Callback = Callable[[Result], object]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """A call of `minimize` or `pareto`, whose docstrings say what each means."""

    problem: Problem
    algorithm: Algorithm
    budget: float | None
    seed: Seed
    max_time: float | None = None
    jit: bool | str = "auto"
    workers: WorkersArgument = None
    asynchronous: bool | int = False
    timeout: float | None = None
    catch: Catch | type[Exception] = ()
    dtype: DType | None = None
    callback: Callback | None
    progress: bool | None = False
    checkpoint: FilePath | None = None
    trust_checkpoint: bool = False
    log: FilePath | None = None
    known: Numbers = None
    target: float | None = None
    confirm: int | None = None
    optima: int | None = None
    polish: bool = False

    @classmethod
    def of_call(cls, given: dict[str, Any]) -> "Arguments":
        """From all of `minimize`'s arguments by name, some of which make the problem."""
        problem = Problem(**{name: given[name] for name in _PROBLEM_ARGUMENTS})
        return cls(problem=problem, **{each.name: given[each.name] for each in fields(cls) if each.name != "problem"})


@contextlib.contextmanager
def steps_scope(task: Task) -> Iterator[None]:
    """Where Python drives a search: on the CPU, and in float64 unless the space is in float32."""
    with jax.transfer_guard("allow"), OwnSteps(task.space.precision == "float64" or has_float64()):
        yield


def checked_task(task: Task, algorithm: Algorithm, budget: Any, target: Any, x0: Point, can_stop: bool) -> Task:
    """The task with its terms. Call this inside `steps_scope`. If the run `can_stop`, it may have no budget."""
    require_untraced(task, algorithm, budget, x0, target, jax.device_put(np.int8(0)))  # under jit, even that is traced
    if any(np.ndim(number) for number in (*jax.tree.leaves(algorithm), target, task.tolerance)):
        raise ValueError(
            "target, tolerance and the algorithm's settings must be single numbers; to sweep, vmap fwax.run"
        )
    if isinstance(budget, float | np.floating) and budget == math.inf:
        if not can_stop and target is None and task.confirm is None:
            raise ValueError("with budget=inf the run would never end; pass max_time, target, confirm or callback too")
        budget = MAX_BUDGET
    _warn_of_vast_limits(task)
    task = with_terms(algorithm, task, budget, target, x0)
    return accepted_task(algorithm, paying_per_point(algorithm, task))


def _warn_of_vast_limits(task: Task) -> None:
    """People write 1e20 for no limit, and the first steps are then that long too."""
    space = task.space
    limits = np.where(space.open_sides() | space.flags("log"), 0, np.asarray(space.limits, float))
    if task.scale is None and np.any((np.abs(limits).max(axis=0) >= _VAST) & (limits[0] <= 1) & (limits[1] >= -1)):
        warn(
            f"bounds reach {np.abs(limits).max():g}, so the search begins with steps of that order and may not get "
            "down to small ones. For no limit write None and give x0; or give scale, the size of the first steps"
        )


def key_from(seed: Seed) -> jax.Array:
    require_untraced(seed)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        seed = int(np.random.default_rng(seed).integers(2**63))
    elif isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(2**63, dtype=np.int64))
    elif seed is None:
        seed = secrets.randbits(63)
    elif isinstance(seed, jax.Array | np.ndarray) and (seed.ndim or not jax.dtypes.issubdtype(seed.dtype, np.number)):
        key = typed_key(seed)  # type: ignore[arg-type]
        # Through the host, or the search would run on the device that the key is on.
        return jax.random.wrap_key_data(jax.device_put(as_numpy(key)), impl=jax.random.key_impl(key))
    # By hand, since jax.random.key drops the high half unless float64 is on.
    words = np.array(divmod(whole_number("seed", seed, least=0, most=2**64 - 1), 2**32), np.uint32)
    return threefry_key(jax.device_put(words))
