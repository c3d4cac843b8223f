"""The quality benchmark's problems. Names match those in the peers' saved results."""

import sys
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from support import fits
from support.on_host import Case

SOLVED, FITTED, FEASIBLY_SOLVED = 1e-8, 1e-6, 1e-4
UNIMODAL = 1, 2, 6, 8, 9, 10, 11, 12, 13, 14


def _of_lists(function, least=0.0):
    return lambda x: np.array(function(x.tolist())) - least


def bbob(dim, budget, instance, numbers=range(1, 25)):
    import ioh

    for number in numbers:
        problem = ioh.get_problem(number, instance, dim)
        fun = _of_lists(problem, problem.optimum.y)
        yield Case(f"bbob{number}/D{dim}/{budget}", fun, [-5] * dim, [5] * dim, budget, SOLVED / 2)


def rugged():
    """20 calls per variable where a local model misleads: five of BBOB's, and bowls with steps, ripples or walls."""
    yield from bbob(10, 200, 7, [7, 15, 17, 18, 23])

    def bowl(z):
        return np.sum(z**2, axis=1)

    def walls(z):
        return 300 * np.abs(z.sum(axis=1)) + 1e3 * np.maximum(np.abs(z[:, ::2] - 2) - 2.5, 0).sum(axis=1)

    functions = {
        "stairs": lambda z: bowl(np.round(z / 1.5)),
        "gravel": lambda z: bowl(z) * (1 + 0.8 * np.sin(1e3 * z).mean(axis=1)),
        "fences": lambda z: bowl(z) + 40 * np.sum(np.sin(2.5 * z) > 0.5, axis=1),
        "penalty": lambda z: bowl(z) + walls(z),
    }
    for dim in (4, 8):
        rng = np.random.default_rng(dim)
        shift, rotation = rng.uniform(-4, 4, dim), np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        for name, function in functions.items():

            def fun(x, function=function, shift=shift, rotation=rotation):
                return function((x - shift) @ rotation.T)

            yield Case(f"{name}/D{dim}", fun, [-5] * dim, [5] * dim, 20 * dim)


def tuning():
    """HPOBench's tables of a network's five ordered settings (Eggensperger and others 2021), in 100 calls.

    The solver sees the tabled score. A run's error is the share of the table that is better than its answer.
    """
    from hpo_benchmarks import HPOBench

    for name in HPOBench.available_dataset_names:
        bench = HPOBench(name)
        metric, sizes = bench.metric_names[0], [len(values) for values in bench.search_space.values()]
        table = np.empty(sizes)
        for places, runs in bench._dataset.items():
            table[tuple(map(int, places))] = np.mean(runs[metric]) * (
                1 if bench.directions[metric] == "minimize" else -1
            )
        yield Case(
            name,
            lambda x, table=table: table[tuple(np.asarray(x, int).T)],
            [0] * len(sizes),
            np.subtract(sizes, 1),
            100,
            integer=True,
            error=lambda value, table=table: np.mean(table < value),
        )


def cutest(names):
    """CUTEst problems from their own starts, as S2MPJ gives them (Gratton and Toint 2025), in 100 (D + 1) calls."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    def stacked(matrix, sides, curved, x0):
        is_empty = len(sides) + len(curved(x0)) == 0
        return None if is_empty else lambda x: np.array([np.r_[matrix @ row - sides, curved(row)] for row in x])

    for name in names:
        p = s2mpj_load(name)
        x0, budget = np.clip(p.x0, p.xl, p.xu), 100 * (p.n + 1)
        limits = stacked(p.aub, p.bub, p.cub, x0), stacked(p.aeq, p.beq, p.ceq, x0)
        yield Case(
            name, lambda x, p=p: np.array([p.fun(row) for row in x]), p.xl, p.xu, budget, -np.inf, *limits, x0=x0
        )


def hybrid(dim=10, last=30):
    """CEC 2014's hybrid and composition functions. The latter have a local optimum of 200 at the origin."""
    import minionpy

    for number in range(17, last + 1):
        fun = _of_lists(minionpy.CEC2014Functions(number, dim), 100 * number)
        yield Case(f"cec2014-{number}/D{dim}/{10_000 * dim}", fun, [-100] * dim, [100] * dim, 10_000 * dim, SOLVED / 2)


def compositions_off_centre(instance):
    """CEC 2014's composition functions from a uniform start, as the peers have, and not from the middle of the box."""
    rng = np.random.default_rng(instance)
    for case in list(hybrid())[6:]:
        yield case._replace(x0=rng.uniform(case.lower, case.upper))


def real_world():
    import minionpy
    from fcmaes import astro

    for number in (6, 9, 10, 12, 19):
        problem = minionpy.CEC2011Functions(number, 1)
        yield Case(f"cec2011-{number}/D{problem.dimension}", _of_lists(problem), problem.lb, problem.ub, 50_000)
    for name in ("Rosetta", "Cassini2", "MessFull"):
        flight = getattr(astro, name)()
        yield Case(name, lambda x, f=flight: [f.fun(row) for row in x], flight.bounds.lb, flight.bounds.ub, 50_000)


def constrained():
    """CEC 2006 without g20 and g22. pygmo gives the objective, the equalities and the inequalities in one row."""
    import pygmo

    def columns(problem, part, least=0.0):
        return lambda x: np.array([problem.fitness(row) for row in x])[:, part] - least

    for number in sorted({*range(1, 25)} - {20, 22}):
        problem = pygmo.problem(definition := pygmo.cec2006(number))
        count, (lower, upper) = problem.get_nec(), problem.get_bounds()
        yield Case(
            f"g{number:02}/D{len(lower)}/eq{count}",
            columns(problem, 0, problem.fitness(definition.best_known())[0]),
            lower,
            upper,
            20_000,
            FEASIBLY_SOLVED,
            columns(problem, slice(1 + count, None)) if problem.get_nic() else None,
            columns(problem, slice(1, 1 + count)) if count else None,
        )


def surfaces(instance):
    """Smooth, kinked and rugged objectives on a circle, a sphere and a simplex. The equalities hold to 1e-6."""
    rng = np.random.default_rng(instance)

    def objectives(optimum, slope):
        rotation = stats.ortho_group.rvs(len(optimum), random_state=rng)

        def linear(x):
            return (x - optimum) @ slope

        yield "smooth", linear if slope.min() < 0 else lambda x: linear(x) + np.sum(((x - optimum) @ rotation) ** 2, 1)
        yield "kinked", lambda x: linear(x) + np.abs((x - optimum) @ rotation).sum(axis=1)
        yield "rugged", lambda x: linear(x) + np.sum((x - optimum) ** 2 + 0.02 * np.sin(20 * (x - optimum)) ** 2, 1)

    weights = np.r_[0, 0, rng.dirichlet(np.ones(6))]
    places = {"simplex": (weights, 1.0 * (weights == 0), lambda x: 100 * (x.sum(axis=1, keepdims=True) - 1), 0, 1)}
    for name, dim in {"circle": 2, "sphere": 8}.items():
        direction = np.abs(stats.uniform_direction(dim).rvs(random_state=rng))
        places[name] = direction, -direction, lambda x: 100 * (np.sum(x**2, axis=1, keepdims=True) - 1), -2, 2
    for place, (optimum, slope, equality, low, high) in places.items():
        for kind, fun in objectives(optimum, slope):
            box = np.full(len(optimum), low), np.full(len(optimum), high)
            yield Case(f"{kind} {place}", fun, *box, 10_000, FEASIBLY_SOLVED, equalities=equality)


def own_fits(instance):
    for name in fits.CURVES:
        yield Case(name, *fits.make_fit(name, instance), 50_000, FITTED)


def nist(folder):
    """The residual sum of squares over the certified one, less 1. Each `fun` is a JAX function of one point."""
    sys.path.append(str(Path(__file__).parents[2] / "examples"))
    import nist_fit

    for path in sorted(folder.glob("*.dat")):
        data = nist_fit.read_dataset(path)

        def excess(b, data=data):
            return (nist_fit.residuals(b, data.name, data.x, data.y) ** 2).sum() / data.certified_rss - 1

        yield Case(data.name, excess, data.box().low, data.box().high, 50_000, FITTED)


def many_variables(instance, dim=400):
    shift, scales = np.random.default_rng(instance).uniform(-4, 4, (1, dim)), np.logspace(0, 6, dim)
    functions = {
        "sphere": lambda z: np.sum(z**2, axis=1),
        "ellipsoid": lambda z: z**2 @ scales,
        "absolute": lambda z: np.abs(z).sum(axis=1),
        "Rosenbrock": lambda z: optimize.rosen(z.T + 1),
        "Rastrigin": lambda z: np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z), axis=1),
    }
    for name, function in functions.items():
        yield Case(name, lambda x, f=function: f(x - shift), [-5] * dim, [5] * dim, 40_000, SOLVED / 2)


def many_constraints(instance):
    """A convex quadratic under 20 linear inequalities, half of which hold it back, in more and more variables."""
    for dim in (40, 60, 61, 100, 200, 300):
        rng = np.random.default_rng(instance)
        planes, optimum, weights = rng.normal(size=(dim, 20)), rng.uniform(-2, 2, dim), rng.uniform(1, 10, dim)
        room = np.repeat([0, 1], 10)

        def bowl(x, planes=planes, optimum=optimum, weights=weights):
            return (x - optimum) ** 2 @ weights - (x - optimum) @ planes[:, :10].sum(axis=1)

        def limits(x, planes=planes, optimum=optimum, room=room):
            return (x - optimum) @ planes - room

        yield Case(f"{dim} variables", bowl, [-5] * dim, [5] * dim, 50_000, FITTED, limits)


NOISES = {
    "unit": lambda values, rng: values + rng.normal(size=len(values)),
    "multiplicative": lambda values, rng: values * np.exp(rng.normal(size=len(values))),
    "heavy-tailed": lambda values, rng: values + rng.standard_cauchy(len(values)),
}


def noisy(noise, instance):
    for case in bbob(5, 10_000, instance, [1, 2, 6, 8, 10, 13, 14, 15, 17, 19]):
        yield case._replace(noise=NOISES[noise])


def mixed(instance):
    """COCO's bbob-mixint. A problem lives only until the suite hands out the next, so each gets its own suite."""
    import cocoex

    for number in range(1, 25):
        suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: 10 function_indices: {number}")
        problem = suite[0]
        box, integer = (problem.lower_bounds, problem.upper_bounds), np.arange(10) < problem.number_of_integer_variables
        yield Case(problem.id, lambda x, p=problem, _=suite: [p(row) for row in x], *box, 10_000, integer=integer)


def with_options(instance, budget):
    """BBOB in ten variables, of which six take one of eight values in a shuffled order, and two are integers."""
    import ioh

    rng = np.random.default_rng(instance)
    for number in (1, 2, 3, 6, 8, 10, 14, 15, 17, 21):
        problem = ioh.get_problem(number, instance, 10)
        best = problem.optimum.x
        values = [rng.permutation(np.append(rng.uniform(-5, 5, 7), optimum)) for optimum in best[:6]]

        def fun(x, problem=problem, values=values, best=best):
            chosen = [row[column.astype(int)] for row, column in zip(values, x.T, strict=False)]
            points = np.column_stack([*chosen, x[:, 6:8] + best[6:8] - np.round(best[6:8]), x[:, 8:]])
            return np.array(problem(points.tolist())) - problem.optimum.y

        lower, upper = [0] * 6 + [-5] * 4, [7] * 6 + [5] * 4
        yield Case(f"bbob{number}", fun, lower, upper, budget, SOLVED / 2, integer=np.arange(10) < 8, options=6)


def far_away(instance):
    """BBOB's unimodal functions in ten variables, with no bounds, from 100 units away. f5 has no optimum there."""
    import ioh

    direction = stats.uniform_direction(10).rvs(random_state=instance)
    for number in UNIMODAL:
        (case,) = bbob(10, 100_000, instance, [number])
        x0 = ioh.get_problem(number, instance, 10).optimum.x + 100 * direction
        yield case._replace(name=f"bbob{number}", lower=None, upper=None, x0=x0)
