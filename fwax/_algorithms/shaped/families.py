"""Runs the burning firework's own code. Kinds that differ only in their numbers are one family, compiled once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwax import operators as ops
from fwax._algorithms.shaped.life import best_and_median
from fwax._algorithms.shaped.programme import holds_for, table
from fwax._base.branches import for_each_run, when
from fwax._base.layout import row_of
from fwax._base.pytrees import unchecked
from fwax._base.types import DType, PyTree, Scalar
from fwax.kinds import _checked
from fwax.kinds._kind import Context, Kind, Proposal, Report, Sparks, Start, usual_window
from fwax.kinds._repaired import Repaired

_LARGEST_SMALL_BATCH = 2**18  # numbers


class Family(NamedTuple):
    """Some of the kinds, with a flag for each place in the list that says whether it holds one of them."""

    kinds: tuple[Kind, ...]
    places: np.ndarray

    @property
    def can_burn(self) -> bool:
        """A kind of the default's that has no share is not compiled. Its state is empty, as the structure is fixed."""
        return any(not isinstance(kind.share, float) or kind.share > 0 for kind in self.kinds)

    def as_kind(self, place: jax.Array, dtype: DType) -> Kind:
        """The kind at this place in the list, or any member if another family's is there; ready for equalities."""
        member = np.maximum(np.cumsum(self.places, dtype=np.int32) - 1, 0)

        def chosen(*numbers: Scalar) -> Scalar:
            if all(isinstance(each, float) and each == numbers[0] for each in numbers) or len(numbers) == 1:
                return numbers[0]
            return row_of(table(numbers, dtype)[member], place)

        kind = jax.tree.map(chosen, *(_without_claim(kind) for kind in self.kinds))
        return kind if kind.models_constraints else Repaired(inner=kind)


class Verdict(NamedTuple):
    """A `Report` with nothing left out. `values` are the batch's best and median, and no `margin` is -1."""

    ended: jax.Array
    settled: jax.Array
    promising: jax.Array
    window: jax.Array
    allowance: jax.Array
    values: jax.Array
    misled: jax.Array
    width: jax.Array | None
    converged: jax.Array
    bottom: jax.Array
    margin: jax.Array


def families_of(kinds: Sequence[Kind]) -> list[Family]:
    structures: list[Hashable] = [jax.tree.structure(_without_claim(kind)) for kind in kinds]
    flags = (np.array([other == structure for other in structures]) for structure in dict.fromkeys(structures))
    return [Family(tuple(kinds[place] for place in np.flatnonzero(places).tolist()), places) for places in flags]


def first_states(families: Sequence[Family], start: Start, context: Context) -> tuple[PyTree, ...]:
    """The sparks that opened the run, if any, are the first kind's."""

    def first(family: Family) -> PyTree:
        own = start if family is families[0] else start._replace(sparks=None)
        state = _checked.init(family.as_kind(jnp.int32(0), context.domain.dtype), own, context)
        return state if family.can_burn else jax.tree.map(lambda leaf: np.zeros((0,) * leaf.ndim, leaf.dtype), state)

    return tuple(map(first, families))


def relit(
    families: Sequence[Family],
    states: Sequence[PyTree],
    place: jax.Array,
    start: Start,
    context: Context,
    has_changed: bool = False,
) -> tuple[PyTree, ...]:
    """Only one firework will burn, but lighting one of each family takes less code than choosing.

    Args:
        has_changed: Whether the objective has.
    """

    def lit(family: Family, state: PyTree) -> PyTree:
        kind = family.as_kind(place, context.domain.dtype)
        return (kind.refresh if has_changed else kind.relight)(state, start, context) if family.can_burn else state

    return tuple(lit(family, state) for family, state in zip(families, states, strict=True))


def estimate(families: Sequence[Family], states: Sequence[PyTree], place: int, dtype: DType) -> jax.Array:
    """Where the kind at this place in the list believes the optimum to be."""
    family, state = next(pair for pair in zip(families, states, strict=True) if pair[0].places[place])
    return family.as_kind(jnp.int32(place), dtype).estimate_optimum(state)


def ask(
    families: Sequence[Family], states: Sequence[PyTree], place: jax.Array, key: jax.Array, context: Context
) -> Proposal:
    """The burning firework's proposal. Its notes have an entry for each family."""
    proposal = Proposal(jnp.zeros((context.batch_size, context.domain.dim), context.domain.dtype), ())
    for family, state in zip(families, states, strict=True):
        own = Proposal(proposal.x)
        if family.can_burn:
            kind, is_burning = family.as_kind(place, context.domain.dtype), _is_burning(family, families, place)
            own = _if_burning(is_burning, functools.partial(_checked.ask, kind, key, state, context), proposal.x)
        if own.wanted is not None:
            others = context.batch_size if proposal.wanted is None else proposal.wanted
            proposal = proposal._replace(wanted=jnp.where(is_burning, own.wanted, others))
        if own.slack is not None:
            proposal = proposal._replace(slack=own.slack + (0 if proposal.slack is None else proposal.slack))
        proposal = proposal._replace(x=own.x, notes=(*proposal.notes, own.notes))
    return proposal


def tell(
    families: Sequence[Family], states: Sequence[PyTree], place: jax.Array, sparks: Sparks, context: Context
) -> tuple[tuple[PyTree, ...], Verdict]:
    count, no = jnp.sum(sparks.live, dtype=np.int32), jnp.bool_(False)
    values = best_and_median(sparks.value, sparks.rank, count)
    width = context.domain.width if context.domain.guesses_widths else None
    verdict = Verdict(no, no, no, context.allowance, context.allowance, values, no, width, no, values[0], values[0])
    learnt = list(watched(families, states, sparks, context))

    def learn(family: Family, notes: PyTree, carried: tuple[PyTree, Verdict, Context]) -> PyTree:
        """The context is carried along, since a GPU would spend kernels on handing its parts to a branch."""
        (state, verdict, context), kind = carried, family.as_kind(place, values.dtype)
        state, report = _checked.tell(kind, state, sparks._replace(notes=notes), context)
        return state, _completed(report, verdict.values, count, context), context

    for index, (family, notes) in enumerate(zip(families, sparks.notes, strict=True)):
        if family.can_burn:
            is_burning, is_cheap = _is_burning(family, families, place), _is_cheap(family, context)
            carried = learnt[index], verdict, context if is_cheap else for_each_run(context)
            learnt[index], verdict, _ = when(
                is_burning, functools.partial(learn, family, notes), carried, is_cheap=is_cheap
            )
    return tuple(learnt), verdict


def watched(
    families: Sequence[Family], states: Sequence[PyTree], sparks: Sparks, context: Context
) -> tuple[PyTree, ...]:
    """The states after each kind that learns from every batch has seen this one."""

    def after(family: Family, state: PyTree) -> PyTree:
        if not family.can_burn or type(family.kinds[0]).watch_sparks is Kind.watch_sparks:
            return state
        kind, has_share = family.as_kind(jnp.int32(0), context.domain.dtype), sum(k.share for k in family.kinds) > 0
        return when(
            jnp.asarray(has_share), lambda state: kind.watch_sparks(state, sparks, context), state, is_cheap=True
        )

    return tuple(after(family, state) for family, state in zip(families, states, strict=True))


def is_small(batch_size: int, dim: int) -> bool:
    """Whether a batch is so small that an accelerator does better to run every kind's code than to branch."""
    return batch_size * dim <= _LARGEST_SMALL_BATCH


def _is_cheap(family: Family, context: Context) -> bool:
    batch_size, dim = context.batch_size, context.domain.dim
    return is_small(batch_size, dim) and not family.kinds[0].claim_budget(dim, batch_size, context.budget).is_costly


def _if_burning(is_burning: jax.Array, propose: Callable[[], Proposal], x: jax.Array) -> Proposal:
    """The proposal, or else `x` with blank notes."""
    once = jax.jit(propose)
    blank = jax.tree.map(jnp.zeros_like, once.eval_shape())
    return when(is_burning, lambda _: once(), blank._replace(x=x), is_cheap=is_small(*x.shape))


def _without_claim(kind: Kind) -> Kind:
    """Only the programme reads these settings, so they do not set one kind's code apart from another's."""
    return unchecked(type(kind), **vars(kind) | dict.fromkeys(("share", "reward", "delay", "horizon", "start")))


def _is_burning(family: Family, families: Sequence[Family], place: jax.Array) -> jax.Array:
    is_alone = sum(other.can_burn for other in families) == 1
    return jnp.bool_(True) if is_alone else holds_for(place, family.places)


def _completed(report: Report, values: jax.Array, count: jax.Array, context: Context) -> Verdict:
    flags = (jnp.asarray(each, bool) for each in report[:3])
    window = usual_window(context) if report.window is None else report.window
    allowance = context.allowance if report.allowance is None else report.allowance
    if report.values is not None:
        values = best_and_median(report.values, ops.ranks(report.values), count)
    width = (context.domain.width if report.width is None else report.width) if context.domain.guesses_widths else None
    lengths = (jnp.asarray(each, values.dtype) for each in (window, allowance))
    bottom = values[0] if report.bottom is None else jnp.asarray(report.bottom, values.dtype)
    margin = jnp.asarray(-1 if report.margin is None else report.margin, values.dtype)
    misled, converged = jnp.asarray(report.misled, bool), jnp.asarray(report.converged, bool)
    return Verdict._make((*flags, *lengths, values, misled, width, converged, bottom, margin))
