"""Digests that recognise a user's function or object again in another process."""

import dis
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEEPEST = 6


def fingerprint(value: Any, *, with_code: bool) -> str:
    """Covers names, numbers and arrays, also those that a function closes over, and optionally bytecode.

    Lists, dicts and variables that a function refers to are left out where it may change them as it runs,
    as it would a counter or a log.
    """
    digest = hashlib.sha256()
    for part in _parts(value, with_code, _DEEPEST):
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:32]


def _parts(value: Any, with_code: bool, depth: int) -> Iterator[str | bytes]:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and str(value.dtype).startswith(("int", "uint", "float", "bool")):
        yield np.asarray(value).tobytes()
    else:
        yield getattr(value, "__qualname__", type(value).__qualname__)
        if with_code and isinstance(value, types.CodeType):
            yield value.co_code + " ".join(value.co_names).encode()
        for member in _members(value, with_code) if depth else ():
            yield from _parts(member, with_code, depth - 1)


def _members(value: Any, with_code: bool) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.CodeType):
        return list(value.co_consts)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return [*([value.__code__] if with_code else []), *_surroundings(value, with_code)]
    if isinstance(value, type | types.ModuleType):
        return []
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    attributes = list(getattr(value, "__dict__", {}).values())
    if getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
        return attributes
    call = [type(value).__call__] if callable(value) else []
    return [*call, *(a for a in attributes if isinstance(a, np.ndarray | jax.Array | types.FunctionType))]


def _surroundings(function: types.FunctionType, with_globals: bool) -> list[Any]:
    code = function.__code__
    written = {step.argval for step in dis.get_instructions(code) if step.opname in ("STORE_DEREF", "STORE_GLOBAL")}
    named = {name: function.__globals__.get(name) for name in code.co_names if with_globals}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        named[name] = _content(cell)
    values = [
        *(value for name, value in named.items() if name not in written),
        *(function.__defaults__ or ()),
    ]
    return [value for value in values if not isinstance(value, list | dict | set)]


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None
