"""What takes part in an experiment: fwax's algorithms, other libraries' baselines, and users' own solvers."""

import functools
import importlib.metadata
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, revision, traits
from fwax._algorithms.registry import ALGORITHMS, resolve
from fwax._base.checks import one_of
from fwax._base.types import Json
from fwax._base.version import VERSION
from fwax._storage.descriptions import describe, same_algorithm
from fwax.experiments._digests import digests
from fwax.experiments._running.baselines import BASELINES, Baseline

OwnSolver: TypeAlias = Callable[[Callable[[np.ndarray], float], np.ndarray, int, int], object]
Entrant: TypeAlias = Algorithm | Baseline | OwnSolver
Entrants: TypeAlias = Iterable[Entrant | str] | Mapping[str, Entrant | str]


def entrant(given: object, /, **settings: Json) -> Entrant:
    if isinstance(given, str):
        name = one_of("algorithm", given.lower(), [*ALGORITHMS, *BASELINES])
        return Baseline(name, **settings) if name in BASELINES else ALGORITHMS[name](**settings)
    if isinstance(given, Baseline) or (callable(given) and not isinstance(given, type | Algorithm)):
        return given
    return resolve(given)  # type: ignore[arg-type]


def labelled(given: Entrants) -> dict[str, Entrant]:
    listed = [given] if isinstance(given, str | Algorithm | Baseline) or callable(given) else given
    if isinstance(listed, Mapping):
        pairs = [(" ".join(str(label).split()), entrant(each)) for label, each in listed.items()]
    else:
        pairs = [(each.lower() if isinstance(each, str) else _name(entrant(each)), entrant(each)) for each in listed]
    labels = [label.casefold() for label, _ in pairs]
    if not labels or not all(labels) or len(set(labels)) < len(labels):
        raise ValueError(f"algorithms must be one or more with distinct labels, not {labels}; label them in a dict")
    for label, each in pairs:
        if isinstance(each, Algorithm) and traits(each).several_objectives:
            raise ValueError(f"{label} is for several objectives, and an experiment compares one; leave it out")
    return dict(pairs)


def _unwrapped(solver: object) -> object:
    return _unwrapped(solver.func) if isinstance(solver, functools.partial) else solver


def _name(each: Entrant) -> str:
    return each.name if isinstance(each, Baseline) else getattr(_unwrapped(each), "__name__", type(each).__name__)


def algorithm_entry(each: Entrant) -> Json:
    """What a folder records of it. The digests are of the user's own code, which may be an installed package."""
    if isinstance(each, Algorithm):
        library = f"fwax {VERSION}" + (f", revision {revision(each)}" if revision(each) > 1 else "")
        library = f"{_source_of(type(each))}, on {library}" if _package_of(each) != "fwax" else library
        settings = {name: value for name, value in vars(each).items() if not np.isscalar(value) and value is not None}
        description, code = describe(each), digests({"class": type(each), **settings}, _package_of(each))
    elif isinstance(each, Baseline):
        description = {"baseline": [each.name, {name: describe(value) for name, value in each.settings.items()}]}
        code, library = {}, f"{BASELINES[each.name].package} {importlib.metadata.version(BASELINES[each.name].package)}"
    else:
        description, library = {"solver": [_name(each)]}, _source_of(_unwrapped(each))
        code = digests({"solver": each}, _package_of(_unwrapped(each)))
    number = revision(each) if isinstance(each, Algorithm) else 1
    return {"description": description, "digests": code, "revision": number, "libraries": [library]}


def is_described(each: Entrant, saved: Json) -> bool:
    if isinstance(each, Algorithm) and not saved.keys() & {"baseline", "solver"}:
        return same_algorithm(saved, each)
    return saved == algorithm_entry(each)["description"]


def _package_of(code: object) -> str:
    return (getattr(code, "__module__", None) or "").partition(".")[0]


def _source_of(code: object) -> str:
    """The installed package that holds a user's class or function, or else its module."""
    module = getattr(code, "__module__", None) or ""
    try:
        return f"{_package_of(code)} {importlib.metadata.version(_package_of(code))}"
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return "own code" + ("" if module in ("", "__main__") else f" in {module}")
