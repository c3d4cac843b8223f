"""Drive `fwax.optimizer` from a scan that carries state of its own: here a heater whose block never cools down.

    python examples/own_loop.py

Each trial of two controller gains starts at the temperature that the last one left, so the objective has a memory.
"""

import jax
import jax.numpy as jnp

import fwax

SET_POINT = 60.0


def trial(temperature, gains):
    """The block is knocked 10 degrees down. The cost is the squared error, and the power, over the recovery."""

    def second(carry, _):
        temperature, integral = carry
        error = SET_POINT - temperature
        power = jnp.clip(gains["proportional"] * error + gains["integral"] * integral, 0, 100)
        return (temperature + 0.1 * power - 0.05 * (temperature - 20), integral + error), error**2 + 1e-3 * power**2

    (temperature, _), costs = jax.lax.scan(second, (temperature - 10, 0.0), length=60)
    return temperature, costs.mean()


def tune(key, batches=60):
    bounds = {"proportional": (0, 20), "integral": (0, 10)}
    optimizer = fwax.optimizer(bounds, fwax.BBFWA(sparks=10), budget=10 * batches)

    def batch(carry, _):
        state, temperature = carry
        gains, _ = optimizer.ask(state)  # a dead row is tried too, and its value is ignored
        temperature, costs = jax.lax.scan(trial, temperature, gains)
        return (optimizer.tell(state, costs), temperature), None

    (state, temperature), _ = jax.lax.scan(batch, (optimizer.init(key), jnp.float32(SET_POINT)), length=batches + 1)
    return optimizer.result(state), temperature


if __name__ == "__main__":
    print(jax.jit(tune)(jax.random.key(0))[0])
