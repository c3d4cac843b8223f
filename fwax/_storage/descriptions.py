"""Algorithms and bounds as JSON, and back. What JSON cannot hold is kept only in outline."""

import contextlib
import dataclasses
import enum
import functools
import json

import jax
import numpy as np

from fwax import kinds
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._algorithms.shaped import ShapedFWA
from fwax._base.types import Json, PyTree
from fwax._problems.variables import Box, Choice


class NotDescribed(Exception):
    """The description holds only an outline of some part, so the user must supply the original."""


def describe(value: PyTree) -> Json:
    """Plain values stand for themselves. Anything else is a dict whose one key names its kind."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | jax.Array) and np.dtype(value.dtype).kind in "iufb":
        return {"array": [value.dtype.name, np.asarray(value).tolist()]}
    if type(value) in (list, tuple):
        return {type(value).__name__: [describe(item) for item in value]}
    if type(value) is dict:
        return {"dict": [[describe(name), describe(item)] for name, item in value.items()]}
    if isinstance(value, Box | Choice):
        return {type(value).__name__: {name: field for name, field in _fields(value).items() if field is not None}}
    if isinstance(value, Algorithm):
        ours = type(value).__module__.startswith("fwax._algorithms.")
        return {"algorithm" if ours else "own algorithm": [type(value).__qualname__, _fields(value)]}
    if isinstance(value, kinds.Kind):
        ours = type(value).__module__.startswith("fwax.kinds.")
        return {"kind" if ours else "own kind": [type(value).__qualname__, _fields(value)]}
    if jax.tree_util.all_leaves([value]) or callable(value):
        return {"opaque": [type(value).__qualname__, _outline(value)]}
    children = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
    return {"opaque": [type(value).__qualname__, [describe(child) for child in children]]}


def rebuild(description: Json) -> PyTree:
    if not isinstance(description, dict):
        return description
    ((kind, content),) = description.items()
    if kind == "array":
        return np.array(content[1], content[0])
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(rebuild, content))
    if kind == "dict":
        return {rebuild(name): rebuild(item) for name, item in content}
    if kind in ("Box", "Choice"):
        return (Box if kind == "Box" else Choice)(**_rebuild_fields(content))
    if kind == "algorithm" and content[0] in (known := _our_algorithms(Algorithm)):
        return known[content[0]](**_rebuild_fields(content[1]))
    if kind == "kind" and content[0] in kinds.__all__:
        return getattr(kinds, content[0])(**_rebuild_fields(content[1]))
    raise NotDescribed(content[0])


def is_built_in(algorithm: Algorithm) -> bool:
    """Whether the algorithm, and every kind of firework in it, is fwax's own."""
    return '{"own ' not in json.dumps(describe(algorithm))


def same_algorithm(saved: Json, algorithm: Algorithm, is_revised: bool = False) -> bool:
    """Whether it is the algorithm described. A setting that it does not mention must be at its default.

    If the algorithm `is_revised`, its kinds have other settings and defaults by now, so they are not compared.
    """
    ((kind, (name, settings)),) = saved.items()
    fields = dataclasses.fields(algorithm)  # type: ignore[arg-type]
    settings = {field.name: describe(field.default) for field in fields} | settings
    if is_revised and isinstance(algorithm, ShapedFWA):
        settings["kinds"] = describe(algorithm.kinds)
    return are_alike({kind: [name, settings]}, describe(algorithm))


def are_alike(saved: Json, now: Json) -> bool:
    """Whether two descriptions agree, whatever the order of a dict's keys."""
    if isinstance(saved, list) and isinstance(now, list):
        return len(saved) == len(now) and all(map(are_alike, saved, now))
    if not (isinstance(saved, dict) and isinstance(now, dict) and saved.keys() == now.keys()):
        return saved == now
    if list(saved) == ["dict"]:
        return are_alike(*(sorted(each["dict"], key=lambda pair: repr(pair[0])) for each in (saved, now)))
    if list(saved) == ["opaque"] and isinstance(saved["opaque"][1], str):  # a digest, which is passed over
        return saved["opaque"][0] == now["opaque"][0]
    return all(are_alike(saved[name], now[name]) for name in saved)


def _outline(value: object) -> list[Json]:
    """An object's name, and the numbers that it was made with, as a schedule is."""
    parts: list[object] = []
    if isinstance(value, functools.partial):
        parts, value = [*value.args, *value.keywords.values()], value.func
    elif getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
        parts = list(_fields(value).values())
    for cell in getattr(value, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # it is not assigned yet
            parts += [cell.cell_contents] * isinstance(cell.cell_contents, float)  # an integer may be a counter
    name = value.name if isinstance(value, enum.Enum) else getattr(value, "__name__", None)
    return [str(name), *(describe(part) for part in parts if isinstance(part, int | float))]


def _fields(value: PyTree) -> dict[str, Json]:
    return {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}


def _rebuild_fields(content: dict[str, Json]) -> dict[str, PyTree]:
    return {name: rebuild(item) for name, item in content.items()}


def _our_algorithms(base: type[Algorithm]) -> dict[str, type[Algorithm]]:
    found = {base.__qualname__: base} if base.__module__.startswith("fwax._algorithms.") else {}
    for child in base.__subclasses__():
        found |= _our_algorithms(child)
    return found
