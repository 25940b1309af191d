"""Questions about a class: what kind of thing its instances are, and which code it brings."""

import functools
from collections.abc import Iterator
from types import BuiltinMethodType, MemberDescriptorType
from typing import Any

from torch import nn

from .origins import FUNCTIONS, is_foreign_function, is_foreign_module

#: The attributes that say nothing of a particular module, with the class of each.
EVERY_MODULE_HAS = {name: type(value) for name, value in vars(nn.Module()).items()}
_METHODS = {*FUNCTIONS, property, staticmethod, classmethod}
_HEAP_TYPE = 1 << 9


def is_pipeline(kind: type) -> bool:
    return hasattr(kind, "components")


def is_config(kind: type) -> bool:
    """Whether it is the dict in which diffusers keeps a config. That cannot change."""
    return kind.__name__ == "FrozenDict"


def has_config(kind: type) -> bool:
    """Whether it is built from a config of diffusers', as a scheduler is."""
    return hasattr(kind, "config_name")


@functools.lru_cache(maxsize=1024)
def slots_of(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [k for k, v in members if type(v) is MemberDescriptorType and k != "__dict__"]


@functools.lru_cache(maxsize=1024)
def is_pure_python(kind: type) -> bool:
    """Whether an instance is no more than its attributes."""
    is_native = any(
        not base.__flags__ & _HEAP_TYPE or type(vars(base).get("__new__")) is BuiltinMethodType
        for base in kind.__mro__[:-1]
    )
    slots = len(slots_of(kind))
    has_attributes = "__dict__" in dir(kind) or slots > 0 or "__slots__" in vars(kind)
    size = object.__basicsize__ + 8 * (slots + 2)
    return not is_native and has_attributes and kind.__basicsize__ <= size


def foreign_methods(kind: type) -> Iterator[tuple[str, Any]]:
    """The foreign functions among the members of the class and of its bases, with their names."""
    for base in kind.__mro__[:-1]:
        for name, member in [] if base is nn.Module else [*vars(base).items()]:
            if type(member) in _METHODS and is_foreign_function(function := _function_in(member)):
                yield name, function


def library_has(kind: type, name: str) -> bool:
    """Whether a library's class among its bases has this member, and so may call an override."""
    return any(name in vars(k) for k in kind.__mro__ if not is_foreign_module(k.__module__))


def _function_in(member: Any) -> Any:
    """The function inside a property, a static method or a class method."""
    if (kind := type(member)) is property:
        return member.fget
    return member.__func__ if kind is staticmethod or kind is classmethod else member
