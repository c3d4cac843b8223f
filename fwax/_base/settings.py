"""Frozen, validated settings that are also pytrees: fields typed `float` are leaves, the rest are static."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from fwax._base.checks import is_within, one_of, real_number, warn, whole_number
from fwax._base.pytrees import Static, is_traced, unchecked


def _checked(default: Any, check: Callable[[str, Any], Any]) -> Any:
    return dataclasses.field(default=default, metadata={"check": check})


def size(default: int | None, least: int = 1) -> Any:
    """A whole number that sets a shape. A default of None is worked out from other settings."""
    return _checked(default, functools.partial(whole_number, least=least))


def number(default: float, **limits: Any) -> Any:
    """A real number, with the limits `above`, `least` and `most`."""
    metadata = {"check": functools.partial(real_number, **limits), "limits": limits}
    return dataclasses.field(default=default, metadata=metadata)


def option(default: Any, among: Iterable[Any]) -> Any:
    return _checked(default, functools.partial(one_of, options=tuple(among)))


def parts(check: Callable[[str, Any], Any] = lambda name, value: value) -> Any:
    """Other settings objects, or None. Their numbers are leaves of this one."""
    return dataclasses.field(default=None, metadata={"check": check, "holds_leaves": True})


@functools.cache
def _names(cls: type) -> tuple[list[str], list[str]]:
    """The leaves and the static fields. Asked late, since a class sent to a worker gets its fields after it is made."""
    fields = dataclasses.fields(cls)
    leaves = [field.name for field in fields if field.type in (float, "float") or "holds_leaves" in field.metadata]
    return leaves, [field.name for field in fields if field.name not in leaves]


def _declare_new_defaults(cls: Any) -> None:
    """A dataclass would ignore a new value for an inherited setting unless it is annotated again."""
    annotations = dict(inspect.get_annotations(cls))
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        if name in vars(cls) and name not in annotations and field in dataclasses.fields(cls):
            cls.__annotations__ = annotations = annotations | {name: field.type}
            setattr(cls, name, dataclasses.field(default=vars(cls)[name], metadata=field.metadata))


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """Every subclass becomes a frozen, keyword-only dataclass and a pytree."""

    def __init_subclass__(cls: Any, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _declare_new_defaults(cls)
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

        def flatten(self: Any) -> tuple[list[Any], tuple[Static, ...]]:
            leaves, static = _names(cls)
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
            return children, tuple(Static(getattr(self, name)) for name in static)

        def unflatten(fixed: tuple[Static, ...], numbers: Iterable[Any]) -> Any:
            leaves, static = _names(cls)
            values = [*numbers, *(item.value for item in fixed)]
            return unchecked(cls, **dict(zip(leaves + static, values, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.default is None):
                self.__dict__[field.name] = field.metadata["check"](field.name, value)
        idle = self._idle_settings()
        for field in (field for field in dataclasses.fields(self) if field.name in idle):  # type: ignore[arg-type]
            if is_traced(value := getattr(self, field.name)) or np.any(value != field.default):
                warn(f"{type(self).__name__}: {field.name} has no effect {idle[field.name]}")

    def _idle_settings(self) -> dict[str, str]:
        """The settings that the others leave with nothing to do, each with the reason."""
        return {}


def are_within_limits(settings: Any) -> jax.Array:
    """Whether its own numbers would pass their checks, which traced ones escape."""
    fields = [
        field for field in dataclasses.fields(settings) if "limits" in field.metadata and field.default is not None
    ]
    return jnp.array([jnp.all(is_within(getattr(settings, f.name), **f.metadata["limits"])) for f in fields]).all()
