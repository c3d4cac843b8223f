"""The AFWA, CoFFWA and GFWA papers' experiments.

Each skips what its ledger holds, and yields a label as each cell is saved.
"""

import functools
import tempfile

import jax
import numpy as np

import fwax
from support.ledger import Ledger
from support.one_program import cec2013_problem

BUDGET = 300_000
EFWA_200 = {"sparks": 200, "min_sparks": 2, "max_sparks": 100, "amplitude": 0.5}
MAIN = {
    "GFWA": fwax.GFWA(),
    "CoFFWA": fwax.CoFFWA(),
    "dynFWA": fwax.DynFWA(),
    "AFWA": fwax.AFWA(),
    "EFWA": fwax.EFWA(**EFWA_200),
}
VARIANTS = {
    "GFWA-ds": fwax.GFWA(mask="half"),
    "LoTFWA": fwax.LoTFWA(),
    "MGFWA": fwax.MGFWA(),
    **{f"GFWA-mu{count}": fwax.GFWA(fireworks=count) for count in (3, 5, 7)},
    "EFWA-NG": fwax.EFWA(**EFWA_200, gaussian_sparks=0),
    "AFWA-NG": fwax.AFWA(gaussian_sparks=0),
    "dynFWA-G": fwax.DynFWA(gaussian_sparks=5),
    "CoFFWA-G": fwax.CoFFWA(gaussian_sparks=5),
}
UNMAPPED = fwax.GFWA(guide_from="unmapped")
SWARMS = {"SPSO2007": fwax.SPSO2007(), "SPSO2011": fwax.SPSO2011()}
# The GFWA paper ran CMA-ES without restarts. They are made late, so that the tables need no other library.
BASELINES = {
    "ABC": functools.partial(fwax.experiments.Baseline, "abc"),
    "DE": functools.partial(fwax.experiments.Baseline, "de"),
    "CMA-ES": functools.partial(fwax.experiments.Baseline, "cma-es", restarts=0),
}
# The paper's twelve settings were in a figure that is lost. These span what its text mentions.
SIGMAS, SPARKS, GRID_RUNS = (0.02, 0.1, 0.2, 0.5), (50, 200, 1000), 5


def grid_name(sigma, sparks):
    return "GFWA" if (sigma, sparks) == (0.2, 200) else f"GFWA-{sigma}-{sparks}"


GRID = {grid_name(sigma, sparks): fwax.GFWA(sigma=sigma, sparks=sparks) for sparks in SPARKS for sigma in SIGMAS}
SHARES = ("alpha_core", "beta_core", "theta_core", "alpha_general", "beta_general", "theta_general")

CEC2013 = Ledger("reproduction/cec2013", ["algorithm", "function"])
CEC2010 = Ledger("reproduction/cec2010", ["algorithm", "function"])
AMPLITUDE = Ledger("reproduction/amplitude", ["algorithm", "outcome", "quantity"])
DIAGNOSTICS = Ledger("reproduction/diagnostics", ["algorithm", "function", "quantity"])


def cec2013(algorithms, runs):
    for name, algorithm in algorithms.items():
        for number in range(1, 29):
            if not CEC2013.has(name, number):
                errors = fwax.run_many(jax.random.key(number), cec2013_problem(number), algorithm, BUDGET, runs).fun
                yield CEC2013.add(name, number, values=np.asarray(errors))


def baselines(runs=3):
    for name, baseline in BASELINES.items():
        for number in range(1, 29):
            if not CEC2013.has(name, number):
                with tempfile.TemporaryDirectory() as folder:
                    results = fwax.experiments.bench("cec2013", [baseline()], folder, functions=[number], runs=runs)
                yield CEC2013.add(name, number, values=next(iter(results.cells.values())).errors)


def cec2010(runs=3):
    for number in range(1, 21):
        if not CEC2010.has("GFWA", number):
            errors = fwax.run_many(jax.random.key(number), fwax.suites.cec2010(number), "gfwa", 3_000_000, runs).fun
            yield CEC2010.add("GFWA", number, values=np.asarray(errors))


def boundary():
    """CEC 2010's Rastrigin functions, with the guide from unmapped sparks."""
    for number in (2, 5, 10, 15):
        if not CEC2010.has("GFWA-unmapped", number):
            errors = fwax.run_many(jax.random.key(number), fwax.suites.cec2010(number), UNMAPPED, 3_000_000, 3).fun
            yield CEC2010.add("GFWA-unmapped", number, values=np.asarray(errors))


class CreepingAFWA(fwax.AFWA):
    """Starts with an amplitude far shorter than the way to the optimum: the AFWA paper's stage of local search."""

    def start(self, key, arena):
        swarm = super().start(key, arena)
        return swarm._replace(amplitude=1e-9 * swarm.amplitude)


def amplitude_ratios(key, algorithm, generations):
    """On the sphere, each generation's factor on the core's amplitude, whether it improved, and its error."""
    problem = fwax.suites.cec2013(1)

    def one_generation(state, key):
        after, _ = algorithm.step(key, state, problem)
        return after, (after.swarm.amplitude / state.swarm.amplitude, after.best_fun < state.best_fun, state.best_fun)

    keys = jax.random.split(key, generations + 1)
    return jax.lax.scan(one_generation, algorithm.init(keys[0], problem, BUDGET), keys[1:])[1]


def amplitude(runs=51):
    """Per run, the geometric mean of the ratios until the sphere is solved, and the share of them above 1."""
    plan = {"AFWA": (fwax.AFWA(), 1400), "creeping": (CreepingAFWA(fireworks=1, gaussian_sparks=0), 30)}
    for name, (algorithm, generations) in plan.items():
        if AMPLITUDE.has(name, "success", "share above 1"):
            continue
        one_run = functools.partial(amplitude_ratios, algorithm=algorithm, generations=generations)
        ratios, improved, errors = map(np.asarray, jax.vmap(one_run)(jax.random.split(jax.random.key(1), runs)))
        outcomes = {"failure": ~improved, "success": improved} if name == "AFWA" else {"success": improved}
        for outcome, chosen in outcomes.items():
            kept = [row[keep] for row, keep in zip(ratios, chosen & (errors > 1e-8), strict=True)]
            yield AMPLITUDE.add(name, outcome, "geometric mean", values=[np.exp(np.log(row).mean()) for row in kept])
            yield AMPLITUDE.add(name, outcome, "share above 1", values=[np.mean(row > 1) for row in kept])


def diagnostics(runs=5):
    plan = {
        "GFWA": (fwax.GFWA(), ("contribution_ratio",)),
        "EFWA-NG": (VARIANTS["EFWA-NG"], SHARES),
        "dynFWA-NG": (fwax.DynFWA(), SHARES),
    }
    for name, (algorithm, quantities) in plan.items():
        for number in range(1, 29):
            if not DIAGNOSTICS.has(name, number, quantities[-1]):
                one_run = functools.partial(
                    fwax.diagnose, problem=cec2013_problem(number), algorithm=algorithm, budget=BUDGET
                )
                found = jax.vmap(one_run)(jax.random.split(jax.random.key(number), runs))
                for quantity in quantities:
                    yield DIAGNOSTICS.add(name, number, quantity, values=np.asarray(getattr(found, quantity)))


EXPERIMENTS = {
    "cec2013": functools.partial(cec2013, MAIN, 51),
    "variants": functools.partial(cec2013, VARIANTS, 15),
    "unmapped": functools.partial(cec2013, {"GFWA-unmapped": UNMAPPED}, 51),
    "swarms": functools.partial(cec2013, SWARMS, 10),
    "grid": functools.partial(cec2013, {name: gfwa for name, gfwa in GRID.items() if name != "GFWA"}, GRID_RUNS),
    "baselines": baselines,
    "cec2010": cec2010,
    "boundary": boundary,
    "amplitude": amplitude,
    "diagnostics": diagnostics,
}
