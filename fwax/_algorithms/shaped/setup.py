"""What the default's steps know of the run besides its state."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from fwax import operators as ops
from fwax._algorithms.shaped.life import Order
from fwax._base.types import Array
from fwax.kinds import Context, Kind, Sparks
from fwax.kinds._averaged import with_averaging
from fwax.kinds._default import for_survey, in_turn
from fwax.kinds._domain import ScaledDomain

Columns = tuple[jax.Array, ...]  # empty tables with a column for each inequality, each equality, and each residual


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    """The facts of a run.

    Attributes:
        chosen: The user's kinds, if any.
        keeps_timetable: Whether costly kinds are lit only at set times.
        confirms: Whether the run is to end once its answer is confirmed.
        surveys: Whether it seeks many optima.
    """

    chosen: Sequence[Kind] | None
    domain: ScaledDomain
    budget: jax.Array
    tolerance: jax.Array
    batch_size: int = field(metadata={"static": True})
    noisy: bool = field(metadata={"static": True})
    is_fit: bool = field(metadata={"static": True})
    few_calls: bool = field(metadata={"static": True})
    keeps_timetable: bool = field(metadata={"static": True})
    confirms: bool = field(default=False, metadata={"static": True})
    surveys: bool = field(default=False, metadata={"static": True})

    def kinds(self, constraint_counts: tuple[int, int] = (0, 0)) -> tuple[Kind, ...]:
        """The constraints change the kinds' claims only, since a state is laid out before their number is known."""
        constraints, equalities = (count > 0 for count in constraint_counts)
        kinds = self.chosen or in_turn(
            self.domain.dim,
            batch_size=self.batch_size,
            discrete=self.domain.is_discrete,
            constraints=constraints,
            equalities=equalities,
            residuals=self.is_fit,
            few_calls=self.few_calls,
        )
        if self.surveys and not self.chosen:
            return for_survey(kinds)
        return with_averaging(kinds) if self.noisy else tuple(kinds)

    def context(
        self,
        columns: Columns,
        best: ops.Points,
        order: Order,
        used: jax.Array,
        spent_before: jax.Array,
        leads: jax.Array,
        refined_later: Array | bool,
    ) -> Context:
        """What the burning firework may know."""
        return Context(
            domain=self.domain,
            batch_size=self.batch_size,
            budget=self.budget,
            best=best,
            allowance=order.allowance,
            used=used,
            spent=spent_before + used,
            leads=leads,
            refined_later=jnp.asarray(refined_later),
            constraint_counts=counts_in(columns),
            tolerance=self.tolerance,
            residual_count=columns[2].shape[1] if self.is_fit else 0,
        )

    def best_of(self, sparks: Sparks) -> ops.Points:
        """A stray spark was evaluated at the nearest place in the box."""
        best = sparks.best()
        return best._replace(x=self.domain.as_row().clip(best.x))


def columns_of(sparks: Sparks) -> Columns:
    return tuple(table[:0] for table in sparks.outputs[1:] if table is not None)


def counts_in(columns: Columns) -> tuple[int, int]:
    return columns[0].shape[1], columns[1].shape[1]
