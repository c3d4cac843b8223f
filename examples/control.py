"""Train a neural network to swing a pendulum up and hold it there, with no gradients and no bounds, beside evosax.

    python examples/control.py

The motor is too weak to lift the pendulum directly. Each of 200 steps costs angle^2 + 0.1 speed^2 + 0.001 torque^2,
as in Gymnasium's Pendulum task, and the reward is minus the sum. Doing nothing earns about -1200.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from drawing import parser_for, picture

import fwax

EPISODES, BUDGET = 4, 40_000


def first_policy(seed):
    return eqx.nn.MLP(3, "scalar", 16, 2, activation=jnp.tanh, key=jax.random.key(seed))


def torque(policy, angle, speed):
    return 2 * jnp.tanh(policy(jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4])))


def episode(policy, start):
    """The reward and the angle from upright at each step."""

    def step(state, _):
        angle, speed = state
        push = torque(policy, angle, speed)
        reward = -(angle**2 + 0.1 * speed**2 + 0.001 * push**2)
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * push), -8, 8)
        return ((angle + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi, speed), (reward, angle)

    return jax.lax.scan(step, tuple(start), length=200)[1]


def mean_reward(policy, starts):
    return jnp.mean(jnp.sum(jax.vmap(lambda start: episode(policy, start))(starts)[0], axis=1))


def noisy_reward(policy, key):
    """Every key draws other starts, so a call only estimates the policy's worth."""
    limits = jnp.array([np.pi, 1], np.float32)
    return mean_reward(policy, jax.random.uniform(key, (EPISODES, 2), np.float32, -limits, limits))


def train(seed=0, budget=BUDGET):
    terms = {"maximize": True, "stochastic": "shared", "noisy": True}
    return fwax.minimize(noisy_reward, x0=first_policy(seed), budget=budget, seed=seed, **terms)


def train_by_evosax(seed=0, budget=BUDGET):
    """OpenAI's evolution strategy, at its settings in benchmarks/networks.py. Its batches share a key too."""
    from evosax.algorithms import Open_ES

    start, rest = eqx.partition(first_policy(seed), eqx.is_array)
    strategy = Open_ES(64, start, optimizer=optax.adam(0.02), std_schedule=optax.constant_schedule(0.08))
    keys = jax.random.split(jax.random.key(seed), budget // 64)

    def generation(state, key):
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        points, state = strategy.ask(ask_key, state, strategy.default_params)
        rewards = jax.vmap(lambda weights: noisy_reward(eqx.combine(weights, rest), noise_key))(points)
        return strategy.tell(tell_key, points, -rewards, state, strategy.default_params)[0], None

    state, _ = jax.lax.scan(generation, strategy.init(keys[0], start, strategy.default_params), keys)
    return eqx.combine(strategy.get_mean(state), rest)


def unseen_starts():
    return np.random.default_rng(0).uniform([-np.pi, -1], [np.pi, 1], (1_000, 2))


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    for seed in range(options.seeds):
        result = train(seed)
        ours, theirs = (mean_reward(policy, unseen_starts()) for policy in (result.x, train_by_evosax(seed)))
        print(f"fwax {ours:.0f} (it estimates {result.fun:.0f} +- {result.fun_error:.0f}), evosax {theirs:.0f}")
    if options.figure:
        with picture(options.figure) as axes:
            angles = jax.vmap(lambda start: episode(result.x, start))(unseen_starts()[:12])[1]
            axes.plot(np.arange(200) * 0.05, np.abs(angles).T, linewidth=1)
            axes.set(xlabel="seconds", ylabel="radians from upright")
