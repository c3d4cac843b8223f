"""The papers' experiments. Each skips what its ledger holds, and yields a label as each cell is saved."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fwax
from fwax.suites import _formulas as formulas
from fwax.suites._classic import _SHIFTS
from support.ledger import Ledger
from support.one_program import cec2013_problem
from support.plain_gfwa import BOUNDARY_RULES, plain_gfwa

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
SHARES = ("alpha_core", "beta_core", "theta_core", "alpha_general", "beta_general", "theta_general")

CEC2013 = Ledger("reproduction/cec2013", ["algorithm", "function"])
CEC2010 = Ledger("reproduction/cec2010", ["algorithm", "function"])
BOUNDARY = Ledger("reproduction/boundary", ["rule", "function"])
SHIFT = Ledger("reproduction/shift", ["algorithm", "function", "shift_index"])
DIAGNOSTICS = Ledger("reproduction/diagnostics", ["algorithm", "function", "quantity"])
GPU_FWA = Ledger("reproduction/gpu_fwa", ["algorithm", "function"])


def cec2013(algorithms, runs):
    for name, algorithm in algorithms.items():
        for number in range(1, 29):
            if not CEC2013.has(name, number):
                errors = fwax.run_many(jax.random.key(number), cec2013_problem(number), algorithm, BUDGET, runs).fun
                yield CEC2013.add(name, number, values=np.asarray(errors))


def cec2010(runs=3):
    for number in range(1, 21):
        if not CEC2010.has("GFWA", number):
            errors = fwax.run_many(jax.random.key(number), fwax.suites.cec2010(number), "gfwa", 3_000_000, runs).fun
            yield CEC2010.add("GFWA", number, values=np.asarray(errors))


def boundary():
    """How far the rule for stray sparks, which the GFWA paper leaves open, moves its errors on Rastrigin."""
    beds = {"CEC 2013 f11": (fwax.suites.cec2013(11), 51), "CEC 2010 f2": (fwax.suites.cec2010(2), 3)}
    for name, (problem, runs) in beds.items():
        batch_fun, bound = jax.jit(jax.vmap(problem.fun)), float(problem.bounds.high[0])
        for rule in BOUNDARY_RULES:
            if not BOUNDARY.has(rule, name):
                rngs = map(np.random.default_rng, range(runs))
                yield BOUNDARY.add(
                    rule, name, values=[plain_gfwa(rng, batch_fun, problem.dim, bound, rule) for rng in rngs]
                )


def survey_algorithms(width):
    """The survey's amplitude is 40 whatever the box."""
    amplitude = 40 / width
    return {
        "FWA": fwax.FWA(amplitude=amplitude),
        "EFWA": fwax.EFWA(amplitude=amplitude, mask="count"),
        "IFWA-FS": fwax.IFWA(amplitude=amplitude, selection="fitness"),
        "IFWA-BS": fwax.IFWA(amplitude=amplitude, selection="best"),
        "LS2-BST10": fwax.EliteFWA(amplitude=amplitude),
        "SPSO2007": fwax.SPSO2007(),
    }


def shift(runs=10):
    """All seven shifts of a function go in one vmap, to compile once."""
    for number in range(1, 14):
        plain = fwax.suites.classic(number)
        width = float(plain.bounds.high[0] - plain.bounds.low[0])

        def one_run(key, offset, algorithm, plain=plain):
            problem = fwax.Problem(lambda x, offset: plain.fun(x - offset), plain.bounds, args=(offset,))
            return fwax.run(key, problem, algorithm, BUDGET).fun

        keys, offsets = jax.random.split(jax.random.key(number), 7 * runs), np.repeat(_SHIFTS, runs) * width
        for name, algorithm in survey_algorithms(width).items():
            if not SHIFT.has(name, number, 6):
                errors = jax.vmap(functools.partial(one_run, algorithm=algorithm))(keys, offsets)
                for index, row in enumerate(np.reshape(errors, (7, runs))):
                    yield SHIFT.add(name, number, index, values=row)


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


def gpu_fwa_problems():
    """The survey does not name its eight functions; this list is the usual one, and is unconfirmed."""
    functions = (
        (formulas.sphere, 5.12),
        (fwax.suites.classic(11).fun, 5.12),
        (formulas.schwefel_1_2, 65.536),
        (fwax.suites.classic(3).fun, 2.048),
        (fwax.suites.classic(13).fun, 5.12),
        (lambda x: -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x)))), 500),
        (fwax.suites.classic(5).fun, 600),
        (fwax.suites.classic(4).fun, 32.768),
    )
    return [fwax.Problem(fun, [(-bound, bound)] * 30) for fun, bound in functions]


def gpu_fwa(runs=15):
    for number, problem in enumerate(gpu_fwa_problems(), 1):
        width = float(problem.bounds.high[0] - problem.bounds.low[0])
        rivals = {"GPU-FWA": fwax.GPUFWA(), "FWA": fwax.FWA(amplitude=40 / width), "PSO": fwax.SPSO2007()}
        for name, algorithm in rivals.items():
            if not GPU_FWA.has(name, number):
                values = fwax.run_many(jax.random.key(number), problem, algorithm, 760_000, runs).fun
                yield GPU_FWA.add(name, number, values=np.asarray(values))


EXPERIMENTS = {
    "cec2013": functools.partial(cec2013, MAIN, 51),
    "variants": functools.partial(cec2013, VARIANTS, 15),
    "cec2010": cec2010,
    "boundary": boundary,
    "shift": shift,
    "diagnostics": diagnostics,
    "gpu-fwa": gpu_fwa,
}
