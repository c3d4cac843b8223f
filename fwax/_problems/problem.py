"""An objective together with its search space."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fwax._base.pytrees import Static, unchecked
from fwax._problems.constraints import Constraint, read_constraints
from fwax._problems.outcomes import Outcome, constraint_values, objective_values
from fwax._problems.space import Space, make_space


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimize `fun(x, *args)` over `bounds`. A pytree: bounds and args are leaves, the rest is static.

    Args:
        fun: A JAX function of one point, shaped like `bounds`.
        bounds: (low, high) pairs, a `Box`, a `Choice`, or a pytree of these.
        args: More arguments for `fun`. Put data here: new values then need no new compilation.
        constraints: A function whose every entry must be at most 0 (it gets `args` if it requires more than
            `x`), SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of these.
        maximize: Look for the highest value.
        batched: `fun` and constraint functions take a leading axis of points.
        stochastic: `fun` takes a fresh JAX key as its last argument.
        dtype: float32 or float64. By default JAX's precision setting decides.
        devices: Share each batch of evaluations among these devices.

    Example:
        >>> problem = fwax.Problem(lambda x, centre: jnp.sum((x - centre) ** 2), [(-5, 5)] * 3, args=(1.5,))
        >>> problem.dim
        3
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    maximize: bool
    batched: bool
    stochastic: bool
    _space: Space
    _constraints: tuple[Constraint, ...]
    _devices: tuple[Any, ...]

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any,
        args: Any = (),
        *,
        constraints: Any = None,
        maximize: bool = False,
        batched: bool = False,
        stochastic: bool = False,
        dtype: Any = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        if not callable(fun):
            raise ValueError(f"fun must be a function, not {fun!r}")
        self.__dict__.update(
            fun=fun,
            args=args if isinstance(args, tuple) else (args,),
            maximize=bool(maximize),
            batched=bool(batched),
            stochastic=bool(stochastic),
            _space=make_space(bounds, dtype),
            _constraints=read_constraints(constraints),
            _devices=tuple(devices or ()),
        )

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._space.dim

    @property
    def bounds(self) -> Any:
        """The bounds, as a `Box` or a pytree of `Box` and `Choice`."""
        return self._space.bounds()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem is immutable; make a new one to change {name}")

    def __repr__(self) -> str:
        return f"Problem({getattr(self.fun, '__name__', self.fun)}, dim={self.dim})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        args = jax.tree.map(lambda a: Static(a) if isinstance(a, str) or callable(a) else a, self.args)
        rest = tuple((name, self.__dict__[name]) for name in _STATIC_FIELDS)
        return (self._space, args), (Static(self.fun), rest)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Problem":
        (fun, rest), (space, args) = static, leaves
        args = jax.tree.map(lambda a: a.value if _is_static(a) else a, args, is_leaf=_is_static)
        return unchecked(cls, fun=fun.value, args=args, _space=space, **dict(rest))


_STATIC_FIELDS = ("maximize", "batched", "stochastic", "_constraints", "_devices")


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a fwax.Problem(fun, bounds), not {problem!r}")
    return problem


def measure(problem: Problem, x: jax.Array, keys: Any, several: bool = False) -> Outcome:
    """Evaluate the vectors `x` (n, D) in JAX. `keys` has one key per point, for a stochastic objective."""
    if len(problem._devices) < 2:
        return _measure_here(problem, x, keys, several)
    mesh = Mesh(np.array(problem._devices), ("points",))
    padded = np.arange(-(-len(x) // mesh.size) * mesh.size) % len(x)
    split = PartitionSpec("points")
    outcome = jax.shard_map(
        lambda *inputs: _measure_here(*inputs, several=several),  # type: ignore[misc]
        mesh=mesh,
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )(problem, *jax.tree.map(lambda rows: rows[padded], (x, keys)))
    return jax.tree.map(lambda leaf: leaf[: len(x)], outcome)


def _measure_here(problem: Problem, x: jax.Array, keys: Any, several: bool) -> Outcome:
    """Trace the user's functions, and go on with copies of the NumPy arrays that they close over.

    JAX remembers an array's converted form for as long as a program holds it, whatever the precision. After a
    float64 `minimize`, the user's own float32 call of the same function would fail.
    """
    traced, layout = jax.make_jaxpr(lambda *batch: _call_on(problem, several, *batch), return_shape=True)(x, keys)
    constants = [value if isinstance(value, jax.Array) else np.array(value) for value in traced.consts]
    return jax.tree.unflatten(
        jax.tree.structure(layout), jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves((x, keys)))
    )


def _call_on(problem: Problem, several: bool, x: jax.Array, keys: Any = None) -> Outcome:
    points = problem._space.decode(x)

    def objective(point: Any, key: Any, batch: tuple[int, ...] = ()) -> jax.Array:
        returned = problem.fun(point, *problem.args, *([key] if problem.stochastic else []))
        return objective_values(returned, jnp, batch, several).astype(x.dtype)

    def violation(constraint: Constraint) -> jax.Array:
        def entries(point: Any, batch: tuple[int, ...] = ()) -> jax.Array:
            return constraint_values(constraint.call(point, problem.args), jnp, batch)

        together = problem.batched and constraint.is_function
        quantity = entries(points, (len(x),)) if together else jax.vmap(entries)(points)
        return constraint.violation(quantity, jnp).astype(x.dtype)

    if problem.batched:
        values = objective(points, keys[0] if problem.stochastic else None, (len(x),))
    else:
        values = jax.vmap(objective)(points, keys)
    return Outcome(values, sum(map(violation, problem._constraints)) if problem._constraints else None)
