"""An objective together with its search space."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import flag
from fwax._base.pytrees import Static, keeping_order, map_in_order, unchecked
from fwax._base.types import Bounds, DType, Numbers, Point, PyTree, Scalar
from fwax._problems.constraints import Constraint, Constraints, read_constraints
from fwax._problems.models import map_models
from fwax._problems.task import Task, make_task

Objective = Callable[..., Numbers]


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimize `fun(x, *args)` over `bounds`. A pytree: bounds and args are leaves, the rest is static.

    Args:
        fun: A JAX function of one point, shaped like `bounds`.
        bounds: (low, high) pairs, a `Box`, a `Choice`, or a pytree of these. Left out, there are no limits.
        args: More arguments for `fun`. Put data here: new values then need no new compilation.
        x0: The point to start from, unless a run is given another. It is needed if a side of the bounds is open.
        scale: The size of the first steps: a number, or a pytree like `x0`.
        constraints: A function whose every entry must be at most 0; SciPy's `LinearConstraint`,
            `NonlinearConstraint` or `Bounds`; or a list of these. A function gets `args` if it requires more
            than `x`, or takes `*args` after it.
        equalities: A function whose every entry must be within `tolerance` of 0, or a list of them.
        tolerance: By default 1e-6; less for an equality in small units, and more if its rounding is coarser.
        maximize: Look for the highest value. With several objectives it may be a flag for each.
        batched: `fun` and constraint functions take a leading axis of points.
        stochastic: `fun` takes a fresh JAX key as its last argument. With "shared", a batch's points get the same one.
        noisy: The value at a point varies from call to call. That is assumed of a stochastic objective.
        residuals: `fun` returns an array or a pytree of residuals, and the sum of their squares is minimized.
        has_aux: `fun` returns `(value, aux)`, and a result has the best point's `aux`.
        dtype: float32 or float64. By default JAX's precision setting decides.
        devices: Share each batch of evaluations among these devices.

    Example:
        >>> problem = fwax.Problem(lambda x, centre: jnp.sum((x - centre) ** 2), [(-5, 5)] * 3, args=(1.5,))
        >>> problem.dim
        3
    """

    fun: Objective
    args: tuple[PyTree, ...]
    batched: bool
    has_aux: bool
    _task: Task
    _constraints: tuple[Constraint, ...]
    _devices: tuple[jax.Device, ...]

    def __init__(
        self,
        fun: Objective,
        bounds: Bounds = None,
        args: PyTree = (),
        *,
        x0: Point = None,
        scale: Numbers = None,
        constraints: Constraints = None,
        equalities: Constraints = None,
        tolerance: Scalar | None = None,
        maximize: bool | Sequence[bool] = False,
        batched: bool = False,
        stochastic: bool | str = False,
        noisy: bool = False,
        residuals: bool = False,
        has_aux: bool = False,
        dtype: DType | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        if not callable(fun):
            raise ValueError(f"fun must be a function, not {fun!r}")
        limits = read_constraints(constraints, equalities)
        task = make_task(
            bounds, x0=x0, scale=scale, maximize=maximize, stochastic=stochastic, noisy=noisy, residuals=residuals,
            tolerance=tolerance, dtype=dtype, constrained=bool(limits),
        )  # fmt: skip
        task = replace(task, reports_one_call=flag("has_aux", has_aux) and task.stochastic and not task.noisy)
        self.__dict__.update(
            fun=fun,
            has_aux=bool(has_aux),
            args=args if isinstance(args, tuple) else (args,),
            batched=flag("batched", batched),
            _task=task if x0 is None else replace(task, x0=task.space.encode(x0)),
            _constraints=limits,
            _devices=() if devices is None else tuple(devices),
        )

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._task.space.dim

    @property
    def bounds(self) -> Bounds:
        """The bounds, as a `Box` or a pytree of `Box` and `Choice`."""
        return self._task.space.bounds()

    @property
    def maximize(self) -> bool | tuple[bool, ...]:
        """Whether the highest value is sought."""
        return self._task.maximize

    @property
    def stochastic(self) -> bool | str:
        """Whether `fun` takes a key, or "shared" if a batch's points share one."""
        return self._task.keying

    def decode(self, x: Numbers) -> Point:
        """Positions, as in `Info.sparks.x`, as the variables that `fun` gets. They may have any leading axes.

        A position outside the box stands for the nearest place inside, as it does when it is evaluated.

        Example:
            >>> problem = fwax.Problem(sum, {"rate": fwax.Box(1e-3, 1, log=True), "n": fwax.Box(1, 9, integer=True)})
            >>> {name: value.tolist() for name, value in problem.decode([[5.29, 0.0]]).items()}
            {'rate': [1.0], 'n': [5]}
        """
        space = self._task.space
        x = jnp.asarray(x, space.dtype)
        if x.shape[-1:] != (space.dim,):
            raise ValueError(f"decode takes positions of shape (..., {space.dim}), not {x.shape}")
        x = space.domain().clip(x)
        return space.decode(x) if space.compilable else space.decode_batch(np.asarray(x))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Problem is immutable; make a new one to change {name}")

    def __repr__(self) -> str:
        return f"Problem({getattr(self.fun, '__name__', self.fun)}, dim={self.dim})"

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        args = map_in_order(
            lambda a: Static(a) if isinstance(a, str) or callable(a) else a,
            map_models(_with_static_settings, self.args),
        )
        return (self._task, keeping_order(args)), (
            Static(self.fun),
            self.batched,
            self.has_aux,
            self._constraints,
            self._devices,
        )

    @classmethod
    def tree_unflatten(cls, static: PyTree, leaves: PyTree) -> "Problem":
        (fun, batched, has_aux, constraints, devices), (task, args) = static, leaves
        args = jax.tree.map(lambda a: a.value if _is_static(a) else a, keeping_order(args), is_leaf=_is_static)
        fields = {"_task": task, "_constraints": constraints, "_devices": devices}
        return unchecked(cls, fun=fun.value, args=args, batched=batched, has_aux=has_aux, **fields)


def _with_static_settings(model: PyTree) -> PyTree:
    """A model's code branches on its flags and sizes, so they cannot be traced."""
    return map_in_order(lambda leaf: Static(leaf) if isinstance(leaf, int) else leaf, model)


def _is_static(node: object) -> bool:
    return isinstance(node, Static)


class Parts(NamedTuple):
    """What a `Problem` holds beyond its public attributes."""

    task: Task
    constraints: tuple[Constraint, ...]
    devices: tuple[jax.Device, ...]


def parts_of(problem: Problem) -> Parts:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a fwax.Problem(fun, bounds), not {problem!r}")
    return Parts(problem._task, problem._constraints, problem._devices)


def task_of(problem: Problem) -> Task:
    return parts_of(problem).task


def with_task(problem: Problem, task: Task) -> Problem:
    return unchecked(Problem, **vars(problem) | {"_task": task})


def has_equality(problem: Problem) -> bool:
    return any(constraint.has_equality for constraint in parts_of(problem).constraints)
