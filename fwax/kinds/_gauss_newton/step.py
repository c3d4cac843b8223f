"""The Levenberg-Marquardt step inside a trust region and a box, with the damping found as by Moré (1978)."""

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.algebra import inverse_definite, product

# Newton's method corrects the damping after each pass. Only the last but one is near enough to show which walls bind.
_PASSES = 3
_RIDGE = 8  # rounding errors


def damped_step(
    gram: jax.Array, gradient: jax.Array, limits: tuple[jax.Array, jax.Array], damping: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The s within `limits` and the unit ball that about minimizes s @ gram @ s / 2 + gradient @ s, and its damping.

    `damping` is a first guess.
    """
    (low, high), info, eye = limits, np.finfo(gram.dtype), np.eye(len(gram), dtype=bool)
    diagonal = jnp.sum(jnp.where(eye, gram, 0), axis=1)

    def improve(number: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        last, held, damping = carry
        fixed = jnp.where(held, last, 0)
        system = jnp.where(eye, (diagonal * (1 + _RIDGE * info.eps) + damping)[None], gram)
        inverse = inverse_definite(jnp.where(held[:, None] | held[None], eye, system))
        free = -product(inverse, jnp.where(held, 0, gradient + product(gram, fixed)))
        squared = jnp.sum(free**2) + info.tiny**0.5
        length = jnp.sqrt(squared)
        damping += (length - 1) * squared / (jnp.sum(free * product(inverse, free)) + info.tiny)
        step = fixed + free / jnp.maximum(length, 1)
        held |= (number == _PASSES - 2) & ((step < low) | (step > high))
        return jnp.clip(step, low, high), held, jnp.maximum(damping, 0)

    is_pressed = jnp.where(gradient > 0, low, high) == 0
    first = jnp.zeros_like(gradient), is_pressed | (low == high) | (diagonal == 0), damping
    step, _, damping = jax.lax.fori_loop(0, _PASSES, improve, first)
    return step, damping
