"""Small networks of many sorts. Every third task is set aside: no rule or number of the default was chosen on it.

The tables are those that scikit-learn ships. The mountain car's equations are Moore's (1990).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from support.network_tasks import MINIBATCH, Task, affine, dense, perceptron

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def rectified(layers, x):
    for layer in layers[:-1]:
        x = jax.nn.relu(affine(layer, x))
    return affine(layers[-1], x)


def on_table(name, hidden, budget, loss=cross_entropy, network=perceptron, outputs=None):
    """`loss` compares the network's outputs with the labels, or with the inputs if there are as many `outputs`."""
    inputs, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    inputs = inputs / 16 if name == "digits" else (inputs - inputs.mean(axis=0)) / inputs.std(axis=0)
    inputs = jnp.asarray(inputs, np.float32)
    wanted = jnp.asarray(labels) if outputs is None else inputs

    def cost(layers, key):
        drawn = jax.random.randint(key, (MINIBATCH,), 0, len(inputs))
        return jnp.mean(loss(network(layers, inputs[drawn]), wanted[drawn]))

    return Task(dense(inputs.shape[1], *hidden, outputs or int(labels.max()) + 1), cost, budget)


def mistakes(logits, labels):
    return jnp.argmax(logits, axis=-1) != labels


def spirals(layers, key):
    turn, side = jax.random.uniform(key, (2, MINIBATCH))
    angle = 8 * turn + np.pi * (side > 0.5)
    places = (0.3 + 2 * turn[:, None]) * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
    return jnp.mean(cross_entropy(perceptron(layers, places), (side > 0.5).astype(int)))


def friedman(layers, key):
    """Friedman's (1991) first function, with three idle inputs."""
    x = jax.random.uniform(key, (8, MINIBATCH))
    wanted = 2 * jnp.sin(np.pi * x[0] * x[1]) + 4 * (x[2] - 0.5) ** 2 + 2 * x[3] + x[4] - 3
    return jnp.mean((rectified(layers, 4 * x.T - 2)[:, 0] - wanted) ** 2)


def find_goal(layers, key):
    """A point earns 1 for each step that it spends near a goal, whose offset it sees."""

    def step(offset, _):
        offset -= 0.1 * jnp.tanh(perceptron(layers, offset))
        return offset, jnp.mean(jnp.sum(offset**2, axis=1) < 0.2**2)

    angle = 2 * np.pi * jax.random.uniform(key, (2,))
    return -jnp.sum(jax.lax.scan(step, jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1), length=30)[1])


def mountain_car(layers, key):
    """The cost is the number of steps before the car reaches the top, and so 150 for most policies."""

    def step(state, _):
        place, speed, is_up = state
        push = jnp.tanh(perceptron(layers, jnp.stack([place + 0.5, 15 * speed]))[0])
        speed = jnp.clip(speed + 0.0015 * push - 0.0025 * jnp.cos(3 * place), -0.07, 0.07)
        place = jnp.maximum(place + speed, -1.2)
        return (place, jnp.where(place > -1.2, speed, 0), is_up | (place > 0.45)), ~is_up

    start = jax.random.uniform(key, minval=-0.6, maxval=-0.4), jnp.float32(0), jnp.bool_(False)
    return jnp.sum(jax.lax.scan(step, start, length=150)[1], dtype=np.float32)


def combination_lock(layers, key):
    """A reward comes only if all of five outputs have the right sign."""
    bits = jax.random.rademacher(key, (4, 6), np.float32)
    return -jnp.mean(jnp.all(perceptron(layers, bits) * -bits[:, 1:] > 0, axis=1))


def adding(layers, key):
    """An Elman network adds the marked numbers of a sequence."""
    numbers, marks = jax.random.uniform(key, (2, 8, MINIBATCH // 2, 1), minval=-1)
    marks = (marks > 0.4).astype(np.float32)

    def read(memory, inputs):
        return jnp.tanh(affine(layers[0], jnp.hstack([memory, *inputs]))), None

    memory = jax.lax.scan(read, jnp.zeros((MINIBATCH // 2, 12)), (numbers, marks))[0]
    return jnp.mean((affine(layers[1], memory) - jnp.sum(numbers * marks, axis=0)) ** 2)


def bigrams(layers, key):
    """An embedding learns a Markov chain's table."""
    table = 3 * np.random.default_rng(0).normal(size=(40, 6)) @ np.random.default_rng(1).normal(size=(6, 40)) / 6**0.5
    words = jax.random.randint(key, (MINIBATCH,), 0, 40)
    logits = affine(layers[1], layers[0][0][words] + layers[0][1])
    return jnp.mean(optax.softmax_cross_entropy(logits, jax.nn.softmax(jnp.asarray(table, np.float32))[words]))


def attention(layers, key):
    """One head must report the content of the item whose mark is highest."""
    embed, query, keys, readout = layers
    items = jax.random.normal(key, (MINIBATCH // 2, 5, 4))
    hidden = jnp.tanh(affine(embed, items))
    scores = jnp.einsum("bd,btd->bt", affine(query, hidden.mean(axis=1)), affine(keys, hidden)) / 8**0.5
    found = affine(readout, jnp.einsum("bt,btd->bd", jax.nn.softmax(scores), hidden))
    return jnp.mean((found - items[np.arange(len(items)), jnp.argmax(items[..., 0], axis=1), 1:]) ** 2)


def hover(layers, key):
    """A planar craft with two rotors must come to rest at the origin."""

    def step(state, _):
        left, right = 5 + 5 * jnp.tanh(perceptron(layers, state))
        push = jnp.stack([-(left + right) * jnp.sin(state[2]), (left + right) * jnp.cos(state[2]) - 9.8, right - left])
        speeds = state[3:] + 0.05 * push
        state = jnp.concatenate([state[:3] + 0.05 * speeds, speeds])
        return state, jnp.log1p(jnp.sum(state[:3] ** 2) + 0.1 * jnp.sum(speeds**2))

    return jnp.mean(jax.lax.scan(step, 0.5 * jax.random.normal(key, (6,)), length=50)[1])


def blind_cart(layers, key):
    """A recurrent policy must stop a mass on a hilltop, and sees its place but not its speed."""

    def step(state, _):
        place, speed, memory = state
        memory = jnp.tanh(affine(layers[0], jnp.hstack([memory, place])))
        speed += 0.2 * (jnp.sin(place) + 2 * jnp.tanh(affine(layers[1], memory)))
        return (place + 0.2 * speed, speed, memory), jnp.mean(jnp.log1p(place**2))

    place, speed = 0.7 * jax.random.normal(key, (2, 2, 1))
    return jnp.mean(jax.lax.scan(step, (place, speed, jnp.zeros((2, 10))), length=30)[1])


MORE_TASKS = {
    "iris": lambda: on_table("iris", [16], 12_800),
    "tumours": lambda: on_table("breast_cancer", [32, 16], 6_400, network=rectified),
    "wine": lambda: on_table("wine", [24], 9_600),
    "goal": lambda: Task(dense(2, 24, 2), find_goal, 6_400),
    "lock": lambda: Task(dense(6, 24, 5), combination_lock, 12_800),
    "mountain car": lambda: Task(dense(2, 16, 1), mountain_car, 6_400),
    "adding": lambda: Task([(14, 12), (12, 1)], adding, 12_800),
    "bigrams": lambda: Task(dense(40, 12, 40), bigrams, 12_800),
    "attention": lambda: Task([(4, 16), (16, 8), (16, 8), (16, 3)], attention, 12_800),
    "spirals": lambda: Task(dense(2, 24, 24, 2), spirals, 25_600),
    "friedman": lambda: Task(dense(8, 48, 1), friedman, 12_800),
    "autoencoder": lambda: on_table("digits", [12], 9_600, optax.squared_error, outputs=64),
    "accuracy": lambda: on_table("digits", [16], 12_800, mistakes),
    "hover": lambda: Task(dense(6, 24, 2), hover, 6_400),
    "blind cart": lambda: Task([(11, 10), (10, 1)], blind_cart, 6_400),
}
SET_ASIDE = list(MORE_TASKS)[2::3]
