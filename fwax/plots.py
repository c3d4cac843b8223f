"""Pictures of single runs. This needs the extra `plot`.

A function that takes `axes` draws there, or else on a new pyplot figure, and returns the axes.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.state import Info
from fwax._algorithms.registry import resolve
from fwax._base.checks import MAX_BUDGET, import_extra, whole_number
from fwax._base.types import FilePath
from fwax._problems.problem import Problem, task_of
from fwax._problems.tracing import traced_outcome
from fwax._runs.diagnose import Diagnostics
from fwax._runs.result import Result
from fwax._storage.evaluations import read_log
from fwax._storage.files import checked_path

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["amplitude", "animate", "convergence", "front", "log"]

# A figure of a log shows this many of its variables.
_MOST_PANELS = 24


def _figure(width: float, height: float) -> "Figure":
    return import_extra("matplotlib.pyplot", "plot").figure(figsize=(width, height), layout="constrained")


def median_with_band(axes: "Axes", x: np.ndarray, runs: np.ndarray, has_band: bool, **look: Any) -> np.ndarray:
    """Draws the median of the rows of `runs`, in a band from the first to the third quartile, and returns it."""
    median = np.median(runs, axis=0)
    (line,) = axes.plot(x, median, **look)
    if has_band and len(runs) > 1:
        with np.errstate(invalid="ignore"):  # a run is infinite until its first feasible point
            low, high = np.quantile(runs, [0.25, 0.75], axis=0)
        step: Any = "post" if line.get_drawstyle() == "steps-post" else None
        axes.fill_between(x, low, high, step=step, color=line.get_color(), alpha=0.15, linewidth=0)
    return median


def _curves(axes: "Axes | None", counts: ArrayLike, values: ArrayLike, name: str, label: str | None) -> "Axes":
    """The scale is logarithmic if no value is negative."""
    axes = axes or _figure(6, 4).add_subplot()
    counts, values = (np.reshape(table, (-1, np.shape(table)[-1])) for table in (counts, values))
    median_with_band(axes, np.max(counts, axis=0), np.asarray(values), True, drawstyle="steps-post", label=label)
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    axes.set(xlabel="evaluations", ylabel=name, yscale="log" if np.all(drawn >= 0) and np.any(drawn > 0) else "linear")
    if label is not None:
        axes.legend()
    return axes


def convergence(result: Result, axes: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The best value so far against evaluations, for one run; or a batch's median, in a band between its quartiles.

    Example:
        >>> result = fwax.run(jax.random.key(0), fwax.suites.classic(10, 3), "bbfwa", budget=5_000)
        >>> fwax.plots.convergence(result).get_xlabel()
        'evaluations'
    """
    return _curves(axes, result.history_nfev, result.history, "best value", label)


def amplitude(diagnostics: Diagnostics, axes: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The core firework's amplitude against evaluations, from what `fwax.diagnose` returns."""
    if not isinstance(diagnostics, Diagnostics):
        raise ValueError("amplitude plots what fwax.diagnose returns; a Result does not keep amplitudes")
    return _curves(axes, diagnostics.history_nfev, diagnostics.amplitude, "amplitude / width of the box", label)


def front(
    result: Result, axes: "Axes | None" = None, *, names: Sequence[str] | None = None, label: str | None = None
) -> "Axes":
    """The front from `fwax.pareto`: points for two or three objectives, and parallel coordinates for more.

    Args:
        names: One per objective.
    """
    values = np.asarray(result.fun)
    if values.ndim != 2:
        raise ValueError("front plots the result of fwax.pareto, whose fun has a row per point")
    count = values.shape[1]
    names = [f"objective {index + 1}" for index in range(count)] if names is None else list(names)
    if len(names) != count:
        raise ValueError(f"names must have one entry for each of the {count} objectives")
    axes = axes or _figure(6, 4).add_subplot(projection="3d" if count == 3 else None)
    if count <= 3:
        axes.scatter(*values.T, s=12, label=label)  # type: ignore[misc]
        axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    else:
        span = np.ptp(values, axis=0)
        shares = (values - values.min(axis=0)) / np.where(span > 0, span, 1)
        axes.plot(shares.T, color="C0", alpha=0.3)[0].set_label(label)
        axes.set(xticks=range(count), xticklabels=names, ylabel="from least to greatest")
    if label is not None:
        axes.legend()
    return axes


def log(path: FilePath, *, maximize: bool = False, objective: int = 0, tolerance: float = 1e-6) -> "Figure":
    """A figure of the file that `log=` writes: the progress, and the value against each variable (the first 24).

    Later evaluations are darker. Infeasible ones are hollow, and those with no value are crosses along the top.

    Args:
        objective: Which to draw, if there are several.
        tolerance: The run's, for its equalities.
    """
    variables, values, feasible = read_log(checked_path("log", path), objective, tolerance)
    variables, order = dict(list(variables.items())[:_MOST_PANELS]), np.arange(1, len(values) + 1)
    across = min(len(variables), 4)
    down = math.ceil(len(variables) / across)
    figure = _figure(max(6, 2.6 * across), 2.6 + 2.2 * down)
    grid, failed = figure.add_gridspec(1 + down, across), ~np.isfinite(values)
    shades = import_extra("matplotlib", "plot").colormaps["Blues"](0.35 + 0.65 * order / len(order))

    def draw(axes: "Axes", x: np.ndarray, name: str) -> "Axes":
        faces, top = np.where(feasible[:, None], shades, 0), axes.get_xaxis_transform()
        axes.scatter(x, values, s=12, facecolors=faces, edgecolors=shades, linewidths=0.6)
        axes.plot(x[failed], np.full(failed.sum(), 0.97), "x", color="C3", markersize=4, transform=top)
        axes.set_xlabel(name, parse_math=False)
        return axes

    progress = draw(figure.add_subplot(grid[0, :]), order, "evaluations")
    best = (np.fmax if maximize else np.fmin).accumulate(np.where(feasible & ~failed, values, np.nan))
    progress.step(order, best, where="post", color="C1", label="best so far")
    progress.set(ylabel="value", yscale=_scale_for(values[~failed]))
    progress.legend()
    for number, (name, column) in enumerate(variables.items()):
        axes = figure.add_subplot(grid[1 + number // across, number % across], sharey=progress)
        if column.dtype.kind == "U":
            options, places = np.unique(column, return_inverse=True)
            slant = 30 * (len(options) > 3)
            draw(axes, places, name).set_xticks(range(len(options)), options, parse_math=False, rotation=slant)
        else:
            draw(axes, column, name).set_xscale(_scale_for(column))
        axes.set_ylabel("" if number % across else "value")
    return figure


def _scale_for(numbers: np.ndarray) -> str:
    """Logarithmic for positive numbers that crowd near 0 on a linear scale."""
    is_crowded = len(numbers) and numbers.min() > 0 and np.quantile(numbers, 0.1) < 0.005 * numbers.max()
    return "log" if is_crowded else "linear"


def animate(
    key: jax.Array, problem: Problem, algorithm: Algorithm | str, generations: int = 40, *, budget: float | None = None
) -> "FuncAnimation":
    """A matplotlib animation of the sparks on a function of two variables. Keep it with `.save("sparks.gif")`.

    Args:
        budget: The whole run's, for algorithms whose rules depend on it. By default there is no limit.
    """
    algorithm, space = resolve(algorithm), task_of(problem).space
    if space.dim != 2:
        raise ValueError(f"animate needs a problem of two variables, not {space.dim}")
    keys = jax.random.split(key, whole_number("generations", generations) + 2)
    state, frames = algorithm.init(keys[0], problem, MAX_BUDGET if budget is None else budget), []
    for step_key in keys[2:]:
        state, info = algorithm.step(step_key, state, problem)
        if not isinstance(info, Info):
            raise ValueError(f"animate needs an algorithm whose generation reports an Info, not {algorithm!r}")
        frames.append(jax.device_get((info, state.nfev, state.best_fun)))
        if state.done:
            break

    lower, upper = np.asarray(space.domain())
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 200).T), axis=-1)
    noise = jax.random.split(keys[1], 200 * 200) if problem.stochastic else None
    heights = np.asarray(traced_outcome(problem, jax.numpy.asarray(grid.reshape(-1, 2), space.dtype), noise).fun)
    figure = _figure(4.2, 4.2)
    axes = figure.subplots()
    # Shading by rank shows the terrain whatever its scale.
    ranks = np.searchsorted(np.sort(heights), heights).reshape(200, 200)
    axes.contourf(grid[..., 0], grid[..., 1], ranks, 12, cmap="bone", vmax=2 * ranks.size)
    sparks = axes.scatter([], [], s=6, linewidths=0)
    fireworks = axes.scatter([], [], s=90, marker="*", color="white", linewidths=0)
    axes.set(xlim=grid[0, [0, -1], 0], ylim=grid[[0, -1], 0, 1])
    palette = np.array(["#ffb000", "#ff5c8a", "#4cc9f0", "#9ef01a", "#c77dff"])

    def draw(index: int) -> None:
        info, nfev, best = frames[index]
        owner = np.zeros(info.sparks.size, int) if info.owner is None else np.asarray(info.owner)
        sparks.set(offsets=info.sparks.x[info.sparks.live], color=palette[owner[info.sparks.live] % len(palette)])
        fireworks.set_offsets(info.fireworks.x)
        axes.set_title(f"{type(algorithm).__name__}: {nfev:,} evaluations, best {best:.3g}", fontsize=10)

    return import_extra("matplotlib.animation", "plot").FuncAnimation(figure, draw, len(frames), interval=160)
