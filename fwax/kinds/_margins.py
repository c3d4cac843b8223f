"""How far inside a modelled constraint a step aims, and what to do when the constraints leave no interior.

Inequalities that hold each other to equality, as in a balanced transport problem, are *pinched*. A step that aims
inside all of them meets vast forces that cancel. It must aim at their edge instead, and be forgiven its rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np

_MARGIN = 1e-4  # a step aims so many radii inside a constraint
_ROUNDING_MARGINS = 4  # it aims so many roundings further inside
_VAST = 100  # a force is vast if it is so many times all forces together
_NEAR = 10  # a limit is near within so many margins
_FORGIVEN_ROUNDINGS = 16  # a pinched inequality is forgiven so many roundings
_NEARNESS_POWER = 0.7  # rounding is forgiven only if it is at least the value times this power of the precision
_EQUALITY_ROUNDINGS = 2  # the default tolerance of an equality is at least so many roundings


def margins(steepness: jax.Array, rounding: jax.Array) -> jax.Array:
    """For constraints that change by `steepness` over a radius, and by `rounding` from one float to the next."""
    return _MARGIN * steepness + _ROUNDING_MARGINS * rounding


def narrowed(low: jax.Array, high: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The constraints' limits, less a margin. An equality's band narrows to 0 at most."""
    return jnp.minimum(low + margin, 0), jnp.where(high > 0, jnp.maximum(high - margin, 0), -margin)


def are_opposed(forces: jax.Array, net_force: jax.Array) -> jax.Array:
    """Which limits push against each other, given the length of each one's force on a step and of their sum."""
    return forces > _VAST * net_force


def pinched_after(pinched: jax.Array, opposed: jax.Array, values: jax.Array, margin: jax.Array) -> jax.Array:
    """The flags after a step at which the constraints have these `values`. Room inside one shows an interior."""
    has_room = jnp.any(pinched & (values < -_NEAR * margin))
    return (pinched & ~has_room) | (opposed & (jnp.abs(values) <= _NEAR * margin))


def slack_of(pinched: jax.Array, rounding: jax.Array, values: jax.Array) -> jax.Array:
    """What rounding may do to each constraint that is pinched, and 0 for the others.

    The `rounding` is that of a point where the constraints have these `values`. Far from the edge it may be vastly
    larger than on it, so that next to nothing is forgiven from there.
    """
    floats, slack = np.finfo(rounding.dtype), _FORGIVEN_ROUNDINGS * rounding
    is_near = jnp.abs(values) * float(floats.eps) ** _NEARNESS_POWER <= slack
    return jnp.where(pinched, jnp.where(is_near, slack, 0) + floats.tiny, 0)


def equality_slack(rounding: jax.Array, sizes: jax.Array) -> jax.Array:
    """What rounding may do to each equality. None is forgiven from a region where they reach large `sizes`."""
    is_near = jnp.abs(sizes) * float(np.finfo(rounding.dtype).eps) ** _NEARNESS_POWER <= rounding
    return jnp.where(is_near, _EQUALITY_ROUNDINGS * rounding, 0)
