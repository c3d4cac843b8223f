"""A low-rank spark has the value of the plain model with its weights, and no matrix is formed for it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, flax_nnx

import fwax
from fwax._base import low_rank
from fwax._base.chunks import widest_row

WIDTH = 40
TOKENS = np.array([3, 0, WIDTH - 1])
X = np.random.default_rng(0).normal(size=(3, WIDTH)).astype(np.float32)
STACK = np.random.default_rng(1).normal(size=(2, WIDTH, WIDTH)).astype(np.float32) / 5


def carried(w):
    return jax.lax.scan(lambda pair, _: ((pair[0], jnp.tanh(pair[1] @ pair[0])), None), (w[0], X), length=2)[0][1]


SHARED = {
    "either side": lambda w: (X @ w[0]).T + w[1] @ X.T + w[0].T @ X.T,
    "batched": lambda w: jnp.einsum("lij,lj->li", w, X[:2]) + jnp.einsum("lij,li->j", w, X[:2]),
    "scaled": lambda w: X @ (2 * w[0]) + X @ (w[1] / 3) + X @ (w[0] * X[0, 0]),
    "rows": lambda w: w[0][TOKENS] + jnp.take(w[1], TOKENS, axis=1).T + jnp.take(w[0], TOKENS + 1, axis=0, mode="clip"),
    "slices": lambda w: X[:, ::2] @ w[1, ::2, 3:] + jax.lax.dynamic_slice(w[0], (jnp.int32(WIDTH), 1), (3, WIDTH - 3)),
    "joined": lambda w: X @ jnp.concatenate([w[0], w[1]], axis=1),
    "stacked layers": lambda w: jax.lax.scan(lambda x, w: (jnp.tanh(x @ w), x[0]), X, w, reverse=True)[0],
    "carried": carried,
    "while": lambda w: jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] @ w[0]), (0, X))[1],
    "calls": lambda w: jax.jit(jax.checkpoint(lambda w: jax.nn.relu(X @ w[0])))(w),
}
FORMED = {
    "elementwise": lambda w: X @ jnp.sin(w[0]) + jnp.sum(w**2) + X @ (1 / (9 + w[1])) + X @ (w[0] * w[1]),
    "two matrices": lambda w: w[0] @ w[1],
    "convolution": lambda w: jax.lax.conv(jnp.ones((1, WIDTH, 30)), w, (1,), "VALID"),
    "rounded": lambda w: (9 * w).astype(int).astype(float),
    "filled": lambda w: w[0].at[TOKENS + 1].get(mode="fill", fill_value=0),
    "branch": lambda w: jax.lax.cond(w[0, 0, 0] > 0, lambda: X @ w[0], lambda: X @ w[1]),
}


def assert_as_plain(function, weights, shares_products=True):
    """For sparks of rank 2."""
    leaves, structure = jax.tree.flatten(weights)
    traced = jax.make_jaxpr(lambda *leaves: function(structure.unflatten(leaves)))(*leaves)
    draws = np.random.default_rng(2)
    factors = [[jnp.asarray(draws.normal(size=(3, size, 2)), np.float32) for size in leaf.shape] for leaf in leaves]
    gains = np.array([0.05, -0.03], np.float32)

    def of_spark(index):
        layers = [
            low_rank.LowRank(jnp.asarray(leaf), gains, tuple(table[index] for table in tables))
            for leaf, tables in zip(leaves, factors, strict=True)
        ]
        return low_rank.evaluate(traced.jaxpr, traced.consts, *layers)[0]

    def plain(leaf, tables):
        terms = [part for axis, table in enumerate(tables) for part in (np.asarray(table[1]), [axis, 9])]
        return leaf + np.einsum(gains, [9], *terms, range(leaf.ndim))

    wanted = jax.jit(function)(structure.unflatten(map(plain, leaves, factors)))
    np.testing.assert_allclose(jax.jit(jax.vmap(of_spark))(np.arange(3))[1], wanted, rtol=1e-4, atol=1e-4)
    assert (widest_row(jax.vmap(of_spark)) < WIDTH**2) == shares_products


@pytest.mark.parametrize("name", [*SHARED, *FORMED])
def test_in_plain_jax(name):
    assert_as_plain((SHARED | FORMED)[name], STACK, name in SHARED)


@pytest.mark.slow
def test_in_equinox():
    model = (
        eqx.nn.Embedding(WIDTH, WIDTH, key=KEY),
        eqx.nn.MultiheadAttention(2, WIDTH, key=KEY),
        eqx.nn.LSTMCell(WIDTH, WIDTH, key=KEY),
        eqx.nn.Linear(WIDTH, WIDTH, key=KEY),
    )
    weights, rest = eqx.partition(model, eqx.is_inexact_array)

    def forward(weights):
        embed, attend, cell, linear = eqx.combine(weights, rest)
        x = jax.vmap(embed)(jnp.asarray(TOKENS))
        memory = jax.lax.scan(lambda memory, row: (cell(row, memory), None), (X[0], X[1]), attend(x, x, x))[0]
        return linear(memory[0] + embed(jnp.asarray(TOKENS)[0]))

    assert_as_plain(forward, weights)


@pytest.mark.slow
def test_in_linen():
    nn = pytest.importorskip("flax.linen", exc_type=ImportError)

    class Model(nn.Module):
        @nn.compact
        def __call__(self, tokens):
            embed = nn.Embed(WIDTH, WIDTH)
            x = nn.MultiHeadDotProductAttention(2)(embed(tokens[None]))
            return embed.attend(nn.Dense(WIDTH)(nn.RNN(nn.OptimizedLSTMCell(WIDTH))(x)))

    shapes = jax.eval_shape(Model().init, KEY, TOKENS)
    assert_as_plain(lambda weights: Model().apply(weights, TOKENS), random_like(shapes))


def test_in_nnx():
    nnx = flax_nnx()

    def make():
        rngs = nnx.Rngs(0)
        attend = nnx.MultiHeadAttention(2, WIDTH, decode=False, keep_rngs=False, rngs=rngs)
        cell = nnx.GRUCell(WIDTH, WIDTH, rngs=rngs)
        return nnx.Embed(WIDTH, WIDTH, rngs=rngs), attend, cell, nnx.Linear(WIDTH, WIDTH, rngs=rngs)

    graph, shapes = nnx.split(nnx.eval_shape(make))

    def forward(weights):
        embed, attend, cell, linear = nnx.merge(graph, weights)
        read = nnx.scan(lambda memory, cell, row: cell(memory, row), in_axes=(nnx.Carry, None, 0))
        return nnx.jit(lambda linear, x: linear(x))(linear, read(X[0], cell, attend(embed(TOKENS)))[1])

    assert_as_plain(forward, random_like(shapes))


def random_like(shapes):
    draws = np.random.default_rng(3)
    return jax.tree.map(lambda like: draws.normal(size=like.shape).astype(np.float32) / 5, shapes)


@pytest.mark.slow
def test_a_runs_sparks_have_the_values_of_the_plain_model():
    """The third matrix has walls, so it is formed and clipped."""

    def cost(weights, key):
        x = jnp.tanh(X @ weights["free"] + weights["bias"])
        return jnp.mean((x @ weights["walled"]) ** 2)

    start = {"free": jnp.asarray(STACK[0]), "bias": jnp.zeros(WIDTH), "walled": jnp.full((WIDTH, 2), 0.5)}
    bounds = {name: fwax.Box(None, None, leaf.shape) for name, leaf in start.items()}
    problem = fwax.Problem(cost, bounds | {"walled": fwax.Box(0, 0.5, (WIDTH, 2))}, x0=start, stochastic=True)
    algorithm = fwax.ShapedFWA(kinds=[fwax.kinds.Mirrored(rank=2)], batch_size=8)
    sparks = algorithm.step(KEY, algorithm.init(KEY, problem, 100), problem)[1].sparks
    points = problem.decode(sparks.x)
    np.testing.assert_allclose(sparks.value, jax.vmap(cost, (0, None))(points, KEY), rtol=1e-4)
    assert np.linalg.matrix_rank(points["free"][2:] - STACK[0], tol=1e-4).tolist() == [2] * 6
