"""fwax as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fwax._base.types import Bounds, Numbers, Point, PyTree
from fwax._problems.bounds import read_bounds
from fwax._problems.problem import Objective
from fwax._problems.variables import Box
from fwax._runs.result import Result, Status
from fwax._search.minimize import minimize

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_NAMES = {"maxfev": "budget", "maxfun": "budget", "disp": "progress", "rng": "seed"}


def scipy_method(
    fun: Objective,
    x0: Numbers,
    args: PyTree = (),
    *,
    bounds: Bounds = None,
    callback: Callable[..., object] | None = None,
    **options: PyTree,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`. It uses no derivatives.

    `options` takes `fwax.minimize`'s keywords, and SciPy's `maxfev`, `maxiter` and `disp`. As in SciPy, an `x0`
    outside the bounds is moved into them, and a callback that raises StopIteration gives the status 99.

    Example:
        >>> from scipy import optimize
        >>> found = optimize.minimize(optimize.rosen, [0, 0], bounds=[(-2, 2)] * 2, method=fwax.scipy_method)
        >>> found.x.round(4).tolist()
        [1.0, 1.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    box = None if bounds is None else _box(bounds, np.shape(x0))
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if value is not None}
    max_generations = options.pop("maxiter", None)
    known = inspect.signature(minimize).parameters
    if unused := [name for name in options if name not in known and name not in ("jac", "hess", "hessp")]:
        warnings.warn(f"fwax does not use these options: {', '.join(unused)}", OptimizeWarning, stacklevel=3)
    ending: dict[str, object] = {}

    def converted(result: Result) -> OptimizeResult:
        names = ("x", "fun", "nfev", "nit", "success", "message", "violation", "history", "history_nfev")
        found = OptimizeResult({name: getattr(result, name) for name in names}, status=int(result.status))
        was_stopped = result.status == Status.CALLBACK or ending.get("status") == 99
        return OptimizeResult(found | ending) if was_stopped else found

    def each_generation(result: Result) -> object:
        reply = None
        try:
            if callback is not None and "intermediate_result" in inspect.signature(callback).parameters:
                reply = callback(intermediate_result=converted(result))
            elif callback is not None:
                reply = callback(result.x)
        except StopIteration:
            ending.update(success=False, status=99, message="`callback` raised `StopIteration`.")
            raise
        if max_generations is not None and result.nit >= max_generations:
            ending.update(status=int(Status.BUDGET), message="The limit on generations, maxiter, is reached.")
            return True
        return reply

    keywords = {name: value for name, value in options.items() if name in known}
    if callback is not None or max_generations is not None:
        keywords["callback"] = each_generation
    return converted(minimize(fun, box, x0=_nearest(box, x0), args=args, **keywords))


def _box(bounds: Bounds, shape: tuple[int, ...]) -> Bounds:
    """As in SciPy, one pair of limits serves all variables."""
    box = read_bounds(bounds)
    if not isinstance(box, Box):
        return box
    if np.size(box.low) not in (1, np.prod(shape)):
        raise ValueError(f"bounds has {np.size(box.low)} pairs, but x0 has shape {shape}")
    return Box(box.low, box.high, shape, box.log, box.integer)


def _nearest(box: Bounds, x0: Point) -> Point:
    """SciPy's methods move a start into the bounds, which `basinhopping` relies on."""
    if not isinstance(box, Box):
        return x0
    whole = np.clip(np.round(x0), np.ceil(box.low), np.floor(box.high))
    return np.where(box.integer, whole, np.clip(x0, box.low, box.high))
