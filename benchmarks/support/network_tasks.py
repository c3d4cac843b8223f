"""Networks to train, and the strategies that train them. A cost takes the weights and a key, and lower is better.

The control tasks are gymnax's (Lange 2022), but for the cart-pole, whose equations are those of Barto, Sutton and
Anderson (1983) with no friction. The digits are those of Alpaydin and Kaynak (1998), as scikit-learn ships them.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fwax

PEERS_BATCH, PEERS_RATE, PEERS_DEVIATION = 64, 0.02, 0.08
MINIBATCH, TEST_KEYS = 32, 512


class Task(NamedTuple):
    """`shapes` has each layer's matrix or kernel. Every layer also has a bias."""

    shapes: list[tuple[int, ...]]
    cost: Callable
    budget: int

    def first_weights(self, key):
        """LeCun's normal weights, and biases of zero."""
        keys = jax.random.split(key, len(self.shapes))
        return [
            (jax.random.normal(each, shape) / math.prod(shape[:-1]) ** 0.5, jnp.zeros(shape[-1]))
            for each, shape in zip(keys, self.shapes, strict=True)
        ]

    def score(self, weights):
        keys = jax.random.split(jax.random.key(10**6), TEST_KEYS)
        return jnp.mean(jax.vmap(self.cost, (None, 0))(weights, keys))


def dense(*widths):
    return list(itertools.pairwise(widths))


def affine(layer, x):
    return x @ layer[0] + layer[1]


def perceptron(layers, x):
    return affine(layers[-1], functools.reduce(lambda x, layer: jnp.tanh(affine(layer, x)), layers[:-1], x))


def convolutional(layers, images):
    x = images.reshape(-1, 8, 8, 1)
    for kernel, bias in layers[:-1]:
        x = jax.lax.conv_general_dilated(x, kernel, (2, 2), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))
        x = jax.nn.relu(x + bias)
    return affine(layers[-1], x.reshape(len(x), -1))


def recurrent(layers, images):
    """A minimal gated unit (Zhou and others 2016) reads an image row by row."""
    gate, update, readout = layers

    def read(memory, row):
        share = jax.nn.sigmoid(affine(gate, jnp.hstack([memory, row])))
        return memory + share * (jnp.tanh(affine(update, jnp.hstack([share * memory, row]))) - memory), None

    blank = jnp.zeros((len(images), len(gate[1])))
    return affine(readout, jax.lax.scan(read, blank, images.reshape(-1, 8, 8).swapaxes(0, 1))[0])


def digits(network, shapes, budget):
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    images, labels = jnp.asarray(images / 16, np.float32), jnp.asarray(labels)

    def cost(layers, key):
        drawn = jax.random.randint(key, (MINIBATCH,), 0, len(images))
        return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(network(layers, images[drawn]), labels[drawn]))

    return Task(shapes, cost, budget)


def gymnax_task(name, hidden, steps, budget):
    import gymnax

    world, rules = gymnax.make(name)
    actions, inputs = world.action_space(rules), world.reset(jax.random.key(0), rules)[0].size
    is_discrete = hasattr(actions, "n")

    def cost(layers, key):
        def act(carry, key):
            seen, state, goes_on = carry
            outputs = perceptron(layers, seen.ravel())
            action = jnp.argmax(outputs) if is_discrete else actions.high * jnp.tanh(outputs)
            seen, state, reward, has_ended, *_ = world.step_env(key, state, action, rules)
            return (seen, state, goes_on & ~jnp.any(has_ended)), jnp.where(goes_on, jnp.sum(reward), 0)

        reset_key, key = jax.random.split(key)
        first = (*world.reset(reset_key, rules), jnp.bool_(True))
        return -jnp.sum(jax.lax.scan(act, first, jax.random.split(key, steps))[1])

    return Task(dense(inputs, *hidden, actions.n if is_discrete else actions.shape[0]), cost, budget)


def swing_up(layers, key):
    """A pole hangs from a cart. Each step costs its tip's drop, and the cart's distance from the middle."""
    cart_mass, pole_mass, half_length, force, interval = 1.0, 0.1, 0.5, 10.0, 0.04
    mass = cart_mass + pole_mass

    def step(state, _):
        place, angle, speed, spin = state
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
        push = force * jnp.tanh(perceptron(layers, jnp.stack([place, sine, cosine, speed / 2, spin / 4]))[0])
        pull = (push + pole_mass * half_length * spin**2 * sine) / mass
        turn = (9.8 * sine - cosine * pull) / (half_length * (4 / 3 - pole_mass * cosine**2 / mass))
        speed, spin = speed + interval * (pull - pole_mass * half_length * turn * cosine / mass), spin + interval * turn
        cost = (1 - cosine) / 2 + jnp.minimum(0.05 * place**2, 1)
        return (place + interval * speed, angle + interval * spin, speed, spin), cost

    start = jnp.array([0, np.pi, 0, 0]) + 0.2 * jax.random.normal(key, (4,))
    return jnp.sum(jax.lax.scan(step, tuple(start), length=100)[1])


def pendulum(layers, key):
    """The cost of 200 steps from each of four random starts. Doing nothing costs 1,200."""

    def step(state, _):
        angle, speed = state
        push = 2 * jnp.tanh(perceptron(layers, jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], axis=-1))[:, 0])
        cost = angle**2 + 0.1 * speed**2 + 0.001 * push**2
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * push), -8, 8)
        return ((angle + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi, speed), cost.mean()

    angle, speed = jax.random.uniform(key, (2, 4), minval=-1, maxval=1)
    return jnp.sum(jax.lax.scan(step, (np.pi * angle, speed), length=200)[1])


# The default was tuned on the first six, with other seeds than are reported.
TASKS = {
    "pendulum": lambda: gymnax_task("Pendulum-v1", (16, 16), 100, 25_600),
    "acrobot": lambda: gymnax_task("Acrobot-v1", (16,), 150, 6_400),
    "reacher": lambda: gymnax_task("Reacher-misc", (32,), 50, 25_600),
    "invaders": lambda: gymnax_task("SpaceInvaders-MinAtar", (8,), 100, 3_200),
    "digits": lambda: digits(perceptron, dense(64, 32, 10), 25_600),
    "wide digits": lambda: digits(perceptron, dense(64, 128, 128, 10), 6_400),
    "convolution": lambda: digits(convolutional, [(3, 3, 1, 8), (3, 3, 8, 16), (64, 10)], 12_800),
    "recurrent": lambda: digits(recurrent, [(24, 16), (24, 16), (16, 10)], 12_800),
    "swing-up": lambda: Task(dense(5, 32, 1), swing_up, 12_800),
}


def by_fwax(algorithm, key, weights, task):
    problem = fwax.Problem(task.cost, x0=weights, stochastic="shared", noisy=True)
    return fwax.run(key, problem, algorithm, task.budget).x


def by_evosax(name, key, weights, task, batch=PEERS_BATCH):
    """One setting for all tasks, from the ranges that NeuroEvoBench found good. A generation shares its key."""
    from evosax import algorithms

    options = {} if name == "Sep_CMA_ES" else {"optimizer": optax.adam(PEERS_RATE)}
    if name == "Open_ES":
        options["std_schedule"] = optax.constant_schedule(PEERS_DEVIATION)
    strategy = getattr(algorithms, name)(population_size=batch, solution=weights, **options)
    settings = strategy.default_params
    settings = settings if name == "Open_ES" else settings.replace(std_init=PEERS_DEVIATION)

    def generation(state, key):
        ask_key, tell_key, shared_key = jax.random.split(key, 3)
        points, state = strategy.ask(ask_key, state, settings)
        costs = jax.vmap(task.cost, (0, None))(points, shared_key)
        return strategy.tell(tell_key, points, costs, state, settings)[0], None

    keys = jax.random.split(key, task.budget // batch)
    return strategy.get_mean(jax.lax.scan(generation, strategy.init(key, weights, settings), keys)[0])
