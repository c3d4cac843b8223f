"""GFWA in plain NumPy, sharing no operator with fwax, with a choice of rules for sparks that leave the box."""

import numpy as np


def redrawn(rng, x, bound):
    return np.where(np.abs(x) > bound, rng.uniform(-bound, bound, x.shape), x)


def clipped(rng, x, bound):
    return np.clip(x, -bound, bound)


def modular(rng, x, bound):
    return np.where(np.abs(x) > bound, np.abs(x) % (2 * bound) - bound, x)


# Name: the mapping, and whether the guiding vector is taken from the mapped sparks.
BOUNDARY_RULES = {
    "Redrawn": (redrawn, True),
    "Redrawn, with the guiding vector taken before that": (redrawn, False),
    "Clipped": (clipped, True),
    "FWA's modular mapping": (modular, True),
}


def plain_gfwa(rng, batch_fun, dim, bound, rule):
    """The best value in [-bound, bound]^dim. It stops once the amplitude is too small to leave a Rastrigin basin."""
    mapping, guide_from_mapped = BOUNDARY_RULES[rule]
    x, amplitude = rng.uniform(-bound, bound, dim), 2.0 * bound
    value = float(batch_fun(x[None])[0])
    while amplitude > 1e-3 * bound:
        thrown = x + amplitude * rng.uniform(-1, 1, (200, dim))
        sparks = mapping(rng, thrown, bound)
        values = np.asarray(batch_fun(sparks))
        ranked = (sparks if guide_from_mapped else thrown)[values.argsort()]
        guide = mapping(rng, x + ranked[:40].mean(axis=0) - ranked[-40:].mean(axis=0), bound)
        sparks, values = np.vstack([sparks, guide]), np.append(values, batch_fun(guide[None]))
        if values.min() < value:
            x, value, amplitude = sparks[values.argmin()], values.min(), amplitude * 1.2
        else:
            amplitude *= 0.9
    return value
