"""Three constrained designs from the engineering literature, beside their best known costs.

python examples/engineering.py
"""

import jax.numpy as jnp

import fwax


def beam_cost(x):
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def beam_limits(x):
    weld, length, height, width = x
    load, span, young, shear = 6000, 14, 30e6, 12e6
    radius = jnp.hypot(length / 2, (weld + height) / 2)
    polar_moment = 2 * 2**0.5 * weld * length * (length**2 / 12 + ((weld + height) / 2) ** 2)
    direct, twisting = load / (2**0.5 * weld * length), load * (span + length / 2) * radius / polar_moment
    stress = jnp.sqrt(direct**2 + direct * twisting * length / radius + twisting**2)
    buckling = (
        4.013 * young * height * width**3 / (6 * span**2) * (1 - height / (2 * span) * (young / (4 * shear)) ** 0.5)
    )
    bending, deflection = 6 * load * span / (width * height**2), 4 * load * span**3 / (young * height**3 * width)
    return jnp.stack(
        [stress / 13_600 - 1, bending / 30_000 - 1, deflection / 0.25 - 1, 1 - buckling / load, weld - width]
    )


def vessel_cost(design):
    (shell, head), radius, length = design["plates"] / 16, design["radius"], design["length"]
    return 0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)


def vessel_limits(design):
    (shell, head), radius, length = design["plates"] / 16, design["radius"], design["length"]
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000])


def spring_cost(x):
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def spring_limits(x):
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12_566 * wire**3 * (coil - wire)) + 1 / (5_108 * wire**2)
    deflection, surge = coil**3 * turns / (71_785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return jnp.stack([1 - deflection, stress - 1, 1 - surge, (wire + coil) / 1.5 - 1])


# Plates come in sixteenths of an inch.
VESSEL = {"plates": fwax.Box(1, 99, shape=(2,), integer=True), "radius": (10, 200), "length": (10, 200)}
DESIGNS = {
    "welded beam": (beam_cost, beam_limits, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    "pressure vessel": (vessel_cost, vessel_limits, VESSEL, 6059.714335),
    "spring": (spring_cost, spring_limits, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.012665233),
}


def solve(name, seed=0):
    cost, limits, bounds, _ = DESIGNS[name]
    # The costs are plain arithmetic, which jit="auto" would take for NumPy.
    return fwax.minimize(cost, bounds, constraints=limits, jit=True, dtype="float64", seed=seed)


if __name__ == "__main__":
    for name, (*_, best_known) in DESIGNS.items():
        result = solve(name)
        gap = f"gap {result.fun / best_known - 1:+.1e}"
        print(f"{name}: cost {result.fun:.10g}, best known {best_known}, {gap}, violation {result.violation}")
