"""What takes part in an experiment: fwax's algorithms, other libraries' baselines, and users' own solvers."""

import functools
import importlib.metadata
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from fwax._algorithms.interface.algorithm import Algorithm, revision, traits
from fwax._algorithms.registry import ALGORITHMS, resolve
from fwax._base.checks import one_of
from fwax._base.version import VERSION
from fwax._storage.descriptions import describe, same_algorithm
from fwax._storage.fingerprint import fingerprint
from fwax.experiments._running.baselines import BASELINES, Baseline, library_of
from fwax.experiments._store import Identity

Solver: TypeAlias = Callable[[Callable[[np.ndarray], float], np.ndarray, int, int], object]
Entrant: TypeAlias = Algorithm | Baseline | Solver
Entrants: TypeAlias = Iterable[Entrant | str] | Mapping[str, Entrant | str]


def entrant(given: object) -> Entrant:
    if isinstance(given, str):
        name = one_of("algorithm", given.lower(), [*ALGORITHMS, *BASELINES])
        return Baseline(name) if name in BASELINES else resolve(name)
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


def identity(each: Entrant) -> Identity:
    if isinstance(each, Algorithm):
        own_code = _own_code(each)
        library = f"fwax {VERSION}" + (f", revision {revision(each)}" if revision(each) > 1 else "")
        library = f"{_source_of(type(each))}, on {library}" if own_code else library
        return Identity(describe(each), own_code, library, revision(each), lambda saved: _is_same(saved, each))
    if isinstance(each, Baseline):
        description = {"baseline": [each.name, {name: describe(value) for name, value in each.settings.items()}]}
        return Identity(description, "", library_of(each), 1, description.__eq__)
    description = {"solver": [_name(each)]}
    return Identity(description, fingerprint(each, with_code=True), _source_of(_unwrapped(each)), 1, description.__eq__)


def _is_same(saved: dict[str, object], algorithm: Algorithm) -> bool:
    return not saved.keys() & {"baseline", "solver"} and same_algorithm(saved, algorithm)


def _source_of(code: object) -> str:
    """The installed package that holds a user's class or function, or else its module."""
    module = getattr(code, "__module__", None) or ""
    try:
        return f"{module.partition('.')[0]} {importlib.metadata.version(module.partition('.')[0])}"
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return "own code" + ("" if module in ("", "__main__") else f" in {module}")


def _own_code(algorithm: Algorithm) -> str:
    """Changes when the user edits a method of their algorithm."""
    own = [cls for cls in type(algorithm).__mro__[:-1] if not cls.__module__.startswith("fwax.")]
    methods = [member for cls in own for name, member in vars(cls).items() if callable(member) and name[:2] != "__"]
    return fingerprint(methods, with_code=True) if own else ""
