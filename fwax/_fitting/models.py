"""Calls the user's model: compiled with the search if it is JAX code, and otherwise from Python."""

import contextlib
import inspect
from collections.abc import Callable

import jax
import numpy as np

from fwax._base.devices import users_code
from fwax._base.meshes import is_tracing
from fwax._base.pytrees import Static, map_in_order, unchecked
from fwax._base.types import Array, Bounds, Point, PyTree, Scalar
from fwax._evaluators.calls import Caller, plain_outcome
from fwax._evaluators.compilation import gives, trace
from fwax._fitting import lanes
from fwax._fitting.stack import axes_of_inputs
from fwax._fitting.work import Fitted, Found, Job, Measuring, Searching
from fwax._problems.outcomes import real_array
from fwax._problems.problem import Problem, task_of
from fwax._problems.residuals import Form, raveled
from fwax._problems.task import MOST_FITTED_VARIABLES
from fwax._problems.tracing import traced_form, traced_outcome

Model = Callable[[Point, PyTree], Array]


def _uses_jax(model: Model, point: Point, inputs: PyTree) -> bool:
    """Whether a JAX array comes back for NumPy parameters, or the call needs one. Nothing is compiled to find out."""
    returned: list[PyTree] = []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        jax.eval_shape(lambda: returned.append(model(point, inputs)))
    return not returned or any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))


def _faithful_digest(problem: Problem, x: np.ndarray) -> str | None:
    """None if the model cannot be traced, or if a plain call at `x` contradicts its trace."""
    digest = None
    with contextlib.suppress(Exception):  # where only one way of calling it works, that way is used
        digest = (program := trace(problem, False)).digest
        plain = plain_outcome(problem, Caller(problem, False), x, None)
        return digest if gives(problem, False, program, x, None, plain, plain) else None
    return digest


def _predictions(model: Model, points: list[Point], inputs: list[PyTree]) -> np.ndarray:
    """Far from the optimum a model may well overflow, which only fails that point."""
    with users_code(), np.errstate(all="ignore"):
        returned = [np.array(model(point, own), subok=True) for point, own in zip(points, inputs, strict=True)]
    return real_array(
        returned if np.ma.isMaskedArray(returned[0]) else np.array(returned), np, "the model", may_be_complex=True
    )


def fit_compiled(
    problem: Problem, searching: Searching, queue: Job, count: Scalar, _digest: Static, *, width: int
) -> tuple[Found, Fitted]:
    """The `problem` has the model for its function. `_digest` tells which compiled code may be used again."""

    def predict(x: jax.Array, job: Job) -> jax.Array:
        own = problem if job.inputs is None else unchecked(Problem, **vars(problem) | {"args": (job.inputs,)})
        return traced_outcome(own, x, None).residuals

    found = lanes.compiled(searching, queue, count, width, predict)
    measuring = Measuring(searching.task, searching.loss)
    return found, lanes.compiled(measuring, queue._replace(found=found), count, width, predict)


def fit_from_python(
    problem: Problem, searching: Searching, queue: Job, count: Scalar, width: int
) -> tuple[Found, Fitted]:
    space, size = task_of(problem).space, queue.data.shape[1]
    inputs = [*problem.args] * len(queue.data)
    if queue.inputs is not None:
        inputs = [map_in_order(lambda leaf, row=row: leaf[row], queue.inputs) for row in range(len(queue.data))]  # type: ignore[misc]

    def predict(x: np.ndarray, live: np.ndarray, places: np.ndarray) -> np.ndarray:
        table = np.zeros((*live.shape, size), x.dtype)
        if live.any():
            own = [inputs[place] for place in places[live.nonzero()[0]].tolist()]
            table[live] = raveled(_predictions(problem.fun, space.decode_each(x[live]), own), np, (len(own),))[0]
        return table

    searching, jobs = jax.device_put((searching, queue._replace(inputs=None)))
    found = lanes.from_python(searching, jobs, count, width, predict)
    measuring = Measuring(searching.task, searching.loss)
    return found, lanes.from_python(measuring, jobs._replace(found=found), count, width, predict)


def read_model(
    model: Model, inputs: PyTree, data: Array, bounds: Bounds, x0: Point, inputs_per_fit: bool
) -> tuple[Problem, Form, int, str | None]:
    """The model as a problem with one fit's inputs, its form, the number of the stack's axes, and its code's digest.

    There is no digest if the model must be called from Python.
    """
    space = task_of(Problem(model, bounds, x0=x0 if bounds is None else None)).space
    if np.any(space.flags("integer")) or space.dim > MOST_FITTED_VARIABLES:
        raise ValueError(
            f"fit takes up to {MOST_FITTED_VARIABLES:,} real parameters; for more, or for integers and options, use "
            "fwax.minimize with residuals=True"
        )
    try:
        inspect.signature(model).bind(None, None)
    except TypeError:
        raise ValueError(
            "the model must take (p, inputs); for curve_fit's f(t, a, b), pass lambda p, t: f(t, *p)"
        ) from None
    if space.is_open and x0 is None:
        raise ValueError("bounds are not finite, so the fit needs x0 to start from; give it, or limits")
    axes = axes_of_inputs(data, inputs) if inputs_per_fit else 0
    inputs = map_in_order(lambda leaf: leaf[(0,) * axes], inputs) if axes else inputs
    problem = Problem(model, bounds, (inputs,), x0=x0 if bounds is None else None, residuals=True)
    digest: str | None = ""
    if not is_tracing():
        low, high = space.position(np.asarray(space.walls(), float))
        x = np.where(space.open_variables(), np.clip(1, low, high), (low + high) / 2)[None]
        point = space.decode_each(x)[0]
        is_jax = isinstance(data, jax.Array) or _uses_jax(model, point, inputs)
        digest = _faithful_digest(problem, x.astype(space.dtype)) if is_jax else None
    form = raveled(_predictions(model, [point], [inputs]), np, (1,))[1] if digest is None else traced_form(problem)
    axes = axes or data.ndim - len(form.shapes[0])
    if len(form.shapes) > 1 or axes < 0 or data.shape[axes:] != form.shapes[0] or not form.shapes[0]:
        raise ValueError(
            f"the model returns shape {form.outline}, but the data have shape {data.shape}. It must return one array, "
            "whose shape is that of the data's last axes; put the axes of separate fits first, as np.moveaxis does"
        )
    return problem, form, axes, digest
