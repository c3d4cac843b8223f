"""Makes all the runs of one algorithm on one function."""

import contextlib
import time

import jax
import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._base.devices import on_cpu
from fwax._problems.problem import Problem, parts_of
from fwax._runs.run_many import run_many
from fwax._search.arguments import Arguments
from fwax._search.running.solver import solve
from fwax.experiments._running.baselines import Baseline, solve_with
from fwax.experiments._running.benchmarks import Case
from fwax.experiments._running.entrants import Entrant, OwnSolver
from fwax.experiments._running.meter import BudgetSpent, Meter, Trace, thinned, without_repeats
from fwax.experiments._running.objective import Objective
from fwax.experiments._store import Runs

# Under noise, an outside solver's best point is measured afresh up to this many times.
_MOST_REPEATS = 100


def run_cell(entrant: Entrant, case: Case, runs: int, seed: int, float64: bool) -> Runs:
    with jax.enable_x64(float64):
        with on_cpu():
            key = jax.random.fold_in(jax.random.key(seed), np.uint32(case.number))
            keys = list(jax.random.split(key, runs))
        first = case.problem(0)
        if isinstance(entrant, Algorithm) and case.is_jax:
            traces, seconds = _together(entrant, first, key, case.budget, runs)
        else:
            traces, seconds = [], []
            for run, run_key in enumerate(keys):
                problem, began = case.problem(run), time.perf_counter()
                if isinstance(entrant, Algorithm):
                    traces.append(_by_minimize(entrant, problem, run_key, case.budget))
                else:
                    traces.append(_by_outsider(entrant, problem, run_key, case))
                seconds.append(time.perf_counter() - began)
    if case.optimum is not None:
        for trace in traces:
            trace[:, 1] = case.optimum - trace[:, 1] if first.maximize else trace[:, 1] - case.optimum
    return Runs(traces if parts_of(first).constraints else [trace[:, :2] for trace in traces], seconds)


def _history(counts: np.ndarray, values: np.ndarray) -> Trace:
    return without_repeats(np.column_stack([counts, values, np.zeros(len(counts))]).astype(float))


def _together(
    algorithm: Algorithm, problem: Problem, key: jax.Array, budget: int, runs: int
) -> tuple[list[Trace], list[float]]:
    jax.block_until_ready(run_many(key, problem, algorithm, 1, runs))  # compiles, for any budget
    began = time.perf_counter()
    result = jax.device_get(run_many(key, problem, algorithm, budget, runs))
    seconds = (time.perf_counter() - began) / runs
    return list(map(_history, result.history_nfev, result.history)), [seconds] * runs


def _by_minimize(algorithm: Algorithm, problem: Problem, key: jax.Array, budget: int) -> Trace:
    """A history has no violations, so under constraints the run is watched generation by generation."""
    constraints, rows = parts_of(problem).constraints, list[tuple[float, float, float]]()
    watch = (lambda now: rows.append((now.nfev, now.fun, now.violation))) if constraints else None
    result = solve(Arguments(problem=problem, algorithm=algorithm, budget=budget, seed=key, callback=watch))
    if not constraints:
        rows += zip(result.history_nfev, result.history, np.zeros(len(result.history)), strict=True)
    trace = np.array([row for row in rows if row[0] < result.nfev] + [(result.nfev, result.fun, result.violation)])
    return thinned(trace, budget) if constraints else without_repeats(trace)


def _by_outsider(solver: Baseline | OwnSolver, problem: Problem, key: jax.Array, case: Case) -> Trace:
    with on_cpu():
        seed = int(jax.random.randint(key, (), 1, 2**31 - 1, np.int32))  # some libraries take 0 for the clock
    task, objective = parts_of(problem).task, Objective(problem, seed, case.is_jax)
    start = None if task.x0 is None else np.asarray(task.x0, float)
    repeats = min(_MOST_REPEATS, case.budget // 2, 1 + case.budget // 20) if task.noisy else 0
    budget, sign = case.budget - repeats, -1 if problem.maximize else 1
    meter = Meter(objective, objective.bounds, budget, sign)
    with contextlib.suppress(BudgetSpent):
        if isinstance(solver, Baseline):
            solve_with(solver, meter.at_rows, objective.bounds, budget, seed, start)
        else:
            if start is not None:
                meter(start)
            solver(meter, objective.bounds.copy(), budget - meter.count, seed)  # type: ignore[arg-type]
    if not meter.count:
        raise ValueError("the solver never called fun in its own process; it is judged by those calls, not its answer")
    trace = thinned(meter.trace(), case.budget)
    if repeats and meter.best_point is not None:  # the lowest of many noisy values is mostly luck
        fresh = objective(np.tile(meter.best_point, (repeats, 1)))
        mean = sign * np.inf if np.isnan(np.mean(fresh.fun)) else np.mean(fresh.fun)
        trace = np.vstack([trace, np.array([meter.count + repeats, mean, trace[-1, 2]])])
    return trace
