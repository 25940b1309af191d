"""Copies of the user's classes, so that their methods run on private globals and variables."""

import abc
import enum
import functools
import weakref
from collections.abc import Callable
from types import MemberDescriptorType
from typing import TYPE_CHECKING, Any

from ...objects.classes import is_pure_python
from ...objects.origins import is_library_module
from ...objects.variables import PLAIN
from .effects import class_in_place_of
from .inert import ignore, is_live
from .vocabulary import IMPLICIT, has_own_code, is_trusted

if TYPE_CHECKING:
    from .objects import Copies

_OF_ONE_CLASS = ("__abstractmethods__", "__del__", "__dict__", "__weakref__", "_abc_impl")
_VALUES = (BaseException, enum.Enum, float, frozenset, int, str, tuple, type)


class Classes:
    """The part of `Copies` that copies classes. A member is copied when it is first used.

    Attributes:
        copied: The classes that it has made.
    """

    def __init__(self, copies: "Copies") -> None:
        self._copies, self._is_making_class = copies, False
        self.copied: set[type] = set()

    def copy_of(self, real: type) -> type:
        """A class with the same trusted ancestors, and private versions of all other members."""
        copies, live = self._copies, self._copies.original(real)
        if not copies.is_snapshot and (other := class_in_place_of(live, copies)) is not None:
            return other
        if not _needs_copy(live):
            return real
        copies.vocabulary.has_own_code = True
        members = {
            name: _member(name, value, self._copy_of_member)
            for name, value in vars(real).copy().items()
            if name not in _OF_ONE_CLASS and type(value) is not MemberDescriptorType
        }
        bases = [copies.shell(base) for base in real.__bases__ if not _is_blocker(base)]
        members["__qualname__"] = real.__qualname__
        made = self._new_class(real, (_blocker_for(live), *bases), members)
        self.copied.add(made)
        for base in bases:
            if base not in self.copied:
                copies.meet(base)
        if copies.is_snapshot and not is_library_module(real.__module__):
            lazy = {name: member for name, member in members.items() if isinstance(member, _Member)}
            copies.vocabulary.learn(IMPLICIT)
            copies.when_named(lazy.keys(), lambda name: lazy[name].value)
        return made

    def _new_class(self, real: type, bases: tuple[type, ...], members: dict[str, Any]) -> type:
        """Make a class past the code of its metaclass, which might register it somewhere."""
        meta: Any = self._copies.shell(type(real))
        make = abc.ABCMeta if issubclass(meta, abc.ABCMeta) else type
        self._is_making_class = True
        try:
            return make.__new__(meta, real.__name__, bases, members)
        finally:
            self._is_making_class = False

    def _copy_of_member(self, real: Any) -> Any:
        """Copy a member, unless `abc` is inspecting a new class, which it could ask for again."""
        return real if self._is_making_class else self._copies.of(real)


class _Member:
    """A method or a variable of a class, which is copied when it is first used."""

    def __init__(self, real: Any, copy: Callable[[Any], Any]) -> None:
        self._real, self._copy = real, copy

    @property
    def value(self) -> Any:
        return self._copy(self._real.value if isinstance(self._real, _Member) else self._real)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        bind = getattr(type(value := self.value), "__get__", None)
        return value if bind is None else bind(value, instance, owner)


class _DataMember(_Member):
    """One that takes assignments too, as a property does."""

    def __set__(self, instance: Any, value: Any) -> None:
        self.value.__set__(instance, value)


def _member(name: str, value: Any, copy: Callable[[Any], Any]) -> Any:
    is_special = name.startswith("__") and not hasattr(type(value), "__get__")
    if type(value) in PLAIN or is_special:
        return value
    return (_DataMember if hasattr(type(value), "__set__") else _Member)(value, copy)


_blockers: weakref.WeakKeyDictionary[type, type] = weakref.WeakKeyDictionary()


def _blocker_for(kind: type) -> type:
    """A first base that keeps the others' `__init_subclass__` from hearing of a copy.

    Each class has its own, since one that was shared would move down the method resolution order.
    """
    if kind not in _blockers:
        members = {"__slots__": (), "__init_subclass__": classmethod(ignore)}
        _blockers[kind] = type("Blocker", (), members)
    return _blockers[kind]


def _is_blocker(kind: type) -> bool:
    return kind.__module__ == __name__


@functools.lru_cache(maxsize=1024)
def _needs_copy(kind: Any) -> bool:
    """Whether it has code of the user's, and is an ordinary class of objects or of containers."""
    if _hands_out_instances(kind):
        return True
    is_ordinary = is_trusted(type(kind).__module__) or _hands_out_instances(type(kind))
    if not is_ordinary or all(is_trusted(x.__module__) for x in kind.__mro__):
        return False
    is_copyable = is_pure_python(kind) or issubclass(kind, dict | list)
    return is_copyable and not (issubclass(kind, _VALUES) or is_live(kind))


def _hands_out_instances(kind: Any) -> bool:
    """Whether it is a metaclass of the user's with a `__call__`, as that of a singleton."""
    return issubclass(kind, type) and has_own_code(kind.__call__)
