"""Algorithms and bounds as JSON, and back. What JSON cannot hold is kept as a fingerprint only."""

import dataclasses

import jax
import numpy as np

from fwax import kinds
from fwax._algorithms.interface.algorithm import Algorithm
from fwax._base.types import Json, PyTree
from fwax._problems.variables import Box, Choice
from fwax._storage.fingerprint import fingerprint


class NotDescribed(Exception):
    """The description holds only a fingerprint of some part, so the user must supply the original."""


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
        return {"opaque": [type(value).__qualname__, fingerprint(value, with_code=False)]}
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


def same_algorithm(saved: Json, algorithm: Algorithm) -> bool:
    """Whether the description fits. A setting that it does not mention must be at its default."""
    ((kind, (name, settings)),) = saved.items()
    fields = dataclasses.fields(algorithm)  # type: ignore[arg-type]
    added = {field.name: describe(field.default) for field in fields if field.name not in settings}
    return describe(algorithm) == {kind: [name, added | settings]}


def unordered(description: Json) -> Json:
    """A description in which the order of a dict's keys makes no difference."""
    if isinstance(description, dict):
        found = {kind: unordered(content) for kind, content in description.items()}
        return {"dict": sorted(found["dict"], key=repr)} if list(found) == ["dict"] else found
    return list(map(unordered, description)) if isinstance(description, list) else description


def _fields(value: PyTree) -> dict[str, Json]:
    return {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}


def _rebuild_fields(content: dict[str, Json]) -> dict[str, PyTree]:
    return {name: rebuild(item) for name, item in content.items()}


def _our_algorithms(base: type[Algorithm]) -> dict[str, type[Algorithm]]:
    found = {base.__qualname__: base} if base.__module__.startswith("fwax._algorithms.") else {}
    for child in base.__subclasses__():
        found |= _our_algorithms(child)
    return found
