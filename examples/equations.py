"""Find every root of some nonlinear systems by minimizing the sum of squared residuals.

    python examples/equations.py

The survey (Tan, Yu, Zheng and Ding 2013, section 9.4) solves the first four with the original FWA, which runs here
beside fwax's default. It misprints systems 3 and 4; these are the standard forms. The fifth has nine roots.
"""

import jax.numpy as jnp
import numpy as np

import fwax


def six_equations(x1, x2, x3, x4, x5, x6):
    return [
        x1 + x2**2 * x4 * x6 / 4 + 0.75,
        x2 + 0.405 * jnp.exp(1 + x1 * x2) - 1.405,
        x3 - x4 * x6 / 2 + 1.5,
        x4 - 0.605 * jnp.exp(1 - x3**2) - 0.395,
        x5 - x2 * x6 / 2 + 1.5,
        x6 - x1 * x5,
    ]


def three_powers(x, y, z):
    return [x**y + y**x - 5 * x * y * z - 85, x**3 - y**z - z**y - 60, x**z + z**x - y - 2]


def himmelblau_slopes(x, y):
    first, second = x**2 + y - 11, x + y**2 - 7
    return [4 * x * first + 2 * second, 2 * first + 4 * y * second]


SYSTEMS = [
    (lambda x: [x**3 - 2 * x - 5], [(-4, 4)]),
    (lambda x: [x**3 - 3 * x**2 - 6 * x + 8], [(0, 2)]),
    (six_equations, [(-2, 2)] * 6),
    (three_powers, [(0, 10)] * 3),
    (himmelblau_slopes, [(-5, 5)] * 2),
]


def squared_residuals(x, equations):
    return jnp.sum(jnp.stack(equations(*x)) ** 2)


def solve(equations, bounds, algorithm="shaped"):
    return fwax.minimize(
        squared_residuals, bounds, algorithm=algorithm, args=(equations,), target=1e-20, budget=100_000, dtype="float64"
    )


def roots(equations, bounds):
    """A local optimum of the squares is a root only if its value is 0."""
    x, fun = fwax.minimize(squared_residuals, bounds, args=(equations,), optima=20, dtype="float64").optima
    return x[fun < 1e-16]


if __name__ == "__main__":
    for number, system in enumerate(SYSTEMS, 1):
        for label, algorithm in (("FWA", "fwa"), ("the default", "shaped")):
            result = solve(*system, algorithm)
            found = f"root {result.x.round(8)}, residual {np.sqrt(result.fun):.1e}, {result.nfev} evaluations"
            print(f"system {number}, {label}: {found}")
        print(f"system {number}, every root:\n{roots(*system).round(8)}")
