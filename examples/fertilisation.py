"""Variable-rate fertilisation: trade crop quality against cost and energy, with MOFOA and with random search.

    python examples/fertilisation.py

The model is synthetic. The survey (section 7) names the three objectives but prints no formulas or data.
"""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from drawing import parser_for, picture

import fwax

FIELDS, NUTRIENTS = np.ogrid[1:9, 1:4]
SOIL = 0.3 + 0.2 * np.sin(FIELDS + 2 * NUTRIENTS)
IMPORTANCE, PRICES = np.array([0.5, 0.3, 0.2]), np.array([1, 1.5, 0.8])
# A little worse, in each objective, than either no fertiliser or the dose for perfect quality.
REFERENCE = [0.6, 2.5, 0.3]


def objectives(doses):
    lost_quality = jnp.mean((1 - SOIL - doses) ** 2 @ IMPORTANCE)
    energy = 0.1 * jnp.mean(doses.sum(axis=1)) + jnp.mean(jnp.sum(jnp.diff(doses, axis=0) ** 2, axis=1))
    return jnp.stack([lost_quality, jnp.mean(doses @ PRICES), energy])


def by_mofoa(budget=25_000):
    return fwax.pareto(objectives, fwax.Box(0, 1, shape=SOIL.shape), algorithm=fwax.MOFOA(), budget=budget)


def by_random_search(budget=25_000):
    values = np.asarray(jax.vmap(objectives)(jax.random.uniform(jax.random.key(0), (budget, *SOIL.shape))))
    return values[moocore.is_nondominated(values)]


if __name__ == "__main__":
    options, front, random = parser_for(__doc__).parse_args(), by_mofoa(), by_random_search()
    for name, values in {"MOFOA": front.fun, "random search": random}.items():
        ends = f"best quality {1 - values[:, 0].min():.3f}, least cost {values[:, 1].min():.3f}"
        print(f"{name}: {len(values)} points, hypervolume {moocore.hypervolume(values, ref=REFERENCE):.4f}, {ends}")
    if options.figure:
        with picture(options.figure, height=4.2, subplot_kw={"projection": "3d"}) as axes:
            fwax.plots.front(front, axes, names=["1 - quality", "cost", "energy"], label="MOFOA")
            axes.scatter(*random.T, s=12, label="random search")
            axes.set_box_aspect(None, zoom=0.88)
            axes.legend()
