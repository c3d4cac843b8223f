"""The one-call entry points."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.mofoa import MOFOA
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._base.checks import one_of
from fwax._problems.problem import Problem
from fwax._runs.result import Result
from fwax._search.evaluation import open_workers
from fwax._search.planning import make_plan, precision_scope
from fwax._search.search import Search


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    algorithm: Algorithm | str = DEFAULT_ALGORITHM,
    budget: float | None = None,
    seed: Any = 0,
    x0: Any = None,
    args: Any = (),
    target: float | None = None,
    max_time: float | None = None,
    maximize: bool = False,
    constraints: Any = None,
    batched: bool = False,
    stochastic: bool = False,
    jit: bool | str = "auto",
    workers: Any = None,
    devices: Sequence[Any] | None = None,
    dtype: Any = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    polish: bool = False,
) -> Result:
    """Find the `x` within `bounds` at which `fun(x, *args)` is lowest.

    If the objective raises, or on Ctrl-C, the exception comes through with the best so far as its
    `fwax_result`.

    Args:
        fun: Any Python or JAX function of one point. NaN counts as worst.
        bounds: (low, high) pairs, a `Box`, a `Choice`, or a pytree of these. `x` has the same structure.
        algorithm: An algorithm, or a name from `ALGORITHMS`.
        budget: The most evaluations to make; by default 10,000 per variable.
        seed: An integer or a JAX key. None draws a fresh one.
        x0: A point to evaluate first.
        target: Stop after the batch in which a feasible point is at least this good.
        max_time: Stop after about this many seconds, compilation included.
        maximize: Look for the highest value.
        constraints: A function whose every entry must be at most 0, SciPy's `LinearConstraint` or
            `NonlinearConstraint`, or a list of these. Feasible points beat infeasible ones.
        batched: `fun` and constraint functions take a leading axis of points.
        stochastic: `fun` takes a fresh JAX key as its last argument.
        jit: "auto" compiles a pure JAX objective and calls any other from Python. True and False decide.
        workers: A number of processes (-1 for every core) or a `concurrent.futures` executor. The objective
            is then called from Python.
        devices: JAX devices among which a compiled objective's evaluations are shared.
        dtype: float32 or float64. By default float64, unless `bounds` are float32 JAX arrays.
        callback: Called with a `Result` after each generation. Return True or raise StopIteration to stop.
        progress: Show a progress bar. By default one appears for long runs on a terminal or in a notebook.
        checkpoint: A file to save to about once a second. The same call resumes from it.
        polish: Keep up to a tenth of the budget for bounded L-BFGS from the best point.

    Example:
        >>> result = fwax.minimize(lambda x: jnp.sum((x - 1.5) ** 2), [(-5, 5)] * 2)
        >>> result.x.round(6).tolist(), result.success
        ([1.5, 1.5], True)
    """
    algorithm = resolve(algorithm)
    if algorithm._several_objectives:
        raise ValueError(f"{type(algorithm).__name__} is for several objectives; use fwax.pareto")
    if polish and stochastic:
        raise ValueError("polish=True needs a deterministic objective; leave out polish or stochastic")
    kinds = {"maximize": maximize, "batched": batched, "stochastic": stochastic}
    problem = Problem(fun, bounds, args, constraints=constraints, dtype=dtype, devices=devices, **kinds)
    with precision_scope(problem._space):
        plan = make_plan(problem._space, algorithm, budget, seed, x0, target, maximize, stochastic)
        search = Search(problem, plan, polish, checkpoint, max_time, callback)
        return _carry_out(search, jit, workers, progress, any_seed=seed is None)


def pareto(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    algorithm: Algorithm | None = None,
    budget: float | None = None,
    seed: Any = 0,
    x0: Any = None,
    args: Any = (),
    max_time: float | None = None,
    maximize: bool = False,
    constraints: Any = None,
    batched: bool = False,
    stochastic: bool = False,
    jit: bool | str = "auto",
    workers: Any = None,
    devices: Sequence[Any] | None = None,
    dtype: Any = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the trade-offs between the objectives that `fun` returns as a vector. The keywords are `minimize`'s.

    The result's `x`, `fun` and `violation` have a row per non-dominated point, in rising order of the first
    objective. A point with any NaN counts as worst. `maximize` turns all objectives; to turn one, negate it.

    Args:
        algorithm: `MOFOA()`, or one with other settings, such as `MOFOA(archive=200)` for a longer front.

    Example:
        >>> front = fwax.pareto(lambda x: jnp.stack([x[0] ** 2, (x[0] - 2) ** 2]), [(-5, 5)], budget=5_000)
        >>> front.x.shape, abs(front.x[[0, -1], 0].round(1)).tolist()
        ((100, 1), [0.0, 2.0])
    """
    algorithm = MOFOA() if algorithm is None else resolve(algorithm)
    if not algorithm._several_objectives:
        raise ValueError(f"{type(algorithm).__name__} is for one objective; use fwax.MOFOA, or fwax.minimize")
    kinds = {"maximize": maximize, "batched": batched, "stochastic": stochastic}
    problem = Problem(fun, bounds, args, constraints=constraints, dtype=dtype, devices=devices, **kinds)
    with precision_scope(problem._space):
        plan = make_plan(problem._space, algorithm, budget, seed, x0, None, maximize, stochastic)
        search = Search(problem, plan, False, checkpoint, max_time, callback)
        return _carry_out(search, jit, workers, progress, any_seed=seed is None)


def _carry_out(search: Search, jit: bool | str, workers: Any, progress: bool | None, any_seed: bool) -> Result:
    choice = None if one_of("jit", jit, ("auto", True, False)) == "auto" else bool(jit)
    if workers is not None and (choice or search.problem._devices):
        raise ValueError("workers call the objective from Python, so they do not go with jit=True or devices")
    if choice is None and (workers is not None or not search.plan.space.compilable):
        choice = False
    with open_workers(workers) as executor:
        return search.run(choice, executor, progress, any_seed)
