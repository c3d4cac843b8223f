"""How true `converged` is, what `confirm` saves and costs, and how many optima `optima` finds.

    python benchmarks/optima.py converged|confirm|peaks [--first-seed N] [--runs N]

`confirm` and `peaks` need the package ioh.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from support import beds
from support.on_host import Case, result_of

import fwax

jax.config.update("jax_enable_x64", True)
DIM = 5
REACHED, AWAY = 1e-10, 1e-4  # errors below which a run has reached the optimum, and above which it is away
# Each has one optimum, of value 0 at y = 0, where z is y rotated.
SHAPES = {
    "sphere": lambda y, z: z @ z,
    "ellipsoid": lambda y, z: jnp.sum((z * np.geomspace(1, 1e3, DIM)) ** 2),
    "cosh": lambda y, z: jnp.sum(jnp.cosh(z) - 1),
    "well": lambda y, z: 1 - jnp.exp(-z @ z / 2),
    "bent valley": lambda y, z: z[0] ** 2 + 100 * jnp.sum((z[1:] - z[:-1] ** 2 / 10) ** 2),
    "kinks": lambda y, z: jnp.sum(jnp.abs(z)),
    "sharp ridge": lambda y, z: z[0] ** 2 + 100 * jnp.linalg.norm(z[1:]),
}
NICHING_DIMS = [1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20]
NICHING_BUDGETS = [50_000] * 5 + [200_000] * 2 + [400_000] * 2 + [200_000] * 4 + [400_000] * 7


def shaped(x, shape, centre, rotation, offset, slope):
    y = x - centre
    return offset + slope * y[0] + jax.lax.switch(shape, list(SHAPES.values()), y, rotation @ y)


def bent_edge(x, shape, centre, *_):
    """With a slope, the optimum lies on this constraint's edge."""
    return jnp.sum((x - centre)[1:] ** 2) / 10 - (x - centre)[0]


def known_optimum(rng, sort, shape):
    """A problem, and its least value."""
    centre, offset = rng.uniform(-3, 3, DIM), rng.choice([0.0, 10.0])
    rotation, whole = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0], np.arange(DIM) < 2 * (sort == "two integers")
    centre[0] = -5 if sort == "on a wall" else centre[0]
    if sort == "two integers":
        centre, rotation = np.where(whole, centre.round(), centre), np.eye(DIM)
    args = shape, centre, rotation, offset, float(sort in ("on a wall", "constrained"))
    limits = {"constraints": bent_edge} if sort == "constrained" else {}
    return fwax.Problem(shaped, fwax.Box(np.full(DIM, -5), 5, integer=whole), args, **limits), offset


def converged(seeds):
    print("| Problems | Runs | Claim it | Of those, away | Have reached it | Of those, claim it |")
    sorts = [("free", shape) for shape in range(len(SHAPES))]
    sorts += [(sort, shape) for sort in ("on a wall", "constrained", "two integers") for shape in (0, 2)]
    total = []
    for sort, shape in sorts:
        runs = []
        for seed in seeds:
            rng = np.random.default_rng([seed, shape])
            (problem, least), budget = known_optimum(rng, sort, shape), int(4 * DIM * 500 ** rng.uniform())
            result = fwax.run(jax.random.key(seed), problem, fwax.ShapedFWA(frugal=True), budget)
            runs.append((np.inf if result.violation else result.fun - least, result.converged))
        total += runs
        _show_claims(f"{list(SHAPES)[shape]}, {sort}", runs)
    _show_claims("All", total)


def _show_claims(name, runs):
    errors, claims = np.array(runs, float).T
    away, reached = claims[errors > AWAY], claims[errors < REACHED]
    print(f"| {name} | {len(runs)} | {claims.sum():.0f} | {away.sum():.0f} | {len(reached)} | {reached.mean():.1%} |")


def confirm(seeds):
    targets, default = np.logspace(2, -8, 51), 10_000 * DIM
    for keywords in ({"confirm": 3}, {}):
        cases = [(case, seed) for seed in seeds for case in beds.bbob(DIM, default, seed)]
        # A run that stopped at the last target would hide when `confirm` ends it.
        cases = [(case._replace(target=-np.inf) if keywords else case, seed) for case, seed in cases]
        results = [result_of("shaped", case, seed, **keywords) for case, seed in cases]
        errors, calls = np.array([(each.fun, each.nfev) for each in results]).T.reshape(2, len(seeds), 24)
        shares = (errors[..., None] <= targets).mean(axis=(0, 2))
        print(f"{keywords}: {shares.mean():.1%} of the targets; by function {np.round(100 * shares).astype(int)}")
        if keywords:
            print(f"  median calls by function, of {default:,}: {np.median(calls, axis=0).astype(int)}")


def peak_ratio(number, seed):
    """On CEC 2013's suite for niching (Li, Engelbrecht and Epitropakis), to an accuracy of 1e-4."""
    import ioh

    problem = ioh.get_problem(1100 + number, 1, NICHING_DIMS[number - 1], ioh.ProblemClass.CEC2013)

    def errors(rows):
        return problem.optimum.y - np.array(problem(rows.tolist()))

    case = Case(f"f{number}", errors, problem.bounds.lb, problem.bounds.ub, NICHING_BUDGETS[number - 1])
    found, counted = result_of("shaped", case, seed, optima=256).optima, []
    for x in found.x[found.fun <= 1e-4]:
        counted += [x] * all(np.linalg.norm(x - other) > problem.rho for other in counted)
    return min(1, len(counted) / len(problem.optima))


def peaks(seeds):
    ratios = np.array([np.mean([peak_ratio(number, seed) for seed in seeds]) for number in range(1, 21)])
    print(f"mean peak ratio {ratios.mean():.3f}; by function {ratios.round(2)}")


if __name__ == "__main__":
    parts = {"converged": (converged, 100), "confirm": (confirm, 10), "peaks": (peaks, 3)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--first-seed", type=int, default=101, help="the default was tuned on those below 100")
    parser.add_argument("--runs", type=int, help="of each problem")
    given = parser.parse_args()
    measure, runs = parts[given.part]
    measure(range(given.first_seed, given.first_seed + (given.runs or runs)))
