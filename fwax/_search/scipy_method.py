"""fwax as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fwax._problems.variables import Box
from fwax._runs.result import Result
from fwax._search.minimize import minimize

_SCIPY_NAMES = {"maxfev": "budget", "maxfun": "budget", "disp": "progress", "rng": "seed"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. It needs finite `bounds`, and uses no derivatives.

    `options` takes `fwax.minimize`'s keywords, and SciPy's `maxfev`, `maxiter` and `disp`.

    Example:
        >>> from scipy import optimize
        >>> found = optimize.minimize(optimize.rosen, [0, 0], bounds=[(-2, 2)] * 2, method=fwax.scipy_method)
        >>> found.x.round(4).tolist()
        [1.0, 1.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if bounds is None:
        raise ValueError("fwax searches a box, so pass bounds=[(low, high), ...] to scipy.optimize.minimize")
    if hasattr(bounds, "lb"):
        bounds = Box(bounds.lb, bounds.ub, shape=np.shape(x0))
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if value is not None}
    max_generations = options.pop("maxiter", None)
    known = inspect.signature(minimize).parameters
    if unused := [name for name in options if name not in known and name not in ("jac", "hess", "hessp")]:
        warnings.warn(f"fwax does not use these options: {', '.join(unused)}", OptimizeWarning, stacklevel=3)

    def converted(result: Result) -> Any:
        names = ("x", "fun", "nfev", "nit", "success", "message", "violation", "history", "history_nfev")
        return OptimizeResult({name: getattr(result, name) for name in names}, status=int(result.status))

    def each_generation(result: Result) -> Any:
        reply = None
        if callback is not None and "intermediate_result" in inspect.signature(callback).parameters:
            reply = callback(intermediate_result=converted(result))
        elif callback is not None:
            reply = callback(result.x)
        return True if max_generations is not None and result.nit >= max_generations else reply

    keywords = {name: value for name, value in options.items() if name in known}
    watched = callback is not None or max_generations is not None
    return converted(minimize(fun, bounds, x0=x0, args=args, callback=each_generation if watched else None, **keywords))
