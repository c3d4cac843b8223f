"""The entry point, which sizes the work to the device and puts the result together."""

import contextlib
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.interface.algorithm import USUAL_CONFIRM
from fwax._algorithms.interface.fits import NUMBERS_PER_SLOPE, require_room
from fwax._base.checks import flag, one_of, real_number, whole_number
from fwax._base.devices import default_device, has_float64
from fwax._base.meshes import is_tracing
from fwax._base.programs import bounded_jit
from fwax._base.progress_bar import progress_bar
from fwax._base.pytrees import Static, is_traced, map_in_order
from fwax._base.stream import is_key, typed_key
from fwax._base.tangents import without_derivatives
from fwax._base.types import Bounds, Point, PyTree, Seed
from fwax._fitting.losses import LOSSES, Loss
from fwax._fitting.models import Model, fit_compiled, fit_from_python, read_model
from fwax._fitting.stack import Stack, as_array, as_inputs, read_stack, without_gaps
from fwax._fitting.work import Fitted, Found, Searching
from fwax._problems.problem import Problem, task_of
from fwax._problems.residuals import Form
from fwax._problems.space import Space
from fwax._runs.result import Result, Status
from fwax._search.arguments import key_from, steps_scope

# By default a fit may make so many evaluations for each parameter, and as many more.
_BUDGET_PER_VARIABLE = 3_000
# A CPU gains nothing from more lanes than this, and all of them wait for the last fit of a queue.
_CPU_LANES = 48
# The lanes that work at once hold at most about so many bytes on a CPU.
_CPU_BYTES = 2**24
# On an accelerator they hold at most about so many.
_ACCELERATOR_BYTES = 2**31
# A queue has at most so many jobs for each lane on a CPU.
_CPU_JOBS_PER_LANE = 128
# It has at most so many on an accelerator, or if the model is called from Python.
_JOBS_PER_LANE = 8

_fit_compiled = bounded_jit(fit_compiled)


def fit(
    model: Model,
    inputs: PyTree,
    data: PyTree,
    bounds: Bounds = None,
    *,
    x0: Point = None,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    loss: str = "squares",
    f_scale: float = 1.0,
    inputs_per_fit: bool = False,
    budget: float | None = None,
    confirm: int | None = USUAL_CONFIRM,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Result:
    """Find the parameters `p` within `bounds` for which `model(p, inputs)` is nearest to `data`, with their errors.

    Any axes of `data` before the model's own are separate fits, and every field of the result has them too. The
    result's `fun` is the loss, and its `residuals` are (model - data) / sigma. A fit that is hopeless, or that has not
    converged, is no success, and its `message` says why. With a JAX model this function is pure, and works under `jit`.

    Args:
        model: A NumPy or JAX function that returns an array. `p` is shaped like `bounds`.
        inputs: Anything that the model needs, such as the times of the measurements.
        data: Real or complex numbers. A measurement is missing if it, its input or its sigma is NaN or masked.
        bounds: (low, high) pairs, a `Box`, or a dict or other pytree of these. Where a side is open, `x0` is needed.
        x0: A guess to begin with. It may have the leading axes of `data`, if there are `bounds`.
        sigma: The standard deviation of each measurement, in any shape that broadcasts to the data's.
        absolute_sigma: The deviations are right as they stand. Otherwise only their ratios count, and the size of the
            noise is estimated from each fit's residuals. A robust loss always estimates it.
        loss: "squares"; "poisson" for counts; or "soft_l1", "huber" or "cauchy", which outliers pull on less.
        f_scale: The residual from which a robust loss takes a measurement for an outlier. Set it near the noise.
        inputs_per_fit: Each array of `inputs` has the leading axes of `data`.
        budget: The most evaluations for each fit; by default 3,000 (D + 1) for D parameters.
        confirm: A fit ends once at least so many descents from independent starts have reached its best value. It needs
            more if its residuals do not look like noise. With None, every fit spends its budget.
        seed: As for `minimize`.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.

    Example:
        >>> times = np.linspace(0, 1, 30)
        >>> curves = np.exp(-np.array([[2.0], [7.0]]) * times)
        >>> fwax.fit(lambda p, t: np.exp(-p["rate"] * t), times, curves, {"rate": (0, 20)}).x["rate"].round(6)
        array([2., 7.])
    """
    if one_of("loss", loss, LOSSES) == "poisson" and sigma is not None:
        raise ValueError('with loss="poisson" the counts set their own deviations; leave out sigma')
    terms = Loss(real_number("f_scale", f_scale, above=0), loss, flag("absolute_sigma", absolute_sigma))
    hits = np.inf if confirm is None else float(whole_number("confirm", confirm))
    data, inputs = as_array(data, "data"), as_inputs(inputs)
    problem, form, axes, digest = read_model(model, inputs, data, bounds, x0, flag("inputs_per_fit", inputs_per_fit))
    if form.are_complex != (np.iscomplexobj(data),) or (loss == "poisson" and np.iscomplexobj(data)):
        raise ValueError("the model and the data must be both real or both complex, and counts must be real")

    is_compiled = digest is not None
    with contextlib.nullcontext() if is_compiled else steps_scope(task_of(problem)):
        task = replace(task_of(problem), x0=None)
        task = task.for_run(_BUDGET_PER_VARIABLE * (task.space.dim + 1) if budget is None else budget)
        stack = read_stack(
            without_gaps(data, form.shapes[0], inputs), axes, sigma, x0, inputs if inputs_per_fit else None, task.space
        )
        searching = Searching(task, terms, _key_of(seed), hits, _order_of(inputs, form), is_frugal=not is_compiled)
        require_room(task, count := data.size // stack.size * (1 + np.iscomplexobj(data)))
        lane_bytes = NUMBERS_PER_SLOPE * (task.space.dim + 1) * count * task.space.dtype.itemsize
        found, fitted = _in_queues(problem, digest, searching, stack, lane_bytes, progress)
        return _result(task.space, form, stack.shape, found, fitted, is_compiled)


def _key_of(seed: Seed) -> jax.Array:
    if not (is_tracing() and isinstance(seed, jax.Array)):
        return key_from(seed)
    return jax.random.key(seed) if seed.shape == () and not is_key(seed) else typed_key(seed)


def _order_of(inputs: PyTree, form: Form) -> np.ndarray | None:
    """A pattern in the residuals shows only if neighbouring measurements follow each other."""
    if is_traced(inputs) or not isinstance(inputs, np.ndarray | jax.Array) or (inputs.shape,) != form.shapes:
        return None
    order = np.argsort(np.asarray(inputs), axis=None, kind="stable")
    is_in_order = inputs.ndim > 1 or form.are_complex[0] or np.all(np.abs(np.diff(order)) == 1)
    return None if is_in_order else order


def _in_queues(
    problem: Problem, digest: str | None, searching: Searching, stack: Stack, lane_bytes: int, progress: bool | None
) -> PyTree:
    """What all the fits have found. Under `jit` they are one queue; otherwise the device holds one queue at a time."""
    dtype, device, float64 = searching.task.space.dtype, default_device(), has_float64()
    is_cpu = device.platform == "cpu"
    most = max(1, min(_CPU_LANES, _CPU_BYTES // lane_bytes) if is_cpu else _ACCELERATOR_BYTES // lane_bytes)
    if is_tracing():
        whole = problem, searching, stack.queue(0, stack.size, dtype), stack.size, Static(None)
        return without_derivatives(functools.partial(fit_compiled, width=min(most, stack.size)))(*whole)

    # One compiled program keeps only one of a CPU's cores busy, so each core works through queues of its own.
    has_threads = is_cpu and not searching.is_frugal
    threads = _cores() if has_threads else 1
    longest = most * (_CPU_JOBS_PER_LANE if has_threads else _JOBS_PER_LANE)
    # Lengths are powers of 2, so that stacks of many sizes share a few programs.
    length = 1 << (min(longest, max(-(-stack.size // threads), min(stack.size, most))) - 1).bit_length()
    width, threads = min(length, most), min(threads, -(-stack.size // length))

    def work_through(first: int) -> PyTree:
        count = min(length, stack.size - first)
        with jax.default_device(device), jax.enable_x64(float64):  # a new thread would not have them
            queue = stack.queue(first, length, dtype)
            if digest is None:
                found = fit_from_python(problem, searching, queue, count, width)
            else:
                found = _fit_compiled(problem, searching, queue, count, Static(digest), width=width)
            found = found if isinstance(stack.data, jax.Array) else jax.device_get(found)
            return jax.block_until_ready(found if count == length else jax.tree.map(lambda table: table[:count], found))

    parts, bar = [], progress_bar(stack.size, progress, "fit")
    with contextlib.nullcontext() if bar is None else bar, ThreadPoolExecutor(threads) as pool:
        for part in (pool.map if threads > 1 else map)(work_through, range(0, stack.size, length)):
            parts.append(part)
            if bar is not None:
                bar.update(len(part[0].x))
    xp = jnp if isinstance(stack.data, jax.Array) else np
    return jax.tree.map(lambda *tables: xp.concatenate(tables), *parts) if len(parts) > 1 else parts[0]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _result(
    space: Space, form: Form, shape: tuple[int, ...], found: Found, fitted: Fitted, is_compiled: bool
) -> Result:
    found, fitted = jax.tree.map(lambda table: table.reshape(shape + table.shape[1:]), (found, fitted))
    is_numpy, status = isinstance(fitted.misfits, np.ndarray), fitted.status
    xp = np if is_numpy else jnp
    has_answer = xp.isin(status, np.array([Status.CONVERGED, Status.BUDGET, Status.NOT_CONVERGED]))
    x = space.unravel(xp.where(has_answer[..., None], space.numbers(found.x, xp), np.nan))
    errors, covariance, converged = fitted.errors
    history = xp.zeros((*shape, 0), space.dtype)
    result = Result(
        x,
        fitted.fun,
        xp.zeros_like(fitted.fun),
        fitted.nfev,
        found.nit,
        status,
        history,
        history.astype(np.int32),
        is_compiled,
        nfailed=xp.zeros_like(status),
        precision=space.dtype.name,
        residuals=form.unravel(fitted.misfits),
        x_error=space.unravel(errors),
        covariance=covariance,
        converged=converged,
        missed_target=xp.zeros_like(converged),
    )
    if shape or not is_numpy:
        return result
    return replace(map_in_order(lambda leaf: leaf if leaf.ndim else leaf.item(), result), status=Status(int(status)))
