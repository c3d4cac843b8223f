"""The problems of an experiment: a suite's, or the user's own."""

import functools
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

from fwax import suites
from fwax._base.checks import checked_budget, one_of, real_number, whole_number
from fwax._problems.problem import Problem, parts_of
from fwax.experiments._digests import Digests, digests
from fwax.experiments._results import OWN
from fwax.experiments._running.importing import find
from fwax.experiments._store import OwnProblem
from fwax.suites._classic import PLANAR

OwnProblems: TypeAlias = Mapping[str, Problem | tuple[Problem, float]]
_BUDGET_PER_VARIABLE = 10_000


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


class Benchmark(NamedTuple):
    """`settings` are those of its folder, and `own` describes each problem that is the user's."""

    settings: dict[str, str | int | None]
    cases: dict[str, Case]
    own: dict[str, OwnProblem]


def read_benchmark(
    suite: str | OwnProblems,
    functions: Iterable[int | str] | None,
    dim: int | None,
    shift_index: int | None,
    budget: float | None,
) -> Benchmark:
    evaluations = None if budget is None else int(checked_budget(budget))
    chosen: list[int | str] = (
        [functions] if isinstance(functions, str) else list(() if functions is None else functions)
    )
    if isinstance(suite, str) and ":" not in suite:
        if suite.lower() not in SUITES and (suite.endswith(".py") or "/" in suite):
            raise ValueError(f"name the dict of problems too, as in {suite}:problems")
        name = one_of("suite (or module:name for your own problems)", suite.lower(), SUITES)
        return _of_suite(name, chosen, dim, shift_index, evaluations)
    if dim is not None or shift_index is not None:
        raise ValueError("dim and shift_index are for fwax's suites; your own problems have their own bounds")
    return _of_own(suite, chosen, evaluations)


def _usual_budget(dim: int) -> int:
    return int(checked_budget(_BUDGET_PER_VARIABLE * dim))


def _of_suite(
    suite: str, chosen: list[int | str], dim: int | None, shift_index: int | None, budget: int | None
) -> Benchmark:
    usual = SUITES[suite]
    if suite == "cec2010" and dim not in (None, usual.dim):
        raise ValueError(f"cec2010 has {usual.dim} variables; leave out dim")
    if suite != "classic" and shift_index is not None:
        raise ValueError("shift_index is for the suite classic only")
    dim = usual.dim if dim is None else whole_number("dim", dim)
    dim = None if (suite, dim) == ("classic", 30) else dim  # its own, so that the same folder serves
    shift_index = whole_number("shift_index", shift_index or 0, least=0) if suite == "classic" else None
    evaluations = budget or usual.budget or _usual_budget(dim or 0)
    numbers = {whole_number("each of functions", n, most=usual.functions) for n in chosen}
    cases = {
        str(n): Case(n, evaluations, functools.partial(_suite_problem, suite, n, dim, shift_index), suite != "bbob")
        for n in sorted(numbers or range(1, usual.functions + 1))
    }
    for case in cases.values() if suite == "classic" else list(cases.values())[:1]:
        case.problem(0)  # bad settings and missing data should fail before anything is written
    return Benchmark({"suite": suite, "dim": dim, "shift_index": shift_index, "budget": evaluations}, cases, {})


def _suite_problem(suite: str, number: int, dim: int | None, shift_index: int | None, run: int) -> Problem:
    if suite == "classic":
        return suites.classic(number, shift_index or 0, None if number in PLANAR else dim)
    if suite == "bbob":
        return suites.bbob(number, dim or 0, instance=run + 1)
    return suites.cec2010(number) if suite == "cec2010" else suites.cec2013(number, dim or 0)


def _of_own(source: str | OwnProblems, chosen: list[int | str], budget: int | None) -> Benchmark:
    problems, cases, own = _own_problems(source), {}, {}
    for name in _chosen_names(list(problems), chosen):
        problem, optimum = problems[name]
        # By name where possible, so that a worker imports the problem and nothing in it needs to be pickled.
        getter = functools.partial(_own_problem, source if isinstance(source, str) else {name: problem}, name)
        evaluations = budget or _usual_budget(problem.dim)
        cases[name] = Case(zlib.crc32(name.encode()), evaluations, getter, optimum=optimum)
        measure = "error" if optimum is not None else "score" if problem.maximize else "cost"
        own[name] = OwnProblem(dim=problem.dim, measure=measure, optimum=optimum, digests=problem_digests(problem))
    return Benchmark({"suite": OWN, "dim": None, "shift_index": None, "budget": budget}, cases, own)


def _own_problem(source: str | OwnProblems, name: str, run: int) -> Problem:
    return _own_problems(source)[name][0]


@functools.cache
def _made_by(maker: Callable[[], object]) -> object:
    return maker()


def _own_problems(source: str | OwnProblems) -> dict[str, tuple[Problem, float | None]]:
    given, title = (find(source), source) if isinstance(source, str) else (source, "suite")
    given = _made_by(given) if callable(given) else given
    given = {title.rpartition(":")[2]: given} if isinstance(given, Problem) else given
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


def _chosen_names(names: list[str], chosen: list[int | str]) -> list[str]:
    """Each choice is a name, or else a place in the dict from 1, or a range of places."""
    spellings, found = {name.casefold(): name for name in names}, set()
    for choice in map(str, chosen):
        span = None if choice.casefold() in spellings else re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*))?", choice)
        if span and int(span[1]) <= int(span[2] or span[1]) <= len(names):
            found.update(names[int(span[1]) - 1 : int(span[2] or span[1])])
        else:
            found.add(one_of("each of functions", spellings.get(choice.casefold(), choice), names))
    return [name for name in names if name in found or not chosen]


def problem_digests(problem: Problem) -> Digests:
    task, constraints, _ = parts_of(problem)
    limits = [
        (each.function and each.function.value, each.own_args and each.own_args.value, each.matrix, *each.limits)
        for each in constraints
    ]
    parts = {name: getattr(problem, name) for name in ("fun", "args", "bounds", "maximize")}
    parts |= {"constraints": limits, "tolerance": float(task.tolerance), "noisy": task.noisy}
    return digests(parts | {"x0": task.x0, "scale": task.scale, "fixed values": task.space.held_values()})
