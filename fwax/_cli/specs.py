"""Reads the command line's list of algorithms."""

import ast
import functools
import inspect
import re
from collections.abc import Callable

from fwax._algorithms.interface.algorithm import Algorithm
from fwax.experiments._running.baselines import Baseline
from fwax.experiments._running.entrants import Entrant, entrant
from fwax.experiments._running.importing import find

# It ends at a comma that is outside brackets.
_ITEM = re.compile(r"(?:[^,(]|\((?:[^()]|\([^()]*\))*\)|\(.*)+")
_SPEC = re.compile(r"(?:(?P<label>[^=(]+)=)?\s*(?P<name>[\w.:-]+)\s*(?:\((?P<settings>.*)\))?")
_FORM = "[label=]name[(setting=value, ...)], where name is a fwax algorithm, a baseline or module:name"


def read_algorithms(text: str) -> dict[str, Entrant]:
    """For example "gfwa,small=gfwa(sparks=50),my_module:MyFWA"."""
    algorithms = {}
    for item in filter(None, map(str.strip, _ITEM.findall(text))):
        if not (spec := _SPEC.fullmatch(item)):
            raise ValueError(f"--algorithms: cannot read {item!r}; write {_FORM}")
        label = (spec["label"] or (item if ":" in item or spec["settings"] else item.lower())).strip()
        if label in algorithms:
            raise ValueError(f"--algorithms names {label} twice; give one a label, as in other={spec['name']}")
        settings = _read_settings(spec["settings"] or "")
        try:
            algorithms[label] = _make(spec["name"], settings)
        except TypeError as error:
            raise ValueError(f"--algorithms: cannot make {item}: {error}") from None
    return algorithms


def _make(name: str, settings: dict[str, object]) -> Entrant:
    if ":" not in name:
        return entrant(name, **settings)
    found = find(name)
    if isinstance(found, Algorithm | Baseline) and not settings:
        return found
    if not callable(found):
        raise TypeError("it is neither an algorithm's class nor a function solve(fun, bounds, budget, seed)")
    if isinstance(found, type) or _accepts(found, **settings):
        return entrant(found(**settings))
    if not _accepts(found, "fun", "bounds", "budget", "seed", **settings):
        raise TypeError(f"a solver takes (fun, bounds, budget, seed) and any settings, not {inspect.signature(found)}")
    return functools.partial(found, **settings) if settings else found


def _accepts(function: Callable[..., object], *arguments: object, **settings: object) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **settings)
    except TypeError:
        return False
    return True


def _read_settings(text: str) -> dict[str, object]:
    """Values are Python literals. A bare word is a string, since shells eat quotes."""
    try:
        call = ast.parse(f"f({text})", mode="eval").body
        if isinstance(call, ast.Call) and not call.args:
            nodes = {str(keyword.arg): keyword.value for keyword in call.keywords}
            return {name: v.id if isinstance(v, ast.Name) else ast.literal_eval(v) for name, v in nodes.items()}
    except (SyntaxError, ValueError):
        pass
    raise ValueError(f"--algorithms: cannot read the settings ({text}); write {_FORM}")
