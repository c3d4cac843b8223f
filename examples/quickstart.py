"""The lowest energy of Lennard-Jones clusters, from many runs in one vmap.

python examples/quickstart.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import fwax

# Wales and Doye, "Global Optimization by Basin-Hopping", Journal of Physical Chemistry A, 1997.
KNOWN = {7: -16.505384, 13: -44.326801}


def energy(positions):
    first, second = np.triu_indices(len(positions), 1)
    inverse_sixth = 1 / jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** 3
    return 4 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def lowest_energies(atoms, runs=16):
    problem = fwax.Problem(energy, fwax.Box(-1.5, 1.5, shape=(atoms, 3)))
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.vmap(lambda key: fwax.run(key, problem, budget=5_000 * atoms).fun)(keys)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for atoms, known in KNOWN.items():
        found = lowest_energies(atoms)
        hits = f"{int(jnp.sum(found < known + 1e-5))} of {len(found)} runs reach it"
        print(f"{atoms:2} atoms: lowest energy {found.min():.6f}, known {known:.6f} ({hits})")
