"""Digests of a user's code and of the data that it names, so that a folder never mixes the results of two versions.

A function counts by its syntax tree, in which comments and layout play no part. The names in that tree lead on to
other functions, classes, modules and data, so an edit of code that it does not use changes nothing.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import importlib
import linecache
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from fwax._base.stream import as_numpy

# By the path of names that leads to each part.
Digests = dict[str, str]
Parts = Mapping[Any, object]

# A larger container has one digest, and not one for each item.
_MOST_ITEMS = 64
# Python adds others to a class, which differ by its version.
_SPECIAL_METHODS = ("__call__", "__init__", "__post_init__")
_CODE = "code "
_PLAIN = (type(None), int, float, complex, str, bytes, np.generic, range, slice)


def digests(roots: Parts, package: str = "") -> Digests:
    """The user's own code is all that is not installed, and the installed `package`."""
    return dict(_Walk(package).of_parts("", roots))


def unchanged(before: Digests, after: Digests) -> Digests:
    """Leaves out the data that a run has changed. Code stays, since only an edit during the run can change that."""
    return {path: digest for path, digest in before.items() if digest.startswith(_CODE) or after.get(path) == digest}


class _Walk:
    def __init__(self, package: str) -> None:
        self._package, self._seen = package, dict[int, object]()

    def of_parts(self, path: str, parts: Parts) -> Iterator[tuple[str, str]]:
        for name, part in parts.items():
            if id(part) in self._seen:
                continue
            text, inner = self._opened(part)
            if inner and not isinstance(part, tuple):  # whether equal tuples are one object is Python's choice
                self._seen[id(part)] = part
            found = self.of_parts(f"{path}/{name}", inner)
            if len(inner) > _MOST_ITEMS and isinstance(part, dict | list | tuple):
                text += "".join(digest for _, digest in found)
            kind = _CODE if isinstance(part, types.FunctionType) else ""
            yield f"{path}/{name}", kind + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
            yield from found

    def _opened(self, value: Any) -> tuple[str, Parts]:
        """What stands for the value itself, and the parts that it leads to."""
        if isinstance(value, _PLAIN):
            return repr(value), {}
        if isinstance(value, set | frozenset):
            return repr(sorted(repr(item) for item in value if isinstance(item, _PLAIN))), {}
        if isinstance(value, dict | list | tuple):
            keys = [key for key in value if isinstance(key, _PLAIN)] if isinstance(value, dict) else []
            items = dict(enumerate(value.values() if isinstance(value, dict) else value))
            return f"{len(value)} {keys}", items
        if isinstance(value, type):
            bases = [base for base in reversed(value.__mro__) if self._is_own(base.__module__)]
            members = {name: member for base in bases for name, member in vars(base).items()}
            wanted = (name for name in members if name[:2] != "__" or name in _SPECIAL_METHODS)
            return value.__name__, {name: members[name] for name in wanted}
        if isinstance(value, types.FunctionType) and self._is_own(value.__globals__.get("__name__", "")):
            return self._function(value)
        if isinstance(value, functools.partial):
            return "partial", {"function": value.func, "args": value.args, "keywords": value.keywords}
        if isinstance(value, types.MethodType):
            return "method", {"function": value.__func__, "self": value.__self__}
        if isinstance(value, property | functools.cached_property):
            return "property", {"function": value.fget if isinstance(value, property) else value.func}
        if hasattr(type(value), "__array__"):
            array = as_numpy(value) if isinstance(value, jax.Array) else np.asarray(value)
            content = repr(array.tolist()).encode() if array.dtype.kind in "OT" else array.tobytes()
            return f"{array.shape} {hashlib.sha256(content).hexdigest()}", {}
        is_record = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace)
        if is_record or self._is_own(type(value).__module__):
            return "object", {"class": type(value), **getattr(value, "__dict__", {})}
        wrapped = {"function": value.__wrapped__} if hasattr(value, "__wrapped__") else {}
        return getattr(value, "__name__", ""), wrapped

    def _function(self, function: types.FunctionType) -> tuple[str, Parts]:
        trees = _definitions(function)
        nodes = [node for tree in trees for node in ast.walk(tree)]
        names = [node.id for node in nodes if isinstance(node, ast.Name)]
        parts = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                parts[name] = cell.cell_contents
        parts |= {name: _module(name, function) for name in _imported(nodes)}
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        attributes |= {node.name for node in nodes if isinstance(node, ast.alias)}
        modules = [part for part in parts.values() if isinstance(part, types.ModuleType)]
        for module in modules:
            for name, member in vars(module).items() if self._is_own(module.__name__) else ():
                if name in attributes or ("getattr" in names and name[:2] != "__"):
                    parts[f"{module.__name__}.{name}"] = member
                    modules += [member] if isinstance(member, types.ModuleType) and member not in modules else []
        defaults = {"defaults": function.__defaults__, "keyword defaults": function.__kwdefaults__}
        return "\n".join(map(ast.unparse, trees)), parts | {name: part for name, part in defaults.items() if part}

    def _is_own(self, module: str) -> bool:
        package, file = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", None) or ""
        is_installed = package in sys.stdlib_module_names or "site-packages" in file or "dist-packages" in file
        return package != "fwax" and (package == self._package or not is_installed)


def _definitions(function: types.FunctionType) -> list[ast.AST]:
    """The function's syntax tree; those of all the lambdas on its line; or none, if Python has not kept its source."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    named = _functions_in("".join(linecache.getlines(code.co_filename, function.__globals__))).get(code.co_name, [])
    nearest = min((abs(line - code.co_firstlineno) for line, _ in named), default=0)
    return [node for line, node in named if abs(line - code.co_firstlineno) == nearest]


@functools.lru_cache(32)
def _functions_in(source: str) -> dict[str, list[tuple[int, ast.AST]]]:
    """By name, each with its first line, and without its docstring."""
    found: dict[str, list[tuple[int, ast.AST]]] = {}
    with contextlib.suppress(SyntaxError):  # a notebook's cell may hold more than Python
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef):
                node.body = node.body[ast.get_docstring(node) is not None :]
                first_line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
                found.setdefault(node.name, []).append((first_line, node))
            elif isinstance(node, ast.Lambda):
                found.setdefault("<lambda>", []).append((node.lineno, node))
    return found


def _imported(nodes: list[ast.AST]) -> Iterator[str]:
    """The modules that a function may import as it runs."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (module := "." * node.level + (node.module or ""))
            yield from (f"{module.removesuffix('.')}.{alias.name}" for alias in node.names)


def _module(name: str, importer: types.FunctionType) -> types.ModuleType | None:
    with contextlib.suppress(ImportError):
        return importlib.import_module(name, importer.__globals__.get("__package__"))
    return None
