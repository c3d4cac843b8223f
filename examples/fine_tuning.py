"""Fine-tune a model of a million weights on a reward that has no gradient.

    python examples/fine_tuning.py

A small language model first learns by gradients to continue sums modulo 10, from a text with a habit: it mostly gets
those that pass 9 wrong. The reward is the share of sums that the model's likeliest answer gets right, as a checker
would judge it. That is a step function of the weights, so its gradient is zero.
"""

import time

import jax
import jax.numpy as jnp
import optax

import fwax

DIGITS, PROMPTS = 10, 16


def first_weights(key, width):
    shapes = {
        "embedding": (2 * DIGITS, width),
        "first": (width, width),
        "second": (width, width),
        "out": (width, DIGITS),
    }
    keys = jax.random.split(key, len(shapes))
    return {
        name: jax.random.normal(key, shape) / (1 if name == "embedding" else width**0.5)
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def logits(weights, prompts):
    x = weights["embedding"][prompts[:, 0]] + weights["embedding"][DIGITS + prompts[:, 1]]
    for name in ("first", "second"):
        x += jax.nn.relu(x @ weights[name])
    return x @ weights["out"] / 4


@jax.jit
def pretrained(weights):
    """Three times in five, the text answers 9 where a sum is larger."""
    prompts = all_prompts()
    sums = prompts.sum(axis=1)
    text = 0.4 * jax.nn.one_hot(sums % DIGITS, DIGITS) + 0.6 * jax.nn.one_hot(jnp.minimum(sums, 9), DIGITS)
    adam = optax.adam(optax.linear_schedule(3e-3, 0, 100))

    def step(carry, _):
        weights, state = carry
        slope = jax.grad(lambda weights: optax.softmax_cross_entropy(logits(weights, prompts), text).mean())(weights)
        updates, state = adam.update(slope, state)
        return (optax.apply_updates(weights, updates), state), None

    return jax.lax.scan(step, (weights, adam.init(weights)), length=100)[0][0]


def all_prompts():
    return jnp.stack(jnp.divmod(jnp.arange(DIGITS**2), DIGITS), axis=1)


def share_right(weights, prompts):
    return jnp.mean(jnp.argmax(logits(weights, prompts), axis=1) == prompts.sum(axis=1) % DIGITS)


def reward(weights, key):
    return share_right(weights, jax.random.randint(key, (PROMPTS, 2), 0, DIGITS))


def fine_tune(width=704, budget=12_000, reports=8):
    """Yields the evaluations so far and the reward on all 100 sums, first for the pretrained model."""
    weights, key = pretrained(first_weights(jax.random.key(0), width)), jax.random.key(1)
    scale = jax.tree.map(
        lambda layer: 0.04 * float(layer.std()), weights
    )  # the usual first steps would undo its training
    problem = fwax.Problem(reward, x0=weights, scale=scale, maximize=True, stochastic="shared", noisy=True)
    algorithm, reported = fwax.ShapedFWA(), 0
    state = algorithm.init(key, problem, budget)
    yield 0, float(share_right(weights, all_prompts()))
    while not state.done:
        state, _ = algorithm.step(jax.random.fold_in(key, state.nit), state, problem)
        if state.nfev * reports // budget > reported:
            reported += 1
            yield int(state.nfev), float(share_right(state.best_x, all_prompts()))


if __name__ == "__main__":
    began = time.perf_counter()
    for evaluations, share in fine_tune():
        print(f"{evaluations:6,} evaluations, {time.perf_counter() - began:4.0f} s: {share:.0%} of the sums are right")
