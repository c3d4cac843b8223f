"""The problems of an experiment: a suite's, or the user's own."""

import functools
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

from fwax import suites
from fwax._base.checks import checked_budget, one_of, real_number, usual_budget, whole_number
from fwax._base.types import Json
from fwax._problems.problem import Problem, parts_of
from fwax.experiments._digests import digests
from fwax.experiments._results import OWN
from fwax.experiments._running.importing import find
from fwax.suites._classic import PLANAR

OwnProblems: TypeAlias = Mapping[str, Problem | tuple[Problem, float]]
Chosen: TypeAlias = Iterable[int | str] | None


class Suite(NamedTuple):
    functions: int
    dim: int | None
    budget: int | None = None


SUITES = {
    "cec2013": Suite(28, 30),
    "cec2010": Suite(20, 1000, 3_000_000),
    "classic": Suite(13, None, 300_000),
    "bbob": Suite(24, 10),
}


class Case(NamedTuple):
    """One function of an experiment.

    Attributes:
        number: Sets the function's random keys.
        problem: Gives the problem of a run, by the run's number. It can be pickled.
        is_jax: Whether all runs have one problem, which is known to compile.
        optimum: What is taken off each value, if it is known.
    """

    number: int
    budget: int
    problem: Callable[[int], Problem]
    is_jax: bool = False
    optimum: float | None = 0.0


# The settings of its folder, and its functions by name.
Benchmark: TypeAlias = tuple[dict[str, Json], dict[str, Case]]


def read_benchmark(
    suite: str | OwnProblems, chosen: Chosen, dim: int | None, shift_index: int | None, budget: float | None
) -> Benchmark:
    evaluations = None if budget is None else int(checked_budget(budget))
    if shift_index is not None and str(suite).lower() != "classic":
        raise ValueError("shift_index is for the suite classic only")
    if isinstance(suite, str) and ":" not in suite:
        if suite.endswith(".py") or "/" in suite:
            raise ValueError(f"name the dict of problems too, as in {suite}:problems")
        name = one_of("suite (or module:name for your own problems)", suite.lower(), SUITES)
        return _of_suite(name, chosen, dim, shift_index, evaluations)
    if dim is not None:
        raise ValueError("dim is for fwax's suites; your own problems have their own bounds")
    problems, cases = _own_problems(suite), {}
    for name in _chosen_names(list(problems), chosen):
        problem, optimum = problems[name]
        # By name where possible, so that a worker imports the problem and nothing in it needs to be pickled.
        getter = functools.partial(_own_problem, suite if isinstance(suite, str) else {name: problem}, name)
        cases[name] = Case(zlib.crc32(name.encode()), evaluations or usual_budget(problem.dim), getter, False, optimum)
    return {"suite": OWN, "dim": None, "shift_index": None, "budget": evaluations}, cases


def _of_suite(suite: str, chosen: Chosen, dim: int | None, shift_index: int | None, budget: int | None) -> Benchmark:
    usual = SUITES[suite]
    if suite == "cec2010" and dim not in (None, usual.dim):
        raise ValueError(f"cec2010 has {usual.dim} variables; leave out dim")
    dim = usual.dim if dim is None else whole_number("dim", dim)
    dim = None if (suite, dim) == ("classic", 30) else dim  # its own, so that the same folder serves
    shift_index = whole_number("shift_index", shift_index or 0, least=0) if suite == "classic" else None
    budget, cases = budget or usual.budget or usual_budget(dim or 0), {}
    for name in _chosen_names([str(number) for number in range(1, usual.functions + 1)], chosen):
        getter = functools.partial(_suite_problem, suite, int(name), dim, shift_index)
        getter(0)  # bad settings and missing data should fail before anything is written
        cases[name] = Case(int(name), budget, getter, is_jax=suite != "bbob")
    return {"suite": suite, "dim": dim, "shift_index": shift_index, "budget": budget}, cases


def _suite_problem(suite: str, number: int, dim: int | None, shift_index: int | None, run: int) -> Problem:
    if suite == "classic":
        return suites.classic(number, shift_index or 0, None if number in PLANAR else dim)
    if suite == "bbob":
        return suites.bbob(number, dim or 0, instance=run + 1)
    return suites.cec2010(number) if suite == "cec2010" else suites.cec2013(number, dim or 0)


def _own_problem(source: str | OwnProblems, name: str, run: int) -> Problem:
    return _own_problems(source)[name][0]


def _own_problems(source: str | OwnProblems) -> dict[str, tuple[Problem, float | None]]:
    given, title = (find(source), source) if isinstance(source, str) else (source, "suite")
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"{title} must be a dict such as {{'beam': fwax.Problem(fun, bounds)}}, not {given!r:.80}")
    problems = {}
    for key, entry in given.items():
        problem, optimum = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, None)
        if not isinstance(problem, Problem):
            raise ValueError(
                f"{title}: {key!r} must be a fwax.Problem(fun, bounds), or (problem, its optimal value), "
                f"not {entry!r:.80}"
            )
        if not isinstance(problem.maximize, bool):
            raise ValueError(f"{title}: {key!r} has several objectives, and an experiment compares one; leave it out")
        optimum = None if optimum is None else float(real_number(f"the optimal value of {key!r}", optimum))
        problems[" ".join(str(key).split())] = problem, optimum
    if not all(problems) or len({name.casefold() for name in problems}) < len(given):
        raise ValueError(f"{title}: the problems need names that differ in more than letter case, not {list(given)}")
    return problems


def _chosen_names(names: list[str], chosen: Chosen) -> list[str]:
    """Each choice is a name, or else a place from 1, as in 11 or F11, or a range of places, as in 1-5."""
    spellings, found = {name.casefold(): name for name in names}, set()
    for choice in map(str, [chosen] if isinstance(chosen, str) else () if chosen is None else chosen):
        span = re.fullmatch(r"f?(\d+)(?:\.0)?(?:\s*-\s*f?(\d+))?", choice := choice.strip().casefold())
        if span and choice not in spellings:
            first = whole_number("each of functions", int(span[1]), most=len(names))
            found.update(names[first - 1 : whole_number("a range's end", int(span[2] or first), first, len(names))])
        else:
            found.add(spellings[one_of("each of functions", choice, spellings)])
    return [name for name in names if name in found or not found]


def problem_entry(case: Case) -> Json:
    """What a folder records of a user's problem."""
    problem = case.problem(0)
    task, constraints, _ = parts_of(problem)
    limits = [
        (each.function and each.function.value, each.own_args and each.own_args.value, each.matrix, *each.limits)
        for each in constraints
    ]
    parts = {name: getattr(problem, name) for name in ("fun", "args", "bounds", "maximize")}
    parts |= {"constraints": limits, "tolerance": float(task.tolerance), "noisy": task.noisy}
    parts |= {"x0": task.x0, "scale": task.scale, "fixed values": task.space.held_values()}
    measure = "error" if case.optimum is not None else "score" if problem.maximize else "cost"
    return {"dim": problem.dim, "measure": measure, "optimum": case.optimum, "digests": digests(parts)}
