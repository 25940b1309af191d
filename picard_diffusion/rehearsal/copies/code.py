"""Copies of functions, classes and modules, so that what they write to their globals is private.

Each is filled as it is used. A snapshot, which must hold the values of one moment, is filled at
once with all that the user's own code names.
"""

import abc
import builtins
import functools
import os
import sys
import threading
import weakref
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import TYPE_CHECKING, Any

from ...internals import is_compiled_part
from ...objects.classes import is_pure_python
from ...objects.names import names_in
from ...objects.origins import is_library_module
from ...objects.variables import MISSING, PLAIN, cell_contents
from .inert import SilentBar, UnstartedThread, brief_wait, ignore, is_bar, is_live
from .seeding import SEEDING
from .vocabulary import EVERY_NAME, IMPLICIT, is_trusted

if TYPE_CHECKING:
    from .objects import Copies

_SILENCED = {
    *("_warnings.warn", "diffusers.utils.deprecation_utils.deprecate"),
    *(f"logging.{level}" for level in ("debug", "error", "exception", "info", "log", "warning")),
}
_OF_A_MODULE = ("__name__", "__package__", "__spec__", "__warningregistry__")
_OF_ONE_CLASS = ("__abstractmethods__", "__del__", "__dict__", "__weakref__", "_abc_impl")
_VALUES = (BaseException, dict, float, frozenset, int, list, set, str, tuple, type)


class Code:
    """The part of `Copies` that copies code.

    Attributes:
        classes: The real class of each class that was copied.
    """

    def __init__(self, copies: "Copies") -> None:
        self._copies = copies
        self.classes: dict[type, type] = {}
        self._namespaces: dict[int, _Namespace] = {}
        self._cells: dict[int, tuple[CellType, CellType]] = {}
        self._frame_cells: dict[tuple[str, str, int], CellType] = {}
        self._builtins = vars(builtins) | {
            "__import__": lambda *args, **kwargs: copies.of(__import__(*args, **kwargs)),
            "getattr": self._getattr,
            "open": _open,
            "print": ignore,
            "vars": self._vars,
        }

    def function(self, real: Any) -> Any:
        """A trusted function is shared, unless it is a decorator's wrapper around another."""
        vocabulary, home = self._copies.vocabulary, real.__globals__
        if is_compiled_part(real) or not _has_own_code(real):
            return self.stand_in(real) or real
        is_own = not is_trusted(home.get("__name__"))
        code, cells = real.__code__, real.__closure__ or ()
        vocabulary.has_own_code = True
        closure = tuple(
            self._cell(code, name, cell) if is_own or callable(cell_contents(cell)) else cell
            for name, cell in zip(code.co_freevars, cells, strict=True)
        )
        made = FunctionType(code, self.globals(code, home) if is_own else home, None, None, closure)
        made.__name__, made.__qualname__ = real.__name__, real.__qualname__

        def fill() -> None:
            made.__defaults__ = self._copies.shell(real.__defaults__)
            made.__kwdefaults__ = self._copies.shell(real.__kwdefaults__)
            self._copies.fill(vars(made), vars(real).copy())

        self._copies.later(fill)
        return made

    def stand_in(self, function: Any) -> Any:
        """What takes the place of a library's function that logs, waits or seeds. Else None."""
        name = f"{getattr(function, '__module__', '')}.{getattr(function, '__name__', '')}"
        if self._copies.is_snapshot:
            return None
        if name in SEEDING:
            return getattr(self._copies.seeding, SEEDING[name])
        if name == "os.getenv":
            return lambda key, default=None: self._copies.of(os.environ).get(key, default)
        if name == "time.sleep":
            return brief_wait()
        if name in ("logging.getLogger", "diffusers.utils.logging.get_logger"):
            return lambda *args, **kwargs: self._copies.of(function(*args, **kwargs))
        if name.startswith("tqdm.") and name.endswith(".trange"):
            return SilentBar.over_range
        return ignore if name in _SILENCED else None

    def globals(self, code: CodeType, real: dict[str, Any]) -> dict[str, Any]:
        """The private globals with which to run this code."""
        self._copies.vocabulary.learn(names := names_in(code))
        namespace, is_snapshot = self._namespace(real), self._copies.is_snapshot
        if not is_library_module(real.get("__name__") or ""):
            # A rehearsal's own `getattr` and `vars` tell it what they need, but no snapshot.
            if "__dict__" in names or (is_snapshot and names & {"getattr", "vars"}):
                self._copies.vocabulary.learn([EVERY_NAME])
            if is_snapshot:
                self._copies.later(lambda: [namespace[name] for name in names if name in real])
        return namespace

    def module(self, real: Any) -> Any:
        source = vars(real)
        if self._copies.is_snapshot and is_trusted(real.__name__):
            return real
        view = _Module(real, namespace := self._namespace(source))
        if self._copies.is_snapshot and not is_library_module(real.__name__):
            self._copies.when_named(source.keys(), namespace.__getitem__)
        return view

    def kind(self, real: type) -> type:
        """A class with the same trusted ancestors, and private versions of all other members."""
        copies, live = self._copies, self._copies.original(real)
        if is_bar(live) and not copies.is_snapshot:
            return SilentBar
        if live in (threading.Thread, threading.Timer) and not copies.is_snapshot:
            return UnstartedThread
        if not _needs_copy(live):
            return real
        copies.vocabulary.has_own_code = True
        members = {
            name: _member(name, value, copies.of)
            for name, value in vars(real).copy().items()
            if name not in _OF_ONE_CLASS and type(value) is not MemberDescriptorType
        }
        bases = [copies.shell(base) for base in real.__bases__ if not _is_blocker(base)]
        members["__qualname__"] = real.__qualname__
        made = type(real)(real.__name__, (_blocker_for(live), *bases), members)
        self.classes[made] = real
        for base in bases:
            if base not in self.classes:
                copies.meet(base)
        if copies.is_snapshot and not is_library_module(real.__module__):
            lazy = {name: member for name, member in members.items() if isinstance(member, _Member)}
            copies.vocabulary.learn(IMPLICIT)
            copies.when_named(lazy.keys(), lambda name: lazy[name].value)
        return made

    def frame_cell(self, code: CodeType, name: str, value: Any) -> CellType:
        """The cell of a running frame's variable. The closures that share it will get it too.

        A frame does not show its cells, so they are known by their scope, name and contents.
        """
        if (key := _cell_key(code, name, value)) not in self._frame_cells:
            self._frame_cells[key] = self._filled_cell(value)
        return self._frame_cells[key]

    def clear(self) -> None:
        for cell in (*self._frame_cells.values(), *(made for _, made in self._cells.values())):
            cell.cell_contents = None
        tables: list[Any] = [self._namespaces, self._cells, self._frame_cells]
        for table in (*self._namespaces.values(), *tables):
            table.clear()

    def _namespace(self, real: dict[str, Any]) -> "_Namespace":
        if id(real) not in self._namespaces:
            made = self._namespaces[id(real)] = _Namespace(real, self._copies.of)
            made.update({name: real[name] for name in _OF_A_MODULE if name in real})
            made["__builtins__"] = self._builtins
        return self._namespaces[id(real)]

    def _cell(self, code: CodeType, name: str, real: CellType) -> CellType:
        if id(real) not in self._cells:
            value = cell_contents(real)
            made = self._frame_cells.get(_cell_key(code, name, value))
            if made is None or any(made is other for _, other in self._cells.values()):
                made = self._filled_cell(value)
            self._cells[id(real)] = real, made
        return self._cells[id(real)][1]

    def _filled_cell(self, value: Any) -> CellType:
        cell = CellType()
        if value is not MISSING:
            self._copies.later(lambda: setattr(cell, "cell_contents", self._copies.shell(value)))
        return cell

    def _getattr(self, thing: Any, name: str, *default: Any) -> Any:
        self._copies.name([name])
        return getattr(thing, name, *default)

    def _vars(self, *thing: Any) -> Any:
        if not thing:
            return sys._getframe(1).f_locals
        self._copies.name(vars(*thing))
        return vars(*thing)


class _Namespace(dict[str, Any]):
    """A module's globals, each of which is copied when it is first read."""

    def __init__(self, real: dict[str, Any], copy: Callable[[Any], Any]) -> None:
        self._real, self._copy = real, copy

    def __missing__(self, name: str) -> Any:
        value = self[name] = self._copy(self._real[name])
        return value

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or name in self._real


class _Module:
    """A module whose attributes are private globals."""

    __slots__ = ("_module", "_namespace")

    def __init__(self, module: Any, namespace: _Namespace) -> None:
        object.__setattr__(self, "_module", module)
        object.__setattr__(self, "_namespace", namespace)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return ModuleType

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return self._namespace

    def __getattr__(self, name: str) -> Any:
        if name not in self._namespace:  # The module may import it on demand.
            self._namespace[name] = self._namespace._copy(getattr(self._module, name))
        return self._namespace[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self._namespace[name] = value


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
    """Whether it has code of the user's, and is an ordinary class of objects with attributes."""
    if type(kind) not in (type, abc.ABCMeta) or all(is_trusted(x.__module__) for x in kind.__mro__):
        return False
    return is_pure_python(kind) and not (issubclass(kind, _VALUES) or is_live(kind))


def _has_own_code(function: Any) -> bool:
    while type(function) is FunctionType:
        if not is_trusted(function.__globals__.get("__name__")):
            return True
        function = vars(function).get("__wrapped__")
    return False


def _cell_key(code: CodeType, name: str, value: Any) -> tuple[str, str, int]:
    return code.co_qualname.partition(".<locals>")[0], name, id(value)


@functools.wraps(open)
def _open(file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
    """What a rehearsal writes to a file goes nowhere."""
    if set(mode) & set("awx"):
        file, mode = os.devnull, mode.replace("x", "w")
    return open(file, mode, *args, **kwargs)  # noqa: PTH123
