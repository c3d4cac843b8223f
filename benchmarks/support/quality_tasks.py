"""The beds of the quality benchmark: which solvers run on which cases, and how often."""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import fwax
from support import beds, overhead
from support.ledger import peers_results
from support.on_host import Case, error_of, result_of
from support.one_program import cec2013_problem
from support.peers import PEERS, run_peer
from support.special_peers import SPECIAL_PEERS

# The default algorithm was tuned on seeds and instances below 100. The saved peers' BBOB cases are instance 7's.
FIRST_SEED = 1000
BBOB_BUDGETS = (100, 1_000, 10_000)
SHAPED = "shaped"
_FEWER_RUNS = {"L-SRTDE": 3, "RDEx": 3}


def padded(fun):
    """Compile for a few batch sizes only, since peers change their population size all the time."""
    compiled = jax.jit(jax.vmap(fun))

    def batch_fun(points):
        size = max(16, 2 ** (len(points) - 1).bit_length())
        full = np.zeros((size if size <= 128 else -(-len(points) // 128) * 128, points.shape[1]))
        full[: len(points)] = points
        return np.asarray(compiled(full))[: len(points)]

    return batch_fun


def on_host(solver, case, seed):
    if solver in SPECIAL_PEERS:
        return SPECIAL_PEERS[solver](case, seed)
    if solver in PEERS:
        return run_peer(solver, case.fun, case.lower, case.upper, case.budget, seed).best_within(case.budget)
    return error_of(solver, case, seed)


def _compiled(problem_of, solver, case, seed):
    """For a case whose `fun` is a JAX function of one point."""
    if solver in PEERS:
        return on_host(solver, case._replace(fun=padded(case.fun)), seed)
    return float(fwax.run(jax.random.key(seed), problem_of(case), solver, case.budget, target=case.target).fun)


class Bed(NamedTuple):
    """`cases(run)` gives the cases of the run with that number. `peers` are run; `saved` names a file of others."""

    cases: Callable
    runs: int
    peers: tuple = ()
    saved: str | None = None
    solve: Callable = on_host


def _fixed(cases, *arguments):
    return functools.partial(lambda made, run: made(), functools.cache(lambda: list(cases(*arguments))))


def cec2013(dim, runs, peers=()):
    def cases():
        for number in range(1, 29):
            fun = fwax.suites.cec2013(number, dim).fun
            yield Case(str(number), fun, [-100] * dim, [100] * dim, 10_000 * dim, beds.SOLVED / 2)

    solve = functools.partial(_compiled, lambda case: cec2013_problem(int(case.name), dim))
    return Bed(_fixed(cases), runs, peers, solve=solve)


def bbob(dim, budgets, runs, peers=(), solve=on_host, first_instance=101):
    def cases(run):
        for budget in budgets:
            for number, case in enumerate(beds.bbob(dim, budget, first_instance + run), 1):
                yield case._replace(name=str(number))

    return Bed(cases, runs, peers, solve=solve)


def _in_large_batches(solver, case, seed):
    return error_of(fwax.ShapedFWA(batch_size=1_024), case, seed)


def _in_full_batches(solver, case, seed):
    return error_of(fwax.ShapedFWA(), case, seed)


def _calls(solver, case, seed):
    return on_host(solver, case, seed) if solver in SPECIAL_PEERS else int(result_of(solver, case, seed).nfev)


def _least_nearly_feasible(solver, case, seed):
    """As the saved peers were judged: the least value among the calls that miss no constraint by over 1e-5."""
    seen = []
    result_of(solver, case._replace(fun=lambda x: seen.append(x.copy()) or case.fun(x)), seed)
    x = np.concatenate(seen)
    misses = [function(x) for function in (case.constraints, case.equalities) if function]
    misses += [-misses[-1]] if case.equalities else []
    is_near = np.column_stack([np.zeros(len(x)), *misses]).max(axis=1) <= 1e-5
    return float(np.nanmin(case.fun(x), where=is_near, initial=np.inf))


def _calls_expecting_noise(solver, case, seed):
    return int(result_of(SHAPED, case, seed, noisy=solver == SHAPED).nfev)


def _standard_errors_off(solver, case, seed):
    """One seed would give every function the same noise, and so the same error."""
    result = result_of(solver, case._replace(budget=2_000), zlib.crc32(f"{case.name} {seed}".encode()))
    return float(abs(result.fun - case.fun(result.x[None])[0]) / result.fun_error)


def all_beds(nist_folder):
    fitted = functools.partial(_compiled, lambda case: fwax.Problem(case.fun, fwax.Box(case.lower, case.upper)))
    swarms, bipop, classics = ("L-SHADE", "jSO", "ARRDE"), "BIPOP-aCMA-ES", ("pycma", "SciPy DE")
    return {
        "costly": Bed(_fixed(beds.bbob, 5, 100, 7), 5, saved="costly"),
        "rugged": Bed(_fixed(beds.rugged), 9, saved="rugged"),
        "tuning": Bed(_fixed(beds.tuning), 9, saved="tuning"),
        "cutest": Bed(_fixed(beds.cutest, peers_results("cutest")["SLSQP"]), 1, (), "cutest", _least_nearly_feasible),
        "costly_d10": Bed(_fixed(beds.bbob, 10, 200, 7), 5, ("COBYQA", "lq-CMA-ES")),
        "hybrid": Bed(_fixed(beds.hybrid), 5, saved="hybrid"),
        "hybrid_30": Bed(_fixed(beds.hybrid, 30, 22), 5, saved="hybrid-30"),
        "off_centre": Bed(lambda run: beds.compositions_off_centre(FIRST_SEED + run), 5, saved="hybrid"),
        "real_world": Bed(_fixed(beds.real_world), 9, saved="real-world"),
        "constrained": Bed(_fixed(beds.constrained), 10, saved="constrained"),
        "surfaces": Bed(lambda run: beds.surfaces(FIRST_SEED + run), 10),
        "nist": Bed(_fixed(beds.nist, nist_folder), 30, ("L-SHADE", "ARRDE", bipop, "SciPy DE"), solve=fitted),
        "fits": Bed(lambda run: beds.own_fits(FIRST_SEED + run), 10),
        "cec2013_d30": cec2013(30, 15, (*swarms, "L-SRTDE", "RDEx", bipop)),
        "cec2013_d10": cec2013(10, 10, ("L-SHADE", bipop)),
        "bbob_d5": bbob(5, [5 * each for each in BBOB_BUDGETS], 5, classics),
        "bbob_d5_pure": bbob(5, [5 * each for each in (20, *BBOB_BUDGETS[:2])], 5, solve=_in_full_batches),
        "bbob_d20": bbob(20, [20 * each for each in BBOB_BUDGETS], 5, classics),
        "large_batch": bbob(10, [50 * 1_024, 200 * 1_024], 5, solve=_in_large_batches),
        "many_variables": Bed(lambda run: beds.many_variables(FIRST_SEED + run), 5),
        "many_constraints": Bed(lambda run: beds.many_constraints(FIRST_SEED + run), 3, solve=_calls),
        "seconds": Bed(_fixed(overhead.cases), 2, solve=overhead.seconds),
        "noisy": Bed(_fixed(beds.noisy, "unit", 7), 5, saved="noisy"),
        "multiplicative_noise": Bed(_fixed(beds.noisy, "multiplicative", 7), 9, ("pycma wide",)),
        "heavy_tailed_noise": Bed(_fixed(beds.noisy, "heavy-tailed", 7), 9, ("pycma wide",)),
        "no_noise": Bed(
            lambda run: beds.bbob(5, 50_000, 101 + run, beds.UNIMODAL), 5, ("not noisy",), solve=_calls_expecting_noise
        ),
        "error_bars": Bed(_fixed(beds.noisy, "unit", 7), 30, ("gfwa",), solve=_standard_errors_off),
        "mixed": Bed(_fixed(beds.mixed, 3), 15, saved="mixed"),
        "options_500": Bed(_fixed(beds.with_options, 101, 500), 15, ("CatCMA", "Optuna TPE")),
        "options_2000": Bed(_fixed(beds.with_options, 101, 2_000), 15, ("CatCMA", "Optuna TPE")),
        "no_bounds": Bed(lambda run: beds.far_away(101 + run), 7, ("pycma from x0",), solve=_calls),
    }


def measure(bed, solver, ledger, label, first_seed=FIRST_SEED):
    """Add to the ledger, under `label`, each case that it lacks."""
    for cases in zip(*(bed.cases(run) for run in range(bed.runs)), strict=True):
        key = label, cases[0].name, cases[0].budget
        if not ledger.has(*key):
            if solver == "Optuna TPE":  # one of its runs takes as long as a hundred others
                cases = cases[: max(1, 1_500 // cases[0].budget)]
            cases = cases[: _FEWER_RUNS.get(solver)]
            errors = [bed.solve(solver, case, first_seed + run) for run, case in enumerate(cases)]
            print(ledger.path.stem, ledger.add(*key, values=errors), flush=True)
