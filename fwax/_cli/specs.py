"""Reads the command line's lists of algorithms and of functions."""

import ast
import importlib
import re
import sys
from pathlib import Path
from typing import Any

from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.registry import ALGORITHMS, resolve
from fwax._base.checks import one_of

_SPEC = re.compile(r"(?:(?P<label>[^=(]+)=)?\s*(?P<name>[\w.:-]+)\s*(?:\((?P<settings>.*)\))?")
_FORM = "[label=]name[(setting=value, ...)], where name is a fwax algorithm or module:name"


def read_algorithms(text: str) -> dict[str, Algorithm]:
    """For example "gfwa,small=gfwa(sparks=50),my_module:MyFWA"."""
    algorithms = {}
    for item in _split_outside_brackets(text):
        if not (spec := _SPEC.fullmatch(item)):
            raise ValueError(f"--algorithms: cannot read {item!r}; write {_FORM}")
        label = (spec["label"] or (item if ":" in item or spec["settings"] else item.lower())).strip()
        if label in algorithms:
            raise ValueError(f"--algorithms names {label} twice; give one a label, as in other={spec['name']}")
        maker, settings = _find(spec["name"]), _read_settings(spec["settings"] or "")
        try:
            algorithms[label] = resolve(maker if isinstance(maker, Algorithm) and not settings else maker(**settings))
        except TypeError as error:
            raise ValueError(f"--algorithms: cannot make {item}: {error}") from None
    return algorithms


def read_functions(text: str) -> list[int]:
    """For example "1-5,f11"."""
    numbers: list[int] = []
    for item in text.split(","):
        span = re.fullmatch(r"(?i)\s*f?(\d{1,4})\s*(?:-\s*f?(\d{1,4}))?\s*", item)
        if not span or int(span[1]) > int(span[2] or span[1]):
            raise ValueError(f"--functions: cannot read {item!r}; write numbers and ranges, as in 1-5,11")
        numbers += range(int(span[1]), int(span[2] or span[1]) + 1)
    return numbers


def _split_outside_brackets(text: str) -> list[str]:
    items, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == "," and depth == 0:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items if item.strip()]


def _find(name: str) -> Any:
    if ":" not in name:
        return ALGORITHMS[one_of("each of --algorithms", name.lower(), ALGORITHMS)]
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"--algorithms: cannot load {name} ({error}); run from the module's folder") from None


def _read_settings(text: str) -> dict[str, Any]:
    """Values are Python literals. A bare word is a string, since shells eat quotes."""
    try:
        call = ast.parse(f"f({text})", mode="eval").body
        if isinstance(call, ast.Call) and not call.args:
            return {
                str(k.arg): k.value.id if isinstance(k.value, ast.Name) else ast.literal_eval(k.value)
                for k in call.keywords
            }
    except (SyntaxError, ValueError):
        pass
    raise ValueError(f"--algorithms: cannot read the settings ({text}); write {_FORM}")
