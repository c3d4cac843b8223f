"""Non-negative matrix factorisation with fireworks in its first iterations, against plain updates.

    python examples/nmf.py

This is Algorithm 4 of the survey (after Janecek and Tan 2011), on scikit-learn's copy of the UCI handwritten
digits (Alpaydin and Kaynak). The box of each search, and keeping a row only if it improves, are fwax's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from drawing import parser_for, picture
from sklearn.datasets import load_digits

import fwax

EPS, SEARCHED = 1e-9, (20, 10)


def row_error(w, row, h):
    return jnp.sum((row - w @ h) ** 2)


def improve_row(key, row, w, h):
    # No larger weight can help, since every term of the product is non-negative.
    limits = jnp.linalg.norm(row) / jnp.maximum(jnp.linalg.norm(h, axis=1), EPS) + EPS
    problem = fwax.Problem(row_error, fwax.Box(EPS, jnp.maximum(limits, w)), args=(row, h))
    return fwax.run(key, problem, fwax.FWA(fireworks=10), budget=2_000, x0=w).x


@jax.jit(static_argnames="count")
def improve_worst_rows(key, a, w, h, count):
    """All the rows' searches go in one vmap. For columns, transpose everything."""
    _, worst = jax.lax.top_k(jnp.linalg.norm(a - w @ h, axis=1), count)
    found = jax.vmap(improve_row, (0, 0, 0, None))(jax.random.split(key, count), a[worst], w[worst], h)
    return w.at[worst].set(found)


@jax.jit
def multiplicative_update(a, w, h):
    w = w * (a @ h.T) / (w @ (h @ h.T) + EPS)
    return w, h * (w.T @ a) / (w.T @ w @ h + EPS)


def factorise(key, a, rank, searched=SEARCHED, iterations=60):
    """W, H, and the error after each iteration. `searched` is the number of rows to search in the first ones."""
    w_key, h_key, *search_keys = jax.random.split(key, 2 + 2 * len(SEARCHED))
    w, h, errors = jax.random.uniform(w_key, (len(a), rank)), jax.random.uniform(h_key, (rank, a.shape[1])), []
    for iteration in range(iterations):
        w, h = multiplicative_update(a, w, h)
        if iteration < len(searched):
            w = improve_worst_rows(search_keys.pop(), a, w, h, searched[iteration])
            h = improve_worst_rows(search_keys.pop(), a.T, h.T, w.T, searched[iteration]).T
        errors.append(jnp.linalg.norm(a - w @ h))
    return w, h, np.array(errors)


def compare(rank=5, starts=10):
    """Errors as (start, iteration), with fireworks and without, from the same random starts."""
    a, keys = jnp.asarray(load_digits().data), jax.random.split(jax.random.key(0), starts)
    return [np.array([factorise(key, a, rank, searched)[2] for key in keys]) for searched in (SEARCHED, ())]


if __name__ == "__main__":
    options, (helped, plain) = parser_for(__doc__).parse_args(), compare()
    for iteration in (2, 5, 10, 20, 60):
        ours, theirs = helped[:, iteration - 1], plain[:, iteration - 1]
        wins = f"lower from {np.sum(ours < theirs)} of {len(ours)} starts"
        print(
            f"iteration {iteration:2}: mean error {ours.mean():.1f} with fireworks, {theirs.mean():.1f} without; {wins}"
        )
    if options.figure:
        with picture(options.figure) as axes:
            for name, errors in {"with fireworks": helped, "plain updates": plain}.items():
                axes.plot(np.arange(1, 61), errors.mean(axis=0), label=name)
            axes.set(xlabel="iteration", ylabel="mean of ||A - WH||", title="Digits at rank 5")
            axes.legend()
