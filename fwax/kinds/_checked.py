"""Calls a kind's methods, and says what is wrong with an answer before JAX fails on it obscurely."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.seeded import Seeded
from fwax._base.types import PyTree
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import Claim, Context, Kind, Proposal, Report, Sparks, Start


def init(kind: Kind, start: Start, context: Context) -> PyTree:
    """Python's numbers become arrays, and lose the weak types that would make the next step compile again."""
    state = kind.init(start, context)
    for leaf in jax.tree.leaves(state):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(
                f"{type(kind).__name__}.init must return arrays and numbers in tuples, NamedTuples or dicts, "
                f"not a {type(leaf).__name__}"
            )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def claim(kind: Kind, dim: int, batch_size: int, budget: jax.Array) -> Claim:
    if not isinstance(answer := kind.claim_budget(dim, batch_size, budget), Claim):
        raise TypeError(f"{type(kind).__name__}.claim_budget must return fwax.kinds.Claim(first), not {answer!r}")
    return answer


def opening(kind: Kind, key: jax.Array, start: Start, domain: ScaledDomain, batch_size: int) -> Proposal | None:
    proposal = kind.open_run(key, start, domain, batch_size)
    return None if proposal is None else _proposal(proposal, f"{type(kind).__name__}.open_run", batch_size, domain)


def ask(kind: Kind, key: jax.Array, state: PyTree, context: Context) -> Proposal:
    proposal = _proposal(
        kind.ask(key, state, context), f"{type(kind).__name__}.ask", context.batch_size, context.domain
    )
    return proposal if any(context.constraint_counts) else proposal._replace(slack=None)


def _proposal(proposal: Proposal, name: str, batch_size: int, domain: ScaledDomain) -> Proposal:
    """Its sparks come as an array."""
    if not isinstance(proposal, Proposal):
        raise TypeError(f"{name} must return fwax.kinds.Proposal(x), not {type(proposal).__name__}")
    if isinstance(proposal.x, Seeded):
        proposal = proposal._replace(x=proposal.x.first(len(proposal.x)))
    if jnp.shape(proposal.x) != (shape := (batch_size, domain.dim)):
        raise ValueError(
            f"{name} must propose x of shape (context.batch_size, context.domain.dim), which is {shape}, "
            f"not {jnp.shape(proposal.x)}"
        )
    if proposal.wanted is not None and _outline(proposal.wanted) != "int[]":
        raise ValueError(f"{name} must give wanted as one whole number of rows, not {_outline(proposal.wanted)}")
    wanted = None if proposal.wanted is None else jnp.maximum(jnp.asarray(proposal.wanted, np.int32), 1)
    return proposal._replace(x=jnp.asarray(proposal.x, domain.dtype), wanted=wanted)


def next_state(kind: Kind, method: str, state: PyTree, *arguments: PyTree) -> PyTree:
    """What a method returns that takes a state and gives only the next."""
    return _like(state, getattr(kind, method)(state, *arguments), f"{type(kind).__name__}.{method}")


def tell(kind: Kind, state: PyTree, sparks: Sparks, context: Context) -> tuple[PyTree, Report]:
    answer, name = kind.tell(state, sparks, context), f"{type(kind).__name__}.tell"
    if not (type(answer) is tuple and len(answer) == 2 and isinstance(answer[1], Report)):
        raise TypeError(f"{name} must return two things: its state, and a fwax.kinds.Report()")
    _like(state, answer[0], name)
    if any(jnp.ndim(part) for part in answer[1]._replace(values=None, width=None) if part is not None):
        raise ValueError(f"{name} must report single values for ended, settled and all else but values and width")
    state, report = answer
    if report.values is not None and jnp.shape(report.values) != sparks.value.shape:
        raise ValueError(f"{name} must report values with an entry for each spark, not {jnp.shape(report.values)}")
    return state, report


def _like(before: PyTree, after: PyTree, name: str) -> PyTree:
    if (wanted := _outline(before)) != (found := _outline(after)):
        raise ValueError(f"{name} must return a state like the one that init made, {wanted}, not {found}")
    return after


def _outline(state: PyTree) -> PyTree:
    """Floats of any precision are alike, since they are rounded to the state's own."""

    def outline(leaf: PyTree) -> str:
        dtype = jnp.asarray(leaf).dtype
        sort = "float" if jnp.issubdtype(dtype, np.floating) else "int" if jnp.issubdtype(dtype, np.integer) else dtype
        return f"{sort}{list(jnp.shape(leaf))}"

    return jax.tree.map(outline, state)
