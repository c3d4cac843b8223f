"""Train a neural network to swing a pendulum up and hold it there, with no gradients, in pure JAX.

    python examples/control.py

The motor is too weak to lift the pendulum directly. Each of 200 steps costs angle^2 + 0.1 speed^2 + 0.001 torque^2,
as in Gymnasium's Pendulum task, and the reward is minus the sum. Doing nothing earns about -1200.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from drawing import parser_for, picture

import fwax

SHAPES = {"w1": (3, 16), "b1": (16,), "w2": (16, 16), "b2": (16,), "w3": (16,)}
TRAINING_STARTS = np.stack([np.linspace(-3, 3, 12), np.tile([-0.7, 0.7], 6)], axis=1)


def torque(weights, angle, speed):
    hidden = jnp.tanh(jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4]) @ weights["w1"] + weights["b1"])
    return 2 * jnp.tanh(jnp.tanh(hidden @ weights["w2"] + weights["b2"]) @ weights["w3"])


def episode(weights, start):
    """The reward and the angle from upright at each step."""

    def step(state, _):
        angle, speed = state
        push = torque(weights, angle, speed)
        reward = -(angle**2 + 0.1 * speed**2 + 0.001 * push**2)
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * push), -8, 8)
        return ((angle + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi, speed), (reward, angle)

    return jax.lax.scan(step, tuple(start), length=200)[1]


def mean_reward(weights, starts):
    return jnp.mean(jnp.sum(jax.vmap(episode, (None, 0))(weights, starts)[0], axis=1))


def train(budget=20_000):
    bounds = {name: fwax.Box(-4, 4, shape) for name, shape in SHAPES.items()}
    algorithm = fwax.GuidedDescent(optimizer=optax.adam(0.05))
    return fwax.minimize(
        mean_reward, bounds, args=(TRAINING_STARTS,), algorithm=algorithm, budget=budget, maximize=True, dtype="float32"
    )


def unseen_starts():
    return np.random.default_rng(0).uniform([-np.pi, -1], [np.pi, 1], (200, 2))


if __name__ == "__main__":
    options, result = parser_for(__doc__).parse_args(), train()
    print(
        f"mean reward {result.fun:.0f} in training, {mean_reward(result.x, unseen_starts()):.0f} from 200 unseen starts"
    )
    if options.figure:
        with picture(options.figure, columns=2) as (left, right):
            fwax.plots.convergence(result, left).set(ylabel="best mean reward")
            angles = jax.vmap(episode, (None, 0))(result.x, unseen_starts()[:12])[1]
            right.plot(np.arange(200) * 0.05, np.abs(angles).T, linewidth=1)
            right.set(xlabel="seconds", ylabel="radians from upright")
