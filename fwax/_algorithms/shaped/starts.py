"""Where the next firework is lit."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._algorithms.shaped.programme import Accounts, Terms, holds_for, is_kind
from fwax._base.layout import reduced_apart, row_of
from fwax._base.types import Scalar
from fwax._problems.task import Task
from fwax.kinds._domain import ScaledDomain
from fwax.kinds._kind import WIDE, Context, Start
from fwax.operators._points import Points

_FIRST = 0.25  # the amplitude of a kind's first firework
_NEAR = 0.01  # the amplitude of a firework that follows up the best point
_NARROW = 1e-3  # the amplitude of a firework that refines the best point
_MOST_OF_THE_BOX = 0.9  # a start "anywhere" lies in this middle part of the box
_CENTRAL = 0.8  # a "central" start lies in this middle part
_MAGNITUDE_CHANCE = 0.8  # that a start draws its magnitudes by their logarithms
_LEAST_MAGNITUDE = 0.01  # the least that is drawn so, as a share of the width
_MAGNITUDE_AMPLITUDE = 1.5  # a magnitude's amplitude is so many times its size
_HOP_CHANCE = 0.35  # that a start keeps much of the best point
_REDRAW_CHANCE = 0.4  # that such a start draws a given variable anew
_PLAIN_CHANCE = 0.2  # that a start ignores the widths that were guessed


def first_start(task: Task, domain: ScaledDomain) -> Start:
    """At `x0` or in the middle, with the user's `scale` if there is one."""
    home = task.home(WIDE)
    shares = jnp.where(home.width > 0, home.width / domain.unit, 1) if task.has_own_lengths else 1
    middle = home.lower + home.width / 2
    return Start(middle if task.x0 is None else jnp.asarray(task.x0), jnp.full_like(middle, WIDE) * shares)


def start_at_best(distance: Scalar, best: Points) -> Start:
    """For a best point that no firework has searched around, and that lies so far from where the last one was."""
    return Start(best.x[0], jnp.full_like(best.x[0], jnp.minimum(distance, _NEAR)), is_new=True)


def next_start(
    key: jax.Array, kind: jax.Array, accounts: Accounts, terms: Terms, context: Context, confirms: bool
) -> tuple[Start, jax.Array]:
    """The start, and whether it is independent of the best point. In a run that `confirms`, new places all are."""
    domain, best, anywhere = context.domain, context.best.x[0], holds_for(kind, terms.starts_anywhere)
    place, redrawn, shared = jax.random.uniform(key, (3, max(3, domain.dim)), domain.dtype)
    place, redrawn, (length, way, hop) = place[: domain.dim], redrawn[: domain.dim], shared[:3]
    region = domain.around(best)
    middle = region.lower + region.width / 2
    x = middle + domain.width * jnp.where(anywhere, _MOST_OF_THE_BOX * (place - 0.5), _CENTRAL * (place - 0.5))
    # A variable with a wall at zero is often a magnitude, of which not even the order is known.
    is_magnitude = ((region.lower == 0) | (region.upper == 0)) & anywhere & (way < _MAGNITUDE_CHANCE)
    x = jnp.where(is_magnitude, (region.lower + region.upper) * _LEAST_MAGNITUDE**place, x)
    stays = redrawn > jnp.maximum(_REDRAW_CHANCE, reduced_apart(jnp.min(redrawn)))
    hops = anywhere & (hop < _HOP_CHANCE) & (not confirms)
    x = jnp.where(hops & stays, best, x)

    amplitudes = WIDE * jnp.where(anywhere, row_of(terms.claims.narrowest, kind) ** length, 1)
    of_magnitude = jnp.clip(_MAGNITUDE_AMPLITUDE * jnp.abs(x) / domain.unit, _LEAST_MAGNITUDE, 1)
    amplitudes = amplitudes * jnp.where(is_magnitude, of_magnitude, 1)

    if domain.guesses_widths:
        widening = jnp.where(anywhere & (1 - way < _PLAIN_CHANCE), domain.plain_width / domain.unit, 1)
        x, amplitudes = domain.clip(best + (x - best) * widening), amplitudes * jnp.maximum(widening, 1)

    is_first = anywhere & (not confirms) & jnp.any(is_kind(kind, terms) & (accounts.lives == np.int32(0)))
    follows_up = holds_for(kind, terms.claims.follows_up) & accounts.unfollowed
    is_at_best = holds_for(kind, terms.starts_at_best)
    x = jnp.where(follows_up | is_at_best, best, jnp.where(is_first, (best + middle) / 2, x))
    amplitudes = jnp.where(follows_up, _NEAR, jnp.where(is_first, _FIRST, amplitudes))
    return Start(x, jnp.where(is_at_best, _NARROW, amplitudes)), ~(hops | is_first | follows_up | is_at_best)
