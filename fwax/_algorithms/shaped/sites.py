"""Where the next firework is lit."""

import jax
import jax.numpy as jnp

from fwax._algorithms.shaped.kind import Scene, Site
from fwax._algorithms.shaped.programme import GUIDED, PATIENT, QUICK, REFINING, Accounts, Rules, follows_up

WIDE, _NEAR, _NARROW = 0.2, 0.01, 1e-3


def launch_site(key: jax.Array, accounts: Accounts, rules: Rules, scene: Scene) -> Site:
    """Swarms and axial fireworks take no notice of it."""
    terrain, role, record = scene.terrain, scene.order.role, scene.record.x[0]
    place, redrawn, shared = jax.random.uniform(key, (3, max(3, terrain.dim)), terrain.dtype)
    place, redrawn, (length, way, hop) = place[: terrain.dim], redrawn[: terrain.dim], shared[:3]
    region = terrain.around(record)
    middle, restarts = region.lower + region.width / 2, (role == QUICK) | (role == GUIDED)
    x = middle + terrain.width * jnp.where(restarts, 0.9 * (place - 0.5), 0.8 * (place - 0.5))
    # A variable with a wall at zero is often a magnitude, of which not even the order is known.
    magnitude = ((region.lower == 0) | (region.upper == 0)) & restarts & (way < 0.8)
    x = jnp.where(magnitude, (region.lower + region.upper) * 0.01**place, x)
    # Some keep most of the record, and draw only a few variables anew.
    x = jnp.where(restarts & (hop < 0.35) & (redrawn > jnp.maximum(0.4, jnp.min(redrawn))), record, x)

    amplitudes = WIDE * jnp.where(role == PATIENT, 1, jnp.where(role == GUIDED, 0.15**length, 0.03**length))
    amplitudes = amplitudes * jnp.where(magnitude, jnp.clip(1.5 * jnp.abs(x) / terrain.unit, 0.01, 1), 1)
    first = (role == QUICK) & (accounts.lives[QUICK] == 0)
    x, amplitudes = jnp.where(first, (record + middle) / 2, x), jnp.where(first, 0.25, amplitudes)
    follows = (role == GUIDED) & follows_up(accounts, rules)
    x, amplitudes = jnp.where(follows, record, x), jnp.where(follows, _NEAR, amplitudes)
    return Site(jnp.where(role == REFINING, record, x), jnp.where(role == REFINING, _NARROW, amplitudes))
