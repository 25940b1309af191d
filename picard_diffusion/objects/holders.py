"""An object, a class or a Python module, as a holder of attributes that some code may name."""

import enum
import functools
import inspect
import os
import threading
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any

from torch import nn

from .classes import EVERY_MODULE_HAS, foreign_methods, has_config, is_config, library_has
from .names import usage_of
from .origins import (
    is_foreign_module,
    is_neutral_module,
    is_our_module,
    is_standard_module,
)
from .variables import PLAIN, is_a
from .views import Attributes, SharedFlags, View, attributes_of

_PLAIN_MODULES = {"argparse", "collections", "multiprocessing.sharedctypes", "types", "weakref"}
_BUILDING = {"__init__", "__new__", "__post_init__"}
_NEVER_RUN = {
    *("__copy__", "__deepcopy__", "__del__", "__getstate__", "__init_subclass__", "__reduce__"),
    *("__reduce_ex__", "__repr__", "__setstate__", "__str__"),
}
_LOOKUPS = ("__bool__", "__contains__", "__getattr__", "__getitem__", "__iter__", "__len__")


class Holder:
    """Gives out the attributes that are asked for, and then views on them.

    A library's own code is not searched. But where its method or property is asked for, the
    attributes that this names are taken too, of this one object.

    Args:
        is_part: Whether its attributes are watched elsewhere, by equality.
    """

    def __init__(self, name: str, owner: Any, is_part: bool = False) -> None:
        self.name, self.owner, self.attributes = name, owner, attributes_of(owner)
        kind: Any = type(owner)
        self._is_part, self._is_namespace = is_part, issubclass(kind, type | ModuleType)
        self._is_library = issubclass(kind, ModuleType) and not is_foreign_module(name)
        self._methods = {} if is_part or self._is_namespace else _library_methods(kind)
        self._taken: set[str] = set()

    def offered(self) -> Iterable[str]:
        if self._is_part:
            return self.attributes.keys() - EVERY_MODULE_HAS.keys()
        return [key for key in (*self.attributes, *self._methods) if type(key) is str]

    def implied(self) -> list[tuple[str, Any]]:
        """What code can read without naming it, as by indexing the object."""
        if self._is_namespace and not self._is_library:
            return self.take("__getattr__") if type(self.owner) is ModuleType else []
        if not self._methods or has_config(type(self.owner)):  # It looks up its config only.
            return []
        return [found for key in _LOOKUPS if key in self._methods for found in self.take(key)]

    def take(self, key: str) -> list[tuple[str, Any]]:
        """The values to which this attribute leads, each with its name for a message."""
        if key in self._taken or (key[:2] == "__" and not self._is_special(key)):
            return []
        self._taken.add(key)
        if key in self.attributes:
            value = self.attributes.get(key)
            return [(f"{self.name}.{key}", value)] if self._leads_on(value) else []
        if (method := self._methods.get(key)) is None:
            return []
        return [found for name in usage_of(method.__code__).attributes for found in self.take(name)]

    def views(self, names: set[str] | None) -> list[View]:
        """Make the views that watch the attributes with these names, or all of them."""
        owner, taken = self.owner, self._taken
        if self._is_part:  # An equal object in the place of another would hide later changes.
            keys = {key for key in taken if _is_mutable(self.attributes.get(key))}
            return [Attributes(self.name, owner, keys)] if keys else []
        if self._is_library:
            counts = _is_number if is_standard_module(self.name) else _is_data
            return [Attributes(self.name, owner, names or taken, counts)]
        if names is None and (is_a(owner, type) or type(owner) is FunctionType):
            names = taken | {key for key in self.attributes if key[:2] != "__"}
        elif names is not None and self._methods:
            names = names | taken
        kind = SharedFlags if is_a(owner, threading.Event) else Attributes
        is_package = is_a(owner, ModuleType)
        return [kind(self.name, owner, names, _is_no_module if is_package else None)]

    def _is_special(self, key: str) -> bool:
        """Whether to follow this special name. Most are not, as `super().__init__` names all."""
        return key in _LOOKUPS or (key == "__wrapped__" and type(self.owner) is FunctionType)

    def _leads_on(self, value: Any) -> bool:
        """A library's own tables, such as `sys.modules`, are nobody's way to a step."""
        if not self._is_library or value is os.environ:
            return True
        kind = type(value)
        is_code = kind is FunctionType or issubclass(kind, ModuleType)
        return is_code or is_foreign_module(kind.__module__) or kind.__module__ == "types"


@functools.lru_cache(maxsize=1024)
def can_enter(kind: type) -> bool:
    """Whether its instances hold plain attributes. Locks, loggers and queues do not."""
    home = kind.__module__
    if issubclass(kind, enum.Enum) or is_neutral_module(home):
        return False
    if is_standard_module(home):
        is_of_threads = issubclass(kind, threading.local | threading.Event | threading.Thread)
        return is_of_threads or home in _PLAIN_MODULES
    return not is_our_module(home) or has_config(kind)


def implicit_methods(kind: type, is_built: bool, is_called: bool) -> list[Any]:
    """The foreign methods that can run although no foreign code names them.

    Python calls the special ones, and a library's class calls those that override its own.
    """
    unused = _NEVER_RUN | (set() if is_built else _BUILDING)

    def can_run(key: str) -> bool:
        if key[:2] == key[-2:] == "__":
            return key not in unused and (is_called or key != "__call__")
        return is_called and library_has(kind, key)

    return [method for key, method in foreign_methods(kind) if can_run(key)]


@functools.lru_cache(maxsize=1024)
def _library_methods(kind: type) -> dict[str, FunctionType]:
    """The methods and properties that a class has from a library."""
    methods = {}
    for base in reversed(kind.__mro__):
        if not (base is nn.Module or is_foreign_module(base.__module__)):
            for key, member in vars(base).items():
                if type(function := getattr(member, "fget", member)) is FunctionType:
                    methods[key] = inspect.unwrap(function)
    return {key: method for key, method in methods.items() if type(method) is FunctionType}


def _is_no_module(value: Any) -> bool:
    """Tell data from submodules, which a package gains as they are first imported."""
    return not is_a(value, ModuleType)


def _is_data(value: Any) -> bool:
    """A library that loads lazily gains its classes too."""
    return not is_a(value, ModuleType | type)


def _is_number(value: Any) -> bool:
    """All else in Python's own modules, such as `sys.stdout`, is the application's business."""
    return type(value) in (bool, int, float)


def _is_mutable(value: Any) -> bool:
    kind = type(value)
    return not (kind in PLAIN or kind is tuple or is_config(kind) or callable(value))
