"""The one-call entry points."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax

from fwax._algorithms.interface.algorithm import Algorithm, traits
from fwax._algorithms.pareto_fwa import ParetoFWA
from fwax._algorithms.registry import DEFAULT_ALGORITHM, resolve
from fwax._base.types import Bounds, DType, FilePath, Numbers, Point, PyTree, Seed
from fwax._evaluators.calls import Catch
from fwax._evaluators.choosing import WorkersArgument
from fwax._problems.constraints import Constraints
from fwax._problems.problem import Objective
from fwax._runs.result import Result
from fwax._search.arguments import Arguments, Callback
from fwax._search.running.solver import solve
from fwax._storage.checkpoint import read_checkpoint
from fwax._storage.files import optional_path
from fwax._storage.migration import former_default

_FOR_ONE_OBJECTIVE = {"target", "residuals", "polish", "confirm", "optima"}


def minimize(
    fun: Objective,
    bounds: Bounds = None,
    *,
    algorithm: Algorithm | str = DEFAULT_ALGORITHM,
    budget: float | None = None,
    seed: Seed = 0,
    x0: Point = None,
    scale: Numbers = None,
    args: PyTree = (),
    target: float | None = None,
    confirm: int | None = None,
    optima: int | None = None,
    max_time: float | None = None,
    maximize: bool = False,
    constraints: Constraints = None,
    equalities: Constraints = None,
    tolerance: float | None = None,
    batched: bool = False,
    stochastic: bool | str = False,
    noisy: bool = False,
    residuals: bool = False,
    has_aux: bool = False,
    jit: bool | str = "auto",
    workers: WorkersArgument = None,
    asynchronous: bool | int = False,
    timeout: float | None = None,
    catch: Catch | type[Exception] = (),
    devices: Sequence[jax.Device] | None = None,
    dtype: DType | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    trust_checkpoint: bool = False,
    log: FilePath | None = None,
    known: Numbers = None,
    polish: bool = False,
) -> Result:
    """Find the `x` within `bounds` at which `fun(x, *args)` is lowest.

    If the objective raises, or on Ctrl-C, the exception comes through with the best so far as its
    `fwax_result`.

    Args:
        fun: Any Python or JAX function of one point. NaN counts as worst.
        bounds: (low, high) pairs, a `Box`, a `Choice`, or a pytree of these. `x` has the same structure.
            With an infinite or None limit, or with no bounds at all, it needs `x0`.
        algorithm: An algorithm, or a name from `ALGORITHMS`.
        budget: The most evaluations to make; by default 10,000 per variable. It may be infinite if something
            else ends the run.
        seed: An integer, a JAX key or a NumPy generator. None draws a fresh one.
        x0: A point to evaluate first. Without `bounds` it may be any pytree of arrays, or a model.
        scale: The size of the first steps: a number, or a pytree like `x0`.
        target: Stop after the batch in which a feasible point is at least this good.
        confirm: Stop once this many searches from independent starts have converged to the best value.
        optima: Seek up to this many distinct local optima, and return them as the result's `optima`.
        max_time: Stop after about this many seconds, compilation included.
        maximize: Look for the highest value.
        constraints: A function whose every entry must be at most 0, one of SciPy's constraint objects, or a list
            of these. Feasible points beat infeasible ones.
        equalities: A function whose every entry must be within `tolerance` of 0, or a list of them.
        tolerance: By default 1e-6; less for an equality in small units, and more if its rounding is coarser.
        batched: `fun` and constraint functions take a leading axis of points.
        stochastic: `fun` takes a fresh JAX key as its last argument. With "shared", a batch's points get the same one.
            Such an objective is taken to be noisy.
        noisy: The value at a point varies from call to call. `x` is then the point judged best, `fun` an unbiased
            estimate of its mean, and `fun_error` that estimate's standard error.
        residuals: `fun` returns an array or a pytree of residuals, and the sum of their squares is minimized. The
            result then has `residuals`, `x_error` and `covariance`, whose calls come out of the budget.
        has_aux: `fun` returns `(value, aux)`, and the result has the best point's `aux`.
        jit: "auto" compiles a pure JAX objective and calls any other from Python. True and False decide.
        workers: A number of processes (-1 for every core) or a `concurrent.futures` executor. The objective
            is then called from Python.
        asynchronous: Give a free worker a new point at once, so that the run depends on timing. With an executor,
            give the number of calls to keep running in place of True.
        timeout: With `workers` as a number: a call that takes more seconds than this counts as NaN, and its
            process is replaced.
        catch: Kinds of exception that count as NaN. If any is given, so does the death of a worker process.
        devices: JAX devices among which a compiled objective's evaluations are shared.
        dtype: float32 or float64. By default a compiled objective is searched in JAX's precision, and one that is
            called from Python gets float64 points, unless `bounds` or `x0` are float32 JAX arrays. "float64" also
            turns JAX's float64 on while the objective runs.
        callback: Called with a `Result` after each generation. Return True or raise StopIteration to stop.
        progress: Show a progress bar. By default one appears for long runs on a terminal or in a notebook.
        checkpoint: A file to save to about once a second. The same call resumes from it, and a larger `budget`
            or another `target` goes on from it.
        trust_checkpoint: Resume without checking that the objective still gives the saved values.
        log: A CSV file to which each evaluation is added as it ends.
        known: Earlier evaluations, which cost no budget, guide the search and can be the answer: a log, a CSV file
            or DataFrame with such columns, or `(points, values)`. With `values=None` they are evaluated first.
        polish: Keep up to a tenth of the budget for bounded L-BFGS from the best point.

    Example:
        >>> result = fwax.minimize(lambda x: jnp.sum((x - 1.5) ** 2), [(-5, 5)] * 2)
        >>> result.x.round(4).tolist(), result.success
        ([1.5, 1.5], True)
    """
    if traits(algorithm := resolve(algorithm)).several_objectives:
        raise ValueError(f"{type(algorithm).__name__} is for several objectives; use fwax.pareto")
    return solve(Arguments.of_call(locals()))


def pareto(
    fun: Objective,
    bounds: Bounds,
    *,
    algorithm: Algorithm | None = None,
    maximize: bool | Sequence[bool] = False,
    **options: Any,
) -> Result:
    """Find the trade-offs between the objectives that `fun` returns as a vector.

    The result's `x`, `fun` and `violation` have a row per non-dominated point, in rising order of the first
    objective. A point with any NaN counts as worst. `maximize` is one flag, or a flag for each objective.

    Args:
        algorithm: By default `ParetoFWA()`. `ParetoFWA(archive=200)` gives a longer front; `MOFOA()` is a paper's.
        options: `minimize`'s keywords, but for `target`, `residuals`, `polish`, `confirm` and `optima`.

    Example:
        >>> front = fwax.pareto(lambda x: jnp.stack([x[0] ** 2, (x[0] - 2) ** 2]), [(-5, 5)], budget=5_000)
        >>> front.x.shape, abs(front.x[[0, -1], 0].round(1)).tolist()
        ((100, 1), [0.0, 2.0])
    """
    if wrong := sorted(options.keys() & _FOR_ONE_OBJECTIVE):
        raise TypeError(f"pareto takes no {wrong[0]}=, which is for one objective; leave it out, or use fwax.minimize")
    if algorithm is None and (path := optional_path("checkpoint", options.get("checkpoint"))) and path.exists():
        algorithm = former_default(read_checkpoint(path.read_bytes(), str(path)).header)
    algorithm = ParetoFWA() if algorithm is None else resolve(algorithm)
    if not traits(algorithm).several_objectives:
        raise ValueError(f"{type(algorithm).__name__} is for one objective; use fwax.ParetoFWA, or fwax.minimize")
    call = inspect.signature(minimize).bind(fun, bounds, algorithm=algorithm, maximize=maximize, **options)
    call.apply_defaults()
    return solve(Arguments.of_call(call.arguments))
