"""Pictures of single runs. This needs the extra `plot`.

Each function draws on `axes` if it is given, or else on a new pyplot figure, and returns the axes.
"""

from typing import Any

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.interface.state import Info
from fwax._algorithms.registry import resolve
from fwax._base.checks import MAX_BUDGET, import_extra, whole_number
from fwax._problems.problem import Problem, task_of
from fwax._problems.tracing import traced_outcome
from fwax._runs.diagnose import Diagnostics
from fwax._runs.result import Result

__all__ = ["amplitude", "animate", "convergence", "front"]


def _axes(axes: Any, **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=(6, 4), layout="constrained").add_subplot(**options) if axes is None else axes


def _curves(axes: Any, counts: Any, values: Any, name: str, label: str | None) -> Any:
    """One line per run, all in one colour, on a log scale if no value is negative."""
    axes, colour = _axes(axes), None
    counts, values = (np.asarray(table).reshape(-1, np.shape(table)[-1]) for table in (counts, values))
    for run, curve in enumerate(zip(counts, values, strict=True)):
        style = {"label": None if run else label, "alpha": 1 if len(counts) == 1 else 0.4}
        colour = axes.step(*curve, where="post", color=colour, **style)[0].get_color()
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    axes.set(xlabel="evaluations", ylabel=name, yscale="log" if np.all(drawn >= 0) and np.any(drawn > 0) else "linear")
    if label is not None:
        axes.legend()
    return axes


def convergence(result: Result, axes: Any = None, *, label: str | None = None) -> Any:
    """The best value so far against evaluations, for one run or a batch.

    Example:
        >>> result = fwax.run(jax.random.key(0), fwax.suites.classic(10, 3), "bbfwa", budget=5_000)
        >>> fwax.plots.convergence(result).get_xlabel()
        'evaluations'
    """
    return _curves(axes, result.history_nfev, result.history, "best value", label)


def amplitude(diagnostics: Diagnostics, axes: Any = None, *, label: str | None = None) -> Any:
    """The core firework's amplitude against evaluations, from what `fwax.diagnose` returns."""
    if not isinstance(diagnostics, Diagnostics):
        raise ValueError("amplitude plots what fwax.diagnose returns; a Result does not keep amplitudes")
    return _curves(axes, diagnostics.history_nfev, diagnostics.amplitude, "amplitude / width of the box", label)


def front(result: Result, axes: Any = None, *, names: Any = None, label: str | None = None) -> Any:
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
    axes = _axes(axes, **({"projection": "3d"} if count == 3 else {}))
    if count <= 3:
        axes.scatter(*values.T, s=12, label=label)
        axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    else:
        span = np.ptp(values, axis=0)
        axes.plot(((values - values.min(axis=0)) / np.where(span > 0, span, 1)).T, color="C0", alpha=0.3)[0].set_label(
            label
        )
        axes.set(xticks=range(count), xticklabels=names, ylabel="from least to greatest")
    if label is not None:
        axes.legend()
    return axes


def animate(
    key: jax.Array, problem: Problem, algorithm: Algorithm | str, generations: int = 40, *, budget: Any = None
) -> Any:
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
    figure = import_extra("matplotlib.pyplot", "plot").figure(figsize=(4.2, 4.2), layout="constrained")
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
