"""Digests of all that a user's function can reach: its code, arguments, closures, globals and attributes.

They show whether a function has side effects, and whether it is the one that a checkpoint was made with.
"""

import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fwax._base.stream import as_numpy

# The digest of what cannot be looked into starts with one of these.
UNKNOWN, ITERATOR = "?", "?iterator"

_MOST_PARTS, _MOST_NAMED_ITEMS = 5_000, 64
_SELF_CONTAINED = frozenset(
    {"builtins", "collections", "contextlib", "copy", "dataclasses", "functools", "itertools", "operator", "typing"}
    | {"cmath", "decimal", "fractions", "logging", "math", "random", "statistics", "threading", "time", "warnings"}
    | {"fwax", "jax", "jaxlib", "numpy", "optax", "pandas", "scipy"}
)
_READERS = ("open", "input", "eval", "exec", "load", "read", "genfromtxt", "fromfile", "memmap", "globals", "getattr")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, range, slice, np.dtype)


def surroundings(**roots: object) -> dict[str, str]:
    """A digest for each part that the roots lead to, by its path from them."""
    return dict(_Walk().parts("", roots))


def untouched(before: dict[str, str], after: dict[str, str]) -> dict[str, str]:
    """Leave out what has changed between the two, such as a function's own counter, log or cache."""
    return {path: digest for path, digest in before.items() if after.get(path) == digest}


class _Walk:
    def __init__(self) -> None:
        self._room, self._entered = _MOST_PARTS, set[int]()

    def parts(self, path: str, value: Any) -> Iterator[tuple[str, str]]:
        self._room -= 1
        if self._room < 0 or len(path) > 300:
            yield path, UNKNOWN
        elif id(value) not in self._entered:
            own, members = self._opened(value)
            yield path, own
            self._entered.add(id(value))
            for name, member in members.items():
                yield from self.parts(f"{path}/{name}", member)
            self._entered.discard(id(value))

    def _opened(self, value: Any) -> tuple[str, dict[str, object]]:
        """The value's own digest, and the parts that it leads to."""
        if isinstance(value, _PLAIN):
            return _digest(repr(value)), {}
        if isinstance(value, np.ndarray | jax.Array):
            return _array_digest(value), {}
        if isinstance(value, dict | list | tuple | set | frozenset):
            return self._container(value)
        if isinstance(value, types.FunctionType) and not in_library(value.__module__):
            return _code_digest(value.__code__), _referred_to(value)
        if isinstance(value, types.MethodType):
            return "method", {"function": value.__func__, "self": value.__self__}
        if isinstance(value, functools.partial):
            return "partial", {"function": value.func, "args": value.args, "keywords": value.keywords}
        if isinstance(value, types.ModuleType):
            return _by_name(value.__name__, value.__name__), {}
        if isinstance(value, type) and not in_library(value.__module__):
            members = {name: member for base in value.__mro__[-2::-1] for name, member in vars(base).items()}
            return "class", {name: m for name, m in members.items() if name[:2] != "__" or name == "__call__"}
        if isinstance(value, property):
            return "property", {"function": value.fget}
        if isinstance(value, np.random.Generator | np.random.RandomState):
            state = value.bit_generator.state if isinstance(value, np.random.Generator) else value.get_state(False)
            return _digest(repr(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), state))), {}
        if isinstance(value, BaseException):
            return _digest(repr(value)), {}
        return _instance(value)

    def _container(self, value: Any) -> tuple[str, dict[str, object]]:
        is_dict = isinstance(value, dict)
        if len(value) <= _MOST_NAMED_ITEMS and isinstance(value, dict | list | tuple):
            pairs = value.items() if isinstance(value, dict) else enumerate(value)
            members = {_label(name): member for name, member in pairs}
            return _digest(repr(list(members))), members
        items = list(value.items() if is_dict else value) if len(value) <= 100 * _MOST_PARTS else [...]
        if all(isinstance(item, _PLAIN) for item in items):
            return _digest(repr(sorted(map(repr, items)) if isinstance(value, set | frozenset) else items)), {}
        if len(items) > self._room // 4:
            return f"{UNKNOWN}{len(value)}", {}
        digests = [digest for item in items for _, digest in self.parts("", item)]
        return (UNKNOWN if any(d.startswith(UNKNOWN) for d in digests) else "") + _digest("".join(digests)), {}


def _label(key: object) -> str:
    is_plain = isinstance(key, int) or (isinstance(key, str) and key.isidentifier())
    return str(key) if is_plain else f"{key!r:.40}~{_digest(repr(key))[:6]}"


def _instance(value: Any) -> tuple[str, dict[str, object]]:
    kind = type(value)
    if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
        labels = repr(list(getattr(value, "columns", ()))) + _array_digest(np.asarray(getattr(value, "index", ())))
        return _digest(labels + "".join(_array_digest(column.to_numpy()) for column in columns)), {}
    if hasattr(kind, "__next__"):
        return ITERATOR, {}
    if not in_library(kind.__module__):
        slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ()) if hasattr(value, name)]
        attributes = getattr(value, "__dict__", {}) | {name: getattr(value, name) for name in slots}
        return "object" if hasattr(value, "__dict__") or slots else UNKNOWN, {"class": kind, **attributes}
    if hasattr(value, "__wrapped__"):
        return "wrapper", {"function": value.__wrapped__}
    if isinstance(value, types.FunctionType) and value.__closure__:
        return _by_name(value.__module__, value.__qualname__), _enclosed(value)
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | np.ufunc):
        owner = getattr(value, "__self__", None)
        members = {} if owner is None or isinstance(owner, types.ModuleType) else {"self": owner}
        return _by_name(getattr(value, "__module__", None) or "builtins", value.__name__), members
    if kind is types.SimpleNamespace or kind.__module__.startswith(("fwax.", "argparse")):
        return _digest(kind.__name__), dict(getattr(value, "__dict__", {}))
    return UNKNOWN, {}


def _referred_to(function: types.FunctionType) -> dict[str, object]:
    codes = list(_with_inner(function.__code__))
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))
    members = {name: function.__globals__[name] for name in names if name in function.__globals__} | _enclosed(function)
    for step in (step for code in codes for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"):
        members[step.argval] = sys.modules.get(step.argval) or types.ModuleType(step.argval)
    for alias, module in list(members.items()):
        if isinstance(module, types.ModuleType) and not in_library(module.__name__):
            members[alias] = {name: vars(module)[name] for name in names if name in vars(module)}
    defaults = {"defaults": function.__defaults__, "keyword defaults": function.__kwdefaults__}
    reads = {"reads": ...} if any(name.startswith(_READERS) for name in names) else {}
    return members | defaults | {"attributes": function.__dict__} | reads


def _enclosed(function: types.FunctionType) -> dict[str, object]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return found


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


def _code_digest(code: types.CodeType) -> str:
    def constants(code: types.CodeType) -> list[object]:
        kept = (each for each in code.co_consts if not isinstance(each, types.CodeType))
        return [sorted(map(repr, each)) if isinstance(each, frozenset) else each for each in kept]

    return _digest(repr([(each.co_code, each.co_names, constants(each)) for each in _with_inner(code)]))


def _by_name(module: str, name: str) -> str:
    """A library's function or module is known by its name, if what it does depends on its arguments alone."""
    self_contained = module.partition(".")[0].lstrip("_") in _SELF_CONTAINED and not name.startswith(_READERS)
    return ("" if self_contained else UNKNOWN) + _digest(f"{module}.{name}")


@functools.lru_cache(maxsize=4096)
def in_library(name: str | None) -> bool:
    """Whether the module of this name is an installed one, not the user's own."""
    package = (name or "").partition(".")[0]
    file = getattr(sys.modules.get(name or ""), "__file__", None) or ""
    known = package in sys.stdlib_module_names or package in _SELF_CONTAINED
    return known or (package != "__main__" and file.startswith(_library_folders()))


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})


def _array_digest(array: np.ndarray | jax.Array) -> str:
    if isinstance(array, jax.core.Tracer):
        return f"{UNKNOWN}{id(array)}"
    numbers = as_numpy(array)
    content = repr(numbers.tolist()).encode() if numbers.dtype.kind in "OT" else numbers.tobytes()
    mask = np.ma.getmaskarray(array).tobytes() if isinstance(array, np.ma.MaskedArray) else b""
    return _digest(f"{numbers.dtype}{numbers.shape}{hashlib.sha256(content + mask).hexdigest()}")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
