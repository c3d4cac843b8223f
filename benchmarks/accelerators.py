"""Compiles fwax with XLA's real TPU and GPU compilers. It needs no such device, and runs nothing.

    python benchmarks/accelerators.py tpu      # cycles and memory beside evosax
    python benchmarks/accelerators.py gpu      # kernels and waits beside evosax
    python benchmarks/accelerators.py default  # the same for the default with no setting, on several sorts of problem
    python benchmarks/accelerators.py fit      # the same for fwax.fit on a million small images
    python benchmarks/accelerators.py matrix   # the TPU compiler's seconds for every algorithm and way to run it
    python benchmarks/accelerators.py traffic  # what passes between four TPU chips as they train one network

docs/accelerators.md says what to install, and what the figures mean.
"""

import argparse
import math
import re
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from speed import EVOSAX, at_standard_size
from support.compilers import chips, compile_runs, compiler_process
from support.tables import print_table
from support.workload import BOUND, DIM, evosax_run, fwax_run, sphere

import fwax

RUNS, BUDGET, TURNS = 1024, 100_000, 500
BOX = [(-BOUND, BOUND)] * DIM
SOLVERS = ["shaped", "gfwa", "gpu-fwa", "bbfwa", "gfwa+all", "gpu-fwa+all", *EVOSAX]
UNLISTED = {"guided-descent": fwax.GuidedDescent, "mofoa": fwax.MOFOA, "pareto": fwax.ParetoFWA}
CASES = [*fwax.ALGORITHMS, *UNLISTED, "shaped+constraints", "shaped+integers", "shaped+noise", "shaped+residuals"]
DEFAULTS = [
    "shaped:8",
    "shaped:30",
    *(f"shaped+{each}:32" for each in ("constraints", "equalities", "noise", "residuals")),
]
WAYS = ["alone", "vmap", "optimizer", "sharded"]


def compile_solver(platform, solver):
    """Only the best value is read. With "+all", the run has a target and its whole result is read."""
    name, _, reads_all = solver.partition("+")

    def one_run(key):
        if name in EVOSAX:
            return evosax_run(name, BUDGET)(key)[0]
        if reads_all:
            return fwax.run(key, fwax.Problem(sphere, BOX), at_standard_size(name), BUDGET, target=1e-3)
        return fwax_run(at_standard_size(name), BUDGET)(key)[0]

    return compile_runs(one_run, chips(platform)[:1], RUNS)


def two_spheres(x):
    return jnp.stack([sphere(x), sphere(-x)])


def noisy_sphere(x, key):
    return sphere(x) + jax.random.normal(key)


def limits(x):
    return jnp.stack([jnp.sum(x) - 1, x[0] * x[1] - 4])


def compile_case(case, way, platform="tpu", dim=DIM):
    """In the way "value", the runs are in a `vmap` and only their best values are read."""
    name, _, feature = case.partition("+")
    algorithm = (UNLISTED.get(name) or fwax.ALGORITHMS[name])()
    noisy, constraints = feature == "noise", limits if feature == "constraints" else None
    is_fit = feature == "residuals"
    fun = noisy_sphere if noisy else jnp.sin if is_fit else two_spheres if name in ("mofoa", "pareto") else sphere
    bounds = fwax.Box(-BOUND, BOUND, (dim,), integer=feature == "integers")

    def by_run(key):
        options = {feature: limits} if feature in ("constraints", "equalities") else {"residuals": is_fit}
        result = fwax.run(key, fwax.Problem(fun, bounds, stochastic=noisy, noisy=noisy, **options), algorithm, BUDGET)
        return result.fun if way == "value" else result

    def by_optimizer(key):
        optimizer = fwax.optimizer(bounds, algorithm, BUDGET, noisy=noisy, residuals=is_fit)

        def turn(state, key):
            x, live = optimizer.ask(state)
            values = jax.vmap(fun)(x, *[jax.random.split(key, len(live))] * noisy)
            return optimizer.tell(state, values, constraints and jax.vmap(constraints)(x)), None

        return optimizer.result(jax.lax.scan(turn, optimizer.init(key), jax.random.split(key, TURNS))[0])

    devices = chips(platform) if way == "sharded" else chips(platform)[:1]
    return compile_runs(by_optimizer if way == "optimizer" else by_run, devices, None if way == "alone" else RUNS)


def traffic():
    """Each exchange between chips, and how many numbers it yields, with a million weights and 1,024 points a batch."""
    devices = chips("tpu")

    def train(x0):
        problem = fwax.Problem(noisy_sphere, x0=x0, stochastic="shared", noisy=True, devices=devices)
        return fwax.run(jax.random.key(0), problem, fwax.ShapedFWA(batch_size=1_024), BUDGET).x

    everywhere = jax.NamedSharding(jax.sharding.Mesh(devices, "chips"), jax.P())
    text = jax.jit(train).lower(jax.ShapeDtypeStruct((10**6,), jnp.float32, sharding=everywhere)).compile().as_text()
    exchanges = re.findall(r" = (.*?) (all-\w+|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\(", text)
    return [
        (
            name,
            sum(math.prod(map(int, filter(None, shape.split(",")))) for shape in re.findall(r"\[([\d,]*)\]", shapes)),
        )
        for shapes, name in exchanges
    ]


def compile_fits(platform, count):
    """The data are made inside the program, so that its memory includes them."""
    rows, columns = np.mgrid[:7, :7].astype(np.float32)
    bounds = [(0.3, 2), (1.5, 4.5), (1.5, 4.5), (0.7, 1.8), (0, 0.5)]

    def spot(p, _):
        return p[0] * jnp.exp(-((rows - p[1]) ** 2 + (columns - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    def fit_all(key):
        with mock.patch("fwax._fitting.fit.default_device", lambda: device):  # it sizes its work to the device
            return fwax.fit(spot, None, jax.random.uniform(key, (int(count), 7, 7)), bounds)

    [device] = chips(platform)
    return compile_runs(fit_all, [device])


def compile_default(platform, entry):
    case, _, dim = entry.partition(":")
    return compile_case(case, "value", platform, int(dim))


def solver_table(call, platform, solvers, compile_one=compile_solver):
    def row(solver):
        label = f"evosax's {EVOSAX[solver]}" if solver in EVOSAX else solver
        if (program := call(compile_one, platform, solver)) is None:
            return [label, "no answer"]
        costs = [program.cycles / 1e6] if platform == "tpu" else [program.kernels, program.waits, program.library_calls]
        return [label, *costs, program.mebibytes, program.seconds]

    columns = ["TPU v5e", "Million cycles"] if platform == "tpu" else ["A100", "Kernels", "Waits", "Library calls"]
    print_table([*columns, "MiB", "Compile, s"], map(row, solvers))


def matrix(call, cases, ways):
    """A case such as "gfwa:vmap" is compiled in that way alone. Returns whether the compiler always answered."""
    stalls = []

    def seconds(case, way):
        if (program := call(compile_case, case, way)) is None:
            stalls.append((case, way))
            return "no answer"
        return round(program.seconds)

    def row(entry):
        case, _, only = entry.partition(":")
        return [case, *(seconds(case, way) if only in ("", way) else "" for way in ways)]

    print_table(["CPU seconds", *ways], map(row, cases))
    return not stalls


def is_case(entry):
    case, _, way = entry.partition(":")
    return case in CASES and way in ("", *WAYS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["tpu", "gpu", "default", "fit", "matrix", "traffic"])
    parser.add_argument("rows", nargs="*", help="only these rows, such as gfwa, shaped+noise:10 or shaped+noise:vmap")
    parser.add_argument("--patience", type=float, default=300, help="seconds to wait for one compilation")
    options = parser.parse_args()
    if options.table == "matrix" and (unknown := [entry for entry in options.rows if not is_case(entry)]):
        parser.error(f"{unknown[0]} is not CASE or CASE:WAY, for the cases {CASES} and the ways {WAYS}")
    with compiler_process(options.patience) as call:
        if options.table == "traffic":
            print_table(["Exchange", "Numbers"], call(traffic))
        elif options.table == "default":
            solver_table(call, "gpu", options.rows or DEFAULTS, compile_default)
        elif options.table == "fit":
            solver_table(call, "gpu", options.rows or ["1000000"], compile_fits)
        elif options.table != "matrix":
            solver_table(call, options.table, options.rows or SOLVERS)
        elif not matrix(call, options.rows or CASES, WAYS):
            sys.exit(f"The compiler gave no answer within {options.patience:g} seconds")
