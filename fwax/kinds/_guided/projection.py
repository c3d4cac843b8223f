"""The nearest point of a polyhedron, by active-set methods on the dual problem."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import product, solve_definite
from fwax._base.branches import in_any_run
from fwax._base.products import total

_TURNS_PER_VARIABLE = 4  # limits may join or leave so many times per variable
_SPARE_TURNS = 10  # they may do so this many times more
_MENDINGS = 2  # the point is projected again so many times
_ROUNDING = 8  # a limit may be missed by so many units in the last place


def project(
    point: jax.Array, rows: jax.Array, low: jax.Array, high: jax.Array, give: np.ndarray, guess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The y nearest to `point` with low <= rows @ y <= high, and the multipliers: y = point - multipliers @ rows.

    Limits that contradict each other yield in proportion to their `give`. `guess` is a guess of the multipliers.
    The method is Lawson and Hanson's.
    """
    if len(rows) == len(point):
        return _project_between_walls(point, rows, low, high, give)
    eps, index = float(np.finfo(point.dtype).eps), jnp.arange(len(rows), dtype=np.int32)
    rows, lengths, gram, over, under = _dual(point, rows, low, high, give)

    def forces_for(excess: jax.Array, active: jax.Array) -> jax.Array:
        system = jnp.where(active[:, None] & active[None], gram, jnp.eye(len(rows), dtype=rows.dtype))
        return solve_definite(system, jnp.where(active, excess, 0)[:, None])[:, 0]

    def improve(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        turns, multipliers, side = state
        active = side != 0
        aim = forces_for(jnp.where(side > 0, over, -under), active)
        # Go towards the aim until a multiplier would change sign, and free that limit; or else add the worst missed.
        wrong = aim * side < 0
        room = jnp.where(wrong, multipliers / jnp.where(wrong, multipliers - aim, 1), 1)
        length = jnp.min(room)
        multipliers = multipliers + length * (aim - multipliers)
        moved = product(gram, multipliers)
        missed = jnp.where(active, 0, jnp.maximum(over - moved, under + moved) - _ROUNDING * eps * jnp.abs(moved))
        urgency = jnp.where(length < 1, 1 - room, missed)
        chosen = (index == jax.lax.argmax(urgency, 0, np.int32)) & (urgency > 0)
        side = jnp.where(chosen, jnp.where(active, 0, jnp.sign(over - moved - (under + moved))), side)
        return jnp.where(chosen.any(), turns - 1, 0), jnp.where(side != 0, multipliers, 0), side

    guess = jnp.where(rows.any(axis=1), guess * lengths, 0)
    first = jnp.int32(_TURNS_PER_VARIABLE * len(point) + _SPARE_TURNS), guess, jnp.sign(guess)
    _, multipliers, side = jax.lax.while_loop(lambda state: state[0] > 0, improve, first)
    y, ends = point - product(multipliers, rows), jnp.where(side > 0, high, low) / lengths

    def mend(_: int, y: jax.Array) -> jax.Array:
        """From a far point, the give leaves y well off its limits. Each further projection is a far shorter one."""
        return y - product(forces_for(product(rows, y) - ends, side != 0), rows)

    return jax.lax.fori_loop(0, _MENDINGS, mend, y), multipliers / lengths


def _dual(
    point: jax.Array, rows: jax.Array, low: jax.Array, high: jax.Array, give: np.ndarray
) -> tuple[jax.Array, ...]:
    """The rows at unit length, their lengths and their Gram matrix, and how far the point is over and under each."""
    squares = total(rows * rows)
    usable, lengths = squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1))
    rows = rows / lengths[:, None]
    gram, start = product(rows, rows.T) + np.diag(give), product(rows, point)
    return (
        rows,
        lengths,
        gram,
        jnp.where(usable, start - high / lengths, -1),
        jnp.where(usable, low / lengths - start, -1),
    )


def _project_between_walls(
    point: jax.Array, rows: jax.Array, low: jax.Array, high: jax.Array, give: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Walls never contradict each other. So one joins or leaves by a sweep (Goodnight 1979), with no new solve."""
    eps, index = float(np.finfo(point.dtype).eps), np.arange(len(rows), dtype=np.int32)
    rows, lengths, gram, over, under = _dual(point, rows, low, high, give)

    def effects(table: jax.Array, side: jax.Array) -> jax.Array:
        """Of a wall that holds, its multiplier's negative; of any other, how far those that hold move the point."""
        return product(table, jnp.where(side > 0, over, jnp.where(side < 0, -under, 0)))

    def improve(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        turns, table, side = state
        moved = effects(table, side)
        missed = jnp.maximum(over - moved, under + moved) - _ROUNDING * eps * jnp.abs(moved)
        urgency = jnp.where(side != 0, moved * side, missed)
        chosen = (index == jax.lax.argmax(urgency, 0, np.int32)) & (urgency > 0)
        row, way = product(table, chosen.astype(table.dtype)), jnp.where(side != 0, 1, -1)
        pivot, row = product(row, chosen.astype(table.dtype)), jnp.where(chosen, way, row)
        swept = jnp.where(chosen[:, None] | chosen[None], 0, table) - row[:, None] * row[None] / pivot
        side = jnp.where(chosen, jnp.where(side != 0, 0, jnp.sign(over - moved - (under + moved))), side)
        return jnp.where(chosen.any(), turns - 1, 0), jnp.where(pivot != 0, swept, table), side

    first = jnp.int32(_TURNS_PER_VARIABLE * len(point) + _SPARE_TURNS), gram, jnp.zeros_like(over)
    _, table, side = jax.lax.while_loop(lambda state: in_any_run(state[0] > 0), improve, first)
    multipliers = jnp.where(side != 0, -effects(table, side), 0)
    return point - product(multipliers, rows), multipliers / lengths
